"""The Poisson-Gauss likelihood of Appendix 2.

With n₀ the first integer within 3σ of the charge q, a pixel's likelihood is

    ℓ = exp(-q_th) q_th^n₀ Σ_j c_j q_th^j,

where the c_j depend on q alone. They are found once for an event. ℓ is taken
relative to a Poisson count of q at q_th = q, which keeps bright pixels finite and
makes 2 Σ -ln ℓ a deviance.
"""

import math

import numpy as np

from ..camera.blocks import BLOCK_SIZE, lanes
from ..numerics.compiled import Record, kernel, pixelwise
from ..numerics.vector_math import exp, larger, log, smaller

#: σ of the phototube's response, in photoelectrons.
CHARGE_WIDTH = 0.4
_WINDOW = 3.0
#: The rows of a block's table: n₀, ln of the ceiling, ln c₀, then the c_j / c₀.
_FIRST_COUNT, _LOG_CEILING, _OFFSET, _TERMS = 0, 1, 2, 3


def tabulate(blocks: np.ndarray, widest: float) -> np.ndarray:
    """Return each block's table; no pixel's σ exceeds ``widest``."""
    tables = np.empty((len(blocks), _TERMS + int(2 * _WINDOW * widest) + 1, BLOCK_SIZE))
    _tabulate(blocks, tables)
    return tables


@kernel
def _tabulate(blocks: np.ndarray, tables: np.ndarray) -> None:
    for index in range(len(blocks)):
        block, table = blocks[index], tables[index]
        for i in lanes(block.count):
            charge, width = float(block.measured[i]), float(block.width[i])
            reach = max(_WINDOW * width, 0.5)  # the nearest integer always counts
            first = max(np.ceil(charge - reach), 0.0)
            offset = -0.5 * ((charge - first) / width) ** 2
            if charge > 0:
                offset += math.lgamma(charge + 1) - math.lgamma(first + 1)
                offset += charge - charge * math.log(charge)
            table[_FIRST_COUNT, i], table[_LOG_CEILING, i] = first, log(block.ceiling[i])
            table[_OFFSET, i] = offset
            term = 1.0
            for j in range(len(table) - _TERMS):
                table[_TERMS + j, i] = term
                n = first + j + 1
                inside = n <= charge + reach
                term = term * exp((charge - n + 0.5) / (width * width)) / n if inside else 0.0


@pixelwise
def compare(block: Record, table: np.ndarray, sheet: Record, point: Record) -> None:
    """Add a block's -ln L to a point, and fill in each pixel's slope and curvature."""
    # The terms of a bright pixel cancel to a thousandth, so they are summed in double precision.
    series, moment = sheet.wide[0], sheet.wide[1]
    for i in lanes(block.count):
        block.expected[i] = smaller(exp(larger(sheet.light[i], -30.0)), block.ceiling[i])
        series[i] = moment[i] = 0.0

    for j in range(len(table) - _TERMS - 1, -1, -1):
        terms = table[_TERMS + j]
        for i in lanes(block.count):
            series[i] = series[i] * block.expected[i] + terms[i]
            moment[i] = moment[i] * block.expected[i] + j * terms[i]

    total = light = np.float64(0)
    for i in lanes(block.count):
        log_expected = smaller(np.float64(sheet.light[i]), table[_LOG_CEILING, i])
        value = block.expected[i] - table[_FIRST_COUNT, i] * log_expected - log(series[i])
        total += block.weight[i] * (value - table[_OFFSET, i])
        light += block.expected[i]
    point.value += total
    point.light += light

    for i in lanes(block.count):
        weight = block.weight[i] if block.expected[i] < block.ceiling[i] else 0.0
        count = table[_FIRST_COUNT, i] + moment[i] / series[i]  # the most likely n, on average
        sheet.slope[i] = weight * (block.expected[i] - count)
        sheet.curvature[i] = weight * block.expected[i]
