"""When the light of each line of sight arrives, and the likelihood of the measured times.

The shower's front moves at c. Light that is emitted a distance r along the line of sight
arrives after the front by

    c t = r (1 - cos ε) + ∫₀ʳ (n - 1) ds + lag,

and for a Gaussian cloud the mean r of a line of sight's light is, in closed form,

    r = (u H k + a) / (u² k + sin² ε),    k = σ_T² / σ_L².

The lag is that of electrons which have strayed from the axis, or run at an angle to it.
Each image has a time zero of its own, which is fitted away.
"""

import math
from typing import NamedTuple

from ..camera.pixel_blocks import pixel_indices
from ..geometry.atmosphere_table import (
    MIN_COS_ZENITH,
    REFRACTIVITY,
    AtmosphereTable,
    interpolate_table,
)
from ..geometry.parameters import LOG_DISTANCE, N_PARAMETERS
from ..numerics.compiled import Record, f32, subroutine
from ..numerics.vector_math import cast_like, exp, larger, log

_METRES_PER_NS = 0.299792458
#: Between these heights above the ground, where the light is made, the air is exponential.
_LOW, _HIGH = 4000.0, 11_000.0
#: Degrees of freedom of the times' Student distribution: noise has random times.
TIME_STUDENT_T_DEGREES = f32(4.0)


class TimingParameters(NamedTuple):
    """The learned constants of the arrival times."""

    log_slimness: float = math.log(5e-5)  # ln k
    reach: float = 1.0  # factor on H
    geometry: float = 1.0  # on the first term
    refraction: float = 1.0  # on the second
    stray: float = 0.0  # lag in metres, for each metre from the axis
    angle: float = 0.0  # and for each 10 mrad to it
    #: Of a single image's times. A shower's fluctuations move those of all images together,
    #: so with n images each counts 1 / √n of this.
    weight: float = 1.0


@subroutine
def refractivity_along_axis(air: AtmosphereTable, fit_frame: Record) -> tuple[float, float]:
    """Return n - 1 at the ground and its scale length, of the exponential air along the z axis."""
    low = interpolate_table(air.log_density, air.ground + _LOW)[0]
    height = (_HIGH - _LOW) / (low - interpolate_table(air.log_density, air.ground + _HIGH)[0])
    cos_zenith = max(math.sin(fit_frame.altitude), MIN_COS_ZENITH)
    return REFRACTIVITY * math.exp(low + _LOW / height), height / cos_zenith


@subroutine
def predict_arrival_times(
    delay: TimingParameters, air: tuple[float, float], block: Record, work: Record
) -> None:
    """Fill in the arrival times in nanoseconds, up to a constant, and their derivatives."""
    row = work.u
    k, reach = cast_like(math.exp(delay.log_slimness), row), cast_like(delay.reach, row)
    geometry = cast_like(delay.geometry / _METRES_PER_NS, row)
    refractivity = cast_like(delay.refraction * air[0] / _METRES_PER_NS, row)
    stray, scale = cast_like(delay.stray / _METRES_PER_NS, row), cast_like(air[1], row)
    angle = cast_like(100 * delay.angle / _METRES_PER_NS, row)
    for i in pixel_indices(block.count):
        u, a, sin2, h = work.u[i], work.a[i], work.sin2[i], reach * work.h[i]
        inverse = f32(1) / (u * u * k + sin2)
        r, slant = (u * h * k + a) * inverse, sin2 / (f32(1) + u)
        thin = refractivity * exp(larger(r, -scale) * (f32(-1) / scale))
        aside2 = work.q2[i] * inverse
        aside, wide = math.sqrt(aside2 + f32(25)), math.sqrt(sin2 + f32(1e-5))
        work.light[i] = geometry * r * slant - thin * scale + stray * aside + angle * wide

        by_r = (geometry * slant + (thin if r > -scale else f32(0))) * inverse
        by_q2 = f32(0.5) * stray / aside * inverse
        work.by_u[i] = (
            by_r * (h * k + f32(2) * r * u * (f32(1) - k))
            - geometry * r
            + f32(2) * u * by_q2 * (aside2 * (f32(1) - k) - work.d2[i])
            - angle * u / wide
        )
        work.by_a[i], work.by_d2[i] = by_r - f32(2) * a * by_q2, sin2 * by_q2
        work.by_h[i] = by_r * u * k * reach


@subroutine
def compare_times(weight_of_image: float, block: Record, work: Record, point: Record) -> None:
    """Add an image's -ln L to a point, at its best time zero, and fit that out of the Jacobian."""
    nil, share = cast_like(0.0, work.u), cast_like(weight_of_image, work.u)
    precision, weight = work.scratch[0], work.curvature
    for i in pixel_indices(block.count):
        precision[i] = block.weight[i] / (block.width[i] * block.width[i])

    zero, weights = nil, nil
    for round_ in range(5):
        total, weights, robust = nil, nil, f32(1) if round_ else f32(0)
        for i in pixel_indices(block.count):
            late = block.measured[i] - work.light[i] - zero
            weight[i] = precision[i] / (
                TIME_STUDENT_T_DEGREES + robust * late * late * precision[i]
            )
            total += weight[i] * late
            weights += weight[i]
        zero += total / weights

    total = nil
    for i in pixel_indices(block.count):
        block.expected[i] = work.light[i] + zero
        late = block.measured[i] - block.expected[i]
        total += log(f32(1) + late * late * precision[i] / TIME_STUDENT_T_DEGREES)
        weight[i] *= share * (TIME_STUDENT_T_DEGREES + f32(1))
        work.slope[i] = -weight[i] * late
    point.value += f32(0.5) * share * (TIME_STUDENT_T_DEGREES + f32(1)) * total

    weights *= share * (TIME_STUDENT_T_DEGREES + f32(1))
    for k in range(N_PARAMETERS):
        row, total = work.jacobian[k], nil
        for i in pixel_indices(block.count if k <= LOG_DISTANCE else 0):
            total += weight[i] * row[i]
        for i in pixel_indices(block.count):
            row[i] = row[i] - total / weights if k <= LOG_DISTANCE else f32(0)
