"""The charge that the refined photosphere leaves in a pixel.

Each component is a Gaussian on the shower axis with an angular law of its own, so
the line-of-sight integral is that of the paper, summed over components.
"""

import math

import numpy as np

from ..geometry.parameters import LOG_DISTANCE, LOG_LENGTH, LOG_SIZE, LOG_WIDTH
from ..numerics.compiled import Record, inlined, subroutine
from ..numerics.vector_math import exp, log
from ..paper.light import miss_distances
from . import shape as s

#: Angles to the axis are rounded off below this, where a power law has no meaning.
_SMALLEST_ANGLE = 0.003
#: The knee of the angular law is rounded over this much in ln ε, about a pixel. A sharper
#: one describes images a little better, and leaves false minima in the likelihood.
SOFTNESS = 0.05
#: Expected photoelectrons in a pixel that the shower leaves dark.
_DARK = 1e-9
#: The rows of a sheet's scratch. Rows 1 to N_FEATURES - 1 hold d q_th / d feature.
_EXPECTED, ANGLE, LOG_ANGLE = 0, s.N_FEATURES, s.N_FEATURES + 1
LIGHT, _INVERSE, _MISS, BY_OFFSET, BY_LENGTH, BY_WIDTH, BY_ANGLE = range(9, 16)


@inlined
def angular_law(y: float, rise: float, fall: float) -> tuple[float, float]:
    """Return ln I and its derivative by y = ln(ε/η).

    The power law ε^rise turns at the Cherenkov angle η into ε^(rise - fall).
    """
    knee = math.sqrt(y * y + SOFTNESS**2)
    return rise * y - 0.5 * fall * (y + knee), rise - 0.5 * fall * (1 + y / knee)


@subroutine
def _add_component(
    component: np.ndarray, features: np.ndarray, block: Record, sheet: Record
) -> None:
    """Add one component's charge per unit of acceptance, and its derivatives, to the sums."""
    scale = s.scale_length(features)
    offset = scale * s.property_of(component, s.OFFSET, features)
    var_l = exp(2 * s.property_of(component, s.LOG_SIGMA_L, features))
    own_var_t = exp(2 * s.property_of(component, s.LOG_SIGMA_T, features))
    log_light = s.property_of(component, s.LOG_LIGHT, features)
    log_eta = s.property_of(component, s.LOG_ANGLE, features)
    rise, fall = component[s.RISE, s.ONE], component[s.FALL, s.ONE]
    tail = exp(component[s.TAIL, s.ONE] - log_eta)
    rows = sheet.scratch

    for i in range(block.count):
        u, h = sheet.u[i], sheet.h[i] + offset
        var_t = own_var_t + block.blur2[i] * h * h
        var_u = var_t * u * u + var_l * (1 - u * u)
        inverse = 1 / math.sqrt(var_t * var_u)
        q1, q2 = miss_distances(u, sheet.a[i], sheet.d2[i], h)
        law, slope = angular_law(rows[LOG_ANGLE, i] - log_eta, rise, fall)
        rows[_INVERSE, i] = inverse
        rows[_MISS, i] = (q1 * var_t + q2 * var_l) * inverse * inverse
        rows[LIGHT, i] = log_light + law - tail * rows[ANGLE, i] - 0.5 * rows[_MISS, i]
        rows[BY_ANGLE, i] = slope - tail * rows[ANGLE, i]

    for i in range(block.count):
        # The floor keeps products of this from becoming denormal, and slow.
        rows[LIGHT, i] = exp(rows[LIGHT, i] if rows[LIGHT, i] > -200 else -200) * rows[_INVERSE, i]

    for i in range(block.count):
        u, a, d2, h = sheet.u[i], sheet.a[i], sheet.d2[i], sheet.h[i] + offset
        sin2, light = 1 - u * u, rows[LIGHT, i]
        var_t = own_var_t + block.blur2[i] * h * h
        inverse2 = rows[_INVERSE, i] * rows[_INVERSE, i]
        per_var_t = (var_t * u * u + var_l * sin2) * inverse2
        w, ratio = light * var_t * inverse2, var_l * per_var_t
        by_var_u = (rows[_MISS, i] - 1) * w  # like by_var_t, twice the derivative
        aside = ratio * w * (sin2 * d2 - a * a)
        by_var_t = by_var_u * u * u + (aside - light) * per_var_t
        by_h = w * (u * a - sin2 * h) + by_var_t * block.blur2[i] * h
        by_angle = light * rows[BY_ANGLE, i]

        rows[_EXPECTED, i] += light
        sheet.log_expected[i] += by_angle
        sheet.by_u[i] += by_var_u * u * (var_t - var_l) - w * (
            u * (d2 - h * h - ratio * d2) - h * a
        )
        sheet.by_a[i] += w * (u * h + ratio * a)
        sheet.by_d2[i] -= 0.5 * w * (u * u + ratio * sin2)
        sheet.by_h[i] += by_h
        rows[BY_OFFSET, i], rows[BY_ANGLE, i] = by_h, by_angle
        rows[BY_LENGTH, i], rows[BY_WIDTH, i] = (
            var_l * by_var_u * sin2 - aside,
            own_var_t * by_var_t,
        )

    for feature in range(1, s.N_FEATURES):
        slopes, total = component[:, feature], rows[feature]
        moves = scale * slopes[s.OFFSET] + offset * ((feature == s.DEPTH) - (feature == s.DENSITY))
        lengthens, widens = slopes[s.LOG_SIGMA_L], slopes[s.LOG_SIGMA_T]
        brightens, opens = slopes[s.LOG_LIGHT], slopes[s.LOG_ANGLE]
        for i in range(block.count):
            total[i] += (
                moves * rows[BY_OFFSET, i]
                + lengthens * rows[BY_LENGTH, i]
                + widens * rows[BY_WIDTH, i]
                + brightens * rows[LIGHT, i]
                - opens * rows[BY_ANGLE, i]
            )


@subroutine
def shine(shape: np.ndarray, features: np.ndarray, block: Record, sheet: Record) -> None:
    """Fill in ln q_th, and its derivatives by the sightline and by the features."""
    rows = sheet.scratch
    for i in range(block.count):
        angle2 = 1 - sheet.u[i] * sheet.u[i] + _SMALLEST_ANGLE**2
        rows[ANGLE, i], rows[LOG_ANGLE, i] = math.sqrt(angle2), 0.5 * log(angle2)
        sheet.by_u[i] = sheet.by_a[i] = sheet.by_d2[i] = sheet.by_h[i] = 0.0
        sheet.log_expected[i] = 0.0  # for now, the sum of d q_th / d ln ε
        for row in range(s.N_FEATURES):
            rows[row, i] = 0.0

    for index in range(len(shape)):
        _add_component(shape[index], features, block, sheet)

    for i in range(block.count):
        expected = block.acceptance[i] * rows[_EXPECTED, i] + _DARK
        share = block.acceptance[i] / expected
        turned = sheet.log_expected[i] * sheet.u[i] / (rows[ANGLE, i] * rows[ANGLE, i])
        sheet.by_u[i] = (sheet.by_u[i] - turned) * share
        sheet.by_a[i] *= share
        sheet.by_d2[i] *= share
        sheet.by_h[i] *= share
        sheet.log_expected[i] = log(expected)
        for feature in range(1, s.N_FEATURES):
            rows[feature, i] *= share


@subroutine
def chain_features(features: np.ndarray, count: int, sheet: Record) -> None:
    """Complete the Jacobian with what the parameters do through the features."""
    rows, jacobian = sheet.scratch, sheet.jacobian
    for k in range(LOG_DISTANCE + 1):
        density, depth = features[s.DENSITY, k], features[s.DEPTH, k]
        below = features[s.AIR_BELOW, k]
        for i in range(count):
            jacobian[k, i] += (
                density * rows[s.DENSITY, i]
                + depth * rows[s.DEPTH, i]
                + below * rows[s.AIR_BELOW, i]
            )
    for i in range(count):
        jacobian[LOG_LENGTH, i] = rows[s.LENGTH, i]
        jacobian[LOG_WIDTH, i] = rows[s.WIDTH, i]
        jacobian[LOG_SIZE, i] = rows[s.SIZE, i]
