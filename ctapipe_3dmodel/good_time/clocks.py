"""Give each event of a run a time that can be trusted, and find the run's start and stop.

The reconstruction has looked up each telescope's pointing at that telescope's own trigger time. An
event's altitude and azimuth are therefore valid at the telescopes' time, and only that time gives
the right position on the sky. So the telescopes' clocks win if the array trigger's clock differs.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import median_filter

from .intervals import Intervals
from .run_record import EARLIEST_TIME, RunRecord, UnusableRunError

#: A run needs at least this many events with different times. A chosen value.
MIN_EVENTS = 10

#: Two clocks agree within this many seconds. The sky turns by at most 0.004° in that time.
_CLOCK_TOLERANCE = 1.0
#: The telescopes may disagree with each other in this fraction of the events. Those events are
#: dropped. With more, a clock is wrong, and not a single time stamp. A chosen value.
_MAX_DISAGREEING_FRACTION = 0.01
#: An event is a stray if its time is this far from the median of its run, in seconds: half a day.
_MAX_DISTANCE_FROM_MEDIAN = 43_200.0
#: Without an observation block, an event is also a stray if it lies before or after nearly all
#: others by more than the time that they cover. This fraction at each end is not counted.
_OUTER_FRACTION = 0.01
#: The observation block gives the start and the stop if it covers this fraction of the events.
_MIN_BLOCK_COVERAGE = 0.99
#: Time differences below this, in seconds, are rounding errors. A date in days resolves 0.6 µs.
_ROUNDING_ERROR = 2e-6
#: A clock is coarse if its tick is longer than this fraction of the mean time between events. A
#: shorter tick changes the live time by less than 1 %.
_MAX_RELATIVE_TICK = 0.02
#: A shorter tick than this, in seconds, cannot be told from rounding errors.
_MIN_TICK = 1e-5
#: A fine clock has stopped if at least this many events have the same time stamp. A chosen value.
_MIN_FROZEN_EVENTS = 10
#: The events are numbered in the order of time if this fraction of them follows the one before.
_MIN_ORDERED_FRACTION = 0.9
#: A running median of this many events ignores single wrong time stamps. A chosen value.
_MEDIAN_WINDOW = 21


@dataclass(frozen=True)
class EventTimes:
    """The times of a run. The arrays have one entry for each event of its `RunRecord`."""

    #: The time of each event; NaN for a stray, whose time cannot be right.
    stamps: np.ndarray
    #: The times from which rates are computed. A stray gets a time between those of its neighbours
    #: in the order of the event ids, or NaN if it lacks one of them. The events of a coarse clock's
    #: tick are spread over that tick.
    estimates: np.ndarray
    #: The tick of a coarse clock, in seconds; 0 if the clock is fine enough.
    tick: float
    span: Intervals
    #: Where the span comes from: "observation block" or "first and last event".
    span_source: str
    warnings: list[str]

    @property
    def is_stray(self) -> np.ndarray:
        """Whether each event has no usable time."""
        return np.isnan(self.stamps)

    def without_copies(self, directions: np.ndarray) -> "EventTimes":
        """Return the times without the events that have the time and the direction of another.

        Such a copy gets NaN in both arrays, so it counts nowhere.

        Parameters
        ----------
        directions
            The reconstructed direction of each event, shape (n_events, 3); NaN if there is none.
        """
        order = np.lexsort([directions[:, 0], self.stamps])
        values = np.column_stack([self.stamps, directions])[order]
        copies = order[1:][(values[1:] == values[:-1]).all(axis=1)]
        if len(copies) == 0:
            return self
        stamps = self.stamps.copy()
        estimates = self.estimates.copy()
        stamps[copies] = np.nan
        estimates[copies] = np.nan
        warning = (
            f"{len(copies)} events are copies of others, with the same time and direction. They "
            "are dropped. The event builder has probably written them twice."
        )
        return replace(self, stamps=stamps, estimates=estimates, warnings=[*self.warnings, warning])


def find_event_times(record: RunRecord) -> EventTimes:
    """Compare the clocks of a run, and set stray events aside.

    Parameters
    ----------
    record
        The run.

    Returns
    -------
    EventTimes

    Raises
    ------
    UnusableRunError
        If the run has hardly any plausible times, or if its telescopes' clocks disagree, or if its
        clock has been set back.
    """
    _require_plausible_times(record.array_times, record.name)
    stamps, warnings = _compare_clocks(record)
    stamps[stamps < EARLIEST_TIME] = np.nan
    stamps[np.abs(stamps - np.nanmedian(stamps)) > _MAX_DISTANCE_FROM_MEDIAN] = np.nan
    _require_plausible_times(stamps, record.name)

    is_stray = _find_events_outside_run(stamps, record.block_span)
    tick = _measure_clock_tick(stamps[~is_stray])
    if tick == 0:
        is_stray |= _find_frozen_stamps(stamps)
    stamps[is_stray] = np.nan
    _require_plausible_times(stamps, record.name)
    _require_forward_clock(stamps, record)
    if is_stray.any():
        warnings.append(
            f"{is_stray.sum()} of the {len(stamps)} events have a wrong time: it lies outside the "
            "run, the clock had stopped, or the telescopes disagree on it. They are dropped, and "
            "the live time allows for them."
        )

    estimates = _estimate_times(stamps, record.event_id, tick)
    if _is_covered_by(record.block_span, stamps[~is_stray]):
        return EventTimes(stamps, estimates, tick, record.block_span, "observation block", warnings)
    # The array was also waiting before the first event and after the last.
    first = np.nanmin(estimates)
    last = np.nanmax(estimates)
    margin = (last - first) / len(estimates)
    span = Intervals.union_of(first - margin, last + margin)
    return EventTimes(stamps, estimates, tick, span, "first and last event", warnings)


def _require_plausible_times(times: np.ndarray, run_name: str) -> None:
    if len(np.unique(times[times > EARLIEST_TIME])) < MIN_EVENTS:
        raise UnusableRunError(
            f"{run_name} has no usable event times: fewer than {MIN_EVENTS} different ones, or "
            "not those of one night. Fill event.trigger.time in the DL1 file."
        )


def _compare_clocks(record: RunRecord) -> tuple[np.ndarray, list[str]]:
    """Return the time at which each event's pointing was looked up, and warnings."""
    telescope_spread = record.last_telescope_times - record.first_telescope_times
    telescopes_disagree = telescope_spread > _CLOCK_TOLERANCE
    if telescopes_disagree.mean() > _MAX_DISAGREEING_FRACTION:
        raise UnusableRunError(
            f"{record.name} has telescopes whose clocks differ by "
            f"{np.median(telescope_spread[telescopes_disagree]):.3g} s, in "
            f"{telescopes_disagree.mean():.0%} of its events. Their pointing was looked up at "
            "different times, so the directions are wrong. Correct the telescopes' trigger times "
            "in the DL1 file, and reconstruct it again."
        )

    array_offset = record.array_times - record.first_telescope_times
    array_disagrees = (np.abs(array_offset) > _CLOCK_TOLERANCE) & ~telescopes_disagree
    times = np.where(array_disagrees, record.first_telescope_times, record.array_times)
    times[telescopes_disagree] = np.nan
    if not array_disagrees.any():
        return times, []
    if np.all(record.array_times[array_disagrees] < EARLIEST_TIME):
        return times, [
            f"{array_disagrees.sum()} of the {len(times)} events have no time of the array "
            "trigger. The times of their telescopes are used."
        ]
    warning = (
        "The clock of the array trigger differs from the telescopes' clocks by "
        f"{np.median(array_offset[array_disagrees]):+.3g} s, in {array_disagrees.sum()} of the "
        f"{len(times)} events. The telescopes' times are used, because the pointing was looked up "
        "at them. Find out which clock is right before you rely on the absolute times."
    )
    return times, [warning]


def _is_covered_by(block_span: Intervals, times: np.ndarray) -> bool:
    return bool(_add_tolerance(block_span).contains(times).mean() > _MIN_BLOCK_COVERAGE)


def _add_tolerance(span: Intervals) -> Intervals:
    return Intervals.union_of(span.starts - _CLOCK_TOLERANCE, span.stops + _CLOCK_TOLERANCE)


def _find_events_outside_run(stamps: np.ndarray, block_span: Intervals) -> np.ndarray:
    """Tell which events are strays. Those whose time is NaN already are."""
    known_times = stamps[np.isfinite(stamps)]
    if _is_covered_by(block_span, known_times):
        return ~_add_tolerance(block_span).contains(stamps)
    early = np.quantile(known_times, _OUTER_FRACTION, method="higher")
    late = np.quantile(known_times, 1 - _OUTER_FRACTION, method="lower")
    length = late - early
    return ~Intervals.union_of(early - length, late + length).contains(stamps)


def _measure_clock_tick(times: np.ndarray) -> float:
    """Return the tick of a coarse clock, or 0. Its intervals take only a few different values."""
    intervals = np.diff(np.sort(times))
    steps_between_values = np.diff(np.sort(intervals))
    is_new_value = steps_between_values > _ROUNDING_ERROR
    has_few_values = 0 < is_new_value.sum() < len(intervals) / 2
    if not has_few_values:
        return 0.0
    tick = float(steps_between_values[is_new_value].min())
    return tick if tick > max(_MAX_RELATIVE_TICK * intervals.mean(), _MIN_TICK) else 0.0


def _find_frozen_stamps(stamps: np.ndarray) -> np.ndarray:
    _, value_index, n_events = np.unique(stamps, return_inverse=True, return_counts=True)
    return n_events[value_index] >= _MIN_FROZEN_EVENTS


def _require_forward_clock(stamps: np.ndarray, record: RunRecord) -> None:
    """Refuse a run in which later events go through the times of earlier ones again."""
    times = stamps[np.argsort(record.event_id, kind="stable")]
    times = times[np.isfinite(times)]
    if np.mean(np.diff(times) >= 0) < _MIN_ORDERED_FRACTION:
        return
    times = median_filter(times, _MEDIAN_WINDOW, mode="nearest")
    setback = np.maximum.accumulate(times) - times
    # A time before all earlier events repeats nothing. The event counter has started again there.
    is_repeated = (setback > _CLOCK_TOLERANCE) & (times > times[0])
    if is_repeated.mean() > _MAX_DISAGREEING_FRACTION:
        raise UnusableRunError(
            f"{record.name} has a clock that was set back by {setback.max():.3g} s, so that some "
            "times occur twice. Correct the trigger times in the DL1 file, and reconstruct it "
            "again."
        )


def _estimate_times(stamps: np.ndarray, event_id: np.ndarray, tick: float) -> np.ndarray:
    """Return `EventTimes.estimates`."""
    rank = np.argsort(np.argsort(event_id, kind="stable"))
    has_time = np.isfinite(stamps)
    order = np.argsort(rank[has_time])
    known_ranks = rank[has_time][order]
    estimates = np.interp(rank, known_ranks, stamps[has_time][order], left=np.nan, right=np.nan)
    # Spread at random, the events are again a Poisson process.
    return estimates + tick * np.random.default_rng(0).uniform(-0.5, 0.5, len(stamps))
