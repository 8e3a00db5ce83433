"""Drive logs and fixed pointings: what is believed of them, and what is not."""

from collections.abc import Mapping
from typing import Any

import astropy.units as u
import numpy as np
import tables
from astropy.coordinates import angular_separation
from astropy.table import Table
from astropy.time import Time
from ctapipe.core import ToolConfigurationError
from ctapipe.io import read_table
from ctapipe.monitoring.interpolation import PointingInterpolator

DRIVE_LOG_GROUP = "/dl0/monitoring/telescope/pointing"
FIXED_POINTING_GROUP = "/configuration/telescope/pointing"
OBSERVATION_BLOCK_TABLE = "/configuration/observation/observation_block"
NO_POINTING = (
    "Some images have no pointing, and are left out: the input has no drive log, or none for "
    "their time. If the log is in another file, give that to ctapipe-3dmodel-apply with "
    "--monitoring, or to ctapipe-process with --monitoring-source HDF5MonitoringSource."
)
#: A log has a gap where it pauses for this many of its usual steps, and this many seconds.
_GAP_STEPS, _GAP_SECONDS = 4.5, 5.0
#: A reading is a glitch if it lies this far from both of its neighbours, and this many
#: times as far as they lie from each other.
_GLITCH, _GLITCH_RATIO = np.radians(0.2), 5.0
_DAY = 86_400.0


def angles_in_radians(table: Table, *names: str) -> np.ndarray:
    """Return some columns of angles side by side."""
    return np.stack([table[name].quantity.to_value(u.rad) for name in names], axis=-1)


def extrapolates(config: Mapping[str, Any]) -> bool:
    """Tell whether the configuration lets a drive log be continued beyond its ends."""
    value = False
    for section in (config, config.get("EventSource", {}), config.get("HDF5EventSource", {})):
        for name in ("LinearInterpolator", "PointingInterpolator"):
            value = section.get(name, {}).get("extrapolate", value)
    return str(value).lower() in ("true", "1")


def _believable(days: np.ndarray, altitude: np.ndarray, azimuth: np.ndarray) -> np.ndarray:
    """Return the readings to keep, in the order of time."""
    rows = np.flatnonzero(np.isfinite(days + azimuth) & (altitude > 0) & (altitude < np.pi))
    rows = rows[np.unique(days[rows], return_index=True)[1]]

    def apart(one: np.ndarray, other: np.ndarray) -> np.ndarray:
        return angular_separation(azimuth[one], altitude[one], azimuth[other], altitude[other])

    before, at, after = rows[:-2], rows[1:-1], rows[2:]
    away = np.minimum(apart(at, before), apart(at, after))
    glitches = at[away > np.maximum(_GLITCH, _GLITCH_RATIO * apart(before, after))]
    return rows[~np.isin(rows, glitches)]


class DriveLog:
    """One telescope's readings, tidied. Between them it is interpolated as ctapipe would."""

    def __init__(self, table: Table, extrapolate: bool) -> None:
        days = table["time"].tai.mjd if len(table) else np.empty(0)
        rows = _believable(days, *angles_in_radians(table, "altitude", "azimuth").T)
        self._gaps, self._interpolator = np.empty(0), None
        if len(rows) > 1:
            usual = np.median(np.diff(np.unique(days[np.isfinite(days)])))
            long = np.diff(days[rows]) > max(_GAP_STEPS * usual, _GAP_SECONDS / _DAY)
            self._gaps = np.c_[days[rows[:-1][long]], days[rows[1:][long]]].ravel()
            self._interpolator = PointingInterpolator(bounds_error=False, extrapolate=extrapolate)
            self._interpolator.add_table(0, table[rows])
        #: Whether ctapipe's own reading of the log is right too.
        self.is_sound = len(rows) == len(table) > 1 and not len(self._gaps)

    def __call__(self, times: Time) -> np.ndarray:
        """Return altitude and azimuth in radians; NaN where the log does not tell."""
        if self._interpolator is None:
            return np.full((*times.shape, 2), np.nan)
        angles = np.stack([angle.to_value(u.rad) for angle in self._interpolator(0, times)], -1)
        days = times.tai.mjd
        in_gap = np.searchsorted(self._gaps, days) & np.searchsorted(self._gaps, days, "right") & 1
        return np.where(np.asarray(in_gap)[..., None], np.nan, angles)


def tables_by_telescope(h5file: tables.File, group: str) -> dict[int, Table]:
    """Return a group's tables by their telescope's id."""
    nodes = h5file.get_node(group) if group in h5file else []
    return {
        int(node.name[4:]): read_table(h5file, node._v_pathname)
        for node in nodes
        if node.name[4:].isdigit()
    }


def by_run(table: Table, name: str, *columns: str) -> dict[int, np.ndarray]:
    """Return two angles for each run, and refuse a run that has two pointings."""
    out: dict[int, np.ndarray] = {}
    for run, angles in zip(
        table["obs_id"].tolist(), angles_in_radians(table, *columns), strict=True
    ):
        if not np.allclose(out.setdefault(run, angles), angles, 0, 1e-6, equal_nan=True):
            raise ToolConfigurationError(
                f"{name} holds two different pointings under the obs_id {run}, so nothing tells "
                "which one an event had. Reconstruct the files one by one before merging them, or "
                "give each run an obs_id of its own."
            )
    return out


def fixed_pointings(h5file: tables.File) -> dict[int, dict[int, np.ndarray]]:
    """Return altitude and azimuth by telescope and run, where the telescopes stood still."""
    names = "telescope_pointing_altitude", "telescope_pointing_azimuth"
    found = tables_by_telescope(h5file, FIXED_POINTING_GROUP).items()
    return {tel_id: by_run(table, h5file.filename, *names) for tel_id, table in found}
