"""The components of the refined photosphere, as functions of the shower and the air.

Every property of every component is linear in a few features of the shower. The
coefficients, one table (component, property, feature), are the model's shape.
"""

import math

import numpy as np

from ..geometry.atmosphere_table import (
    AtmosphereTable,
    curvature_terms,
    interpolate_table,
    locate_maximum,
)
from ..geometry.parameters import (
    CENTRE_X,
    LOG_DISTANCE,
    LOG_LENGTH,
    LOG_SIZE,
    LOG_WIDTH,
    N_PARAMETERS,
    SOURCE_X,
    shower_axis,
    shower_barycentre,
)
from ..numerics.compiled import Record, inlined, subroutine

#: The features: 1, ln ρ and ln X at the maximum, the air below the maximum, the
#: shower's size, and how unusual its length and its width are.
FEATURES = ("one", "density", "depth", "air_below", "size", "length", "width")
ONE, DENSITY, DEPTH, AIR_BELOW, SIZE, LENGTH, WIDTH = range(len(FEATURES))
N_FEATURES = len(FEATURES)

#: A component's offset along the axis in local scale lengths X/ρ; ln of its σ_L, σ_T,
#: brightness and Cherenkov angle; then the constants of its angular law.
PROPERTIES = ("offset", "length", "width", "light", "angle", "rise", "fall", "tail")
OFFSET, LOG_SIGMA_L, LOG_SIGMA_T, LOG_LIGHT, LOG_ANGLE, RISE, FALL, TAIL = range(len(PROPERTIES))
#: The properties before this one may follow the features; the others are constants.
N_VARYING = RISE

#: The features vanish for this shower: g/cm² per metre, g/cm², and ln of its size.
TYPICAL_DENSITY, TYPICAL_DEPTH, TYPICAL_SIZE = 0.04, 300.0, 15.0
_AIR_UNIT = 1000.0


@subroutine
def find_features(
    air: AtmosphereTable, fit_frame: Record, parameters: np.ndarray, out: np.ndarray
) -> None:
    """Fill in each feature's derivatives by the parameters and, after them, its value."""
    altitude, cos_zenith = locate_maximum(air, fit_frame, parameters)
    density, density_slope = interpolate_table(air.log_density, altitude)
    depth, depth_slope = interpolate_table(air.log_depth, altitude)
    above = math.exp(min(depth, 10.0)) / cos_zenith / _AIR_UNIT
    below = (
        math.exp(interpolate_table(air.log_depth, air.ground)[0]) / cos_zenith / _AIR_UNIT - above
    )

    value = N_PARAMETERS
    out[ONE, value] = 1.0
    out[DENSITY, value] = density - math.log(TYPICAL_DENSITY)
    out[DEPTH, value] = depth - math.log(cos_zenith * TYPICAL_DEPTH)
    out[AIR_BELOW, value] = below - 1
    out[SIZE, value] = parameters[LOG_SIZE] - TYPICAL_SIZE
    out[LENGTH, value] = parameters[LOG_LENGTH]
    out[WIDTH, value] = parameters[LOG_WIDTH]

    axis, centre = shower_axis(parameters), shower_barycentre(parameters)
    drop, steeper = curvature_terms(air, fit_frame, parameters)
    flat = math.sqrt(cos_zenith**2 - steeper)
    for k in range(N_PARAMETERS):
        # The frame's y axis is level, and its x axis points downwards.
        rise = tilt = 0.0
        if k == CENTRE_X:
            rise = -math.cos(fit_frame.altitude) * centre[2]
        elif k == LOG_DISTANCE:
            rise = altitude - air.ground - fit_frame.origin[2] + drop
        elif k == SOURCE_X:
            tilt = (-math.cos(fit_frame.altitude) / flat - axis[0]) * axis[2]
        elif k == SOURCE_X + 1:
            tilt = -axis[1] * axis[2]
        tilt *= (flat / cos_zenith) ** 2
        out[ONE, k] = 0.0
        out[DENSITY, k] = density_slope * rise
        out[DEPTH, k] = depth_slope * rise - tilt
        out[AIR_BELOW, k] = -below * tilt - above * depth_slope * rise
        out[SIZE, k], out[LENGTH, k], out[WIDTH, k] = k == LOG_SIZE, k == LOG_LENGTH, k == LOG_WIDTH


@inlined
def scale_length(features: np.ndarray) -> float:
    """Return X/ρ: the metres along the axis over which the depth grows by a factor e."""
    ratio = features[DEPTH, N_PARAMETERS] - features[DENSITY, N_PARAMETERS]
    return TYPICAL_DEPTH / TYPICAL_DENSITY * math.exp(ratio)


@subroutine
def property_of(component: np.ndarray, which: int, features: np.ndarray) -> float:
    """Return one property of one component."""
    total = 0.0
    for feature in range(N_FEATURES):
        total += component[which, feature] * features[feature, N_PARAMETERS]
    return total
