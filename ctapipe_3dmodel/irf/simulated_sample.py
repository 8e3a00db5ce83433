"""A simulated sample of one kind of particle at one pointing, ready for the IRFs."""

from dataclasses import dataclass
from pathlib import Path

import astropy.units as u
import numpy as np
import tables
from astropy.coordinates import angular_separation
from astropy.table import QTable
from ctapipe.core import ToolConfigurationError
from pyirf.utils import calculate_source_fov_offset, calculate_theta

from ..good_time.tracking import angle_between, average_directions, to_unit_vectors
from ..io.rules.drive_log import read_fixed_pointings
from ..io.rules.files import explain_read_errors
from ..io.simulated_events import SimulatedSample, read_simulated_sample
from .array_state import ArrayState, describe_array_state
from .completeness import require_all_events
from .dl2_events import SelectedEvents, read_selected_events
from .event_selection import EventSelection
from .provenance import SampleProvenance
from .thrown_showers import ThrownShowers, read_thrown_showers
from .view_cone import PointSource, ViewCone, find_thrown_directions

#: The particle ids of sim_telarray that each kind of cosmic ray may have. Positrons count as
#: electrons.
_PRIMARY_IDS = {"proton": {101}, "electron": {1, -1}}
#: The runs of a sample must point within this angle of each other. ctapipe's IRF tools allow a
#: standard deviation of 0.001° in altitude, which two runs reach at this distance.
_POINTING_TOLERANCE = 0.002 * u.deg


@dataclass(frozen=True)
class IrfSample:
    """The reconstructed events of a simulation, and what was thrown to get them."""

    #: "gamma", "proton" or "electron".
    particle: str
    #: The events that have a direction and an energy. Besides the columns of
    #: `SelectedEvents.events` and the true shower, they have pyirf's ``theta``,
    #: ``true_source_fov_offset`` and ``reco_source_fov_offset``. The column ``shower`` numbers
    #: their showers from 0.
    events: QTable
    thrown: ThrownShowers
    directions: PointSource | ViewCone
    provenance: SampleProvenance
    telescopes: ArrayState
    #: The pointing, in degrees.
    zenith: float
    azimuth: float


def read_irf_sample(path: Path, selection: EventSelection, particle: str) -> IrfSample:
    """Read a simulated DL2 file, and check that IRFs can be made from it.

    Parameters
    ----------
    path
        The file.
    selection
        The cuts.
    particle
        What the user has given the file as: "gamma", "proton" or "electron".

    Returns
    -------
    IrfSample

    Raises
    ------
    ctapipe.core.ToolConfigurationError
        If the file holds other particles or several pointings, lacks events, or does not say
        correctly what was thrown.
    """
    dl2 = read_selected_events(path, selection)
    truth = read_simulated_sample(path)
    _require_particle(truth, particle)
    events = dl2.events
    truth.add_truth(events)
    _require_one_pointing(events, path)
    thrown = read_thrown_showers(truth)
    require_all_events(truth, thrown)

    events["shower"] = _number_showers(truth)
    events["theta"] = calculate_theta(events, events["true_az"], events["true_alt"])
    for prefix in ("true", "reco"):
        events[f"{prefix}_source_fov_offset"] = calculate_source_fov_offset(events, prefix)
    directions = find_thrown_directions(events, truth.runs, path)
    if particle != "gamma" and isinstance(directions, PointSource):
        raise ToolConfigurationError(
            f"{path} holds a point source, not diffuse particles. Give {particle}s that were "
            "thrown in a view cone."
        )

    is_reconstructed = np.isfinite(events["reco_energy"]) & np.isfinite(events["reco_alt"])
    return IrfSample(
        particle=particle,
        events=events[is_reconstructed],
        thrown=thrown,
        directions=directions,
        provenance=dl2.provenance,
        telescopes=_describe_telescopes(dl2, path),
        zenith=float(90 - events["pointing_alt"][0].to_value(u.deg)),
        azimuth=float(events["pointing_az"][0].to_value(u.deg) % 360),
    )


def count_showers(events: QTable) -> int:
    """Return the number of different showers among some events of an `IrfSample`."""
    return len(np.unique(events["shower"]))


def _require_particle(truth: SimulatedSample, particle: str) -> None:
    truth.require_particle(gamma_rays=particle == "gamma")
    if particle == "gamma":
        return
    other_ids = truth.primary_ids - _PRIMARY_IDS[particle]
    if other_ids:
        raise ToolConfigurationError(
            f"{truth.path} was given as {particle}s, but it holds particles with the ids "
            f"{sorted(other_ids)}. They would be weighted to the wrong spectrum. Check which files "
            "were given as protons and as electrons."
        )


def _require_one_pointing(events: QTable, path: Path) -> None:
    azimuth = events["pointing_az"].astype(float)
    altitude = events["pointing_alt"].astype(float)
    distances = angular_separation(azimuth, altitude, azimuth[0], altitude[0]).to(u.deg)
    if not np.isfinite(distances).all():
        raise ToolConfigurationError(
            f"{path} does not give the pointing of the array. Store it in the observation block."
        )
    if distances.max() > _POINTING_TOLERANCE:
        other_run = events["obs_id"][distances.argmax()]
        raise ToolConfigurationError(
            f"{path} holds several pointings: the runs {events['obs_id'][0]} and {other_run} are "
            f"{distances.max().value:.3g}° apart. Make IRFs for each pointing by itself, or leave "
            "out the odd run."
        )


def _number_showers(truth: SimulatedSample) -> np.ndarray:
    """Return a number for each event's shower that is unique over all runs."""
    _, run_index = np.unique(truth.obs_id, return_inverse=True)
    numbers, number_index = np.unique(truth.shower_number, return_inverse=True)
    keys = run_index * len(numbers) + number_index
    _, first_rows, key_index = np.unique(keys, return_index=True, return_inverse=True)
    # Numbered in the order of the file, the showers get the same draws whatever their event ids.
    return np.argsort(np.argsort(first_rows))[key_index]


def _describe_telescopes(dl2: SelectedEvents, path: Path) -> ArrayState:
    is_used = np.asarray(dl2.events["telescopes"])
    n_valid = np.count_nonzero(is_used.any(axis=1))
    shares = {
        int(tel_id): float(n_events / n_valid)
        for tel_id, n_events in zip(dl2.subarray.tel_ids, is_used.sum(axis=0), strict=True)
        if n_events > 0
    }

    with explain_read_errors(path), tables.open_file(path) as h5file:
        pointings = read_fixed_pointings(h5file)
    directions = {}
    for tel_id in shares.keys() & pointings.keys():
        altitude, azimuth = next(iter(pointings[tel_id].values()))
        directions[tel_id] = to_unit_vectors(altitude, azimuth)
    divergences = {
        tel_id: angle_between(direction, average_directions(directions.values())).item()
        for tel_id, direction in directions.items()
    }
    return describe_array_state(dl2.subarray, shares, divergences)
