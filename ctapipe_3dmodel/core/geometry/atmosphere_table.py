"""The atmosphere as a table that compiled code can read, with curvature and refraction.

The logarithms of the density and of the vertical depth are tabulated at equal steps in altitude.
A quadratic B-spline gives values between the steps. Its derivative is continuous, which the
minimiser needs. The Earth's curvature and the refraction of light are first-order corrections.

In this module ``altitude`` is a height above sea level, in metres. Only ``fit_frame.altitude``
is an angle: that of the mean pointing above the horizon, in radians. ζ is the zenith angle. The
*depth* X is the mass of air above a point per unit area.
"""

import math
from typing import NamedTuple

import numpy as np

from ..numerics.compiled import Record, subroutine
from .parameters import shower_axis, shower_barycentre
from .vectors import dot, tilted_axes

#: Distance between the table's entries, in metres. Chosen far below the air's scale height.
_ALTITUDE_STEP = 50.0
#: The altitudes of the table's entries, in metres above sea level.
ALTITUDES = np.arange(0.0, 60_000.0, _ALTITUDE_STEP)
#: Lower limit on cos ζ, because the slant depth X / cos ζ diverges at the horizon. It is chosen at
#: ζ ≈ 87°, about 3° above the horizon. A fit with a lower direction gets ``Status.UNPHYSICAL``.
MIN_COS_ZENITH = 0.05
#: n - 1, with n the refractive index for Cherenkov light, divided by the air's density in g/cm² per
#: metre. At sea level, where the density is 0.1225, this gives n - 1 = 2.83e-4.
REFRACTIVITY_PER_DENSITY = 0.00231
#: The Earth's mean radius, in metres.
EARTH_RADIUS = 6.371e6
#: Typical mean height above the ground of the air that lies above a shower maximum, in metres.
_MEAN_OVERBURDEN_HEIGHT = 17_000.0


class AtmosphereTable(NamedTuple):
    """The atmosphere above a site."""

    #: ln of the density in g/cm² per metre, at each of `ALTITUDES`.
    log_density: np.ndarray
    #: ln of the vertical depth in g/cm², at each of `ALTITUDES`.
    log_depth: np.ndarray
    #: Altitude of the plane z = 0 of the ground frame, in metres above sea level.
    ground: float
    #: Curvature of the air's layers, in 1/m: 1 / `EARTH_RADIUS`, or 0 for the paper's flat layers.
    curvature: float = 0.0
    #: Whether the refraction of light is taken into account.
    refracts: bool = False


@subroutine
def interpolate_table(table: np.ndarray, altitude: float) -> tuple[float, float]:
    """Evaluate a table and its derivative with a quadratic B-spline.

    Beyond its ends the table is continued as a straight line.

    Parameters
    ----------
    table
        Values at `ALTITUDES`: the ``log_density`` or ``log_depth`` of an `AtmosphereTable`.
    altitude
        In metres above sea level.

    Returns
    -------
    value : float
        In the unit of the table.
    derivative : float
        In the unit of the table per metre.
    """
    # The position counts table steps. The condition also keeps NaN from becoming an index.
    position = altitude / _ALTITUDE_STEP if altitude > 0 else 0.0
    position = min(max(position, 1.0), len(table) - 2.0)
    node = int(position + 0.5)
    below = table[node - 1]
    at_node = table[node]
    above = table[node + 1]

    # At a node, the B-spline weights the three entries with 1/8, 6/8 and 1/8. That is the node's
    # entry plus 0.125 of the second difference, so the spline smooths the table slightly.
    offset = position - node
    second_difference = above - 2 * at_node + below
    slope = 0.5 * (above - below) + offset * second_difference
    linear_part = at_node + 0.5 * offset * (above - below)
    value = linear_part + (0.5 * offset * offset + 0.125) * second_difference

    steps_beyond_table = altitude / _ALTITUDE_STEP - position
    return value + slope * steps_beyond_table, slope / _ALTITUDE_STEP


@subroutine
def curvature_terms(
    air: AtmosphereTable, fit_frame: Record, parameters: np.ndarray
) -> tuple[float, float]:
    """Return the two corrections for the Earth's curvature. Both are 0 for flat layers.

    With R the Earth's radius, the ground drops by d² / 2R at a horizontal distance d. At a height
    h, a straight line crosses the layers more steeply than at the ground: cos² ζ has grown by
    2 h sin² ζ / R.

    Parameters
    ----------
    air
        The atmosphere.
    fit_frame
        The event's record of ``FIT_FRAME_DTYPE``.
    parameters
        The shower's parameters, shape (N_PARAMETERS,).

    Returns
    -------
    ground_drop : float
        How far the ground below the shower maximum lies under the plane z = 0, in metres.
    extra_cos2_zenith : float
        The growth of cos² ζ in the air above the shower maximum.
    """
    # fit_frame.altitude is an angle. Its cosine is sin ζ of the pointing.
    projected_curvature = air.curvature * math.cos(fit_frame.altitude) ** 2
    ground_drop = 0.5 * projected_curvature * shower_barycentre(parameters)[2] ** 2
    extra_cos2_zenith = 2 * projected_curvature * _MEAN_OVERBURDEN_HEIGHT
    return ground_drop, extra_cos2_zenith


@subroutine
def locate_maximum(
    air: AtmosphereTable, fit_frame: Record, parameters: np.ndarray
) -> tuple[float, float]:
    """Return the altitude of the shower maximum, and the inclination of the axis above it.

    Parameters
    ----------
    air
        The atmosphere.
    fit_frame
        The event's record of ``FIT_FRAME_DTYPE``.
    parameters
        The shower's parameters, shape (N_PARAMETERS,).

    Returns
    -------
    altitude : float
        The paper's z_max, in metres above sea level.
    cos_zenith : float
        The cos ζ at which the axis crosses the air above the maximum. The vertical depth divided
        by this number is the slant depth.
    """
    # fit_frame.altitude is an angle, whereas the other altitudes here are heights.
    x_axis, y_axis, z_axis = tilted_axes(fit_frame.altitude, fit_frame.azimuth)
    vertical = (x_axis[2], y_axis[2], z_axis[2])  # in the fit frame
    ground_drop, extra_cos2_zenith = curvature_terms(air, fit_frame, parameters)

    origin_altitude = air.ground + fit_frame.origin[2]
    height_above_origin = dot(vertical, shower_barycentre(parameters))
    altitude = origin_altitude + height_above_origin + ground_drop

    cos_zenith_at_ground = max(dot(vertical, shower_axis(parameters)), MIN_COS_ZENITH)
    return altitude, math.sqrt(cos_zenith_at_ground**2 + extra_cos2_zenith)


@subroutine
def refraction_angles(
    air: AtmosphereTable, altitude: float, cos_zenith: float
) -> tuple[float, float]:
    """Return the angles by which refraction raises the shower axis and a point on the axis.

    On its way down, light turns by (n_ground - n_point) tan ζ, with n the refractive index. The
    axis seems raised by that angle. The point itself seems raised by (n_ground - n_mean) tan ζ,
    with n_mean the mean along the light's path.

    Parameters
    ----------
    air
        The atmosphere. Both angles are 0 unless ``air.refracts``, and for a point less than one
        table step above the ground.
    altitude
        Altitude of the point that emits the light, in metres above sea level.
    cos_zenith
        cos ζ of the light's path.

    Returns
    -------
    axis_angle : float
        Apparent minus true elevation of the axis, in radians.
    point_angle : float
        Apparent minus true elevation of the point, in radians.
    """
    if not (air.refracts and altitude > air.ground + _ALTITUDE_STEP):
        return 0.0, 0.0
    ground_density = math.exp(interpolate_table(air.log_density, air.ground)[0])
    point_density = math.exp(interpolate_table(air.log_density, altitude)[0])
    ground_depth = math.exp(interpolate_table(air.log_depth, air.ground)[0])
    point_depth = math.exp(interpolate_table(air.log_depth, altitude)[0])
    mean_density = (ground_depth - point_depth) / (altitude - air.ground)

    tan_zenith = math.sqrt(max(1 - cos_zenith**2, 0.0)) / cos_zenith
    axis_angle = REFRACTIVITY_PER_DENSITY * (ground_density - point_density) * tan_zenith
    point_angle = REFRACTIVITY_PER_DENSITY * (ground_density - mean_density) * tan_zenith
    return axis_angle, point_angle
