"""The reader of simulated samples, shared by the training, the IRFs and the performance report.

A sample is one ctapipe HDF5 file of Monte Carlo events. The reader pairs each triggered event
with its true shower. `shower_identity` tells which events are "throws" of the same shower.
"""

import warnings
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np
import tables
from astropy.table import Table
from ctapipe.core import ToolConfigurationError
from ctapipe.instrument import SubarrayDescription
from ctapipe.io import TableLoader, read_table

from ..engine.containers import GEOMETRY_PREFIX
from .rules.files import IMAGES_GROUP, SIMULATION_RUN_TABLE, TRIGGER_TABLE, explain_read_errors
from .shower_identity import ShowerIdentity, identify_showers

#: The true shower of each event.
SHOWER_TABLE = "/simulation/event/subarray/shower"
_DL2_SUBARRAY_GROUP = "/dl2/event/subarray"

#: sim_telarray's particle id of a gamma ray.
_GAMMA_PRIMARY_ID = 0
#: The default of ctapipe's ``shower_primary_id``, left by writers that do not know the particle.
_UNKNOWN_PRIMARY_ID = np.iinfo(np.int16).max


class DL2Events(NamedTuple):
    """The reconstructed events of a simulated sample."""

    #: One row for each event: trigger, pointing, true shower and all array-level DL2 columns.
    events: Table
    subarray: SubarrayDescription
    #: The group, such as ``geometry``, and the column prefix of each stored DL2 table.
    stored_tables: list[tuple[str, str]]


@dataclass(frozen=True)
class SimulatedSample:
    """The Monte Carlo truth of one file. Make it with `read_simulated_sample`.

    Attributes
    ----------
    path
        The file.
    showers
        The true shower of each event, row for row with the trigger table. It has ctapipe's
        columns and units: ``obs_id``, ``event_id``, ``true_energy``, ``true_alt`` and so on.
    runs
        ctapipe's simulation configuration, one row for each run; empty if the file has none.
    has_images
        Whether the file holds DL1 images.
    """

    path: Path
    showers: Table
    runs: Table
    has_images: bool

    @property
    def obs_id(self) -> np.ndarray:
        """The run of each event."""
        return np.asarray(self.showers["obs_id"], np.int64)

    @cached_property
    def identity(self) -> ShowerIdentity:
        """The shower of each event, as told by its true parameters."""
        return identify_showers(self.showers)

    @property
    def shower_number(self) -> np.ndarray:
        """For each event, a number for its shower that is unique within its run."""
        return self.identity.shower_number

    @property
    def throw_number(self) -> np.ndarray:
        """For each event, which throw of its shower it is."""
        return self.identity.throw_number

    @property
    def primary_ids(self) -> set[int]:
        """The particle ids of sim_telarray that occur. Events of unknown type are left out."""
        primary_ids = np.unique(self.showers["true_shower_primary_id"]).tolist()
        return set(primary_ids) - {_UNKNOWN_PRIMARY_ID}

    def require_particle(self, gamma_rays: bool) -> None:
        """Refuse a file of the wrong particle type. Events of unknown type are accepted.

        Parameters
        ----------
        gamma_rays
            True if the file must hold only gamma rays, and false if it must hold none.
        """
        if all((primary_id == _GAMMA_PRIMARY_ID) == gamma_rays for primary_id in self.primary_ids):
            return
        given_as = "gamma rays" if gamma_rays else "cosmic rays"
        found = "other particles than gamma rays" if gamma_rays else "gamma rays"
        raise ToolConfigurationError(
            f"{self.path} was given as {given_as}, but it holds {found}. Check which files "
            "follow --gamma and --proton."
        )

    def add_truth(self, events: Table) -> None:
        """Add the ``true_*`` columns to a table of this file's events, in place.

        Parameters
        ----------
        events
            A table with ``obs_id`` and ``event_id``, row for row with the trigger table.
        """
        if not _have_same_ids(events, self.showers):
            raise ToolConfigurationError(
                f"The DL2 tables of {self.path} do not match its trigger table row for row. "
                "Reconstruct the file again."
            )
        for name in self.showers.colnames:
            if name.startswith("true_"):
                events[name] = self.showers[name]

    def read_dl2(self) -> DL2Events:
        """Read the results of all reconstructors, beside the truth.

        Returns
        -------
        DL2Events
            All events of the file, valid or not.

        Raises
        ------
        ctapipe.core.ToolConfigurationError
            If the file cannot be read, has no events or no results of the 3D model, or if its DL2
            tables do not match its trigger table.
        """
        if len(self.showers) == 0:
            raise ToolConfigurationError(f"{self.path} holds no events. Leave it out.")
        # ctapipe's joins warn about the differing metadata of the tables, which does no harm.
        with (
            explain_read_errors(self.path),
            warnings.catch_warnings(action="ignore"),
            TableLoader(self.path) as loader,
        ):
            events = loader.read_subarray_events(simulated=False, observation_info=True)
            if f"{GEOMETRY_PREFIX}_omega" not in events.colnames:
                raise ToolConfigurationError(
                    f"{self.path} holds no results of the 3D model. Run ctapipe-3dmodel-apply on "
                    "the DL1 file with its images."
                )
            dl2_tables = loader.h5file.walk_nodes(_DL2_SUBARRAY_GROUP, "Table")
            stored_tables = [(table._v_parent._v_name, table.name) for table in dl2_tables]
            subarray = loader.subarray
        self.add_truth(events)
        return DL2Events(events, subarray, stored_tables)


def read_simulated_sample(path: Path) -> SimulatedSample:
    """Read the Monte Carlo truth of a DL1 or DL2 file.

    Parameters
    ----------
    path
        An HDF5 file in ctapipe's format.

    Returns
    -------
    SimulatedSample
        The true shower of each triggered event, and the configuration of the runs.

    Raises
    ------
    ctapipe.core.ToolConfigurationError
        If the file cannot be read, if any of its events has no true shower, or if repeated ids make
        the pairing of events and showers ambiguous.
    """
    with explain_read_errors(path), tables.open_file(path) as h5file:
        if SHOWER_TABLE not in h5file or TRIGGER_TABLE not in h5file:
            raise ToolConfigurationError(
                f"{path} holds no simulated showers. Give Monte Carlo simulations that were "
                "written with their true showers."
            )
        showers = read_table(h5file, SHOWER_TABLE)
        trigger_table = h5file.get_node(TRIGGER_TABLE)
        event_ids = Table({name: trigger_table.col(name) for name in ("obs_id", "event_id")})
        has_runs = SIMULATION_RUN_TABLE in h5file
        runs = read_table(h5file, SIMULATION_RUN_TABLE) if has_runs else Table()
        has_images = IMAGES_GROUP in h5file
    if not _have_same_ids(event_ids, showers):
        showers = _look_up_showers(event_ids, showers, path)
    return SimulatedSample(path, showers, runs, has_images)


def _have_same_ids(first: Table, second: Table) -> bool:
    """Tell whether two tables list the same events in the same order."""
    return all(np.array_equal(first[name], second[name]) for name in ("obs_id", "event_id"))


def _look_up_showers(event_ids: Table, showers: Table, path: Path) -> Table:
    """Return each event's shower, from a table that has other rows or another order."""
    row_of_id = {ids: row for row, ids in enumerate(showers.iterrows("obs_id", "event_id"))}
    rows = [row_of_id.get(ids) for ids in event_ids.iterrows("obs_id", "event_id")]
    if None in rows:
        raise ToolConfigurationError(f"{path} has events without a simulated shower. Leave it out.")
    if len(row_of_id) < len(showers):
        raise ToolConfigurationError(
            f"{path} holds several simulated showers with the same obs_id and event_id, so the "
            "events cannot be paired with them. Give each simulation run its own obs_id."
        )
    return showers[np.array(rows, np.int64)]
