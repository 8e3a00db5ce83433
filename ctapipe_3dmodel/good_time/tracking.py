"""The point of the sky that a run tracks, and the times at which the telescopes left it.

The drive logs show the tracking directly. ``ctapipe-process`` does not copy them to its output, so
without them the reconstructed directions of the showers are used, which is less sensitive.

Directions are unit vectors in the horizontal frame. Angles are in degrees.
"""

from collections.abc import Collection
from dataclasses import dataclass

import astropy.units as u
import numpy as np
from astropy.coordinates import AltAz, EarthLocation, SkyCoord

from .intervals import Intervals
from .problems import Problem
from .run_record import RunRecord, UnusableRunError, to_astropy_time

#: A telescope is on target within this angle. Chosen: it is above ordinary tracking errors, and
#: changes the acceptance for a source by a few percent at most.
_TRACKING_TOLERANCE = 0.1
#: The pointing is computed at most this often, in seconds,
_MIN_TIME_STEP = 0.1
#: and at no more than this many times in a run.
_MAX_TIME_STEPS = 4000
#: Without an observation block, the drive logs must stay on one point of the sky for this fraction
#: of the time. A chosen value, which a drift scan does not reach.
_MIN_TRACKING_FRACTION = 0.5
#: The usual pointing of each telescope is taken from the times at which the array is on target, if
#: those are at least this fraction of the run. A chosen value.
_MIN_ON_TARGET_FRACTION = 0.05
#: A telescope's usual angle to the target is this quantile. It is chosen low, because a fault of
#: the drive takes a telescope away from the target, and may last for most of the run.
_USUAL_ANGLE_QUANTILE = 0.1

# These chosen values are for a run without drive logs.
#: The median direction is computed for groups of at least this many showers,
_MIN_SHOWERS_PER_GROUP = 50
#: and for at most this many groups.
_MAX_GROUPS = 400
#: A group is off target if its median direction has moved by more than this angle,
_MIN_SHOWER_SHIFT = 0.3
#: and by more than this many standard errors.
_MIN_SHIFT_SIGNIFICANCE = 5.0
#: The groups within this angle of the target show where the showers usually come from.
_MAX_USUAL_SHOWER_SHIFT = 1.0
#: The median direction of all showers gives a warning if it is farther from the target.
_MAX_MEDIAN_SHOWER_OFFSET = 2.0


@dataclass(frozen=True)
class Tracking:
    """The target of a run and the pointing of its telescopes, at evenly spaced times."""

    #: The point of the sky that the array tracks.
    target: SkyCoord
    #: Shape (n_times,).
    times: np.ndarray
    #: The direction of the target, shape (n_times, 3).
    target_directions: np.ndarray
    #: By telescope id, the logged pointing, shape (n_times, 3); NaN where it is unknown. Telescopes
    #: without any reading during the run are left out.
    logged_directions: dict[int, np.ndarray]

    def cos_zenith(self, times: np.ndarray) -> np.ndarray:
        """Return the cosine of the target's zenith angle at some times, or a little above 0."""
        return np.interp(times, self.times, self.target_directions[:, 2]).clip(min=0.01)

    def interpolate_target(self, times: np.ndarray) -> np.ndarray:
        """Return the direction of the target at some times, shape (n_times, 3)."""
        components = [np.interp(times, self.times, values) for values in self.target_directions.T]
        return np.column_stack(components)


def to_unit_vectors(altitude: np.ndarray, azimuth: np.ndarray) -> np.ndarray:
    """Convert angles in radians to directions of shape (n, 3). The last component points up."""
    horizontal = np.cos(altitude)
    components = [horizontal * np.cos(azimuth), horizontal * np.sin(azimuth), np.sin(altitude)]
    return np.column_stack(components)


def find_tracking(
    record: RunRecord, span: Intervals, site: EarthLocation, tel_ids: Collection[int]
) -> Tracking:
    """Find the target of a run, from its observation block or else from its drive logs.

    Parameters
    ----------
    record
        The run.
    span
        Its start and stop.
    site
        The location of the array.
    tel_ids
        The telescopes that take part. Others may be parked, so their logs are ignored.

    Raises
    ------
    UnusableRunError
        If the run tracks no point of the sky.
    """
    n_steps = int(np.clip(span.duration / _MIN_TIME_STEP, 2, _MAX_TIME_STEPS))
    times = np.linspace(span.starts[0], span.stops[-1], n_steps + 1)
    frame = AltAz(obstime=to_astropy_time(times), location=site)

    logged_directions = {}
    for tel_id, drive_log in record.drive_logs.items():
        directions = to_unit_vectors(*drive_log(frame.obstime).T)
        if tel_id in tel_ids and np.isfinite(directions).any():
            logged_directions[tel_id] = directions

    target = record.block_pointing
    if target is None and logged_directions:
        target = _find_tracked_point(average_directions(logged_directions.values()), frame)
    if target is None:
        raise UnusableRunError(
            f"{record.name} tracks no point of the sky: its observation block has no ICRS "
            "pointing, and no drive log follows one. Store either in the DL1 file, or give the "
            "drive logs with --monitoring."
        )
    horizontal = target.transform_to(frame)
    target_directions = to_unit_vectors(horizontal.alt.rad, horizontal.az.rad)
    return Tracking(target, times, target_directions, logged_directions)


def find_logged_departures(
    tracking: Tracking, tel_ids: Collection[int], good: Intervals
) -> list[Problem]:
    """Find the times at which the drive log of a telescope leaves its usual angle to the target.

    That angle is not 0 in a divergent pointing, or for a telescope with a mispointing.

    Parameters
    ----------
    tracking
        The run's pointing.
    tel_ids
        The telescopes to test. Each must have an entry in ``tracking.logged_directions``.
    good
        The good time so far.
    """
    directions = [tracking.logged_directions[tel_id] for tel_id in tel_ids]
    is_good = good.contains(tracking.times)
    array_angles = angle_between(average_directions(directions), tracking.target_directions)
    is_on_target = is_good & (array_angles < _TRACKING_TOLERANCE)
    has_been_on_target = is_on_target.sum() > _MIN_ON_TARGET_FRACTION * is_good.sum()
    is_reference = is_on_target if has_been_on_target else is_good

    departures = np.zeros(len(tracking.times))
    for telescope_directions in directions:
        angles = angle_between(telescope_directions, tracking.target_directions)
        usual_angle = _quantile_of_known(angles[is_reference], _USUAL_ANGLE_QUANTILE)
        departures = np.fmax(departures, np.abs(angles - usual_angle))

    is_off_target = is_good & (departures > _TRACKING_TOLERANCE)
    if not is_off_target.any():
        return []
    step = tracking.times[1] - tracking.times[0]
    off_times = tracking.times[is_off_target]
    intervals = good.within(Intervals.union_of(off_times - step, off_times + step))
    symptom = f"The drive logs were up to {departures[is_off_target].max():.2g}° off target"
    return [_describe_departure(symptom, intervals)]


def find_shower_departures(
    tracking: Tracking, times: np.ndarray, directions: np.ndarray, good: Intervals
) -> list[Problem]:
    """Find the times at which the showers come from another part of the sky than usual.

    Parameters
    ----------
    tracking
        The run's target.
    times, directions
        The sorted times and the directions of the reconstructed showers within the good time.
    good
        The good time so far.
    """
    n_groups = min(len(times) // _MIN_SHOWERS_PER_GROUP, _MAX_GROUPS)
    if n_groups < 2:
        return []
    offsets = np.degrees(directions - tracking.interpolate_target(times))
    groups = np.array_split(offsets, n_groups)
    centres = np.array([np.median(group, axis=0) for group in groups])
    is_near_target = np.linalg.norm(centres, axis=1) < _MAX_USUAL_SHOWER_SHIFT
    usual_centre = np.median(centres[is_near_target] if is_near_target.any() else centres, axis=0)
    shifts = np.linalg.norm(centres - usual_centre, axis=1)

    # The offsets scatter in two dimensions. A median is √(π/2) times as uncertain as a mean.
    scatter = np.median([np.sqrt(group.var(axis=0).sum() / 2) for group in groups])
    error = np.sqrt(np.pi / 2) * scatter / np.sqrt(len(times) / n_groups)
    off_target = np.flatnonzero(shifts > max(_MIN_SHOWER_SHIFT, _MIN_SHIFT_SIGNIFICANCE * error))
    if len(off_target) == 0:
        return []

    # The movement begins and ends below the threshold, so the neighbouring groups are cut too.
    group_starts = np.array([group[0] for group in np.array_split(times, n_groups)])
    edges = np.concatenate([[-np.inf], group_starts[1:], [np.inf]])
    starts = edges[np.maximum(off_target - 1, 0)]
    stops = edges[np.minimum(off_target + 2, n_groups)]
    symptom = f"The showers came from up to {shifts.max():.2g}° beside the usual field of view"
    return [_describe_departure(symptom, good.within(Intervals.union_of(starts, stops)))]


def measure_pointing_offsets(
    tracking: Tracking, tel_ids: Collection[int], good: Intervals
) -> tuple[float, dict[int, float]]:
    """Measure the usual pointing of the telescopes in the good time.

    Returns
    -------
    array_offset : float
        The angle between the target and the mean pointing of the telescopes. NaN without logs.
    divergences : dict
        The angle between that mean and the pointing of each telescope that has a drive log.
    """
    is_good = good.contains(tracking.times)
    directions = {
        tel_id: telescope_directions[is_good]
        for tel_id, telescope_directions in tracking.logged_directions.items()
        if tel_id in tel_ids
    }
    if not directions:
        return np.nan, {}
    mean_directions = average_directions(directions.values())
    array_angles = angle_between(mean_directions, tracking.target_directions[is_good])
    divergences = {
        tel_id: _quantile_of_known(angle_between(telescope_directions, mean_directions))
        for tel_id, telescope_directions in directions.items()
    }
    return _quantile_of_known(array_angles), divergences


def describe_target_mismatch(array_offset: float, divergences: Collection[float]) -> list[str]:
    """Return a warning if the drive logs follow another point than the observation block names.

    The arguments are the results of `measure_pointing_offsets`. A divergent array need not be
    centred exactly on its target.
    """
    if not array_offset > _TRACKING_TOLERANCE + np.nanmax([0, *divergences]) / 2:
        return []
    return [
        f"The drive logs point {array_offset:.2f}° from the observation block's pointing. The "
        "positions of the events, or their offsets in the field of view, may be wrong by as much. "
        "Check the block, the time scale of the clock, and the site."
    ]


def describe_shower_offset(
    tracking: Tracking, times: np.ndarray, directions: np.ndarray
) -> list[str]:
    """Return a warning if the showers of a run without drive logs are not centred on its target.

    The parameters are those of `find_shower_departures`.
    """
    if tracking.logged_directions or len(times) < _MIN_SHOWERS_PER_GROUP:
        return []
    centre = np.median(directions - tracking.interpolate_target(times), axis=0)
    offset = np.degrees(np.linalg.norm(centre))
    if offset <= _MAX_MEDIAN_SHOWER_OFFSET:
        return []
    return [
        f"The showers are centred {offset:.1f}° from the observation block's pointing, so their "
        "offsets in the field of view are probably wrong. Check the block, the time scale of the "
        "clock, and the site."
    ]


def _describe_departure(symptom: str, intervals: Intervals) -> Problem:
    explanation = "The telescopes were still slewing, or a drive lost the target."
    return Problem("Off target", symptom, explanation, intervals)


def average_directions(directions: Collection[np.ndarray]) -> np.ndarray:
    """Average over the telescopes whose direction is known. The result is NaN without any."""
    summed = np.nansum(list(directions), axis=0)
    lengths = np.linalg.norm(summed, axis=1, keepdims=True)
    return summed / np.where(lengths > 0, lengths, np.nan)


def angle_between(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the angles between two arrays of directions, in degrees."""
    chord = np.linalg.norm(first - second, axis=-1)
    return np.degrees(2 * np.arcsin(np.minimum(chord / 2, 1)))


def _quantile_of_known(values: np.ndarray, quantile: float = 0.5) -> float:
    known = values[np.isfinite(values)]
    return float(np.quantile(known, quantile)) if len(known) else np.nan


def _find_tracked_point(directions: np.ndarray, frame: AltAz) -> SkyCoord | None:
    """Return the point of the sky on which a series of directions stays, if there is one."""
    is_known = np.isfinite(directions).all(axis=1)
    x, y, z = directions[is_known].T
    altitude = np.arctan2(z, np.hypot(x, y)) * u.rad
    azimuth = np.arctan2(y, x) * u.rad
    known_frame = AltAz(obstime=frame.obstime[is_known], location=frame.location)
    on_sky = SkyCoord(alt=altitude, az=azimuth, frame=known_frame).icrs
    median = SkyCoord(*np.median(on_sky.cartesian.xyz, axis=1), representation_type="cartesian")
    point = SkyCoord(median.spherical.lon, median.spherical.lat)
    is_on_point = on_sky.separation(point).deg < _TRACKING_TOLERANCE
    return point if is_on_point.mean() > _MIN_TRACKING_FRACTION else None
