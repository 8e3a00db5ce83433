"""Divide a series of events into blocks of constant rate.

The method is Bayesian Blocks (Scargle et al. 2013, ApJ 764, 167). The events are first counted in
small cells. Dynamic programming then finds the division into blocks of whole cells that has the
highest Poisson likelihood, minus a penalty for each block.

astropy's ``bayesian_blocks`` does not serve here. It ends at the last event, so it cannot see that
the events stopped early, and it cannot give each cell its own exposure.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import xlogy

#: The maximum number of cells. The work grows with the square of that number.
_MAX_CELLS = 400
#: The minimum number of events in a cell. Chosen: cells of single events can be so short by chance
#: that they look like a burst.
_MIN_EVENTS_PER_CELL = 5
#: The penalty for each block, in units of ln(likelihood). With this value, about one series in a
#: thousand is divided although its rate is constant.
BLOCK_PENALTY = 10.0


class Cells(NamedTuple):
    """Events that are counted in consecutive cells."""

    #: Shape (n_cells + 1,).
    edges: np.ndarray
    #: Shape (n_cells,).
    counts: np.ndarray


def count_in_cells(positions: np.ndarray, length: float) -> Cells:
    """Count events in cells that hold about equally many.

    Parameters
    ----------
    positions
        The sorted positions of the events, such as elapsed times.
    length
        The positions lie between 0 and this value.
    """
    events_per_cell = max(_MIN_EVENTS_PER_CELL, -(-len(positions) // _MAX_CELLS))
    midpoints = (positions[1:] + positions[:-1]) / 2
    inner_edges = midpoints[events_per_cell - 1 :: events_per_cell]
    # The times before the first event and after the last are cells of their own.
    edges = np.unique(np.concatenate([[0, length], positions[:1], inner_edges, positions[-1:]]))
    counts, _ = np.histogram(positions, edges)
    if len(counts) > 1 and edges[-2] == positions[-1]:
        # np.histogram has counted the last event in the cell that begins with it.
        counts[-2] += counts[-1]
        counts[-1] = 0
    return Cells(edges, counts)


def find_blocks(
    counts: np.ndarray, exposures: np.ndarray, penalty: float = BLOCK_PENALTY
) -> np.ndarray:
    """Find the best division of cells into blocks.

    Parameters
    ----------
    counts
        The number of events in each cell.
    exposures
        Positive numbers, to which the expected counts within a block are proportional.
    penalty
        The penalty for each block, in units of ln(likelihood).

    Returns
    -------
    numpy.ndarray
        For each cell, the number of its block. The blocks are numbered from 0, in their order.
    """
    n_cells = len(counts)
    summed_counts = np.append(0, np.cumsum(counts))
    summed_exposures = np.append(0, np.cumsum(exposures))

    # best_score[k] is the score of the best division of the first k cells.
    best_score = np.zeros(n_cells + 1)
    start_of_last_block = np.zeros(n_cells + 1, int)
    for stop in range(1, n_cells + 1):
        block_counts = summed_counts[stop] - summed_counts[:stop]
        block_exposures = summed_exposures[stop] - summed_exposures[:stop]
        log_likelihoods = xlogy(block_counts, block_counts) - xlogy(block_counts, block_exposures)
        scores = best_score[:stop] + log_likelihoods - penalty
        start_of_last_block[stop] = np.argmax(scores)
        best_score[stop] = scores[start_of_last_block[stop]]

    starts_block = np.zeros(n_cells, bool)
    stop = n_cells
    while stop > 0:
        stop = start_of_last_block[stop]
        starts_block[stop] = True
    return np.cumsum(starts_block) - 1


def compute_block_rates(counts: np.ndarray, exposures: np.ndarray, block: np.ndarray) -> np.ndarray:
    """Return for each cell the counts per exposure of its whole block."""
    return (np.bincount(block, counts) / np.bincount(block, exposures))[block]


def weighted_quantile(values: np.ndarray, weights: np.ndarray, quantile: float) -> float:
    """Return the lowest value that, with all lower ones, has a given fraction of the weight."""
    order = np.argsort(values)
    summed_weights = np.cumsum(weights[order])
    return float(values[order][np.searchsorted(summed_weights, quantile * summed_weights[-1])])
