"""The charge that a Gaussian photosphere leaves in a pixel: equation 1 and Appendix 1."""

import math

import numpy as np

from ..camera.pixel_blocks import pixel_indices
from ..geometry.parameters import LOG_LENGTH, LOG_SIZE, LOG_WIDTH
from ..numerics.compiled import Record, f32, inlined, subroutine
from ..numerics.vector_math import cast_like, larger, log, normal_cdf

#: η at the zenith (section 2.2.2).
CHERENKOV_ANGLE = 0.015
#: The angular law falls by e over this many η (section 2.2.2).
_TAIL = f32(4.0)
_PLATEAU = f32(1 / ((1 + 2 * float(_TAIL)) * math.pi))


@inlined
def cherenkov_angle(at_zenith: float, cos_zenith: float) -> float:
    """Return η = 15 mrad √cos ζ."""
    return at_zenith * math.sqrt(cos_zenith)


@inlined
def angular_law(epsilon: float, eta: float) -> tuple[float, float, float]:
    """Return (f, e, m): I(ε) = f exp(e) per steradian, and m = d ln I / dε."""
    beyond, decay = larger(epsilon, eta), f32(1) / (_TAIL * eta)
    inverse = f32(1) / beyond
    slope = -inverse - decay if epsilon > eta else f32(0)
    return _PLATEAU / eta * inverse, (eta - beyond) * decay, slope


@inlined
def barycentre_miss(u: float, sin2: float, a: float, d2: float, h: float) -> float:
    """Return Q₁ of R = (Q₁ + Q₂ σ_L² / σ_T²) / σ_u².

    This is Appendix 1's R, sorted into terms that are never negative: Q₁ says by how
    much the line of sight misses the barycentre, and q2 by how much it
    misses the axis.
    """
    return u * u * d2 + sin2 * h * h - f32(2) * u * h * a


@subroutine
def expected_charge(parameters: np.ndarray, angle: float, block: Record, work: Record) -> None:
    """Fill in ln q_th and its derivatives, for the Cherenkov angle η."""
    row, eta = work.u, cast_like(angle, work.u)
    sigma_l, sigma_t = math.exp(parameters[LOG_LENGTH]), math.exp(parameters[LOG_WIDTH])
    var_l, var_t = cast_like(sigma_l * sigma_l, row), cast_like(sigma_t * sigma_t, row)
    ratio, per_area = var_l / var_t, cast_like(f32(1) / (sigma_t * sigma_l), row)
    log_scale = cast_like(parameters[LOG_SIZE] - math.log(2 * math.pi * sigma_t), row)
    jacobian = work.jacobian
    # Several short loops: the processor overlaps their rounds better than those of a long one.
    inverse_u, front = work.scratch[0], work.scratch[1]
    factor, front_slope = work.scratch[2], work.scratch[3]

    for i in pixel_indices(block.count):
        u, sin2 = work.u[i], larger(work.sin2[i], f32(1e-12))
        sin = math.sqrt(sin2)
        epsilon = sin * (
            f32(1) + sin2 * (f32(1 / 6) + sin2 * (f32(3 / 40) + sin2 * (f32(15 / 336))))
        )  # arcsin
        law, exponent, slope = angular_law(epsilon, eta)
        inverse_u[i] = f32(1) / math.sqrt(var_t * u * u + var_l * sin2)
        front[i] = (u * work.h[i] * var_t + work.a[i] * var_l) * inverse_u[i] * per_area
        factor[i] = block.acceptance[i] * law * inverse_u[i]
        work.light[i] = log_scale + exponent
        work.by_u[i] = -slope / sin

    # The paper's C: the share of the light that lies in front of the telescope.
    near = 0
    for i in pixel_indices(block.count):
        near += front[i] < f32(6)
        front_slope[i] = f32(0)
    for i in pixel_indices(block.count if near else 0):
        share, exponent, front_slope[i] = normal_cdf(front[i])
        factor[i] *= share
        work.light[i] += exponent

    for i in pixel_indices(block.count):
        work.light[i] += log(larger(factor[i], f32(1e-30)))

    for i in pixel_indices(block.count):
        u, a, d2, h, sin2 = (work.u[i], work.a[i], work.d2[i], work.h[i], work.sin2[i])
        w = inverse_u[i] * inverse_u[i]
        aside = ratio * w * work.q2[i]
        r = barycentre_miss(u, sin2, a, d2, h) * w + aside
        work.light[i] -= f32(0.5) * r

        cut, lean = front_slope[i] * front[i], front_slope[i] * inverse_u[i] * per_area
        by_var_u = (r - f32(1) - cut) * w  # twice the derivative by σ_u²
        work.by_u[i] += (
            by_var_u * u * (var_t - var_l)
            - w * (u * (d2 - h * h - ratio * d2) - h * a)
            + lean * h * var_t
        )
        work.by_a[i] = w * (u * h + ratio * a) + lean * var_l
        work.by_d2[i] = f32(-0.5) * w * (u * u + ratio * sin2)
        work.by_h[i] = w * (u * a - sin2 * h) + lean * u * var_t
        jacobian[LOG_LENGTH, i] = var_l * (by_var_u * sin2 + f32(2) * lean * a) - aside - cut
        jacobian[LOG_WIDTH, i] = (
            var_t * u * (by_var_u * u + f32(2) * lean * h) + aside - cut - f32(1)
        )
        jacobian[LOG_SIZE, i] = f32(1)
