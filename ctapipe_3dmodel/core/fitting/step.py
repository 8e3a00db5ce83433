"""One step of damped Fisher scoring.

Showers fluctuate more than any model of their light, so the information matrix is
not the whole second derivative, and plain scoring would crawl. A secant update of
the kind of Dennis, Gay and Welsch learns the missing part from the steps taken.
"""

import math

import numpy as np

from ..geometry.parameters import CENTRE_X, LOG_LENGTH, N_PARAMETERS, SOURCE_X, STRIDE
from ..numerics.cholesky import factorise, solve
from ..numerics.compiled import Record, subroutine

_SQUARE = ("f8", (N_PARAMETERS, N_PARAMETERS))
DESCENT = np.dtype(
    [
        ("lower", "f8", N_PARAMETERS),
        ("upper", "f8", N_PARAMETERS),
        ("damping", "f8"),
        ("growth", "f8"),  # of the damping, at the next failed step
        ("promised", "f8"),  # the gain in -ln L that the last step should bring
        ("step", "f8", N_PARAMETERS),
        ("secant", "f8", N_PARAMETERS),
        ("correction", *_SQUARE),  # second derivative minus information, as learned
        ("factor", *_SQUARE),
    ]
)
_N_SLOPES = 4  # the parameters that come in pairs of x and y
_FIRST_DAMPING = 0.01
#: What sums in single precision may have taken from a diagonal of the information.
ROUNDING = 1e-6


@subroutine
def _scale_correction(descent: Record, factor: float) -> None:
    correction = descent.correction
    for row in range(N_PARAMETERS):
        for column in range(N_PARAMETERS):
            correction[row, column] = correction[row, column] * factor if factor > 0 else 0.0


@subroutine
def begin(descent: Record) -> None:
    """Forget the last descent."""
    descent.damping, descent.growth = _FIRST_DAMPING, 3.0
    _scale_correction(descent, 0.0)


@subroutine
def _solve_step(here: Record, descent: Record) -> bool:
    """Solve for a damped step, and tell whether the matrix allowed one."""
    factor, step, information = descent.factor, descent.step, here.information
    for row in range(N_PARAMETERS):
        for column in range(row + 1):
            factor[row, column] = information[row, column] + descent.correction[row, column]
        # x and y are damped alike, so that a turned frame takes the same path.
        partner = row ^ 1 if row < _N_SLOPES else row
        scale = 0.5 * (information[row, row] + information[partner, partner])
        least = 1 / STRIDE[row] ** 2
        factor[row, row] += descent.damping * (scale + 10 * least) + 1e-3 * least + ROUNDING * scale
        step[row] = -here.gradient[row]
        if here.parameters[row] == (descent.upper[row] if step[row] > 0 else descent.lower[row]):
            factor[row, row] = 1e100
    if not factorise(factor):
        return False
    solve(factor, step)
    return True


@subroutine
def _take_step(here: Record, descent: Record, trial: Record) -> None:
    """Place the trial point as far along the step as strides and bounds allow."""
    step, strides = descent.step, 1.0
    for k in (SOURCE_X, CENTRE_X):
        strides = max(strides, math.sqrt(step[k] ** 2 + step[k + 1] ** 2) / STRIDE[k])
    for k in range(_N_SLOPES, N_PARAMETERS):
        strides = max(strides, abs(step[k]) / STRIDE[k])
    for k in range(N_PARAMETERS):
        moved = here.parameters[k] + step[k] / strides
        trial.parameters[k] = min(max(moved, descent.lower[k]), descent.upper[k])
        step[k] = trial.parameters[k] - here.parameters[k]


@subroutine
def propose(here: Record, descent: Record, trial: Record) -> bool:
    """Place the trial point, and tell whether there is one."""
    if not _solve_step(here, descent):
        _scale_correction(descent, 0.0)
        if not _solve_step(here, descent):
            return False
    _take_step(here, descent, trial)
    step, gain = descent.step, 0.0
    for row in range(N_PARAMETERS):
        bend = 0.0
        for k in range(N_PARAMETERS):
            bend += (here.information[row, k] + descent.correction[row, k]) * step[k]
        gain -= step[row] * (here.gradient[row] + 0.5 * bend)
    descent.promised = gain
    return True


@subroutine
def kick(minimum: Record, sigmas: float, descent: Record, start: Record) -> bool:
    """Place a start some standard deviations from a minimum, along the shower's length.

    Tell whether there is one. The valley runs that way, and often has further hollows.
    """
    begin(descent)
    descent.damping = 0.0
    if not _solve_step(minimum, descent):
        return False
    step = descent.step
    for k in range(N_PARAMETERS):
        step[k] = k == LOG_LENGTH
    solve(descent.factor, step)
    scale = sigmas / math.sqrt(step[LOG_LENGTH])
    for k in range(N_PARAMETERS):
        step[k] *= scale
    _take_step(minimum, descent, start)
    return True


@subroutine
def _learn(here: Record, trial: Record, descent: Record) -> None:
    """Correct the second derivative so that it explains the last change of gradient."""
    step, secant, correction = descent.step, descent.secant, descent.correction
    before, after = here.gradient, trial.gradient
    rise = wanted = held = 0.0
    for row in range(N_PARAMETERS):
        change = after[row] - before[row]
        rise += step[row] * change
        for k in range(N_PARAMETERS):
            change -= 0.5 * (here.information[row, k] + trial.information[row, k]) * step[k]
            held += step[row] * correction[row, k] * step[k]
        secant[row] = change
        wanted += step[row] * change
    keep = min(abs(wanted) / (abs(held) + 1e-300), 1.0) if rise > 0 else 0.0
    _scale_correction(descent, keep)
    if not rise > 0:
        return
    for row in range(N_PARAMETERS):
        for k in range(N_PARAMETERS):
            secant[row] -= correction[row, k] * step[k]
    excess = (wanted - keep * held) / rise
    for row in range(N_PARAMETERS):
        by_row = (after[row] - before[row]) / rise
        for k in range(N_PARAMETERS):
            change = after[k] - before[k]
            correction[row, k] += secant[row] * change / rise + by_row * (
                secant[k] - excess * change
            )


@subroutine
def judge(here: Record, trial: Record, descent: Record) -> bool:
    """Adapt damping and correction to how the trial turned out. Tell whether to move."""
    gained = here.value - trial.value
    if gained > 0:
        _learn(here, trial, descent)
        quality = gained / descent.promised
        descent.damping *= 0.1 if quality > 0.6 else 0.5 if quality > 0.25 else 2.0
        descent.growth = 3.0
        return True
    _scale_correction(descent, 0.0)
    descent.damping = min(max(descent.damping, 1e-4) * descent.growth, 1e12)
    descent.growth = min(2 * descent.growth, 1e3)
    return False
