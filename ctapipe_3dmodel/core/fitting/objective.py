"""The objective function of the fit, -ln L, and the interface that a light model provides.

A light model is a named tuple of constants, such as ``PaperModel``. It has

- the arrays ``lower`` and ``upper``, which are the bounds of the eight parameters;
- a rule for the image ``cleaning``, and a ``region``, which says which pixels enter the likelihood;
- a number ``n_restarts`` of extra descents that Fisher scoring starts beside the best minimum;
- a method ``tabulate(blocks)``, which precomputes the terms of the likelihood that do not
  depend on the parameters;
- a function that evaluates -ln L, registered with `register_evaluator`.

Compiled code cannot call the methods of a named tuple. So numba chooses the registered function
by the class of the model, when it compiles the caller.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba.extending import overload

from ..camera.pixel_blocks import PixelBlocks
from ..numerics.compiled import JIT_OPTIONS, Function, Record, kernel
from .line_of_sight import POINT_DTYPE, WORKSPACE_DTYPE

#: Any named tuple with the interface that the module's docstring describes.
LightModel = Any

#: The implementation of `evaluate_event` for each class of light model.
_EVALUATORS: dict[type, Callable[..., None]] = {}


def register_evaluator(model_class: type) -> Callable[[Function], Function]:
    """Return a decorator that makes a function the `evaluate_event` of one light model.

    Parameters
    ----------
    model_class
        The class of the light model's named tuple.
    """

    def register(function: Function) -> Function:
        _EVALUATORS[model_class] = function
        return function

    return register


def evaluate_event(
    model: LightModel,
    fit_frame: Record,
    blocks: np.ndarray,
    tables: np.ndarray,
    workspace: Record,
    point: Record,
) -> None:
    """Evaluate one event's -ln L, its gradient and its information matrix, in place.

    Parameters
    ----------
    model
        The light model.
    fit_frame
        The event's record of ``FIT_FRAME_DTYPE``.
    blocks
        The event's pixel blocks. Their row ``expected`` receives the model's prediction.
    tables
        The result of ``model.tabulate(blocks)``.
    workspace
        A record of `WORKSPACE_DTYPE`. Afterwards it describes the last block.
    point
        A record of `POINT_DTYPE`. Its ``parameters`` are read, and all other fields are written.
    """
    evaluator = _EVALUATORS[type(model)]
    evaluator(model, fit_frame, blocks, tables, workspace, point)


@overload(evaluate_event, jit_options=JIT_OPTIONS, strict=False)
def _choose_evaluator(model: Any, *_: Any) -> Callable[..., None]:
    """Tell numba which function to compile. Here ``model`` is the numba type of the model."""
    return _EVALUATORS[model.instance_class]


@kernel
def evaluate_events(
    model: LightModel,
    fit_frames: np.ndarray,
    pixels: PixelBlocks,
    tables: np.ndarray,
    workspaces: np.ndarray,
    points: np.ndarray,
) -> None:
    """Evaluate -ln L and its derivatives for many events, into arrays of the caller.

    Parameters
    ----------
    model
        The light model.
    fit_frames
        Records of ``FIT_FRAME_DTYPE``, shape (n_events,).
    pixels
        The events' pixels. Their row ``expected`` receives the model's prediction.
    tables
        The result of ``model.tabulate(pixels.blocks)``.
    workspaces
        Records of `WORKSPACE_DTYPE`: one for each event, or a single one that all events share.
    points
        Records of `POINT_DTYPE`, shape (n_events,). Their ``parameters`` are read, and all other
        fields are written.
    """
    for event in range(len(points)):
        first_block = pixels.first_block[event]
        end_block = pixels.first_block[event + 1]
        workspace = workspaces[min(event, len(workspaces) - 1)]
        evaluate_event(
            model,
            fit_frames[event],
            pixels.blocks[first_block:end_block],
            tables[first_block:end_block],
            workspace,
            points[event],
        )


def evaluate_points(
    model: LightModel, fit_frames: np.ndarray, pixels: PixelBlocks, parameters: np.ndarray
) -> np.ndarray:
    """Evaluate -ln L and its derivatives for each event, at given parameters.

    Parameters
    ----------
    model
        The light model.
    fit_frames
        Records of ``FIT_FRAME_DTYPE``, shape (n_events,).
    pixels
        The events' pixels. Their row ``expected`` receives the model's prediction.
    parameters
        The shower parameters, shape (n_events, 8).

    Returns
    -------
    np.ndarray
        Records of `POINT_DTYPE`, shape (n_events,).
    """
    points = np.zeros(len(fit_frames), POINT_DTYPE)
    points["parameters"] = parameters
    shared_workspace = np.empty(1, WORKSPACE_DTYPE)
    tables = model.tabulate(pixels.blocks)
    evaluate_events(model, fit_frames, pixels, tables, shared_workspace, points)
    return points


def evaluate_workspaces(
    model: LightModel, fit_frames: np.ndarray, pixels: PixelBlocks, parameters: np.ndarray
) -> np.ndarray:
    """Evaluate the model's prediction and its derivatives for each pixel, at given parameters.

    Parameters
    ----------
    model
        The light model.
    fit_frames
        Records of ``FIT_FRAME_DTYPE``, shape (n_events,).
    pixels
        The events' pixels. Their row ``expected`` receives the model's prediction.
    parameters
        The shower parameters, shape (n_events, 8).

    Returns
    -------
    np.ndarray
        Records of `WORKSPACE_DTYPE`, shape (n_blocks,). They are zero in the slots beyond a
        block's ``count``.
    """
    event_of_block = pixels.event_indices()
    n_blocks = len(event_of_block)
    points = np.zeros(n_blocks, POINT_DTYPE)
    points["parameters"] = parameters[event_of_block]
    workspaces = np.zeros(n_blocks, WORKSPACE_DTYPE)
    # A workspace keeps only an event's last block, so each block is passed as a separate event.
    single_blocks = PixelBlocks(pixels.blocks, np.arange(n_blocks + 1))
    tables = model.tabulate(pixels.blocks)
    evaluate_events(model, fit_frames[event_of_block], single_blocks, tables, workspaces, points)
    return workspaces
