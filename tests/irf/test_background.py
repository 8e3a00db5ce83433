"""The background of toy cosmic rays is the true rate, also if few of them pass the cuts."""

import astropy.units as u
import numpy as np
import pytest
from pyirf.spectral import IRFDOC_ELECTRON_SPECTRUM, IRFDOC_PROTON_SPECTRUM
from scipy.integrate import trapezoid
from scipy.stats import norm
from support.toy import CUT_RANGE
from support.toy_irfs import POINT_GAMMAS, PROTONS, make_irfs, read_toy

from ctapipe_3dmodel.irf.background import compute_background

gammapy_irf = pytest.importorskip("gammapy.irf", reason="needs gammapy")

SPECTRA = {"proton": IRFDOC_PROTON_SPECTRUM, "electron": IRFDOC_ELECTRON_SPECTRUM}
RATE_UNIT = u.Unit("TeV-1 s-1 sr-1")


def true_rate(toy, reco_energies, offset):
    """Fold a particle's flux with the toy's response, by quadrature."""
    energies = np.geomspace(*toy.energy_range, 1000)
    flux = SPECTRA[toy.particle](energies * u.TeV).to_value(RATE_UNIT / u.m**2)
    log_ratios = np.log(reco_energies[:, np.newaxis] / energies)
    dispersion = norm.pdf(log_ratios, toy.energy_bias, toy.energy_resolution)
    rate = trapezoid(flux * toy.true_area(energies, offset) * dispersion, energies) / reco_energies
    return rate * toy.passing_fraction(reco_energies)


def falling_fraction(at_300_gev):
    return lambda energy: at_300_gev * (energy / 0.3) ** -0.6


@pytest.mark.slow
def test_protons_and_electrons_add_up_to_the_true_rate(tmp_path):
    protons = PROTONS.but(
        n_showers=1_000_000,
        energy_range=(0.2, 100),
        efficiency=lambda energy: np.full_like(energy, 0.15),
        passing_fraction=falling_fraction(0.1),
    )
    electrons = PROTONS.but(particle="electron", n_showers=100_000, energy_bias=0, seed=1)
    electrons = electrons.but(energy_resolution=0.15, energy_range=(0.1, 30))
    irfs = make_irfs(tmp_path, POINT_GAMMAS, protons, electrons)
    background = gammapy_irf.load_irf_dict_from_file(irfs.path)["bkg"]

    energies = np.array([0.2, 0.4, 1.0])
    for offset in (0.5, 2.0, 3.0):
        parts = [true_rate(toy, energies, offset) for toy in (protons, electrons)]
        # Neither particle may be negligible, or the test would not see it.
        assert 0.25 < parts[0][1] / parts[1][1] < 4
        rate = background.evaluate(energy=energies * u.TeV, offset=offset * u.deg)
        assert rate.to_value(RATE_UNIT) == pytest.approx(sum(parts), rel=0.08)
    assert not any("background rests on few" in warning for warning in irfs.warnings)
    assert any("proton background is measured only from" in text for text in irfs.warnings)


@pytest.mark.slow
@pytest.mark.parametrize(("n_passing", "n_samples"), [(20, 150), (200, 40)])
def test_few_passing_protons_give_an_unbiased_rate(n_passing, n_samples, tmp_path):
    toy = PROTONS.but(energy_range=(0.2, 100), passing_fraction=falling_fraction(1))
    sample = read_toy(toy, tmp_path)
    energies = sample.events["reco_energy"].to_value(u.TeV)
    fractions = toy.passing_fraction(energies)
    scale = n_passing / fractions[energies > CUT_RANGE[0]].sum()

    rng = np.random.default_rng(0)
    rates = []
    for _ in range(n_samples):
        sample.events["selected"] = rng.random(len(energies)) < scale * fractions
        background = compute_background([sample], CUT_RANGE * u.TeV)
        rates.append(background.rate[:, 6].to_value(RATE_UNIT))

    edges = background.energy_edges.to_value(u.TeV)
    centres = np.sqrt(edges[1:] * edges[:-1])
    expected = scale * true_rate(toy, centres, background.offset_edges[6:8].mean().value)
    for is_counted in (centres < 1, centres > 1):
        widths = is_counted * np.diff(edges)
        assert np.mean(rates, axis=0) @ widths == pytest.approx(expected @ widths, rel=0.2)


def test_without_a_passing_proton_the_background_is_marked(tmp_path):
    irfs = make_irfs(tmp_path, POINT_GAMMAS, PROTONS.but(passing_fraction=np.zeros_like))
    assert irfs.hdus["bkg"].header["MEASURED"] is False
    assert (irfs.hdus["bkg"].data["BKG"] > 0).all()
    assert any("No proton passes" in warning for warning in irfs.warnings)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_a_cone_that_is_narrower_than_the_psf_can_be_fitted(seed, tmp_path):
    toy = PROTONS.but(n_showers=3000, cone=(0, 0.3), psf_width=0.5, seed=seed)
    sample = read_toy(toy.but(passing_fraction=lambda energy: np.full_like(energy, 0.1)), tmp_path)
    assert np.isfinite(compute_background([sample], CUT_RANGE * u.TeV).rate).all()


def test_electrons_alone_give_no_background(tmp_path):
    electrons = PROTONS.but(particle="electron", n_showers=2000)
    irfs = make_irfs(tmp_path, POINT_GAMMAS, PROTONS.but(n_showers=20), electrons)
    assert "bkg" not in irfs.hdus
    assert "too few for a background" in irfs.warnings[-2]
    assert "too few protons were given" in irfs.warnings[-1]
