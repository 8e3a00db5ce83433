"""Telescope tables read in step with the trigger table."""

import numpy as np
import tables
from astropy.table import Table
from ctapipe.io import read_table


class AlignedTable:
    """A cursor on a table whose rows follow the order of the array events."""

    def __init__(self, h5file: tables.File, path: str) -> None:
        self._h5file, self.path = h5file, path
        self._position, self._length = 0, h5file.get_node(path).nrows

    def take(self, keys: np.ndarray, expected: np.ndarray) -> tuple[Table, np.ndarray]:
        """Return the next rows, and the event of each.

        ``keys`` holds obs_id and event_id of a chunk's events, and ``expected`` the
        events that should have a row, once for each. Rows may be missing.
        """
        stop = min(self._position + len(expected), self._length)
        rows = read_table(self._h5file, self.path, start=self._position, stop=stop)
        found, events = np.c_[rows["obs_id"], rows["event_id"]].astype(np.int64), expected
        if not np.array_equal(found, keys[expected]):
            place = {
                tuple(key): event
                for key, event in zip(keys[expected].tolist(), expected, strict=True)
            }
            events = np.array([*(place.get(tuple(key), -1) for key in found.tolist()), -1])
            events = events[: np.argmax(events < 0)]
            rows = rows[: len(events)]
        self._position += len(rows)
        return rows, events

    @property
    def exhausted(self) -> bool:
        """Whether every row has found its event."""
        return bool(self._position == self._length)
