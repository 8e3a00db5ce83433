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

from ..camera.pixels import Pixels
from ..numerics.compiled import OPTIONS, Function, Record, kernel, subroutine
from .sightlines import POINT, SHEET

Model = Any


def evaluate(
    model: Model,
    scene: Record,
    blocks: np.ndarray,
    tables: np.ndarray,
    sheet: Record,
    point: Record,
) -> None:
    """Fill in -ln L and its derivatives at ``point.parameters``.

    The sheet is left describing the last block.
    """
    raise TypeError("only compiled code can call this")


def evaluates(model_class: type) -> Callable[[Function], Function]:
    """Register a function as the `evaluate` of one light model."""

    def register(function: Function) -> Function:
        @overload(evaluate, jit_options=OPTIONS, strict=False)
        def choose(*args: Any) -> Function | None:
            return function if args[0].instance_class is model_class else None

        return function

    return register


@subroutine
def keep_light(block: Record, sheet: Record, out: np.ndarray) -> None:
    """Copy ln q_th of a block that was just evaluated."""
    for i in range(block.count):
        out[i] = sheet.log_expected[i]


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


def inspect_blocks(
    model: Model, scenes: np.ndarray, pixels: Pixels, parameters: np.ndarray
) -> np.ndarray:
    """Return every block's sheet, at its event's parameters. Unused pixels are zero."""
    owner = pixels.owners()
    points, sheets = np.zeros(len(owner), POINT), np.zeros(len(owner), SHEET)
    points["parameters"] = parameters[owner]
    singly = Pixels(pixels.blocks, np.arange(len(owner) + 1))
    evaluate_events(model, scenes[owner], singly, model.tabulate(pixels.blocks), sheets, points)
    return sheets
