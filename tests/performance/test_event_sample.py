import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import Table
from support.data import GEOMETRY, load

from ctapipe_3dmodel.performance.event_columns import THETA
from ctapipe_3dmodel.performance.event_sample import read_weighted_samples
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
        }
    )
    energy = np.concatenate(energies)
    events = {
        "true_energy": energy,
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
