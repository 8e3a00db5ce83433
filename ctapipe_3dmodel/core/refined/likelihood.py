"""The refined model's likelihood of the pixel charges, and of telescopes that did not trigger.

Charges fluctuate with the development of the shower, and not only with the number of photons.
A pixel that expects μ photoelectrons reads on average, above the level of its pedestal,

    m = μ - f μ / (μ + f / 0.75).

The second term is the charge deficit: the charge that the extractor loses. It grows with μ from 0
towards f, the deficit of a bright pixel (see ``camera/extractor_bias.py``). As a fraction of μ, it
falls from 0.75 towards 0. The variance is

    V = F (m + b) + v (m + b)²,        F = 1 + σ_pe² + c,        b = σ_ped² / F.

That is the variance of a negative binomial distribution with k = F / v, scaled by the Fano factor
F. σ_pe is the width of the single-photoelectron response in p.e., and c stands for photons that
arrive in clumps from single electrons. The pedestal, of width σ_ped, acts as b photoelectrons of
background, and v is the relative variance of a bright pixel. The deviance D of this distribution is
given Student-t tails with ν degrees of freedom, so that a star or a muon cannot drag the fit:

    -ln ℓ = (ν/2) ln(1 + D/ν).

The NumPy twins are ``charge_cost`` and ``no_trigger_probability`` in `equations`.
"""

import math

from ..camera.extractor_bias import mean_reading
from ..camera.pixel_blocks import slot_indices
from ..numerics.compiled import Record, inlined, subroutine
from ..numerics.vector_math import clip, larger, log

#: The lower limit of the charge plus the background, whose logarithm is taken, in p.e.
_MIN_COUNT = 1e-9

#: The probability that a telescope does not trigger whatever it sees, as during its dead time.
#: A chosen value. It limits the cost of one non-triggered telescope to -ln 0.03 = 3.5.
_DEAD_TIME_FRACTION = 0.03
#: The upper limit of the log-odds of a trigger, which keeps their exponential finite.
_MAX_TRIGGER_LOG_ODDS = 30.0
#: Added to the light of a non-triggered telescope, whose logarithm is taken, in p.e.
_TRIGGER_LIGHT_FLOOR = 0.01
#: The chosen weight of the squared first derivative in the curvature of the no-trigger cost.
_TRIGGER_SLOPE2_WEIGHT = 0.25

#: The row of the workspace's scratch that holds dm / dμ.
_ROW_READING_SLOPE = 0
#: The row that holds 1 + D/ν, the factor by which the tails reduce a pixel's weight.
_ROW_OUTLIER_FACTOR = 1


@inlined
def charge_residual(block: Record, i: int, expected: float) -> tuple[float, float, float]:
    """Compare one pixel's measured charge with its expected reading.

    The expectation is first limited to the pixel's ``floor`` and ``ceiling``. So a zero-suppressed
    pixel acts as an upper limit, and a saturated pixel as a lower limit.

    Parameters
    ----------
    block
        A block of charges.
    i
        The pixel's slot in the block.
    expected
        m, the expected reading, in p.e.

    Returns
    -------
    deviance
        D, which is about the square of the residual in standard deviations.
    excess
        The measured charge minus the limited expectation, in p.e.
    variance
        V, in p.e.².
    """
    fano = block.fano[i]
    relative_variance = block.relative_variance[i]
    inverse_fano = 1 / fano
    k = fano / relative_variance
    background = block.width[i] * block.width[i] * inverse_fano
    count = larger(block.measured[i] + background, _MIN_COUNT)
    mean = clip(expected, block.floor[i], block.ceiling[i]) + background
    log_ratio = count * log(count / mean) - (count + k) * log((count + k) / (mean + k))
    # Rounding can make a deviance slightly negative.
    deviance = larger(2 * log_ratio * inverse_fano, 0.0)
    excess = count - mean
    variance = mean * (fano + mean * relative_variance)
    return deviance, excess, variance


@subroutine
def add_negative_binomial_cost(
    degrees_of_freedom: float, block: Record, workspace: Record, point: Record
) -> None:
    """Add -ln L of one block's charges to a point, and compute each pixel's derivatives.

    Parameters
    ----------
    degrees_of_freedom
        ν of the Student-t tails.
    block
        A block of charges. Its row ``expected`` receives the expected reading m, in p.e.
    workspace
        Holds μ in ``light``. It receives each pixel's derivatives of -ln ℓ by μ: the first in
        ``slope``, and an approximation of the second in ``curvature``.
    point
        The record of ``POINT_DTYPE`` whose ``value`` and ``light`` are increased.
    """
    reading_slope = workspace.scratch[_ROW_READING_SLOPE]
    outlier_factor = workspace.scratch[_ROW_OUTLIER_FACTOR]
    total_charge = 0.0
    for i in slot_indices(block.count):
        block.expected[i], reading_slope[i] = mean_reading(
            workspace.light[i], block.charge_deficit[i]
        )
        total_charge += block.expected[i]

    for i in slot_indices(block.count):
        expected = block.expected[i]
        deviance, excess, variance = charge_residual(block, i, expected)
        outlier_factor[i] = 1 + deviance / degrees_of_freedom
        # Outside these limits, the likelihood of the pixel does not depend on the prediction.
        is_within_limits = (expected < block.ceiling[i]) & (expected >= block.floor[i])
        pixel_weight = block.weight[i] if is_within_limits else 0.0
        weight = pixel_weight * reading_slope[i] / (variance * outlier_factor[i])
        slope = -weight * excess
        curvature = weight * reading_slope[i]
        workspace.slope[i] = slope
        workspace.curvature[i] = curvature

    total_log = 0.0
    for i in slot_indices(block.count):
        total_log += block.weight[i] * log(outlier_factor[i])
    point.value += 0.5 * degrees_of_freedom * total_log
    point.light += total_charge


@subroutine
def no_trigger_cost(
    log_light: float, log_threshold: float, softness: float
) -> tuple[float, float, float]:
    """Compute -ln of the probability that a telescope does not trigger.

    The trigger efficiency is a logistic function of ln(light), reduced by the dead time.

    Parameters
    ----------
    log_light
        ln of the charge in p.e. that the telescope should see around the shower maximum.
    log_threshold
        ln of the charge in p.e. at which half of the showers trigger, apart from the dead time.
    softness
        The width of the logistic step, in ln(light).

    Returns
    -------
    cost
        -ln of the probability.
    slope
        Its derivative by ln(light).
    curvature
        An approximation of the second derivative that is never negative.
    """
    log_odds = min((log_light - log_threshold) / softness, _MAX_TRIGGER_LOG_ODDS)
    below_threshold = 1 / (1 + math.exp(log_odds))
    live_fraction = 1 - _DEAD_TIME_FRACTION
    probability = _DEAD_TIME_FRACTION + live_fraction * below_threshold
    slope = live_fraction * below_threshold * (1 - below_threshold) / (probability * softness)
    cost = -math.log(probability)
    curvature = slope * below_threshold / softness + slope * slope * _TRIGGER_SLOPE2_WEIGHT
    return cost, slope, curvature


@subroutine
def add_no_trigger_cost(block: Record, workspace: Record, point: Record) -> None:
    """Add -ln L of the non-triggered telescopes to a point, and compute their derivatives.

    Parameters
    ----------
    block
        A block in which each "pixel" is a non-triggered telescope that looks at the shower
        maximum. ``measured`` is ln of its trigger threshold, and ``width`` is the softness of that
        threshold. ``expected`` receives ln of the predicted charge.
    workspace
        Holds the predicted charge in ``light``, in p.e. It receives the first and the approximate
        second derivative of each cost by that charge, in ``slope`` and ``curvature``.
    point
        The record of ``POINT_DTYPE`` whose ``value`` is increased.
    """
    for i in slot_indices(block.count):
        light = workspace.light[i] + _TRIGGER_LIGHT_FLOOR
        log_light = math.log(light)
        block.expected[i] = log_light
        cost, slope, curvature = no_trigger_cost(log_light, block.measured[i], block.width[i])
        point.value += block.weight[i] * cost
        workspace.slope[i] = block.weight[i] * slope / light
        workspace.curvature[i] = block.weight[i] * curvature / (light * light)
