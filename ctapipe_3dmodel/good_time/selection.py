"""Choose the good time intervals of a run, and compute its live time.

The problems are searched one kind after the other, each in the time that the earlier ones have
left. The specific causes come first, because each of them also changes the rate.
"""

from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .clocks import MIN_EVENTS, EventTimes
from .dead_time import collect_event_intervals, estimate_busy_fraction, estimate_dead_time
from .intervals import Intervals
from .pauses import find_gaps, find_pauses
from .problems import Problem
from .rate import NOISE_AND_SHOWER_TRIGGERS, RECONSTRUCTED_SHOWERS, RateSeries, find_rate_changes
from .run_record import RunRecord, UnusableRunError
from .telescopes import find_telescope_changes
from .tracking import Tracking, find_logged_departures, find_shower_departures

#: A run is refused if less than this fraction of its good time would be live. Chosen.
_MIN_LIVE_FRACTION = 0.1
#: Repeated time stamps, and events without a pointing, are reported from this fraction of the
#: events on. A chosen value, above what a clock of 1 µs gives by chance.
_MIN_REPORTED_FRACTION = 0.002


class Reconstruction(NamedTuple):
    """What the reconstruction says about each event of a `RunRecord`."""

    #: Whether the event's pointing was known.
    has_pointing: np.ndarray
    #: Whether the event has a valid direction.
    is_valid: np.ndarray
    #: That direction, as a unit vector in the horizontal frame, shape (n_events, 3).
    directions: np.ndarray
    #: By telescope id, whether the telescope was used for the direction.
    takes_part: dict[int, np.ndarray]


class GoodTimeOptions(NamedTuple):
    """The user's choices for one run."""

    #: The time that the user accepts; None for all of it.
    user_intervals: Intervals | None = None
    #: Whether the problems are cut. If not, they are only reported.
    automatic_cuts: bool = True
    #: The dead time after each event, in seconds; None to estimate it.
    dead_time: float | None = None


@dataclass(frozen=True)
class GoodTime:
    """The good time of a run."""

    intervals: Intervals
    #: What was found. The problems are outside ``intervals``, unless the cuts are switched off.
    problems: list[Problem]
    #: The dead time after each event, in seconds.
    dead_time: float
    #: The time in which a shower would have been recorded and kept, in seconds.
    live_time: float
    #: The shower triggers per live time, in Hz.
    shower_rate: float
    #: One for each problem, and one for each correction of the live time.
    warnings: list[str]


@dataclass(frozen=True)
class RunTimeline:
    """Everything that a run shows against the time."""

    record: RunRecord
    times: EventTimes
    tracking: Tracking
    reconstruction: Reconstruction

    def rows_within(self, good: Intervals, is_wanted: np.ndarray | bool = True) -> np.ndarray:
        """Return the rows of the wanted events within some intervals, sorted by time.

        Strays are left out.
        """
        estimates = self.times.estimates
        rows = np.flatnonzero(is_wanted & good.contains(estimates) & ~self.times.is_stray)
        return rows[np.argsort(estimates[rows], kind="stable")]

    def times_within(self, good: Intervals, is_wanted: np.ndarray | bool = True) -> np.ndarray:
        """Return the times of the events that `rows_within` gives."""
        return self.times.estimates[self.rows_within(good, is_wanted)]

    def telescopes_within(self, good: Intervals) -> dict[int, float]:
        """Return each telescope's fraction of the reconstructed showers, unless that is 0."""
        rows = self.rows_within(good, self.reconstruction.is_valid)
        return {
            tel_id: float(takes_part[rows].mean())
            for tel_id, takes_part in self.reconstruction.takes_part.items()
            if takes_part[rows].any()
        }


def select_good_time(
    run: RunTimeline, irf_tel_ids: Collection[int], options: GoodTimeOptions
) -> GoodTime:
    """Find the time in which a run was as its IRFs assume.

    Parameters
    ----------
    run
        The run.
    irf_tel_ids
        The telescopes of its IRFs.
    options
        The user's choices.

    Returns
    -------
    GoodTime

    Raises
    ------
    UnusableRunError
        If hardly any good time or live time is left.
    """
    span = run.times.span
    accepted = span if options.user_intervals is None else span.within(options.user_intervals)
    if len(run.rows_within(accepted)) < MIN_EVENTS:
        raise UnusableRunError(
            f"{run.record.name} has hardly an event within your good time intervals. Give them in "
            f"UTC, or in seconds after the start of the run, which lasts {span.duration:.0f} s."
        )
    if len(run.rows_within(accepted, run.record.is_shower)) < MIN_EVENTS:
        raise UnusableRunError(
            f"{run.record.name} has hardly a shower trigger. It is probably a calibration run; "
            "leave it out."
        )
    can_be_selected = run.record.is_shower & run.reconstruction.has_pointing
    if len(run.rows_within(accepted, can_be_selected)) < MIN_EVENTS:
        raise UnusableRunError(
            f"{run.record.name} has hardly an event with a pointing. Reconstruct it with its "
            "drive log."
        )

    problems, without_problems = _ProblemSearch(run, irf_tel_ids).find_all(accepted)
    descriptions = [problem.describe(span) for problem in problems]
    if options.automatic_cuts:
        good = without_problems
        consequence = "That time is cut."
    else:
        good = accepted
        consequence = "The automatic cuts are off, so that time is kept and biases the flux."
    if len(run.rows_within(good, can_be_selected)) < MIN_EVENTS:
        raise UnusableRunError(
            f"{run.record.name} has no good time. {' '.join(descriptions)} To keep the run as it "
            "is, add --no-automatic-cuts."
        )

    dead_time, live_fraction, corrections = _measure_live_fraction(
        run, good, without_problems, options
    )
    warnings = [f"{description} {consequence}" for description in descriptions] + corrections
    live_time = live_fraction * good.duration
    shower_rate = len(run.rows_within(good, can_be_selected)) / live_time
    return GoodTime(good, problems, dead_time, live_time, shower_rate, warnings)


@dataclass(frozen=True)
class _ProblemSearch:
    """The searches for each kind of problem. Each takes the time that is good so far."""

    run: RunTimeline
    irf_tel_ids: Collection[int]

    def find_all(self, good: Intervals) -> tuple[list[Problem], Intervals]:
        """Return all problems, and the time without any."""
        searches = [
            self._find_pauses,
            self._find_missing_pointing,
            self._find_telescope_changes,
            self._find_departures,
            self._find_changes_of_shower_rate,
            self._find_changes_of_trigger_rate,
        ]
        problems = []
        for search in searches:
            if len(self.run.rows_within(good)) < MIN_EVENTS:
                break
            for problem in search(good):
                problems.append(problem)
                good = good.without(problem.intervals)
        return problems, good

    def _find_pauses(self, good: Intervals) -> list[Problem]:
        is_shower = self.run.record.is_shower
        shower_times = self.run.times_within(good, is_shower)
        return find_pauses(shower_times, self.run.times_within(good, ~is_shower), good)

    def _find_missing_pointing(self, good: Intervals) -> list[Problem]:
        is_shower = self.run.record.is_shower
        has_pointing = self.run.reconstruction.has_pointing
        if len(self.run.rows_within(good, is_shower & ~has_pointing)) == 0:
            return []
        gaps = find_gaps(self.run.times_within(good, is_shower & has_pointing), good)
        if len(gaps) == 0:
            return []
        explanation = "The drive logs have a gap, or do not cover the whole run."
        return [Problem("No pointing", "The pointing was unknown", explanation, gaps)]

    def _find_telescope_changes(self, good: Intervals) -> list[Problem]:
        reconstruction = self.run.reconstruction
        rows = self.run.rows_within(good, reconstruction.is_valid)
        takes_part = {tel_id: used[rows] for tel_id, used in reconstruction.takes_part.items()}
        times = self.run.times.estimates[rows]
        return find_telescope_changes(times, takes_part, good, self.irf_tel_ids)

    def _find_departures(self, good: Intervals) -> list[Problem]:
        tracking = self.run.tracking
        logged_tel_ids = self.run.telescopes_within(good).keys() & tracking.logged_directions.keys()
        if logged_tel_ids:
            return find_logged_departures(tracking, logged_tel_ids, good)
        rows = self.run.rows_within(good, self.run.reconstruction.is_valid)
        directions = self.run.reconstruction.directions[rows]
        return find_shower_departures(tracking, self.run.times.estimates[rows], directions, good)

    def _find_changes_of_shower_rate(self, good: Intervals) -> list[Problem]:
        is_valid = self.run.reconstruction.is_valid
        return self._find_rate_changes(good, is_valid, RECONSTRUCTED_SHOWERS)

    def _find_changes_of_trigger_rate(self, good: Intervals) -> list[Problem]:
        return self._find_rate_changes(good, self.run.record.is_shower, NOISE_AND_SHOWER_TRIGGERS)

    def _find_rate_changes(
        self, good: Intervals, is_counted: np.ndarray, series: RateSeries
    ) -> list[Problem]:
        times = self.run.times_within(good, is_counted)
        changes = find_rate_changes(times, good, self.run.tracking.cos_zenith, series)
        return [change.problem for change in changes]


def _measure_live_fraction(
    run: RunTimeline, good: Intervals, without_problems: Intervals, options: GoodTimeOptions
) -> tuple[float, float, list[str]]:
    """Return the dead time after each event, the live fraction of the good time, and warnings."""
    warnings = []
    is_in_good_time = good.contains(run.times.estimates)
    n_events = int(is_in_good_time.sum())
    dead_time = options.dead_time
    if dead_time is None:
        intervals = collect_event_intervals(run.times_within(good), good)
        dead_time = estimate_dead_time(intervals.lengths)
        warnings += _describe_poor_time_stamps(intervals.n_repeated, n_events, run.times.tick)
    live_fraction = 1 - dead_time * n_events / good.duration
    if live_fraction < _MIN_LIVE_FRACTION:
        raise UnusableRunError(
            f"{run.record.name} would be dead nearly always, with {dead_time:.3g} s after each of "
            f"its {n_events} events in {good.duration:.0f} s. State the right --dead-time."
        )

    shower_times = run.times_within(without_problems, run.record.is_shower)
    shower_intervals = collect_event_intervals(shower_times, without_problems).lengths
    busy_fraction = estimate_busy_fraction(shower_intervals, dead_time, run.times.tick)
    if busy_fraction > 0:
        busy_time = busy_fraction * live_fraction * good.duration
        warning = (
            "The intervals between the showers show that the readout was busy for another "
            f"{busy_time:.1f} s ({busy_fraction:.0%}), in periods that are too short to be cut."
        )
        if options.automatic_cuts:
            live_fraction *= 1 - busy_fraction
            warnings.append(f"{warning} That time is counted as dead time.")
        else:
            warnings.append(f"{warning} The automatic cuts are off, so the flux is too low.")

    kept_fraction, loss_warnings = _measure_kept_fraction(run, good, without_problems)
    return dead_time, live_fraction * kept_fraction, warnings + loss_warnings


def _describe_poor_time_stamps(n_repeated: int, n_events: int, tick: float) -> list[str]:
    if tick > 0:
        return [
            f"The clock of the events ticks only every {round(1e3 * tick, 2):g} ms, so a "
            "shorter dead time may be missed. State it with --dead-time."
        ]
    if n_repeated > _MIN_REPORTED_FRACTION * n_events:
        return [
            f"{n_repeated} of the {n_events} events repeat the time stamp of another event. They "
            "are kept, and the dead time is estimated from the other events."
        ]
    return []


def _measure_kept_fraction(
    run: RunTimeline, good: Intervals, without_problems: Intervals
) -> tuple[float, list[str]]:
    """Return the fraction of the showers that are not lost one by one, and warnings.

    A stray is lost, and so is an event without a pointing that no problem accounts for.
    """
    estimates = run.times.estimates
    is_counted = run.record.is_shower & good.contains(estimates)
    lacks_pointing = is_counted & ~run.reconstruction.has_pointing & ~run.times.is_stray
    lacks_pointing &= without_problems.contains(estimates)
    is_lost = lacks_pointing | (is_counted & run.times.is_stray)
    kept_fraction = float(1 - is_lost.sum() / is_counted.sum())
    if lacks_pointing.sum() <= _MIN_REPORTED_FRACTION * is_counted.sum():
        return kept_fraction, []
    warning = (
        f"{lacks_pointing.sum()} of the {is_counted.sum()} showers in the good time have no "
        "pointing, and were not reconstructed. The live time allows for them."
    )
    return kept_fraction, [warning]
