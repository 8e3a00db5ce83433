"""Where the refined fit starts: at the paper's minimum, and at that fit's own starts."""

import numpy as np

from ..camera.scene import Scenes
from ..fitting.seed import AHEAD, CROSSING
from ..geometry.air import ALTITUDES, MIN_COS_ZENITH, Air
from ..geometry.parameters import LOG_DISTANCE, LOG_LENGTH, LOG_SIZE, LOG_WIDTH
from .shape import TYPICAL_DEPTH, TYPICAL_SIZE

#: A start's distance is held this close, in ln, to that of a typical maximum.
_NEARER, _FURTHER = 0.4, 0.3
_LEAST_HEIGHT = 1000.0


def second_starts(air: Air, scenes: Scenes, seeds: np.ndarray, first: np.ndarray) -> np.ndarray:
    """Return the refined fit's starts, given the seeds and the FITs of the paper's model."""
    starts = np.concatenate([first["parameters"][:, None], seeds], axis=1)
    # Where the crossing was the only seed, the paper's minimum is a better one.
    starts[np.isnan(seeds[:, AHEAD, 0]), 1 + CROSSING] = np.nan

    cos_zenith = np.maximum(np.sin(scenes.events["altitude"]), MIN_COS_ZENITH)
    altitude = np.interp(-np.log(TYPICAL_DEPTH * cos_zenith), -air.log_depth, ALTITUDES)
    typical = np.log(np.maximum(altitude - air.ground, _LEAST_HEIGHT) / cos_zenith)[:, None]
    distance = starts[..., LOG_DISTANCE]
    distance[:] = np.minimum(np.maximum(distance, typical - _NEARER), typical + _FURTHER)
    starts[..., LOG_LENGTH] = starts[..., LOG_WIDTH] = 0.0
    starts[..., LOG_SIZE] = TYPICAL_SIZE
    return starts
