"""The energy dispersion and the point spread function (PSF).

Both are distributions, which need more events than a count. So pyirf measures them in wide bins
that hold enough showers. They are then interpolated to the bins of the effective area.
"""

from collections.abc import Callable

import astropy.units as u
import numpy as np
from astropy.table import QTable
from pyirf.irf import energy_dispersion, psf_table

from .binning import log_centres, merge_bins
from .simulated_sample import count_showers

#: The bins of reconstructed over true energy. They are 4 % wide.
MIGRATION_EDGES = np.geomspace(0.2, 5, 81)
#: The bins of the angle to the true direction. They are 0.01° wide at the centre.
PSF_RADIUS_EDGES = np.append(np.linspace(0, 0.07, 8), np.geomspace(0.08, 1.5, 20)) * u.deg

# The bin sizes are chosen values, which trade noise against the change within a bin.
#: A ring of offset holds at least this many showers,
_MIN_SHOWERS_PER_RING = 250
#: and there are at most this many rings.
_MAX_RINGS = 6
#: Within a ring, an energy bin holds at least this fraction of the showers,
_MIN_FRACTION_PER_BIN = 0.08
#: but never fewer than the first of these numbers. It need not hold more than the second, which
#: gives a containment radius to 3 %.
_SHOWERS_PER_BIN_RANGE = (8, 500)

#: Measures a distribution in bins of true energy. It gets the events, the energy edges, and the two
#: edges of one ring, and returns the shape (n_energies, n_bins_of_the_distribution).
_Measurement = Callable[[QTable, u.Quantity, u.Quantity], np.ndarray]


def compute_energy_dispersion(
    events: QTable, energy_edges: u.Quantity, offset_edges: u.Quantity, is_diffuse: bool
) -> np.ndarray:
    """Compute the probability density of reconstructed over true energy.

    Parameters
    ----------
    events
        The selected gamma rays.
    energy_edges, offset_edges
        The bins of the result.
    is_diffuse
        Whether the events cover a range of offsets. If not, all offsets get the same result.

    Returns
    -------
    numpy.ndarray
        Shape (n_energies, n_migrations, n_offsets), in the bins of `MIGRATION_EDGES`.
    """

    def measure(events: QTable, energy_edges: u.Quantity, ring: u.Quantity) -> np.ndarray:
        return energy_dispersion(events, energy_edges, ring, MIGRATION_EDGES)[:, :, 0]

    return _measure_and_interpolate(measure, events, energy_edges, offset_edges, is_diffuse)


def compute_psf(
    events: QTable, energy_edges: u.Quantity, offset_edges: u.Quantity, is_diffuse: bool
) -> u.Quantity:
    """Compute the probability per solid angle of the reconstructed direction.

    The parameters are those of `compute_energy_dispersion`.

    Returns
    -------
    astropy.units.Quantity
        Shape (n_energies, n_offsets, n_radii), in the bins of `PSF_RADIUS_EDGES`.
    """

    def measure(events: QTable, energy_edges: u.Quantity, ring: u.Quantity) -> np.ndarray:
        return psf_table(events, energy_edges, PSF_RADIUS_EDGES, ring)[:, 0].to_value(u.sr**-1)

    psf = _measure_and_interpolate(measure, events, energy_edges, offset_edges, is_diffuse)
    return psf.swapaxes(1, 2) / u.sr


def truncate_dispersion(
    dispersion: np.ndarray, energy_edges: u.Quantity, max_reco_energy: u.Quantity
) -> tuple[np.ndarray, np.ndarray]:
    """Remove the reconstructed energies above a limit from an energy dispersion.

    Returns
    -------
    dispersion : numpy.ndarray
        The density of the events below the limit. Where there are none, it is unchanged.
    kept_fraction : numpy.ndarray
        The fraction of the events below the limit, shape (n_energies, n_offsets).
    """
    max_migration = max_reco_energy.to_value(u.TeV) / np.exp(log_centres(energy_edges))
    widths = np.diff(MIGRATION_EDGES)
    is_below = ((max_migration[:, np.newaxis] - MIGRATION_EDGES[:-1]) / widths).clip(0, 1)
    truncated = dispersion * is_below[:, :, np.newaxis]
    kept_fraction = np.einsum("emo,m->eo", truncated, widths)
    norm = kept_fraction[:, np.newaxis, :]
    normalised = np.divide(truncated, norm, out=dispersion.copy(), where=norm > 0)
    return normalised, kept_fraction


def _measure_and_interpolate(
    measure: _Measurement,
    events: QTable,
    energy_edges: u.Quantity,
    offset_edges: u.Quantity,
    is_diffuse: bool,
) -> np.ndarray:
    """Return a distribution with the shape (n_energies, n_bins_of_the_distribution, n_offsets)."""
    events = events[events["true_source_fov_offset"] < offset_edges[-1]]
    offsets = events["true_source_fov_offset"].to_value(u.deg)
    n_rings = 1
    if is_diffuse:
        n_rings = int(np.clip(count_showers(events) // _MIN_SHOWERS_PER_RING, 1, _MAX_RINGS))
    inner_edges = np.quantile(offsets, np.linspace(0, 1, n_rings + 1)[1:-1])
    ring_of_event = np.searchsorted(inner_edges, offsets)

    distributions = []
    mean_squared_offsets = []
    for ring in np.unique(ring_of_event):
        in_ring = ring_of_event == ring
        distributions.append(
            _measure_in_ring(measure, events[in_ring], energy_edges, offset_edges[[0, -1]])
        )
        mean_squared_offsets.append(np.mean(offsets[in_ring] ** 2))
    centres = (offset_edges[1:] + offset_edges[:-1]).to_value(u.deg) / 2
    weights = _interpolation_weights(centres**2, np.array(mean_squared_offsets))
    return np.einsum("or,red->edo", weights, distributions)


def _measure_in_ring(
    measure: _Measurement, events: QTable, energy_edges: u.Quantity, whole_field: u.Quantity
) -> np.ndarray:
    _, first_event_of_shower = np.unique(events["shower"], return_index=True)
    log_energies = np.log(events["true_energy"].to_value(u.TeV))
    log_edges = np.log(energy_edges.to_value(u.TeV))
    n_showers, _ = np.histogram(log_energies[first_event_of_shower], log_edges)
    min_showers = np.clip(_MIN_FRACTION_PER_BIN * n_showers.sum(), *_SHOWERS_PER_BIN_RANGE)
    kept_edges = merge_bins(n_showers, min_showers)

    distributions = measure(events, energy_edges[kept_edges], whole_field)
    n_events, _ = np.histogram(log_energies, log_edges[kept_edges])
    summed_log_energies, _ = np.histogram(log_energies, log_edges[kept_edges], weights=log_energies)
    weights = _interpolation_weights(log_centres(energy_edges), summed_log_energies / n_events)
    return weights @ distributions


def _interpolation_weights(wanted: np.ndarray, measured: np.ndarray) -> np.ndarray:
    """Return the matrix of a linear interpolation that is constant beyond the measured points."""
    return np.column_stack([np.interp(wanted, measured, row) for row in np.eye(len(measured))])
