"""Good time intervals and dead time, from a run's record and its events. All in seconds."""

import numpy as np

#: The run paused where no event came for so many mean intervals, and for so long.
_PAUSE, _LEAST_PAUSE = 25.0, 1.0
#: The dead time is read from this share of the shortest intervals.
_SHORTEST = 0.02


def good_intervals(times: np.ndarray, start: float, stop: float) -> np.ndarray:
    """Return start and stop of each part of a run in which events came; ``times`` are in order."""
    steps = np.diff(times)
    usual = max(np.mean(steps[steps <= np.quantile(steps, 0.99)]), 1e-9)
    edges = np.concatenate([[start], times, [stop]])
    pauses = np.flatnonzero(np.diff(edges) > max(_PAUSE * usual, _LEAST_PAUSE))
    starts, stops = np.append(0, pauses + 1), np.append(pauses, len(edges) - 1)
    # Before the first event of a part, and after the last, the array was waiting too.
    out = np.c_[edges[starts] - usual / 2, edges[stops] + usual / 2].clip(start, stop)
    return out[(stops > 0) & (starts <= len(times))]


def within(times: np.ndarray, intervals: np.ndarray) -> np.ndarray:
    """Tell which times lie in an interval, its ends included."""
    place = np.searchsorted(intervals[:, 0], times, "right") - 1
    return (place >= 0) & (times <= intervals[place, 1])


def dead_time_of(times: np.ndarray, on_time: float) -> float:
    """Return the dead time after each event.

    Beyond it the intervals are exponential, so the shortest few tell where they begin.
    """
    shortest, share = np.quantile(np.diff(times), _SHORTEST), -np.log(1 - _SHORTEST)
    return max(float(shortest - share * on_time / len(times)) / (1 - share), 0.0)
