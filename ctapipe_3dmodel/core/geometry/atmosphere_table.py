"""The atmosphere, as a table that compiled code can read."""

import math
from typing import NamedTuple

import numpy as np

from ..numerics.compiled import Record, subroutine
from .parameters import shower_axis, shower_barycentre
from .vectors import dot, tilted_axes

STEP = 50.0
#: Where the table is sampled, above sea level. Beyond, its ends are continued.
ALTITUDES = np.arange(0.0, 60_000.0, STEP)
#: A slant depth from the zenith angle means nothing at the horizon.
MIN_COS_ZENITH = 0.05
#: n - 1 for Cherenkov light, in air of 1 g/cm² per metre.
REFRACTIVITY = 0.00231
EARTH_RADIUS = 6.371e6
#: The air above a shower's maximum lies about this high over the ground, on average.
_MEAN_HEIGHT = 17_000.0


class AtmosphereTable(NamedTuple):
    """The atmosphere above a site."""

    log_density: np.ndarray  # ln of g/cm² per metre, at ALTITUDES
    log_depth: np.ndarray  # ln of the vertical depth
    ground: float  # altitude of the ground's z = 0
    curvature: float = 0.0  # of the layers; the paper's are flat
    refracts: bool = False


@subroutine
def interpolate_table(table: np.ndarray, altitude: float) -> tuple[float, float]:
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
def curvature_terms(
    air: AtmosphereTable, fit_frame: Record, parameters: np.ndarray
) -> tuple[float, float]:
    """Return how far the ground drops below the barycentre, and what that adds to cos² ζ."""
    bend = air.curvature * math.cos(fit_frame.altitude) ** 2
    return 0.5 * bend * shower_barycentre(parameters)[2] ** 2, 2 * bend * _MEAN_HEIGHT


@subroutine
def locate_maximum(
    air: AtmosphereTable, fit_frame: Record, parameters: np.ndarray
) -> tuple[float, float]:
    """Return z_max above sea level, and the cos ζ at which the axis crosses the air above."""
    x, y, z = tilted_axes(fit_frame.altitude, fit_frame.azimuth)
    up = x[2], y[2], z[2]
    drop, steeper = curvature_terms(air, fit_frame, parameters)
    altitude = air.ground + fit_frame.origin[2] + dot(up, shower_barycentre(parameters)) + drop
    return altitude, math.sqrt(max(dot(up, shower_axis(parameters)), MIN_COS_ZENITH) ** 2 + steeper)


@subroutine
def refraction_angles(
    air: AtmosphereTable, altitude: float, cos_zenith: float
) -> tuple[float, float]:
    """Return by what angles the air lifts an axis, and a point of it at some altitude.

    Light from the point has turned by the difference of n between there and the ground;
    the point itself seems lifted by the difference from the mean n on the way.
    """
    if not (air.refracts and altitude > air.ground + STEP):
        return 0.0, 0.0
    ground = math.exp(interpolate_table(air.log_density, air.ground)[0])
    there = math.exp(interpolate_table(air.log_density, altitude)[0])
    column = math.exp(interpolate_table(air.log_depth, air.ground)[0])
    mean = (column - math.exp(interpolate_table(air.log_depth, altitude)[0])) / (
        altitude - air.ground
    )
    tangent = math.sqrt(max(1 - cos_zenith**2, 0.0)) / cos_zenith
    return REFRACTIVITY * (ground - there) * tangent, REFRACTIVITY * (ground - mean) * tangent
