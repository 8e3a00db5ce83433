"""What a minimiser needs of a light model.

A model is a named tuple of its constants. It has ``lower`` and ``upper`` bounds on the
parameters, a ``region`` of pixels, a number of ``kicks`` to give its best minimum, and
a method ``tabulate(blocks)`` for what its likelihood can work out before the fit. It
registers its `evaluate`, which the compiler picks by the tuple's class.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba.extending import overload

from ..camera.pixel_blocks import PixelBlocks
from ..numerics.compiled import JIT_OPTIONS, Function, Record, kernel
from .line_of_sight import POINT_DTYPE, workspace_dtype

LightModel = Any
_EVALUATORS: dict[type, Callable[..., None]] = {}


def evaluate(
    model: LightModel,
    fit_frame: Record,
    blocks: np.ndarray,
    tables: np.ndarray,
    workspace: Record,
    point: Record,
) -> None:
    """Fill in -ln L and its derivatives at ``point.parameters``, and the blocks' ``expected``.

    The workspace is left describing the last block.
    """
    _EVALUATORS[type(model)](model, fit_frame, blocks, tables, workspace, point)


@overload(evaluate, jit_options=JIT_OPTIONS, strict=False)
def _evaluator(model: Any, *_: Any) -> Callable[..., None]:
    return _EVALUATORS[model.instance_class]


def evaluates(model_class: type) -> Callable[[Function], Function]:
    """Register a function as the `evaluate` of one light model."""

    def remember(function: Function) -> Function:
        _EVALUATORS[model_class] = function
        return function

    return remember


@kernel
def evaluate_events(
    model: LightModel,
    fit_frames: np.ndarray,
    pixels: PixelBlocks,
    tables: np.ndarray,
    workspaces: np.ndarray,
    points: np.ndarray,
) -> None:
    """Evaluate one point of each event, into one workspace each or all into a single one."""
    for event in range(len(points)):
        first, stop = pixels.first_block[event], pixels.first_block[event + 1]
        workspace = workspaces[min(event, len(workspaces) - 1)]
        evaluate(
            model,
            fit_frames[event],
            pixels.blocks[first:stop],
            tables[first:stop],
            workspace,
            points[event],
        )


def evaluate_all(
    model: LightModel, fit_frames: np.ndarray, pixels: PixelBlocks, parameters: np.ndarray
) -> np.ndarray:
    """Return a POINT for each event's parameters, and fill in the blocks' ``expected``."""
    points, workspace = (
        np.zeros(len(fit_frames), POINT_DTYPE),
        np.empty(1, workspace_dtype(pixels.blocks.dtype)),
    )
    points["parameters"] = parameters
    evaluate_events(model, fit_frames, pixels, model.tabulate(pixels.blocks), workspace, points)
    return points


def evaluate_workspaces(
    model: LightModel, fit_frames: np.ndarray, pixels: PixelBlocks, parameters: np.ndarray
) -> np.ndarray:
    """Return every block's workspace, at its event's parameters. Unused pixels are zero."""
    owner = pixels.event_indices()
    points = np.zeros(len(owner), POINT_DTYPE)
    workspaces = np.zeros(len(owner), workspace_dtype(pixels.blocks.dtype))
    points["parameters"] = parameters[owner]
    singly = PixelBlocks(pixels.blocks, np.arange(len(owner) + 1))
    evaluate_events(
        model, fit_frames[owner], singly, model.tabulate(pixels.blocks), workspaces, points
    )
    return workspaces
