"""The properties of the refined model's Gaussian components, as linear functions of features.

A feature is a number that describes the shower, or the air at its maximum. A property is a number
that describes one component, such as the logarithm of its width. For each component,

    property = Σ over features of coefficient × feature.

The coefficients are fitted to Monte Carlo simulations. Together they are the model's "shape", an
array of shape (n_components, n_properties, n_features), which a calibration stores as
``light.shape``. The constants below index its last two axes.

X and ρ are the slant depth and the density of the air at the shower maximum, and ζ is the zenith
angle of the shower axis. The index k counts the components. The NumPy twin of `compute_features` is
``shower_features`` in `equations`.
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
    SOURCE_Y,
    shower_axis,
    shower_barycentre,
)
from ..numerics.compiled import Record, inlined, subroutine

#: The names of the features, as calibration files store them. No feature has a unit.
FEATURES = ("one", "density", "depth", "air_below", "size", "length", "width")
N_FEATURES = len(FEATURES)
#: The constant 1. Its coefficient is the property's value in the typical shower.
ONE = FEATURES.index("one")
#: ln(ρ / TYPICAL_DENSITY). It sets the Molière radius, and the Cherenkov angle and threshold.
DENSITY = FEATURES.index("density")
#: ln(X / TYPICAL_DEPTH). It stands for the shower's age along the axis.
DEPTH = FEATURES.index("depth")
#: The slant depth between the maximum and the ground, over 1000 g/cm², minus 1. It sets the
#: extinction of the light.
AIR_BELOW = FEATURES.index("air_below")
#: The fitted parameter LOG_SIZE (not the Hillas size) minus TYPICAL_SIZE: about ln(E / TeV).
SIZE = FEATURES.index("size")
#: How much longer the shower is than the mean gamma ray, in standard deviations. It is fitted.
LENGTH = FEATURES.index("length")
#: How much wider the shower is than the mean gamma ray, in standard deviations. It is fitted.
WIDTH = FEATURES.index("width")

#: In a workspace, a feature's row holds its derivatives by the parameters, and here its value.
FEATURE_VALUE = N_PARAMETERS

#: The names of a component's properties, as calibration files store them.
PROPERTIES = ("offset", "length", "width", "light", "angle", "rise", "fall", "tail")
#: δ_k, the offset of the component upwards along the axis, in units of the scale length X/ρ.
OFFSET = PROPERTIES.index("offset")
#: ln σ_L,k, with the component's standard deviation along the axis, σ_L,k, in m.
LOG_SIGMA_L = PROPERTIES.index("length")
#: ln σ_T,k, with its standard deviation across the axis, σ_T,k, in m.
LOG_SIGMA_T = PROPERTIES.index("width")
#: ln A_k, with the brightness A_k in p.e. per sr.
LOG_LIGHT = PROPERTIES.index("light")
#: ln η_k, with the Cherenkov angle η_k in rad.
LOG_ANGLE = PROPERTIES.index("angle")
#: r_k, the index of the angular distribution's power law below η_k.
RISE = PROPERTIES.index("rise")
#: f_k, by how much that index falls above η_k.
FALL = PROPERTIES.index("fall")
#: ln t_k, where t_k is the strength of the angular distribution's exponential cut-off.
TAIL = PROPERTIES.index("tail")
#: The number of properties that depend on the features. The later ones are constants.
N_VARYING_PROPERTIES = RISE

# The typical shower, for which all features but ONE are zero. These are round values for a gamma
# ray of 1 TeV. The coefficients of every calibration refer to them, so they must not change.
#: ρ at its maximum, in g/cm² per m.
TYPICAL_DENSITY = 0.04
#: X at its maximum, in g/cm².
TYPICAL_DEPTH = 300.0
#: Its parameter LOG_SIZE, which is about the paper's ln N_c.
TYPICAL_SIZE = 15.0
#: The slant depth between its maximum and the ground, in g/cm². It is also the unit of AIR_BELOW.
_AIR_BELOW_UNIT = 1000.0

#: The upper limit of ln(vertical depth / g cm⁻²). It keeps the features finite when the minimiser
#: tries a maximum far below the ground.
_MAX_LOG_DEPTH = 10.0


@subroutine
def compute_features(
    air: AtmosphereTable, fit_frame: Record, parameters: np.ndarray, features: np.ndarray
) -> None:
    """Compute the features of a shower, and their derivatives by its parameters.

    Parameters
    ----------
    air
        The atmosphere.
    fit_frame
        The event's record of ``FIT_FRAME_DTYPE``.
    parameters
        The shower parameters, shape (8,).
    features
        The output, shape (at least N_FEATURES, 9). Each row receives the eight derivatives of one
        feature, and then its value.
    """
    # This altitude is a height above sea level, in m. fit_frame.altitude is the pointing's angle.
    altitude, cos_zenith = locate_maximum(air, fit_frame, parameters)
    log_density, density_gradient = interpolate_table(air.log_density, altitude)
    log_depth, depth_gradient = interpolate_table(air.log_depth, altitude)
    air_above = math.exp(min(log_depth, _MAX_LOG_DEPTH)) / cos_zenith / _AIR_BELOW_UNIT
    log_ground_depth, _ = interpolate_table(air.log_depth, air.ground)
    air_below = math.exp(log_ground_depth) / cos_zenith / _AIR_BELOW_UNIT - air_above

    features[ONE, FEATURE_VALUE] = 1.0
    features[DENSITY, FEATURE_VALUE] = log_density - math.log(TYPICAL_DENSITY)
    features[DEPTH, FEATURE_VALUE] = log_depth - math.log(cos_zenith * TYPICAL_DEPTH)
    features[AIR_BELOW, FEATURE_VALUE] = air_below - 1
    features[SIZE, FEATURE_VALUE] = parameters[LOG_SIZE] - TYPICAL_SIZE
    features[LENGTH, FEATURE_VALUE] = parameters[LOG_LENGTH]
    features[WIDTH, FEATURE_VALUE] = parameters[LOG_WIDTH]

    # The features of the air depend on the parameters only through the altitude of the maximum and
    # through cos ζ. The y axis of the fit frame is horizontal, and its x axis points from the
    # pointing direction towards the horizon.
    axis = shower_axis(parameters)
    barycentre = shower_barycentre(parameters)
    ground_drop, extra_cos2 = curvature_terms(air, fit_frame, parameters)
    flat_cos_zenith = math.sqrt(cos_zenith**2 - extra_cos2)
    for k in range(N_PARAMETERS):
        daltitude = 0.0
        dlog_cos = 0.0
        if k == CENTRE_X:
            daltitude = -math.cos(fit_frame.altitude) * barycentre[2]
        elif k == LOG_DISTANCE:
            daltitude = altitude - air.ground - fit_frame.origin[2] + ground_drop
        elif k == SOURCE_X:
            dlog_cos = (-math.cos(fit_frame.altitude) / flat_cos_zenith - axis[0]) * axis[2]
        elif k == SOURCE_Y:
            dlog_cos = -axis[1] * axis[2]
        # In a curved atmosphere, cos ζ follows the axis a little less than in a flat one.
        dlog_cos *= (flat_cos_zenith / cos_zenith) ** 2

        features[ONE, k] = 0.0
        features[DENSITY, k] = density_gradient * daltitude
        features[DEPTH, k] = depth_gradient * daltitude - dlog_cos
        features[AIR_BELOW, k] = -air_below * dlog_cos - air_above * depth_gradient * daltitude
        features[SIZE, k] = 1.0 if k == LOG_SIZE else 0.0
        features[LENGTH, k] = 1.0 if k == LOG_LENGTH else 0.0
        features[WIDTH, k] = 1.0 if k == LOG_WIDTH else 0.0


@inlined
def depth_scale_length(features: np.ndarray) -> float:
    """Return X/ρ in m: the distance along the axis over which the depth grows by a factor e.

    Parameters
    ----------
    features
        The output of `compute_features`.
    """
    log_ratio = features[DEPTH, FEATURE_VALUE] - features[DENSITY, FEATURE_VALUE]
    return TYPICAL_DEPTH / TYPICAL_DENSITY * math.exp(log_ratio)


@subroutine
def component_property(component: np.ndarray, property_index: int, features: np.ndarray) -> float:
    """Return one property of one component.

    Parameters
    ----------
    component
        The component's coefficients, shape (n_properties, n_features).
    property_index
        Which property, for example `LOG_SIGMA_T`.
    features
        The output of `compute_features`.
    """
    total = 0.0
    for feature in range(N_FEATURES):
        total += component[property_index, feature] * features[feature, FEATURE_VALUE]
    return total
