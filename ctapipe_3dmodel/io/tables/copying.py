"""An input's tables, copied a piece at a time.

ctapipe's merger reads a table whole to drop a column, and leaves out the atmosphere and
any node that it does not know.
"""

import re
from collections.abc import Callable
from pathlib import Path

import numpy as np
import tables

from .dl1_file import reading

#: Tables are copied in pieces of this many bytes.
_PIECE = 4_000_000
#: ctapipe's compression at a lower level: its own would take a fifth of the whole run.
FILTERS = tables.Filters(complevel=2, complib="blosc:zstd", fletcher32=True)
_COLUMN_ATTRIBUTE = re.compile(r"CTAFIELD_(\d+)_(.*)")


def rows_per_piece(table: tables.Table) -> int:
    """Return how many rows may be held in memory at once."""
    return max(_PIECE // int(table.rowsize), 1)


def _empty_copy(table: tables.Table, parent: tables.Group, dropped: set[str]) -> tables.Table:
    """Create a table like another, less some columns and their attributes."""
    kept = [name for name in table.dtype.names if name not in dropped]
    copy = parent._v_file.create_table(
        parent,
        table.name,
        np.dtype([(name, table.dtype[name]) for name in kept]),
        title=table.title,
        filters=FILTERS,
        expectedrows=max(table.nrows, 1),
    )
    for key in table.attrs._v_attrnamesuser:
        new_key = key
        if match := _COLUMN_ATTRIBUTE.fullmatch(key):
            column = table.dtype.names[int(match[1])]
            if column in dropped:
                continue
            new_key = f"CTAFIELD_{kept.index(column)}_{match[2]}"
        copy.attrs[new_key] = table.attrs[key]
    return copy


class Copier:
    """Lays out a copy of a file at once, and fills its tables as the work goes on."""

    def __init__(
        self,
        source: tables.File,
        target: tables.File,
        skip: Callable[[str], bool],
        dropped: set[str],
    ) -> None:
        self._path = Path(source.filename)
        self._tables: list[tuple[tables.Table, tables.Table]] = []
        self._lay_out(source.root, target.root, skip, dropped)

    def _lay_out(
        self,
        group: tables.Group,
        copy: tables.Group,
        skip: Callable[[str], bool],
        dropped: set[str],
    ) -> None:
        group._v_attrs._f_copy(copy)
        for node in group:
            if skip(node._v_pathname):
                continue
            if isinstance(node, tables.Group):
                self._lay_out(node, copy._v_file.create_group(copy, node._v_name), skip, dropped)
            elif isinstance(node, tables.Table):
                self._tables.append((node, _empty_copy(node, copy, dropped)))
            else:
                node._f_copy(copy)

    def advance(self, fraction: float) -> None:
        """Copy the whole pieces within a fraction of each table; at 1, all that is left."""
        for table, copy in self._tables:
            piece, goal = rows_per_piece(table), int(fraction * table.nrows)
            while goal - copy.nrows >= (1 if fraction >= 1 else piece):
                with reading(self._path):
                    rows = table.read(copy.nrows, min(copy.nrows + piece, goal))
                copy.append(rows[list(copy.dtype.names)].astype(copy.dtype))
