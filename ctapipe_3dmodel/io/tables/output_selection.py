"""Which of an input's rows and telescopes its output keeps, given allowed_tels and max_events."""

import re

import numpy as np
import tables
from ctapipe.core import ToolConfigurationError

from .dl1_file import DL1File

_MASKS = re.compile(r"tels_with_trigger|.*_telescopes")
_TELESCOPE = re.compile(r".*/tel_(\d+)")
INSTRUMENT = "/configuration/instrument"


class OutputSelection:
    """The part of a file that ``ctapipe-process`` would write with the same settings."""

    def __init__(self, dl1: DL1File) -> None:
        index, self._rows = dl1.index, dl1.rows
        self._index, self.tel_ids = index, dl1.context.engine.subarray.tel_ids.tolist()
        #: Whether the subarray, and with it every mask, is another than the input's.
        self.other_subarray = self.tel_ids != index.tel_ids
        self._columns = [index.tel_ids.index(tel_id) for tel_id in self.tel_ids]
        self._is_cut = len(self._rows) < index.triggered[:, self._columns].any(axis=1).sum()
        self.keeps_all = len(self._rows) == len(index) and not self.other_subarray
        if self._is_cut and index.has_repeats:
            raise ToolConfigurationError(
                f"In {dl1.path}, an event_id occurs more than once in a run, so the rows of its "
                "first events cannot be told from later ones. Leave max_events out."
            )

    def skips(self, path: str) -> bool:
        """Tell whether a node belongs to a telescope that is left out."""
        match = _TELESCOPE.fullmatch(path)
        if match and int(match[1]) in self._index.tel_ids:
            return int(match[1]) not in self.tel_ids
        return self.other_subarray and path == INSTRUMENT

    def _is_mask(self, table: tables.Table, name: str) -> bool:
        shape = table.dtype[name].shape or (1,)
        return (
            self.other_subarray
            and bool(_MASKS.fullmatch(name))
            and shape == (len(self._index.tel_ids),)
        )

    def type_of(self, table: tables.Table, name: str) -> np.dtype:
        """Return the type of a column in the output."""
        stored = table.dtype[name]
        return (
            np.dtype((stored.base, (len(self.tel_ids),))) if self._is_mask(table, name) else stored
        )

    def column(self, table: tables.Table, rows: np.ndarray, name: str) -> np.ndarray:
        """Return a column as the output has it."""
        if self._is_mask(table, name):
            return rows[name].reshape(len(rows), len(self._index.tel_ids))[:, self._columns]
        return rows[name]

    def keep(self, table: tables.Table, rows: np.ndarray, start: int) -> tuple[np.ndarray, bool]:
        """Return those of a table's rows from ``start`` on that stay, and whether more may."""
        if self.keeps_all or "/event/" not in table._v_pathname or "event_id" not in table.colnames:
            return rows, True
        if "/subarray/" in table._v_pathname and table.nrows == len(self._index):
            kept = np.isin(np.arange(start, start + len(rows)), self._rows)
            return rows[kept], bool(len(self._rows) and start + len(rows) <= self._rows[-1])
        kept, more = np.ones(len(rows), bool), True
        if self._is_cut or "/subarray/" in table._v_pathname:
            codes = self._index.code(rows["obs_id"], rows["event_id"])
            kept = np.isin(codes, self._index.codes[self._rows])
            later = self._index.codes[self._rows[-1] + 1 if len(self._rows) else 0 :]
            more = not (self._is_cut and np.isin(codes, later).all())
        if "tel_id" in table.colnames:
            kept &= np.isin(rows["tel_id"], self.tel_ids)
        return rows[kept], more
