"""The charge that a Gaussian photosphere leaves in a pixel: equation 1 and Appendix 1."""

import math

import numpy as np

from ..camera.blocks import lanes
from ..geometry.parameters import LOG_LENGTH, LOG_SIZE, LOG_WIDTH
from ..numerics.compiled import Record, formula, inlined, pixelwise
from ..numerics.vector_math import larger, like, log, normal_cdf

#: η at the zenith (section 2.2.2).
CHERENKOV_ANGLE = 0.015
#: The angular law falls by e over this many η (section 2.2.2).
_TAIL = np.float32(4.0)
_PLATEAU = np.float32(1 / ((1 + 2 * float(_TAIL)) * math.pi))


@inlined
def cherenkov_angle(at_zenith: float, cos_zenith: float) -> float:
    """Return η = 15 mrad √cos ζ."""
    return at_zenith * math.sqrt(cos_zenith)


@formula
def angular_law(epsilon: float, eta: float) -> tuple[float, float, float]:
    """Return (f, e, m): I(ε) = f exp(e) per steradian, and m = d ln I / dε."""
    beyond, decay = larger(epsilon, eta), 1.0 / (_TAIL * eta)
    inverse = 1.0 / beyond
    slope = -inverse - decay if epsilon > eta else 0.0
    return _PLATEAU / eta * inverse, (eta - beyond) * decay, slope


@formula
def barycentre_miss(u: float, sin2: float, a: float, d2: float, h: float) -> float:
    """Return Q₁ of R = (Q₁ + Q₂ σ_L² / σ_T²) / σ_u².

    This is Appendix 1's R, sorted into terms that are never negative: Q₁ says by how
    much the line of sight misses the barycentre, and the sheet's q2 by how much it
    misses the axis.
    """
    return u * u * d2 + sin2 * h * h - 2.0 * u * h * a


@pixelwise
def shine(parameters: np.ndarray, angle: float, block: Record, sheet: Record) -> None:
    """Fill in ln q_th and its derivatives, for the Cherenkov angle η."""
    row, eta = sheet.u, like(angle, sheet.u)
    sigma_l, sigma_t = math.exp(parameters[LOG_LENGTH]), math.exp(parameters[LOG_WIDTH])
    var_l, var_t = like(sigma_l * sigma_l, row), like(sigma_t * sigma_t, row)
    ratio, per_area = var_l / var_t, like(1.0 / (sigma_t * sigma_l), row)
    log_scale = like(parameters[LOG_SIZE] - math.log(2 * math.pi * sigma_t), row)
    jacobian = sheet.jacobian
    # Several short loops: the processor overlaps their rounds better than those of a long one.
    inverse_u, front = sheet.scratch[0], sheet.scratch[1]
    factor, front_slope = sheet.scratch[2], sheet.scratch[3]

    for i in lanes(block.count):
        u, sin2 = sheet.u[i], larger(sheet.sin2[i], 1e-12)
        sin = math.sqrt(sin2)
        epsilon = sin * (1.0 + sin2 * (1 / 6 + sin2 * (3 / 40 + sin2 * (15 / 336))))  # arcsin
        law, exponent, slope = angular_law(epsilon, eta)
        inverse_u[i] = 1.0 / math.sqrt(var_t * u * u + var_l * sin2)
        front[i] = (u * sheet.h[i] * var_t + sheet.a[i] * var_l) * inverse_u[i] * per_area
        factor[i] = block.acceptance[i] * law * inverse_u[i]
        sheet.light[i] = log_scale + exponent
        sheet.by_u[i] = -slope / sin

    # The paper's C: the share of the light that lies in front of the telescope.
    near = 0
    for i in lanes(block.count):
        near += front[i] < 6.0
        front_slope[i] = 0.0
    for i in lanes(block.count if near else 0):
        share, exponent, front_slope[i] = normal_cdf(front[i])
        factor[i] *= share
        sheet.light[i] += exponent

    for i in lanes(block.count):
        sheet.light[i] += log(larger(factor[i], 1e-30))

    for i in lanes(block.count):
        u, a, d2, h, sin2 = sheet.u[i], sheet.a[i], sheet.d2[i], sheet.h[i], sheet.sin2[i]
        w = inverse_u[i] * inverse_u[i]
        aside = ratio * w * sheet.q2[i]
        r = barycentre_miss(u, sin2, a, d2, h) * w + aside
        sheet.light[i] -= 0.5 * r

        cut, lean = front_slope[i] * front[i], front_slope[i] * inverse_u[i] * per_area
        by_var_u = (r - 1.0 - cut) * w  # twice the derivative by σ_u²
        sheet.by_u[i] += (
            by_var_u * u * (var_t - var_l)
            - w * (u * (d2 - h * h - ratio * d2) - h * a)
            + lean * h * var_t
        )
        sheet.by_a[i] = w * (u * h + ratio * a) + lean * var_l
        sheet.by_d2[i] = -0.5 * w * (u * u + ratio * sin2)
        sheet.by_h[i] = w * (u * a - sin2 * h) + lean * u * var_t
        jacobian[LOG_LENGTH, i] = var_l * (by_var_u * sin2 + 2.0 * lean * a) - aside - cut
        jacobian[LOG_WIDTH, i] = var_t * u * (by_var_u * u + 2.0 * lean * h) + aside - cut - 1.0
        jacobian[LOG_SIZE, i] = 1.0
