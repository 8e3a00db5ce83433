"""MINUIT's MIGRAD, the paper's minimiser, on the same likelihood and from the same starts.

MIGRAD is much slower than Fisher scoring, and serves as its reference. It is not given the analytic
gradient, so that the agreement of the two minimisers also checks the derivatives. It makes no
restarts beside the best minimum. The covariance comes from the Fisher information, not from MINUIT.
"""

from typing import NamedTuple

import numpy as np
from iminuit import Minuit

from ..camera.fit_frame import FitFrames
from ..camera.pixel_blocks import PixelBlocks
from ..geometry.parameters import N_PARAMETERS, PARAMETER_NAMES, PARAMETER_STEP_SCALES
from ..numerics.compiled import kernel
from ..status import Status
from .line_of_sight import POINT_DTYPE, WORKSPACE_DTYPE
from .minimiser import (
    FIT_DTYPE,
    SAME_MINIMUM_CHI2,
    StoppingCriteria,
    match_brightness,
    store_fit_result,
)
from .objective import LightModel, evaluate_events

#: MIGRAD may evaluate -ln L this many times for each iteration that the stopping criteria allow.
#: A chosen value; one numerical gradient of eight parameters takes about 16 evaluations.
_CALLS_PER_ITERATION = 20
#: MIGRAD's initial step in each parameter, in units of its step scale. A chosen value.
_INITIAL_STEP = 0.02
#: iminuit runs MIGRAD up to this many times from one start, until the minimum is valid.
_MAX_MIGRAD_RUNS = 2


class _EventCost:
    """-ln L of one event, as a cost function for iminuit.

    No attribute may be called ``_parameters``, because iminuit would read the names of the
    parameters from it.
    """

    errordef = Minuit.LIKELIHOOD

    def __init__(
        self, model: LightModel, fit_frames: FitFrames, pixels: PixelBlocks, event: int
    ) -> None:
        self.model = model
        # The kernels take arrays of events, so each of these has the length 1.
        self.fit_frames = fit_frames.events[event : event + 1]
        self.pixels = pixels.of_events(event, event + 1)
        self._tables = model.tabulate(self.pixels.blocks)
        self._workspaces = np.empty(1, WORKSPACE_DTYPE)
        self._points = np.zeros(1, POINT_DTYPE)
        # These views save looking up the fields in each call.
        self._point_parameters = self._points["parameters"][0]
        self._point_values = self._points["value"]

    def __call__(self, parameters: np.ndarray) -> float:
        """Return -ln L."""
        self._point_parameters[:] = parameters
        evaluate_events(
            self.model, self.fit_frames, self.pixels, self._tables, self._workspaces, self._points
        )
        return float(self._point_values[0])

    def evaluate_point(self, parameters: np.ndarray) -> np.ndarray:
        """Return -ln L with its analytic derivatives, as an array of one `POINT_DTYPE`."""
        self(parameters)
        return self._points.copy()

    def prepare_start(self, start: np.ndarray) -> np.ndarray:
        """Return a copy of a start that lies within the bounds, and is as bright as the images."""
        start = np.clip(start, self.model.lower, self.model.upper)
        expected_charge = self.evaluate_point(start)["light"][0]
        fit_frame = self.fit_frames.view(np.recarray)[0]
        match_brightness(self.model, fit_frame, expected_charge, start)
        return start


class _Minimum(NamedTuple):
    """Where MIGRAD ended from one start. Sorting puts the lowest valid minimum first."""

    failed: bool
    value: float
    parameters: list[float]
    n_evaluations: int


def _run_migrad(cost: _EventCost, start: np.ndarray, criteria: StoppingCriteria) -> _Minimum:
    minuit = Minuit(cost, cost.prepare_start(start), name=PARAMETER_NAMES)  # type: ignore[arg-type]
    minuit.errors = _INITIAL_STEP * PARAMETER_STEP_SCALES
    minuit.limits = list(zip(cost.model.lower, cost.model.upper, strict=True))
    minuit.migrad(ncall=_CALLS_PER_ITERATION * criteria.max_iterations, iterate=_MAX_MIGRAD_RUNS)
    return _Minimum(
        failed=not minuit.valid,
        value=minuit.fval or 0.0,
        parameters=list(minuit.values),
        n_evaluations=minuit.nfcn,
    )


def _find_second_minimum(sorted_minima: list[_Minimum], information: np.ndarray) -> _Minimum | None:
    """Return the lowest valid minimum that is distinct from the first, if there is one."""
    best = sorted_minima[0]
    for minimum in sorted_minima:
        difference = np.subtract(minimum.parameters, best.parameters)
        if not minimum.failed and difference @ information @ difference >= SAME_MINIMUM_CHI2:
            return minimum
    return None


@kernel
def _store_fit_result(
    model: LightModel,
    points: np.ndarray,
    blocks: np.ndarray,
    scratch_matrix: np.ndarray,
    fits: np.ndarray,
) -> bool:
    """Call `store_fit_result` from Python, with arrays of one record."""
    return store_fit_result(model, points[0], blocks, scratch_matrix, fits[0])


def _fit_event(
    cost: _EventCost,
    starts: np.ndarray,
    criteria: StoppingCriteria,
    fit: np.ndarray,
) -> None:
    """Run MIGRAD from each start, and store the lowest minimum in an array of one `FIT_DTYPE`."""
    fit["status"] = Status.NOT_CONVERGED
    usable_starts = starts[np.isfinite(starts).all(axis=1)]
    minima = sorted(_run_migrad(cost, start, criteria) for start in usable_starts)
    fit["n_evaluations"] = sum(minimum.n_evaluations for minimum in minima)
    if not minima:
        return

    best = minima[0]
    # This last evaluation also leaves the prediction at the minimum in the pixels.
    point = cost.evaluate_point(np.array(best.parameters))
    second = _find_second_minimum(minima, point["information"][0])
    if second is None:
        fit["second_minimum"] = np.inf
        fit["second_parameters"] = np.nan
    else:
        fit["second_minimum"] = second.value - best.value
        fit["second_parameters"] = second.parameters

    scratch_matrix = np.empty((N_PARAMETERS, N_PARAMETERS))
    has_covariance = _store_fit_result(cost.model, point, cost.pixels.blocks, scratch_matrix, fit)
    if has_covariance and not best.failed:
        fit["status"] = Status.OK


def minimise(
    model: LightModel,
    fit_frames: FitFrames,
    pixels: PixelBlocks,
    starts: np.ndarray,
    criteria: StoppingCriteria,
) -> np.ndarray:
    """Fit each event with MIGRAD.

    Parameters
    ----------
    model
        The light model.
    fit_frames
        The events. One whose status is not ``OK`` is not fitted, and keeps that status.
    pixels
        The events' pixels. Their row ``expected`` receives the prediction at the minimum.
    starts
        Starting parameters, shape (n_events, n_starts, 8). A start with any NaN is skipped.
    criteria
        Only the maximum number of iterations is used.

    Returns
    -------
    np.ndarray
        Records of `FIT_DTYPE`, shape (n_events,): the best fit over all starts.
    """
    fits = np.zeros(len(fit_frames.events), FIT_DTYPE)
    fits["status"] = fit_frames.events["status"]
    for event in np.flatnonzero(fit_frames.events["status"] == Status.OK):
        cost = _EventCost(model, fit_frames, pixels, int(event))
        _fit_event(cost, starts[event], criteria, fits[event : event + 1])
    return fits


def call_each_kernel(
    model: LightModel,
    fit_frames: FitFrames,
    pixels: PixelBlocks,
    starts: np.ndarray,
    criteria: StoppingCriteria,
) -> np.ndarray:
    """Stand in for `minimise` in the dry run that finds the kernels to compile.

    `minimise` itself calls no kernel for the blank event of that run, which has no start.
    The arguments and the result are the same as there.
    """
    fits = np.zeros(len(fit_frames.events), FIT_DTYPE)
    cost = _EventCost(model, fit_frames, pixels, event=0)
    point = cost.evaluate_point(np.zeros(N_PARAMETERS))
    scratch_matrix = np.empty((N_PARAMETERS, N_PARAMETERS))
    _store_fit_result(model, point, cost.pixels.blocks, scratch_matrix, fits)
    return fits
