"""Where the refined fit starts: at the paper's minimum, and at the seeds of its own images."""

import math

import numpy as np

from ..camera.fit_frame import FitFrames
from ..fitting.seed import AHEAD, CROSSING, N_STARTS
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

#: A start's distance is held this close, in ln, to that of a typical maximum.
_NEARER, _FURTHER = 0.4, 0.3
_LEAST_HEIGHT = 1000.0


@subroutine
def _carry(parameters: np.ndarray, old: Record, new: Record, out: np.ndarray) -> None:
    """Give an axis and a barycentre in another fit_frame's frame."""
    there, here = tilted_axes(old.altitude, old.azimuth), tilted_axes(new.altitude, new.azimuth)
    axis = to_frame(here, from_frame(there, shower_axis(parameters)))
    centre = add_scaled(
        from_frame(there, shower_barycentre(parameters)), 1.0, as_vector(old.origin)
    )
    centre = to_frame(here, add_scaled(centre, -1.0, as_vector(new.origin)))
    out[SOURCE_X], out[SOURCE_Y] = axis[0] / axis[2], axis[1] / axis[2]
    out[CENTRE_X], out[CENTRE_Y] = centre[0] / centre[2], centre[1] / centre[2]
    out[LOG_DISTANCE] = math.log(centre[2])


@kernel
def _starts(
    air: AtmosphereTable,
    fit_frames: np.ndarray,
    seeds: np.ndarray,
    old: np.ndarray,
    fits: np.ndarray,
    out: Record,
) -> None:
    for event in range(len(fit_frames)):
        fit_frame, starts = fit_frames[event], out[event]
        if fit_frame.status != Status.OK.value:
            continue
        for index in range(N_STARTS):
            for k in range(N_PARAMETERS):
                starts[1 + index, k] = seeds[event, index, k]
        if fits[event].n_pixels:
            _carry(fits[event].parameters, old[event], fit_frame, starts[0])
            # Where the crossing was the only seed, the paper's minimum is a better one.
            near = abs(starts[0, 0] - starts[1, 0]) + abs(starts[0, 1] - starts[1, 1]) < 0.01
            if near and not is_finite(seeds[event, AHEAD, 0]):
                starts[1 + CROSSING, SOURCE_X] = math.nan

        cos_zenith, node = max(math.sin(fit_frame.altitude), MIN_COS_ZENITH), 0
        depth = math.log(TYPICAL_DEPTH * cos_zenith)
        for step in (512, 256, 128, 64, 32, 16, 8, 4, 2, 1):
            node += step if air.log_depth[node + step] > depth else 0
        typical = math.log(max(ALTITUDES[1] * node - air.ground, _LEAST_HEIGHT) / cos_zenith)
        for start in starts:
            start[LOG_DISTANCE] = clip(start[LOG_DISTANCE], typical - _NEARER, typical + _FURTHER)
            start[LOG_LENGTH], start[LOG_WIDTH], start[LOG_SIZE] = 0.0, 0.0, TYPICAL_SIZE


def refined_starts(
    air: AtmosphereTable,
    fit_frames: FitFrames,
    seeds: np.ndarray,
    paper_frames: FitFrames,
    first: np.ndarray,
) -> np.ndarray:
    """Return the refined fit's starts, given its seeds and the FITs of the paper's model."""
    out = np.full((len(seeds), 1 + N_STARTS, N_PARAMETERS), np.nan)
    _starts(air, fit_frames.events, seeds, paper_frames.events, first, out)
    return out
