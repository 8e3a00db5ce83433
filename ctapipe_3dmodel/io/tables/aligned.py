"""Telescope tables read in step with the trigger table."""

from collections.abc import Callable

import numpy as np
import tables
from astropy.table import Table
from ctapipe.io import read_table
from ctapipe.io.hdf5tableio import get_column_attrs, get_column_transforms

from ..rules.event_index import EventIndex
from ..rules.table_reader import read_rows


class AlignedTable:
    """One telescope's table, asked by event."""

    def __init__(
        self, table: tables.Table, index: EventIndex, tel_id: int, warn: Callable[[str, str], None]
    ) -> None:
        self.table, self._index, self._tel_id, self._warn = table, index, tel_id, warn
        self.columns = set(table.colnames)
        self._events = index.events_of(tel_id)
        self._transforms = get_column_transforms(get_column_attrs(table))
        # To read the ids is to read the table, so one of the right length is checked as it comes.
        self._rows: np.ndarray | None = None
        if table.nrows != len(self._events):
            self._pair()

    def _pair(self) -> None:
        pairing, path = self._index.pair_table(self.table, self._tel_id), self.table._v_pathname
        self._rows = pairing.rows
        if pairing.n_missing:
            self._warn(path, missing_rows(self._tel_id, path, pairing.n_missing, len(self._events)))

    def _locate(self, events: np.ndarray) -> tuple[int, int, np.ndarray, np.ndarray]:
        """Return the span that holds some events' rows, those within it, and who has one."""
        rows = np.searchsorted(self._events, events)
        rows = rows if self._rows is None else self._rows[rows]
        present = np.flatnonzero(rows >= 0)
        start, stop = (rows[present[0]], rows[present[-1]] + 1) if len(present) else (0, 0)
        return start, stop, rows[present] - start, present

    def _is_right(self, rows: np.ndarray | Table, events: np.ndarray) -> bool:
        found = self._index.code(rows["obs_id"], rows["event_id"])
        if self._rows is None and not np.array_equal(found, self._index.codes[events]):
            self._pair()
            return False
        return True

    def take(self, events: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the stored rows of some rising events, and the places of those that have one."""
        start, stop, chosen, present = self._locate(events)
        rows = read_rows(self.table, start, stop)
        rows = rows if len(chosen) == len(rows) else rows[chosen]
        return (rows, present) if self._is_right(rows, events[present]) else self.take(events)

    def take_table(self, events: np.ndarray) -> tuple[Table, np.ndarray]:
        """Do as `take` does, with the columns' units."""
        start, stop, chosen, present = self._locate(events)
        rows = read_table(self.table._v_file, self.table._v_pathname, start=start, stop=stop)[
            chosen
        ]
        return (rows, present) if self._is_right(rows, events[present]) else self.take_table(events)

    def decode(self, rows: np.ndarray, name: str, out: np.ndarray) -> None:
        """Write a column's values into a float32 array. Any thread may do this."""
        stored, transform = rows[name], self._transforms.get(name)
        with np.errstate(over="ignore"):
            out[:] = transform.inverse(stored) if transform else stored


def missing_rows(tel_id: int, path: str, n_missing: int, n_events: int) -> str:
    """Return the warning for a table that lacks rows."""
    return (
        f"Telescope {tel_id} triggered on {n_events} events, and {n_missing} of their rows are "
        f"missing from {path}. Those events are fitted without it. If the file was cut short, "
        "make it again."
    )
