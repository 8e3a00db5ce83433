"""What both minimisers share: their interface, the scaling of a start, and the fit's result.

The covariance of a fit is the inverse of the Fisher information at its minimum, with a wide prior
that keeps it finite. ``pipeline.py`` then widens it, because showers fluctuate.

The "size" of a shower is the parameter ``LOG_SIZE``: ln of its amount of Cherenkov light. It is not
the Hillas size, which is called "intensity".
"""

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

#: The result of one event's fit. An event that was not fitted has only its status, and zeros.
#: No field has a unit, because the parameters have none (see ``geometry/parameters.py``).
FIT_DTYPE = np.dtype(
    [
        # A value of `Status`.
        ("status", "i8"),
        # The shower parameters at the lowest minimum. If no descent has converged, they are those
        # at the lowest end of a descent.
        ("parameters", "f8", N_PARAMETERS),
        # Their covariance matrix.
        ("covariance", "f8", (N_PARAMETERS, N_PARAMETERS)),
        # -ln L at that minimum.
        ("value", "f8"),
        # By how much -ln L is higher at the second-lowest minimum; infinite if none was found.
        # For a refined fit of several images, ``pipeline.py`` copies it from the earlier search.
        ("second_minimum", "f8"),
        # The parameters there; the first of them is NaN if this fit found no second minimum.
        # For a single image, they are a further start of the final refined fit.
        ("second_parameters", "f8", N_PARAMETERS),
        # 1 if any parameter lies on one of its bounds, else 0. ``pipeline.py`` also sets it to 1
        # where a retried fit replaces a lowest minimum at which no shower can be.
        ("on_bound", "i8"),
        # How often -ln L was evaluated, summed over all starts.
        ("n_evaluations", "i8"),
        # The number of pixels whose charge entered the likelihood.
        ("n_pixels", "i8"),
    ]
)

#: Two minima count as the same if their `chi2_distance` is below this: two standard deviations.
SAME_MINIMUM_CHI2 = 4.0
#: The diagonal of the information matrix is raised by this fraction. A chosen value, far above the
#: rounding errors, which keeps the matrix positive definite where parameters are fully correlated.
INFORMATION_RIDGE = 1e-6

#: The uncertainty of a parameter that the images do not constrain, in units of its step scale.
#: A chosen value: large enough to leave the uncertainties of the other parameters alone.
_UNCONSTRAINED_UNCERTAINTY = 3.0
#: A parameter lies on a bound if it is this close to it, in units of its step scale.
_BOUND_TOLERANCE = 1e-3
#: The largest increase of a start's LOG_SIZE. A start that misses the images predicts almost no
#: light in them, and would otherwise be scaled up without limit. A chosen value.
_MAX_LOG_BRIGHTENING = 5.0
#: Added to the expected charge of a start to avoid a division by zero, in p.e.
_TINY_CHARGE = 1e-3


class StoppingCriteria(NamedTuple):
    """When a descent, which is the minimisation from one start, ends.

    MIGRAD reads only the maximum number of iterations. The defaults are chosen values, which
    trade the time of a fit against the precision of its minimum.
    """

    #: The maximum number of iterations of each descent.
    max_iterations: int
    #: A step is small if both its actual and its predicted decrease of -ln L are below this.
    tolerance: float = 0.02
    #: A descent has converged after this many small steps in a row.
    n_small_steps: int = 2
    #: A descent is abandoned if it is within this `chi2_distance` of the best minimum so far and
    #: has a higher -ln L, because it would only find that minimum again.
    abandon_within_chi2: float = 0.5
    #: True for a fit that continues an earlier one. The brightness of its starts is not scaled,
    #: and the rows ``expected`` and ``jacobian`` of the pixels are left at its minimum.
    final: bool = False


#: A minimiser takes a light model, the events' frames, their pixels, their starts and the
#: stopping criteria. It returns a record of `FIT_DTYPE` for each event.
Minimiser = Callable[[LightModel, FitFrames, PixelBlocks, np.ndarray, StoppingCriteria], np.ndarray]


@subroutine
def match_brightness(
    model: LightModel, fit_frame: Record, expected_charge: float, parameters: np.ndarray
) -> None:
    """Change the size of a start, so that it predicts the intensity of the cleaned images.

    The increase is limited to `_MAX_LOG_BRIGHTENING`.

    Parameters
    ----------
    model
        The light model, whose bounds the size must respect.
    fit_frame
        The event's record of ``FIT_FRAME_DTYPE``.
    expected_charge
        The total charge that the start predicts now, in p.e.
    parameters
        The start, shape (8,). It is changed in place.
    """
    log_ratio = math.log(fit_frame.intensity / (expected_charge + _TINY_CHARGE))
    change = min(log_ratio, _MAX_LOG_BRIGHTENING)
    log_size = parameters[LOG_SIZE] + change
    parameters[LOG_SIZE] = min(max(log_size, model.lower[LOG_SIZE]), model.upper[LOG_SIZE])


@subroutine
def chi2_distance(minimum: Record, point: Record) -> float:
    """Return the squared Mahalanobis distance of a point from a minimum.

    Parameters
    ----------
    minimum
        A record of ``POINT_DTYPE``. Its information matrix is the metric.
    point
        Another such record.
    """
    chi2 = 0.0
    information = minimum.information
    at_point = point.parameters
    at_minimum = minimum.parameters
    for row in range(N_PARAMETERS):
        for column in range(N_PARAMETERS):
            row_difference = at_point[row] - at_minimum[row]
            column_difference = at_point[column] - at_minimum[column]
            chi2 += row_difference * information[row, column] * column_difference
    return chi2


@subroutine
def _count_charge_pixels(blocks: np.ndarray) -> int:
    n_pixels = 0
    for block in blocks:
        if block.role != ROLE_CHARGES:
            continue
        for i in range(block.count):
            if block.weight[i] > 0:
                n_pixels += 1
    return n_pixels


@subroutine
def _is_on_bound(model: LightModel, parameters: np.ndarray) -> bool:
    for k in range(N_PARAMETERS):
        margin = min(parameters[k] - model.lower[k], model.upper[k] - parameters[k])
        if margin < _BOUND_TOLERANCE * PARAMETER_STEP_SCALES[k]:
            return True
    return False


@subroutine
def _regularise_information(information: np.ndarray) -> None:
    """Add a wide Gaussian prior on each parameter, so that the matrix has an inverse."""
    for k in range(N_PARAMETERS):
        diagonal = information[k, k] * (1 + INFORMATION_RIDGE)
        prior_width = _UNCONSTRAINED_UNCERTAINTY * PARAMETER_STEP_SCALES[k]
        information[k, k] = diagonal + 1 / prior_width**2


@subroutine
def store_fit_result(
    model: LightModel, minimum: Record, blocks: np.ndarray, scratch_matrix: np.ndarray, fit: Record
) -> bool:
    """Store a minimum and its covariance in the result of a fit.

    Parameters
    ----------
    model
        The light model.
    minimum
        The record of ``POINT_DTYPE`` at the minimum. Its information is regularised in place.
    blocks
        The event's pixel blocks.
    scratch_matrix
        An array of shape (8, 8), which is overwritten.
    fit
        The record of `FIT_DTYPE` to fill. Its covariance must be zero so far.

    Returns
    -------
    bool
        Whether -ln L is finite and the information matrix could be inverted.
    """
    fit.value = minimum.value
    fit.n_pixels = _count_charge_pixels(blocks)
    for k in range(N_PARAMETERS):
        fit.parameters[k] = minimum.parameters[k]
    if _is_on_bound(model, fit.parameters):
        fit.on_bound = 1

    information = minimum.information
    _regularise_information(information)
    is_valid = is_finite(minimum.value)
    # Row k of the inverse solves the equations for unit vector k. Solving destroys the matrix,
    # so each row starts from a new copy.
    for k in range(N_PARAMETERS):
        for row in range(N_PARAMETERS):
            for column in range(N_PARAMETERS):
                scratch_matrix[row, column] = information[row, column]
        fit.covariance[k, k] = 1.0
        is_valid = is_valid and solve_symmetric(scratch_matrix, fit.covariance[k])
    return is_valid
