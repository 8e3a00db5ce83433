"""Derivatives of the expected charges by the components' properties, for training."""

import math

import numpy as np

from ..camera.pixels import BLOCK_SIZE, Pixels
from ..fitting.sightlines import SHEET, project
from ..numerics.compiled import kernel
from . import light
from . import shape as s
from .model import RefinedModel


@kernel
def _slopes(
    model: RefinedModel,
    scenes: np.ndarray,
    blocks: np.ndarray,
    parameters: np.ndarray,
    log_expected: np.ndarray,
    sheets: np.ndarray,
    out: np.ndarray,
) -> None:
    sheet = sheets[0]
    rows, features = sheet.scratch, sheet.features
    for index in range(len(blocks)):
        block = blocks[index]
        s.find_features(model.air, scenes[index], parameters[index], features)
        project(parameters[index], block, sheet)
        for k in range(len(model.shape)):
            light.shine(model.shape[k : k + 1], features, block, sheet)
            component, slopes = model.shape[k], out[index, k]
            log_eta = s.property_of(component, s.LOG_ANGLE, features)
            tail, scale = math.exp(component[s.TAIL, s.ONE] - log_eta), s.scale_length(features)
            for i in range(block.count):
                share = block.acceptance[i] * math.exp(-log_expected[index, i])
                own, y = share * rows[light.LIGHT, i], rows[light.LOG_ANGLE, i] - log_eta
                knee = math.sqrt(y * y + light.SOFTNESS**2)
                slopes[s.OFFSET, i] = share * rows[light.BY_OFFSET, i] * scale
                slopes[s.LOG_SIGMA_L, i] = share * rows[light.BY_LENGTH, i]
                slopes[s.LOG_SIGMA_T, i] = share * rows[light.BY_WIDTH, i]
                slopes[s.LOG_LIGHT, i] = own
                slopes[s.LOG_ANGLE, i] = -share * rows[light.BY_ANGLE, i]
                slopes[s.RISE, i] = own * y
                slopes[s.FALL, i] = -0.5 * own * (y + knee)
                slopes[s.TAIL, i] = -own * tail * rows[light.ANGLE, i]


def property_slopes(
    model: RefinedModel,
    scenes: np.ndarray,
    pixels: Pixels,
    parameters: np.ndarray,
    log_expected: np.ndarray,
) -> np.ndarray:
    """Return d ln q_th / d property as (block, component, property, pixel)."""
    owner = pixels.owners()
    out = np.zeros((len(owner), len(model.shape), len(s.PROPERTIES), BLOCK_SIZE))
    log_expected = np.ascontiguousarray(log_expected)
    _slopes(
        model,
        scenes[owner],
        pixels.blocks,
        parameters[owner],
        log_expected,
        np.empty(1, SHEET),
        out,
    )
    return out
