"""Refuse a simulation that has lost some of its triggered events.

``max_events`` cuts off the events of a file, but its headers still count all thrown showers. The
effective area would be too small by the same factor, and every flux too high.

The 3D model records ``max_events`` in its DL2 table. That record is missing if an earlier step has
cut off the events, and a merge keeps only that of the first file. So the events are also tested.
"""

import numpy as np
import tables
from ctapipe.core import ToolConfigurationError
from scipy.stats import poisson

from ..engine.containers import GEOMETRY_PREFIX
from ..io.rules.dl2_layout import MAX_EVENTS_KEY
from ..io.rules.files import GEOMETRY_GROUP, explain_read_errors
from ..io.simulated_events import SimulatedSample
from .thrown_showers import ThrownShowers

#: A run is refused if a complete one would look like it with less than this probability. The
#: value is chosen so that a production of a thousand runs is hardly ever refused by chance.
_FALSE_ALARM_PROBABILITY = 1e-6
#: A run is refused for its number of triggered showers only if that is below this fraction of what
#: the other runs give. Chosen: runs may differ somewhat in their NSB or their reuse.
_MIN_RELATIVE_YIELD = 0.5


def require_all_events(sample: SimulatedSample, thrown: ThrownShowers) -> None:
    """Refuse a sample whose events end before its simulation does.

    Parameters
    ----------
    sample
        The Monte Carlo truth of a DL2 file.
    thrown
        What its headers and histograms say was simulated.

    Raises
    ------
    ctapipe.core.ToolConfigurationError
        If events are missing.
    """
    evidence = (
        _find_recorded_limit(sample)
        or _find_run_that_ends_early(sample, thrown)
        or _find_run_with_few_events(sample, thrown)
    )
    if evidence:
        raise ToolConfigurationError(
            f"{sample.path} lacks some of its events: {evidence}. The IRFs would be too low, and "
            "every flux too high. Process the simulation again without --max-events. For a quick "
            "test, use fewer runs instead."
        )


def _find_recorded_limit(sample: SimulatedSample) -> str | None:
    with explain_read_errors(sample.path), tables.open_file(sample.path) as h5file:
        attributes = h5file.get_node(GEOMETRY_GROUP, GEOMETRY_PREFIX).attrs
        max_events = int(attributes[MAX_EVENTS_KEY]) if MAX_EVENTS_KEY in attributes else 0
    # A file that the limit has cut off has exactly that many events. In a merged file, another run
    # follows them.
    ends_of_runs = np.append(np.flatnonzero(np.diff(sample.obs_id)) + 1, len(sample.obs_id))
    if max_events in ends_of_runs:
        return f"it was reconstructed with max_events = {max_events}"
    return None


def _find_run_that_ends_early(sample: SimulatedSample, thrown: ThrownShowers) -> str | None:
    """Look for a run whose last triggered shower has a far lower number than its last shower."""
    for obs_id, n_showers in thrown.showers_per_run.items():
        is_numbered = (sample.obs_id == obs_id) & sample.identity.is_from_event_id
        numbers = np.unique(sample.shower_number[is_numbered])
        # Numbers without any gap may count the triggered showers, and not the thrown ones.
        if len(numbers) == 0 or np.ptp(numbers) < len(numbers):
            continue
        # Each shower is equally likely to trigger, so the numbers are spread evenly.
        fraction_reached = min((numbers[-1] + 1) / n_showers, 1)
        if fraction_reached ** len(numbers) < _FALSE_ALARM_PROBABILITY:
            return f"the events of run {obs_id} end at shower {numbers[-1]} of {n_showers:.0f}"
    return None


def _find_run_with_few_events(sample: SimulatedSample, thrown: ThrownShowers) -> str | None:
    """Look for a run in which far fewer showers have triggered than in the others."""
    obs_ids = list(thrown.showers_per_run)
    n_thrown = np.array(list(thrown.showers_per_run.values()))
    n_triggered = np.array(
        [len(np.unique(sample.shower_number[sample.obs_id == obs_id])) for obs_id in obs_ids]
    )
    has_events = n_triggered > 0
    expected = n_thrown * n_triggered.sum() / n_thrown[has_events].sum()
    is_unlikely = poisson.cdf(n_triggered, expected) < _FALSE_ALARM_PROBABILITY
    for index in np.flatnonzero(is_unlikely & (n_triggered < _MIN_RELATIVE_YIELD * expected)):
        return (
            f"run {obs_ids[index]} has {n_triggered[index]} triggered showers, where the other "
            f"runs let us expect {expected[index]:.0f}"
        )
    # Each run may be too small to stand out, but many empty runs together do.
    if poisson.cdf(0, expected[~has_events].sum()) < _FALSE_ALARM_PROBABILITY:
        n_empty = np.count_nonzero(~has_events)
        last_runs_are_empty = not has_events[-n_empty:].any()
        if last_runs_are_empty:
            return f"its last {n_empty} runs have no events"
    return None
