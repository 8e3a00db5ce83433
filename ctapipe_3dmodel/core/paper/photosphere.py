"""The charge that the Gaussian photosphere leaves in a pixel: equation 1 and Appendix 1.

The photosphere is the cloud of the points at which the Cherenkov photons are emitted. Its integral
along a line of sight has a closed form. In the coordinates of ``fitting/line_of_sight.py``,

    q_th = S_tel Δω_pix cos θ · I(ε) · N_c C / (2π σ_u σ_T) · exp(-R/2),

    σ_u² = σ_T² u² + σ_L² (1 - u²),
    R    = (Q₁ + Q₂ σ_L² / σ_T²) / σ_u²,
    C    = Φ(z),    z = (u H σ_T² + a σ_L²) / (σ_u σ_T σ_L).

Φ is the cumulative normal distribution, Q₁ is `barycentre_miss`, and Q₂ is the coordinate ``q2``.
C is the fraction of the line's light that is in front of the telescope. The docstring of this
subpackage lists the other symbols.
In the code, ``var_l``, ``var_t`` and ``var_u`` are σ_L², σ_T² and σ_u².

The kernel computes ln q_th, which does not underflow far from the image, and its derivatives.
Its NumPy twin is ``photon_density`` in `equations`, which uses the same symbols.
"""

import math
from typing import NamedTuple

import numpy as np

from ..camera.pixel_blocks import slot_indices
from ..geometry.parameters import LOG_LENGTH, LOG_SIZE, LOG_WIDTH
from ..numerics.compiled import Record, inlined, subroutine
from ..numerics.normal_distribution import log_normal_cdf
from ..numerics.vector_math import larger, log

#: The Cherenkov angle η of a vertical shower, in rad (section 2.2.2).
CHERENKOV_ANGLE = 0.015
#: The decay length of the exponential tail of I(ε), in units of η (section 2.2.2).
_TAIL_LENGTH = 4.0
#: K η² = 1 / (9π). K is the value of I(ε) below η, and normalises it to one (section 2.2.2).
_PLATEAU = 1 / ((1 + 2 * _TAIL_LENGTH) * math.pi)

#: The lower limit of sin² ε, which avoids a division by zero along the axis.
_MIN_SIN2 = 1e-12
#: Above this z, C = Φ(z) differs from 1 by less than 1e-9, and is not computed.
_ALL_IN_FRONT_Z = 6.0
#: The lower limit of the prefactor in its logarithm. The slots that only pad a block have zero.
_TINY_PREFACTOR = 1e-30

# The rows of the workspace's scratch, which carry results from one loop to the next.
#: 1 / σ_u, in 1/m.
_ROW_INVERSE_SIGMA_U = 0
#: z, the argument of Φ.
_ROW_Z = 1
#: d ln C / dz.
_ROW_DLOGC_DZ = 2


class _Photosphere(NamedTuple):
    """What all pixels share."""

    #: η, in rad.
    eta: float
    #: σ_L², in m².
    var_l: float
    #: σ_T², in m².
    var_t: float
    #: σ_L² / σ_T².
    var_ratio: float
    #: 1 / (σ_T σ_L), in 1/m².
    inverse_area: float
    #: ln(N_c / (2π σ_T)).
    log_amplitude: float


@inlined
def cherenkov_angle(eta_at_zenith: float, cos_zenith: float) -> float:
    """Return η = 15 mrad √cos ζ, in rad (section 2.2.2).

    Parameters
    ----------
    eta_at_zenith
        η of a vertical shower, in rad. The paper's value is `CHERENKOV_ANGLE`.
    cos_zenith
        The cosine of the zenith angle ζ.
    """
    return eta_at_zenith * math.sqrt(cos_zenith)


@inlined
def angular_distribution_terms(epsilon: float, eta: float) -> tuple[float, float, float]:
    """Compute I(ε), the angular distribution of the Cherenkov photons (section 2.2.2).

    I(ε) = K up to the angle η, and K η / ε exp(-(ε - η) / (4η)) beyond it.

    Parameters
    ----------
    epsilon
        The angle ε to the shower axis, in rad.
    eta
        The Cherenkov angle η, in rad.

    Returns
    -------
    factor, exponent
        I(ε) = factor × exp(exponent), per steradian. The caller needs only the logarithm.
    log_slope
        d ln I / dε, per rad.
    """
    tail_angle = larger(epsilon, eta)
    decay_rate = 1 / (_TAIL_LENGTH * eta)
    inverse_angle = 1 / tail_angle
    log_slope = -inverse_angle - decay_rate if epsilon > eta else 0.0
    factor = _PLATEAU / eta * inverse_angle
    exponent = (eta - tail_angle) * decay_rate
    return factor, exponent, log_slope


@inlined
def barycentre_miss(u: float, sin2: float, a: float, d2: float, h: float) -> float:
    """Return Q₁ = u² D² + (1 - u²) H² - 2 u H a, in m².

    Appendix 1 writes R as a difference of large numbers. Here it is sorted into two terms that are
    never negative. Q₁ grows as the line of sight misses the barycentre, and Q₂ as it misses the
    axis.

    Parameters
    ----------
    u, sin2, a, d2, h
        The coordinates of a line of sight; see ``fitting/line_of_sight.py``.
    """
    return u * u * d2 + sin2 * h * h - 2 * u * h * a


@subroutine
def _fill_angular_terms(photosphere: _Photosphere, block: Record, workspace: Record) -> None:
    """Start ln q_th with all its factors but C and exp(-R/2)."""
    eta, var_l, var_t, _, inverse_area, log_amplitude = photosphere
    inverse_sigma_u = workspace.scratch[_ROW_INVERSE_SIGMA_U]
    z = workspace.scratch[_ROW_Z]
    for i in slot_indices(block.count):
        u = workspace.u[i]
        sin2 = larger(workspace.sin2[i], _MIN_SIN2)
        sin = math.sqrt(sin2)
        # The Taylor series of arcsin, for small ε. It vectorises, which a call would not.
        epsilon = sin * (1 + sin2 * (1 / 6 + sin2 * (3 / 40 + sin2 * 15 / 336)))
        factor, exponent, log_slope = angular_distribution_terms(epsilon, eta)
        inverse_sigma_u[i] = 1 / math.sqrt(var_t * u * u + var_l * sin2)
        z_numerator = u * workspace.h[i] * var_t + workspace.a[i] * var_l
        z[i] = z_numerator * inverse_sigma_u[i] * inverse_area
        prefactor = block.acceptance[i] * factor * inverse_sigma_u[i]
        workspace.light[i] = log_amplitude + exponent + log(larger(prefactor, _TINY_PREFACTOR))
        workspace.dlight_du[i] = -log_slope / sin


@subroutine
def _apply_fraction_in_front(block: Record, workspace: Record) -> None:
    """Multiply q_th by C, the fraction of the line's light that is in front of the telescope."""
    z = workspace.scratch[_ROW_Z]
    dlogc_dz = workspace.scratch[_ROW_DLOGC_DZ]
    for i in slot_indices(block.count):
        dlogc_dz[i] = 0.0
        if z[i] < _ALL_IN_FRONT_Z:
            log_fraction, dlogc_dz[i] = log_normal_cdf(z[i])
            workspace.light[i] += log_fraction


@subroutine
def _apply_gaussian(photosphere: _Photosphere, block: Record, workspace: Record) -> None:
    """Multiply q_th by exp(-R/2), and complete the derivatives of ln q_th."""
    _, var_l, var_t, var_ratio, inverse_area, _ = photosphere
    jacobian = workspace.jacobian
    inverse_sigma_u = workspace.scratch[_ROW_INVERSE_SIGMA_U]
    z = workspace.scratch[_ROW_Z]
    dlogc_dz = workspace.scratch[_ROW_DLOGC_DZ]
    for i in slot_indices(block.count):
        u = workspace.u[i]
        a = workspace.a[i]
        d2 = workspace.d2[i]
        h = workspace.h[i]
        sin2 = workspace.sin2[i]
        inverse_var_u = inverse_sigma_u[i] * inverse_sigma_u[i]
        axis_term = var_ratio * inverse_var_u * workspace.q2[i]
        r = barycentre_miss(u, sin2, a, d2, h) * inverse_var_u + axis_term
        workspace.light[i] -= 0.5 * r

        # The derivatives of ln C by ln z, and by the numerator of z.
        dlogc_dlogz = dlogc_dz[i] * z[i]
        dlogc_dnumerator = dlogc_dz[i] * inverse_sigma_u[i] * inverse_area
        # Twice the derivative of ln q_th by σ_u².
        var_u_slope = (r - 1 - dlogc_dlogz) * inverse_var_u

        workspace.dlight_du[i] += (
            var_u_slope * u * (var_t - var_l)
            - inverse_var_u * (u * (d2 - h * h - var_ratio * d2) - h * a)
            + dlogc_dnumerator * h * var_t
        )
        workspace.dlight_da[i] = inverse_var_u * (u * h + var_ratio * a) + dlogc_dnumerator * var_l
        workspace.dlight_dd2[i] = -0.5 * inverse_var_u * (u * u + var_ratio * sin2)
        workspace.dlight_dh[i] = inverse_var_u * (u * a - sin2 * h) + dlogc_dnumerator * u * var_t

        through_var_l = var_l * (var_u_slope * sin2 + 2 * dlogc_dnumerator * a)
        jacobian[LOG_LENGTH, i] = through_var_l - axis_term - dlogc_dlogz
        through_var_t = var_t * u * (var_u_slope * u + 2 * dlogc_dnumerator * h)
        jacobian[LOG_WIDTH, i] = through_var_t + axis_term - dlogc_dlogz - 1
        jacobian[LOG_SIZE, i] = 1.0


@subroutine
def predict_log_charges(
    parameters: np.ndarray, eta: float, block: Record, workspace: Record
) -> None:
    """Compute ln q_th of each pixel in a block, and its derivatives (equation 1).

    Parameters
    ----------
    parameters
        The shower parameters, shape (8,).
    eta
        The Cherenkov angle η, in rad.
    block
        One block of pixels. Its row ``acceptance`` is S_tel Δω_pix cos θ, in m² sr.
    workspace
        Holds the coordinates of the lines of sight. It receives ln(q_th / p.e.) in ``light``, its
        derivatives by the coordinates, and the rows of ``jacobian`` for σ_L, σ_T and N_c.
    """
    sigma_l = math.exp(parameters[LOG_LENGTH])
    sigma_t = math.exp(parameters[LOG_WIDTH])
    var_l = sigma_l * sigma_l
    var_t = sigma_t * sigma_t
    photosphere = _Photosphere(
        eta=eta,
        var_l=var_l,
        var_t=var_t,
        var_ratio=var_l / var_t,
        inverse_area=1 / (sigma_t * sigma_l),
        log_amplitude=parameters[LOG_SIZE] - math.log(2 * math.pi * sigma_t),
    )

    # Several short loops are faster than a long one: the processor overlaps their iterations.
    _fill_angular_terms(photosphere, block, workspace)
    _apply_fraction_in_front(block, workspace)
    _apply_gaussian(photosphere, block, workspace)
