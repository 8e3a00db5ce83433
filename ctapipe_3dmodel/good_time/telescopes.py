"""Find the parts of a run in which other telescopes took part than the IRFs assume.

A working telescope takes part in a steady fraction of the events. That fraction is followed from
event to event, and not against the time, so a changing rate does not affect it.
"""

from collections import defaultdict
from collections.abc import Collection, Mapping

import numpy as np

from .blocks import compute_block_rates, count_in_cells, find_blocks, weighted_quantile
from .intervals import NO_INTERVALS, Intervals
from .pauses import find_gaps
from .problems import Problem

#: A telescope is off where its fraction of the events falls below this times its usual fraction.
#: The value is chosen low, because the fractions of all telescopes change when one of them stops.
_OFF_THRESHOLD = 0.2
#: A telescope that is on for less than this fraction of the good time counts as absent from the
#: run. Otherwise nearly the whole run would be cut. A chosen value.
_MIN_ON_FRACTION = 0.05
#: The probability that a working telescope misses a series of events which is taken for an absence.
#: A chosen value.
_FALSE_ALARM_PROBABILITY = 1e-4
#: A working telescope is taken to miss at least this fraction of the events. A chosen value, so
#: that a few events in a row do not count as an absence.
_MIN_MISS_PROBABILITY = 0.3


def find_telescope_changes(
    times: np.ndarray,
    takes_part: Mapping[int, np.ndarray],
    good: Intervals,
    expected_tel_ids: Collection[int],
) -> list[Problem]:
    """Find the times at which an expected telescope was off, or another one was on.

    A telescope that is in the same state throughout the run is not reported.

    Parameters
    ----------
    times
        The sorted times of the reconstructed showers within the good time.
    takes_part
        For each telescope id, whether the telescope was used for each of those showers.
    good
        The good time so far.
    expected_tel_ids
        The telescopes of the run's IRFs.

    Returns
    -------
    list of Problem
        At most one each for the telescopes that were missing, additional, or on only briefly.
    """
    intervals_by_kind: dict[str, dict[int, Intervals]] = defaultdict(dict)
    for tel_id, is_used in takes_part.items():
        off = _find_time_switched_off(times, is_used, good)
        if len(off) == 0:
            continue
        on = good.without(off)
        if tel_id in expected_tel_ids and on.duration >= _MIN_ON_FRACTION * good.duration:
            intervals_by_kind["missing"][tel_id] = off
        else:
            kind = "brief" if tel_id in expected_tel_ids else "additional"
            # The edges of the blocks are not exact, but no event of this telescope may remain.
            without_any_event = off.within(find_gaps(times[is_used], good))
            intervals_by_kind[kind][tel_id] = good.without(without_any_event)
    return [_describe(kind, intervals) for kind, intervals in intervals_by_kind.items()]


def find_usual_telescopes(
    times: np.ndarray, takes_part: Mapping[int, np.ndarray], good: Intervals
) -> frozenset[int]:
    """Return the telescopes that are on for most of the good time.

    The parameters are those of `find_telescope_changes`.
    """
    return frozenset(
        tel_id
        for tel_id, is_used in takes_part.items()
        if is_used.any()
        and _find_time_switched_off(times, is_used, good).duration < good.duration / 2
    )


def _find_time_switched_off(times: np.ndarray, is_used: np.ndarray, good: Intervals) -> Intervals:
    if not is_used.any():
        return NO_INTERVALS
    # Each event has the length 1 on the axis along which the blocks are found.
    positions = np.flatnonzero(is_used) + 0.5
    edges, counts = count_in_cells(positions, len(is_used))
    n_events = np.diff(edges)
    fractions = compute_block_rates(counts, n_events, find_blocks(counts, n_events))
    usual_fraction = weighted_quantile(fractions, counts, 0.5)
    is_off = fractions < _OFF_THRESHOLD * usual_fraction

    # A short absence fills no whole cell, but shows as a long series of missed events.
    cell = np.searchsorted(edges[1:-1], positions[:-1])
    miss_probability = np.maximum(1 - fractions[cell], _MIN_MISS_PROBABILITY)
    series_probability = miss_probability ** (np.diff(positions) - 1)
    is_absence = len(positions) * series_probability < _FALSE_ALARM_PROBABILITY
    starts = np.concatenate([edges[:-1][is_off], positions[:-1][is_absence] + 0.5])
    stops = np.concatenate([edges[1:][is_off], positions[1:][is_absence] - 0.5])

    event_positions = np.concatenate([[0], np.arange(len(times)) + 0.5, [len(times)]])
    elapsed = np.concatenate([[0], good.to_elapsed(times), [good.duration]])
    elapsed_starts = np.interp(starts, event_positions, elapsed)
    return good.select_elapsed(elapsed_starts, np.interp(stops, event_positions, elapsed))


def _describe(kind: str, intervals_by_tel_id: Mapping[int, Intervals]) -> Problem:
    starts = np.concatenate([intervals.starts for intervals in intervals_by_tel_id.values()])
    stops = np.concatenate([intervals.stops for intervals in intervals_by_tel_id.values()])
    tel_ids = sorted(intervals_by_tel_id)
    if kind == "missing":
        symptom = f"One or more of the telescopes {tel_ids} did not take part"
        explanation = "To use that time, store the run again with IRFs that are made without them."
    else:
        symptom = f"One or more of the telescopes {tel_ids} took part only"
        explanation = "They are not in the IRFs."
        if kind == "brief":
            explanation = "That is too short, so they count as absent from the run."
    return Problem("Other telescopes", symptom, explanation, Intervals.union_of(starts, stops))
