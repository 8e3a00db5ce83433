"""The default minimiser: damped Fisher scoring from several starts, all compiled."""

import math
from typing import NamedTuple

import numpy as np

from ..camera.fit_frame import FitFrames
from ..camera.pixel_blocks import PixelBlocks
from ..geometry.parameters import CENTRE_X, N_PARAMETERS, SOURCE_X
from ..numerics.compiled import Record, kernel, subroutine
from ..numerics.vector_math import clip, is_finite
from ..status import Status
from .line_of_sight import POINT_DTYPE, workspace_dtype
from .minimiser import (
    FIT_DTYPE,
    SAME_VALLEY,
    StoppingCriteria,
    match_brightness,
    report,
    separation,
)
from .objective import LightModel, evaluate
from .scoring_step import DESCENT, accept, begin, kick, propose

_HERE, _TRIAL, _BEST = 0, 1, 2
#: A descent that lags behind the best minimum is given up if, at the pace of its last
#: _REVIEW iterations, it would need more than _PATIENCE such spans to catch up.
_REVIEW, _PATIENCE = 6, 3.0
#: After the starts, ``model.kicks`` more begin this many σ to either side of the best.
_KICK = 2.0
#: An end of a single image that is this much higher in -ln L is surely not the head.
_LOST = 15.0


class _Memory(NamedTuple):
    """What the minimiser works in."""

    points: np.ndarray  # POINT: the present, the trial and the best one
    workspaces: np.ndarray
    descents: np.ndarray


class _Problem(NamedTuple):
    """One event's likelihood."""

    model: LightModel
    fit_frame: Record
    blocks: np.ndarray
    tables: np.ndarray
    workspace: Record
    fit: Record


@subroutine
def _evaluate(problem: _Problem, point: Record) -> None:
    model, fit_frame, blocks, tables, workspace, fit = problem
    evaluate(model, fit_frame, blocks, tables, workspace, point)
    fit.n_evaluations += 1


@subroutine
def _descend(
    problem: _Problem, limits: StoppingCriteria, memory: _Memory, found: bool
) -> tuple[bool, float]:
    """Go downhill from the present point. Return whether that converged, and the last -ln L.

    Once a minimum is ``found``, a descent that cannot beat it is given up.
    """
    points, descent = memory.points, memory.descents[0]
    here, trial, best = points[_HERE], points[_TRIAL], points[_BEST]
    # How sure the head of a single image is can be told only if both ends are followed.
    margin = _LOST if problem.fit_frame.n_used_images == 1 else 1.0
    _evaluate(problem, here)
    begin(descent)
    calm, futile, milestone, latest = 0, False, math.inf, here.value
    for iteration in range(limits.max_iterations):
        if iteration % _REVIEW == 0:
            pace, milestone = milestone - here.value, here.value
            futile = futile or (found and here.value - best.value > _PATIENCE * pace + margin)
        if calm == limits.calm or futile or not propose(here, descent, trial):
            break
        _evaluate(problem, trial)
        # One small step may be the damping's doing, or a kink of the angular law.
        small = max(here.value - trial.value, abs(descent.promised)) < limits.tolerance
        calm, latest = calm + 1 if small else 0, trial.value
        if accept(here, trial, descent):
            points[_HERE] = trial
        futile = found and here.value > best.value and separation(best, here) < limits.arrived
    return calm == limits.calm, latest


@subroutine
def _fit_event(
    problem: _Problem, starts: np.ndarray, limits: StoppingCriteria, memory: _Memory
) -> None:
    """Descend from each start and each kick, and report the lowest minimum."""
    model, fit, points, descent = problem.model, problem.fit, memory.points, memory.descents[0]
    here, best = points[_HERE], points[_BEST]
    best.value, second, latest, found = math.inf, math.inf, math.inf, False
    fit.second_parameters[SOURCE_X] = math.nan
    for attempt in range(len(starts) + model.kicks):
        if attempt >= len(starts):
            side = -1.0 if (attempt - len(starts)) % 2 else 1.0
            if not (found and kick(best, side * _KICK, descent, here)):
                break
        elif is_finite(starts[attempt, SOURCE_X] + starts[attempt, CENTRE_X]):
            for k in range(N_PARAMETERS):
                here.parameters[k] = clip(starts[attempt, k], descent.lower[k], descent.upper[k])
            if not limits.final:
                _evaluate(problem, here)
                match_brightness(model, problem.fit_frame, here.light, here.parameters)
        else:
            continue
        converged, latest = _descend(problem, limits, memory, found)
        loser = here if here.value > best.value else best
        if found and converged and loser.value < second and separation(best, here) >= SAME_VALLEY:
            second = loser.value
            for k in range(N_PARAMETERS):
                fit.second_parameters[k] = loser.parameters[k]
        if converged > found or (converged == found and here.value < best.value):
            points[_BEST], found = here, converged

    fit.status = Status.NOT_CONVERGED.value
    if best.value < math.inf:
        points[_HERE], fit.second_minimum = best, second - best.value
        if limits.final and latest != best.value:
            _evaluate(problem, here)
        if report(model, best, problem.blocks, descent.factor, fit) and found:
            fit.status = Status.OK.value


@kernel
def _minimise(
    model: LightModel,
    fit_frames: np.ndarray,
    pixels: PixelBlocks,
    tables: np.ndarray,
    starts: np.ndarray,
    limits: StoppingCriteria,
    memory: _Memory,
    out: np.ndarray,
) -> None:
    for event in range(len(fit_frames)):
        out[event].status = fit_frames[event].status
        if fit_frames[event].status == Status.OK.value:
            own = slice(pixels.first_block[event], pixels.first_block[event + 1])
            workspace = memory.workspaces[0]
            problem = _Problem(
                model, fit_frames[event], pixels.blocks[own], tables[own], workspace, out[event]
            )
            _fit_event(problem, starts[event], limits, memory)


def minimise(
    model: LightModel,
    fit_frames: FitFrames,
    pixels: PixelBlocks,
    starts: np.ndarray,
    limits: StoppingCriteria,
) -> np.ndarray:
    """Return each event's best fit over its starts."""
    out = np.zeros(len(fit_frames.events), FIT_DTYPE)
    descent = np.empty(1, DESCENT)
    descent["lower"], descent["upper"] = model.lower, model.upper
    memory = _Memory(
        np.empty(3, POINT_DTYPE), np.empty(1, workspace_dtype(pixels.blocks.dtype)), descent
    )
    tables = model.tabulate(pixels.blocks)
    _minimise(model, fit_frames.events, pixels, tables, starts, limits, memory, out)
    return out
