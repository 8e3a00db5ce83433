"""Pointing for many events at once, from where ctapipe's event source takes it."""

from functools import cached_property

import numpy as np
import tables
from astropy.time import Time
from ctapipe.containers import CoordinateFrameType
from ctapipe.io import read_table

from ..rules.drive_log import (
    DRIVE_LOG_GROUP,
    OBSERVATION_BLOCK_TABLE,
    DriveLog,
    angles_in_radians,
    by_run,
    fixed_pointings,
    tables_by_telescope,
)
from ..rules.event_index import EventIndex
from ..rules.files import TELESCOPE_TRIGGER_TABLE, TRIGGER_TABLE

_LEGACY = "/dl1/monitoring/telescope/pointing"


def of_runs(known: dict[int, np.ndarray], obs_ids: np.ndarray, size: int = 2) -> np.ndarray:
    """Return each event's row of values, or NaN if its run has none."""
    runs, inverse = np.unique(obs_ids, return_inverse=True)
    rows = [known.get(run, [np.nan] * size) for run in runs.tolist()]
    return np.array(rows, float).reshape(-1, size)[inverse]


class Pointing:
    """Reads altitude and azimuth, in radians; NaN where a file has none."""

    def __init__(self, h5file: tables.File, index: EventIndex, extrapolate: bool) -> None:
        self._h5file, self._index = h5file, index
        self._logs = {
            t: DriveLog(log, extrapolate)
            for t, log in tables_by_telescope(h5file, DRIVE_LOG_GROUP).items()
        }
        self._fixed = {} if self._logs else fixed_pointings(h5file)
        self._legacy = {} if self._logs or self._fixed else tables_by_telescope(h5file, _LEGACY)
        triggers = index.pair_triggers(h5file)
        self._triggers = triggers if self._logs else {}
        blocks = read_table(h5file, OBSERVATION_BLOCK_TABLE)
        blocks = blocks[blocks["subarray_pointing_frame"] == CoordinateFrameType.ALTAZ.value]
        self._array = by_run(blocks, index.name, "subarray_pointing_lat", "subarray_pointing_lon")

    @cached_property
    def event_times(self) -> Time:
        """The time of every event of the file."""
        return read_table(self._h5file, TRIGGER_TABLE)["time"]

    @cached_property
    def _telescope_times(self) -> Time:
        return read_table(self._h5file, TELESCOPE_TRIGGER_TABLE)["time"]

    def of_array(self, events: np.ndarray) -> np.ndarray:
        """Return the array's pointing for some rows of the trigger table."""
        return of_runs(self._array, self._index.obs_id[events])

    def of_telescope(self, tel_id: int, events: np.ndarray) -> np.ndarray:
        """Return a telescope's pointing, for some of the events that list it."""
        if tel_id in self._logs:
            rows, out = np.full(len(events), -1), np.empty((len(events), 2))
            if tel_id in self._triggers:
                slots = np.searchsorted(self._index.events_of(tel_id), events)
                rows = self._triggers[tel_id].rows[slots]
            if (own := rows >= 0).any():
                out[own] = self._logs[tel_id](self._telescope_times[rows[own]])
            if not own.all():
                out[~own] = self._logs[tel_id](self.event_times[events[~own]])
            return out
        if (table := self._legacy.get(tel_id)) is not None:
            order = np.argsort(table["time"].mjd)
            known = table["time"].mjd[order]
            nearest = np.searchsorted(0.5 * (known[1:] + known[:-1]), self.event_times[events].mjd)
            return angles_in_radians(table, "altitude", "azimuth")[order[nearest]]
        return of_runs(self._fixed.get(tel_id, {}), self._index.obs_id[events])
