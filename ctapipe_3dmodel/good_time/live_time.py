"""The live time of a run: its good time, less what the readout and single lost events take."""

from typing import NamedTuple

import numpy as np

from .dead_time import (
    BusyFraction,
    collect_event_intervals,
    estimate_busy_fraction,
    estimate_dead_time,
)
from .intervals import Intervals
from .run_record import UnusableRunError
from .timeline import RunTimeline

#: A run is refused if less than this fraction of its good time would be live. Chosen.
_MIN_LIVE_FRACTION = 0.1
#: Repeated time stamps, and events without a pointing, are reported from this fraction of the
#: events on. A chosen value, above what a clock of 1 µs gives by chance.
_MIN_REPORTED_FRACTION = 0.002
#: The reconstructed showers contradict the busy time of the triggers if theirs is lower by this
#: many standard errors, and by more than a half. Chosen.
_CONTRADICTION_SIGNIFICANCE = 3.0


class LiveTime(NamedTuple):
    """The time in which a shower would have been recorded and kept."""

    #: In seconds.
    duration: float
    #: The dead time after each event, in seconds.
    dead_time: float
    warnings: list[str]


def measure_live_time(
    run: RunTimeline,
    good: Intervals,
    without_problems: Intervals,
    dead_time: float | None,
    correct_busy_time: bool,
) -> LiveTime:
    """Compute the live time.

    Parameters
    ----------
    run
        The run.
    good
        Its good time.
    without_problems
        The part of that time in which no problem was found. It differs from ``good`` only if the
        automatic cuts are off.
    dead_time
        The dead time after each event, in seconds; None to estimate it.
    correct_busy_time
        Whether time in which the readout was busy counts as dead. If not, it is only reported.

    Raises
    ------
    UnusableRunError
        If the run would be dead nearly always.
    """
    warnings = []
    n_events = int(good.contains(run.times.estimates).sum())
    if dead_time is None:
        # Calibration events may come at regular intervals, which would look like a dead time.
        intervals = collect_event_intervals(run.times_within(good, run.record.is_shower), good)
        dead_time = estimate_dead_time(intervals.lengths)
        warnings += _describe_poor_time_stamps(intervals.n_repeated, n_events, run.times.tick)
    duration = good.duration - dead_time * n_events
    if duration < _MIN_LIVE_FRACTION * good.duration:
        raise UnusableRunError(
            f"{run.record.name} would be dead nearly always, with {dead_time:.3g} s after each of "
            f"its {n_events} events in {good.duration:.0f} s. State the right --dead-time, or "
            "correct the times of the events."
        )

    busy_fraction, cluster_warnings = _find_busy_fraction(run, without_problems, dead_time)
    warnings += cluster_warnings
    if busy_fraction > 0:
        warning = (
            "The intervals between the showers show that the readout was busy for another "
            f"{busy_fraction * duration:.1f} s ({busy_fraction:.0%}), in periods that are too "
            "short to be cut."
        )
        if correct_busy_time:
            duration *= 1 - busy_fraction
            warnings.append(f"{warning} That time is counted as dead time.")
        else:
            warnings.append(f"{warning} The automatic cuts are off, so the flux is too low.")

    kept_fraction, loss_warnings = _measure_kept_fraction(run, good, without_problems)
    return LiveTime(duration * kept_fraction, dead_time, warnings + loss_warnings)


def _find_busy_fraction(
    run: RunTimeline, good: Intervals, dead_time: float
) -> tuple[float, list[str]]:
    """Return the significant busy fraction or 0, and a warning if noise has faked one."""

    def estimate(is_counted: np.ndarray) -> BusyFraction:
        intervals = collect_event_intervals(run.times_within(good, is_counted), good)
        return estimate_busy_fraction(intervals.lengths, dead_time, run.times.tick)

    of_triggers = estimate(run.record.is_shower)
    if not of_triggers.is_significant:
        return 0.0, []
    # A busy readout loses all kinds of events alike. Clusters of noise are not reconstructed.
    of_showers = estimate(run.reconstruction.is_valid)
    margin = max(_CONTRADICTION_SIGNIFICANCE * of_showers.error, of_triggers.value / 2)
    if of_showers.value + margin >= of_triggers.value:
        return of_triggers.value, []
    warning = (
        "Triggers without a reconstruction come in clusters, probably from noise. An estimate of "
        "the dead time may then be too low; state it with --dead-time."
    )
    return (of_showers.value if of_showers.is_significant else 0.0), [warning]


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
