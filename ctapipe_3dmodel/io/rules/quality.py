"""Apply quality criteria that are written for containers to a table of image parameters.

A criterion such as ``parameters.hillas.width > 0 * u.deg`` is written for the containers of one
image. In a file, the same value is in the column ``hillas_width``. The adapters here give the
columns the names of the containers, so that one configuration serves the event loop and the
table-wise tool.
"""

import astropy.units as u
import numpy as np
from astropy.table import Table
from ctapipe.core import QualityQuery, ToolConfigurationError
from ctapipe.core.expression_engine import ExpressionError

#: The column prefixes that differ from the container's name in ``ImageParametersContainer``.
_COLUMN_PREFIXES = {
    "intensity_statistics": "intensity",
    "peak_time_statistics": "peak_time",
}


def apply_quality_query(query: QualityQuery, parameters: Table) -> np.ndarray:
    """Tell which images pass the quality criteria, and count them in the query's statistics.

    Parameters
    ----------
    query
        The criteria, written in terms of ``parameters.<container>.<field>``.
    parameters
        Rows of one telescope's table of image parameters, with units.

    Returns
    -------
    numpy.ndarray
        One boolean for each row.

    Raises
    ------
    ctapipe.core.ToolConfigurationError
        If a criterion cannot be evaluated, for example because its column is missing.
    """
    try:
        return query.get_table_mask(_QueryNamespace(parameters))
    except ExpressionError as error:
        raise ToolConfigurationError(
            f"{error}: {error.__cause__} Lengths are angles in the telescope frame, but metres "
            "in a file that was written with --camera-frame."
        ) from error


class _ContainerAdapter:
    """Stands for one container, such as ``parameters.hillas``. Its attributes are columns."""

    def __init__(self, table: Table, prefix: str) -> None:
        self._table = table
        self._prefix = prefix

    def __getattr__(self, field: str) -> np.ndarray | u.Quantity:
        column_names = self._table.colnames
        name = f"{self._prefix}_{field}"
        # Hillas and timing parameters in the camera frame are stored with a longer prefix.
        for candidate in (name, f"camera_frame_{name}"):
            if candidate in column_names:
                column = self._table[candidate]
                return np.asarray(column) if column.unit is None else column.quantity

        similar_names = [stored for stored in column_names if f"{self._prefix}_" in stored]
        raise ToolConfigurationError(
            f"A quality criterion asks for parameters.{self._prefix}.{field}, which the file "
            f"does not hold. It has: {', '.join(similar_names or column_names)}."
        )


class _ParametersAdapter:
    """Stands for ``parameters``, the ``ImageParametersContainer``."""

    def __init__(self, table: Table) -> None:
        self._table = table

    def __getattr__(self, container: str) -> _ContainerAdapter:
        return _ContainerAdapter(self._table, _COLUMN_PREFIXES.get(container, container))


class _QueryNamespace(dict[str, _ParametersAdapter]):
    """The variables that the criteria see.

    ``QualityQuery.get_table_mask`` expects a table, and takes its length as the number of rows.
    """

    def __init__(self, table: Table) -> None:
        super().__init__(parameters=_ParametersAdapter(table))
        self._n_rows = len(table)

    def __len__(self) -> int:
        return self._n_rows
