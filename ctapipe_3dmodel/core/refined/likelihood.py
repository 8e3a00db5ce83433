"""A likelihood for charges that fluctuate with the shower, not only with the photons.

A pixel that expects μ photoelectrons reads, above its pedestal's level, on average

    m = μ - f μ / (μ + f / 0.75),

where f is the extractor's bias that fades as the signal grows. Its variance is

    V(m) = F (m + b) (1 + (m + b) / k),    F = 1 + σ_pe² + c,    b = σ_ped² / F,    k = F / v.

It is that of a negative binomial, in which the pedestal acts as b photoelectrons of
background, c is the clumping of photons from single electrons, and v the relative
variance of a bright pixel. The deviance D of that distribution is given Student's
tails, -ln ℓ = (ν/2) ln(1 + D/ν), so that a star or a muon cannot drag the fit.
"""

import math

from ..camera.pixel_blocks import pixel_indices
from ..numerics.compiled import Record, f32, inlined, subroutine
from ..numerics.vector_math import cast_like, clip, larger, log

#: The chance that a telescope does not trigger whatever it sees, as in its dead time.
_DEAD_TIME = 0.03


@inlined
def reading(light: float, fading: float) -> tuple[float, float]:
    """Return m, and its derivative by μ."""
    half = fading * (f32(1 / 0.75)) + f32(1e-6)
    inverse = f32(1) / (light + half)
    return light - fading * light * inverse, f32(1) - fading * half * inverse * inverse


@inlined
def charge_residual(block: Record, i: int, expected: float) -> tuple[float, float, float]:
    """Return a pixel's deviance, its excess over the expected reading, and V."""
    fano, spread = block.fano[i], block.relative_variance[i]
    per_fano, k = f32(1) / fano, fano / spread
    background = block.width[i] * block.width[i] * per_fano
    count = larger(block.measured[i] + background, f32(1e-9))
    mean = clip(expected, block.floor[i], block.ceiling[i]) + background
    deviance = count * log(count / mean) - (count + k) * log((count + k) / (mean + k))
    return larger(f32(2) * deviance * per_fano, f32(0)), count - mean, mean * (fano + mean * spread)


@subroutine
def compare(degrees: float, block: Record, work: Record, point: Record) -> None:
    """Add a block's -ln L to a point, and fill in each pixel's slope and curvature."""
    gain, stretch, tail = work.scratch[0], work.scratch[1], cast_like(degrees, work.u)
    light = total = cast_like(0.0, work.u)
    for i in pixel_indices(block.count):
        block.expected[i], gain[i] = reading(work.light[i], block.fading[i])
        light += block.expected[i]

    for i in pixel_indices(block.count):
        expected = block.expected[i]
        deviance, excess, variance = charge_residual(block, i, expected)
        stretch[i] = f32(1) + deviance / tail
        free = (expected < block.ceiling[i]) & (expected >= block.floor[i])
        weight = (block.weight[i] if free else f32(0)) * gain[i] / (variance * stretch[i])
        work.slope[i], work.curvature[i] = -weight * excess, weight * gain[i]

    for i in pixel_indices(block.count):
        total += block.weight[i] * log(stretch[i])
    point.value += f32(0.5) * degrees * total
    point.light += light


@subroutine
def no_trigger_cost(
    log_light: float, log_level: float, softness: float
) -> tuple[float, float, float]:
    """Return -ln of the chance not to trigger, with its slope and curvature by ln light."""
    quiet = 1 / (1 + math.exp(min((log_light - log_level) / softness, 30.0)))
    chance = _DEAD_TIME + (1 - _DEAD_TIME) * quiet
    slope = (1 - _DEAD_TIME) * quiet * (1 - quiet) / (chance * softness)
    return -math.log(chance), slope, slope * quiet / softness + slope * slope * 0.25


@subroutine
def compare_non_triggered(block: Record, work: Record, point: Record) -> None:
    """Do as `compare` does, for telescopes that did not trigger."""
    for i in pixel_indices(block.count):
        light = work.light[i] + 0.01
        block.expected[i] = math.log(light)
        value, slope, curvature = no_trigger_cost(
            math.log(light), block.measured[i], block.width[i]
        )
        point.value += block.weight[i] * value
        work.slope[i] = block.weight[i] * slope / light
        work.curvature[i] = block.weight[i] * curvature / (light * light)
