"""Pixels that say nothing of the shower, whether or not anyone flagged them."""

import math

import numpy as np

from ..numerics.algebra import find_at_least
from ..numerics.compiled import Record, f32, subroutine, unsigned_indices
from .inputs import FLAG_BROKEN, MAX_NEIGHBOURS

#: What a pixel is good for. A ZERO reads exactly 0 where few others do, as a dead one would.
PIXEL_GOOD, PIXEL_ZERO, PIXEL_SUPPRESSED, PIXEL_ABSENT = range(4)
#: A pixel this many pedestal widths high is hot if it is this many times its neighbours.
_HOT, _HOT_CONTRAST = 25.0, 10.0
#: An empty pixel is dead if so many of its neighbours lie this many widths high.
_WITNESSES, _WITNESS = 4, 12.0


@subroutine
def classify_pixels(
    charge: np.ndarray, flags: np.ndarray, broken: np.ndarray, state: np.ndarray, condition: Record
) -> None:
    """Mark the pixels that are flagged, unreadable or exactly zero."""
    n_readable = n_zero = n_small = np.int32(0)
    for pixel in unsigned_indices(charge):
        size = abs(charge[pixel])
        # No camera reads 1e9. Like NaN it marks a faulty pixel, and sums stay finite.
        readable = (size < f32(1e9)) & ((flags[pixel] | broken[pixel]) & FLAG_BROKEN == 0)
        zero = readable & (size == f32(0))
        state[pixel] = (PIXEL_ZERO if zero else PIXEL_GOOD) if readable else PIXEL_ABSENT
        n_readable = np.int32(n_readable + readable)
        n_zero = np.int32(n_zero + zero)
        n_small = np.int32(n_small + (readable & (size < f32(0.45))))
    condition.suppressed = 2 * n_zero > n_readable
    # Where charges are rounded to half a photoelectron or more, zero is a common reading.
    rounded = n_small == n_zero and 8 * n_zero > n_readable
    if condition.suppressed or rounded:
        for pixel in unsigned_indices(charge):
            if state[pixel] == PIXEL_ZERO:
                state[pixel] = PIXEL_SUPPRESSED if condition.suppressed else PIXEL_GOOD


@subroutine
def find_hot_and_dead(
    charge: np.ndarray,
    level: np.ndarray,
    width: np.ndarray,
    camera: np.ndarray,
    state: np.ndarray,
    condition: Record,
    buffer: np.ndarray,
) -> None:
    """Mark the pixels that their neighbours contradict more than any shower could."""
    for pixel in buffer[
        : find_at_least(charge, condition.least_level + _WITNESS * condition.least_width, buffer)
    ]:
        height = charge[pixel] - level[pixel]
        if not height > _WITNESS * width[pixel] or state[pixel] != PIXEL_GOOD:
            continue
        brightest = 2 * width[pixel]
        for slot in range(MAX_NEIGHBOURS):
            other = camera[pixel].neighbours[slot]
            if other < 0:
                break
            if state[other] == PIXEL_ABSENT:
                brightest = math.inf if not abs(charge[other]) < width[other] else brightest
                continue
            if charge[other] - level[other] > brightest:
                brightest = charge[other] - level[other]
            if state[other] != PIXEL_SUPPRESSED and charge[other] < level[other] + 2 * width[other]:
                witnesses = 0
                for place in range(MAX_NEIGHBOURS):
                    third = camera[other].neighbours[place]
                    if third >= 0 and state[third] == PIXEL_GOOD:
                        witnesses += charge[third] - level[third] > _WITNESS * width[third]
                if witnesses >= _WITNESSES + (camera[other].neighbours[MAX_NEIGHBOURS - 1] >= 0):
                    state[other] = PIXEL_ABSENT
        if height > _HOT * width[pixel] and height > _HOT_CONTRAST * brightest:
            state[pixel] = PIXEL_ABSENT
