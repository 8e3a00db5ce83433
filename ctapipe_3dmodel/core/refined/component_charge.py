"""The charge that the refined photosphere leaves in a pixel.

Each component is a Gaussian on the shower axis with an angular law of its own, so
the line-of-sight integral is that of the paper, summed over components.
"""

import math

import numpy as np

from ..camera.pixel_blocks import pixel_indices
from ..geometry.parameters import LOG_DISTANCE, LOG_LENGTH, LOG_SIZE, LOG_WIDTH
from ..numerics.compiled import Record, f32, inlined, subroutine
from ..numerics.vector_math import cast_like, exp, log
from ..paper.photosphere import barycentre_miss
from . import shape as s

#: Angles to the axis are rounded off below this, where a power law has no meaning.
_SMALLEST_ANGLE2 = f32(0.003**2)
#: The knee of the angular law is rounded over this much in ln ε, about a pixel. A sharper
#: one describes images a little better, and leaves false minima in the likelihood.
SOFTNESS2 = f32(0.05**2)
#: A component this far below its peak, in ln, is nil. Its powers would be denormal, and slow.
_NIL = f32(-22.0)
#: The rows of a workspace's scratch. Rows 1 to N_FEATURES - 1 hold d q_th / d feature.
_BY_LOG_ANGLE, ANGLE, LOG_ANGLE = 0, s.N_FEATURES, s.N_FEATURES + 1
LIGHT, _INVERSE, _MISS, BY_OFFSET, BY_LENGTH, BY_WIDTH, BY_ANGLE = range(9, 16)

Five = tuple[float, float, float, float, float]


@inlined
def angular_law(y: float, rise: float, fall: float) -> tuple[float, float]:
    """Return ln I and its derivative by y = ln(ε/η).

    The power law ε^rise turns at the Cherenkov angle η into ε^(rise - fall).
    """
    knee = math.sqrt(y * y + SOFTNESS2)
    return rise * y - f32(0.5) * fall * (y + knee), rise - f32(0.5) * fall * (f32(1) + y / knee)


@subroutine
def _response(
    component: np.ndarray, feature: int, scale: float, offset: float, row: Record
) -> Five:
    """Return how a feature moves, lengthens, widens, brightens and narrows a component."""
    moves = scale * component[s.OFFSET, feature]
    moves += offset * ((feature == s.DEPTH) - (feature == s.DENSITY))
    return (
        cast_like(moves, row),
        cast_like(component[s.LOG_SIGMA_L, feature], row),
        cast_like(component[s.LOG_SIGMA_T, feature], row),
        cast_like(component[s.LOG_LIGHT, feature], row),
        cast_like(-component[s.LOG_ANGLE, feature], row),
    )


@inlined
def _dot(a: Five, b: Five) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2] + a[3] * b[3] + a[4] * b[4]


@subroutine
def add_component(component: np.ndarray, scale: float, block: Record, work: Record) -> None:
    """Add one component's charge, and its derivatives, to the sums; ``scale`` is X/ρ."""
    features, rows, row = work.features, work.scratch, work.u
    distance = scale * s.property_of(component, s.OFFSET, features)
    var_l = exp(cast_like(2 * s.property_of(component, s.LOG_SIGMA_L, features), row))
    own_var_t = exp(cast_like(2 * s.property_of(component, s.LOG_SIGMA_T, features), row))
    peak = exp(cast_like(min(s.property_of(component, s.LOG_LIGHT, features), 35), row))
    offset, log_eta = (
        cast_like(distance, row),
        cast_like(s.property_of(component, s.LOG_ANGLE, features), row),
    )
    rise, fall = cast_like(component[s.RISE, s.ONE], row), cast_like(component[s.FALL, s.ONE], row)
    tail = exp(cast_like(component[s.TAIL, s.ONE], row) - log_eta)

    for i in pixel_indices(block.count):
        u, sin2, h = work.u[i], work.sin2[i], work.h[i] + offset
        var_t = own_var_t + block.blur2[i] * h * h
        inverse2 = f32(1) / (var_t * (var_t * u * u + var_l * sin2))
        miss = barycentre_miss(u, sin2, work.a[i], work.d2[i], h) * var_t + work.q2[i] * var_l
        law, slope = angular_law(rows[LOG_ANGLE, i] - log_eta, rise, fall)
        rows[_INVERSE, i], rows[_MISS, i] = inverse2, miss * inverse2
        rows[LIGHT, i] = law - tail * rows[ANGLE, i] - f32(0.5) * rows[_MISS, i]
        rows[BY_ANGLE, i] = slope - tail * rows[ANGLE, i]

    for i in pixel_indices(block.count):
        light = exp(rows[LIGHT, i]) if rows[LIGHT, i] > _NIL else f32(0)
        rows[LIGHT, i] = light * peak * block.acceptance[i] * math.sqrt(rows[_INVERSE, i])

    for i in pixel_indices(block.count):
        u, a, d2, h = work.u[i], work.a[i], work.d2[i], work.h[i] + offset
        sin2, light, inverse2 = work.sin2[i], rows[LIGHT, i], rows[_INVERSE, i]
        var_t = own_var_t + block.blur2[i] * h * h
        per_var_t = (var_t * u * u + var_l * sin2) * inverse2
        w, ratio = light * var_t * inverse2, var_l * per_var_t
        by_var_u = (rows[_MISS, i] - f32(1)) * w  # like by_var_t, twice the derivative
        aside = ratio * w * work.q2[i]
        by_var_t = by_var_u * u * u + (aside - light) * per_var_t
        by_h = w * (u * a - sin2 * h) + by_var_t * block.blur2[i] * h
        by_angle = light * rows[BY_ANGLE, i]

        work.light[i] += light
        rows[_BY_LOG_ANGLE, i] += by_angle
        work.by_u[i] += by_var_u * u * (var_t - var_l) - w * (u * (d2 - h * h - ratio * d2) - h * a)
        work.by_a[i] += w * (u * h + ratio * a)
        work.by_d2[i] -= f32(0.5) * w * (u * u + ratio * sin2)
        work.by_h[i] += by_h
        rows[BY_OFFSET, i], rows[BY_ANGLE, i] = by_h, by_angle
        rows[BY_LENGTH, i] = var_l * by_var_u * sin2 - aside
        rows[BY_WIDTH, i] = own_var_t * by_var_t

    density = _response(component, s.DENSITY, scale, distance, row)
    depth = _response(component, s.DEPTH, scale, distance, row)
    below = _response(component, s.AIR_BELOW, scale, distance, row)
    size = _response(component, s.SIZE, scale, distance, row)
    length = _response(component, s.LENGTH, scale, distance, row)
    width = _response(component, s.WIDTH, scale, distance, row)
    for i in pixel_indices(block.count):
        by = (
            rows[BY_OFFSET, i],
            rows[BY_LENGTH, i],
            rows[BY_WIDTH, i],
            rows[LIGHT, i],
            rows[BY_ANGLE, i],
        )
        rows[s.DENSITY, i] += _dot(density, by)
        rows[s.DEPTH, i] += _dot(depth, by)
        rows[s.AIR_BELOW, i] += _dot(below, by)
        rows[s.SIZE, i] += _dot(size, by)
        rows[s.LENGTH, i] += _dot(length, by)
        rows[s.WIDTH, i] += _dot(width, by)


@subroutine
def begin(block: Record, work: Record) -> None:
    """Work out each pixel's angle to the axis, and empty the sums over components."""
    rows = work.scratch
    for i in pixel_indices(block.count):
        angle2 = work.sin2[i] + _SMALLEST_ANGLE2
        rows[ANGLE, i], rows[LOG_ANGLE, i] = math.sqrt(angle2), f32(0.5) * log(angle2)
        work.by_u[i] = work.by_a[i] = work.by_d2[i] = work.by_h[i] = work.light[i] = f32(0)
        for row in range(s.N_FEATURES):
            rows[row, i] = f32(0)


@subroutine
def expected_charge(shape: np.ndarray, block: Record, work: Record) -> None:
    """Fill in q_th, and its derivatives by the sightline and by the shower's features."""
    rows, scale = work.scratch, s.scale_length(work.features)
    begin(block, work)
    for index in range(len(shape)):
        add_component(shape[index], scale, block, work)
    for i in pixel_indices(block.count):
        work.by_u[i] -= rows[_BY_LOG_ANGLE, i] * work.u[i] / (work.sin2[i] + _SMALLEST_ANGLE2)


@subroutine
def chain_features(count: int, work: Record) -> None:
    """Complete the Jacobian with what the parameters do through the features."""
    rows, jacobian, features = work.scratch, work.jacobian, work.features
    for k in range(LOG_DISTANCE + 1):
        density, depth = (
            cast_like(features[s.DENSITY, k], work.u),
            cast_like(features[s.DEPTH, k], work.u),
        )
        below = cast_like(features[s.AIR_BELOW, k], work.u)
        for i in pixel_indices(count):
            jacobian[k, i] += (
                density * rows[s.DENSITY, i]
                + depth * rows[s.DEPTH, i]
                + below * rows[s.AIR_BELOW, i]
            )
    for i in pixel_indices(count):
        jacobian[LOG_LENGTH, i] = rows[s.LENGTH, i]
        jacobian[LOG_WIDTH, i] = rows[s.WIDTH, i]
        jacobian[LOG_SIZE, i] = rows[s.SIZE, i]
