"""Find the parts of a run in which the rate of events differs from the usual one.

The rate of a fault-free run drifts, mainly with the zenith angle. So the model of the rate is

    rate(t) = level of the block × cos ζ(t) × exp(drift × x(t)),

where ζ is the zenith angle and x goes from -1/2 to 1/2 during the run. The drift is fitted within
the blocks, so that a step does not pull on it, and it is limited to what is natural. A block is a
problem if its level differs from the usual level.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .blocks import compute_block_rates, count_in_cells, find_blocks, weighted_quantile
from .intervals import Intervals
from .problems import Problem

#: Gives the cosine of the pointing's zenith angle at some times.
CosZenith = Callable[[np.ndarray], np.ndarray]

#: The rate may differ from the usual one by this fraction. A cloud changes the rate of gamma rays
#: about as much as that of cosmic rays, so this is also the largest error of a flux. Chosen.
_RATE_TOLERANCE = 0.08
#: Deviations are ignored if all together change the run's number of events by a smaller fraction.
_MIN_TOTAL_EFFECT = 0.003
#: The rate may follow cos ζ to any power from 0 to 2, which is 1 plus or minus this value.
_ZENITH_INDEX_RANGE = 1.0
#: Apart from the zenith angle, the rate may drift by this fraction in a run. A chosen allowance for
#: the temperature and the NSB. A run that is shorter than the next value gets less, in proportion.
_MAX_OTHER_DRIFT = 0.1
#: In seconds.
_DRIFT_TIME_SCALE = 1800.0
#: Stands in for `_MAX_OTHER_DRIFT` if the zenith angle is unknown. It is what a pointing 60° from
#: the zenith needs.
_MAX_DRIFT_WITHOUT_ZENITH = 0.4
#: How often the blocks and the drift are fitted in turn. A chosen value.
_N_ITERATIONS = 5


class RateSeries(NamedTuple):
    """A kind of event whose rate is tested."""

    #: Continues "The rate of ...".
    name: str
    #: The usual level is this quantile of the levels, weighted by their durations.
    usual_quantile: float


#: Most problems lower the rate of showers. So the usual level is the highest that lasts for a fifth
#: of the run, and the clear part of a mostly cloudy run is the one that is kept.
RECONSTRUCTED_SHOWERS = RateSeries("reconstructed showers", usual_quantile=0.8)
#: Triggers stand in for showers where nothing is reconstructed yet.
SHOWER_TRIGGERS = RateSeries("shower triggers", usual_quantile=0.8)
#: Once the rate of showers is steady, that of the triggers changes mostly by added noise.
NOISE_AND_SHOWER_TRIGGERS = RateSeries("triggers", usual_quantile=0.5)


class RateChange(NamedTuple):
    """The times at which a rate was too low, or those at which it was too high."""

    #: The mean rate at those times, divided by the usual rate.
    relative_rate: float
    #: The statistical error of that ratio.
    error: float
    problem: Problem


def find_rate_changes(
    times: np.ndarray, good: Intervals, cos_zenith: CosZenith | None, series: RateSeries
) -> list[RateChange]:
    """Find the times at which the rate is too low or too high.

    Parameters
    ----------
    times
        The sorted times of the events within the good time.
    good
        The good time so far.
    cos_zenith
        The zenith angle of the run, or None if it is unknown.
    series
        The kind of the events.

    Returns
    -------
    list of RateChange
        At most two entries: one for the low rates, and one for the high rates.
    """
    if len(times) == 0:
        return []
    edges, counts = count_in_cells(good.to_elapsed(times), good.duration)
    cell_times = good.from_elapsed((edges[1:] + edges[:-1]) / 2)
    exposures, levels = _fit_levels(counts, np.diff(edges), cell_times, cos_zenith)
    usual_level = weighted_quantile(levels, np.diff(edges), series.usual_quantile)
    if usual_level == 0:
        usual_level = levels.max()
    expected = usual_level * exposures

    changes = []
    is_low = levels < (1 - _RATE_TOLERANCE) * usual_level
    is_high = levels > (1 + _RATE_TOLERANCE) * usual_level
    for is_affected in (is_low, is_high):
        n_observed = counts[is_affected].sum()
        n_expected = expected[is_affected].sum()
        if abs(n_observed - n_expected) <= _MIN_TOTAL_EFFECT * len(times):
            continue
        relative_rate = float(n_observed / n_expected)
        error = float(np.sqrt(max(n_observed, 1)) / n_expected)
        intervals = good.select_elapsed(edges[:-1][is_affected], edges[1:][is_affected])
        problem = _describe_change(relative_rate, series, intervals)
        changes.append(RateChange(relative_rate, error, problem))
    return changes


def _fit_levels(
    counts: np.ndarray, durations: np.ndarray, times: np.ndarray, cos_zenith: CosZenith | None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the exposure and the level of each cell. Their product is the expected count."""
    run_length = max(float(np.ptp(times)), durations.sum())
    x = (times - times.mean()) / run_length
    relative_length = min(run_length / _DRIFT_TIME_SCALE, 1)
    if cos_zenith is None:
        nominal_exposures = durations
        max_drift = _MAX_DRIFT_WITHOUT_ZENITH * relative_length
    else:
        cosines = cos_zenith(times)
        nominal_exposures = durations * cosines
        max_drift = _ZENITH_INDEX_RANGE * np.ptp(np.log(cosines))
        max_drift += _MAX_OTHER_DRIFT * relative_length

    drift = 0.0
    for _ in range(_N_ITERATIONS):
        exposures = nominal_exposures * np.exp(drift * x)
        block = find_blocks(counts, exposures)
        levels = compute_block_rates(counts, exposures, block)
        step = _fit_drift_within_blocks(counts, levels * exposures, x, block)
        drift = float(np.clip(drift + step, -max_drift, max_drift))
    return exposures, levels


def _fit_drift_within_blocks(
    counts: np.ndarray, expected: np.ndarray, x: np.ndarray, block: np.ndarray
) -> float:
    """Return one Newton step of the drift, for a Poisson likelihood with free levels."""
    expected_of_block = np.maximum(np.bincount(block, expected), np.finfo(float).tiny)
    block_centres = np.bincount(block, expected * x) / expected_of_block
    distances = x - block_centres[block]
    information = np.sum(expected * distances**2)
    if information == 0:
        return 0.0
    return float(np.sum((counts - expected) * distances) / information)


def _describe_change(relative_rate: float, series: RateSeries, intervals: Intervals) -> Problem:
    symptom = f"The rate of {series.name} was {relative_rate:.0%} of the usual one"
    if relative_rate < 1:
        explanation = "Likely causes are a cloud, haze, or a camera that was partly switched off."
        return Problem("Low rate", symptom, explanation, intervals)
    explanation = (
        "Likely causes are stray light or electronic noise. If instead this was the only clear "
        "time, a flux from the rest of the run is too low."
    )
    return Problem("High rate", symptom, explanation, intervals)
