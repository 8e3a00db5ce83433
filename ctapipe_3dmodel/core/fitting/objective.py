"""What a minimiser needs of a light model.

A model is a named tuple of its constants. It has ``lower`` and ``upper`` bounds on the
parameters, a ``region`` of pixels, a number of ``kicks`` to give its best minimum, and
a method ``tabulate(blocks)`` for what its likelihood can work out before the fit. It
registers its `evaluate`, which the compiler picks by the tuple's class.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..camera.blocks import Pixels
from ..numerics.compiled import Function, Record, kernel
from ..numerics.linking import register
from .sightlines import POINT, sheet_type

Model = Any
_EVALUATORS: dict[type, Callable[..., None]] = {}


def evaluate(
    model: Model,
    scene: Record,
    blocks: np.ndarray,
    tables: np.ndarray,
    sheet: Record,
    point: Record,
) -> None:
    """Fill in -ln L and its derivatives at ``point.parameters``, and the blocks' ``expected``.

    The sheet is left describing the last block.
    """
    raise TypeError("only compiled code can call this")


register(evaluate, lambda model, *_: _EVALUATORS[model.instance_class], inline=False)


def evaluates(model_class: type) -> Callable[[Function], Function]:
    """Register a function as the `evaluate` of one light model."""

    def remember(function: Function) -> Function:
        _EVALUATORS[model_class] = function
        return function

    return remember


@kernel
def evaluate_events(
    model: Model,
    scenes: np.ndarray,
    pixels: Pixels,
    tables: np.ndarray,
    sheets: np.ndarray,
    points: np.ndarray,
) -> None:
    """Evaluate one point of each event, into one sheet each or all into a single one."""
    for event in range(len(points)):
        first, stop = pixels.first_block[event], pixels.first_block[event + 1]
        sheet = sheets[min(event, len(sheets) - 1)]
        evaluate(
            model,
            scenes[event],
            pixels.blocks[first:stop],
            tables[first:stop],
            sheet,
            points[event],
        )


def evaluate_all(
    model: Model, scenes: np.ndarray, pixels: Pixels, parameters: np.ndarray
) -> np.ndarray:
    """Return a POINT for each event's parameters, and fill in the blocks' ``expected``."""
    points, sheet = np.zeros(len(scenes), POINT), np.empty(1, sheet_type(pixels.blocks.dtype))
    points["parameters"] = parameters
    evaluate_events(model, scenes, pixels, model.tabulate(pixels.blocks), sheet, points)
    return points


def inspect_blocks(
    model: Model, scenes: np.ndarray, pixels: Pixels, parameters: np.ndarray
) -> np.ndarray:
    """Return every block's sheet, at its event's parameters. Unused pixels are zero."""
    owner = pixels.owners()
    points = np.zeros(len(owner), POINT)
    sheets = np.zeros(len(owner), sheet_type(pixels.blocks.dtype))
    points["parameters"] = parameters[owner]
    singly = Pixels(pixels.blocks, np.arange(len(owner) + 1))
    evaluate_events(model, scenes[owner], singly, model.tabulate(pixels.blocks), sheets, points)
    return sheets
