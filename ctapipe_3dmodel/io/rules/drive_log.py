"""Telescope pointing, from a drive log or from a fixed position for each run.

A drive log lists a telescope's altitude (the angle above the horizon) and azimuth against time.
Each row is a "reading". Real logs have three kinds of bad readings:

- an invalid reading has a value that is not finite, or does not point above the horizon;
- a repeated reading has the same time as an earlier row;
- a glitch is a single reading that jumps away and back.

`DriveLog` removes the bad readings and interpolates linearly between the others, with ctapipe's
interpolator. It does not interpolate across a gap: a long time in which readings are absent or bad.

Simulations have no drive log. They store one fixed pointing for each telescope and run.
"""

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

#: One drive log for each telescope.
DRIVE_LOG_GROUP = "/dl0/monitoring/telescope/pointing"
#: One table for each telescope, with its fixed pointing in each run.
FIXED_POINTING_GROUP = "/configuration/telescope/pointing"
#: One row for each run, with the pointing of the array.
OBSERVATION_BLOCK_TABLE = "/configuration/observation/observation_block"

#: The warning of the event loop and of the table-wise tool for images whose pointing is NaN.
NO_POINTING_WARNING = (
    "Some images have no pointing, and are left out: the input has no drive log, or none for "
    "their time. If the log is in another file, give that to ctapipe-3dmodel-apply with "
    "--monitoring, or to ctapipe-process with --monitoring-source HDF5MonitoringSource."
)

#: A gap is longer than this many median intervals between readings. With this chosen value, up to
#: three successive readings may be absent or bad.
_MIN_GAP_INTERVALS = 4.5
#: A gap is also longer than this, in seconds. The value is chosen so that a log with a high rate
#: of readings may pause briefly.
_MIN_GAP_SECONDS = 5.0
#: A glitch lies farther than this from both of its neighbours, in radians. The chosen value leaves
#: ordinary tracking errors in the log.
_MIN_GLITCH_DISTANCE = np.radians(0.2)
#: A glitch also lies over this many times as far from its neighbours as they lie from each other.
#: The chosen value keeps the readings of a telescope that moves quickly to another target.
_MIN_GLITCH_RATIO = 5.0
#: Two fixed pointings count as equal within this angle, in radians. It only allows for rounding.
_SAME_POINTING_TOLERANCE = 1e-6

_SECONDS_PER_DAY = 86_400.0
#: ctapipe's interpolator keeps its tables by telescope id. Each `DriveLog` has an interpolator
#: with a single table, so any id serves.
_INTERPOLATOR_TEL_ID = 0


class DriveLog:
    """The pointing of one telescope as a function of time.

    Parameters
    ----------
    table
        The readings, in any order, with the columns ``time``, ``altitude`` and ``azimuth``.
    extrapolate
        Whether to continue the track before the first reading and after the last.

    Attributes
    ----------
    is_flawless : bool
        Whether the log has at least two readings, none of them bad, and no gap. ctapipe's event
        source then finds the same pointing as this class, between the ends of the log.
    """

    def __init__(self, table: Table, extrapolate: bool) -> None:
        mjd = table["time"].tai.mjd if len(table) else np.empty(0)
        altitude, azimuth = angles_in_radians(table, "altitude", "azimuth").T
        good_rows = _select_good_readings(mjd, altitude, azimuth)

        #: The starts and ends of the gaps, as MJD (in days) on the TAI scale.
        self._gap_edges = np.empty(0)
        self._interpolator = None
        can_interpolate = len(good_rows) > 1
        if can_interpolate:
            self._gap_edges = _find_gap_edges(mjd, good_rows)
            self._interpolator = PointingInterpolator(bounds_error=False, extrapolate=extrapolate)
            self._interpolator.add_table(_INTERPOLATOR_TEL_ID, table[good_rows])
        has_bad_readings = len(good_rows) < len(table)
        has_gaps = len(self._gap_edges) > 0
        self.is_flawless = can_interpolate and not has_bad_readings and not has_gaps

    def __call__(self, times: Time) -> np.ndarray:
        """Interpolate the pointing.

        Parameters
        ----------
        times
            One time, or an array of times.

        Returns
        -------
        numpy.ndarray
            Altitude and azimuth in radians, shape ``(*times.shape, 2)``. They are NaN in a gap
            and, unless the log is extrapolated, beyond its ends. With fewer than two good readings
            they are NaN at all times.
        """
        if self._interpolator is None:
            return np.full((*times.shape, 2), np.nan)
        altitude, azimuth = self._interpolator(_INTERPOLATOR_TEL_ID, times)
        pointing = np.stack([altitude.to_value(u.rad), azimuth.to_value(u.rad)], axis=-1)
        is_in_gap = self._is_in_gap(times.tai.mjd)
        return np.where(is_in_gap[..., np.newaxis], np.nan, pointing)

    def _is_in_gap(self, mjd: np.ndarray) -> np.ndarray:
        # Starts and ends of gaps alternate, so an odd number of edges precedes a time in a gap.
        # The two counts differ for a time that is itself an edge. Such a time has a good reading.
        n_edges_before = np.searchsorted(self._gap_edges, mjd, side="left")
        n_edges_before_or_at = np.searchsorted(self._gap_edges, mjd, side="right")
        return np.asarray((n_edges_before % 2 == 1) & (n_edges_before == n_edges_before_or_at))


def _select_good_readings(mjd: np.ndarray, altitude: np.ndarray, azimuth: np.ndarray) -> np.ndarray:
    """Return the indices of the good readings, sorted by time. The angles are in radians."""
    is_finite = np.isfinite(mjd) & np.isfinite(azimuth)
    # An altitude between π/2 and π is past the zenith, but still above the horizon. NaN fails.
    is_above_horizon = (altitude > 0) & (altitude < np.pi)
    rows = np.flatnonzero(is_finite & is_above_horizon)
    # This sorts the rows, and keeps the first of several readings with the same time.
    _, first_at_each_time = np.unique(mjd[rows], return_index=True)
    rows = rows[first_at_each_time]

    def separation(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return angular_separation(
            azimuth[first], altitude[first], azimuth[second], altitude[second]
        )

    previous = rows[:-2]
    current = rows[1:-1]
    following = rows[2:]
    jump = np.minimum(separation(current, previous), separation(current, following))
    max_jump = np.maximum(_MIN_GLITCH_DISTANCE, _MIN_GLITCH_RATIO * separation(previous, following))
    glitches = current[jump > max_jump]
    return rows[~np.isin(rows, glitches)]


def _find_gap_edges(mjd: np.ndarray, good_rows: np.ndarray) -> np.ndarray:
    """Return the edges of the gaps as MJD on the TAI scale: start, end, start, end and so on."""
    # The bad readings count here, because they also show at which rate the log was written.
    all_times = np.unique(mjd[np.isfinite(mjd)])
    median_interval = np.median(np.diff(all_times))
    max_interval = max(_MIN_GAP_INTERVALS * median_interval, _MIN_GAP_SECONDS / _SECONDS_PER_DAY)

    good_times = mjd[good_rows]
    is_gap = np.diff(good_times) > max_interval
    gap_starts = good_times[:-1][is_gap]
    gap_ends = good_times[1:][is_gap]
    return np.column_stack([gap_starts, gap_ends]).ravel()


def is_extrapolation_enabled(config: Mapping[str, Any]) -> bool:
    """Tell whether the user wants the drive logs to be continued beyond their ends.

    Parameters
    ----------
    config
        The whole configuration of a tool or a component, with a section for each class.

    Returns
    -------
    bool
        The value of ``extrapolate`` for ctapipe's ``PointingInterpolator``; false if it is not set.
    """
    # The most specific setting wins, as in traitlets, so the loops go from general to specific.
    parent_sections = (config, config.get("EventSource", {}), config.get("HDF5EventSource", {}))
    extrapolate = False
    for section in parent_sections:
        for class_name in ("LinearInterpolator", "PointingInterpolator"):
            extrapolate = section.get(class_name, {}).get("extrapolate", extrapolate)
    # A value from the command line is still a string.
    return str(extrapolate).lower() in ("true", "1")


def angles_in_radians(table: Table, *names: str) -> np.ndarray:
    """Convert columns of angles to a plain array.

    Parameters
    ----------
    table
        A table whose columns have units.
    *names
        The names of the columns.

    Returns
    -------
    numpy.ndarray
        The angles in radians, shape (n_rows, n_names).
    """
    return np.stack([table[name].quantity.to_value(u.rad) for name in names], axis=-1)


def read_telescope_tables(h5file: tables.File, group: str) -> dict[int, Table]:
    """Read the tables ``tel_001``, ``tel_002`` and so on of a group.

    Parameters
    ----------
    h5file
        An open ctapipe file.
    group
        The HDF5 path of the group.

    Returns
    -------
    dict
        The tables by telescope id. It is empty if the file does not have the group.
    """
    if group not in h5file:
        return {}
    telescope_tables = {}
    for node in h5file.get_node(group):
        tel_id = node.name[len("tel_") :]
        if tel_id.isdigit():
            telescope_tables[int(tel_id)] = read_table(h5file, node._v_pathname)
    return telescope_tables


def read_drive_logs(h5file: tables.File, extrapolate: bool) -> dict[int, DriveLog]:
    """Read the drive logs of a file, and remove their bad readings.

    Parameters
    ----------
    h5file
        An open ctapipe file.
    extrapolate
        Whether to continue the logs beyond their ends.

    Returns
    -------
    dict
        A `DriveLog` for each telescope id. It is empty if the file has no drive logs.
    """
    log_tables = read_telescope_tables(h5file, DRIVE_LOG_GROUP)
    return {tel_id: DriveLog(table, extrapolate) for tel_id, table in log_tables.items()}


def read_fixed_pointings(h5file: tables.File) -> dict[int, dict[int, np.ndarray]]:
    """Read the pointings of telescopes that stood still during each run, as in simulations.

    Parameters
    ----------
    h5file
        An open ctapipe file.

    Returns
    -------
    dict
        ``result[tel_id][obs_id]`` is an array of altitude and azimuth, in radians. The result is
        empty if the file has no fixed pointings.

    Raises
    ------
    ctapipe.core.ToolConfigurationError
        If a telescope has two different pointings in one run.
    """
    pointings = {}
    for tel_id, table in read_telescope_tables(h5file, FIXED_POINTING_GROUP).items():
        pointings[tel_id] = collect_run_pointings(
            table,
            altitude_column="telescope_pointing_altitude",
            azimuth_column="telescope_pointing_azimuth",
            filename=h5file.filename,
        )
    return pointings


def collect_run_pointings(
    table: Table, altitude_column: str, azimuth_column: str, filename: str
) -> dict[int, np.ndarray]:
    """Collect the one pointing of each run from a table.

    Parameters
    ----------
    table
        A table with the column ``obs_id``. A merged file may list a run several times, which is
        accepted if the pointings agree.
    altitude_column, azimuth_column
        The names of the columns with the two angles. They must have units.
    filename
        The file of the table. It is only used in the error message.

    Returns
    -------
    dict
        For each ``obs_id``, an array of altitude and azimuth, in radians.

    Raises
    ------
    ctapipe.core.ToolConfigurationError
        If a run has two different pointings.
    """
    pointings = angles_in_radians(table, altitude_column, azimuth_column)
    pointing_of_run: dict[int, np.ndarray] = {}
    for obs_id, pointing in zip(table["obs_id"].tolist(), pointings, strict=True):
        first_pointing = pointing_of_run.setdefault(obs_id, pointing)
        if not np.allclose(
            first_pointing, pointing, rtol=0, atol=_SAME_POINTING_TOLERANCE, equal_nan=True
        ):
            raise ToolConfigurationError(
                f"{filename} holds two different pointings under the obs_id {obs_id}, so the "
                "pointing of its events is ambiguous. Reconstruct the files one by one before "
                "merging them, or give each run its own obs_id."
            )
    return pointing_of_run
