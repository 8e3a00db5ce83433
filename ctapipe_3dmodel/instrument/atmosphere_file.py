"""Read and check a user's table of the air's density against the height."""

import codecs
from pathlib import Path

import astropy.units as u
import numpy as np
from astropy.table import QTable
from ctapipe.atmosphere import AtmosphereDensityProfile, TableAtmosphereDensityProfile
from ctapipe.core import ToolConfigurationError

#: The columns of a table, with the units in which this module handles them.
_COLUMN_UNITS = {
    "height": u.m,
    "density": u.g / u.cm**3,
    "column_density": u.g / u.cm**2,
}
#: The minimum number of rows, which ctapipe's cubic interpolation needs.
_MIN_ROWS = 4
#: A table must begin at this height or below it, in metres. This and the next value are chosen to
#: enclose the maxima of most showers. Beyond its ends, a table is extrapolated.
_MAX_FIRST_HEIGHT = 5000.0
#: A table must end at this height or above it, in metres.
_MIN_LAST_HEIGHT = 20_000.0
#: The height at which the density is tested for a wrong unit, in metres.
_TEST_HEIGHT = 10_000.0
#: The lower limit of that test, in g/cm³. Real air has about 4e-4 g/cm³ there.
_MIN_PLAUSIBLE_DENSITY = 1e-4
#: The upper limit of that test, in g/cm³.
_MAX_PLAUSIBLE_DENSITY = 2e-3
_CM_PER_M = 100


def read_atmosphere_file(path: Path) -> AtmosphereDensityProfile:
    """Read a density profile from a table.

    Parameters
    ----------
    path
        An ECSV or FITS table with the columns ``height`` (above sea level), ``density`` and,
        optionally, ``column_density``. Each column needs a unit. The rows may be in any order.

    Returns
    -------
    ctapipe.atmosphere.AtmosphereDensityProfile

    Raises
    ------
    ctapipe.core.ToolConfigurationError
        If the file cannot be read, or if its values cannot be those of an atmosphere.
    """
    # The helpers raise a ValueError whose text continues the message below. astropy's readers
    # raise errors of many kinds.
    try:
        columns = _extract_columns(_read_table(path))
        _check_profile(columns["height"], columns["density"])
        if "column_density" not in columns:
            columns["column_density"] = _integrate_density(columns["height"], columns["density"])
        table = QTable({name: values * _COLUMN_UNITS[name] for name, values in columns.items()})
        return TableAtmosphereDensityProfile(table)
    except Exception as error:
        raise ToolConfigurationError(
            f"Cannot use the atmosphere_file {path}: {error}. It must be an ECSV or FITS table "
            "with the columns height and density, with units; ctapipe-3dmodel-quickstart "
            "writes an example."
        ) from error


def _read_table(path: Path) -> QTable:
    if ".fits" in path.suffixes or ".fit" in path.suffixes:
        return QTable.read(path, format="fits")
    # Some editors write UTF-16, or begin UTF-8 with a byte order mark.
    content = path.read_bytes()
    is_utf16 = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = content.decode("utf-16" if is_utf16 else "utf-8-sig", errors="replace")
    return QTable.read(text.strip().splitlines(), format="ascii.ecsv")


def _extract_columns(table: QTable) -> dict[str, np.ndarray]:
    """Return the columns as plain arrays, sorted by height and without rows that hold no air."""
    names = ["height", "density"]
    if "column_density" in table.colnames:
        names.append("column_density")
    columns = {name: _extract_column(table, name) for name in names}

    rows_by_height = np.argsort(columns["height"])
    has_air = columns["density"][rows_by_height] > 0
    rows = rows_by_height[has_air]
    return {name: values[rows] for name, values in columns.items()}


def _extract_column(table: QTable, name: str) -> np.ndarray:
    if name not in table.colnames:
        raise ValueError(f"it has no column {name!r}, only {table.colnames}")
    unit = _COLUMN_UNITS[name]
    if table[name].unit is None or not unit.is_equivalent(table[name].unit):
        raise ValueError(f"column {name!r} needs a unit such as '{unit}'")
    values = table[name].to_value(unit)
    if hasattr(values, "mask"):
        values = values.filled(np.nan)
    values = np.asarray(values)
    if not np.isfinite(values).all():
        raise ValueError(f"column {name!r} has a value that is missing or not finite")
    return values


def _check_profile(height: np.ndarray, density: np.ndarray) -> None:
    if len(height) < _MIN_ROWS or height[0] > _MAX_FIRST_HEIGHT or height[-1] < _MIN_LAST_HEIGHT:
        raise ValueError(
            f"it needs {_MIN_ROWS} or more heights, which span at least the range from "
            f"{_MAX_FIRST_HEIGHT:g} m to {_MIN_LAST_HEIGHT:g} m"
        )
    if (np.diff(height) <= 0).any() or (np.diff(density) >= 0).any():
        raise ValueError("the density must fall from each height to the next")
    test_density = np.interp(_TEST_HEIGHT, height, density)
    if not _MIN_PLAUSIBLE_DENSITY < test_density < _MAX_PLAUSIBLE_DENSITY:
        raise ValueError(
            f"the density at {_TEST_HEIGHT / 1000:g} km is not that of air; check the units"
        )


def _integrate_density(height: np.ndarray, density: np.ndarray) -> np.ndarray:
    """Return the column density above each height in g/cm², from metres and g/cm³.

    The density is taken to fall exponentially between two rows. Such a layer holds its scale
    height times the drop in density. Above the last row, the last layer's scale height continues.
    """
    scale_height_cm = _CM_PER_M * np.diff(height) / -np.diff(np.log(density))
    within_layers = -np.diff(density) * scale_height_cm
    above_last_row = density[-1] * scale_height_cm[-1]
    layers_from_top = np.append(within_layers, above_last_row)[::-1]
    return np.cumsum(layers_from_top)[::-1]
