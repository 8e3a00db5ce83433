"""The effective area: the thrown disc times the fraction of the throws that are selected."""

import astropy.units as u
import numpy as np
from astropy.table import QTable
from scipy.ndimage import gaussian_filter1d

from .binning import find_bins, find_largest_offset, make_energy_edges, make_offset_edges
from .simulated_sample import IrfSample, count_showers
from .smoothing import RateSmoother, Stiffness
from .view_cone import PointSource

#: Chosen on toy samples like those of tests/irf. The two slopes only keep the fit defined for a
#: tiny sample.
_TYPICAL_STIFFNESS = Stiffness(
    energy_slope=0.01, energy_curvature=1.0, offset_slope=0.01, offset_curvature=2.0, twist=5.0
)
#: The events per shower are averaged over energy bins by a Gaussian of this many bins. Chosen.
_CLUSTERING_SMOOTHING = 3.0
#: The area is held constant from the energy above which fewer showers than this were thrown. A
#: chosen value: the slope that one or two showers give is a worse guess than none.
_MIN_SHOWERS_ABOVE = 3
#: The typical offset of a sample, to which the smoothing is scaled, is this quantile.
TYPICAL_OFFSET_QUANTILE = 0.68
#: The area of a point source is written out to this offset in degrees, so that maps can be made,
_MIN_FLAT_RADIUS = 2.5
#: and at least this far beyond the source.
_MIN_FLAT_MARGIN = 1.0


class EffectiveAreaFit:
    """The effective area of a sample of gamma rays.

    Parameters
    ----------
    gammas
        The sample.
    events
        Those of its events that count, at least one.

    Attributes
    ----------
    energy_edges : astropy.units.Quantity
        The bins of true energy. They begin with the bin of the lowest event.
    offset_edges : astropy.units.Quantity
        The bins of offset. They end where the sample does.
    area : astropy.units.Quantity
        Shape (n_energies, n_offsets). For a point source, it is the same at all offsets.
    """

    def __init__(self, gammas: IrfSample, events: QTable) -> None:
        self._thrown = gammas.thrown
        self._throws_per_shower = self._thrown.info.n_showers / self._thrown.n_showers
        energy_edges = make_energy_edges(self._thrown.info.energy_min, self._thrown.info.energy_max)
        first_bin = np.searchsorted(energy_edges, events["true_energy"].min(), side="right") - 1
        self.energy_edges = energy_edges[np.clip(first_bin, 0, len(energy_edges) - 3) :]

        offsets = events["true_source_fov_offset"].to_value(u.deg)
        directions = gammas.directions
        if isinstance(directions, PointSource):
            largest_offset = max(_MIN_FLAT_RADIUS, directions.offset + _MIN_FLAT_MARGIN)
            self.offset_edges = make_offset_edges(largest_offset)
            fitted_edges = np.array([0, largest_offset])
            typical_offset = largest_offset
            self._fraction_in_ring = np.ones(1)
        else:
            largest_offset = find_largest_offset(events["true_source_fov_offset"], directions)
            self.offset_edges = make_offset_edges(largest_offset)
            fitted_edges = self.offset_edges.to_value(u.deg)
            typical_offset = np.quantile(offsets, TYPICAL_OFFSET_QUANTILE)
            self._fraction_in_ring = directions.fractions_of_showers(fitted_edges)
        self._smoother = RateSmoother(self.energy_edges, fitted_edges / typical_offset)

        events = events[offsets < largest_offset]
        self._energy_bin = find_bins(events["true_energy"], self.energy_edges)
        self._offset_bin = find_bins(offsets[offsets < largest_offset], fitted_edges)
        _, first_event_of_shower, self._shower = np.unique(
            events["shower"], return_index=True, return_inverse=True
        )
        self._energy_bin_of_shower = self._energy_bin[first_event_of_shower]
        # The events of one shower fluctuate together, so they count as fewer independent ones.
        if isinstance(directions, PointSource):
            self._independent_fraction = np.array(count_showers(events) / len(events))
        else:
            self._independent_fraction = self._estimate_independent_fractions()[:, np.newaxis]
        self._n_throws = self._thrown.count_throws(self.energy_edges)

        counts, exposure = self._count(np.ones(len(events)), self._n_throws)
        self._efficiency = self._smoother.fit_with_best_stiffness(
            counts, exposure, _TYPICAL_STIFFNESS
        )
        self.area = self._to_area(self._efficiency.rate)

    def resample(self, rng: np.random.Generator) -> u.Quantity:
        """Return the area of one bootstrap draw, in which each shower has a Poisson weight."""
        shower_weights = rng.poisson(1, self._shower.max() + 1)
        if not shower_weights.any():
            return 0 * self.area
        n_throws = self._n_throws
        # A power law is exact, but a histogram changes with the showers that are drawn.
        if self._thrown.cumulative_histogram is not None:
            n_throws = self._resample_throws(shower_weights, rng)
        counts, exposure = self._count(shower_weights[self._shower], n_throws)
        nominal = self._efficiency
        efficiency = self._smoother.fit(counts, exposure, nominal.stiffness, start=nominal.rate)
        return self._to_area(efficiency.rate)

    def _estimate_independent_fractions(self) -> np.ndarray:
        """Return the mean over the variance of a count of events, in each bin of energy.

        All throws of a shower have one offset, and nearly all of them trigger at high energies. The
        counts then scatter far more from ring to ring than they do at low energies.
        """
        n_events = np.bincount(self._shower)
        n_bins = len(self.energy_edges) - 1

        def sum_nearby(values: np.ndarray) -> np.ndarray:
            sums = np.bincount(self._energy_bin_of_shower, values, n_bins)
            return gaussian_filter1d(sums, _CLUSTERING_SMOOTHING, radius=n_bins, mode="constant")

        return sum_nearby(n_events) / sum_nearby(n_events**2)

    def _resample_throws(self, shower_weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        n_bins = len(self._n_throws)
        bin_of_shower = self._energy_bin_of_shower
        n_with_events = np.bincount(bin_of_shower, minlength=n_bins)
        n_without_events = np.maximum(self._n_throws / self._throws_per_shower - n_with_events, 0)
        n_drawn = np.bincount(bin_of_shower, shower_weights, n_bins) + rng.poisson(n_without_events)
        return self._throws_per_shower * n_drawn

    def _count(
        self, event_weights: np.ndarray, n_throws: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the selected events and the throws in each bin, both as independent ones."""
        exposure = np.outer(n_throws, self._fraction_in_ring)
        counts = np.zeros(exposure.shape)
        np.add.at(counts, (self._energy_bin, self._offset_bin), event_weights)
        return self._independent_fraction * counts, self._independent_fraction * exposure

    def _to_area(self, efficiency: np.ndarray) -> u.Quantity:
        shape = (len(self.energy_edges) - 1, len(self.offset_edges) - 1)
        n_throws_from_bin_on = np.cumsum(self._n_throws[::-1])[::-1]
        is_measured = n_throws_from_bin_on >= _MIN_SHOWERS_ABOVE * self._throws_per_shower
        last_measured_bin = max(int(is_measured.sum()) - 1, 0)
        efficiency = efficiency[np.minimum(np.arange(len(efficiency)), last_measured_bin)]
        # Noise could raise the efficiency above 1, which is impossible.
        return self._thrown.disc_area * np.broadcast_to(np.minimum(efficiency, 1), shape)
