"""The Poisson-Gauss likelihood of Appendix 2.

With n₀ the first integer within 3σ of the charge q, a pixel's likelihood is

    ℓ = exp(-q_th) q_th^n₀ Σ_j c_j q_th^j,

where the c_j depend on q alone. They are found once for an event. ℓ is taken
relative to a Poisson count of q at q_th = q, which keeps bright pixels finite and
makes 2 Σ -ln ℓ a deviance.
"""

import math

import numpy as np

from ..camera.pixel_blocks import BLOCK_SIZE, pixel_indices
from ..numerics.compiled import Record, f32, inlined, kernel, subroutine
from ..numerics.vector_math import exp, larger, log, smaller

#: σ of the phototube's response, in photoelectrons.
CHARGE_WIDTH = 0.4
_WINDOW = 3.0
#: The rows of a block's table: n₀, ln of the ceiling, ln c₀, then the c_j / c₀.
_FIRST_COUNT, _LOG_CEILING, _OFFSET, _TERMS = 0, 1, 2, 3


def tabulate(blocks: np.ndarray, widest: float) -> np.ndarray:
    """Return each block's table; no pixel's σ exceeds ``widest``."""
    tables = np.empty((len(blocks), _TERMS + int(2 * _WINDOW * widest + 1e-6) + 1, BLOCK_SIZE))
    _tabulate(blocks, tables)
    return tables


@inlined
def _first_count(charge: float, width: float) -> tuple[float, float]:
    """Return n₀, and how far from the charge an integer counts. The nearest always does."""
    reach = larger(_WINDOW * width, 0.5)
    return larger(np.ceil(charge - reach), 0.0), reach


@kernel
def _tabulate(blocks: np.ndarray, tables: np.ndarray) -> None:
    for index in range(len(blocks)):
        block, table = blocks[index], tables[index]
        offsets = table[_OFFSET]
        for i in pixel_indices(block.count):
            charge, width = np.float64(block.measured[i]), np.float64(block.width[i])
            first = _first_count(charge, width)[0]
            poisson = math.lgamma(charge + 1) - math.lgamma(first + 1)
            poisson += charge - charge * log(larger(charge, 1e-30))
            offsets[i] = poisson - 0.5 * ((charge - first) / width) ** 2
        for i in pixel_indices(block.count):
            table[_FIRST_COUNT, i] = _first_count(np.float64(block.measured[i]), block.width[i])[0]
            table[_LOG_CEILING, i], table[_TERMS, i] = log(block.ceiling[i]), 1.0
        for j in range(1, len(table) - _TERMS):
            before, terms = table[_TERMS + j - 1], table[_TERMS + j]
            for i in pixel_indices(block.count):
                charge, width = np.float64(block.measured[i]), np.float64(block.width[i])
                first, reach = _first_count(charge, width)
                term = before[i] * exp((charge - first - j + 0.5) / (width * width)) / (first + j)
                terms[i] = term if first + j <= charge + reach else 0.0


@subroutine
def compare(block: Record, table: np.ndarray, work: Record, point: Record) -> None:
    """Add a block's -ln L to a point, and fill in each pixel's slope and curvature."""
    # The terms of a bright pixel cancel to a thousandth, so they are summed in double precision.
    series, moment = work.wide[0], work.wide[1]
    for i in pixel_indices(block.count):
        block.expected[i] = smaller(exp(larger(work.light[i], f32(-30))), block.ceiling[i])
        series[i] = moment[i] = f32(0)

    for j in range(len(table) - _TERMS - 1, -1, -1):
        terms = table[_TERMS + j]
        for i in pixel_indices(block.count):
            series[i] = series[i] * block.expected[i] + terms[i]
            moment[i] = moment[i] * block.expected[i] + j * terms[i]

    total = light = np.float64(0)
    for i in pixel_indices(block.count):
        log_expected = smaller(np.float64(work.light[i]), table[_LOG_CEILING, i])
        value = block.expected[i] - table[_FIRST_COUNT, i] * log_expected - log(series[i])
        total += block.weight[i] * (value - table[_OFFSET, i])
        light += block.expected[i]
    point.value += total
    point.light += light

    for i in pixel_indices(block.count):
        weight = block.weight[i] if block.expected[i] < block.ceiling[i] else f32(0)
        count = table[_FIRST_COUNT, i] + moment[i] / series[i]  # the most likely n, on average
        work.slope[i] = weight * (block.expected[i] - count)
        work.curvature[i] = weight * block.expected[i]
