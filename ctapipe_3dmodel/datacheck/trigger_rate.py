"""Test whether the rate of shower triggers is steady during each observed run.

A changing rate cannot be corrected in the reconstruction. ``ctapipe-3dmodel-dl3`` cuts such times,
and has more to go by. The check reports them early, because its other measurements assume that the
instrument was in one state.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from astropy.coordinates import EarthLocation

from ..good_time.clocks import find_event_times
from ..good_time.intervals import Intervals
from ..good_time.pauses import find_pauses
from ..good_time.problems import Problem
from ..good_time.rate import SHOWER_TRIGGERS, CosZenith, RateChange, find_rate_changes
from ..good_time.rate_plot import RateCurves, bin_rates
from ..good_time.run_record import RunRecord, UnusableRunError, group_files_by_run, read_run_record
from ..good_time.tracking import find_tracking
from ..instrument.site import offline_sky_transforms

#: The rate of a run with fewer shower triggers is not tested. A chosen value: such a file is a
#: small extract, whose times say little about the instrument.
_MIN_TRIGGERS = 200


class RunRate(NamedTuple):
    """The rate of shower triggers in one run."""

    obs_id: int
    curves: RateCurves
    #: From the first event to the last.
    span: Intervals
    #: The times at which the rate was the usual one.
    steady_time: Intervals
    #: The other times. A pause counts as a change to a rate of 0.
    changes: list[RateChange]
    #: On changes that are too quick or too gradual to be placed in time.
    warnings: list[str]

    @property
    def problems(self) -> list[Problem]:
        """The description of each change."""
        return [change.problem for change in self.changes]

    def describe_changes(self) -> list[str]:
        """Return a message for each change."""
        texts = [problem.describe(self.span) for problem in self.problems] + self.warnings
        return [f"The trigger rate of run {self.obs_id} is not steady. {text}" for text in texts]


def measure_trigger_rates(paths: Sequence[Path], site: EarthLocation) -> list[RunRate]:
    """Test the rate of each run in some files.

    Parameters
    ----------
    paths
        DL1 files of one array.
    site
        The location of that array.

    Returns
    -------
    list of RunRate
        Simulations are left out, and so are runs with too few events or without usable times.
    """
    rates = []
    for obs_id, run_paths in group_files_by_run(paths, allow_empty=True).items():
        try:
            record = read_run_record(obs_id, run_paths)
            if record.is_shower.sum() >= _MIN_TRIGGERS:
                rates.append(_measure_rate(record, site))
        except UnusableRunError:
            continue
    return rates


def _measure_rate(record: RunRecord, site: EarthLocation) -> RunRate:
    times = find_event_times(record)
    has_time = ~times.is_stray
    shower_times = np.sort(times.estimates[has_time & record.is_shower])
    calibration_times = np.sort(times.estimates[has_time & ~record.is_shower])
    # The files may be only a part of the run, so the observation block's span does not count.
    span = Intervals.union_of(times.estimates[has_time].min(), times.estimates[has_time].max())

    changes = []
    steady_time = span
    for pause in find_pauses(shower_times, calibration_times, span):
        changes.append(RateChange(relative_rate=0.0, error=0.0, problem=pause))
        steady_time = steady_time.without(pause.intervals)

    remaining_times = shower_times[steady_time.contains(shower_times)]
    cos_zenith = _find_cos_zenith(record, span, site)
    search = find_rate_changes(remaining_times, steady_time, cos_zenith, SHOWER_TRIGGERS)
    for change in search.changes:
        changes.append(change)
        steady_time = steady_time.without(change.problem.intervals)
    curves = bin_rates({"Shower triggers": shower_times}, span)
    return RunRate(record.obs_id, curves, span, steady_time, changes, search.warnings)


def _find_cos_zenith(record: RunRecord, span: Intervals, site: EarthLocation) -> CosZenith | None:
    """Return the zenith angle of the run's target, or None if it tracks none."""
    try:
        with offline_sky_transforms():
            return find_tracking(record, span, site, record.drive_logs.keys()).cos_zenith
    except UnusableRunError:
        return None
