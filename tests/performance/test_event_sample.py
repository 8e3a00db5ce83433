import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import Table
from support.data import GEOMETRY, load

from ctapipe_3dmodel.performance.event_sample import _merge_similar_zeniths, read_weighted_samples
from ctapipe_3dmodel.performance.file_columns import THETA
from ctapipe_3dmodel.performance.spectral_weights import spectral_weights


@pytest.fixture(scope="module")
def file_read_twice(dl2):
    path = dl2["refined", "gamma"]
    gammas, _ = read_weighted_samples([path, path], [], 2.4, 2.7)
    return gammas, load(path)


def test_theta_is_astropys_separation_from_the_true_direction(file_read_twice):
    gammas, events = file_read_twice
    true = SkyCoord(events["true_az"].quantity, events["true_alt"].quantity)
    fitted = SkyCoord(events[f"{GEOMETRY}_az"].quantity, events[f"{GEOMETRY}_alt"].quantity)
    expected = np.where(events[f"{GEOMETRY}_is_valid"], true.separation(fitted).deg, np.nan)
    np.testing.assert_allclose(gammas[THETA][: len(events)], expected, atol=1e-4)
    assert set(gammas["zenith"]) == {20}


def test_equal_ids_in_different_files_are_different_showers(file_read_twice):
    gammas, events = file_read_twice
    showers_in_file = set(zip(events["obs_id"], events["event_id"] // 100, strict=True))
    assert gammas.n_showers == 2 * len(showers_in_file)


def test_runs_with_different_energy_ranges_add_up_to_one_power_law():
    # Both runs have 20 000 showers in each decade of their range. The third has a fixed energy.
    energies = [np.geomspace(0.1, 10, 40_000), np.geomspace(1, 100, 40_000), np.ones(10)]
    n_events = [len(energy) for energy in energies]
    runs = Table(
        {
            "file": [0, 0, 0],
            "obs_id": [1, 2, 3],
            "energy_range_min": np.float32([0.1, 1, 1]) * u.TeV,
            "energy_range_max": np.float32([10, 100, 1]) * u.TeV,
            "max_scatter_range": [500, 500, 500] * u.m,
            "n_showers": [40_000, 4000, 10],
            "shower_reuse": [1, 10, 1],
            "spectral_index": np.float32([-1, -1, -1]),
            "min_viewcone_radius": [0, 0, 0] * u.deg,
            "max_viewcone_radius": [0, 0, 0] * u.deg,
        }
    )
    energy = np.concatenate(energies)
    events = {
        "true_energy": energy,
        "true_offset": np.full(len(energy), 0.5),
        "obs_id": np.repeat([1, 2, 3], n_events),
        "file": np.zeros(len(energy), int),
        "is_gamma": np.ones(len(energy), bool),
        "zenith": np.zeros(len(energy)),
    }
    weights = spectral_weights(events, runs, np.full(len(energy), 2.0))
    has_spectrum = events["obs_id"] != 3
    assert np.isnan(weights[~has_spectrum]).all()
    # With E^-2, each decade holds a tenth of the events of the decade below.
    per_decade, _ = np.histogram(
        energy[has_spectrum], [0.1, 1, 10, 100], weights=weights[has_spectrum]
    )
    assert per_decade / per_decade[0] == pytest.approx([1, 0.1, 0.01], rel=1e-3)


@pytest.mark.parametrize("simulated_index", [-2.0, -0.5, 0.0])
def test_runs_in_different_view_cones_add_up_to_one_isotropic_power_law(simulated_index):
    # A run at low energies in a cone of 5°, and one at high energies in a cone of 10°.
    rng = np.random.default_rng(0)
    n_showers = 200_000
    runs = Table(
        {
            "file": [0, 0],
            "obs_id": [1, 2],
            "energy_range_min": [1, 2] * u.TeV,
            "energy_range_max": [4, 8] * u.TeV,
            "max_scatter_range": [500, 500] * u.m,
            "n_showers": [n_showers, n_showers],
            "shower_reuse": [1, 1],
            "spectral_index": [simulated_index, simulated_index],
            "min_viewcone_radius": [0, 0] * u.deg,
            "max_viewcone_radius": [5, 10] * u.deg,
        }
    )
    thrown = runs[np.repeat([0, 1], n_showers)]
    exponent = simulated_index + 1
    lowest = thrown["energy_range_min"].value ** exponent
    highest = thrown["energy_range_max"].value ** exponent
    energy = (lowest + rng.random(len(thrown)) * (highest - lowest)) ** (1 / exponent)
    offset = thrown["max_viewcone_radius"].value * np.sqrt(rng.random(len(thrown)))
    events = {
        "true_energy": energy,
        "true_offset": offset,
        "obs_id": thrown["obs_id"].value,
        "file": thrown["file"].value,
        "is_gamma": np.zeros(len(thrown), bool),
        "zenith": np.zeros(len(thrown)),
    }
    weights = spectral_weights(events, runs, np.full(len(thrown), 2.0))

    counts, _, _ = np.histogram2d(energy, offset, [[1, 2, 4, 8], [0, 5, 10]], weights=weights)
    # With E^-2, each octave holds half as much as the one below. The ring has three times the
    # solid angle of the inner cone, and nothing was thrown there below 2 TeV.
    expected = [[1, 0], [0.5, 1.5], [0.25, 0.75]]
    np.testing.assert_allclose(counts / counts[0, 0], expected, rtol=0.03)


@pytest.mark.parametrize("point_source_cone", [(0, 0), (0.399, 0.401)])
def test_a_point_source_counts_like_the_largest_of_the_cones_beside_it(point_source_cone):
    # Three runs that differ only in their view cone, with one event each.
    inner, outer = np.transpose([point_source_cone, (0, 3), (0, 6)])
    runs = Table(
        {
            "obs_id": [1, 2, 3],
            "min_viewcone_radius": inner * u.deg,
            "max_viewcone_radius": outer * u.deg,
        }
    )
    runs["file"] = 0
    runs["energy_range_min"] = 0.1 * u.TeV
    runs["energy_range_max"] = 10 * u.TeV
    runs["max_scatter_range"] = 500 * u.m
    runs["n_showers"] = 1000
    runs["shower_reuse"] = 1
    runs["spectral_index"] = -2.0
    events = {
        "true_energy": np.ones(3),
        "true_offset": np.array([0.4, 2, 5]),
        "obs_id": runs["obs_id"].value,
        "file": np.zeros(3, int),
        "is_gamma": np.ones(3, bool),
        "zenith": np.zeros(3),
    }
    weights = spectral_weights(events, runs, np.full(3, 2.0))
    # Within 3°, the runs have thrown in the ratio 1 : 4 : 1. Beyond it, the second has not thrown.
    assert weights / weights[0] == pytest.approx([1, 1, 6 / 2], rel=0.01)


def test_zenith_angles_within_three_degrees_are_merged_and_an_unknown_one_stays_unknown():
    merged = _merge_similar_zeniths(np.array([19.0, 45.2, np.nan, 21.0, 19.0]))
    np.testing.assert_array_equal(merged, [20, 45, np.nan, 20, 20])
