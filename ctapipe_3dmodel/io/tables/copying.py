"""An input's tables, copied a piece at a time.

ctapipe's merger reads a table whole to drop a column, and leaves out the atmosphere and
any node that it does not know.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import tables

from ..rules.files import explain_read_errors
from ..rules.table_reader import read_rows
from .output_selection import OutputSelection

#: Tables are copied in pieces of this many bytes.
_PIECE = 4_000_000
#: ctapipe's compression at a lower level: its own would take a fifth of the whole run.
FILTERS = tables.Filters(complevel=2, complib="blosc:zstd", fletcher32=True)
_COLUMN_ATTRIBUTE = re.compile(r"CTAFIELD_(\d+)_(.*)")


def rows_per_piece(table: tables.Table) -> int:
    """Return how many rows may be held in memory at once."""
    return max(_PIECE // int(table.rowsize), 1)


@dataclass
class _Copy:
    source: tables.Table
    target: tables.Table
    done: int = 0  # rows of the source


class Copier:
    """Lays out a copy of a file at once, and fills its tables as the work goes on."""

    def __init__(
        self,
        source: tables.File,
        target: tables.File,
        rename: Callable[[tables.Node], str | None],
        dropped: set[str],
        selection: OutputSelection | None = None,
    ) -> None:
        """``rename`` gives each node's name in the copy, or None to leave it out."""
        self._path, self._copies = Path(source.filename), list[_Copy]()
        self._rename, self._dropped, self._selection = rename, dropped, selection
        self._lay_out(source.root, target.root)

    def _lay_out(self, group: tables.Group, copy: tables.Group) -> None:
        group._v_attrs._f_copy(copy)
        for node in group:
            name = self._rename(node)
            if name is None or (self._selection and self._selection.skips(node._v_pathname)):
                continue
            if isinstance(node, tables.Group):
                inner = copy[name] if name in copy else copy._v_file.create_group(copy, name)
                self._lay_out(node, inner)
            elif isinstance(node, tables.Table):
                self._copies.append(_Copy(node, self._empty_copy(node, copy)))
            else:
                node._f_copy(copy)

    def _empty_copy(self, table: tables.Table, parent: tables.Group) -> tables.Table:
        """Create a table like another, less some columns and their attributes."""
        kept = {
            name: self._selection.type_of(table, name) if self._selection else table.dtype[name]
            for name in table.dtype.names
            if name not in self._dropped
        }
        copy = parent._v_file.create_table(
            parent,
            table.name,
            np.dtype(list(kept.items())),
            title=table.title,
            filters=FILTERS,
            expectedrows=max(table.nrows, 1),
        )
        for key in table.attrs._v_attrnamesuser:
            new_key = key
            if match := _COLUMN_ATTRIBUTE.fullmatch(key):
                column = table.dtype.names[int(match[1])]
                if column not in kept:
                    continue
                new_key = f"CTAFIELD_{list(kept).index(column)}_{match[2]}"
            copy.attrs[new_key] = table.attrs[key]
        return copy

    def advance(self, fraction: float) -> None:
        """Copy the whole pieces within a fraction of each table; at 1, all that is left."""
        selection = self._selection
        for copy in self._copies:
            table, piece = copy.source, rows_per_piece(copy.source)
            while int(fraction * table.nrows) - copy.done >= (1 if fraction >= 1 else piece):
                with explain_read_errors(self._path):
                    rows = read_rows(table, copy.done, copy.done + piece)
                stop, more = copy.done + len(rows), True
                if selection is not None:
                    rows, more = selection.keep(table, rows, copy.done)
                out = np.empty(len(rows), copy.target.dtype)
                for name in copy.target.colnames:
                    out[name] = selection.column(table, rows, name) if selection else rows[name]
                copy.target.append(out)
                copy.done = stop if more else table.nrows
