"""Each training shower's own four parameters, on its true axis.

Its depth and size are loosely tied to the true X_max and energy, which gives them their
meaning; its length and width are standard normal, which sets their scale.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..core.camera.pixel_blocks import PixelBlocks
from ..core.fitting.line_of_sight import POINT_DTYPE, workspace_dtype
from ..core.fitting.objective import evaluate_events
from ..core.geometry.parameters import LOG_DISTANCE, N_PARAMETERS, PARAMETER_STEP_SCALES
from ..core.refined import shape as s
from ..core.refined.model import RefinedModel
from .light_sample import LightSample

OWN = slice(LOG_DISTANCE, None)
#: The features that tie a shower to its truth, and how tightly.
_TIED, _SLACK = [s.DEPTH, s.SIZE, s.LENGTH, s.WIDTH], np.array([0.12, 0.25, 1.0, 1.0])
#: Events whose derivatives are held in memory together.
_AT_ONCE = 100


class State(NamedTuple):
    """Every shower's own parameters, with -ln L and its derivatives there."""

    parameters: np.ndarray
    value: np.ndarray
    gradient: np.ndarray
    information: np.ndarray
    features: np.ndarray


def pieces(sample: LightSample) -> Iterator[tuple[slice, PixelBlocks]]:
    """Yield the events a few at a time, with their pixels."""
    for start in range(0, len(sample.fit_frames), _AT_ONCE):
        yield slice(start, start + _AT_ONCE), sample.pixels.of_events(start, start + _AT_ONCE)


def _evaluate(model: RefinedModel, sample: LightSample, parameters: np.ndarray) -> State:
    points = np.zeros(len(parameters), POINT_DTYPE)
    points["parameters"] = parameters
    features = np.empty((len(points), s.N_FEATURES, N_PARAMETERS + 1))
    workspaces = np.empty(_AT_ONCE, workspace_dtype(sample.pixels.blocks.dtype))
    for events, pixels in pieces(sample):
        tables = model.tabulate(pixels.blocks)
        evaluate_events(
            model, sample.fit_frames[events], pixels, tables, workspaces, points[events]
        )
        features[events] = workspaces["features"][: len(points[events]), : s.N_FEATURES]
    usual = np.zeros((len(points), 2))
    truth = np.c_[np.log(sample.depth / s.TYPICAL_DEPTH), sample.log_energy, usual]
    pull = (features[:, _TIED, -1] - truth) / _SLACK
    slopes = features[:, _TIED, LOG_DISTANCE:-1] / _SLACK[:, None]
    return State(
        parameters,
        points["value"] + 0.5 * (pull * pull).sum(axis=1),
        points["gradient"][:, OWN] + np.einsum("nf,nfk->nk", pull, slopes),
        points["information"][:, OWN, OWN] + slopes.transpose(0, 2, 1) @ slopes,
        features[:, :, -1],
    )


def settle(model: RefinedModel, sample: LightSample, parameters: np.ndarray, n_steps: int) -> State:
    """Improve every shower's own parameters."""
    state, trust = _evaluate(model, sample, parameters.copy()), np.ones(len(parameters))
    for _ in range(n_steps):
        step = -np.linalg.solve(state.information, state.gradient[..., None])[..., 0]
        strides = np.maximum(1, np.abs(step / PARAMETER_STEP_SCALES[OWN]).max(axis=1))
        moved = state.parameters.copy()
        moved[:, OWN] += step * (trust / strides)[:, None]
        trial = _evaluate(model, sample, moved)
        better = trial.value < state.value
        trust = np.where(better, 1.0, trust / 3)
        for kept, new in zip(state, trial, strict=True):
            kept[better] = new[better]
    return state


def by_event(values: np.ndarray, pixels: PixelBlocks) -> np.ndarray:
    """Return sums over each event's blocks."""
    return np.array(
        [part.sum(axis=0) for part in np.split(values, pixels.first_block[1:-1])], float
    )
