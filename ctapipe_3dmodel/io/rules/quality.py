"""A quality query written for one image's containers, run on a table of parameters."""

from typing import Any

import numpy as np
from astropy.table import Table
from ctapipe.core import QualityQuery

_PREFIXES = {"intensity_statistics": "intensity", "peak_time_statistics": "peak_time"}


class _Columns:
    """Makes ``parameters.hillas.width`` read the column ``hillas_width``."""

    def __init__(self, table: Table, prefix: str = "") -> None:
        self._table, self._prefix = table, prefix

    def __getattr__(self, name: str) -> Any:
        if not self._prefix:
            return _Columns(self._table, _PREFIXES.get(name, name))
        column = self._table[f"{self._prefix}_{name}"]
        return np.asarray(column) if column.unit is None else column.quantity


class _Rows(dict[str, _Columns]):
    """The names that the expressions see, with the length of the table."""

    def __init__(self, table: Table) -> None:
        super().__init__(parameters=_Columns(table))
        self._length = len(table)

    def __len__(self) -> int:
        return self._length


def passes(query: QualityQuery, parameters: Table) -> np.ndarray:
    """Tell which rows pass, and count them in the query's statistics."""
    return query.get_table_mask(_Rows(parameters))
