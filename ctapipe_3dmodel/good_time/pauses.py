"""Find the pauses of a run: waiting times between events that are too long to be chance."""

import numpy as np
from scipy.ndimage import maximum_filter1d

from .intervals import Intervals
from .problems import Problem

#: The probability that a run without pauses has a waiting time which is taken for one. Chosen.
_FALSE_ALARM_PROBABILITY = 2e-4
#: The usual waiting time is measured in groups of about this many events, so that it follows a
#: changing rate. Chosen: it is then known to 10 %.
_EVENTS_PER_GROUP = 200
#: Pauses are ignored if together they last for less than this fraction of the time,
_MIN_PAUSE_FRACTION = 0.007
#: and for less than this many seconds. Both are chosen values, which allow for a slow start.
_MIN_PAUSE_DURATION = 1.0
#: A pause has calibration events if their rate in it is at least this fraction of their mean rate.
_MIN_RELATIVE_CALIBRATION_RATE = 0.5


def find_gaps(times: np.ndarray, good: Intervals) -> Intervals:
    """Find the parts of the good time in which some kind of event stayed away.

    Parameters
    ----------
    times
        The sorted times of the events within the good time.
    good
        The good time so far.

    Returns
    -------
    Intervals
        The gaps. Without any event, they are all of the good time.
    """
    if len(times) == 0:
        return good
    edges = np.concatenate([[0], good.to_elapsed(times), [good.duration]])
    waiting_times = np.diff(edges)
    usual = _estimate_usual_waiting_times(waiting_times)
    # Waiting times are exponentially distributed, so one exceeds k × usual with probability e^-k.
    max_multiple = np.log(len(waiting_times) / _FALSE_ALARM_PROBABILITY)
    is_gap = (waiting_times > max_multiple * usual) & (usual > 0)

    # On average, the array was ready for one mean waiting time after the last event before a gap,
    # and for as long before the first event after it. The run's two ends are no events.
    margins = np.minimum(usual, waiting_times[~is_gap].mean())
    starts = edges[:-1] + margins
    stops = edges[1:] - margins
    starts[0] = 0
    stops[-1] = good.duration
    return good.select_elapsed(starts[is_gap], stops[is_gap])


def find_pauses(
    shower_times: np.ndarray, calibration_times: np.ndarray, good: Intervals
) -> list[Problem]:
    """Find the times without shower triggers.

    Parameters
    ----------
    shower_times, calibration_times
        The sorted times of the shower triggers and of all other events, within the good time.
    good
        The good time so far.

    Returns
    -------
    list of Problem
        One problem with all pauses, or none.
    """
    pauses = find_gaps(shower_times, good)
    if pauses.duration < min(_MIN_PAUSE_FRACTION * good.duration, _MIN_PAUSE_DURATION):
        return []
    n_calibration_events = np.count_nonzero(pauses.contains(calibration_times))
    n_at_mean_rate = len(calibration_times) * pauses.duration / good.duration
    if n_calibration_events > _MIN_RELATIVE_CALIBRATION_RATE * n_at_mean_rate:
        symptom = "Only pedestal or other calibration events were recorded"
        explanation = "The camera lids were probably closed, or the trigger was off."
    else:
        symptom = "No showers were recorded"
        explanation = "The data taking paused, the readout was busy, or a file is missing."
    return [Problem("No showers", symptom, explanation, pauses)]


def _estimate_usual_waiting_times(waiting_times: np.ndarray) -> np.ndarray:
    """Return the mean waiting time around each event, without the influence of the gaps."""
    groups = np.array_split(waiting_times, max(len(waiting_times) // _EVENTS_PER_GROUP, 1))
    medians = np.array([np.median(group[group > 0]) if group.any() else 0 for group in groups])
    # A group in which the rate jumps takes the slower rate of its neighbours.
    medians = maximum_filter1d(medians, size=3, mode="nearest")
    # The median of an exponential distribution is ln 2 times its mean.
    return np.repeat(medians / np.log(2), [len(group) for group in groups])
