"""An observed run, ready to be stored: its good time, its selected events and its IRFs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import astropy.units as u
import numpy as np
from astropy.coordinates import AltAz, EarthLocation, SkyCoord
from astropy.table import QTable, vstack
from ctapipe.core import ToolConfigurationError
from ctapipe.instrument import SubarrayDescription

from ..good_time.clocks import EventTimes, find_event_times
from ..good_time.intervals import Intervals
from ..good_time.rate_plot import RateCurves, bin_rates
from ..good_time.run_record import RunRecord, UnusableRunError, read_run_record, to_astropy_time
from ..good_time.selection import (
    GoodTime,
    GoodTimeOptions,
    find_accepted_time,
    select_good_time,
)
from ..good_time.telescopes import find_usual_telescopes
from ..good_time.timeline import Reconstruction, RunTimeline
from ..good_time.tracking import (
    describe_target_mismatch,
    find_tracking,
    measure_pointing_offsets,
    to_unit_vectors,
)
from ..good_time.user_intervals import UserInterval, place_in_run
from ..irf.array_state import describe_array_state
from ..irf.dl2_events import SelectedEvents, read_selected_events
from ..irf.event_selection import EventSelection
from ..irf.irf_file import IrfSet
from ..irf.provenance import SampleProvenance, require_same_reconstruction
from .irf_choice import check_source_offset, choose_irfs, compare_run_with_irfs

#: A run is refused if half of its events lie farther than this from its pointing. No camera of an
#: imaging Cherenkov telescope sees so far.
_MAX_MEDIAN_OFFSET = 8 * u.deg
#: A larger zenith angle than this, in degrees, is compared with the IRFs as if it were this one.
_MAX_ZENITH = 89.0


class RunOptions(NamedTuple):
    """The user's choices, which are the same for all runs."""

    #: The user's good time intervals, by ``obs_id``. A run without any is accepted whole.
    user_intervals: dict[int, list[UserInterval]]
    automatic_cuts: bool = True
    #: The dead time after each event, in seconds; None to estimate it.
    dead_time: float | None = None
    #: Further files with drive logs.
    monitoring_paths: Sequence[Path] = ()
    #: The position of the source, if it is given.
    source: SkyCoord | None = None


@dataclass(frozen=True)
class Run:
    """All that is stored of one ``obs_id``."""

    obs_id: int
    subarray: SubarrayDescription
    irfs: IrfSet
    #: What made the run's events. Its telescopes are those that take part in the good time.
    provenance: SampleProvenance
    #: The point of the sky that is tracked.
    pointing: SkyCoord
    #: The same point in the horizontal frame, at the middle of the good time.
    horizontal_pointing: SkyCoord
    #: The selected events in the good time, sorted by time, with GADF's columns.
    events: QTable
    good_time: GoodTime
    #: Where the start and the stop of the run come from.
    span_source: str
    #: The options with which the good time was chosen.
    good_time_options: GoodTimeOptions
    rates: RateCurves
    has_drive_logs: bool
    warnings: list[str]


def read_run(
    obs_id: int, paths: Sequence[Path], all_irfs: Sequence[IrfSet], options: RunOptions
) -> Run:
    """Read a run, and apply the cuts of the IRFs that suit it best.

    Parameters
    ----------
    obs_id
        The run.
    paths
        The DL2 files that hold its events.
    all_irfs
        The IRFs to choose from.
    options
        The user's choices.

    Returns
    -------
    Run

    Raises
    ------
    UnusableRunError
        If the run has no usable times or pointing.
    ctapipe.core.ToolConfigurationError
        If the files are wrong, or were reconstructed in another way than the IRFs' simulations.
    """
    timeline, dl2 = read_timeline(obs_id, paths, all_irfs[0].selection, options.monitoring_paths)
    site = dl2.subarray.reference_location
    user_intervals = None
    if obs_id in options.user_intervals:
        user_intervals = place_in_run(options.user_intervals[obs_id], timeline.times.span)
    good_time_options = GoodTimeOptions(user_intervals, options.automatic_cuts, options.dead_time)

    accepted = find_accepted_time(timeline, good_time_options)
    showers = timeline.showers_within(accepted)
    usual_tel_ids = find_usual_telescopes(showers.times, showers.takes_part, accepted)
    usual_state = replace(dl2.provenance, tel_ids=usual_tel_ids)
    irfs = choose_irfs(all_irfs, usual_state, *find_mean_pointing(timeline, accepted, site))
    require_same_reconstruction(dl2.provenance, irfs.provenance, f"{paths[0]} and {irfs.path}")
    if not irfs.selection.is_same_as(all_irfs[0].selection):
        dl2 = _read_events_of_run(obs_id, paths, irfs.selection)

    good_time = select_good_time(timeline, irfs.provenance.tel_ids, good_time_options)
    good = good_time.intervals

    rows = timeline.rows_within(good, np.asarray(dl2.events["selected"]))
    events = _build_event_list(
        dl2.events[rows], _get_stored_times(timeline.times, rows, good), site
    )
    target = timeline.tracking.target
    _require_events_near_pointing(events, target, timeline.record)

    shares = timeline.telescopes_within(good)
    array_offset, divergences = measure_pointing_offsets(timeline.tracking, shares, good)
    telescopes = describe_array_state(dl2.subarray, shares, divergences)
    zenith, _azimuth = find_mean_pointing(timeline, good, site)
    warnings = [
        *timeline.times.warnings,
        *good_time.warnings,
        *describe_target_mismatch(array_offset, divergences.values()),
        *compare_run_with_irfs(dl2.provenance, telescopes, zenith, irfs),
    ]
    if options.source is not None:
        warnings += check_source_offset(target.separation(options.source).deg, irfs)

    return Run(
        obs_id=obs_id,
        subarray=dl2.subarray,
        irfs=irfs,
        provenance=replace(dl2.provenance, tel_ids=frozenset(shares)),
        pointing=target,
        horizontal_pointing=_to_horizontal(target, good, site),
        events=events,
        good_time=good_time,
        span_source=timeline.times.span_source,
        good_time_options=good_time_options,
        rates=_bin_rates_of_run(timeline),
        has_drive_logs=bool(timeline.tracking.logged_directions),
        warnings=warnings,
    )


def read_timeline(
    obs_id: int,
    paths: Sequence[Path],
    selection: EventSelection,
    monitoring_paths: Sequence[Path] = (),
) -> tuple[RunTimeline, SelectedEvents]:
    """Read what a run shows against the time, and its events in the same order.

    The parameters and the errors are those of `read_run`.
    """
    record = read_run_record(obs_id, paths, monitoring_paths)
    if len(np.unique(record.event_id)) < len(record.event_id):
        raise ToolConfigurationError(
            f"The obs_id {obs_id} has some event_id twice, in {', '.join(map(str, paths))}. "
            "List each file once, and give each run an obs_id of its own."
        )
    times = find_event_times(record)
    dl2 = _read_events_of_run(obs_id, paths, selection)
    if not np.array_equal(dl2.events["event_id"], record.event_id):
        raise ToolConfigurationError(
            f"The DL2 tables of run {obs_id} in {paths[0]} do not match its trigger table row for "
            "row. Reconstruct the run again."
        )
    site = dl2.subarray.reference_location
    # If nothing is reconstructed, any telescope may tell the pointing.
    tel_ids = dl2.provenance.tel_ids or record.drive_logs.keys()
    tracking = find_tracking(record, times.span, site, tel_ids)
    reconstruction = _describe_reconstruction(dl2)
    times = times.without_copies(reconstruction.directions)
    return RunTimeline(record, times, tracking, reconstruction), dl2


def find_mean_pointing(
    timeline: RunTimeline, intervals: Intervals, site: EarthLocation
) -> tuple[float, float]:
    """Return the zenith angle and the azimuth at the middle of some intervals, in degrees."""
    horizontal = _to_horizontal(timeline.tracking.target, intervals, site)
    return min(float(horizontal.zen.deg), _MAX_ZENITH), float(horizontal.az.deg)


def _to_horizontal(target: SkyCoord, intervals: Intervals, site: EarthLocation) -> SkyCoord:
    middle = intervals.from_elapsed(np.asarray(intervals.duration / 2))
    return target.transform_to(AltAz(obstime=to_astropy_time(middle), location=site))


def _read_events_of_run(
    obs_id: int, paths: Sequence[Path], selection: EventSelection
) -> SelectedEvents:
    parts = [read_selected_events(path, selection, obs_id) for path in paths]
    subarray = parts[0].subarray
    for path, part in zip(paths, parts, strict=True):
        if part.subarray.tel_ids.tolist() != subarray.tel_ids.tolist():
            raise ToolConfigurationError(
                f"Run {obs_id} has other telescopes in {path} than in {paths[0]}. Reconstruct all "
                "its files with the same --allowed-tels."
            )
    events = vstack([part.events for part in parts], metadata_conflicts="silent")
    provenance = SampleProvenance.join([part.provenance for part in parts], f"run {obs_id}")
    return SelectedEvents(events, provenance, subarray)


def _describe_reconstruction(dl2: SelectedEvents) -> Reconstruction:
    altitude = dl2.events["reco_alt"].to_value(u.rad)
    azimuth = dl2.events["reco_az"].to_value(u.rad)
    is_used = np.asarray(dl2.events["telescopes"])
    return Reconstruction(
        has_pointing=np.asarray(dl2.events["has_pointing"]),
        is_valid=np.isfinite(altitude),
        directions=to_unit_vectors(altitude, azimuth),
        takes_part=dict(zip(dl2.subarray.tel_ids.tolist(), is_used.T, strict=True)),
    )


def _get_stored_times(times: EventTimes, rows: np.ndarray, good: Intervals) -> np.ndarray:
    """Return some events' time stamps. A coarse clock's may need moving into the good time."""
    interval = good.index_of(times.estimates[rows])
    return np.clip(times.stamps[rows], good.starts[interval], good.stops[interval])


def _build_event_list(events: QTable, times: np.ndarray, site: EarthLocation) -> QTable:
    """Return events with GADF's columns."""
    right_ascension = np.empty(0)
    declination = np.empty(0)
    if len(events):
        frame = AltAz(obstime=to_astropy_time(times), location=site)
        on_sky = SkyCoord(alt=events["reco_alt"], az=events["reco_az"], frame=frame).icrs
        right_ascension = on_sky.ra.deg
        declination = on_sky.dec.deg
    columns = {
        "EVENT_ID": np.asarray(events["event_id"], np.int64),
        "TIME": times * u.s,
        "RA": right_ascension * u.deg,
        "DEC": declination * u.deg,
        "ENERGY": events["reco_energy"].to(u.TeV),
        "ALT": events["reco_alt"].to(u.deg),
        "AZ": events["reco_az"].to(u.deg),
        "GAMMANESS": np.asarray(events["gh_score"]),
        "MULTIP": np.asarray(events["multiplicity"]),
    }
    return QTable(columns)


def _require_events_near_pointing(events: QTable, target: SkyCoord, record: RunRecord) -> None:
    if len(events) == 0:
        return
    offsets = target.separation(SkyCoord(events["RA"], events["DEC"]))
    if np.median(offsets) > _MAX_MEDIAN_OFFSET:
        raise UnusableRunError(
            f"{record.name} has its events far from its pointing. Correct its times, its "
            "observation block, or the subarray's reference_location."
        )


def _bin_rates_of_run(timeline: RunTimeline) -> RateCurves:
    span = timeline.times.span
    times_by_label = {
        "Shower triggers": timeline.times_within(span, timeline.record.is_shower),
        "Reconstructed": timeline.times_within(span, timeline.reconstruction.is_valid),
    }
    return bin_rates(times_by_label, span)
