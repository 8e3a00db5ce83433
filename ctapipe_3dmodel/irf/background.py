"""The rate of cosmic rays that pass the cuts, from a simulation in which few of them do.

The rate is a product of two smooth fits. The first is the rate of all reconstructed cosmic rays.
These are many, and give the shape of the threshold and of the field of view. The second is the
fraction that passes the cuts. It changes slowly, and tends to a power law if few events pass.
"""

from collections.abc import Sequence
from typing import NamedTuple

import astropy.units as u
import numpy as np
from astropy.table import QTable
from ctapipe.irf import SPECTRA, Spectra
from pyirf.irf.background import BACKGROUND_UNIT
from pyirf.spectral import PowerLaw, calculate_event_weights

from .binning import (
    find_bins,
    find_largest_offset,
    log_centres,
    make_energy_edges,
    make_offset_edges,
)
from .effective_area import TYPICAL_OFFSET_QUANTILE
from .simulated_sample import IrfSample, count_showers
from .smoothing import RateSmoother, Stiffness
from .view_cone import ViewCone

#: The flux to which each kind of cosmic ray is weighted.
_TARGET_SPECTRA = {
    "proton": SPECTRA[Spectra.IRFDOC_PROTON_SPECTRUM],
    "electron": SPECTRA[Spectra.IRFDOC_ELECTRON_SPECTRUM],
}
#: A kind of cosmic ray needs at least this many reconstructed showers. A chosen value.
MIN_RECONSTRUCTED_SHOWERS = 15
#: The event weights are those of an observation of this length.
_OBSERVATION_TIME = 1 * u.s
#: No rate is written below this value, which single precision can still hold.
_MIN_RATE = 1e-30 * BACKGROUND_UNIT

# The typical stiffness of the two fits. Both are chosen on toy samples like those of tests/irf.
_ALL_EVENTS_STIFFNESS = Stiffness(
    energy_slope=0.01, energy_curvature=1.0, offset_slope=0.01, offset_curvature=2.0, twist=10.0
)
_PASSING_FRACTION_STIFFNESS = Stiffness(
    energy_slope=0.03, energy_curvature=0.7, offset_slope=1.0, offset_curvature=10.0, twist=30.0
)


class Background(NamedTuple):
    """The summed rate of some kinds of cosmic rays, per live time."""

    energy_edges: u.Quantity
    offset_edges: u.Quantity
    #: Per time, reconstructed energy and solid angle, shape (n_energies, n_offsets).
    rate: u.Quantity
    #: The number of showers that pass the cuts, by particle.
    n_passing_showers: dict[str, int]


def select_in_energy_range(sample: IrfSample, energy_range: u.Quantity) -> QTable:
    """Return the events of a sample between two reconstructed energies."""
    energy = sample.events["reco_energy"]
    return sample.events[(energy_range[0] <= energy) & (energy < energy_range[1])]


def compute_background(samples: Sequence[IrfSample], energy_range: u.Quantity) -> Background:
    """Compute the background rate.

    Parameters
    ----------
    samples
        The protons, and then any other cosmic rays. Each has at least `MIN_RECONSTRUCTED_SHOWERS`
        in the energy range.
    energy_range
        The reconstructed energies between which the cuts keep events.

    Returns
    -------
    Background
        Its offsets reach as far as the protons do. If no shower of a sample passes the cuts, its
        rate is that which one shower would give.
    """
    protons = samples[0]
    proton_offsets = select_in_energy_range(protons, energy_range)["reco_source_fov_offset"]
    energy_edges = make_energy_edges(*energy_range)
    offset_edges = make_offset_edges(find_largest_offset(proton_offsets, _view_cone_of(protons)))
    typical_offset = np.quantile(proton_offsets, TYPICAL_OFFSET_QUANTILE)
    relative_edges = (offset_edges / typical_offset).to_value(u.one)
    fit = RateSmoother(energy_edges, relative_edges).fit_with_best_stiffness

    total_rate = _MIN_RATE
    n_passing_showers = {}
    for sample in samples:
        histogram = _WeightedHistogram(sample, energy_edges, offset_edges)
        events = histogram.select_covered(select_in_energy_range(sample, energy_range))
        passing = events[events["selected"]]
        n_passing_showers[sample.particle] = count_showers(passing)
        if len(events) == 0:
            continue

        rate_of_all = fit(*histogram.count(events), _ALL_EVENTS_STIFFNESS).rate
        if len(passing):
            counts, exposure = histogram.count(passing)
            fraction_fit = fit(counts, exposure * rate_of_all, _PASSING_FRACTION_STIFFNESS)
            passing_fraction = np.minimum(fraction_fit.rate, 1)
        else:
            passing_fraction = np.full(rate_of_all.shape, 1 / count_showers(events))
        total_rate = total_rate + rate_of_all * passing_fraction * BACKGROUND_UNIT
    return Background(energy_edges, offset_edges, total_rate, n_passing_showers)


def _view_cone_of(sample: IrfSample) -> ViewCone:
    assert isinstance(sample.directions, ViewCone), "read_irf_sample refuses point-like cosmic rays"
    return sample.directions


class _WeightedHistogram:
    """Counts weighted events so that the counts fluctuate like those of a Poisson process."""

    def __init__(
        self, sample: IrfSample, energy_edges: u.Quantity, offset_edges: u.Quantity
    ) -> None:
        self._energy_edges = energy_edges
        self._offset_edges = offset_edges
        self._target_spectrum = _TARGET_SPECTRA[sample.particle]
        self._thrown_spectrum = PowerLaw.from_simulation(sample.thrown.info, _OBSERVATION_TIME)

        # The weights change by orders of magnitude with the energy. Divided by the weight at the
        # centre of their bin, they are of the order of 1 in every bin.
        self._bin_weights = self._weigh(np.exp(log_centres(energy_edges)) * u.TeV)
        self._solid_angles = _view_cone_of(sample).solid_angles(offset_edges.to_value(u.deg))
        bin_sizes = np.outer(np.diff(energy_edges), self._solid_angles) * _OBSERVATION_TIME
        self._exposure = bin_sizes.to_value(BACKGROUND_UNIT**-1) / self._bin_weights[:, np.newaxis]

    def select_covered(self, events: QTable) -> QTable:
        """Return the events in the rings of offset into which showers were thrown."""
        ring = np.searchsorted(self._offset_edges[1:], events["reco_source_fov_offset"], "right")
        is_ring_covered = np.append(self._solid_angles > 0, False)
        return events[is_ring_covered[ring]]

    def count(self, events: QTable) -> tuple[np.ndarray, np.ndarray]:
        """Return the counts and the exposure of each bin, for `RateSmoother.fit`."""
        energy_bin = find_bins(events["reco_energy"], self._energy_edges)
        ring = find_bins(events["reco_source_fov_offset"], self._offset_edges)
        weights = self._weigh(events["true_energy"]) / self._bin_weights[energy_bin]
        counts = np.zeros(self._exposure.shape)
        np.add.at(counts, (energy_bin, ring), weights)
        # The variance of a sum of weights is the sum of the squared weights of its showers. This
        # factor makes that variance equal to the sum itself.
        scale = weights.sum() / np.sum(np.bincount(events["shower"], weights) ** 2)
        return scale * counts, scale * self._exposure

    def _weigh(self, true_energy: u.Quantity) -> np.ndarray:
        weights = calculate_event_weights(true_energy, self._target_spectrum, self._thrown_spectrum)
        return np.asarray(weights, float)
