"""The rotations against ctapipe's frames."""

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import AltAz, SkyCoord
from ctapipe.coordinates import GroundFrame, TiltedGroundFrame

from ctapipe_3dmodel.core.geometry.vectors import (
    altitude_azimuth,
    cross,
    from_frame,
    tilted_axes,
    to_frame,
)


@pytest.mark.parametrize(("altitude", "azimuth"), [(1.2, 0.4), (0.5, 4.0)])
def test_tilted_axes_are_ctapipes(altitude, azimuth):
    point = (30.0, -70.0, 5.0)
    frame = TiltedGroundFrame(pointing_direction=AltAz(alt=altitude * u.rad, az=azimuth * u.rad))
    expected = SkyCoord(*point * u.m, frame=GroundFrame()).transform_to(frame)

    axes = tilted_axes(altitude, azimuth)
    tilted = to_frame(axes, point)
    assert tilted[:2] == pytest.approx((expected.x.value, expected.y.value))
    assert from_frame(axes, tilted) == pytest.approx(point)
    assert altitude_azimuth(axes[2]) == pytest.approx((altitude, azimuth))
    np.testing.assert_allclose(cross(axes[0], axes[1]), axes[2])


def test_the_vector_product_is_numpys():
    first, second = np.random.default_rng(0).normal(size=(2, 3))
    np.testing.assert_allclose(cross(tuple(first), tuple(second)), np.cross(first, second))
