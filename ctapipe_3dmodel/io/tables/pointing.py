"""Pointing for many events at once, from where ctapipe's event source takes it."""

import astropy.units as u
import numpy as np
import tables
from astropy.table import Table
from astropy.time import Time
from ctapipe.containers import CoordinateFrameType
from ctapipe.io import read_table
from ctapipe.monitoring.interpolation import PointingInterpolator

from .aligned import AlignedTable

_TRACKING = "/dl0/monitoring/telescope/pointing"
_FIXED = "/configuration/telescope/pointing"
_LEGACY = "/dl1/monitoring/telescope/pointing"
_BLOCKS = "/configuration/observation/observation_block"
_TELESCOPE_TRIGGER = "/dl1/event/telescope/trigger"


def _radians(table: Table, *names: str) -> np.ndarray:
    return np.stack([table[name].quantity.to_value(u.rad) for name in names], axis=-1)


def _by_run(runs: np.ndarray, values: np.ndarray, obs_ids: np.ndarray) -> np.ndarray:
    """Return each event's row of ``values``, or NaN if its run has none."""
    wanted, inverse = np.unique(obs_ids, return_inverse=True)
    known = dict(zip(runs.tolist(), values, strict=True))
    return np.array([known.get(run, (np.nan, np.nan)) for run in wanted.tolist()]).reshape(-1, 2)[
        inverse
    ]


def interpolate(interpolator: PointingInterpolator, tel_id: int, times: Time) -> np.ndarray:
    """Return altitude and azimuth at some times."""
    return np.stack([angle.to_value(u.rad) for angle in interpolator(tel_id, times)], axis=-1)


class Pointing:
    """Reads altitude and azimuth, in radians; NaN where a file has none."""

    def __init__(self, h5file: tables.File, tel_ids: np.ndarray) -> None:
        self._tel_ids = tel_ids
        blocks = read_table(h5file, _BLOCKS)
        blocks = blocks[blocks["subarray_pointing_frame"] == CoordinateFrameType.ALTAZ.value]
        self._array = (
            blocks["obs_id"],
            _radians(blocks, "subarray_pointing_lat", "subarray_pointing_lon"),
        )

        self._group = next(
            (group for group in (_TRACKING, _FIXED, _LEGACY) if group in h5file), None
        )
        paths = {tel_id: f"{self._group}/tel_{tel_id:03d}" for tel_id in tel_ids.tolist()}
        self._tables = {t: read_table(h5file, path) for t, path in paths.items() if path in h5file}
        if self._group == _TRACKING:
            self._triggers = AlignedTable(h5file, _TELESCOPE_TRIGGER)
            self._interpolator = PointingInterpolator(bounds_error=False)
            for tel_id, table in self._tables.items():
                self._interpolator.add_table(tel_id, table)

    def of_array(self, events: Table) -> np.ndarray:
        """Return the array's pointing for each event."""
        return _by_run(*self._array, events["obs_id"])

    def of_telescopes(self, events: Table, keys: np.ndarray) -> np.ndarray:
        """Return the pointing as (event, telescope, 2), for the next chunk of the file."""
        triggered = np.asarray(events["tels_with_trigger"])
        out = np.full((*triggered.shape, 2), np.nan)
        if self._group == _TRACKING:
            triggers, owners = self._triggers.take(keys, np.nonzero(triggered)[0])
        for index in np.flatnonzero(triggered.any(axis=0)):
            tel_id = int(self._tel_ids[index])
            if (table := self._tables.get(tel_id)) is None:
                continue
            if self._group == _TRACKING:
                own = triggers["tel_id"] == tel_id
                out[owners[own], index] = interpolate(
                    self._interpolator, tel_id, triggers["time"][own]
                )
            elif self._group == _FIXED:
                angles = _radians(
                    table, "telescope_pointing_altitude", "telescope_pointing_azimuth"
                )
                out[:, index] = _by_run(table["obs_id"], angles, events["obs_id"])
            else:
                order = np.argsort(table["time"].mjd)
                known = table["time"].mjd[order]
                nearest = np.searchsorted(0.5 * (known[1:] + known[:-1]), events["time"].mjd)
                out[:, index] = _radians(table, "altitude", "azimuth")[order[nearest]]
        return out
