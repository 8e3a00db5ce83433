from copy import deepcopy

import numpy as np
import pytest
from support.events import fresh
from support.fitting import inside

from ctapipe_3dmodel.core.fitting.seed import N_SEEDS, SEED_INTERSECTION, SEED_SAME_SIDE
from ctapipe_3dmodel.core.geometry.atmosphere_table import ALTITUDES
from ctapipe_3dmodel.core.geometry.parameters import (
    CENTRE_X,
    LOG_DISTANCE,
    N_PARAMETERS,
    SOURCE_X,
)
from ctapipe_3dmodel.core.refined.starts import compute_refined_starts

#: A vertical shower, 9 km above the origin of a vertical frame.
PAPER_MINIMUM = np.array([0, 0, 0, 0, np.log(9000), 8, 2.5, 15])


@pytest.fixture(scope="module")
def stage(refined, bright):
    return inside(refined, fresh(bright[0]))


def vertical_frames(stage):
    frames = deepcopy(stage.fit_frames)
    frames.events["altitude"] = np.pi / 2
    frames.events["azimuth"] = 0
    frames.events["origin"] = 0
    return frames


def starts_for(stage, frames, seeds_by_index):
    seeds = np.full((1, N_SEEDS, N_PARAMETERS), np.nan)
    for index, seed in seeds_by_index.items():
        seeds[0, index] = seed
    paper_fits = np.array([stage.fit])
    paper_fits["parameters"] = PAPER_MINIMUM
    return compute_refined_starts(
        stage.model.air, frames, seeds, vertical_frames(stage), paper_fits
    )[0]


def test_the_papers_minimum_is_expressed_in_the_refined_frame(stage):
    # This frame is tilted to the north, and its origin lies 90 m further north.
    tilt = np.radians(1)
    frames = vertical_frames(stage)
    frames.events["altitude"] -= tilt
    frames.events["origin"] = 90, 0, 0
    start = starts_for(stage, frames, {})[0]
    assert start[SOURCE_X] == pytest.approx(-np.tan(tilt))
    assert start[CENTRE_X] == pytest.approx(-np.tan(tilt + np.arctan(90 / 9000)))


@pytest.mark.parametrize(
    ("source_x", "has_side_seeds", "is_dropped"),
    [(0.005, False, True), (0.02, False, False), (0.005, True, False)],
)
def test_a_lone_seed_beside_the_papers_minimum_is_dropped(
    stage, source_x, has_side_seeds, is_dropped
):
    seed = PAPER_MINIMUM.copy()
    seed[SOURCE_X] = source_x
    seeds = {SEED_INTERSECTION: seed}
    if has_side_seeds:
        seeds[SEED_SAME_SIDE] = seed
    starts = starts_for(stage, vertical_frames(stage), seeds)
    assert np.isnan(starts[1 + SEED_INTERSECTION, SOURCE_X]) == is_dropped


@pytest.mark.parametrize(("distance", "log_ratio"), [(100, -0.4), (1e5, 0.3)])
def test_a_start_lies_near_the_typical_depth(stage, distance, log_ratio):
    air = stage.model.air
    typical_height = np.interp(-np.log(300), -air.log_depth, ALTITUDES) - air.ground
    seed = PAPER_MINIMUM.copy()
    seed[LOG_DISTANCE] = np.log(distance)
    start = starts_for(stage, vertical_frames(stage), {SEED_SAME_SIDE: seed})[1 + SEED_SAME_SIDE]
    assert start[LOG_DISTANCE] == pytest.approx(np.log(typical_height) + log_ratio, abs=0.01)
