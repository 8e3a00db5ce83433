"""The arrival time of the light in each pixel, and the likelihood of the measured peak times.

The shower front moves at the speed of light c. Light that is emitted at the distance r along a
line of sight arrives after the front by

    c t = g₁ r (1 - cos ε) + g₂ ∫₀ʳ (n - 1) ds + lag.

ε is the angle between the line of sight and the axis, and n is the air's refractive index. For a
Gaussian photosphere of width σ_T and length σ_L, the mean r of the light in a pixel has a closed
form. With k = σ_T² / σ_L², and in the coordinates of ``fitting/line_of_sight.py``,

    r = (g₃ u H k + a) / (u² k + sin² ε).

k and g₁ to g₅ are trained constants, the same for all events; see `TimingParameters`. So k does not
follow an event's fitted length and width, and the times depend only on its axis and barycentre.

The lag is that of electrons which have strayed from the axis, or which run at an angle to it:

    lag = g₄ √(q2 / (u² k + sin² ε) + (5 m)²) + g₅ √(sin² ε + 10⁻⁵) / 10 mrad.

The residuals follow Student's t distribution. Each image has a time offset of its own, which is
profiled out, so the clocks of the telescopes need no synchronisation.

The NumPy twins are ``arrival_time`` and ``time_cost`` in `equations`.
"""

import math
from typing import NamedTuple

from ..camera.pixel_blocks import slot_indices
from ..geometry.atmosphere_table import (
    MIN_COS_ZENITH,
    REFRACTIVITY_PER_DENSITY,
    AtmosphereTable,
    interpolate_table,
)
from ..geometry.parameters import LOG_DISTANCE, N_PARAMETERS
from ..numerics.compiled import Record, subroutine
from ..numerics.vector_math import exp, larger, log

#: The speed of light in vacuum, in m/ns. It is exact by the definition of the metre.
SPEED_OF_LIGHT_M_PER_NS = 0.299792458
#: The degrees of freedom ν of the times' Student-t distribution. A chosen value: the tails must be
#: heavy, because pixels of noise have random times.
TIME_STUDENT_T_DEGREES = 4.0

#: An exponential atmosphere is matched to the real one at two heights above the ground, between
#: which most of the light is emitted. Both are chosen values. This is the lower one, in m.
_LOWER_MATCH_HEIGHT = 4000.0
#: The upper one of these heights, in m.
_UPPER_MATCH_HEIGHT = 11_000.0
#: Added to the squared distance from the axis, so that the lag has no kink on the axis, in m².
_LAG_DISTANCE_FLOOR2 = 5.0**2
#: Added to sin² ε for the same reason, in rad².
_LAG_ANGLE_FLOOR2 = 1e-5
#: g₅ is the lag for an angle of 10 mrad. This is the number of such angles in one rad.
_LAG_ANGLE_UNITS_PER_RADIAN = 100
#: The number of iterations for an image's time offset. A chosen value: more iterations find the
#: offset more precisely, and make each evaluation of -ln L slower.
_N_OFFSET_ITERATIONS = 5

#: The row of the workspace's scratch that holds 1 / σ² of each pixel's time, in 1/ns².
_ROW_PRECISION = 0


class TimingParameters(NamedTuple):
    """The constants of the arrival times. A training from scratch fits all but ``weight``.

    Calibration files store them under the names of these fields. The defaults describe a shower
    that is about 140 times as long as it is wide, and has no lag.
    """

    #: ln k, with k = σ_T² / σ_L². Despite the name, a smaller value means a slimmer shower.
    log_slimness: float = math.log(5e-5)
    #: g₃, the factor on H in the mean distance r.
    reach: float = 1.0
    #: g₁, the factor on the geometric delay.
    geometry: float = 1.0
    #: g₂, the factor on the delay by the refractive index.
    refraction: float = 1.0
    #: g₄, the lag in m for each m of distance from the axis.
    stray: float = 0.0
    #: g₅, the lag in m for each 10 mrad of angle to the axis.
    angle: float = 0.0
    #: The weight of the times in -ln L, for a single image. The fluctuations of a shower move the
    #: times of all images together, so each of N images has this weight divided by √N.
    weight: float = 1.0


@subroutine
def refractivity_along_pointing(air: AtmosphereTable, fit_frame: Record) -> tuple[float, float]:
    """Approximate the refractivity n - 1 along the pointing direction by an exponential.

    Parameters
    ----------
    air
        The atmosphere.
    fit_frame
        The event's record of ``FIT_FRAME_DTYPE``.

    Returns
    -------
    refractivity
        The exponential's value at the ground.
    scale_length
        The distance along the pointing over which it falls by a factor e, in m.
    """
    lower_log_density, _ = interpolate_table(air.log_density, air.ground + _LOWER_MATCH_HEIGHT)
    upper_log_density, _ = interpolate_table(air.log_density, air.ground + _UPPER_MATCH_HEIGHT)
    height_difference = _UPPER_MATCH_HEIGHT - _LOWER_MATCH_HEIGHT
    scale_height = height_difference / (lower_log_density - upper_log_density)
    cos_zenith = max(math.sin(fit_frame.altitude), MIN_COS_ZENITH)
    ground_density = math.exp(lower_log_density + _LOWER_MATCH_HEIGHT / scale_height)
    return REFRACTIVITY_PER_DENSITY * ground_density, scale_height / cos_zenith


@subroutine
def predict_arrival_times(
    timing: TimingParameters,
    refractivity_profile: tuple[float, float],
    block: Record,
    workspace: Record,
) -> None:
    """Compute the arrival time of the light in each pixel of a block, and its derivatives.

    Parameters
    ----------
    timing
        The constants of the time model.
    refractivity_profile
        The result of `refractivity_along_pointing`.
    block
        One block of pixels.
    workspace
        Holds the coordinates of the lines of sight. It receives the times in ``light``, in ns and
        up to a common constant, and their derivatives by the coordinates.
    """
    ground_refractivity, scale_length = refractivity_profile
    k = math.exp(timing.log_slimness)
    h_factor = timing.reach
    # Each "rate" is a delay in ns, per m or per rad.
    geometric_rate = timing.geometry / SPEED_OF_LIGHT_M_PER_NS
    ground_refractive_rate = timing.refraction * ground_refractivity / SPEED_OF_LIGHT_M_PER_NS
    distance_lag_rate = timing.stray / SPEED_OF_LIGHT_M_PER_NS
    angle_lag_rate = _LAG_ANGLE_UNITS_PER_RADIAN * timing.angle / SPEED_OF_LIGHT_M_PER_NS

    for i in slot_indices(block.count):
        u = workspace.u[i]
        a = workspace.a[i]
        sin2 = workspace.sin2[i]
        h = h_factor * workspace.h[i]
        inverse_denominator = 1 / (u * u * k + sin2)
        r = (u * h * k + a) * inverse_denominator
        one_minus_cos = sin2 / (1 + u)
        # The integral over n - 1 is a constant minus scale_length × its integrand at r. The limit
        # on r keeps it finite for light from behind the telescope.
        refractive_rate = ground_refractive_rate * exp(-larger(r, -scale_length) / scale_length)
        axis_distance2 = workspace.q2[i] * inverse_denominator
        axis_distance = math.sqrt(axis_distance2 + _LAG_DISTANCE_FLOOR2)
        angle = math.sqrt(sin2 + _LAG_ANGLE_FLOOR2)
        workspace.light[i] = (
            geometric_rate * r * one_minus_cos
            - refractive_rate * scale_length
            + distance_lag_rate * axis_distance
            + angle_lag_rate * angle
        )

        # The derivatives of the time by the numerator of r, and by q2.
        dtime_dr = geometric_rate * one_minus_cos + (refractive_rate if r > -scale_length else 0.0)
        dtime_dnumerator = dtime_dr * inverse_denominator
        dtime_dq2 = 0.5 * distance_lag_rate / axis_distance * inverse_denominator
        workspace.dlight_du[i] = (
            dtime_dnumerator * (h * k + 2 * r * u * (1 - k))
            - geometric_rate * r
            + 2 * u * dtime_dq2 * (axis_distance2 * (1 - k) - workspace.d2[i])
            - angle_lag_rate * u / angle
        )
        workspace.dlight_da[i] = dtime_dnumerator - 2 * a * dtime_dq2
        workspace.dlight_dd2[i] = sin2 * dtime_dq2
        workspace.dlight_dh[i] = dtime_dnumerator * u * k * h_factor


@subroutine
def _fit_time_offset(block: Record, workspace: Record) -> tuple[float, float]:
    """Fit an image's time offset by iteratively reweighted least squares.

    Return the offset in ns, and the sum of the Student-t weights, which stay in ``curvature``.
    """
    precision = workspace.scratch[_ROW_PRECISION]
    weights = workspace.curvature
    time_offset = 0.0
    total_weight = 0.0
    for iteration in range(_N_OFFSET_ITERATIONS):
        # The first iteration knows no offset yet, so it treats no residual as an outlier.
        outlier_penalty = 1.0 if iteration > 0 else 0.0
        weighted_residuals = 0.0
        total_weight = 0.0
        for i in slot_indices(block.count):
            residual = block.measured[i] - workspace.light[i] - time_offset
            weights[i] = precision[i] / (
                TIME_STUDENT_T_DEGREES + outlier_penalty * residual * residual * precision[i]
            )
            weighted_residuals += weights[i] * residual
            total_weight += weights[i]
        time_offset += weighted_residuals / total_weight
    return time_offset, total_weight


@subroutine
def _profile_jacobian(total_weight: float, block: Record, workspace: Record) -> None:
    """Subtract from each derivative its weighted mean, which the time offset absorbs."""
    weights = workspace.curvature
    for parameter in range(N_PARAMETERS):
        derivatives = workspace.jacobian[parameter]
        if parameter <= LOG_DISTANCE:
            weighted_sum = 0.0
            for i in slot_indices(block.count):
                weighted_sum += weights[i] * derivatives[i]
            for i in slot_indices(block.count):
                derivatives[i] -= weighted_sum / total_weight
        else:
            # The times do not depend on the shower's length, width and amount of light (LOG_SIZE).
            for i in slot_indices(block.count):
                derivatives[i] = 0.0


@subroutine
def add_time_cost(image_weight: float, block: Record, workspace: Record, point: Record) -> None:
    """Add -ln L of one image's times to a point, and compute each pixel's derivatives.

    Parameters
    ----------
    image_weight
        The factor on this image's -ln L.
    block
        The image's block of times, with their uncertainties in ``width``, in ns. Its row
        ``expected`` receives the predicted times, including the image's fitted offset.
    workspace
        Holds the predicted times and their ``jacobian``, from which the offset is profiled out.
        It receives each pixel's derivatives of -ln ℓ by the predicted time: the first in ``slope``,
        and an approximation of the second in ``curvature``.
    point
        The record of ``POINT_DTYPE`` whose ``value`` is increased.
    """
    precision = workspace.scratch[_ROW_PRECISION]
    for i in slot_indices(block.count):
        precision[i] = block.weight[i] / (block.width[i] * block.width[i])
    time_offset, total_weight = _fit_time_offset(block, workspace)

    # -ln ℓ = (ν + 1) / 2 × ln(1 + pull² / ν). The weights of the offset's fit, times ν + 1,
    # approximate its second derivative.
    weights = workspace.curvature
    total_log = 0.0
    for i in slot_indices(block.count):
        block.expected[i] = workspace.light[i] + time_offset
        residual = block.measured[i] - block.expected[i]
        total_log += log(1 + residual * residual * precision[i] / TIME_STUDENT_T_DEGREES)
        weights[i] *= image_weight * (TIME_STUDENT_T_DEGREES + 1)
        workspace.slope[i] = -weights[i] * residual
    point.value += 0.5 * image_weight * (TIME_STUDENT_T_DEGREES + 1) * total_log

    total_weight *= image_weight * (TIME_STUDENT_T_DEGREES + 1)
    _profile_jacobian(total_weight, block, workspace)
