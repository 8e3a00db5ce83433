import numpy as np
import pytest
from scipy.optimize import approx_fprime
from support.fitting import zero_record

from ctapipe_3dmodel.core.camera.fit_frame import FIT_FRAME_DTYPE
from ctapipe_3dmodel.core.fitting.line_of_sight import POINT_DTYPE
from ctapipe_3dmodel.core.geometry.parameters import SOURCE_X, SOURCE_Y
from ctapipe_3dmodel.core.refined.prior import add_direction_prior

CAMERA_RADIUS = np.radians(2.5)
SOURCE = [SOURCE_X, SOURCE_Y]


def direction_prior(source, n_images):
    fit_frame = zero_record(FIT_FRAME_DTYPE)
    fit_frame.radius = CAMERA_RADIUS
    fit_frame.n_used_images = n_images
    point = zero_record(POINT_DTYPE)
    point.parameters[SOURCE] = source
    add_direction_prior(fit_frame, point)
    return point


def test_the_prior_on_the_direction_is_flat_within_the_camera():
    point = direction_prior(0.99 * CAMERA_RADIUS * np.array([0.6, -0.8]), n_images=1)
    assert point.value == 0
    assert not point.gradient.any()


@pytest.mark.parametrize(("n_images", "width_in_degrees"), [(1, 0.4), (2, 1.5)])
def test_the_prior_on_the_direction_is_gaussian_beyond_the_camera(n_images, width_in_degrees):
    width = np.radians(width_in_degrees)
    outwards = np.array([0.6, -0.8])
    source = (CAMERA_RADIUS + 2 * width) * outwards
    point = direction_prior(source, n_images)
    numeric = approx_fprime(source, lambda moved: direction_prior(moved, n_images).value)
    assert point.value == pytest.approx(0.5 * 2**2)
    np.testing.assert_allclose(point.gradient[SOURCE], numeric, rtol=1e-4)
    assert outwards @ point.information[SOURCE][:, SOURCE] @ outwards == pytest.approx(width**-2)
