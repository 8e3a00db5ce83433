import astropy.units as u
import numpy as np
import pytest
from scipy.integrate import quad

from ctapipe_3dmodel import optical_efficiency


def test_an_ideal_sensor_agrees_with_the_documented_reference():
    # The reference telescope detects 0.088 of the photons from 290 to 600 nm.
    ideal = optical_efficiency(1.0, [1.0, 1.0], wavelength=[290, 600] * u.nm)
    assert 1 / ideal == pytest.approx(0.088, abs=0.002)


def test_wavelengths_are_weighted_by_the_cherenkov_spectrum_at_the_ground():
    def spectrum(nm):
        rayleigh = 600 / 2974 * (400 / nm) ** 4
        aerosols = 0.05 * 550 / nm
        return np.exp(-rayleigh - aerosols) / nm**2

    blue = optical_efficiency(1.0, [1.0, 1.0], wavelength=[299.5, 350.5] * u.nm)
    red = optical_efficiency(1.0, [1.0, 1.0], wavelength=[599.5, 650.5] * u.nm)

    expected_ratio = quad(spectrum, 299.5, 350.5)[0] / quad(spectrum, 599.5, 650.5)[0]
    assert blue / red == pytest.approx(expected_ratio, rel=1e-3)


def test_a_curve_may_have_any_order_and_unit():
    ascending = optical_efficiency(0.8, [0.1, 0.4, 0.2], wavelength=[300, 450, 600] * u.nm)
    shuffled = optical_efficiency(0.8, [0.2, 0.1, 0.4], wavelength=[6000, 3000, 4500] * u.AA)
    assert shuffled == pytest.approx(ascending, rel=0.01)


def test_a_curve_needs_its_wavelengths():
    with pytest.raises(ValueError, match="reflectivity needs a wavelength"):
        optical_efficiency([0.8, 0.9], 0.3)
