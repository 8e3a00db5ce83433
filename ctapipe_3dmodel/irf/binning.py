"""The bins in which the IRFs are written, and wider bins that suit the size of a sample."""

import astropy.units as u
import numpy as np
from ctapipe.irf import make_bins_per_decade

from .view_cone import ViewCone

#: The number of energy bins in a decade. Their edges are also edges of sim_telarray's histogram of
#: the thrown showers.
_BINS_PER_DECADE = 10
#: The first and the last bin are at least this wide, as a ratio of their edges. A chosen value.
_MIN_EDGE_BIN_RATIO = 1.1
#: The number of offset bins. With so many, the linear interpolation of a Gaussian acceptance is
#: good to about 1 %.
_N_OFFSET_BINS = 24
#: The offset bins reach this factor beyond the outer events, unless the view cone ends before.
_OFFSET_MARGIN = 1.1
#: The outer events are at this quantile of the offsets. A chosen value, which ignores outliers.
_OUTER_OFFSET_QUANTILE = 0.999


def make_energy_edges(lowest: u.Quantity, highest: u.Quantity) -> u.Quantity:
    """Return the edges of the energy bins between two limits, in TeV. There are at least 2 bins."""
    low = lowest.to_value(u.TeV)
    high = highest.to_value(u.TeV)
    first_decade = 10 ** np.floor(np.log10(low)) * u.TeV
    last_decade = 10 ** np.ceil(np.log10(high)) * u.TeV
    edges = make_bins_per_decade(first_decade, last_decade, _BINS_PER_DECADE).to_value(u.TeV)
    inner_edges = edges[(_MIN_EDGE_BIN_RATIO * low < edges) & (edges < high / _MIN_EDGE_BIN_RATIO)]
    if len(inner_edges) == 0:
        inner_edges = np.sqrt([low * high])
    return np.concatenate([[low], inner_edges, [high]]) * u.TeV


def find_largest_offset(offsets: u.Quantity, cone: ViewCone) -> float:
    """Return the offset in degrees up to which a diffuse sample has events."""
    outer_offset = np.quantile(offsets.to_value(u.deg), _OUTER_OFFSET_QUANTILE)
    return float(min(_OFFSET_MARGIN * outer_offset, cone.offset_range[1]))


def make_offset_edges(largest_offset: float) -> u.Quantity:
    """Return the edges of the offset bins, from 0 to an offset in degrees."""
    return np.linspace(0, largest_offset, _N_OFFSET_BINS + 1) * u.deg


def log_centres(energy_edges: u.Quantity) -> np.ndarray:
    """Return ln(E / TeV) at the centres of energy bins."""
    log_edges = np.log(energy_edges.to_value(u.TeV))
    return (log_edges[1:] + log_edges[:-1]) / 2


def find_bins(values: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Return the bin of each value. Values that rounding has put outside get the nearest bin."""
    return np.searchsorted(edges[1:-1], values, side="right")


def merge_bins(counts: np.ndarray, min_count: float) -> np.ndarray:
    """Merge neighbouring bins until each has a minimum count.

    Parameters
    ----------
    counts
        The count of each bin.
    min_count
        No merged bin has less, unless all bins together have less.

    Returns
    -------
    numpy.ndarray
        The indices of the edges that are kept. They include the first and the last edge.
    """
    kept_edges = [0]
    for edge in range(1, len(counts)):
        is_full = counts[kept_edges[-1] : edge].sum() >= min_count
        if is_full and counts[edge:].sum() >= min_count:
            kept_edges.append(edge)
    return np.array([*kept_edges, len(counts)])
