"""Event weights that turn the simulated energy spectra into a chosen power law.

The weight of an event is the target spectrum divided by the simulated spectrum, both at its
true energy. The simulated spectrum is the sum over all runs of the same particle and zenith
angle. So runs with different energy ranges, spectral indices, scatter areas, view cones or
numbers of showers can be combined, within these limits:

- Each scatter area must be large enough to contain the cores of all showers that would trigger.
- Each view cone must be centred on the pointing.
- A point source, or a thin ring around the pointing, has no solid angle. Its showers are added as
  if they filled the largest cone.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import astropy.units as u
import numpy as np
from astropy.table import Table
from scipy.special import exprel

#: A run counts as having a fixed energy unless its highest energy exceeds its lowest by this
#: factor. A chosen value, which allows for rounding.
_MIN_ENERGY_RATIO = 1.001
#: A view cone that is a ring narrower than this, in degrees, stands for a point source in wobble
#: mode. A chosen value, well below the angular resolution.
_MIN_RING_WIDTH = 0.02


class _SimulatedRun(NamedTuple):
    """What one run has simulated, and which triggered events come from it."""

    #: The number of thrown showers. A shower counts once for each core position that it is used at.
    n_throws: int
    #: The area over which the cores are scattered, in m².
    area: float
    #: The exponent of the energy spectrum; negative for a falling one.
    spectral_index: float
    #: The simulated energy range, in TeV.
    energy_min: float
    energy_max: float
    #: The inner and the outer radius of the view cone, in degrees. Both are 0 for a point source.
    cone: tuple[float, float]
    #: Whether each event of the whole sample comes from this run.
    has_event: np.ndarray

    @property
    def has_spectrum(self) -> bool:
        """Whether showers were thrown over a range of energies, and over an area."""
        has_energy_range = self.energy_max > _MIN_ENERGY_RATIO * self.energy_min
        return has_energy_range and self.n_throws > 0 and self.area > 0

    @property
    def solid_angle(self) -> float:
        """The solid angle of the view cone, in sr; 0 for a point source."""
        inner, outer = self.cone
        if outer - inner < _MIN_RING_WIDTH:
            return 0.0
        return float(2 * np.pi * (np.cos(np.radians(inner)) - np.cos(np.radians(outer))))

    def showers_per_energy_and_area(self, energy: np.ndarray) -> np.ndarray:
        """Return the thrown spectrum in 1 / (TeV m²), summed over the view cone."""
        # The integral of E^index over the range. With exprel, it also holds for an index of -1.
        exponent = self.spectral_index + 1
        log_range = np.log(self.energy_max / self.energy_min)
        integral = self.energy_min**exponent * log_range * exprel(exponent * log_range)
        return np.asarray(self.n_throws / self.area * energy**self.spectral_index / integral)


def spectral_weights(
    events: Mapping[str, np.ndarray], runs: Table, target_index: np.ndarray
) -> np.ndarray:
    """Compute the weights that give the events the spectrum E^-index.

    Parameters
    ----------
    events
        The columns ``true_energy`` (TeV), ``true_offset`` (degrees from the pointing), ``file``
        (the number of the event's file), ``obs_id``, ``is_gamma`` and ``zenith``, each of shape
        (n_events,). Only runs with exactly the same value of ``zenith`` are combined.
    runs
        ctapipe's simulation configuration of each run, with the added column ``file``.
    target_index
        The spectral index for each event; positive for a falling spectrum. The sign is opposite
        to that of ctapipe's ``spectral_index``.

    Returns
    -------
    numpy.ndarray
        The weight of each event in arbitrary units. It is NaN if the event's run has a fixed
        energy, no showers or no scatter area, or is missing from ``runs``.
    """
    energy = events["true_energy"]
    weights = np.full(len(energy), np.nan)
    for similar_runs in _group_runs(events, runs):
        in_group = np.any([run.has_event for run in similar_runs], axis=0)
        target_spectrum = energy[in_group] ** -target_index[in_group]
        weights[in_group] = target_spectrum / _thrown_spectrum(similar_runs, events, in_group)
    return weights


def _group_runs(events: Mapping[str, np.ndarray], runs: Table) -> list[list[_SimulatedRun]]:
    """Group the runs by particle and zenith angle. Skip those without events or a spectrum."""
    groups = defaultdict(list)
    for row in runs:
        has_event = (events["file"] == row["file"]) & (events["obs_id"] == row["obs_id"])
        run = _read_run(row, has_event)
        if has_event.any() and run.has_spectrum:
            first_event = np.argmax(has_event)
            groups[events["is_gamma"][first_event], events["zenith"][first_event]].append(run)
    return list(groups.values())


def _read_run(row: Table.Row, has_event: np.ndarray) -> _SimulatedRun:
    def get_value(name: str, unit: u.Unit) -> float:
        return float(row[name] * row.table[name].unit.to(unit))

    return _SimulatedRun(
        n_throws=int(row["n_showers"]) * int(row["shower_reuse"]),
        area=np.pi * get_value("max_scatter_range", u.m) ** 2,
        spectral_index=float(row["spectral_index"]),
        energy_min=get_value("energy_range_min", u.TeV),
        energy_max=get_value("energy_range_max", u.TeV),
        cone=(get_value("min_viewcone_radius", u.deg), get_value("max_viewcone_radius", u.deg)),
        has_event=has_event,
    )


def _thrown_spectrum(
    runs: Sequence[_SimulatedRun], events: Mapping[str, np.ndarray], in_group: np.ndarray
) -> np.ndarray:
    """Return, for each event of a group, the summed spectra of the runs that cover it."""
    energy = events["true_energy"][in_group]
    offset = events["true_offset"][in_group]
    # The solid angle is a common factor, unless there are diffuse runs in different view cones.
    solid_angles = {run.cone: run.solid_angle for run in runs if run.solid_angle > 0}

    total = np.zeros(len(energy))
    for run in runs:
        spectrum = run.showers_per_energy_and_area(energy)
        is_covered = (run.energy_min <= energy) & (energy <= run.energy_max)
        if len(solid_angles) > 1 and run.cone in solid_angles:
            # The same number of showers lies more densely in a smaller cone.
            spectrum *= max(solid_angles.values()) / run.solid_angle
            inner, outer = run.cone
            is_covered &= (inner <= offset) & (offset <= outer)
        # Rounding can put an event just outside the ranges of the run that it comes from.
        is_covered |= run.has_event[in_group]
        total += np.where(is_covered, spectrum, 0.0)
    return total
