"""The charge that a Gaussian photosphere leaves in a pixel: equation 1 and Appendix 1."""

import math

import numpy as np

from ..geometry.parameters import LOG_LENGTH, LOG_SIZE, LOG_WIDTH
from ..numerics.compiled import Record, inlined, subroutine
from ..numerics.vector_math import log, normal_cdf

#: η at the zenith (section 2.2.2).
CHERENKOV_ANGLE = 0.015
#: The angular law falls by e over this many η (section 2.2.2).
_TAIL = 4.0


@inlined
def cherenkov_angle(at_zenith: float, cos_zenith: float) -> float:
    """Return η = 15 mrad √cos ζ."""
    return at_zenith * math.sqrt(cos_zenith)


@inlined
def angular_law(epsilon: float, eta: float) -> tuple[float, float, float]:
    """Return (f, e, m): I(ε) = f exp(e) per steradian, and m = d ln I / dε."""
    plateau = 1 / ((1 + 2 * _TAIL) * math.pi * eta * eta)
    beyond = epsilon if epsilon > eta else eta
    slope = -1 / beyond - 1 / (_TAIL * eta) if epsilon > eta else 0.0
    return plateau * eta / beyond, (eta - beyond) / (_TAIL * eta), slope


@inlined
def miss_distances(u: float, a: float, d2: float, h: float) -> tuple[float, float]:
    """Return Q₁ and Q₂ of R = (Q₁ + Q₂ σ_L² / σ_T²) / σ_u².

    This is Appendix 1's R, sorted into terms that are never negative: Q₁ says by how
    much the line of sight misses the barycentre, Q₂ by how much it misses the axis.
    """
    sin2 = 1 - u * u
    return u * u * d2 + sin2 * h * h - 2 * u * h * a, sin2 * d2 - a * a


@subroutine
def shine(parameters: np.ndarray, eta: float, block: Record, sheet: Record) -> None:
    """Fill in ln q_th and its derivatives."""
    sigma_l, sigma_t = math.exp(parameters[LOG_LENGTH]), math.exp(parameters[LOG_WIDTH])
    var_l, var_t = sigma_l * sigma_l, sigma_t * sigma_t
    ratio = var_l / var_t
    log_scale = parameters[LOG_SIZE] - math.log(2 * math.pi * sigma_t)
    jacobian = sheet.jacobian
    # Several short loops: the processor overlaps their rounds better than those of a long one.
    inverse_u, front = sheet.scratch[0], sheet.scratch[1]
    factor, front_slope = sheet.scratch[2], sheet.scratch[3]

    for i in range(block.count):
        u = sheet.u[i]
        sin2 = 1 - u * u
        sin2 = sin2 if sin2 > 1e-14 else 1e-14
        sin = math.sqrt(sin2)
        epsilon = sin * (1 + sin2 * (1 / 6 + sin2 * (3 / 40 + sin2 * (15 / 336))))  # arcsin
        law, exponent, slope = angular_law(epsilon, eta)
        inverse_u[i] = 1 / math.sqrt(var_t * u * u + var_l * sin2)
        front[i] = (
            (u * sheet.h[i] * var_t + sheet.a[i] * var_l) * inverse_u[i] / (sigma_t * sigma_l)
        )
        factor[i] = block.acceptance[i] * law * inverse_u[i]
        sheet.log_expected[i] = log_scale + exponent
        sheet.by_u[i] = -slope / sin

    for i in range(block.count):
        # The paper's C: the share of the light that lies in front of the telescope.
        share, exponent, front_slope[i] = normal_cdf(front[i])
        factor[i] *= share
        sheet.log_expected[i] += exponent

    for i in range(block.count):
        sheet.log_expected[i] += log(factor[i])

    for i in range(block.count):
        u, a, d2, h = sheet.u[i], sheet.a[i], sheet.d2[i], sheet.h[i]
        sin2 = 1 - u * u
        q1, q2 = miss_distances(u, a, d2, h)
        w = inverse_u[i] * inverse_u[i]
        r = (q1 + ratio * q2) * w
        sheet.log_expected[i] -= 0.5 * r

        cut = front_slope[i] * front[i]
        lean = front_slope[i] * inverse_u[i] / (sigma_t * sigma_l)
        by_var_u = (r - 1 - cut) * w  # twice the derivative by σ_u²
        sheet.by_u[i] += (
            by_var_u * u * (var_t - var_l)
            - w * (u * (d2 - h * h - ratio * d2) - h * a)
            + lean * h * var_t
        )
        sheet.by_a[i] = w * (u * h + ratio * a) + lean * var_l
        sheet.by_d2[i] = -0.5 * w * (u * u + ratio * sin2)
        sheet.by_h[i] = w * (u * a - sin2 * h) + lean * u * var_t
        aside = ratio * w * q2
        jacobian[LOG_LENGTH, i] = var_l * (by_var_u * sin2 + 2 * lean * a) - aside - cut
        jacobian[LOG_WIDTH, i] = var_t * u * (by_var_u * u + 2 * lean * h) + aside - cut - 1
        jacobian[LOG_SIZE, i] = 1.0
