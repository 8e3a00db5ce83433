"""The pointing of many events at once, from the tables that ctapipe's event source would use.

A file gives the pointing of its telescopes in one of three ways. The first that it has is used:

1. drive logs, which are interpolated to each telescope's trigger time;
2. a fixed pointing for each run, as in simulations;
3. the tables of files written before ctapipe 0.21, of which the row nearest in time counts.
"""

from functools import cached_property

import numpy as np
import tables
from astropy.table import Table
from astropy.time import Time
from ctapipe.containers import CoordinateFrameType
from ctapipe.io import read_table

from ..rules.drive_log import (
    OBSERVATION_BLOCK_TABLE,
    angles_in_radians,
    collect_run_pointings,
    read_drive_logs,
    read_fixed_pointings,
    read_telescope_tables,
)
from ..rules.event_index import MISSING_ROW, EventIndex
from ..rules.files import TELESCOPE_TRIGGER_TABLE, TRIGGER_TABLE

#: Where ctapipe stored the pointing of each telescope before its version 0.21.
_LEGACY_POINTING_GROUP = "/dl1/monitoring/telescope/pointing"


class PointingReader:
    """Reads pointings for rows of the trigger table.

    Each result is an array of shape (n_events, 2), with altitude (the angle above the horizon) and
    azimuth in radians. They are NaN where the file does not give them.

    Parameters
    ----------
    h5file
        An open ctapipe file.
    index
        The events of that file.
    extrapolate
        Whether to continue the drive logs beyond their ends.
    """

    def __init__(self, h5file: tables.File, index: EventIndex, extrapolate: bool) -> None:
        self._h5file = h5file
        self._index = index
        self._drive_logs = read_drive_logs(h5file, extrapolate)
        self._fixed_pointings = {} if self._drive_logs else read_fixed_pointings(h5file)
        self._legacy_tables = {}
        if not self._drive_logs and not self._fixed_pointings:
            self._legacy_tables = read_telescope_tables(h5file, _LEGACY_POINTING_GROUP)

        # Only drive logs need the pairing, but it also refuses files that were merged wrongly.
        trigger_pairings = index.pair_telescope_triggers(h5file)
        self._trigger_pairings = trigger_pairings if self._drive_logs else {}

        # As in ctapipe's event source, a pointing in sky coordinates is not converted. The array's
        # altitude and azimuth are then NaN.
        blocks = read_table(h5file, OBSERVATION_BLOCK_TABLE)
        is_horizontal = blocks["subarray_pointing_frame"] == CoordinateFrameType.ALTAZ.value
        self._array_pointings = collect_run_pointings(
            blocks[is_horizontal],
            altitude_column="subarray_pointing_lat",
            azimuth_column="subarray_pointing_lon",
            filename=h5file.filename,
        )

    @cached_property
    def event_times(self) -> Time:
        """The time of every event in the trigger table."""
        return read_table(self._h5file, TRIGGER_TABLE)["time"]

    @cached_property
    def _telescope_trigger_times(self) -> Time:
        return read_table(self._h5file, TELESCOPE_TRIGGER_TABLE)["time"]

    def read_array_pointing(self, event_rows: np.ndarray) -> np.ndarray:
        """Return the pointing of the array."""
        return look_up_by_run(self._array_pointings, self._index.obs_id[event_rows], n_values=2)

    def read_telescope_pointing(self, tel_id: int, event_rows: np.ndarray) -> np.ndarray:
        """Return the pointing of a telescope, for events in which it triggered."""
        if tel_id in self._drive_logs:
            return self._interpolate_drive_log(tel_id, event_rows)
        if tel_id in self._legacy_tables:
            return _find_nearest_pointing(self._legacy_tables[tel_id], self.event_times[event_rows])
        pointing_of_run = self._fixed_pointings.get(tel_id, {})
        return look_up_by_run(pointing_of_run, self._index.obs_id[event_rows], n_values=2)

    def _interpolate_drive_log(self, tel_id: int, event_rows: np.ndarray) -> np.ndarray:
        """Interpolate to the telescope's trigger times or, where it has none, the event times."""
        trigger_rows = np.full(len(event_rows), MISSING_ROW)
        if tel_id in self._trigger_pairings:
            positions = np.searchsorted(self._index.events_with_telescope(tel_id), event_rows)
            trigger_rows = self._trigger_pairings[tel_id].rows[positions]
        has_time = trigger_rows != MISSING_ROW

        drive_log = self._drive_logs[tel_id]
        pointing = np.empty((len(event_rows), 2))
        if has_time.any():
            pointing[has_time] = drive_log(self._telescope_trigger_times[trigger_rows[has_time]])
        if not has_time.all():
            pointing[~has_time] = drive_log(self.event_times[event_rows[~has_time]])
        return pointing


def look_up_by_run(
    values_of_run: dict[int, np.ndarray], obs_id: np.ndarray, n_values: int
) -> np.ndarray:
    """Give each event the values of its run, shape (n_events, n_values); NaN for an unknown run."""
    runs, run_of_event = np.unique(obs_id, return_inverse=True)
    values = np.full((len(runs), n_values), np.nan)
    for position, run in enumerate(runs.tolist()):
        if run in values_of_run:
            values[position] = values_of_run[run]
    return values[run_of_event]


def _find_nearest_pointing(table: Table, times: Time) -> np.ndarray:
    """Return for each time the pointing in the table's row that is nearest to it."""
    rows_by_time = np.argsort(table["time"].mjd)
    sorted_mjd = table["time"].mjd[rows_by_time]
    midpoints = 0.5 * (sorted_mjd[1:] + sorted_mjd[:-1])
    nearest_rows = rows_by_time[np.searchsorted(midpoints, times.mjd)]
    return angles_in_radians(table, "altitude", "azimuth")[nearest_rows]
