"""One step of damped Fisher scoring.

Showers fluctuate more than any model of their light, so the information matrix is
not the whole second derivative, and plain scoring would crawl. A secant update of
the kind of Dennis, Gay and Welsch learns the missing part from the steps taken.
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
        ("change", "f8", N_PARAMETERS),  # of the gradient
        ("correction", *_SQUARE),  # second derivative minus information, as learned
        ("factor", *_SQUARE),
    ]
)
_N_SLOPES = 4  # the parameters that come in pairs of x and y
_FIRST_DAMPING = 0.01
#: What sums in single precision may have taken from a diagonal of the information.
ROUNDING = 1e-6


@subroutine
def _dot(a: np.ndarray, b: np.ndarray) -> float:
    total = 0.0
    for k in range(N_PARAMETERS):
        total += a[k] * b[k]
    return total


@subroutine
def _forget(descent: Record) -> None:
    for row in range(N_PARAMETERS):
        for column in range(N_PARAMETERS):
            descent.correction[row, column] = 0.0


@subroutine
def begin(descent: Record) -> None:
    """Forget the last descent."""
    descent.damping, descent.growth = _FIRST_DAMPING, 3.0
    _forget(descent)


@subroutine
def _pose(here: Record, descent: Record) -> None:
    """Set up the equations for a damped step."""
    factor, step, information = descent.factor, descent.step, here.information
    for row in range(N_PARAMETERS):
        for k in range(N_PARAMETERS):
            factor[row, k] = information[row, k] + descent.correction[row, k]
        # x and y are damped alike, so that a turned frame takes the same path.
        partner = row ^ 1 if row < _N_SLOPES else row
        scale = 0.5 * (information[row, row] + information[partner, partner])
        least = 1 / PARAMETER_STEP_SCALES[row] ** 2
        factor[row, row] += descent.damping * (scale + 10 * least) + 1e-3 * least + ROUNDING * scale
        step[row] = -here.gradient[row]
        if here.parameters[row] == (descent.upper[row] if step[row] > 0 else descent.lower[row]):
            factor[row, row] = 1e100


@subroutine
def _take_step(here: Record, descent: Record, trial: Record) -> None:
    """Place the trial point as far along the step as strides and bounds allow."""
    step, strides = descent.step, 1.0
    for k in (SOURCE_X, CENTRE_X):
        strides = max(
            strides, math.sqrt(step[k] ** 2 + step[k + 1] ** 2) / PARAMETER_STEP_SCALES[k]
        )
    for k in range(_N_SLOPES, N_PARAMETERS):
        strides = max(strides, abs(step[k]) / PARAMETER_STEP_SCALES[k])
    for k in range(N_PARAMETERS):
        moved = here.parameters[k] + step[k] / strides
        trial.parameters[k] = min(max(moved, descent.lower[k]), descent.upper[k])
        step[k] = trial.parameters[k] - here.parameters[k]


@subroutine
def propose(here: Record, descent: Record, trial: Record) -> bool:
    """Place the trial point, and tell whether there is one."""
    step = descent.step
    _pose(here, descent)
    if not solve_symmetric(descent.factor, step):
        _forget(descent)
        _pose(here, descent)
        if not solve_symmetric(descent.factor, step):
            return False
    _take_step(here, descent, trial)
    gain = -_dot(step, here.gradient)
    for row in range(N_PARAMETERS):
        for k in range(N_PARAMETERS):
            second = here.information[row, k] + descent.correction[row, k]
            gain -= 0.5 * step[row] * second * step[k]
    descent.promised = gain
    return True


@subroutine
def kick(minimum: Record, sigmas: float, descent: Record, start: Record) -> bool:
    """Place a start some standard deviations from a minimum, along the shower's length.

    Tell whether there is one. The valley runs that way, and often has further hollows.
    """
    begin(descent)
    descent.damping = 0.0
    _pose(minimum, descent)
    step = descent.step
    for k in range(N_PARAMETERS):
        step[k] = k == LOG_LENGTH
    if not solve_symmetric(descent.factor, step):
        return False
    scale = sigmas / math.sqrt(step[LOG_LENGTH])
    for k in range(N_PARAMETERS):
        step[k] *= scale
    _take_step(minimum, descent, start)
    return True


@subroutine
def _learn(here: Record, trial: Record, descent: Record) -> None:
    """Correct the second derivative so that it explains the last change of gradient."""
    step, secant, change = descent.step, descent.secant, descent.change
    correction, explained = descent.correction, descent.factor[0]
    for row in range(N_PARAMETERS):
        predicted = learned = 0.0
        for k in range(N_PARAMETERS):
            predicted += 0.5 * (here.information[row, k] + trial.information[row, k]) * step[k]
            learned += correction[row, k] * step[k]
        change[row] = trial.gradient[row] - here.gradient[row]
        secant[row], explained[row] = change[row] - predicted, learned
    rise, wanted, held = _dot(step, change), _dot(step, secant), _dot(step, explained)
    if not rise > 0:
        _forget(descent)
        return
    keep = min(abs(wanted) / (abs(held) + 1e-300), 1.0)
    for k in range(N_PARAMETERS):
        secant[k] -= keep * explained[k]
    excess = (wanted - keep * held) / rise
    for row in range(N_PARAMETERS):
        by_change = (secant[row] - change[row] * excess) / rise
        by_secant = change[row] / rise
        for k in range(N_PARAMETERS):
            update = by_change * change[k] + by_secant * secant[k]
            correction[row, k] = keep * correction[row, k] + update


@subroutine
def accept(here: Record, trial: Record, descent: Record) -> bool:
    """Adapt damping and correction to how the trial turned out. Tell whether to move."""
    gained = here.value - trial.value
    if gained > 0:
        _learn(here, trial, descent)
        quality = gained / descent.promised
        descent.damping *= 0.1 if quality > 0.6 else 0.5 if quality > 0.25 else 2.0
        descent.growth = 3.0
        return True
    _forget(descent)
    descent.damping = min(max(descent.damping, 1e-4) * descent.growth, 1e12)
    descent.growth = min(2 * descent.growth, 1e3)
    return False
