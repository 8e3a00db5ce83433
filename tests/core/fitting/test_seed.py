"""The seeds of ideal images, whose centroids and axes are computed from a known shower."""

from copy import deepcopy

import numpy as np
import pytest
from support.events import fresh
from support.fitting import inside

from ctapipe_3dmodel import Status
from ctapipe_3dmodel.core.fitting.seed import (
    SEED_HINT,
    SEED_INTERSECTION,
    SEED_OPPOSITE_SIDE,
    SEED_SAME_SIDE,
    compute_seeds,
    ring_seeds,
    short_shower_seeds,
)
from ctapipe_3dmodel.core.geometry.parameters import (
    CENTRE_X,
    CENTRE_Y,
    LOG_DISTANCE,
    LOG_LENGTH,
    SOURCE_X,
    SOURCE_Y,
)

SOURCE = [SOURCE_X, SOURCE_Y]
CENTRE = [CENTRE_X, CENTRE_Y]
TRUE_SOURCE = np.array([0.012, -0.007])
TRUE_CENTRE = np.array([0.004, 0.003])
TRUE_DISTANCE = 9000.0


@pytest.fixture(scope="module")
def prepared(build, bright):
    return inside(build(), fresh(bright[0])).prepared


@pytest.fixture
def frames(prepared):
    """Four vertical telescopes with ideal images."""
    frames = deepcopy(prepared.fit_frames)
    frames.events["altitude"] = np.pi / 2
    frames.events["azimuth"] = 0
    frames.events["origin"] = 0
    moments = frames.image_moments
    moments["position"] = [(90, 10, 0), (0, 80, 0), (-70, 0, 0), (20, -85, 0)]
    centroids = TRUE_CENTRE - moments["position"][:, :2] / TRUE_DISTANCE
    to_source = TRUE_SOURCE - centroids
    moments["x"], moments["y"] = centroids.T
    moments["psi"] = np.arctan(to_source[:, 1] / to_source[:, 0])
    moments["length"] = 0.004
    moments["width"] = 0.001
    moments["intensity"] = [300, 500, 800, 2000]
    return frames


def test_ideal_images_give_the_true_direction_and_barycentre(prepared, frames):
    seeds = compute_seeds(prepared.batch, frames)[0]
    seed = seeds[SEED_INTERSECTION]
    np.testing.assert_allclose(seed[SOURCE], TRUE_SOURCE, atol=1e-5)
    np.testing.assert_allclose(seed[CENTRE], TRUE_CENTRE, atol=1e-9)
    assert np.exp(seed[LOG_DISTANCE]) == pytest.approx(TRUE_DISTANCE)
    assert np.isnan(seeds[[SEED_SAME_SIDE, SEED_OPPOSITE_SIDE, SEED_HINT], SOURCE_X]).all()


@pytest.mark.parametrize("n_images", [1, 2])
def test_without_an_intersection_both_ends_of_the_images_are_tried(prepared, frames, n_images):
    frames.events["n_used_images"] = n_images
    frames.image_moments["psi"] = 0.7
    seeds = compute_seeds(prepared.batch, frames)[0]
    ends = seeds[[SEED_SAME_SIDE, SEED_OPPOSITE_SIDE]]
    disps = (ends[:, SOURCE] - ends[:, CENTRE]) @ [np.cos(0.7), np.sin(0.7)]
    assert disps[0] == pytest.approx(-disps[1])
    assert 0.015 < abs(disps[0]) < 0.03
    assert np.isnan(seeds[SEED_INTERSECTION, SOURCE_X]) == (n_images == 1)


def test_identical_images_are_not_fitted(prepared, frames):
    for name in ("x", "y", "psi"):
        frames.image_moments[name] = frames.image_moments[name][0]
    assert np.isnan(compute_seeds(prepared.batch, frames)).all()
    assert frames.events["status"][0] == Status.PARALLEL_IMAGES


def test_the_seed_of_a_hint_lies_on_the_hinted_axis(prepared, frames):
    batch = deepcopy(prepared.batch)
    # A shower from 1° east of the zenith. The y axis points to the west.
    batch.events["hint"] = np.radians(89), np.radians(90), 40, -25
    frames.events["origin"] = 10, 5, 0
    seed = compute_seeds(batch, frames)[0, SEED_HINT]
    core = (seed[CENTRE] - seed[SOURCE]) * np.exp(seed[LOG_DISTANCE])
    np.testing.assert_allclose(seed[SOURCE], [0, -np.tan(np.radians(1))], atol=1e-12)
    np.testing.assert_allclose(core, [40 - 10, -25 - 5])


def test_short_showers_start_closer_to_the_images(prepared, frames):
    seeds = compute_seeds(prepared.batch, frames)
    short = short_shower_seeds(seeds)[SEED_INTERSECTION][0, 0]
    ordinary = seeds[0, SEED_INTERSECTION]
    disp_ratio = (short[SOURCE] - short[CENTRE]) / (ordinary[SOURCE] - ordinary[CENTRE])
    assert ((disp_ratio > 0) & (disp_ratio < 1)).all()
    assert short[LOG_LENGTH] < ordinary[LOG_LENGTH]


def test_ring_seeds_surround_the_barycentre(prepared, frames):
    seeds = compute_seeds(prepared.batch, frames)
    starts = np.concatenate(ring_seeds(seeds))[:, 0]
    offsets = starts[:, SOURCE] - seeds[0, SEED_INTERSECTION][CENTRE]
    np.testing.assert_allclose(np.linalg.norm(offsets, axis=1), 0.015)
    np.testing.assert_allclose(offsets.sum(axis=0), 0, atol=1e-12)
    assert np.isfinite(starts).all()
