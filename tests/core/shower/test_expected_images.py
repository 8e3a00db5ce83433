import numpy as np
import pytest

from ctapipe_3dmodel.core.shower.expected_images import expected_cameras


@pytest.fixture(scope="module")
def cameras(fitted_event):
    parameters = fitted_event.fits["parameters"][0]
    return expected_cameras(fitted_event.prepared, fitted_event.model, parameters)


def test_each_expected_camera_resembles_its_own_measured_image(fitted_event, cameras):
    batch = fitted_event.prepared.batch
    assert list(cameras) == batch.images["telescope"].tolist()
    expected_total = 0
    measured_total = 0
    for image in batch.images:
        camera = cameras[image["telescope"]]
        measured = batch.charge[image["first_charge"] :][: len(camera.charge)] - camera.level
        assert np.corrcoef(camera.charge, measured)[0, 1] > 0.7
        is_bright = camera.charge > 5
        expected_total += camera.charge[is_bright].sum()
        measured_total += measured[is_bright].sum()
    assert expected_total == pytest.approx(measured_total, rel=0.15)


def test_the_refined_model_gives_times_that_match_within_their_uncertainties(cameras, model):
    times = np.hstack([camera.times for camera in cameras.values()])
    if model == "paper":
        assert times.shape == (4, 0)
        return
    angle_to_axis, measured, expected, uncertainty = times
    assert 0.3 < np.median(np.abs(measured - expected) / uncertainty) < 1.5
    assert 0.3 < np.degrees(np.median(angle_to_axis)) < 2
