"""Restrict the copy of an input file to the telescopes and events that were reconstructed.

With ``allowed_tels`` or ``max_events``, ``ctapipe-process`` writes only a part of its input. The
table-wise tool must copy the same part, or the copied tables would not match its DL2 tables.
"""

import re
from typing import NamedTuple

import numpy as np
import tables
from ctapipe.core import ToolConfigurationError

from .dl1_file import DL1File

#: The names of the columns that hold one boolean for each telescope of the subarray.
_TELESCOPE_MASK_NAME = re.compile(r"tels_with_trigger|.*_telescopes")
#: The path of a node that belongs to one telescope.
_TELESCOPE_NODE_PATH = re.compile(r".*/tel_(?P<tel_id>\d+)")
#: The group that describes the subarray.
_INSTRUMENT_GROUP = "/configuration/instrument"


class SelectedRows(NamedTuple):
    """What remains of one piece of a table."""

    rows: np.ndarray
    #: Whether no later row of the table is selected, so that the rest need not be read.
    is_last: bool


class OutputSelection:
    """The part of a file that ``ctapipe-process`` would write with the same settings.

    Parameters
    ----------
    dl1
        The input. Its ``event_rows`` are the selected events, and its reconstructor's subarray has
        the selected telescopes.

    Attributes
    ----------
    changes_subarray : bool
        Whether the output has other telescopes than the input, or has them in another order. Its
        subarray description and its telescope masks then differ from those of the input.
    """

    def __init__(self, dl1: DL1File) -> None:
        self._index = dl1.index
        self._event_rows = dl1.event_rows
        self._tel_ids = dl1.context.engine.subarray.tel_ids.tolist()
        self._mask_columns = dl1.index.mask_columns(self._tel_ids)
        self.changes_subarray = self._tel_ids != dl1.index.tel_ids
        self._selects_everything = (
            len(dl1.event_rows) == len(dl1.index) and not self.changes_subarray
        )

        n_available_events = len(dl1.index.events_with_any_telescope(self._tel_ids))
        #: Whether max_events has cut off some events.
        self._is_truncated = len(dl1.event_rows) < n_available_events
        if self._is_truncated and dl1.index.has_repeated_ids:
            raise ToolConfigurationError(
                f"In {dl1.path}, an event_id occurs more than once in a run, so the rows of its "
                "first events cannot be told from later ones. Leave max_events out."
            )

    def skips_node(self, path: str) -> bool:
        """Tell whether a node is of an excluded telescope, or describes a subarray that changes."""
        match = _TELESCOPE_NODE_PATH.fullmatch(path)
        if match and int(match["tel_id"]) in self._index.tel_ids:
            return int(match["tel_id"]) not in self._tel_ids
        return self.changes_subarray and path == _INSTRUMENT_GROUP

    def get_column_dtype(self, table: tables.Table, name: str) -> np.dtype:
        """Return the type that a column of the input has in the output."""
        stored_dtype = table.dtype[name]
        if self._is_mask_to_convert(table, name):
            return np.dtype((stored_dtype.base, (len(self._tel_ids),)))
        return stored_dtype

    def convert_column(self, table: tables.Table, rows: np.ndarray, name: str) -> np.ndarray:
        """Return a column of some rows, with a telescope mask reduced to the output's subarray."""
        if self._is_mask_to_convert(table, name):
            masks = rows[name].reshape(len(rows), len(self._index.tel_ids))
            return masks[:, self._mask_columns]
        return rows[name]

    def select_rows(self, table: tables.Table, rows: np.ndarray, start: int) -> SelectedRows:
        """Select from the piece of a table that begins at the row ``start``."""
        path = table._v_pathname
        is_event_table = "/event/" in path and "event_id" in table.colnames
        if self._selects_everything or not is_event_table:
            return SelectedRows(rows, is_last=False)

        is_array_table = "/subarray/" in path
        if is_array_table and table.nrows == len(self._index):
            return self._select_by_position(rows, start)

        # Without max_events, each row of an allowed telescope belongs to a selected event.
        selected = SelectedRows(rows, is_last=False)
        if self._is_truncated or is_array_table:
            selected = self._select_by_ids(rows)
        if "tel_id" in table.colnames:
            is_allowed = np.isin(selected.rows["tel_id"], self._tel_ids)
            selected = SelectedRows(selected.rows[is_allowed], selected.is_last)
        return selected

    def _select_by_position(self, rows: np.ndarray, start: int) -> SelectedRows:
        """Select from a table that matches the trigger table row for row, even if ids repeat."""
        stop = start + len(rows)
        is_selected = np.isin(np.arange(start, stop), self._event_rows)
        return SelectedRows(rows[is_selected], is_last=stop >= self._end_of_selection)

    def _select_by_ids(self, rows: np.ndarray) -> SelectedRows:
        row_keys = self._index.make_keys(rows["obs_id"], rows["event_id"])
        is_selected = np.isin(row_keys, self._index.keys[self._event_rows])
        # Tables follow the trigger table, so a piece with only later events ends the selection.
        later_keys = self._index.keys[self._end_of_selection :]
        is_last = self._is_truncated and bool(np.isin(row_keys, later_keys).all())
        return SelectedRows(rows[is_selected], is_last)

    @property
    def _end_of_selection(self) -> int:
        """The row of the trigger table after the last selected event."""
        return int(self._event_rows[-1]) + 1 if len(self._event_rows) else 0

    def _is_mask_to_convert(self, table: tables.Table, name: str) -> bool:
        if not self.changes_subarray or not _TELESCOPE_MASK_NAME.fullmatch(name):
            return False
        # The mask of a subarray with one telescope may be stored as a scalar.
        shape = table.dtype[name].shape or (1,)
        return shape == (len(self._index.tel_ids),)
