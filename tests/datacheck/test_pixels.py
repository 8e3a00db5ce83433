"""Pixel maps from toy images, whose delays and gains are known."""

import numpy as np
import pytest

from ctapipe_3dmodel.datacheck import pixel_prior
from ctapipe_3dmodel.datacheck.image_sample import (
    SAMPLE_IMAGE_DTYPE,
    SAMPLE_PIXEL_DTYPE,
    ImageSample,
)
from ctapipe_3dmodel.datacheck.pixel_maps import measure_pixel_delays, measure_pixel_gains
from ctapipe_3dmodel.datacheck.timing import check_delay_scatter
from ctapipe_3dmodel.reconstructor import get_engine

N_PIXELS = 960
N_IMAGES = 1500
NO_CORRECTION = np.zeros(N_PIXELS)
STANDARD_NORMAL = np.random.default_rng(1).normal(size=(2, N_PIXELS))
TRUE_DELAYS = 1.5 * STANDARD_NORMAL[0]
TRUE_LOG_GAINS = 0.2 * STANDARD_NORMAL[1]
MEASUREMENTS = pytest.mark.parametrize(
    ("measure", "true_values"),
    [(measure_pixel_delays, TRUE_DELAYS), (measure_pixel_gains, TRUE_LOG_GAINS)],
    ids=["delays", "gains"],
)


@pytest.fixture(scope="module")
def camera(build):
    return get_engine(build()).setup.array.pixels[:N_PIXELS]


def draw_pixels(camera, delays, gains):
    """Return the pixels of Gaussian images, each with a random linear time profile."""
    rng = np.random.default_rng(0)
    positions = camera["direction"][:, :2]
    images = []
    for image in range(N_IMAGES):
        offsets = positions - positions[rng.integers(N_PIXELS)]
        light = 300 * np.exp(-0.5 * (offsets**2).sum(axis=1) / 0.004**2)
        charge = gains * light * rng.lognormal(0, 0.25, N_PIXELS)
        lit = np.flatnonzero(light > 6)
        neighbours = camera["neighbours"][lit]
        neighbour_charges = np.where(neighbours >= 0, charge[neighbours], 0)

        pixels = np.zeros(len(lit), SAMPLE_PIXEL_DTYPE)
        pixels["image"] = image
        pixels["pixel"] = lit
        pixels["charge"] = charge[lit]
        pixels["signal_to_noise"] = charge[lit]
        pixels["n_neighbours"] = (neighbours >= 0).sum(axis=1)
        pixels["neighbour_charge"] = neighbour_charges.sum(axis=1) / pixels["n_neighbours"]
        pixels["longitudinal"] = offsets[lit] @ rng.normal(size=2)
        slope = rng.normal(0, 300)
        offset_and_noise = rng.normal(rng.normal(0, 5), 1, len(lit))
        pixels["time_residual"] = delays[lit] + slope * pixels["longitudinal"] + offset_and_noise
        images.append(pixels)
    return np.concatenate(images)


@pytest.fixture(scope="module")
def faulty_pixels(camera):
    return draw_pixels(camera, TRUE_DELAYS, np.exp(TRUE_LOG_GAINS))


@pytest.fixture(scope="module")
def nominal_pixels(camera):
    return draw_pixels(camera, delays=np.zeros(N_PIXELS), gains=1.0)


@MEASUREMENTS
def test_delays_and_gains_are_found(measure, true_values, faulty_pixels, camera):
    found = measure(faulty_pixels, camera, NO_CORRECTION)
    assert np.corrcoef(found.values, true_values)[0, 1] > 0.75
    assert found.rms == pytest.approx(true_values.std(), rel=0.35)
    assert 0.55 < np.mean(np.abs(found.values - true_values) < found.errors) < 0.97


@MEASUREMENTS
def test_a_map_in_sectors_includes_the_applied_correction(
    measure, true_values, nominal_pixels, camera, monkeypatch
):
    # After a perfect correction, the images are those of a nominal camera.
    monkeypatch.setattr(pixel_prior, "_MAX_SECTOR_PIXELS", 300)
    found = measure(nominal_pixels, camera, true_values)
    assert np.corrcoef(found.values, true_values)[0, 1] > 0.75
    assert found.rms == pytest.approx(true_values.std(), rel=0.35)


def test_a_nominal_camera_shrinks_to_nothing(nominal_pixels, camera):
    found = measure_pixel_delays(nominal_pixels, camera, NO_CORRECTION)
    assert np.abs(found.values).max() < 0.1


@pytest.mark.parametrize(("rms", "is_fault"), [(0.0, False), (0.3, False), (0.6, True)])
def test_the_quick_check_measures_the_scatter_of_the_delays(rms, is_fault):
    rng = np.random.default_rng(0)
    pixels = np.zeros(30_000, SAMPLE_PIXEL_DTYPE)
    pixels["pixel"] = rng.integers(N_PIXELS, size=len(pixels))
    pixels["signal_to_noise"] = 20
    pixels["time_residual"] = rng.normal(rms * STANDARD_NORMAL[0][pixels["pixel"]], 1)
    sample = ImageSample(np.zeros(1, SAMPLE_IMAGE_DTYPE), pixels)
    (finding,) = check_delay_scatter(sample, n_telescopes=1)
    assert finding.value == pytest.approx(rms, abs=0.07)
    assert finding.flagged == is_fault
