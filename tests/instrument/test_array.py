import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import AltAz, SkyCoord
from ctapipe.coordinates import CameraFrame, GroundFrame, TiltedGroundFrame

from ctapipe_3dmodel.core.camera.inputs import FLAG_BROKEN
from ctapipe_3dmodel.instrument.array import _build_camera_layout, _flag_broken_pixels
from ctapipe_3dmodel.reconstructor import get_engine


@pytest.fixture(scope="module")
def geometry(subarray):
    return subarray.tel[1].camera.geometry


@pytest.fixture(scope="module")
def camera(subarray):
    return _build_camera_layout(subarray.tel[1], log=None)


def test_lines_of_sight_agree_with_ctapipes_frames(geometry, camera):
    pointing = SkyCoord(alt=50 * u.deg, az=30 * u.deg, frame=AltAz())
    frame = CameraFrame(focal_length=geometry.frame.focal_length, telescope_pointing=pointing)
    sky = SkyCoord(geometry.pix_x, geometry.pix_y, frame=frame).transform_to(AltAz())
    north, east, up = sky.represent_as("unitspherical").to_cartesian().xyz * u.m
    on_ground = SkyCoord(x=north, y=-east, z=up, frame=GroundFrame())
    tilted = on_ground.transform_to(TiltedGroundFrame(pointing_direction=pointing))

    expected = tilted.cartesian.xyz.to_value(u.m).T
    np.testing.assert_allclose(camera.pixels["direction"], expected, atol=1e-9)


def test_edge_pixels_are_ctapipes_border(geometry, camera):
    np.testing.assert_array_equal(camera.pixels["at_edge"], geometry.get_border_pixel_mask(1))


def test_patches_are_compact_and_hold_about_64_pixels(geometry, camera):
    assert len(set(camera.patch_indices)) == 960 // 64
    camera_width = np.ptp(geometry.pix_x)
    for patch in set(camera.patch_indices):
        in_patch = camera.patch_indices == patch
        assert in_patch.sum() >= 16
        assert np.ptp(geometry.pix_x[in_patch]) < camera_width / 2
        assert np.ptp(geometry.pix_y[in_patch]) < camera_width / 2


def test_only_the_listed_pixels_are_flagged_as_broken():
    flags = _flag_broken_pixels(tel_id=1, broken_pixels=(0, 3), n_pixels=4)
    assert flags.tolist() == [FLAG_BROKEN, 0, 0, FLAG_BROKEN]


def test_the_optical_efficiency_scales_the_mirror_of_its_telescope(build):
    telescopes = get_engine(build(optical_efficiency=[("id", 2, 0.5)])).setup.array.telescopes
    np.testing.assert_allclose(telescopes["collection_area"], [107, 53.5, 107, 107])
