"""A flat atmosphere, as a table that compiled code can read."""

from typing import NamedTuple

import numpy as np

from ..numerics.compiled import Record, subroutine
from .frames import dot, tilted_axes
from .parameters import axis_of, barycentre_of

STEP = 50.0
#: Where the table is sampled, above sea level. Beyond, its ends are continued.
ALTITUDES = np.arange(0.0, 60_000.0, STEP)
#: A flat atmosphere means nothing at the horizon.
MIN_COS_ZENITH = 0.05


class Air(NamedTuple):
    """The atmosphere above a site."""

    log_density: np.ndarray  # ln of g/cm² per metre, at ALTITUDES
    log_depth: np.ndarray  # ln of the vertical depth
    ground: float  # altitude of the ground's z = 0


@subroutine
def look_up(table: np.ndarray, altitude: float) -> tuple[float, float]:
    """Return a table's value and its slope, from a quadratic B-spline."""
    place = altitude / STEP if altitude > 0 else 0.0
    place = min(max(place, 1.0), len(table) - 2.0)
    node = int(place + 0.5)
    below, at, above = table[node - 1], table[node], table[node + 1]
    t, bend = place - node, above - 2 * at + below
    slope = 0.5 * (above - below) + t * bend
    value = at + 0.5 * t * (above - below) + (0.5 * t * t + 0.125) * bend
    return value + slope * (altitude / STEP - place), slope / STEP


@subroutine
def locate(air: Air, scene: Record, parameters: np.ndarray) -> tuple[float, float]:
    """Return z_max, the barycentre's altitude above sea level, and cos ζ of the axis."""
    x, y, z = tilted_axes(scene.altitude, scene.azimuth)
    up = x[2], y[2], z[2]
    altitude = air.ground + scene.origin[2] + dot(up, barycentre_of(parameters))
    return altitude, max(dot(up, axis_of(parameters)), MIN_COS_ZENITH)
