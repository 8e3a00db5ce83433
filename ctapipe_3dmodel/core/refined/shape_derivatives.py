"""Derivatives of the expected charges by the components' properties, for training."""

import math

import numpy as np

from ..camera.pixel_blocks import BLOCK_SIZE, PixelBlocks
from ..fitting.line_of_sight import project_lines_of_sight, workspace_dtype
from ..numerics.compiled import kernel
from . import component_charge
from . import shape as s
from .model import RefinedModel


@kernel
def _slopes(
    model: RefinedModel,
    fit_frames: np.ndarray,
    blocks: np.ndarray,
    parameters: np.ndarray,
    workspaces: np.ndarray,
    out: np.ndarray,
) -> None:
    work = workspaces[0]
    rows, features = work.scratch, work.features
    for index in range(len(blocks)):
        block = blocks[index]
        s.find_features(model.air, fit_frames[index], parameters[index], features)
        project_lines_of_sight(parameters[index], block, work)
        component_charge.begin(block, work)
        scale = s.scale_length(features)
        for k in range(len(model.shape)):
            component, slopes = model.shape[k], out[index, k]
            component_charge.add_component(component, scale, block, work)
            log_eta = s.property_of(component, s.LOG_ANGLE, features)
            tail = math.exp(component[s.TAIL, s.ONE] - log_eta)
            for i in range(block.count):
                own, y = (
                    rows[component_charge.LIGHT, i],
                    rows[component_charge.LOG_ANGLE, i] - log_eta,
                )
                slopes[s.OFFSET, i] = rows[component_charge.BY_OFFSET, i] * scale
                slopes[s.LOG_SIGMA_L, i] = rows[component_charge.BY_LENGTH, i]
                slopes[s.LOG_SIGMA_T, i] = rows[component_charge.BY_WIDTH, i]
                slopes[s.LOG_LIGHT, i] = own
                slopes[s.LOG_ANGLE, i] = -rows[component_charge.BY_ANGLE, i]
                slopes[s.RISE, i] = own * y
                slopes[s.FALL, i] = -0.5 * own * (y + math.sqrt(y * y + component_charge.SOFTNESS2))
                slopes[s.TAIL, i] = -own * tail * rows[component_charge.ANGLE, i]


def property_derivatives(
    model: RefinedModel, fit_frames: np.ndarray, pixels: PixelBlocks, parameters: np.ndarray
) -> np.ndarray:
    """Return d q_th / d property as (block, component, property, pixel)."""
    owner, blocks = pixels.event_indices(), pixels.blocks
    size = len(owner), len(model.shape), len(s.PROPERTIES), BLOCK_SIZE
    out, work = np.zeros(size, blocks["x"].dtype), np.empty(1, workspace_dtype(blocks.dtype))
    _slopes(model, fit_frames[owner], blocks, parameters[owner], work, out)
    return out
