"""The IRFs of toy gamma rays give the known response, when gammapy reads them back."""

import re

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from scipy.stats import norm
from support.toy import CUT_RANGE, ToySimulation, always
from support.toy_irfs import DIFFUSE_GAMMAS, POINT_GAMMAS, make_irfs

gammapy_irf = pytest.importorskip("gammapy.irf", reason="needs gammapy")

MILLION = 1_000_000
#: The radius that holds 68 % of a two-dimensional Gaussian, in units of its σ.
RADIUS_68 = np.sqrt(-2 * np.log(1 - 0.68))


def load(irfs):
    return gammapy_irf.load_irf_dict_from_file(irfs.path)


def area_ratio(irfs, toy, energy, offset):
    """Return the effective area over the true one. Energies are in TeV, offsets in degrees."""
    area = load(irfs)["aeff"].evaluate(energy_true=energy * u.TeV, offset=offset * u.deg)
    return area.to_value(u.m**2) / toy.true_area(energy, np.asarray(offset))


def has_warning(irfs, text):
    return any(text in warning for warning in irfs.warnings)


@pytest.fixture(scope="module")
def wide_cone(tmp_path_factory):
    toy = DIFFUSE_GAMMAS.but(n_showers=MILLION, energy_range=(0.15, 100), energy_bias=0.05)
    return toy, make_irfs(tmp_path_factory.mktemp("wide_cone"), toy)


@pytest.mark.slow
def test_the_area_follows_the_acceptance_in_a_wide_cone(wide_cone):
    toy, irfs = wide_cone
    energies = np.array([[0.25], [0.5], [1], [3]])
    assert area_ratio(irfs, toy, energies, [0, 0.5, 2, 3]) == pytest.approx(1, abs=0.05)
    assert 5 < irfs.hdus["aeff"].data["THETA_HI"].max() < 7


@pytest.mark.parametrize("offset", [0.5, 3] * u.deg)
@pytest.mark.slow
def test_psf_and_dispersion_are_the_true_ones(wide_cone, offset):
    toy, irfs = wide_cone
    responses = load(irfs)
    migration = np.geomspace(0.2, 5, 2000)
    for energy in (0.3, 1.0):
        point = {"energy_true": energy * u.TeV, "offset": offset}
        radius = responses["psf"].containment_radius(0.68, **point).to_value(u.deg)
        assert radius == pytest.approx(RADIUS_68 * toy.true_psf_width(energy), rel=0.08)

        weights = responses["edisp"].evaluate(migra=migration, **point).value * np.gradient(
            migration
        )
        mean = weights @ np.log(migration)
        assert weights.sum() == pytest.approx(1, abs=0.01)
        assert mean == pytest.approx(toy.energy_bias, abs=0.015)
        assert np.sqrt(weights @ (np.log(migration) - mean) ** 2) == pytest.approx(0.15, rel=0.08)


@pytest.mark.slow
def test_a_large_point_like_sample_gives_the_area_to_the_cuts_limit(tmp_path):
    toy = ToySimulation(
        n_showers=MILLION, index=-1.7, efficiency=lambda energy: 0.1 * always(energy)
    )
    irfs = make_irfs(tmp_path, toy)
    energies = np.array([0.2, 1, 10, 22, 45])
    below_limit = norm.cdf(np.log(CUT_RANGE[1] / energies), scale=toy.energy_resolution)
    assert area_ratio(irfs, toy, energies, 0.5) == pytest.approx(below_limit, abs=0.04)
    assert not has_warning(irfs, "few showers")
    assert has_warning(irfs, "from a point 0.50° off axis")


def test_a_thin_ring_is_a_point_source(tmp_path):
    toy = ToySimulation(cone=(0.399, 0.401), centre_offset=0)
    irfs = make_irfs(tmp_path, toy)
    assert area_ratio(irfs, toy, 1.0, [0.3, 0.42]) == pytest.approx(1, abs=0.05)
    assert irfs.hdus["aeff"].header["SRC_OFFS"] == pytest.approx(0.4, abs=0.001)


@pytest.mark.parametrize("centre_offset", [0.5, 1.0])
def test_a_cone_beside_the_pointing_gives_the_right_area(centre_offset, tmp_path):
    toy = DIFFUSE_GAMMAS.but(cone=(0, 2), centre_offset=centre_offset, efficiency=always)
    ratio = area_ratio(make_irfs(tmp_path, toy), toy, 0.3, [0.5, 1.6, 2.2])
    assert ratio == pytest.approx(1, abs=0.05)


@pytest.mark.slow
def test_a_wide_ring_gives_the_right_area_and_says_where(tmp_path):
    toy = DIFFUSE_GAMMAS.but(cone=(1, 2.5), efficiency=always)
    irfs = make_irfs(tmp_path, toy)
    assert area_ratio(irfs, toy, 0.3, [1.1, 2.3]) == pytest.approx(1, abs=0.05)
    assert has_warning(irfs, "only between 1.00° and 2.50°")


def test_the_thrown_histogram_removes_the_fluctuations_of_a_small_sample(tmp_path):
    toy = ToySimulation(n_showers=200, reuse=20, energy_range=(0.3, 10), efficiency=always)
    energies = np.geomspace(0.4, 5, 10)
    with_histogram = area_ratio(make_irfs(tmp_path, toy), toy, energies, 0.5)
    without = area_ratio(make_irfs(tmp_path, toy.but(has_histogram=False)), toy, energies, 0.5)
    assert with_histogram == pytest.approx(1, abs=0.002)
    assert without.min() < 0.97
    # Even without it, the area cannot exceed the thrown disc.
    assert without.max() <= 1 + 1e-6


@pytest.mark.parametrize("has_histogram", [True, False])
@pytest.mark.slow
def test_the_stated_flux_error_is_the_scatter_of_independent_samples(has_histogram, tmp_path):
    toy = ToySimulation(n_showers=1500, reuse=10, has_histogram=has_histogram)
    irfs = make_irfs(tmp_path, toy)
    header = irfs.hdus["aeff"].header

    # Draw the rate of a Crab-like source above the threshold, as other samples would give it.
    rng = np.random.default_rng(1)
    energies = 1 / rng.uniform(1 / 100, 1 / 0.05, (400, toy.n_showers))
    weights = np.where(energies > header["LO_THRES"], energies**-0.62, 0)
    rates = np.sum(weights * rng.binomial(toy.reuse, toy.efficiency(energies)), axis=1)
    if has_histogram:
        rates = rates / np.sum(weights * toy.efficiency(energies), axis=1)
    assert header["FLUX_ERR"] == pytest.approx(rates.std() / rates.mean(), rel=0.35)
    (warning,) = [warning for warning in irfs.warnings if "rests on few showers" in warning]
    assert f"statistical error of {header['FLUX_ERR']:.1%} above" in warning
    assert re.search(r"about \d+ more showers than the 1500", warning)


def test_consecutive_event_ids_give_the_same_irfs(tmp_path):
    toy = ToySimulation(n_showers=600, reuse=10)
    numbered = make_irfs(tmp_path, toy)
    consecutive = make_irfs(tmp_path, toy.but(has_consecutive_ids=True))
    assert consecutive.warnings == numbered.warnings
    for name, hdu in numbered.hdus.items():
        assert fits.TableDataDiff(hdu.data, consecutive.hdus[name].data).identical


@pytest.mark.parametrize(("core_reach", "is_cut_off"), [(0.85, False), (1.0, True)])
def test_cores_at_the_edge_of_the_thrown_disc_give_a_warning(core_reach, is_cut_off, tmp_path):
    irfs = make_irfs(tmp_path, POINT_GAMMAS.but(core_reach=core_reach))
    assert has_warning(irfs, "core radius of 500 m cuts off") == is_cut_off


@pytest.mark.parametrize(("lowest_energy", "is_too_high"), [(0.05, False), (0.5, True)])
def test_a_simulation_must_start_below_the_threshold(lowest_energy, is_too_high, tmp_path):
    irfs = make_irfs(tmp_path, POINT_GAMMAS.but(energy_range=(lowest_energy, 100)))
    assert has_warning(irfs, "above the threshold of the array") == is_too_high
    assert irfs.hdus["aeff"].header["LO_THRES"] >= 1.5 * lowest_energy
