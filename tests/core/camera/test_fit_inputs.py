"""Fit frames, image moments and pixel blocks, against plain NumPy."""

import numpy as np
import pytest

from ctapipe_3dmodel.core.camera.cleaning import PAPER_CLEANING
from ctapipe_3dmodel.core.camera.fit_pixels import FitRegion, collect_fit_pixels
from ctapipe_3dmodel.core.camera.pixel_blocks import (
    MAX_EXPECTED_CHARGE,
    ROLE_CHARGES,
    ROLE_NON_TRIGGERED,
    ROLE_TIMES,
)
from ctapipe_3dmodel.core.geometry.parameters import CENTRE_X, LOG_DISTANCE, N_PARAMETERS
from ctapipe_3dmodel.core.status import Status

PEDESTAL = {"pedestal_level": 2.0, "pedestal_width": 1.0}


@pytest.fixture
def image(toy):
    """A shower with a faint tail, on a pedestal at 2 p.e."""
    return toy.shower(x=0.01) + 0.2 * toy.shower(x=0.018, y=0.006) + toy.noise(level=2)


@pytest.fixture
def time(toy):
    return 20 + 300 * toy.x + 100 * toy.y


def used_rows(pixels, role):
    is_used = pixels.in_use(role)
    row_names = [name for name in pixels.blocks.dtype.names if pixels.blocks[name].ndim == 2]
    return {name: pixels.blocks[name][is_used] for name in row_names if name != "padding"}


def test_image_moments_are_those_of_numpy(toy, image, time):
    prepared = toy.prepare(toy.batch(image, time=time), **PEDESTAL)
    kept = prepared.cleaned.pixel[: prepared.cleaned.length[0, 0]]
    weights = image[kept] - 2
    position = np.array([toy.x[kept], toy.y[kept]])
    centroid = np.average(position, axis=1, weights=weights)
    variances, axes = np.linalg.eigh(np.cov(position, aweights=weights, bias=True))
    width, length = np.sqrt(variances + toy.pixels["solid_angle"][0] / 12)
    psi = np.arctan(axes[1, 1] / axes[0, 1])
    longitudinal = (position.T - centroid) @ [np.cos(psi), np.sin(psi)] / length
    mean_time = np.average(time[kept], weights=weights)
    delay = time[kept] - mean_time
    expected = {
        "intensity": weights.sum(),
        "x": centroid[0],
        "y": centroid[1],
        "length": length,
        "width": width,
        "psi": psi,
        "skewness": np.average(longitudinal**3, weights=weights),
        "time": mean_time,
        "duration": np.sqrt(np.average(delay**2, weights=weights)),
        "time_slope": np.average(longitudinal * delay, weights=weights),
    }
    moments = prepared.fit_frames.image_moments[0]
    assert {name: moments[name] for name in expected} == pytest.approx(expected, rel=1e-4)


def test_the_fit_frame_is_the_mean_of_the_used_telescopes(toy, image):
    batch = toy.batch(image, toy.noise(), image)
    batch.images["altitude"] = [1.19, 0.7, 1.21]
    fit_frames = toy.prepare(batch).fit_frames
    fit_frame = fit_frames.events[0]
    assert list(fit_frames.used) == [True, False, True]
    assert fit_frame["altitude"] == pytest.approx(1.2)
    assert fit_frame["divergence"] == pytest.approx(0.01)
    assert fit_frame["radius"] == pytest.approx(0.055)
    assert fit_frame["origin"] == pytest.approx([30, 45, 0])
    first_position = [30 * np.sin(1.2), -45, 30 * np.cos(1.2)]
    assert fit_frames.image_moments["position"][0] == pytest.approx(first_position)


def test_the_status_says_why_an_event_cannot_be_fitted(toy, image):
    def status(second_image, second_altitude=1.2, **options):
        batch = toy.batch(image, second_image)
        batch.images["altitude"][1] = second_altitude
        return toy.prepare(batch, **options).fit_frames.events["status"][0]

    assert status(toy.noise(), min_images=1) == Status.OK
    assert status(toy.noise(), min_images=2) == Status.TOO_FEW_IMAGES
    assert status(toy.noise(level=60), min_images=1) == Status.CAMERA_LIT
    assert status(image, second_altitude=np.nan, min_images=2) == Status.NO_POINTING
    assert status(image, second_altitude=3.0) == Status.NO_POINTING
    assert status(image, max_pixels=50) == Status.TOO_MANY_PIXELS


def test_the_papers_rings_are_cleared(toy, image):
    prepared = toy.prepare(toy.batch(image), PAPER_CLEANING, **PEDESTAL)
    n_cleaned, n_with_ring = prepared.cleaned.length[0, :2]
    rows = used_rows(collect_fit_pixels(prepared, FitRegion(1, clears_rings=True)), ROLE_CHARGES)
    expected = image[prepared.cleaned.pixel[:n_with_ring]] - 2
    expected[n_cleaned:] = 0
    assert rows["measured"] == pytest.approx(expected, rel=1e-5)


def test_the_refined_pixels_follow_the_manual(toy, image, time):
    settings = {"saturation_level": 60, "blur": 3e-4, "blur_growth": 0.02, "light_yield": 0.8}
    prepared = toy.prepare(toy.batch(image, time=time), **PEDESTAL, **settings)
    pixels = collect_fit_pixels(prepared, FitRegion(3, clears_rings=False, times=True))
    listed = prepared.cleaned.pixel[: prepared.cleaned.length[0, 3]]
    cos_theta = toy.pixels["direction"][listed, 2]
    solid_angle = toy.pixels["solid_angle"][0]

    rows = used_rows(pixels, ROLE_CHARGES)
    blur2 = 3e-4**2 + 0.02**2 * (1 - cos_theta**2) + solid_angle / 12
    assert rows["measured"] == pytest.approx(np.minimum(image[listed], 60) - 2, abs=1e-5)
    assert rows["ceiling"] == pytest.approx(np.where(image[listed] > 60, 58, MAX_EXPECTED_CHARGE))
    assert rows["acceptance"] == pytest.approx(100 * 0.8 * 0.91 * solid_angle * cos_theta)
    assert rows["blur2"] == pytest.approx(blur2, rel=1e-5)
    assert rows["charge_deficit"] == pytest.approx(0.95)

    rows = used_rows(pixels, ROLE_TIMES)
    with_first_ring = listed[: prepared.cleaned.length[0, 1]]
    timed = with_first_ring[(image[with_first_ring] > 2 + 3.5) & (image[with_first_ring] < 60)]
    signal = image[timed] - 2
    moments = prepared.fit_frames.image_moments[0]
    variance = 0.5**2 + (1.2**2 + (0.5 * moments["duration"]) ** 2) / signal + (4 / signal) ** 2
    assert rows["measured"] == pytest.approx(time[timed] - moments["time"], abs=1e-5)
    assert rows["width"] == pytest.approx(np.sqrt(variance), rel=1e-5)


@pytest.mark.parametrize(("centre_x", "is_seen"), [(0.0, True), (0.042, False)])
def test_a_non_triggered_telescope_looks_at_the_maximum(toy, image, centre_x, is_seen):
    prepared = toy.prepare(toy.batch(image, image), trigger_level=30, typical_width=0.5, **PEDESTAL)
    starts = np.zeros((1, N_PARAMETERS))
    starts[0, CENTRE_X] = centre_x
    starts[0, LOG_DISTANCE] = np.log(9000)
    pixels = collect_fit_pixels(
        prepared, FitRegion(1, clears_rings=False, non_triggered=True), starts
    )
    rows = used_rows(pixels, ROLE_NON_TRIGGERED)
    assert list(rows["telescope"]) == ([2] if is_seen else [])
    if is_seen:
        assert rows["y"] / rows["z"] == pytest.approx(-90 / 9000)
        # The pedestal is twice as wide as the typical one, which raises the trigger level.
        assert np.exp(rows["measured"]) == pytest.approx(30 * 2 / 1.2)


@pytest.mark.parametrize(("own_peak", "offset"), [(0, 1.5), (1, 0.0)])
def test_the_paper_subtracts_an_offset_but_not_the_bias_of_a_peak_search(toy, own_peak, offset):
    image = toy.shower() + toy.noise(level=1.5)
    prepared = toy.prepare(toy.batch(image), PAPER_CLEANING, pedestal_level=1.5, pedestal_width=1)
    prepared.pedestals.images["own_peak"] = own_peak
    rows = used_rows(collect_fit_pixels(prepared, FitRegion(0, clears_rings=True)), ROLE_CHARGES)
    assert rows["measured"].max() == pytest.approx(image.max() - offset)


@pytest.mark.parametrize("limits", [True, False])
def test_zero_suppressed_pixels_can_be_upper_limits(toy, limits):
    image = np.where(toy.shower() > 2, toy.shower(), 0)
    prepared = toy.prepare(toy.batch(image), pedestal_level=0, pedestal_width=1)
    pixels = collect_fit_pixels(prepared, FitRegion(3, clears_rings=False, upper_limits=limits))
    rows = used_rows(pixels, ROLE_CHARGES)
    charge = image[prepared.cleaned.pixel[: prepared.cleaned.length[0, 3]]]
    upper_limit = np.where(limits & (charge == 0), 1.8, 0)
    assert rows["floor"] == pytest.approx(upper_limit)
    assert rows["measured"] == pytest.approx(charge + upper_limit)
