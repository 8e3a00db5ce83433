"""Give each event of a run a time that can be trusted, and find the run's start and stop.

The reconstruction has looked up each telescope's pointing at that telescope's own trigger time. An
event's altitude and azimuth are therefore valid at the telescopes' time, and only that time gives
the right position on the sky. So the telescopes' clocks win if the array trigger's clock differs.
"""

from dataclasses import dataclass

import numpy as np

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
        If the run has hardly any plausible times, or if its telescopes' clocks disagree.
    """
    _require_plausible_times(record.array_times, record.name)
    stamps, warnings = _compare_clocks(record)
    stamps[stamps < EARLIEST_TIME] = np.nan
    stamps[np.abs(stamps - np.nanmedian(stamps)) > _MAX_DISTANCE_FROM_MEDIAN] = np.nan
    _require_plausible_times(stamps, record.name)

    is_stray = _find_events_outside_run(stamps, record.block_span)
    stamps[is_stray] = np.nan
    if is_stray.any():
        warnings.append(
            f"{is_stray.sum()} of the {len(stamps)} events have a time that lies outside the run, "
            "or on which their telescopes disagree. They are dropped, and the live time allows "
            "for them."
        )

    tick = _measure_clock_tick(stamps[~is_stray])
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
    return tick if tick > _MAX_RELATIVE_TICK * intervals.mean() else 0.0


def _estimate_times(stamps: np.ndarray, event_id: np.ndarray, tick: float) -> np.ndarray:
    """Return `EventTimes.estimates`."""
    rank = np.argsort(np.argsort(event_id, kind="stable"))
    has_time = np.isfinite(stamps)
    order = np.argsort(rank[has_time])
    known_ranks = rank[has_time][order]
    estimates = np.interp(rank, known_ranks, stamps[has_time][order], left=np.nan, right=np.nan)
    # Spread at random, the events are again a Poisson process.
    return estimates + tick * np.random.default_rng(0).uniform(-0.5, 0.5, len(stamps))
