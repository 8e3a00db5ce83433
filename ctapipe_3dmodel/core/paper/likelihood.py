"""The Poisson-Gauss likelihood of Appendix 2.

With n₀ the first integer within 3σ of the charge q, a pixel's likelihood is

    ℓ = exp(-q_th) q_th^n₀ Σ_j c_j q_th^j,

where the c_j depend on q alone. They are found once for an event. ℓ is taken
relative to a Poisson count of q at q_th = q, which keeps bright pixels finite and
makes 2 Σ -ln ℓ a deviance.
"""

import math

import numpy as np

from ..camera.pixels import BLOCK_SIZE
from ..numerics.compiled import Record, kernel, subroutine
from ..numerics.vector_math import exp, log

#: σ of the phototube's response, in photoelectrons.
CHARGE_WIDTH = 0.4
_WINDOW = 3.0
#: The rows of a block's table: n₀, ln q, ln c₀, then the c_j / c₀.
_FIRST_COUNT, _LOG_CHARGE, _OFFSET, _TERMS = 0, 1, 2, 3


def tabulate(blocks: np.ndarray) -> np.ndarray:
    """Return each block's table."""
    n_terms = int(2 * _WINDOW * _widest(blocks)) + 1
    tables = np.empty((len(blocks), _TERMS + n_terms, BLOCK_SIZE))
    _tabulate(blocks, tables)
    return tables


@kernel
def _widest(blocks: np.ndarray) -> float:
    widest = 0.0
    for block in blocks:
        for i in range(block.count):
            widest = max(widest, block.charge_width[i])
    return widest


@kernel
def _tabulate(blocks: np.ndarray, tables: np.ndarray) -> None:
    for index in range(len(blocks)):
        block, table = blocks[index], tables[index]
        for i in range(block.count):
            charge, width = block.charge[i], block.charge_width[i]
            reach = max(_WINDOW * width, 0.5)  # the nearest integer always counts
            first = max(np.ceil(charge - reach), 0.0)
            log_charge = math.log(charge) if charge > 0 else 0.0
            offset = -0.5 * ((charge - first) / width) ** 2
            if charge > 0:
                offset += math.lgamma(charge + 1) - math.lgamma(first + 1)
                offset += charge - charge * log_charge
            table[_FIRST_COUNT, i], table[_LOG_CHARGE, i] = first, log_charge
            table[_OFFSET, i] = offset
            term = 1.0
            for j in range(len(table) - _TERMS):
                table[_TERMS + j, i] = term
                n = first + j + 1
                inside = n <= charge + reach
                term = term * exp((charge - n + 0.5) / (width * width)) / n if inside else 0.0


@subroutine
def compare(block: Record, table: np.ndarray, sheet: Record) -> float:
    """Return a block's -ln L, and fill in each pixel's slope and curvature."""
    expected, series, moment = sheet.scratch[0], sheet.scratch[1], sheet.scratch[2]
    log_expected = sheet.scratch[3]
    for i in range(block.count):
        free, ceiling = sheet.log_expected[i], block.log_ceiling[i]
        log_expected[i] = ceiling if free > ceiling else free
        expected[i] = exp(log_expected[i])
        series[i] = moment[i] = 0.0

    for j in range(len(table) - _TERMS - 1, -1, -1):
        terms = table[_TERMS + j]
        for i in range(block.count):
            series[i] = series[i] * expected[i] + terms[i]
            moment[i] = moment[i] * expected[i] + j * terms[i]

    total = 0.0
    for i in range(block.count):
        first = table[_FIRST_COUNT, i]
        value = expected[i] - first * log_expected[i] - log(series[i]) - table[_OFFSET, i]
        total += block.weight[i] * value

    for i in range(block.count):
        weight = block.weight[i]
        weight = weight if sheet.log_expected[i] < block.log_ceiling[i] else 0.0
        count = table[_FIRST_COUNT, i] + moment[i] / series[i]  # the most likely n, on average
        sheet.slope[i] = weight * (expected[i] - count)
        sheet.curvature[i] = weight * expected[i]
    return total
