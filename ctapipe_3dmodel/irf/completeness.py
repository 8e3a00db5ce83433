"""Refuse a simulation that has lost some of its triggered events.

``max_events`` cuts off the events of a file, but its headers still count all thrown showers. The
effective area would be too small by the same factor, and every flux too high.

The 3D model records ``max_events`` in its DL2 table. That record is missing if an earlier step has
cut off the events, and a merge keeps only that of the first file. So the events are also tested.
"""

import numpy as np
import tables
from ctapipe.core import ToolConfigurationError
from scipy.stats import binom

from ..engine.containers import GEOMETRY_PREFIX
from ..io.rules.dl2_layout import MAX_EVENTS_KEY
from ..io.rules.files import GEOMETRY_GROUP, explain_read_errors
from ..io.shower_identity import list_rows_by_run
from ..io.simulated_events import SimulatedSample
from .thrown_showers import ThrownShowers

#: A run is refused if a complete one would look like it with less than this probability. The
#: value is chosen so that a production of a thousand runs is hardly ever refused by chance.
_FALSE_ALARM_PROBABILITY = 1e-6
#: A run is refused for its number of triggered showers only if that is below this fraction of what
#: the other runs give. Chosen: runs may differ somewhat in their NSB.
_MIN_RELATIVE_YIELD = 0.8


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
    rows_by_run = list_rows_by_run(sample.obs_id)
    evidence = (
        _find_recorded_limit(sample)
        or _find_run_that_ends_early(sample, thrown, rows_by_run)
        or _find_run_with_few_events(sample, thrown, rows_by_run)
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


def _find_run_that_ends_early(
    sample: SimulatedSample, thrown: ThrownShowers, rows_by_run: dict[int, np.ndarray]
) -> str | None:
    """Look for a run whose last triggered shower has a far lower number than its last shower."""
    for obs_id, rows in rows_by_run.items():
        if not sample.identity.is_from_event_id[rows].all():
            continue
        numbers = np.unique(sample.shower_number[rows])
        # Ids without any gap may count the triggered showers, and not the thrown ones.
        has_gaps = np.ptp(numbers) >= len(numbers) or np.ptp(sample.throw_number[rows]) > 0
        n_showers = thrown.showers_per_run[obs_id]
        # Each shower is equally likely to trigger, so the numbers are spread evenly.
        fraction_reached = min((numbers[-1] + 1) / n_showers, 1)
        if has_gaps and fraction_reached ** len(numbers) < _FALSE_ALARM_PROBABILITY:
            return f"the events of run {obs_id} end at shower {numbers[-1]} of {n_showers:.0f}"
    return None


def _find_run_with_few_events(
    sample: SimulatedSample, thrown: ThrownShowers, rows_by_run: dict[int, np.ndarray]
) -> str | None:
    """Look for runs in which far fewer showers have triggered than in the others."""
    obs_ids = list(thrown.showers_per_run)
    n_thrown = np.array([thrown.showers_per_run[obs_id] for obs_id in obs_ids])
    reuse = np.array([thrown.reuse_of_run[obs_id] for obs_id in obs_ids])
    n_triggered = np.zeros(len(obs_ids))
    for index, obs_id in enumerate(obs_ids):
        if obs_id in rows_by_run:
            n_triggered[index] = len(np.unique(sample.shower_number[rows_by_run[obs_id]]))
    has_events = n_triggered > 0

    for index, obs_id in enumerate(obs_ids):
        # A shower that is thrown more often is more likely to trigger at all.
        is_comparable = has_events & (reuse == reuse[index])
        is_comparable[index] = False
        if not is_comparable.any():
            continue
        n_of_others = n_triggered[is_comparable].sum()
        size_ratio = n_thrown[index] / n_thrown[is_comparable].sum()
        expected = size_ratio * n_of_others
        n_together = n_triggered[index] + n_of_others
        probability = binom.cdf(n_triggered[index], n_together, size_ratio / (1 + size_ratio))
        is_far_lower = n_triggered[index] < _MIN_RELATIVE_YIELD * expected
        if is_far_lower and probability < _FALSE_ALARM_PROBABILITY:
            return (
                f"run {obs_id} has {n_triggered[index]:.0f} triggered showers, where the other "
                f"runs let us expect {expected:.0f}"
            )

    # Each run may be too small to stand out, but many empty runs at the end together do.
    n_throws = n_thrown * reuse
    n_runs_with_events = np.flatnonzero(has_events)[-1] + 1
    fraction_reached = n_throws[:n_runs_with_events].sum() / n_throws.sum()
    if fraction_reached ** n_triggered.sum() < _FALSE_ALARM_PROBABILITY:
        return f"its last {len(obs_ids) - n_runs_with_events} runs have no events"
    return None
