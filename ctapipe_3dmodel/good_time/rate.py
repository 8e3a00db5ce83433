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
from scipy.stats import chi2

from .blocks import (
    BLOCK_PENALTY,
    compute_block_rates,
    count_in_cells,
    find_blocks,
    weighted_quantile,
)
from .intervals import Intervals
from .problems import Problem

#: Gives the cosine of the pointing's zenith angle at some times.
CosZenith = Callable[[np.ndarray], np.ndarray]

#: The rate may differ from the usual one by this fraction. A cloud changes the rate of gamma rays
#: about as much as that of cosmic rays. A chosen value.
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

# These chosen values are for the changes that the blocks leave over.
#: Fluctuations are tested in bins of at least this many events.
_EVENTS_PER_TEST_BIN = 100
#: A fluctuation is significant if chance gives it with a lower probability than this.
_FLUCTUATION_PROBABILITY = 1e-4
#: A fluctuation matters from this relative rms on, beyond the Poisson noise.
_MIN_FLUCTUATION = 0.05
#: The blocks of such a rate are searched again with this penalty, which finds shorter ones.
_FLUCTUATING_BLOCK_PENALTY = 4.0
#: A trend beyond the allowed drift is reported from this relative change on,
_MIN_EXTRA_TREND = 0.07
#: and from this many standard errors on.
_MIN_TREND_SIGNIFICANCE = 3.8


class RateSeries(NamedTuple):
    """A kind of event whose rate is tested."""

    #: Continues "The rate of ...".
    name: str
    #: The usual level is this quantile of the levels, weighted by their durations.
    usual_quantile: float
    #: Sentences that follow the likely causes of a low rate, and those of a high rate.
    low_rate_remarks: tuple[str, ...] = ()
    high_rate_remarks: tuple[str, ...] = ()


_ONLY_CLEAR_TIME_REMARK = (
    "If instead this was the only clear time, a flux from the rest of the run is too low."
)
#: Most problems lower the rate of showers. So the usual level is the highest that lasts for a fifth
#: of the run, and the clear part of a mostly cloudy run is the one that is kept.
RECONSTRUCTED_SHOWERS = RateSeries(
    "reconstructed showers", usual_quantile=0.8, high_rate_remarks=(_ONLY_CLEAR_TIME_REMARK,)
)
#: Triggers stand in for showers where nothing is reconstructed yet.
SHOWER_TRIGGERS = RateSeries(
    "shower triggers",
    usual_quantile=0.8,
    low_rate_remarks=("Or noise has raised the rate in the rest of the run.",),
    high_rate_remarks=(_ONLY_CLEAR_TIME_REMARK,),
)
#: Noise adds triggers that cannot be reconstructed.
UNRECONSTRUCTED_TRIGGERS = RateSeries("triggers without a reconstruction", usual_quantile=0.5)


class RateChange(NamedTuple):
    """The times at which a rate was too low, or those at which it was too high."""

    #: The mean rate at those times, divided by the usual rate.
    relative_rate: float
    #: The statistical error of that ratio.
    error: float
    problem: Problem


class RateSearch(NamedTuple):
    """What the search in one series has found."""

    #: At most two entries: one for the low rates, and one for the high rates.
    changes: list[RateChange]
    #: On changes that are too quick or too gradual to be cut completely.
    warnings: list[str]


class _RateModel(NamedTuple):
    """The fitted model, with one entry for each cell. Exposure × level is the expected count."""

    exposures: np.ndarray
    levels: np.ndarray
    #: The x of the module's docstring.
    x: np.ndarray
    #: Whether the drift has reached its limit.
    is_drift_limited: bool


def find_rate_changes(
    times: np.ndarray, good: Intervals, cos_zenith: CosZenith | None, series: RateSeries
) -> RateSearch:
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
    RateSearch
    """
    if len(times) == 0:
        return RateSearch([], [])
    edges, counts = count_in_cells(good.to_elapsed(times), good.duration)
    durations = np.diff(edges)
    cell_times = good.from_elapsed((edges[1:] + edges[:-1]) / 2)
    model = _fit_model(counts, durations, cell_times, cos_zenith, BLOCK_PENALTY)
    warnings = _describe_fluctuation(counts, model, series)
    if warnings:
        model = _fit_model(counts, durations, cell_times, cos_zenith, _FLUCTUATING_BLOCK_PENALTY)

    usual_level = weighted_quantile(model.levels, durations, series.usual_quantile)
    if usual_level == 0:
        # Most of the run has no event at all. Its level is taken as that of one event.
        usual_level = 1 / model.exposures.sum()
    expected = usual_level * model.exposures
    is_low = model.levels < (1 - _RATE_TOLERANCE) * usual_level
    is_high = model.levels > (1 + _RATE_TOLERANCE) * usual_level

    changes = []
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
    warnings += _describe_trend(counts, model, ~is_low & ~is_high, series)
    return RateSearch(changes, warnings)


def _fit_model(
    counts: np.ndarray,
    durations: np.ndarray,
    times: np.ndarray,
    cos_zenith: CosZenith | None,
    block_penalty: float,
) -> _RateModel:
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
        block = find_blocks(counts, exposures, block_penalty)
        levels = compute_block_rates(counts, exposures, block)
        step, _error = _fit_drift_within_blocks(counts, levels * exposures, x, block)
        drift = float(np.clip(drift + step, -max_drift, max_drift))
    return _RateModel(exposures, levels, x, is_drift_limited=abs(drift) == max_drift)


def _describe_fluctuation(counts: np.ndarray, model: _RateModel, series: RateSeries) -> list[str]:
    """Return a warning if the counts scatter around the model by more than chance."""
    n_bins = min(counts.sum() // _EVENTS_PER_TEST_BIN, len(counts))
    if n_bins < 2:
        return []
    first_cells = np.linspace(0, len(counts), n_bins, endpoint=False).astype(int)
    observed = np.add.reduceat(counts, first_cells)
    expected = np.add.reduceat(model.levels * model.exposures, first_cells)
    # The cells have equal counts and random lengths, so the variance is the observed count.
    chi_squared = np.sum((observed - expected) ** 2 / np.maximum(observed, 1))
    rms = np.sqrt(max(chi_squared - n_bins, 0) / counts.sum())
    if rms < _MIN_FLUCTUATION or chi2.sf(chi_squared, n_bins) > _FLUCTUATION_PROBABILITY:
        return []
    return [
        f"The rate of {series.name} fluctuates by {rms:.0%} rms, too quickly for all low rates to "
        "be cut. Passing clouds are a likely cause. A flux may be too low by up to that much."
    ]


def _describe_trend(
    counts: np.ndarray, model: _RateModel, is_kept: np.ndarray, series: RateSeries
) -> list[str]:
    """Return a warning if the rate in the kept cells drifts by more than is natural."""
    counts = counts[is_kept]
    if not model.is_drift_limited or counts.sum() == 0:
        return []
    x = model.x[is_kept]
    expected = model.exposures[is_kept] * counts.sum() / model.exposures[is_kept].sum()
    slope, error = _fit_drift_within_blocks(counts, expected, x, np.zeros(len(x), int))
    change = abs(slope) * np.ptp(x)
    if change < _MIN_EXTRA_TREND or abs(slope) < _MIN_TREND_SIGNIFICANCE * error:
        return []
    return [
        f"The rate of {series.name} {'rises' if slope > 0 else 'falls'} steadily, by {change:.0%} "
        "more than the zenith angle and an ordinary drift explain. Haze is a likely cause. A flux "
        "may be too low by about that much."
    ]


def _fit_drift_within_blocks(
    counts: np.ndarray, expected: np.ndarray, x: np.ndarray, block: np.ndarray
) -> tuple[float, float]:
    """Return one Newton step of the drift and its error, for free levels of the blocks."""
    expected_of_block = np.maximum(np.bincount(block, expected), np.finfo(float).tiny)
    block_centres = np.bincount(block, expected * x) / expected_of_block
    distances = x - block_centres[block]
    information = np.sum(expected * distances**2)
    if information == 0:
        return 0.0, np.inf
    step = np.sum((counts - expected) * distances) / information
    return float(step), float(information**-0.5)


def _describe_change(relative_rate: float, series: RateSeries, intervals: Intervals) -> Problem:
    symptom = f"The rate of {series.name} was {relative_rate:.0%} of the usual one"
    if relative_rate < 1:
        causes = "Likely causes are a cloud, haze, or a camera that was partly switched off."
        explanation = " ".join([causes, *series.low_rate_remarks])
        return Problem("Low rate", symptom, explanation, intervals)
    causes = "Likely causes are stray light or electronic noise."
    explanation = " ".join([causes, *series.high_rate_remarks])
    return Problem("High rate", symptom, explanation, intervals)
