"""Event weights that turn the simulated energy spectra into a chosen power law.

The weight of an event is the target spectrum divided by the simulated spectrum, both at its
true energy. The simulated spectrum is the sum over all runs of the same particle and zenith
angle. So runs with different energy ranges, spectral indices or sizes can be combined.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import astropy.units as u
import numpy as np
from astropy.table import Table
from pyirf.simulations import SimulatedEventsInfo
from pyirf.spectral import POINT_SOURCE_FLUX_UNIT, PowerLaw

#: Each simulated spectral index is moved by this much, since pyirf's normalisation divides by
#: zero at an index of exactly -1. The value is chosen to be too small to matter otherwise.
_INDEX_OFFSET = 1e-6
#: A run counts as having a fixed energy unless its highest energy exceeds its lowest by this
#: factor. A chosen value, which allows for rounding.
_MIN_ENERGY_RATIO = 1.001


class _SimulatedRun(NamedTuple):
    #: The flux that would give the run's showers in one second.
    flux: PowerLaw
    #: The simulated energy range, in TeV.
    energy_min: float
    energy_max: float
    #: Whether each event of the whole sample comes from this run.
    has_event: np.ndarray


def spectral_weights(
    events: Mapping[str, np.ndarray], runs: Table, target_index: np.ndarray
) -> np.ndarray:
    """Compute the weights that give the events the spectrum E^-index.

    Parameters
    ----------
    events
        The columns ``true_energy`` (TeV), ``file``, ``obs_id``, ``is_gamma`` and ``zenith``,
        each of shape (n_events,).
    runs
        ctapipe's simulation configuration of each run, with the added column ``file``.
    target_index
        The spectral index for each event; positive for a falling spectrum.

    Returns
    -------
    numpy.ndarray
        The weight of each event in arbitrary units, and NaN if its run has no spectrum.
    """
    energy = events["true_energy"]
    weights = np.full(len(energy), np.nan)
    for similar_runs in _group_runs(events, runs):
        in_group = np.any([run.has_event for run in similar_runs], axis=0)
        target_flux = energy[in_group] ** -target_index[in_group]
        weights[in_group] = target_flux / _total_flux(similar_runs, energy, in_group)
    return weights


def _group_runs(events: Mapping[str, np.ndarray], runs: Table) -> list[list[_SimulatedRun]]:
    """Group the runs by particle and zenith angle. Skip those without events or a spectrum."""
    groups = defaultdict(list)
    for row in runs:
        has_event = (events["file"] == row["file"]) & (events["obs_id"] == row["obs_id"])
        if not has_event.any():
            continue
        flux = _simulated_flux(row)
        if flux is None:
            continue
        run = _SimulatedRun(
            flux=flux,
            energy_min=row["energy_range_min"] * runs["energy_range_min"].unit.to(u.TeV),
            energy_max=row["energy_range_max"] * runs["energy_range_max"].unit.to(u.TeV),
            has_event=has_event,
        )
        first_event = np.argmax(has_event)
        groups[events["is_gamma"][first_event], events["zenith"][first_event]].append(run)
    return list(groups.values())


def _simulated_flux(row: Table.Row) -> PowerLaw | None:
    """Return a run's flux, summed over its view cone; None if the run has no spectrum."""
    columns = row.table.columns
    energy_min = row["energy_range_min"] * columns["energy_range_min"].unit
    energy_max = row["energy_range_max"] * columns["energy_range_max"].unit
    max_impact = row["max_scatter_range"] * columns["max_scatter_range"].unit
    n_throws = int(row["n_showers"]) * int(row["shower_reuse"])
    has_energy_range = energy_max > _MIN_ENERGY_RATIO * energy_min
    if not (has_energy_range and n_throws > 0 and max_impact > 0):
        return None
    spectral_index = row["spectral_index"] + _INDEX_OFFSET
    if row["spectral_index"] == -1:
        # pyirf refuses an index above -1. So close to -1, it also needs double precision.
        spectral_index = np.float64(-1 - _INDEX_OFFSET)
    # With a view cone of zero, diffuse runs get the same unit of flux as point-like ones.
    simulation_info = SimulatedEventsInfo(
        n_showers=n_throws,
        energy_min=energy_min,
        energy_max=energy_max,
        max_impact=max_impact,
        spectral_index=spectral_index,
        viewcone_min=0 * u.deg,
        viewcone_max=0 * u.deg,
    )
    return PowerLaw.from_simulation(simulation_info, 1 * u.s)


def _total_flux(
    runs: Sequence[_SimulatedRun], energy: np.ndarray, in_group: np.ndarray
) -> np.ndarray:
    """Return, for each event of a group, the summed flux of the runs that cover its energy."""
    total = np.zeros(in_group.sum())
    for run in runs:
        in_range = (run.energy_min <= energy) & (energy <= run.energy_max)
        # Rounding can put an event just outside the range of the run that it comes from.
        is_covered = (in_range | run.has_event)[in_group]
        flux = run.flux(energy[in_group] * u.TeV).to_value(POINT_SOURCE_FLUX_UNIT)
        total += np.where(is_covered, flux, 0.0)
    return total
