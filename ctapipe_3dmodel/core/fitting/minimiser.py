"""What every minimiser shares: how a start is scaled, and what a fit reports."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..camera.fit_frame import FitFrames
from ..camera.pixel_blocks import ROLE_CHARGES, PixelBlocks
from ..geometry.parameters import LOG_SIZE, N_PARAMETERS, PARAMETER_STEP_SCALES
from ..numerics.algebra import solve_symmetric
from ..numerics.compiled import Record, subroutine
from ..numerics.vector_math import is_finite
from .objective import LightModel
from .scoring_step import ROUNDING

FIT_DTYPE = np.dtype(
    [
        ("status", "i8"),
        ("parameters", "f8", N_PARAMETERS),
        ("covariance", "f8", (N_PARAMETERS, N_PARAMETERS)),
        ("value", "f8"),  # -ln L at the minimum
        (
            "second_minimum",
            "f8",
        ),  # how much higher the next minimum lies; infinite if none was found
        ("second_parameters", "f8", N_PARAMETERS),  # where it lies, for a single image
        ("on_bound", "i8"),
        ("n_evaluations", "i8"),  # over all starts
        ("n_pixels", "i8"),
    ]
)

#: A parameter that the images leave free gets an uncertainty of this many strides.
_UNCONSTRAINED = 3.0
#: A start is never made brighter than this, in ln, however badly it misses the images.
_MOST_BRIGHTENING = 5.0
#: Two minima that lie closer than this, in χ², are the same.
SAME_VALLEY = 4.0
#: A parameter within this many strides of a bound rests on it.
_ON_BOUND = 1e-3


class StoppingCriteria(NamedTuple):
    """When a minimiser stops."""

    max_iterations: int  # for each start
    tolerance: float = 0.02  # on the -ln L that one step gains
    calm: int = 2  # so many steps in a row must gain less
    arrived: float = 0.5  # a descent this close to the best minimum, in χ², would find it again
    #: For a fit that carries on another: its starts are as bright as they should be, and it
    #: leaves ``expected`` and ``jacobian`` of its minimum in the pixels.
    final: bool = False


#: Takes a light model, the events, their pixels and their starts. Returns a FIT for each event.
Minimiser = Callable[[LightModel, FitFrames, PixelBlocks, np.ndarray, StoppingCriteria], np.ndarray]


@subroutine
def match_brightness(
    model: LightModel, fit_frame: Record, expected: float, parameters: np.ndarray
) -> None:
    """Scale a start so that it gives the measured charge."""
    change = min(math.log(fit_frame.intensity / (expected + 1e-3)), _MOST_BRIGHTENING)
    scaled = parameters[LOG_SIZE] + change
    parameters[LOG_SIZE] = min(max(scaled, model.lower[LOG_SIZE]), model.upper[LOG_SIZE])


@subroutine
def separation(minimum: Record, point: Record) -> float:
    """Return the squared distance of a point from a minimum, in its standard deviations."""
    total = 0.0
    information, here, there = minimum.information, point.parameters, minimum.parameters
    for row in range(N_PARAMETERS):
        for k in range(N_PARAMETERS):
            total += (here[row] - there[row]) * information[row, k] * (here[k] - there[k])
    return total


@subroutine
def report(
    model: LightModel, point: Record, blocks: np.ndarray, work: np.ndarray, fit: Record
) -> bool:
    """Fill in a fit from its minimum, and tell whether that has a covariance.

    ``work`` is a matrix like the covariance.
    """
    fit.value = point.value
    for block in blocks:
        for i in range(block.count if block.role == ROLE_CHARGES else 0):
            fit.n_pixels += block.weight[i] > 0
    factor = point.information
    for k in range(N_PARAMETERS):
        fit.parameters[k] = point.parameters[k]
        margin = min(fit.parameters[k] - model.lower[k], model.upper[k] - fit.parameters[k])
        fit.on_bound |= margin < _ON_BOUND * PARAMETER_STEP_SCALES[k]
        factor[k, k] = (
            factor[k, k] * (1 + ROUNDING) + 1 / (_UNCONSTRAINED * PARAMETER_STEP_SCALES[k]) ** 2
        )
    sound = is_finite(point.value)
    for k in range(N_PARAMETERS):
        for row in range(N_PARAMETERS):
            for column in range(N_PARAMETERS):
                work[row, column] = factor[row, column]
        fit.covariance[k, k] = 1.0
        sound = sound and solve_symmetric(work, fit.covariance[k])
    return sound
