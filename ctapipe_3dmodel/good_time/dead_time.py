"""The dead time of a run, from the distribution of the intervals between its events.

With a fixed dead time after each event, the intervals follow an exponential distribution that is
shifted by the dead time. A readout that is also busy now and then adds a tail of long intervals.
The slope of the distribution at short intervals still gives the rate at which showers arrive. The
recorded rate divided by that rate is the fraction of the time in which the readout was ready.
"""

from typing import NamedTuple

import numpy as np

from .intervals import Intervals

#: The dead time is read from this quantile of the intervals. Chosen: a lower one is more precise,
#: but more sensitive to a few wrong time stamps.
_DEAD_TIME_QUANTILE = 0.02
#: A dead time counts from this many standard errors on. Chosen, so that chance hardly ever takes
#: live time from a short run.
_MIN_DEAD_TIME_SIGNIFICANCE = 3.0
#: The rate of arriving showers is measured in these two ranges of quantiles of the intervals. Both
#: are chosen. The first ends before even short busy periods do. The second is more precise, and
#: begins beyond a dead time that varies. Each may miss lost time, so the larger loss counts.
_SLOPE_QUANTILE_RANGES = ((0.04, 0.3), (0.15, 0.7))
#: That measurement needs at least this many intervals in its range. A chosen value.
_MIN_INTERVALS_FOR_SLOPE = 30
#: The busy time is reported from this fraction of the time on,
_MIN_BUSY_FRACTION = 0.02
#: and from this many standard errors on. Both are chosen values.
_MIN_BUSY_SIGNIFICANCE = 4.0


class EventIntervals(NamedTuple):
    """The intervals between consecutive events, in seconds."""

    #: Those that can be trusted.
    lengths: np.ndarray
    #: The number of events that have the same time stamp as the event before them.
    n_repeated: int


def collect_event_intervals(times: np.ndarray, good: Intervals) -> EventIntervals:
    """Collect the intervals that neither span a cut nor border on a repeated time stamp.

    Parameters
    ----------
    times
        The sorted times of the events within the good time.
    good
        The good time.
    """
    lengths = np.diff(times)
    spans_cut = np.diff(good.index_of(times)) != 0
    is_repeated = lengths == 0
    # One of two equal time stamps is wrong, which also lengthens the interval before or after them.
    is_near_repeated = is_repeated.copy()
    is_near_repeated[1:] |= is_repeated[:-1]
    is_near_repeated[:-1] |= is_repeated[1:]
    return EventIntervals(lengths[~spans_cut & ~is_near_repeated], int(is_repeated.sum()))


def estimate_dead_time(intervals: np.ndarray) -> float:
    """Estimate the dead time after each event.

    Parameters
    ----------
    intervals
        The intervals between consecutive shower triggers, in seconds.

    Returns
    -------
    float
        The dead time, in seconds; 0 if it is not significant, or if there are no intervals.
    """
    if len(intervals) == 0:
        return 0.0
    short_interval, median_interval = np.quantile(intervals, [_DEAD_TIME_QUANTILE, 0.5])
    # The quantile q lies at dead_time - ln(1 - q) × waiting_time. Two quantiles give both unknowns.
    short_factor = -np.log(1 - _DEAD_TIME_QUANTILE)
    waiting_time = (median_interval - short_interval) / (np.log(2) - short_factor)
    dead_time = float(short_interval - short_factor * waiting_time)
    error = waiting_time * np.sqrt(_DEAD_TIME_QUANTILE / len(intervals))
    return dead_time if dead_time > _MIN_DEAD_TIME_SIGNIFICANCE * error else 0.0


class BusyFraction(NamedTuple):
    """The fraction of the time that was lost, of the time that the dead time leaves."""

    value: float
    error: float

    @property
    def is_significant(self) -> bool:
        """Whether the loss is both certain and large enough to matter."""
        return self.value > max(_MIN_BUSY_FRACTION, _MIN_BUSY_SIGNIFICANCE * self.error)


def estimate_busy_fraction(intervals: np.ndarray, dead_time: float, tick: float) -> BusyFraction:
    """Estimate the fraction of the time that was lost beyond the dead time after each event.

    The events must arrive independently of each other. Events that come in clusters, as noise
    triggers may, look like a loss too.

    Parameters
    ----------
    intervals
        The intervals between consecutive showers, in seconds.
    dead_time
        The dead time after each event, in seconds.
    tick
        The resolution of the time stamps, in seconds.

    Returns
    -------
    BusyFraction
        The largest significant estimate or, if there is none, the most precise one. Its error is
        infinite if the intervals are too few.
    """
    if len(intervals) < _MIN_INTERVALS_FOR_SLOPE or intervals.mean() <= dead_time:
        return BusyFraction(0.0, np.inf)
    estimates = []
    for quantiles in _SLOPE_QUANTILE_RANGES:
        # A coarse clock blurs the shortest intervals by up to two ticks.
        shortest, longest = np.quantile(intervals, quantiles) + 2 * tick
        estimates.append(_measure_busy_fraction(intervals, dead_time, shortest, longest))
    significant = [estimate for estimate in estimates if estimate.is_significant]
    return max(significant) if significant else min(estimates, key=lambda estimate: estimate.error)


def _measure_busy_fraction(
    intervals: np.ndarray, dead_time: float, shortest: float, longest: float
) -> BusyFraction:
    """Compare the mean waiting time with the slope of the distribution in one range."""
    longer_intervals = intervals[intervals > shortest]
    n_in_range = np.count_nonzero(longer_intervals <= longest)
    if n_in_range < _MIN_INTERVALS_FOR_SLOPE:
        return BusyFraction(0.0, np.inf)
    # This is the maximum-likelihood mean of an exponential distribution that is censored above.
    true_waiting_time = np.sum(np.minimum(longer_intervals, longest) - shortest) / n_in_range
    ready_fraction = float(true_waiting_time / (intervals.mean() - dead_time))
    relative_error = float(np.sqrt(1 / n_in_range - 1 / len(intervals)))
    # The error is taken halfway between no loss and the measured one.
    return BusyFraction(1 - ready_fraction, np.sqrt(ready_fraction) * relative_error)
