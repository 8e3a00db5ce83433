import math

import astropy.units as u
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ctapipe_3dmodel.core.geometry.atmosphere_table import interpolate_table
from ctapipe_3dmodel.reconstructor import get_engine


@given(st.floats(0, 40_000))
def test_table_follows_ctapipes_profile(reconstructor, source, altitude):
    air, profile = get_engine(reconstructor).setup.air, source.atmosphere_density_profile
    depth, slope = interpolate_table(air.log_depth, altitude)
    density = profile(altitude * u.m).to_value(u.g / u.cm**2 / u.m)
    assert math.e**depth == pytest.approx(profile.integral(altitude * u.m).value, rel=1e-4)
    assert math.e ** interpolate_table(air.log_density, altitude)[0] == pytest.approx(
        density, rel=1e-4
    )
    assert -slope == pytest.approx(density / math.e**depth, rel=0.02)
