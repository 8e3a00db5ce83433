"""MINUIT's MIGRAD, the paper's minimiser, on the same likelihood and from the same starts."""

import numpy as np
from iminuit import Minuit

from ..camera.fit_frame import FitFrames
from ..camera.pixel_blocks import DOUBLE_BLOCK_DTYPE, PixelBlocks
from ..geometry.parameters import PARAMETER_NAMES, PARAMETER_STEP_SCALES
from ..numerics.compiled import kernel
from ..status import Status
from .line_of_sight import POINT_DTYPE, workspace_dtype
from .minimiser import FIT_DTYPE, SAME_VALLEY, StoppingCriteria, match_brightness, report
from .objective import LightModel, evaluate_all, evaluate_events

#: MIGRAD may make this many calls for each iteration that scoring may take.
_CALLS_PER_ITERATION = 20


class Likelihood:
    """-ln L of one event as a function of the eight parameters, in double precision."""

    errordef = Minuit.LIKELIHOOD

    def __init__(
        self, model: LightModel, fit_frames: FitFrames, pixels: PixelBlocks, event: int
    ) -> None:
        self.model, self.fit_frame = model, fit_frames.events[event : event + 1]
        self.pixels = pixels.of_events(event, event + 1).widened()
        self._tables = model.tabulate(self.pixels.blocks)
        self._workspace, self._point = (
            np.empty(1, workspace_dtype(DOUBLE_BLOCK_DTYPE)),
            np.zeros(1, POINT_DTYPE),
        )
        self._where, self._value = self._point["parameters"][0], self._point["value"]

    def __call__(self, parameters: np.ndarray) -> float:
        """Return -ln L."""
        self._where[:] = parameters
        evaluate_events(
            self.model, self.fit_frame, self.pixels, self._tables, self._workspace, self._point
        )
        return float(self._value[0])

    def at(self, parameters: np.ndarray) -> np.ndarray:
        """Return -ln L with its analytic gradient and information matrix, as one POINT."""
        self(parameters)
        return self._point.copy()

    def scaled(self, start: np.ndarray) -> np.ndarray:
        """Return a start that is within bounds and as bright as the event."""
        start = np.clip(start, self.model.lower, self.model.upper)
        light = self.at(start)["light"][0]
        match_brightness(self.model, self.fit_frame.view(np.recarray)[0], light, start)
        return start


@kernel
def _report(
    model: LightModel, point: np.ndarray, blocks: np.ndarray, work: np.ndarray, fit: np.ndarray
) -> bool:
    return report(model, point[0], blocks, work, fit[0])


def _migrad(likelihood: Likelihood, start: np.ndarray, limits: StoppingCriteria) -> Minuit:
    """Run MIGRAD on its own numerical derivatives, so that it checks the analytic ones."""
    minuit = Minuit(likelihood, likelihood.scaled(start), name=PARAMETER_NAMES)  # type: ignore[arg-type]
    minuit.errors = 0.02 * PARAMETER_STEP_SCALES
    minuit.limits = list(zip(likelihood.model.lower, likelihood.model.upper, strict=True))
    return minuit.migrad(ncall=_CALLS_PER_ITERATION * limits.max_iterations, iterate=2)


def minimise(
    model: LightModel,
    fit_frames: FitFrames,
    pixels: PixelBlocks,
    starts: np.ndarray,
    limits: StoppingCriteria,
) -> np.ndarray:
    """Return each event's best fit over its starts."""
    out = np.zeros(len(fit_frames.events), FIT_DTYPE)
    out["status"] = fit_frames.events["status"]
    for event in np.flatnonzero(fit_frames.events["status"] == Status.OK):
        fit = out[event : event + 1]
        fit["status"] = Status.NOT_CONVERGED
        likelihood = Likelihood(model, fit_frames, pixels, int(event))
        usable = starts[event][np.isfinite(starts[event]).all(axis=1)]
        runs = [_migrad(likelihood, start, limits) for start in usable]
        fit["n_evaluations"] = sum(run.nfcn for run in runs)
        minima = sorted((not run.valid, run.fval or 0.0, list(run.values)) for run in runs)
        if not minima:
            continue

        failed, value, best = minima[0][0], minima[0][1], np.array(minima[0][2])
        point = likelihood.at(best)
        fit["second_minimum"], fit["second_parameters"] = min(
            (
                (other - value, place)
                for lost, other, place in minima
                if not lost
                and (place - best) @ point["information"][0] @ (place - best) >= SAME_VALLEY
            ),
            default=(np.inf, [np.nan] * len(best)),
        )
        evaluate_all(model, likelihood.fit_frame, pixels.of_events(event, event + 1), best[None])
        work = np.empty_like(point["information"][0])
        if _report(model, point, likelihood.pixels.blocks, work, fit) and not failed:
            fit["status"] = Status.OK
    return out
