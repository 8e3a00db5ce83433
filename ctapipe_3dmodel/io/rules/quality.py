"""A quality query written for one image's containers, run on a table of parameters."""

from typing import Any

import numpy as np
from astropy.table import Table
from ctapipe.core import QualityQuery, ToolConfigurationError
from ctapipe.core.expression_engine import ExpressionError

_PREFIXES = {"intensity_statistics": "intensity", "peak_time_statistics": "peak_time"}


class _Columns:
    """Makes ``parameters.hillas.width`` read the column ``hillas_width``."""

    def __init__(self, table: Table, prefix: str = "") -> None:
        self._table, self._prefix = table, prefix

    def __getattr__(self, name: str) -> Any:
        if not self._prefix:
            return _Columns(self._table, _PREFIXES.get(name, name))
        # Hillas and timing parameters that were stored in the camera's frame say so.
        names = [f"{frame}{self._prefix}_{name}" for frame in ("", "camera_frame_")]
        if not (found := [name for name in names if name in self._table.colnames]):
            stored = [n for n in self._table.colnames if f"{self._prefix}_" in n]
            raise ToolConfigurationError(
                f"A quality criterion asks for parameters.{self._prefix}.{name}, which the file "
                f"does not hold. It has: {', '.join(stored or self._table.colnames)}."
            )
        column = self._table[found[0]]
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
    try:
        return query.get_table_mask(_Rows(parameters))
    except ExpressionError as error:
        raise ToolConfigurationError(
            f"{error}: {error.__cause__} Lengths are angles in the telescope's frame, and metres "
            "in a file that was written with --camera-frame."
        ) from error
