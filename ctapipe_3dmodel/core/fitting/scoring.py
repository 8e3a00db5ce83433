"""The default minimiser: damped Fisher scoring from several starts, all compiled."""

import math

import numpy as np

from ..camera.blocks import Pixels
from ..camera.scene import Scenes
from ..geometry.parameters import CENTRE_X, N_PARAMETERS, SOURCE_X
from ..numerics.compiled import kernel
from ..numerics.vector_math import is_finite
from ..status import Status
from .fit import (
    FIT,
    SAME_VALLEY,
    Limits,
    match_brightness,
    report,
    separation,
)
from .objective import Model, evaluate
from .sightlines import POINT, sheet_type
from .step import DESCENT, begin, judge, kick, propose

_HERE, _TRIAL, _BEST = 0, 1, 2
#: A descent that lags behind the best minimum is given up if, at the pace of its last
#: _REVIEW iterations, it would need more than _PATIENCE such spans to catch up.
_REVIEW, _PATIENCE = 6, 3.0
#: After the starts, ``model.kicks`` more begin this many σ to either side of the best.
_KICK = 2.0
#: An end of a single image that is this much higher in -ln L is surely not the head.
_LOST = 15.0


@kernel
def _minimise(
    model: Model,
    scenes: np.ndarray,
    pixels: Pixels,
    all_tables: np.ndarray,
    starts: np.ndarray,
    limits: Limits,
    points: np.ndarray,
    sheets: np.ndarray,
    descents: np.ndarray,
    out: np.ndarray,
) -> None:
    sheet, descent = sheets[0], descents[0]
    here, trial, best = points[_HERE], points[_TRIAL], points[_BEST]
    for event in range(len(scenes)):
        scene, fit = scenes[event], out[event]
        fit.status = scene.status
        if scene.status != Status.OK.value:
            continue
        first, stop = pixels.first_block[event], pixels.first_block[event + 1]
        blocks, tables = pixels.blocks[first:stop], all_tables[first:stop]
        best.value, rival, latest, found = math.inf, math.inf, math.inf, False
        # How sure the head of a single image is can be told only if both ends are followed.
        single = scene.n_views == 1
        fit.runner_up[SOURCE_X] = math.nan

        for attempt in range(starts.shape[1] + model.kicks):
            if attempt < starts.shape[1]:
                start = starts[event, attempt]
                if not is_finite(start[SOURCE_X] + start[CENTRE_X]):
                    continue
                for k in range(N_PARAMETERS):
                    here.parameters[k] = min(max(start[k], descent.lower[k]), descent.upper[k])
                if not limits.final:
                    evaluate(model, scene, blocks, tables, sheet, here)
                    match_brightness(model, scene, here.light, here.parameters)
                    fit.n_evaluations += 1
            else:
                side = -1.0 if (attempt - starts.shape[1]) % 2 else 1.0
                if not (found and kick(best, side * _KICK, descent, here)):
                    break
            evaluate(model, scene, blocks, tables, sheet, here)
            fit.n_evaluations, latest = fit.n_evaluations + 1, here.value

            begin(descent)
            calm, futile, milestone = 0, False, math.inf
            for iteration in range(limits.max_iterations):
                if iteration % _REVIEW == 0:
                    pace, milestone = milestone - here.value, here.value
                    lagging = here.value - best.value > _PATIENCE * pace + (_LOST if single else 1)
                    futile = futile or (found and lagging)
                if calm == limits.calm or futile or not propose(here, descent, trial):
                    break
                evaluate(model, scene, blocks, tables, sheet, trial)
                fit.n_evaluations, latest = fit.n_evaluations + 1, trial.value
                # One small step may be the damping's doing, or a kink of the angular law.
                small = max(here.value - trial.value, abs(descent.promised)) < limits.tolerance
                calm = calm + 1 if small else 0
                if judge(here, trial, descent):
                    points[_HERE] = trial
                futile = (
                    found and here.value > best.value and separation(best, here) < limits.arrived
                )

            converged = calm == limits.calm
            if found and converged and separation(best, here) >= SAME_VALLEY:
                loser = here if here.value > best.value else best
                if loser.value < rival:
                    rival = loser.value
                    for k in range(N_PARAMETERS):
                        fit.runner_up[k] = loser.parameters[k]
            if converged > found or (converged == found and here.value < best.value):
                points[_BEST], found = here, converged

        fit.status = Status.NOT_CONVERGED.value
        if best.value < math.inf:
            points[_HERE], fit.rival = best, rival - best.value
            if limits.final and latest != best.value:
                evaluate(model, scene, blocks, tables, sheet, here)
                fit.n_evaluations += 1
            if report(model, best, blocks, descent.factor, fit) and found:
                fit.status = Status.OK.value


def minimise(
    model: Model, scenes: Scenes, pixels: Pixels, starts: np.ndarray, limits: Limits
) -> np.ndarray:
    """Return each event's best fit over its starts."""
    out = np.zeros(len(scenes.events), FIT)
    descent = np.empty(1, DESCENT)
    descent["lower"], descent["upper"] = model.lower, model.upper
    memory = np.empty(3, POINT), np.empty(1, sheet_type(pixels.blocks.dtype)), descent
    tables = model.tabulate(pixels.blocks)
    _minimise(model, scenes.events, pixels, tables, starts, limits, *memory, out)
    return out
