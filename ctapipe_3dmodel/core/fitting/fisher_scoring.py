"""The default minimiser: damped Fisher scoring from several starts, all in compiled code.

A descent is the minimisation from one start; `scoring_step` computes its steps. The likelihood
often has several local minima, so each event gets one descent from each of its starts. Then come
the light model's ``n_restarts`` "restarts": descents from points beside the best minimum. The fit
reports the lowest minimum and the second lowest. To save time, a descent is abandoned once it is
unlikely to find a new and lower minimum.
"""

import math
from typing import NamedTuple

import numpy as np

from ..camera.fit_frame import FitFrames
from ..camera.pixel_blocks import PixelBlocks
from ..geometry.parameters import CENTRE_X, N_PARAMETERS, SOURCE_X
from ..numerics.compiled import Record, kernel, subroutine
from ..numerics.vector_math import clip, is_finite
from ..status import Status
from .line_of_sight import POINT_DTYPE, WORKSPACE_DTYPE
from .minimiser import (
    FIT_DTYPE,
    SAME_MINIMUM_CHI2,
    StoppingCriteria,
    chi2_distance,
    match_brightness,
    store_fit_result,
)
from .objective import LightModel, evaluate_event
from .scoring_step import DESCENT_DTYPE, judge_step, propose_restart, propose_step, reset_descent

#: In `_Buffers.points`: where the present descent stands.
_CURRENT = 0
#: In `_Buffers.points`: the end of the step that is being tried.
_TRIAL = 1
#: In `_Buffers.points`: the best end of all descents so far.
_BEST = 2
_N_POINTS = 3

# The following values are chosen. They trade the time of a fit against missed minima.
#: The progress of a descent is reviewed after each period of this many iterations.
_REVIEW_PERIOD = 6
#: A descent is abandoned if, at its latest pace, it would need more than this many periods to
#: come within a margin of the best minimum.
_MAX_PERIODS_TO_CATCH_UP = 3.0
#: That margin in -ln L, for an event with several images.
_MARGIN_STEREO = 1.0
#: The margin for a single image. Its head-tail ambiguity can be judged only if the minima at both
#: ends are found. An end that is this much higher in -ln L is surely the wrong one.
_MARGIN_SINGLE_IMAGE = 15.0
#: The restarts lie up to this many standard deviations from the best minimum, on alternating sides.
_RESTART_SIGMAS = 2.0


class _Buffers(NamedTuple):
    """Memory that the fits of all events reuse."""

    #: Records of `POINT_DTYPE`: the current, the trial and the best point.
    points: np.ndarray
    #: One record of `WORKSPACE_DTYPE`.
    workspaces: np.ndarray
    #: One record of `DESCENT_DTYPE`.
    descents: np.ndarray


class _EventProblem(NamedTuple):
    """The arguments of `evaluate_event` for one event, and the record for its result."""

    model: LightModel
    fit_frame: Record
    blocks: np.ndarray
    tables: np.ndarray
    workspace: Record
    fit: Record


@subroutine
def _evaluate_and_count(problem: _EventProblem, point: Record) -> None:
    model, fit_frame, blocks, tables, workspace, fit = problem
    evaluate_event(model, fit_frame, blocks, tables, workspace, point)
    fit.n_evaluations += 1


@subroutine
def _descend(
    problem: _EventProblem, criteria: StoppingCriteria, buffers: _Buffers, has_minimum: bool
) -> tuple[bool, float]:
    """Move the current point downhill. Return whether it converged, and the last -ln L evaluated.

    ``has_minimum`` says that an earlier descent has converged. Only then may this one be
    abandoned.
    """
    points = buffers.points
    descent = buffers.descents[0]
    current = points[_CURRENT]
    trial = points[_TRIAL]
    best = points[_BEST]
    margin = _MARGIN_SINGLE_IMAGE if problem.fit_frame.n_used_images == 1 else _MARGIN_STEREO

    _evaluate_and_count(problem, current)
    reset_descent(descent)
    n_small_steps = 0
    value_at_review = math.inf
    last_value = current.value
    for iteration in range(criteria.max_iterations):
        if n_small_steps == criteria.n_small_steps:
            break
        if iteration % _REVIEW_PERIOD == 0:
            pace = value_at_review - current.value
            value_at_review = current.value
            lag = current.value - best.value
            if has_minimum and lag > _MAX_PERIODS_TO_CATCH_UP * pace + margin:
                break

        if not propose_step(current, descent, trial):
            break
        _evaluate_and_count(problem, trial)
        last_value = trial.value

        # Strong damping, or a kink in the angular distribution, can make a single step small far
        # from the minimum. That is why the criteria may ask for several in a row.
        decrease = max(current.value - trial.value, abs(descent.predicted_decrease))
        if decrease < criteria.tolerance:
            n_small_steps += 1
        else:
            n_small_steps = 0
        if judge_step(current, trial, descent):
            points[_CURRENT] = trial

        is_above_best = has_minimum and current.value > best.value
        if is_above_best and chi2_distance(best, current) < criteria.abandon_within_chi2:
            break
    return n_small_steps == criteria.n_small_steps, last_value


@subroutine
def _move_to_start(
    problem: _EventProblem, start: np.ndarray, criteria: StoppingCriteria, buffers: _Buffers
) -> None:
    """Put the current point at a start, within the bounds. Scale it unless the fit is final."""
    current = buffers.points[_CURRENT]
    descent = buffers.descents[0]
    for k in range(N_PARAMETERS):
        current.parameters[k] = clip(start[k], descent.lower[k], descent.upper[k])
    if not criteria.final:
        _evaluate_and_count(problem, current)
        match_brightness(problem.model, problem.fit_frame, current.light, current.parameters)


@subroutine
def _update_second_minimum(best: Record, other: Record, second_value: float, fit: Record) -> float:
    """Store the higher of two distinct minima if it lies below the second minimum so far.

    Return the -ln L of the second minimum.
    """
    higher = other if other.value > best.value else best
    if higher.value < second_value and chi2_distance(best, other) >= SAME_MINIMUM_CHI2:
        for k in range(N_PARAMETERS):
            fit.second_parameters[k] = higher.parameters[k]
        return higher.value
    return second_value


@subroutine
def _fit_event(
    problem: _EventProblem, starts: np.ndarray, criteria: StoppingCriteria, buffers: _Buffers
) -> None:
    """Descend from each start and each restart, and store the lowest minimum."""
    model = problem.model
    fit = problem.fit
    points = buffers.points
    descent = buffers.descents[0]
    current = points[_CURRENT]
    best = points[_BEST]

    best.value = math.inf
    fit.second_parameters[SOURCE_X] = math.nan
    second_value = math.inf
    last_value = math.inf
    has_minimum = False
    for attempt in range(len(starts) + model.n_restarts):
        if attempt < len(starts):
            start = starts[attempt]
            if not is_finite(start[SOURCE_X] + start[CENTRE_X]):
                continue
            _move_to_start(problem, start, criteria, buffers)
        else:
            restart_number = attempt - len(starts)
            n_sigma = _RESTART_SIGMAS if restart_number % 2 == 0 else -_RESTART_SIGMAS
            if not (has_minimum and propose_restart(best, n_sigma, descent, current)):
                break

        converged, last_value = _descend(problem, criteria, buffers, has_minimum)
        if converged and has_minimum:
            second_value = _update_second_minimum(best, current, second_value, fit)

        # A descent that converged is better than one that did not, whatever their values.
        is_first_minimum = converged and not has_minimum
        is_lower = converged == has_minimum and current.value < best.value
        if is_first_minimum or is_lower:
            points[_BEST] = current
            has_minimum = converged

    fit.status = Status.NOT_CONVERGED.value
    if not best.value < math.inf:
        return
    fit.second_minimum = second_value - best.value
    if criteria.final and last_value != best.value:
        # The pixels hold the prediction of the last evaluation, which must be that of the minimum.
        points[_CURRENT] = best
        _evaluate_and_count(problem, current)
    has_covariance = store_fit_result(model, best, problem.blocks, descent.matrix, fit)
    if has_covariance and has_minimum:
        fit.status = Status.OK.value


@kernel
def _fit_events(
    model: LightModel,
    fit_frames: np.ndarray,
    pixels: PixelBlocks,
    tables: np.ndarray,
    starts: np.ndarray,
    criteria: StoppingCriteria,
    buffers: _Buffers,
    fits: np.ndarray,
) -> None:
    for event in range(len(fit_frames)):
        fit_frame = fit_frames[event]
        fits[event].status = fit_frame.status
        if fit_frame.status != Status.OK.value:
            continue
        event_blocks = slice(pixels.first_block[event], pixels.first_block[event + 1])
        problem = _EventProblem(
            model,
            fit_frame,
            pixels.blocks[event_blocks],
            tables[event_blocks],
            buffers.workspaces[0],
            fits[event],
        )
        _fit_event(problem, starts[event], criteria, buffers)


def minimise(
    model: LightModel,
    fit_frames: FitFrames,
    pixels: PixelBlocks,
    starts: np.ndarray,
    criteria: StoppingCriteria,
) -> np.ndarray:
    """Fit each event by damped Fisher scoring.

    Parameters
    ----------
    model
        The light model.
    fit_frames
        The events. One whose status is not ``OK`` is not fitted, and keeps that status.
    pixels
        The events' pixels. Their row ``expected`` is overwritten. It is sure to hold the prediction
        at the minimum only if ``criteria.final``.
    starts
        Starting parameters, shape (n_events, n_starts, 8). A start is skipped if its
        ``SOURCE_X`` or its ``CENTRE_X`` is NaN.
    criteria
        When each descent ends.

    Returns
    -------
    np.ndarray
        Records of `FIT_DTYPE`, shape (n_events,): the best fit over all starts.
    """
    descents = np.empty(1, DESCENT_DTYPE)
    descents["lower"] = model.lower
    descents["upper"] = model.upper
    buffers = _Buffers(
        points=np.empty(_N_POINTS, POINT_DTYPE),
        workspaces=np.empty(1, WORKSPACE_DTYPE),
        descents=descents,
    )
    tables = model.tabulate(pixels.blocks)
    fits = np.zeros(len(fit_frames.events), FIT_DTYPE)
    _fit_events(model, fit_frames.events, pixels, tables, starts, criteria, buffers, fits)
    return fits
