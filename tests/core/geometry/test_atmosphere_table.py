"""The atmosphere table against ctapipe's profile, exact spherical geometry and Snell's law."""

from types import SimpleNamespace

import astropy.units as u
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ctapipe_3dmodel.core.geometry.atmosphere_table import (
    ALTITUDES,
    EARTH_RADIUS,
    REFRACTIVITY_PER_DENSITY,
    AtmosphereTable,
    interpolate_table,
    locate_maximum,
    refraction_angles,
)
from ctapipe_3dmodel.core.geometry.parameters import LOG_DISTANCE, N_PARAMETERS
from ctapipe_3dmodel.reconstructor import get_engine

SCALE_HEIGHT = 8000.0
SEA_LEVEL_DENSITY = 0.1225
EXPONENTIAL_AIR = AtmosphereTable(
    log_density=np.log(SEA_LEVEL_DENSITY) - ALTITUDES / SCALE_HEIGHT,
    log_depth=np.log(SEA_LEVEL_DENSITY * SCALE_HEIGHT) - ALTITUDES / SCALE_HEIGHT,
    ground=1800.0,
    curvature=1 / EARTH_RADIUS,
    refracts=True,
)


@given(st.floats(0, 40_000))
def test_table_follows_ctapipes_profile(reconstructor, source, altitude):
    air = get_engine(reconstructor).setup.air
    profile = source.atmosphere_density_profile
    true_depth = profile.integral(altitude * u.m).value
    true_density = profile(altitude * u.m).to_value(u.g / u.cm**2 / u.m)

    log_depth, log_depth_slope = interpolate_table(air.log_depth, altitude)
    log_density, _ = interpolate_table(air.log_density, altitude)
    assert np.exp(log_depth) == pytest.approx(true_depth, rel=1e-4)
    assert np.exp(log_density) == pytest.approx(true_density, rel=1e-4)
    assert -log_depth_slope == pytest.approx(true_density / np.exp(log_depth), rel=0.02)


@pytest.mark.parametrize("altitude", [-500.0, 1234.0, 80_000.0])
def test_a_straight_line_is_exact_within_and_beyond_the_table(altitude):
    assert interpolate_table(3 + 2 * ALTITUDES, altitude) == pytest.approx((3 + 2 * altitude, 2))


def test_the_maximum_lies_above_a_spherical_earth():
    zenith = np.radians(65)
    distance = 30_000.0
    fit_frame = SimpleNamespace(altitude=np.pi / 2 - zenith, azimuth=1.0, origin=(0.0, 0.0, 20.0))
    parameters = np.zeros(N_PARAMETERS)
    parameters[LOG_DISTANCE] = np.log(distance)
    altitude, cos_zenith = locate_maximum(EXPONENTIAL_AIR, fit_frame, parameters)

    radius = np.hypot(distance * np.sin(zenith), EARTH_RADIUS + distance * np.cos(zenith))
    assert altitude == pytest.approx(1820 + radius - EARTH_RADIUS, abs=1)
    # Along a straight line, the radius times sin ζ is constant. The air lies about 17 km high.
    sin_zenith_aloft = np.sin(zenith) * EARTH_RADIUS / (EARTH_RADIUS + 17_000)
    assert cos_zenith == pytest.approx(np.sqrt(1 - sin_zenith_aloft**2), rel=1e-4)


def test_refraction_follows_snells_law():
    zenith = np.radians(50)
    altitudes = np.linspace(EXPONENTIAL_AIR.ground, 11_000, 2001)
    index = 1 + REFRACTIVITY_PER_DENSITY * SEA_LEVEL_DENSITY * np.exp(-altitudes / SCALE_HEIGHT)
    ray_zenith = np.arcsin(index[0] * np.sin(zenith) / index)
    chord_zenith = np.arctan(np.tan(ray_zenith).mean())

    angles = refraction_angles(EXPONENTIAL_AIR, 11_000.0, np.cos(zenith))
    assert angles == pytest.approx((ray_zenith[-1] - zenith, chord_zenith - zenith), rel=2e-3)
    assert refraction_angles(EXPONENTIAL_AIR._replace(refracts=False), 11_000.0, 0.5) == (0, 0)
