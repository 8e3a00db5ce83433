"""What the files of an observed run say about it, apart from images and reconstructions."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import astropy.units as u
import numpy as np
import tables
from astropy.coordinates import SkyCoord
from astropy.table import Table, vstack
from astropy.time import Time
from ctapipe.containers import CoordinateFrameType
from ctapipe.core import ToolConfigurationError
from ctapipe.io import read_table

from ..io.rules.drive_log import (
    DRIVE_LOG_GROUP,
    OBSERVATION_BLOCK_TABLE,
    DriveLog,
    read_telescope_tables,
)
from ..io.rules.event_index import NON_SHOWER_EVENT_TYPES
from ..io.rules.files import TELESCOPE_TRIGGER_TABLE, TRIGGER_TABLE, explain_read_errors
from .intervals import NO_INTERVALS, Intervals

#: Times are given in seconds since this moment, 1 January 2001. It is also the reference time of
#: the DL3 files.
EPOCH = Time(51910, format="mjd", scale="tt")
#: An earlier time than this, about the year 1988, is a default value and not a measurement.
EARLIEST_TIME = -4e8
_SIMULATED_EVENTS_GROUP = "/simulation/event"


class UnusableRunError(ToolConfigurationError):
    """A run has no usable times or pointing. The other runs can still be processed."""


@dataclass(frozen=True)
class RunRecord:
    """The triggers, the observation block and the drive logs of one run.

    The arrays have one entry for each event of the trigger tables, in the order of the files.
    """

    obs_id: int
    #: Such as "Run 7 in run.h5", to begin an error message.
    name: str
    event_id: np.ndarray
    #: Whether the event was triggered by a shower, and is no pedestal or other calibration event.
    is_shower: np.ndarray
    #: The time of the array trigger.
    array_times: np.ndarray
    #: The earliest and the latest trigger time of the event's telescopes; NaN if they have none.
    first_telescope_times: np.ndarray
    last_telescope_times: np.ndarray
    #: The start and the stop in the observation block; empty if they are not given.
    block_span: Intervals
    #: The pointing in the observation block, if that is given in ICRS.
    block_pointing: SkyCoord | None
    #: The drive logs, by telescope id.
    drive_logs: dict[int, DriveLog]


def to_seconds(times: Time) -> np.ndarray:
    """Convert astropy times to seconds since `EPOCH`."""
    return np.asarray((times - EPOCH).to_value(u.s))


def to_astropy_time(seconds: np.ndarray | float) -> Time:
    """Convert seconds since `EPOCH` to astropy times, on the TT scale."""
    return EPOCH + seconds * u.s


def group_files_by_run(paths: Sequence[Path], allow_empty: bool = False) -> dict[int, list[Path]]:
    """Find the files that hold the events of each run.

    Parameters
    ----------
    paths
        ctapipe HDF5 files. A path that is given twice counts once.
    allow_empty
        Whether a file without a trigger table is ignored. By default it is refused.

    Returns
    -------
    dict
        The paths by ``obs_id``, in ascending order of that id.
    """
    paths_by_run = defaultdict(list)
    for path in dict.fromkeys(paths):
        with explain_read_errors(path), tables.open_file(path) as h5file:
            if TRIGGER_TABLE not in h5file:
                if allow_empty:
                    continue
                raise ToolConfigurationError(f"{path} holds no events. Give DL2 files.")
            obs_ids = np.unique(h5file.get_node(TRIGGER_TABLE).col("obs_id"))
        for obs_id in obs_ids.tolist():
            paths_by_run[obs_id].append(path)
    return dict(sorted(paths_by_run.items()))


def read_run_record(
    obs_id: int, paths: Sequence[Path], monitoring_paths: Sequence[Path] = ()
) -> RunRecord:
    """Read the record of one run.

    Parameters
    ----------
    obs_id
        The run.
    paths
        The DL1 or DL2 files that hold its events. They may hold other runs too.
    monitoring_paths
        Further files with drive logs.

    Returns
    -------
    RunRecord

    Raises
    ------
    UnusableRunError
        If the run is a simulation.
    """
    name = f"Run {obs_id} in {paths[0]}"
    event_tables = []
    block = Table()
    for path in paths:
        with explain_read_errors(path), tables.open_file(path) as h5file:
            if _SIMULATED_EVENTS_GROUP in h5file:
                raise UnusableRunError(
                    f"{name} is simulated, and has no times on the sky. Give observed runs, or "
                    "make one with ctapipe_3dmodel.mock_run.mock_run."
                )
            event_tables.append(_read_events(h5file, obs_id))
            if len(block) == 0 and OBSERVATION_BLOCK_TABLE in h5file:
                block = _read_rows_of_run(h5file, OBSERVATION_BLOCK_TABLE, obs_id)
    events = vstack(event_tables)
    return RunRecord(
        obs_id=obs_id,
        name=name,
        **{column: np.asarray(events[column]) for column in events.colnames},
        block_span=_read_block_span(block),
        block_pointing=_read_block_pointing(block),
        drive_logs=_read_joined_drive_logs([*paths, *monitoring_paths]),
    )


def _read_rows_of_run(h5file: tables.File, table_path: str, obs_id: int) -> Table:
    table = read_table(h5file, table_path)
    return table[table["obs_id"] == obs_id]


def _read_events(h5file: tables.File, obs_id: int) -> Table:
    """Return the per-event fields of `RunRecord`, for the events of a run in one file."""
    triggers = _read_rows_of_run(h5file, TRIGGER_TABLE, obs_id)
    event_id = np.asarray(triggers["event_id"], np.int64)
    first_times, last_times = _read_telescope_times(h5file, obs_id, event_id)
    columns = {
        "event_id": event_id,
        "is_shower": ~np.isin(triggers["event_type"], list(NON_SHOWER_EVENT_TYPES)),
        "array_times": to_seconds(triggers["time"]),
        "first_telescope_times": first_times,
        "last_telescope_times": last_times,
    }
    return Table(columns)


def _read_telescope_times(
    h5file: tables.File, obs_id: int, event_id: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the earliest and the latest telescope trigger of each event; NaN without any."""
    first_times = np.full(len(event_id), np.nan)
    last_times = np.full(len(event_id), np.nan)
    has_unique_ids = len(np.unique(event_id)) == len(event_id)
    if TELESCOPE_TRIGGER_TABLE not in h5file or not has_unique_ids:
        return first_times, last_times

    triggers = _read_rows_of_run(h5file, TELESCOPE_TRIGGER_TABLE, obs_id)
    triggers = triggers[np.isin(triggers["event_id"], event_id)]
    if len(triggers) == 0:
        return first_times, last_times
    times = to_seconds(triggers["time"])
    times[times < EARLIEST_TIME] = np.nan
    order = np.argsort(event_id)
    trigger_event_id = np.asarray(triggers["event_id"], np.int64)
    event_rows = order[np.searchsorted(event_id, trigger_event_id, sorter=order)]
    np.fmin.at(first_times, event_rows, times)
    np.fmax.at(last_times, event_rows, times)
    return first_times, last_times


def _read_block_span(block: Table) -> Intervals:
    if len(block) == 0:
        return NO_INTERVALS
    start = to_seconds(block["actual_start_time"])[0]
    duration = float(block["actual_duration"].quantity[0].to_value(u.s))
    return Intervals.union_of(start, start + duration)


def _read_block_pointing(block: Table) -> SkyCoord | None:
    if len(block) == 0 or block["subarray_pointing_frame"][0] != CoordinateFrameType.ICRS.value:
        return None
    right_ascension = block["subarray_pointing_lon"].quantity[0]
    declination = block["subarray_pointing_lat"].quantity[0]
    if not np.isfinite(right_ascension + declination):
        return None
    return SkyCoord(right_ascension, declination)


def _read_joined_drive_logs(paths: Sequence[Path]) -> dict[int, DriveLog]:
    """Return each telescope's drive log, joined from the parts that some files hold."""
    parts_by_telescope = defaultdict(list)
    for path in paths:
        with explain_read_errors(path), tables.open_file(path) as h5file:
            for tel_id, table in read_telescope_tables(h5file, DRIVE_LOG_GROUP).items():
                if len(table):
                    parts_by_telescope[tel_id].append(table["time", "altitude", "azimuth"])
    return {
        tel_id: DriveLog(vstack(parts, metadata_conflicts="silent"), extrapolate=False)
        for tel_id, parts in parts_by_telescope.items()
    }
