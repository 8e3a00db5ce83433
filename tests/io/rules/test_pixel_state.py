"""Both tools share these rules, so a comparison of the tools cannot test them."""

import numpy as np
import pytest
from ctapipe.containers import CameraMonitoringContainer, PixelStatus

from ctapipe_3dmodel.core.camera.inputs import FLAG_BROKEN, FLAG_SATURATED
from ctapipe_3dmodel.io.rules.pixel_state import (
    calibrate_pedestals,
    flags_from_outlier_mask,
    flags_from_pixel_status,
)

HIGH_GAIN = PixelStatus.HIGH_GAIN_STORED
LOW_GAIN = PixelStatus.LOW_GAIN_STORED


@pytest.fixture
def camera():
    """The monitoring of a camera with two gain channels and three pixels."""
    camera = CameraMonitoringContainer()
    camera.coefficients.outlier_mask = np.array([[True, True, False], [False, False, False]])
    camera.coefficients.factor = np.array([[0.5] * 3, [10.0] * 3])
    camera.pixel_statistics.pedestal_image.mean = np.array([[2.0] * 3, [0.3] * 3])
    camera.pixel_statistics.pedestal_image.std = np.array([[4.0] * 3, [0.5] * 3])
    return camera


def test_a_pixel_is_broken_if_its_selected_channel_is_not_stored():
    status = np.array([HIGH_GAIN, HIGH_GAIN, 0, LOW_GAIN | PixelStatus.SATURATED], np.uint8)
    with_gain = flags_from_pixel_status(status, gain=np.array([0, 1, 0, 1]))
    assert with_gain.tolist() == [0, FLAG_BROKEN, FLAG_BROKEN, FLAG_SATURATED]
    without_gain = flags_from_pixel_status(status, gain=None)
    assert without_gain.tolist() == [0, 0, FLAG_BROKEN, FLAG_SATURATED]


def test_outliers_count_in_the_selected_channel_or_else_in_any(camera):
    assert flags_from_outlier_mask(camera, 3, np.array([0, 1, 0])).tolist() == [FLAG_BROKEN, 0, 0]
    assert flags_from_outlier_mask(camera, 3, None).tolist() == [FLAG_BROKEN, FLAG_BROKEN, 0]


def test_pedestals_are_calibrated_in_the_selected_channel(camera):
    assert calibrate_pedestals(camera, 3, np.array([0, 1, 0])).tolist() == [1, 3, 1, 2, 5, 2]
    assert calibrate_pedestals(camera, 3, None).tolist() == [1, 1, 1, 2, 2, 2]


def test_an_offset_makes_the_pedestal_level_unknown(camera):
    camera.coefficients.pedestal_offset = np.full((2, 3), 400.0)
    np.testing.assert_array_equal(calibrate_pedestals(camera, 3, None), [np.nan] * 3 + [2] * 3)


def test_the_monitoring_of_another_camera_is_ignored(camera):
    assert flags_from_outlier_mask(camera, 4, None) is None
    assert calibrate_pedestals(camera, 4, None) is None
