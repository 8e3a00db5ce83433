"""The starting values of the refined fit: the paper's minimum, and the seeds of the images.

The two models clean the images differently, so they may use different telescopes and with them
different fit frames. Only the axis and the barycentre of a start are kept, and the barycentre's
distance is limited to a range around the typical one. The parameters for length, width and size
(``LOG_SIZE``, not the Hillas size) are those of the typical gamma ray.
"""

import math

import numpy as np

from ..camera.fit_frame import FitFrames
from ..fitting.seed import N_SEEDS, SEED_INTERSECTION, SEED_SAME_SIDE
from ..geometry.atmosphere_table import ALTITUDES, MIN_COS_ZENITH, AtmosphereTable
from ..geometry.parameters import (
    CENTRE_X,
    CENTRE_Y,
    LOG_DISTANCE,
    LOG_LENGTH,
    LOG_SIZE,
    LOG_WIDTH,
    N_PARAMETERS,
    SOURCE_X,
    SOURCE_Y,
    shower_axis,
    shower_barycentre,
)
from ..geometry.vectors import add_scaled, as_vector, from_frame, tilted_axes, to_frame
from ..numerics.compiled import Record, kernel, subroutine
from ..numerics.vector_math import clip, is_finite
from ..status import Status
from .shape import TYPICAL_DEPTH, TYPICAL_SIZE

#: The place of the paper's minimum among the starts of an event.
_PAPER_START = 0
#: The place at which the seeds follow.
_FIRST_SEED = 1

# The next four values are chosen. A start only has to lead to the right minimum.
#: A start's ln(distance) lies at most this far below that of the typical shower maximum.
_MAX_LOG_NEARER = 0.4
#: It lies at most this far above.
_MAX_LOG_FURTHER = 0.3
#: The lower limit of the typical maximum's height above the ground, in m.
_MIN_TYPICAL_HEIGHT = 1000.0
#: Two directions are close if |Δ(x/z)| + |Δ(y/z)| is below this, which is nearly an angle in rad.
_CLOSE_DIRECTIONS = 0.01

#: The steps of a binary search through the first 1024 rows of the atmosphere's table.
_SEARCH_STEPS = (512, 256, 128, 64, 32, 16, 8, 4, 2, 1)


@subroutine
def _transform_geometry(
    parameters: np.ndarray, from_fit_frame: Record, to_fit_frame: Record, transformed: np.ndarray
) -> None:
    """Express the axis and the barycentre of a shower in another fit frame."""
    from_axes = tilted_axes(from_fit_frame.altitude, from_fit_frame.azimuth)
    to_axes = tilted_axes(to_fit_frame.altitude, to_fit_frame.azimuth)
    axis = to_frame(to_axes, from_frame(from_axes, shower_axis(parameters)))

    from_origin = from_frame(from_axes, shower_barycentre(parameters))
    in_ground_frame = add_scaled(from_origin, 1.0, as_vector(from_fit_frame.origin))
    barycentre = to_frame(
        to_axes, add_scaled(in_ground_frame, -1.0, as_vector(to_fit_frame.origin))
    )

    transformed[SOURCE_X] = axis[0] / axis[2]
    transformed[SOURCE_Y] = axis[1] / axis[2]
    transformed[CENTRE_X] = barycentre[0] / barycentre[2]
    transformed[CENTRE_Y] = barycentre[1] / barycentre[2]
    transformed[LOG_DISTANCE] = math.log(barycentre[2])


@subroutine
def _drop_redundant_seed(starts: np.ndarray) -> None:
    """Drop the seed at a precise intersection of the axes if the paper's minimum is close to it.

    The paper's minimum is then the better start of the two.
    """
    paper_start = starts[_PAPER_START]
    intersection = starts[_FIRST_SEED + SEED_INTERSECTION]
    x_difference = abs(paper_start[SOURCE_X] - intersection[SOURCE_X])
    y_difference = abs(paper_start[SOURCE_Y] - intersection[SOURCE_Y])
    has_side_seeds = is_finite(starts[_FIRST_SEED + SEED_SAME_SIDE, SOURCE_X])
    if x_difference + y_difference < _CLOSE_DIRECTIONS and not has_side_seeds:
        intersection[SOURCE_X] = math.nan


@subroutine
def _typical_log_distance(air: AtmosphereTable, fit_frame: Record) -> float:
    """Return ln of the distance in m along the pointing at which the typical depth is reached."""
    cos_zenith = max(math.sin(fit_frame.altitude), MIN_COS_ZENITH)
    log_vertical_depth = math.log(TYPICAL_DEPTH * cos_zenith)
    row = 0
    for step in _SEARCH_STEPS:
        if air.log_depth[row + step] > log_vertical_depth:
            row += step
    height = max(ALTITUDES[row] - air.ground, _MIN_TYPICAL_HEIGHT)
    return math.log(height / cos_zenith)


@kernel
def _fill_starts(
    air: AtmosphereTable,
    fit_frames: np.ndarray,
    seeds: np.ndarray,
    paper_frames: np.ndarray,
    paper_fits: np.ndarray,
    all_starts: np.ndarray,
) -> None:
    for event in range(len(fit_frames)):
        fit_frame = fit_frames[event]
        if fit_frame.status != Status.OK.value:
            continue
        starts = all_starts[event]
        for seed in range(N_SEEDS):
            for k in range(N_PARAMETERS):
                starts[_FIRST_SEED + seed, k] = seeds[event, seed, k]

        paper_fit = paper_fits[event]
        has_paper_fit = paper_fit.n_pixels > 0
        if has_paper_fit:
            paper_frame = paper_frames[event]
            _transform_geometry(paper_fit.parameters, paper_frame, fit_frame, starts[_PAPER_START])
            _drop_redundant_seed(starts)

        typical_log_distance = _typical_log_distance(air, fit_frame)
        nearest = typical_log_distance - _MAX_LOG_NEARER
        furthest = typical_log_distance + _MAX_LOG_FURTHER
        for start in starts:
            start[LOG_DISTANCE] = clip(start[LOG_DISTANCE], nearest, furthest)
            start[LOG_LENGTH] = 0.0
            start[LOG_WIDTH] = 0.0
            start[LOG_SIZE] = TYPICAL_SIZE


def compute_refined_starts(
    air: AtmosphereTable,
    fit_frames: FitFrames,
    seeds: np.ndarray,
    paper_frames: FitFrames,
    paper_fits: np.ndarray,
) -> np.ndarray:
    """Compute the starting parameters of the refined fit.

    Parameters
    ----------
    air
        The atmosphere.
    fit_frames
        The events after the refined model's cleaning.
    seeds
        The result of ``compute_seeds`` for these frames, shape (n_events, N_SEEDS, 8).
    paper_frames
        The same events after the paper's cleaning.
    paper_fits
        The fits of the paper's model, records of ``FIT_DTYPE``, shape (n_events,).

    Returns
    -------
    np.ndarray
        Parameters of the refined model, shape (n_events, 1 + N_SEEDS, 8): the paper's minimum,
        whatever the status of its fit, and then the seeds. In an unused start, ``SOURCE_X`` or
        ``CENTRE_X`` is NaN.
    """
    starts = np.full((len(seeds), _FIRST_SEED + N_SEEDS, N_PARAMETERS), np.nan)
    _fill_starts(air, fit_frames.events, seeds, paper_frames.events, paper_fits, starts)
    return starts
