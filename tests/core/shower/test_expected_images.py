import numpy as np
import pytest

from ctapipe_3dmodel.core.camera.fit_pixels import collect_fit_pixels
from ctapipe_3dmodel.core.fitting.objective import evaluate_points
from ctapipe_3dmodel.core.refined.geomagnetism import apply_geomagnetic_stretch
from ctapipe_3dmodel.core.refined.model import RefinedModel
from ctapipe_3dmodel.core.shower.expected_images import compute_expected_cameras


@pytest.fixture(scope="module")
def cameras(fitted_event):
    parameters = fitted_event.fits["parameters"][0]
    return compute_expected_cameras(fitted_event.prepared, fitted_event.model, parameters)


def test_each_expected_camera_resembles_its_own_measured_image(fitted_event, cameras):
    batch = fitted_event.prepared.batch
    assert list(cameras) == batch.images["telescope"].tolist()
    expected_total = 0
    measured_total = 0
    for image in batch.images:
        camera = cameras[image["telescope"]]
        measured = (
            batch.charge[image["first_charge"] :][: len(camera.charge)] - camera.pedestal_level
        )
        assert np.corrcoef(camera.charge, measured)[0, 1] > 0.7
        is_bright = camera.charge > 5
        expected_total += camera.charge[is_bright].sum()
        measured_total += measured[is_bright].sum()
    # This is rough, because the prediction leaves out the light that the extractor loses.
    assert expected_total == pytest.approx(measured_total, rel=0.25)


def test_without_extractor_biases_the_cameras_hold_the_fits_own_prediction(fitted_event, cameras):
    prepared = fitted_event.prepared
    conditions = prepared.pedestals.images.copy()
    conditions["windowed"] = 0
    conditions["own_peak"] = 0
    prepared = prepared._replace(pedestals=prepared.pedestals._replace(images=conditions))
    model = fitted_event.model
    parameters = fitted_event.fits["parameters"]
    fit_frames = prepared.fit_frames.events
    pixels = collect_fit_pixels(prepared, model.region, parameters)
    if isinstance(model, RefinedModel):
        apply_geomagnetic_stretch(model.geomagnetism, model.air, fit_frames, parameters, pixels)
    evaluate_points(model, fit_frames, pixels, parameters)

    for index, image in enumerate(prepared.batch.images):
        in_fit = pixels.blocks["expected"][pixels.in_use() & (pixels.blocks["image"] == index)]
        pixel_ids = prepared.cleaned.pixel[image["first_charge"] :][: len(in_fit)]
        charge = cameras[image["telescope"]].charge
        np.testing.assert_allclose(charge[pixel_ids], in_fit, rtol=1e-4, atol=1e-4)


def test_the_refined_model_gives_times_that_match_within_their_uncertainties(cameras, model):
    times = np.hstack([np.array(camera.times) for camera in cameras.values()])
    if model == "paper":
        assert times.shape == (4, 0)
        return
    angle_to_axis, measured, expected, uncertainty = times
    assert 0.3 < np.median(np.abs(measured - expected) / uncertainty) < 1.5
    assert 0.3 < np.degrees(np.median(angle_to_axis)) < 2
