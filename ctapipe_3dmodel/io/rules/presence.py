"""Infer from the trigger pattern when each telescope was observing.

The refined model uses the fact that a telescope did not trigger as an upper limit on the light
that reached it. The limit holds only if the telescope could have triggered. No table of a DL1
file says so: the subarray and the pointing also list telescopes that were switched off.

The method is outlier rejection on the lengths of a telescope's pauses. A pause is a series of
consecutive array events in which the telescope did not trigger. If a working telescope takes
part in each event with a constant probability, the length of a pause follows a geometric
distribution. A pause that is too long for this distribution counts as time switched off.
"""

import numpy as np

from ..shower_identity import list_rows_by_run

#: A telescope with fewer triggers in a run counts as switched off for the whole run. The value is
#: chosen: a few triggers neither show that it took part nor give the mean length of its pauses.
_MIN_TRIGGERS = 5
#: A pause counts as time switched off if a working telescope makes such a long one with less than
#: this chosen probability. A lower one would reject fewer normal pauses, but miss more short
#: outages.
_PAUSE_P_VALUE = 1e-4
#: Chosen lower limit on the mean length of a pause, in events. Without it, a telescope that
#: nearly always triggers would count as switched off as soon as it misses a few events in a row.
_MIN_MEAN_PAUSE = 0.5
#: How often the mean is estimated, each time without the outliers found so far. A chosen value.
_N_ITERATIONS = 3


def find_observing_telescopes(obs_id: np.ndarray, triggered: np.ndarray) -> np.ndarray:
    """Tell for each event which telescopes were observing at its time.

    Parameters
    ----------
    obs_id
        The run of each event, shape (n_events,). The events of a run must be sorted by time.
    triggered
        Whether each telescope triggered on an air shower, shape (n_events, n_telescopes).

    Returns
    -------
    numpy.ndarray
        Booleans of the shape of ``triggered``. They are meant for the entries in which the
        telescope did not trigger, and are false for an event in which no telescope triggered.
    """
    is_observing = np.zeros_like(triggered)
    for run_events in list_rows_by_run(obs_id).values():
        # Events without any trigger, such as calibration events, must not lengthen the pauses.
        showers = run_events[triggered[run_events].any(axis=1)]
        for telescope in range(triggered.shape[1]):
            is_observing[showers, telescope] = _find_observing_time(triggered[showers, telescope])
    return is_observing


def _find_observing_time(triggered: np.ndarray) -> np.ndarray:
    """Tell for the consecutive events of one run whether one telescope was observing."""
    trigger_positions = np.flatnonzero(triggered)
    if len(trigger_positions) < _MIN_TRIGGERS:
        return np.zeros(len(triggered), bool)

    # There is one pause before the first trigger and one after each trigger. It may be empty.
    pause_lengths = np.diff(trigger_positions, prepend=-1, append=len(triggered)) - 1
    # The first estimate leaves out the longest pause. A long outage would otherwise raise the
    # mean so much that the outage itself looks normal.
    is_outage = np.zeros(len(pause_lengths), bool)
    is_outage[pause_lengths.argmax()] = True
    for _ in range(_N_ITERATIONS):
        mean_length = max(float(pause_lengths[~is_outage].mean()), _MIN_MEAN_PAUSE)
        # For a geometric distribution, P(length >= n) = miss_probability**n.
        miss_probability = mean_length / (1 + mean_length)
        max_normal_length = np.log(_PAUSE_P_VALUE) / np.log(miss_probability)
        is_outage = pause_lengths > max_normal_length

    pause_of_event = np.cumsum(triggered)
    return ~is_outage[pause_of_event]
