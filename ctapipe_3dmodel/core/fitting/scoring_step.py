"""One step of Fisher scoring, with Levenberg-Marquardt damping and a secant correction.

Fisher scoring is Newton's method with the information matrix in place of the Hessian. Showers
fluctuate more than any model of their light, so the two matrices differ, and plain scoring would
converge slowly. A secant update of the kind of Dennis, Gay and Welsch estimates the difference from
the steps taken so far. A step then solves

    (information + correction + damping terms) step = -gradient.

The lengths of steps are measured in the step scale of each parameter, ``PARAMETER_STEP_SCALES``.
The constants of the damping are chosen values: more damping is safer, and needs more iterations.
"""

import math

import numpy as np

from ..geometry.parameters import (
    CENTRE_X,
    LOG_LENGTH,
    N_PARAMETERS,
    PARAMETER_STEP_SCALES,
    SOURCE_X,
)
from ..numerics.algebra import solve_symmetric
from ..numerics.compiled import Record, subroutine
from .minimiser import INFORMATION_RIDGE

#: What a descent remembers from one step to the next, and room for its intermediate results.
#: Like the parameters and -ln L, no field has a unit.
DESCENT_DTYPE = np.dtype(
    [
        # The bounds of the parameters.
        ("lower", "f8", N_PARAMETERS),
        ("upper", "f8", N_PARAMETERS),
        # The Levenberg-Marquardt parameter, relative to the diagonal of the information.
        ("damping", "f8"),
        # The factor by which the next rejected step raises the damping.
        ("damping_growth", "f8"),
        # The decrease of -ln L that the quadratic approximation predicts for the last step.
        ("predicted_decrease", "f8"),
        # The last step in the parameters.
        ("step", "f8", N_PARAMETERS),
        # The part of the gradient's change over that step which the matrices do not explain.
        ("unexplained_change", "f8", N_PARAMETERS),
        # The whole change of the gradient over that step.
        ("gradient_change", "f8", N_PARAMETERS),
        # The current estimate of the Hessian minus the information matrix.
        ("correction", "f8", (N_PARAMETERS, N_PARAMETERS)),
        # The matrix of the equations for a step. Solving them destroys it.
        ("matrix", "f8", (N_PARAMETERS, N_PARAMETERS)),
        # The part of the gradient's change that the correction explains.
        ("change_from_correction", "f8", N_PARAMETERS),
    ]
)

#: The first parameters are two pairs of slopes x/z and y/z: of the axis, and of the barycentre.
_N_SLOPES = 4

#: The damping of a descent's first step.
_INITIAL_DAMPING = 0.01
#: A rejected step raises the damping from at least this value.
_MIN_DAMPING_AFTER_REJECTION = 1e-4
#: The upper limit of the damping, which keeps it finite.
_MAX_DAMPING = 1e12
#: The factor by which a rejected step raises the damping. It doubles with each further rejection.
_INITIAL_DAMPING_GROWTH = 3.0
#: The upper limit of that factor.
_MAX_DAMPING_GROWTH = 1e3

#: The gain ratio is the actual decrease of -ln L over the predicted one. Above this, it is good.
_GOOD_GAIN_RATIO = 0.6
#: Above this gain ratio a step is fair, and below it the step is poor.
_FAIR_GAIN_RATIO = 0.25
#: The factor on the damping after a good step.
_DAMPING_FACTOR_GOOD = 0.1
#: The factor on the damping after a fair step.
_DAMPING_FACTOR_FAIR = 0.5
#: The factor on the damping after a poor step.
_DAMPING_FACTOR_POOR = 2.0

#: The damping acts on the information's diagonal plus this, in units of 1 / step scale². So it
#: also restrains a parameter about which the images say nothing.
_DAMPED_DIAGONAL_FLOOR = 10
#: Always added to the diagonal, in the same units, so that even undamped equations can be solved.
_UNDAMPED_DIAGONAL_FLOOR = 1e-3
#: A diagonal element that is so large that its parameter does not move.
_FROZEN_DIAGONAL = 1e100
#: Added to a denominator to avoid a division by zero.
_TINY = 1e-300


@subroutine
def _dot_parameters(first: np.ndarray, second: np.ndarray) -> float:
    total = 0.0
    for k in range(N_PARAMETERS):
        total += first[k] * second[k]
    return total


@subroutine
def _clear_correction(descent: Record) -> None:
    for row in range(N_PARAMETERS):
        for column in range(N_PARAMETERS):
            descent.correction[row, column] = 0.0


@subroutine
def reset_descent(descent: Record) -> None:
    """Prepare for a new descent: restore the initial damping, and clear the secant correction.

    Parameters
    ----------
    descent
        A record of `DESCENT_DTYPE`.
    """
    descent.damping = _INITIAL_DAMPING
    descent.damping_growth = _INITIAL_DAMPING_GROWTH
    _clear_correction(descent)


@subroutine
def _set_up_equations(current: Record, descent: Record) -> None:
    """Write the damped matrix into ``descent.matrix``, and -gradient into ``descent.step``."""
    matrix = descent.matrix
    step = descent.step
    information = current.information
    for row in range(N_PARAMETERS):
        for column in range(N_PARAMETERS):
            matrix[row, column] = information[row, column] + descent.correction[row, column]

        # The x and y of a pair are damped alike, so that the path of the descent does not depend
        # on how the frame is rotated. Flipping the lowest bit swaps 0 with 1, and 2 with 3.
        partner = row ^ 1 if row < _N_SLOPES else row
        diagonal = 0.5 * (information[row, row] + information[partner, partner])
        inverse_scale2 = 1 / PARAMETER_STEP_SCALES[row] ** 2
        matrix[row, row] += (
            descent.damping * (diagonal + _DAMPED_DIAGONAL_FLOOR * inverse_scale2)
            + _UNDAMPED_DIAGONAL_FLOOR * inverse_scale2
            + INFORMATION_RIDGE * diagonal
        )
        step[row] = -current.gradient[row]

        # A parameter stays on its bound for as long as the gradient pushes it outwards.
        bound_ahead = descent.upper[row] if step[row] > 0 else descent.lower[row]
        if current.parameters[row] == bound_ahead:
            matrix[row, row] = _FROZEN_DIAGONAL


@subroutine
def _take_limited_step(current: Record, descent: Record, trial: Record) -> None:
    """Place the trial point along the step, at most one step scale away and within the bounds."""
    step = descent.step
    shortening = 1.0
    for k in (SOURCE_X, CENTRE_X):
        pair_length = math.sqrt(step[k] ** 2 + step[k + 1] ** 2)
        shortening = max(shortening, pair_length / PARAMETER_STEP_SCALES[k])
    for k in range(_N_SLOPES, N_PARAMETERS):
        shortening = max(shortening, abs(step[k]) / PARAMETER_STEP_SCALES[k])

    for k in range(N_PARAMETERS):
        moved = current.parameters[k] + step[k] / shortening
        trial.parameters[k] = min(max(moved, descent.lower[k]), descent.upper[k])
        step[k] = trial.parameters[k] - current.parameters[k]


@subroutine
def propose_step(current: Record, descent: Record, trial: Record) -> bool:
    """Compute the next step, and the decrease of -ln L that it should bring.

    Parameters
    ----------
    current
        The evaluated record of ``POINT_DTYPE`` from which the step starts.
    descent
        A record of `DESCENT_DTYPE`. It receives ``step`` and ``predicted_decrease``.
    trial
        A record of ``POINT_DTYPE``. It receives the parameters at the end of the step.

    Returns
    -------
    bool
        False if there is no step, because the matrix is not positive definite even without the
        secant correction.
    """
    step = descent.step
    _set_up_equations(current, descent)
    if not solve_symmetric(descent.matrix, step):
        _clear_correction(descent)
        _set_up_equations(current, descent)
        if not solve_symmetric(descent.matrix, step):
            return False
    _take_limited_step(current, descent, trial)

    decrease = -_dot_parameters(step, current.gradient)
    for row in range(N_PARAMETERS):
        for column in range(N_PARAMETERS):
            hessian = current.information[row, column] + descent.correction[row, column]
            decrease -= 0.5 * step[row] * hessian * step[column]
    descent.predicted_decrease = decrease
    return True


@subroutine
def propose_restart(minimum: Record, n_sigma: float, descent: Record, start: Record) -> bool:
    """Place a new start beside a minimum, at another shower length.

    The other parameters follow the length according to their correlations. The valley of -ln L
    runs in that direction, and it often holds further local minima.

    Parameters
    ----------
    minimum
        The record of ``POINT_DTYPE`` at the minimum.
    n_sigma
        The signed change of the parameter ``LOG_LENGTH``, in its standard deviations. The step is
        shortened if any parameter would move by more than its step scale, and ends at the bounds.
    descent
        A record of `DESCENT_DTYPE`, which is overwritten.
    start
        A record of ``POINT_DTYPE``. It receives the parameters of the new start.

    Returns
    -------
    bool
        False if there is no start, because the information matrix is not positive definite.
    """
    reset_descent(descent)
    descent.damping = 0.0
    _set_up_equations(minimum, descent)

    # Solving for a unit vector gives the length's column of the covariance matrix.
    step = descent.step
    for k in range(N_PARAMETERS):
        step[k] = 0.0
    step[LOG_LENGTH] = 1.0
    if not solve_symmetric(descent.matrix, step):
        return False

    length_variance = step[LOG_LENGTH]
    scale = n_sigma / math.sqrt(length_variance)
    for k in range(N_PARAMETERS):
        step[k] *= scale
    _take_limited_step(minimum, descent, start)
    return True


@subroutine
def _update_correction(current: Record, trial: Record, descent: Record) -> None:
    """Update the correction, so that the Hessian explains the gradient's change over the step.

    Let s be the step, y the change of the gradient, C the correction, and I the mean of the
    information at both ends of the step. With r = y - I s - τ C s, the symmetric rank-two update is

        C ← τ C + (r yᵀ + y rᵀ) / (s·y) - (s·r) y yᵀ / (s·y)².

    The sizing factor τ ≤ 1 shrinks an earlier correction that has become too large.
    """
    step = descent.step
    unexplained = descent.unexplained_change
    change = descent.gradient_change
    correction = descent.correction
    from_correction = descent.change_from_correction
    for row in range(N_PARAMETERS):
        information_part = 0.0
        correction_part = 0.0
        for column in range(N_PARAMETERS):
            information = 0.5 * (current.information[row, column] + trial.information[row, column])
            information_part += information * step[column]
            correction_part += correction[row, column] * step[column]
        change[row] = trial.gradient[row] - current.gradient[row]
        unexplained[row] = change[row] - information_part
        from_correction[row] = correction_part

    # Curvatures along the step: all of it, what the information lacks, and what C supplies.
    curvature = _dot_parameters(step, change)
    missing_curvature = _dot_parameters(step, unexplained)
    supplied_curvature = _dot_parameters(step, from_correction)
    if not curvature > 0:
        _clear_correction(descent)
        return

    sizing = min(abs(missing_curvature) / (abs(supplied_curvature) + _TINY), 1.0)
    for k in range(N_PARAMETERS):
        unexplained[k] -= sizing * from_correction[k]
    unexplained_fraction = (missing_curvature - sizing * supplied_curvature) / curvature
    for row in range(N_PARAMETERS):
        change_factor = (unexplained[row] - change[row] * unexplained_fraction) / curvature
        unexplained_factor = change[row] / curvature
        for column in range(N_PARAMETERS):
            update = change_factor * change[column] + unexplained_factor * unexplained[column]
            correction[row, column] = sizing * correction[row, column] + update


@subroutine
def _damping_factor(gain_ratio: float) -> float:
    if gain_ratio > _GOOD_GAIN_RATIO:
        return _DAMPING_FACTOR_GOOD
    if gain_ratio > _FAIR_GAIN_RATIO:
        return _DAMPING_FACTOR_FAIR
    return _DAMPING_FACTOR_POOR


@subroutine
def judge_step(current: Record, trial: Record, descent: Record) -> bool:
    """Accept a step if it lowers -ln L, and adapt the damping and the secant correction.

    Parameters
    ----------
    current
        The evaluated record of ``POINT_DTYPE`` at the start of the step.
    trial
        The evaluated record at the end of the step.
    descent
        The record of `DESCENT_DTYPE` that `propose_step` has filled.

    Returns
    -------
    bool
        Whether the descent should move to the trial point.
    """
    decrease = current.value - trial.value
    if decrease > 0:
        _update_correction(current, trial, descent)
        gain_ratio = decrease / descent.predicted_decrease
        descent.damping *= _damping_factor(gain_ratio)
        descent.damping_growth = _INITIAL_DAMPING_GROWTH
        return True

    _clear_correction(descent)
    damping = max(descent.damping, _MIN_DAMPING_AFTER_REJECTION)
    descent.damping = min(damping * descent.damping_growth, _MAX_DAMPING)
    descent.damping_growth = min(2 * descent.damping_growth, _MAX_DAMPING_GROWTH)
    return False
