"""Simulated events as a table of plain arrays, and the reader that joins DL2 files into one.

The bootstrap selects rows thousands of times, which is quicker with a dictionary of arrays
than with an astropy table.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from astropy.table import vstack
from ctapipe.core import ToolConfigurationError

from ..io.simulated_events import read_simulated_sample
from .file_columns import PROVENANCE_COLUMNS, read_event_columns
from .spectral_weights import spectral_weights

#: Pointings within this many degrees count as one zenith angle. A chosen value: a larger one
#: gives more events in each group, but mixes different energy thresholds.
_ZENITH_GROUP_WIDTH = 3.0


@dataclass(frozen=True)
class EventSample:
    """A table of events. ``sample[name]`` is a column, and ``len(sample)`` counts the events.

    Attributes
    ----------
    columns
        Arrays of shape (n_events,) by name. The column ``shower`` is required: events that are
        throws of the same simulated shower have the same number in it. The results of a
        reconstructor are in the columns ``theta:NAME``, ``energy:NAME`` and ``score:NAME``.
    """

    columns: dict[str, np.ndarray]

    def __len__(self) -> int:
        return len(self.columns["shower"])

    def __getitem__(self, name: str) -> np.ndarray:
        return self.columns[name]

    @property
    def n_showers(self) -> int:
        """The number of different simulated showers among the events."""
        return len(np.unique(self.columns["shower"]))

    def where(self, rows: np.ndarray) -> "EventSample":
        """Return a sample with some of the events.

        Parameters
        ----------
        rows
            A boolean mask of shape (n_events,), or row indices, which may repeat.
        """
        return EventSample({name: values[rows] for name, values in self.columns.items()})

    def only(self, *names: str) -> "EventSample":
        """Return a sample with some of the columns, which is quicker to resample.

        Parameters
        ----------
        *names
            The columns to keep. The column ``shower`` is always kept.
        """
        return EventSample({name: self.columns[name] for name in ("shower", *names)})

    def where_finite(self, names: Sequence[str]) -> "EventSample":
        """Return the events that have a finite value in each of some columns.

        Parameters
        ----------
        names
            The columns to check. The column ``true_energy`` is always checked.
        """
        is_finite = np.isfinite(self["true_energy"])
        for name in names:
            is_finite &= np.isfinite(self[name])
        return self.where(is_finite)

    def reconstructor_columns(self, kind: str) -> list[str]:
        """Return the names of the columns with one kind of result, the 3D model's first.

        Parameters
        ----------
        kind
            ``theta``, ``energy`` or ``score``. Columns without any valid value are left out.
        """
        names = sorted(
            name
            for name, values in self.columns.items()
            if name.startswith(f"{kind}:") and np.isfinite(values).any()
        )
        of_3d_model = [name for name in names if ":ShowerModel3D" in name]
        of_others = [name for name in names if name not in of_3d_model]
        return of_3d_model + of_others


def read_weighted_samples(
    gamma_paths: Sequence[Path],
    proton_paths: Sequence[Path],
    gamma_index: float,
    proton_index: float,
) -> tuple[EventSample, EventSample]:
    """Read all triggered events of simulated DL2 files, and weight them to power laws.

    Parameters
    ----------
    gamma_paths, proton_paths
        DL2 files with results of the 3D model. One of the two lists may be empty.
    gamma_index, proton_index
        The events are weighted to the spectrum E^-index.

    Returns
    -------
    gammas, protons : EventSample
        The events of all files, with the columns below.

    Raises
    ------
    ctapipe.core.ToolConfigurationError
        If a file cannot be used: for example, if it holds the wrong particles, no results of the
        3D model or no simulation configuration. Also if the files mix the two light models.

    Notes
    -----
    Angles are in degrees, lengths in metres, energies in TeV and depths in g/cm². A value that
    was not reconstructed is NaN, or false for a flag.

    ``file``, ``obs_id``, ``shower``, ``is_gamma``
        The position of the file among all paths; the run; a number for the simulated shower
        that is unique over all files; whether the particle is a gamma ray.
    ``weight``
        The spectral weight, in arbitrary units. It is NaN for runs that cannot be weighted, such as
        those at a fixed energy.
    ``zenith``
        The zenith angle of the pointing, in whole degrees. Similar pointings share one value.
    ``multiplicity``, ``n_images``
        The number of triggered telescopes, and of images that the 3D model used.
    ``true_energy``, ``true_depth``, ``core_x``, ``core_y``
        The true energy, depth of shower maximum and core position (north and west).
    ``true_impact``
        The distance of the true shower axis from the centre of the array.
    ``true_offset``, ``offset``
        The angle from the pointing to the true direction, and to the 3D model's direction.
    ``cos_zenith``
        The cosine of the zenith angle of the 3D model's direction.
    ``radius``, ``intensity``
        The 3D model's ``ang_distance_uncert``, and its ``average_intensity`` in p.e.
    ``omega``, ``sigma_t``, ``slant_depth``, ``n_cherenkov``, ``is_physical``, ``is_gamma_like``
        The 3D model's DL2 columns of these names.
    ``selected``
        Whether the event passes the paper's cuts or has a single image.
    ``refined``
        Whether the refined model made the row, and not the paper's model.
    ``calibration``, ``atmosphere``, ``optical_efficiency``
        Texts that record the configuration of the reconstruction.
    ``theta:NAME``, ``energy:NAME``, ``score:NAME``
        For each reconstructor in the files: the angle from its direction to the true one, its
        energy, and its gammaness.
    """
    columns_of_files = []
    runs_of_files = []
    for file_number, path in enumerate([*gamma_paths, *proton_paths]):
        simulation = read_simulated_sample(path)
        file_columns = read_event_columns(simulation, is_gamma=file_number < len(gamma_paths))
        if len(simulation.runs) == 0:
            raise ToolConfigurationError(
                f"{path} holds no simulation configuration, so its events cannot be weighted to "
                "a spectrum. Write the file again from the simulation's output."
            )
        # Different files may use the same obs_id, so a run is identified by its file too.
        file_columns["file"] = np.full(len(file_columns["shower"]), file_number)
        simulation.runs["file"] = file_number
        columns_of_files.append(file_columns)
        runs_of_files.append(simulation.runs)

    columns = _concatenate_columns(columns_of_files)
    if len(np.unique(columns["refined"])) > 1:
        raise ToolConfigurationError(
            "The files mix the paper's model and the refined one. Make one report for each."
        )
    columns["shower"] = _number_showers(columns)
    columns["zenith"] = _merge_similar_zeniths(columns["zenith"])

    is_gamma = columns["is_gamma"]
    runs = vstack(runs_of_files, metadata_conflicts="silent")
    target_index = np.where(is_gamma, gamma_index, proton_index)
    columns["weight"] = spectral_weights(columns, runs, target_index)

    events = EventSample(columns)
    return events.where(is_gamma), events.where(~is_gamma)


def provenance_warnings(*samples: EventSample) -> list[str]:
    """Return a warning for each setting of the reconstruction in which the events differ.

    Parameters
    ----------
    *samples
        Samples from `read_weighted_samples`.
    """
    messages = []
    for name in PROVENANCE_COLUMNS:
        values: set[str] = set()
        for sample in samples:
            values.update(sample[name])
        if len(values) > 1:
            messages.append(
                f"The inputs differ in their {name}: {', '.join(sorted(values))}. Unless that is "
                "intended, reconstruct them all with one configuration."
            )
    return messages


def _concatenate_columns(
    columns_of_files: Sequence[dict[str, np.ndarray]],
) -> dict[str, np.ndarray]:
    """Join the files. A reconstructor that is missing from a file gets NaN for its events."""
    names: list[str] = []
    for file_columns in columns_of_files:
        names += [name for name in file_columns if name not in names]

    columns = {}
    for name in names:
        parts = []
        for file_columns in columns_of_files:
            if name in file_columns:
                parts.append(file_columns[name])
            else:
                parts.append(np.full(len(file_columns["shower"]), np.nan))
        columns[name] = np.concatenate(parts)
    return columns


def _number_showers(columns: dict[str, np.ndarray]) -> np.ndarray:
    """Return a number for each event's shower that is unique over all files and runs."""
    shower_keys = np.column_stack([columns["file"], columns["obs_id"], columns["shower"]])
    _, shower_numbers = np.unique(shower_keys, axis=0, return_inverse=True)
    return shower_numbers.ravel()


def _merge_similar_zeniths(zenith: np.ndarray) -> np.ndarray:
    """Replace each zenith angle by the rounded mean of the distinct angles in its group.

    A group starts at the smallest angle that is left, and is `_ZENITH_GROUP_WIDTH` wide.
    """
    angles, angle_of_event = np.unique(zenith, return_inverse=True)
    merged_angles = angles.copy()
    start = 0
    while start < len(angles):
        stop = int(np.searchsorted(angles, angles[start] + _ZENITH_GROUP_WIDTH))
        # Without this, the loop would never pass an angle that is NaN.
        stop = max(stop, start + 1)
        merged_angles[start:stop] = np.round(angles[start:stop].mean())
        start = stop
    return merged_angles[angle_of_event]
