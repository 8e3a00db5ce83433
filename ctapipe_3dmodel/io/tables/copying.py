"""Copy the nodes of an HDF5 file. Each table is copied in pieces of a few megabytes.

ctapipe's ``HDF5Merger`` does not serve here. It reads a whole table into memory to drop a column,
and it leaves out the atmosphere and any node that it does not know.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import tables

from ..rules.files import explain_read_errors
from ..rules.table_reader import read_rows, rows_per_piece
from .output_selection import OutputSelection

#: The compression of the copied tables and of the DL2 results. It is ctapipe's, but at a lower
#: level, because ctapipe's default level would take a fifth of the table-wise tool's time.
OUTPUT_FILTERS = tables.Filters(complevel=2, complib="blosc:zstd", fletcher32=True)

#: ctapipe stores a column's name, unit and description in attributes of the table, such as
#: ``CTAFIELD_3_UNIT`` for the column at position 3.
_COLUMN_ATTRIBUTE_NAME = re.compile(r"CTAFIELD_(?P<position>\d+)_(?P<property>.*)")


@dataclass
class _TableCopy:
    """A table that is being copied."""

    source: tables.Table
    target: tables.Table
    #: The first row of the source that has not been handled yet.
    next_row: int = 0


class FileCopier:
    """Copies a file in steps, so that the copying can overlap with the fit.

    The constructor copies everything but the rows of the tables. `advance` fills the tables.

    Parameters
    ----------
    source
        The open input.
    target
        The output, open for writing.
    rename
        Is called with each node of the input. It returns None to leave the node out, and otherwise
        its name in the copy. Only groups can get another name.
    dropped
        The names of columns that are left out of all tables.
    selection
        The telescopes and events to copy. By default all are copied.
    """

    def __init__(
        self,
        source: tables.File,
        target: tables.File,
        rename: Callable[[tables.Node], str | None],
        dropped: set[str],
        selection: OutputSelection | None = None,
    ) -> None:
        self._source_path = Path(source.filename)
        self._rename = rename
        self._dropped_columns = dropped
        self._selection = selection
        self._table_copies: list[_TableCopy] = []
        self._copy_structure(source.root, target.root)

    def advance(self, fraction: float) -> None:
        """Continue to copy, up to a fraction of each table.

        Parameters
        ----------
        fraction
            From 0 to 1. Below 1 only whole pieces are copied, to avoid many small reads. A call
            with 1 completes the copy.
        """
        for copy in self._table_copies:
            n_rows_due = int(fraction * copy.source.nrows)
            min_rows = 1 if fraction >= 1 else rows_per_piece(copy.source)
            while n_rows_due - copy.next_row >= min_rows:
                self._copy_next_piece(copy)

    def _copy_structure(self, source_group: tables.Group, target_group: tables.Group) -> None:
        """Copy a group recursively, but leave its tables empty."""
        source_group._v_attrs._f_copy(target_group)
        for node in source_group:
            name = self._rename(node)
            if name is None:
                continue
            if self._selection is not None and self._selection.skips_node(node._v_pathname):
                continue
            if isinstance(node, tables.Group):
                # Two groups may be given the same name, which merges them.
                if name not in target_group:
                    target_group._v_file.create_group(target_group, name)
                self._copy_structure(node, target_group[name])
            elif isinstance(node, tables.Table):
                empty_table = self._create_empty_table(node, target_group)
                self._table_copies.append(_TableCopy(node, empty_table))
            else:
                node._f_copy(target_group)

    def _create_empty_table(self, source: tables.Table, parent: tables.Group) -> tables.Table:
        columns = []
        for name in source.dtype.names:
            if name in self._dropped_columns:
                continue
            if self._selection is None:
                columns.append((name, source.dtype[name]))
            else:
                columns.append((name, self._selection.get_column_dtype(source, name)))
        target = parent._v_file.create_table(
            parent,
            source.name,
            np.dtype(columns),
            title=source.title,
            filters=OUTPUT_FILTERS,
            expectedrows=max(source.nrows, 1),
        )
        _copy_table_attributes(source, target)
        return target

    def _copy_next_piece(self, copy: _TableCopy) -> None:
        source = copy.source
        start = copy.next_row
        with explain_read_errors(self._source_path):
            rows = read_rows(source, start, start + rows_per_piece(source))
        copy.next_row = start + len(rows)
        if self._selection is not None:
            rows, is_last = self._selection.select_rows(source, rows, start)
            if is_last:
                copy.next_row = source.nrows

        target_rows = np.empty(len(rows), copy.target.dtype)
        for name in copy.target.colnames:
            if self._selection is None:
                target_rows[name] = rows[name]
            else:
                target_rows[name] = self._selection.convert_column(source, rows, name)
        copy.target.append(target_rows)


def _copy_table_attributes(source: tables.Table, target: tables.Table) -> None:
    """Copy the attributes, and renumber those of columns whose position has changed."""
    for attribute in source.attrs._v_attrnamesuser:
        match = _COLUMN_ATTRIBUTE_NAME.fullmatch(attribute)
        if match is None:
            target.attrs[attribute] = source.attrs[attribute]
            continue
        column = source.dtype.names[int(match["position"])]
        if column in target.dtype.names:
            position = target.dtype.names.index(column)
            target.attrs[f"CTAFIELD_{position}_{match['property']}"] = source.attrs[attribute]
