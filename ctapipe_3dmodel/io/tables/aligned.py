"""Read the rows of a telescope's table that belong to given events of the trigger table."""

from typing import NamedTuple

import numpy as np
import tables
from astropy.table import Table
from ctapipe.io import read_table
from ctapipe.io.hdf5tableio import get_column_attrs, get_column_transforms

from ..rules.context import Warn
from ..rules.event_index import MISSING_ROW, EventIndex
from ..rules.table_reader import read_rows


class _RowRange(NamedTuple):
    """Where the rows of some events are in a telescope's table."""

    #: The range of the table that contains them.
    start: int
    stop: int
    #: Their positions within the range, which may also contain rows of other events.
    offsets: np.ndarray
    #: Whether each of the events has a row.
    has_row: np.ndarray


class AlignedTable:
    """A table of one telescope, such as its images, that is accessed by event.

    Pairing rows by their ids needs a pass over the whole table, which would double the reading.
    So a table with the expected number of rows is first taken to match the events one for one,
    and the ids of the rows are verified as they are read. A mismatch starts the full pairing.

    Parameters
    ----------
    table
        The telescope's table.
    index
        The events of the same file.
    tel_id
        The telescope.
    warn
        Is called if rows are missing.
    """

    def __init__(self, table: tables.Table, index: EventIndex, tel_id: int, warn: Warn) -> None:
        self.column_names = set(table.colnames)
        self._table = table
        self._index = index
        self._tel_id = tel_id
        self._warn = warn
        self._transforms = get_column_transforms(get_column_attrs(table))
        self._telescope_events = index.events_with_telescope(tel_id)
        #: The table row of each of these events. None as long as they seem to match one for one.
        self._paired_rows: np.ndarray | None = None
        if table.nrows != len(self._telescope_events):
            self._pair_by_ids()

    def read_raw(self, event_rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Read the rows of some events as they are stored. See `decode_column` for their values.

        Parameters
        ----------
        event_rows
            Ascending indices in the trigger table, of events in which the telescope triggered.

        Returns
        -------
        rows : numpy.ndarray
            A structured array with one row of the telescope's table for each event that has one.
        has_row : numpy.ndarray
            Whether each of the events has a row.
        """
        row_range = self._locate(event_rows)
        rows = read_rows(self._table, row_range.start, row_range.stop)
        # Usually all rows are wanted, and the selection would be a needless copy of the images.
        if len(row_range.offsets) != len(rows):
            rows = rows[row_range.offsets]
        if self._is_mispaired(rows, event_rows[row_range.has_row]):
            self._pair_by_ids()
            return self.read_raw(event_rows)
        return rows, row_range.has_row

    def read_with_units(self, event_rows: np.ndarray) -> tuple[Table, np.ndarray]:
        """Read the rows of some events like `read_raw`, but as an astropy table with units."""
        row_range = self._locate(event_rows)
        rows = read_table(
            self._table._v_file, self._table._v_pathname, start=row_range.start, stop=row_range.stop
        )
        rows = rows[row_range.offsets]
        if self._is_mispaired(rows, event_rows[row_range.has_row]):
            self._pair_by_ids()
            return self.read_with_units(event_rows)
        return rows, row_range.has_row

    def decode_column(self, rows: np.ndarray, name: str, out: np.ndarray) -> None:
        """Write the values of a column of raw rows into the float32 array ``out``.

        This undoes ctapipe's column transform, such as the storage of charges as scaled integers.
        It does not access the file, so any thread may call it.
        """
        transform = self._transforms.get(name)
        # A value beyond the range of float32 becomes infinite, which needs no warning.
        with np.errstate(over="ignore"):
            out[:] = rows[name] if transform is None else transform.inverse(rows[name])

    def _locate(self, event_rows: np.ndarray) -> _RowRange:
        table_rows = np.searchsorted(self._telescope_events, event_rows)
        if self._paired_rows is not None:
            table_rows = self._paired_rows[table_rows]
        has_row = table_rows != MISSING_ROW
        table_rows = table_rows[has_row]
        if len(table_rows) == 0:
            return _RowRange(start=0, stop=0, offsets=table_rows, has_row=has_row)
        start = table_rows[0]
        return _RowRange(start, table_rows[-1] + 1, table_rows - start, has_row)

    def _is_mispaired(self, rows: np.ndarray | Table, event_rows: np.ndarray) -> bool:
        """Tell whether rows that were taken by position belong to other events."""
        if self._paired_rows is not None:
            return False
        row_keys = self._index.make_keys(rows["obs_id"], rows["event_id"])
        return not np.array_equal(row_keys, self._index.keys[event_rows])

    def _pair_by_ids(self) -> None:
        pairing = self._index.pair_table(self._table, self._tel_id)
        self._paired_rows = pairing.rows
        if pairing.n_missing:
            path = self._table._v_pathname
            n_events = len(self._telescope_events)
            self._warn(path, describe_missing_rows(self._tel_id, path, pairing.n_missing, n_events))


def describe_missing_rows(tel_id: int, table_path: str, n_missing: int, n_events: int) -> str:
    """Return the warning for a telescope's table that lacks rows."""
    return (
        f"Telescope {tel_id} triggered on {n_events} events, and {n_missing} of their rows are "
        f"missing from {table_path}. Those events are fitted without these rows. If the file was "
        "truncated, make it again."
    )
