"""Choose the good time intervals of a run.

The problems are searched one kind after the other, each in the time that the earlier ones have
left. The specific causes come first, because each of them also changes the rate.
"""

from collections.abc import Collection
from dataclasses import dataclass, field
from typing import NamedTuple

from .clocks import MIN_EVENTS
from .intervals import Intervals
from .live_time import measure_live_time
from .pauses import find_gaps, find_pauses
from .problems import Problem
from .rate import RECONSTRUCTED_SHOWERS, UNRECONSTRUCTED_TRIGGERS, find_rate_changes
from .run_record import UnusableRunError
from .telescopes import find_telescope_changes
from .timeline import RunTimeline
from .tracking import describe_shower_offset, find_logged_departures, find_shower_departures

#: Noise is cut if it adds more than this fraction to the rate of the triggers. Less does not
#: disturb the estimate of the dead time. A chosen value.
_MIN_NOISE_FRACTION = 0.2
#: A run gets a warning if a smaller fraction of its shower triggers is reconstructed. Chosen low,
#: since a large telescope may trigger alone far more often than the array does.
_MIN_RECONSTRUCTED_FRACTION = 0.05
#: A problem of the whole run is reported if it covers this fraction of the user's time. Chosen.
_MIN_OVERLAP_FRACTION = 0.1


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
    #: On the problems, on the corrections of the live time, and on what could not be mended.
    warnings: list[str]


def find_accepted_time(run: RunTimeline, options: GoodTimeOptions) -> Intervals:
    """Return the time of a run that the user accepts, before any automatic cut.

    Raises
    ------
    UnusableRunError
        If that time has hardly any reconstructed showers.
    """
    span = run.times.span
    accepted = span if options.user_intervals is None else span.within(options.user_intervals)
    is_shower = run.record.is_shower
    # Each kind of event is a part of the one before, so the first that is missing gives the cause.
    requirements = [
        (
            ~run.times.is_stray,
            "events within your good time intervals. Give them in UTC, or in seconds after the "
            f"start of the run, which lasts {span.duration:.0f} s.",
        ),
        (is_shower, "shower triggers. It is probably a calibration run; leave it out."),
        (
            is_shower & run.reconstruction.has_pointing,
            "events with a pointing. Reconstruct it with its drive log.",
        ),
        (
            run.reconstruction.is_valid,
            "reconstructed showers. Its triggers are probably noise; look at its status codes.",
        ),
    ]
    for is_counted, cause in requirements:
        if len(run.rows_within(accepted, is_counted)) < MIN_EVENTS:
            raise UnusableRunError(f"{run.record.name} has fewer than {MIN_EVENTS} {cause}")
    return accepted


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
    accepted = find_accepted_time(run, options)
    search = _ProblemSearch(run, irf_tel_ids)
    problems, without_problems = search.find_all(accepted)
    span = run.times.span
    if options.automatic_cuts:
        good = without_problems
        consequence = "That time is cut."
    else:
        good = accepted
        consequence = "The automatic cuts are off, so that time is kept and biases the flux."
    showers = run.showers_within(good)
    if len(showers.times) < MIN_EVENTS:
        descriptions = " ".join(problem.describe(span) for problem in problems)
        raise UnusableRunError(
            f"{run.record.name} has no good time. {descriptions} To keep the run as it "
            "is, add --no-automatic-cuts."
        )

    live_time = measure_live_time(
        run, good, without_problems, options.dead_time, correct_busy_time=options.automatic_cuts
    )
    n_triggers = len(run.rows_within(good, run.record.is_shower & run.reconstruction.has_pointing))
    warnings = [
        *(problem.describe(span, consequence) for problem in problems),
        *search.warnings,
        *live_time.warnings,
        *_describe_few_showers(len(showers.times), n_triggers),
        *describe_shower_offset(run.tracking, showers.times, showers.directions),
    ]
    if options.user_intervals is not None:
        warnings += _describe_problems_of_whole_run(run, irf_tel_ids, without_problems)
    shower_rate = n_triggers / live_time.duration
    return GoodTime(good, problems, live_time.dead_time, live_time.duration, shower_rate, warnings)


def _describe_problems_of_whole_run(
    run: RunTimeline, irf_tel_ids: Collection[int], kept: Intervals
) -> list[str]:
    """Return a warning for each problem that shows only against the time that the user left out.

    A cloud that fills the user's intervals looks like the usual state within them.
    """
    problems, _good = _ProblemSearch(run, irf_tel_ids).find_all(run.times.span)
    consequence = "Your intervals keep some of that time, which may bias the flux."
    return [
        problem.describe(run.times.span, consequence)
        for problem in problems
        if kept.within(problem.intervals).duration > _MIN_OVERLAP_FRACTION * kept.duration
    ]


def _describe_few_showers(n_showers: int, n_triggers: int) -> list[str]:
    if n_showers >= _MIN_RECONSTRUCTED_FRACTION * n_triggers:
        return []
    return [
        f"Only {n_showers} of the {n_triggers} shower triggers in the good time are reconstructed. "
        "If the simulations do better, the flux will be too low. Look at the run's status codes."
    ]


@dataclass(frozen=True)
class _ProblemSearch:
    """The searches for each kind of problem. Each takes the time that is good so far."""

    run: RunTimeline
    irf_tel_ids: Collection[int]
    #: On what was found but cannot be cut. The searches add to this list.
    warnings: list[str] = field(default_factory=list)

    def find_all(self, good: Intervals) -> tuple[list[Problem], Intervals]:
        """Return all problems, and the time without any."""
        searches = [
            self._find_pauses,
            self._find_missing_pointing,
            self._find_telescope_changes,
            self._find_departures,
            self._find_changes_of_shower_rate,
            self._find_noise,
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
        showers = self.run.showers_within(good)
        return find_telescope_changes(showers.times, showers.takes_part, good, self.irf_tel_ids)

    def _find_departures(self, good: Intervals) -> list[Problem]:
        tracking = self.run.tracking
        logged_tel_ids = self.run.telescopes_within(good).keys() & tracking.logged_directions.keys()
        if logged_tel_ids:
            return find_logged_departures(tracking, logged_tel_ids, good)
        showers = self.run.showers_within(good)
        return find_shower_departures(tracking, showers.times, showers.directions, good)

    def _find_changes_of_shower_rate(self, good: Intervals) -> list[Problem]:
        times = self.run.showers_within(good).times
        search = find_rate_changes(times, good, self.run.tracking.cos_zenith, RECONSTRUCTED_SHOWERS)
        self.warnings.extend(search.warnings)
        return [change.problem for change in search.changes]

    def _find_noise(self, good: Intervals) -> list[Problem]:
        is_shower = self.run.record.is_shower
        times = self.run.times_within(good, is_shower & ~self.run.reconstruction.is_valid)
        cos_zenith = self.run.tracking.cos_zenith
        problems = []
        for change in find_rate_changes(times, good, cos_zenith, UNRECONSTRUCTED_TRIGGERS).changes:
            intervals = change.problem.intervals
            n_unreconstructed = intervals.contains(times).sum()
            n_added = n_unreconstructed * (1 - 1 / max(change.relative_rate, 1))
            n_usual = len(self.run.rows_within(intervals, is_shower)) - n_added
            if n_added > _MIN_NOISE_FRACTION * n_usual:
                problems.append(change.problem)
        return problems
