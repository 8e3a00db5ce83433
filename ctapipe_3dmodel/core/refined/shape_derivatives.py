"""The analytic derivatives of the expected charges by the properties of the components.

The training needs them to fit the model's table of coefficients; see `shape`. A property is linear
in the features, so the derivative by one coefficient is the derivative by its property, times its
feature.
"""

import math

import numpy as np

from ..camera.pixel_blocks import BLOCK_SIZE, PixelBlocks
from ..fitting.line_of_sight import WORKSPACE_DTYPE, project_lines_of_sight
from ..numerics.compiled import Record, kernel, subroutine
from .component_charge import (
    BREAK_WIDTH2,
    ROW_ANGLE,
    ROW_CHARGE,
    ROW_DLOG_ANGLE,
    ROW_DLOG_LENGTH,
    ROW_DLOG_WIDTH,
    ROW_DOFFSET,
    ROW_LOG_ANGLE,
    add_component,
    start_component_sums,
)
from .model import RefinedModel
from .shape import (
    FALL,
    LOG_ANGLE,
    LOG_LIGHT,
    LOG_SIGMA_L,
    LOG_SIGMA_T,
    OFFSET,
    ONE,
    PROPERTIES,
    RISE,
    TAIL,
    component_property,
    compute_features,
    depth_scale_length,
)


@subroutine
def _fill_component_derivatives(
    coefficients: np.ndarray,
    scale_length: float,
    block: Record,
    workspace: Record,
    derivatives: np.ndarray,
) -> None:
    """Compute one component's derivatives, shape (n_properties, BLOCK_SIZE)."""
    add_component(coefficients, scale_length, block, workspace)
    rows = workspace.scratch
    log_eta = component_property(coefficients, LOG_ANGLE, workspace.features)
    cutoff_rate = math.exp(coefficients[TAIL, ONE] - log_eta)
    for i in range(block.count):
        charge = rows[ROW_CHARGE, i]
        y = rows[ROW_LOG_ANGLE, i] - log_eta
        derivatives[OFFSET, i] = rows[ROW_DOFFSET, i] * scale_length
        derivatives[LOG_SIGMA_L, i] = rows[ROW_DLOG_LENGTH, i]
        derivatives[LOG_SIGMA_T, i] = rows[ROW_DLOG_WIDTH, i]
        derivatives[LOG_LIGHT, i] = charge
        # With y = ln(ε/η), and r, f and ln t the properties RISE, FALL and TAIL, these follow from
        # the angular distribution: ln I = r y - f (y + √(y² + BREAK_WIDTH2)) / 2 - t exp(y).
        derivatives[LOG_ANGLE, i] = -rows[ROW_DLOG_ANGLE, i]
        derivatives[RISE, i] = charge * y
        derivatives[FALL, i] = -0.5 * charge * (y + math.sqrt(y * y + BREAK_WIDTH2))
        derivatives[TAIL, i] = -charge * cutoff_rate * rows[ROW_ANGLE, i]


@kernel
def _fill_derivatives(
    model: RefinedModel,
    fit_frames: np.ndarray,
    blocks: np.ndarray,
    parameters: np.ndarray,
    workspaces: np.ndarray,
    derivatives: np.ndarray,
) -> None:
    """Fill in the derivatives. Here ``fit_frames`` and ``parameters`` have a row for each block."""
    workspace = workspaces[0]
    for index in range(len(blocks)):
        block = blocks[index]
        compute_features(model.air, fit_frames[index], parameters[index], workspace.features)
        project_lines_of_sight(parameters[index], block, workspace)
        start_component_sums(block, workspace)
        scale_length = depth_scale_length(workspace.features)
        for k in range(len(model.shape)):
            _fill_component_derivatives(
                model.shape[k], scale_length, block, workspace, derivatives[index, k]
            )


def property_derivatives(
    model: RefinedModel, fit_frames: np.ndarray, pixels: PixelBlocks, parameters: np.ndarray
) -> np.ndarray:
    """Compute the derivative of each pixel's expected charge by each property of each component.

    Parameters
    ----------
    model
        The refined model.
    fit_frames
        Records of ``FIT_FRAME_DTYPE``, shape (n_events,).
    pixels
        The events' pixels.
    parameters
        The shower parameters, shape (n_events, 8).

    Returns
    -------
    np.ndarray
        dμ / d property in p.e., shape (n_blocks, n_components, n_properties, BLOCK_SIZE), in the
        precision of the pixels. The values for a block of peak times have no meaning.
    """
    blocks = pixels.blocks
    event_of_block = pixels.event_indices()
    dimensions = (len(event_of_block), len(model.shape), len(PROPERTIES), BLOCK_SIZE)
    derivatives = np.zeros(dimensions, blocks["x"].dtype)
    workspaces = np.empty(1, WORKSPACE_DTYPE)
    _fill_derivatives(
        model,
        fit_frames[event_of_block],
        blocks,
        parameters[event_of_block],
        workspaces,
        derivatives,
    )
    return derivatives
