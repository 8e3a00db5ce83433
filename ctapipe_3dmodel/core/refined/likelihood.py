"""A likelihood for charges that fluctuate with the shower, not only with the photons.

A pixel that expects μ photoelectrons is given the variance

    V(μ) = F (μ + b) (1 + (μ + b) / k),    F = 1 + σ_pe² + c,    b = σ_ped² / F,    k = F / v.

It is that of a negative binomial, in which the pedestal acts as b photoelectrons of
background, c is the clumping of photons from single electrons, and v the relative
variance of a bright pixel. The deviance D of that distribution is given Student's
tails, -ln ℓ = (ν/2) ln(1 + D/ν), so that a star or a muon cannot drag the fit.
"""

from typing import NamedTuple

import numpy as np

from ..camera.pixels import BLOCK_SIZE
from ..numerics.compiled import Record, inlined, kernel, subroutine
from ..numerics.vector_math import exp, log

#: The rows of a block's table: F, b, q + b, and the terms of D that hold q alone.
_FANO, _BACKGROUND, _COUNT, _OFFSET = range(4)
_N_ROWS = 4


class Noise(NamedTuple):
    """How showers scatter about their mean."""

    clumping: float  # c
    relative_variance: float  # v
    tail: float  # ν


@kernel
def _tabulate(noise: Noise, blocks: np.ndarray, tables: np.ndarray) -> None:
    for index in range(len(blocks)):
        block, table = blocks[index], tables[index]
        for i in range(block.count):
            fano = 1 + block.single_pe_width[i] ** 2 + noise.clumping
            background = block.pedestal_width[i] ** 2 / fano
            count, k = max(block.charge[i] + background, 1e-9), fano / noise.relative_variance
            table[_FANO, i], table[_BACKGROUND, i], table[_COUNT, i] = fano, background, count
            table[_OFFSET, i] = count * log(count) - (count + k) * log(count + k)


def tabulate(noise: Noise, blocks: np.ndarray) -> np.ndarray:
    """Return each block's table."""
    tables = np.empty((len(blocks), _N_ROWS, BLOCK_SIZE))
    _tabulate(noise, blocks, tables)
    return tables


@inlined
def residual(
    noise: Noise, table: np.ndarray, i: int, expected: float
) -> tuple[float, float, float]:
    """Return a pixel's deviance, its excess over the expected charge, and V."""
    fano, count, mean = table[_FANO, i], table[_COUNT, i], expected + table[_BACKGROUND, i]
    k = fano * (1 / noise.relative_variance)
    deviance = 2 * (table[_OFFSET, i] - count * log(mean) + (count + k) * log(mean + k)) / fano
    return deviance, count - mean, mean * (fano + mean * noise.relative_variance)


@subroutine
def compare(noise: Noise, block: Record, table: np.ndarray, sheet: Record) -> float:
    """Return a block's -ln L, and fill in each pixel's slope and curvature."""
    expected, stretch = sheet.scratch[0], sheet.scratch[1]
    for i in range(block.count):
        free, ceiling = sheet.log_expected[i], block.log_ceiling[i]
        expected[i] = exp(ceiling if free > ceiling else free)

    for i in range(block.count):
        deviance, excess, variance = residual(noise, table, i, expected[i])
        stretch[i] = 1 + deviance * (1 / noise.tail)
        weight = block.weight[i]
        weight = weight if sheet.log_expected[i] < block.log_ceiling[i] else 0.0
        weight *= expected[i] / (variance * stretch[i])
        sheet.slope[i], sheet.curvature[i] = -weight * excess, weight * expected[i]

    total = 0.0
    for i in range(block.count):
        total += block.weight[i] * log(stretch[i])
    return 0.5 * noise.tail * total
