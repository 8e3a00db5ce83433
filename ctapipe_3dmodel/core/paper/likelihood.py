"""The likelihood of Appendix 2: a Poisson count of photoelectrons with Gaussian smearing.

A pixel that expects the charge q_th measures the charge q with the likelihood

    ℓ = Σ_n Poisson(n | q_th) Gauss(q | n, σ),

where σ is the standard deviation of the photomultiplier's response, and n runs over the
non-negative integers within 3σ of q. With n₀ the lowest of them, the sum is a polynomial:

    ℓ = exp(-q_th) q_th^n₀ Σ_j c_j q_th^j,    c_j = Gauss(q | n₀ + j, σ) / (n₀ + j)!.

The coefficients c_j do not depend on the shower, so they are tabulated once before the fit.
ℓ is divided by the Poisson probability of q at q_th = q, and the Gaussian's normalisation is left
out. That keeps the numbers finite for bright pixels, and it makes 2 Σ -ln ℓ a deviance.

The NumPy twin is ``pixel_cost`` in `equations`. It differs by terms that depend only on q and σ,
and it has neither saturated pixels nor a minimum width of the sum.
"""

import math

import numpy as np

from ..camera.pixel_blocks import BLOCK_SIZE, slot_indices
from ..numerics.compiled import Record, inlined, kernel, subroutine
from ..numerics.vector_math import exp, larger, log, smaller

#: σ, the standard deviation of the photomultiplier's response, in p.e. (Appendix 2).
CHARGE_WIDTH = 0.4
#: The sum over n reaches this many σ to either side of the charge (Appendix 2).
_WINDOW_SIGMAS = 3.0
#: It reaches at least this far, in p.e., so that it always includes the nearest integer.
_MIN_HALF_WINDOW = 0.5
#: Keeps rounding from losing a term when the window's width is a whole number, in p.e.
_WINDOW_ROUNDING = 1e-6
#: Stands for a charge of zero in q ln q, in p.e.
_TINY_CHARGE = 1e-30
#: The lower limit of ln q_th in the exponential, which keeps q_th from underflowing.
_MIN_LOG_EXPECTED = -30.0

# The rows of a block's table. Each has one number for each pixel.
#: n₀, the lowest number of photoelectrons in the sum.
_ROW_LOWEST_COUNT = 0
#: ln of the pixel's ceiling in p.e. All expected charges above it fit a saturated pixel equally.
_ROW_LOG_CEILING = 1
#: ln c₀, normalised as the module's docstring says.
_ROW_LOG_NORMALISATION = 2
#: This row and the following ones hold c_j / c₀, for j = 0, 1, ...
_ROW_COEFFICIENTS = 3


def tabulate_coefficients(blocks: np.ndarray, max_charge_width: float) -> np.ndarray:
    """Compute the terms of the likelihood that depend only on the measured charges.

    Parameters
    ----------
    blocks
        Pixel blocks, with the charge q in ``measured`` and σ in ``width``, both in p.e.
    max_charge_width
        An upper limit of σ, in p.e. It sets the number of coefficients.

    Returns
    -------
    np.ndarray
        A table for each block, shape (n_blocks, n_rows, BLOCK_SIZE).
    """
    n_coefficients = int(2 * _WINDOW_SIGMAS * max_charge_width + _WINDOW_ROUNDING) + 1
    tables = np.empty((len(blocks), _ROW_COEFFICIENTS + n_coefficients, BLOCK_SIZE))
    _fill_tables(blocks, tables)
    return tables


@inlined
def _summation_window(charge: float, width: float) -> tuple[float, float]:
    """Return n₀, and how far the sum over n reaches to either side of the charge."""
    half_window = larger(_WINDOW_SIGMAS * width, _MIN_HALF_WINDOW)
    lowest_count = larger(np.ceil(charge - half_window), 0.0)
    return lowest_count, half_window


@kernel
def _fill_tables(blocks: np.ndarray, tables: np.ndarray) -> None:
    for index in range(len(blocks)):
        block = blocks[index]
        table = tables[index]

        for i in slot_indices(block.count):
            charge = block.measured[i]
            width = block.width[i]
            lowest_count, _ = _summation_window(charge, width)
            # ln of 1 / n₀!, minus ln Poisson(q | q).
            poisson_term = math.lgamma(charge + 1) - math.lgamma(lowest_count + 1)
            poisson_term += charge - charge * log(larger(charge, _TINY_CHARGE))
            gauss_term = 0.5 * ((charge - lowest_count) / width) ** 2
            table[_ROW_LOG_NORMALISATION, i] = poisson_term - gauss_term
            table[_ROW_LOWEST_COUNT, i] = lowest_count
            table[_ROW_LOG_CEILING, i] = log(block.ceiling[i])
            table[_ROW_COEFFICIENTS, i] = 1.0

        # Each coefficient follows from the one before. Those beyond a pixel's window are zero.
        for j in range(1, len(table) - _ROW_COEFFICIENTS):
            previous = table[_ROW_COEFFICIENTS + j - 1]
            coefficients = table[_ROW_COEFFICIENTS + j]
            for i in slot_indices(block.count):
                charge = block.measured[i]
                width = block.width[i]
                lowest_count, half_window = _summation_window(charge, width)
                log_gauss_ratio = (charge - lowest_count - j + 0.5) / (width * width)
                coefficient = previous[i] * exp(log_gauss_ratio) / (lowest_count + j)
                is_in_window = lowest_count + j <= charge + half_window
                coefficients[i] = coefficient if is_in_window else 0.0


@subroutine
def add_poisson_gauss_cost(
    block: Record, table: np.ndarray, workspace: Record, point: Record
) -> None:
    """Add -ln L of one block's charges to a point, and compute each pixel's derivatives.

    Parameters
    ----------
    block
        One block of pixels. Its row ``expected`` receives q_th, in p.e., limited to ``ceiling``.
    table
        The block's table from `tabulate_coefficients`.
    workspace
        Holds ln q_th in ``light``. It receives each pixel's derivatives of -ln ℓ by ln q_th: the
        first in ``slope``, and an approximation of the second in ``curvature``.
    point
        The record of ``POINT_DTYPE`` whose ``value`` and ``light`` are increased.
    """
    polynomial = workspace.scratch[0]  # Σ c_j q_th^j / c₀
    first_moment = workspace.scratch[1]  # Σ j c_j q_th^j / c₀
    for i in slot_indices(block.count):
        expected = exp(larger(workspace.light[i], _MIN_LOG_EXPECTED))
        block.expected[i] = smaller(expected, block.ceiling[i])
        polynomial[i] = 0.0
        first_moment[i] = 0.0

    # Horner's scheme, from the highest power downwards.
    for j in range(len(table) - _ROW_COEFFICIENTS - 1, -1, -1):
        coefficients = table[_ROW_COEFFICIENTS + j]
        for i in slot_indices(block.count):
            polynomial[i] = polynomial[i] * block.expected[i] + coefficients[i]
            first_moment[i] = first_moment[i] * block.expected[i] + j * coefficients[i]

    total_cost = 0.0
    total_charge = 0.0
    for i in slot_indices(block.count):
        log_expected = smaller(workspace.light[i], table[_ROW_LOG_CEILING, i])
        cost = block.expected[i] - table[_ROW_LOWEST_COUNT, i] * log_expected - log(polynomial[i])
        total_cost += block.weight[i] * (cost - table[_ROW_LOG_NORMALISATION, i])
        total_charge += block.expected[i]
    point.value += total_cost
    point.light += total_charge

    for i in slot_indices(block.count):
        # Above its ceiling, a saturated pixel does not depend on the prediction.
        weight = block.weight[i] if block.expected[i] < block.ceiling[i] else 0.0
        # The mean of n, given the measured charge and the prediction.
        mean_count = table[_ROW_LOWEST_COUNT, i] + first_moment[i] / polynomial[i]
        workspace.slope[i] = weight * (block.expected[i] - mean_count)
        # The Fisher information of a Poisson count about ln q_th is q_th.
        workspace.curvature[i] = weight * block.expected[i]
