"""Mix Monte Carlo simulations into one DL1 file that looks like an observed run.

The simulated events are shuffled and given random trigger times. The truth is removed, and the
fixed pointing is replaced by a drive log, a table of each telescope's pointing against the time,
which tracks a point of the sky. The images stay as they are, so a simulated point source keeps its
place in the camera during the run.
"""

import shutil
import warnings
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np
import tables
from astropy.coordinates import AltAz, EarthLocation, SkyCoord
from astropy.table import Table
from astropy.time import Time
from ctapipe.containers import CoordinateFrameType, PointingMode
from ctapipe.instrument import SubarrayDescription
from ctapipe.io import read_table, write_table
from ctapipe.time import time_to_ctao_high_res
from scipy.special import exprel

from .instrument.site import offline_sky_transforms
from .io.atomic import atomic_output
from .io.rules.drive_log import DRIVE_LOG_GROUP, FIXED_POINTING_GROUP, read_fixed_pointings
from .io.rules.files import SIMULATION_RUN_TABLE, TRIGGER_TABLE
from .io.simulated_events import SHOWER_TABLE

__all__ = ["mock_run"]

#: The time of the middle of the run. It is arbitrary; at the H.E.S.S. site it is at night.
_MID_TIME = Time("2024-03-01T23:00:00", scale="tai")
#: The length of the run, in seconds. It is short, so the sky turns by only 0.25° during the run.
_DURATION = 60
#: The drive log begins this much before the run and ends this much after it, in seconds, so that
#: the pointing of every event can be interpolated.
_DRIVE_LOG_MARGIN = 2
#: The seed of the order and the times of the events. The same inputs give the same run.
_RANDOM_SEED = 0
#: The id of the run's scheduling block. It is arbitrary.
_SCHEDULING_BLOCK_ID = 1
#: The groups that only a simulation has.
_SIMULATION_GROUPS = ("/simulation", "/configuration/simulation", FIXED_POINTING_GROUP)

#: An input event: the index of its file, its ``obs_id`` and its ``event_id``.
_EventKey = tuple[int, int, int]


def mock_run(paths: Sequence[str | Path], target: str | Path, obs_id: int = 7) -> dict[str, float]:
    """Write a run of one minute that tracks a point of the sky, and holds no Monte Carlo truth.

    It lets you try the chain to DL3 before you have observed data. The run has no dead time. The
    rate of each kind of particle follows from the number of events in its file, and is not the
    real one.

    Parameters
    ----------
    paths
        Simulated DL1 files with images, all of the same array and the same fixed pointing.
    target
        The DL1 file to write.
    obs_id
        The ``obs_id`` of the run.

    Returns
    -------
    dict
        If the first file simulates a point source, its position ``ra_deg`` and ``dec_deg``, and
        the power law ``flux_at_1_tev_per_cm2_s_tev`` × (E / TeV)^-``index`` from which its showers
        were drawn. Otherwise it is empty. An analysis finds the spectrum of the showers that were
        really drawn, which for a few hundred showers differs from that by 10 to 20 %.

    Raises
    ------
    ValueError
        If a file is not a simulation with a fixed pointing.
    """
    site = SubarrayDescription.from_hdf(paths[0]).reference_location
    with (
        # ctapipe's attribute names contain spaces, about which PyTables would warn.
        warnings.catch_warnings(action="ignore", category=tables.NaturalNameWarning),
        offline_sky_transforms(),
        ExitStack() as stack,
    ):
        inputs = [stack.enter_context(tables.open_file(path)) for path in paths]
        if not all(FIXED_POINTING_GROUP in h5file and "/simulation" in h5file for h5file in inputs):
            raise ValueError("mock_run mixes simulated DL1 files that have a fixed pointing.")

        # The run tracks the point of the sky at which the simulation points at mid-time.
        telescope_pointings = _read_telescope_pointings(inputs[0])
        array_pointing = np.median(list(telescope_pointings.values()), axis=0)
        altitude, azimuth = array_pointing * u.rad
        mid_time_frame = AltAz(obstime=_MID_TIME, location=site)
        tracked_position = SkyCoord(alt=altitude, az=azimuth, frame=mid_time_frame).icrs
        drive_logs = _make_drive_logs(tracked_position, site, array_pointing, telescope_pointings)

        # The output starts as a copy of the first input, which gives it the instrument's tables.
        partial_path = stack.enter_context(atomic_output(Path(target)))
        shutil.copyfile(paths[0], partial_path)
        with tables.open_file(partial_path, "a") as output:
            _mix_events(output, inputs, obs_id)
            _declare_as_observation(output, obs_id, tracked_position)
        for tel_id, drive_log in drive_logs.items():
            write_table(drive_log, partial_path, f"{DRIVE_LOG_GROUP}/tel_{tel_id:03d}")
        return _describe_point_source(Path(paths[0]), mid_time_frame)


def _read_telescope_pointings(h5file: tables.File) -> dict[int, np.ndarray]:
    """Return each telescope's altitude and azimuth in the first simulation run, in radians."""
    pointings = {}
    for tel_id, pointing_by_run in read_fixed_pointings(h5file).items():
        pointings[tel_id] = next(iter(pointing_by_run.values()))
    return pointings


def _make_drive_logs(
    tracked_position: SkyCoord,
    site: EarthLocation,
    array_pointing: np.ndarray,
    telescope_pointings: dict[int, np.ndarray],
) -> dict[int, Table]:
    """Return each telescope's pointing, once a second. It keeps its offset from the array's."""
    half_length = _DURATION / 2 + _DRIVE_LOG_MARGIN
    times = _MID_TIME + np.arange(-half_length, half_length + 1) * u.s
    track = tracked_position.transform_to(AltAz(obstime=times, location=site))
    array_track = np.column_stack([track.alt.rad, track.az.rad])

    drive_logs = {}
    for tel_id, telescope_pointing in telescope_pointings.items():
        telescope_track = array_track + telescope_pointing - array_pointing
        altitude, azimuth = telescope_track.T * u.rad
        drive_logs[tel_id] = Table({"time": times, "altitude": altitude, "azimuth": azimuth})
    return drive_logs


def _mix_events(output: tables.File, inputs: Sequence[tables.File], obs_id: int) -> None:
    """Replace the output's events by those of all inputs, in random order and at random times."""
    events = _list_event_keys([h5file.get_node(TRIGGER_TABLE).read() for h5file in inputs])
    rng = np.random.default_rng(_RANDOM_SEED)
    position_in_run = dict(zip(events, rng.permutation(len(events)), strict=True))
    # Sorted uniform times are those of a Poisson process with this number of events.
    fractions_of_run = np.sort(rng.uniform(-0.5, 0.5, len(events)))
    times = _MID_TIME + fractions_of_run * _DURATION * u.s

    for table in output.walk_nodes("/dl1/event", "Table"):
        rows_by_file = [h5file.get_node(table._v_pathname).read() for h5file in inputs]
        row_events = _list_event_keys(rows_by_file)
        positions = np.array([position_in_run[event] for event in row_events], int)
        rows = np.concatenate(rows_by_file)
        rows["obs_id"] = obs_id
        rows["event_id"] = positions + 1
        # The subarray's and the telescopes' trigger tables both have this name.
        if table.name == "trigger":
            rows["time"] = _encode_times(times, rows["time"])[positions]
        _replace_rows(table, rows[np.argsort(positions, kind="stable")])


def _list_event_keys(rows_by_file: Sequence[np.ndarray]) -> list[_EventKey]:
    """Return the event of each row. The key includes the file, since two files may share ids."""
    keys = []
    for file_index, rows in enumerate(rows_by_file):
        for obs_id, event_id in rows[["obs_id", "event_id"]].tolist():
            keys.append((file_index, obs_id, event_id))
    return keys


def _encode_times(times: Time, stored_column: np.ndarray) -> np.ndarray:
    """Return times in a column's format: two integers each or, in older files, one MJD."""
    if stored_column.ndim > 1:
        return time_to_ctao_high_res(times)
    return times.mjd


def _declare_as_observation(output: tables.File, obs_id: int, tracked_position: SkyCoord) -> None:
    """Remove the simulation's tables, and describe the run in the blocks and the header."""
    for group in _SIMULATION_GROUPS:
        output.remove_node(group, recursive=True)

    scheduling_block = {
        "sb_id": _SCHEDULING_BLOCK_ID,
        "pointing_mode": PointingMode.TRACK.value,
    }
    start_time = _MID_TIME - _DURATION / 2 * u.s
    observation_block = {
        "sb_id": _SCHEDULING_BLOCK_ID,
        "obs_id": obs_id,
        "subarray_pointing_frame": CoordinateFrameType.ICRS.value,
        "subarray_pointing_lon": tracked_position.ra.deg,
        "subarray_pointing_lat": tracked_position.dec.deg,
        "actual_start_time": start_time.mjd,
        "actual_duration": (_DURATION * u.s).to_value(u.min),
    }
    _write_block(output.get_node("/configuration/observation/scheduling_block"), scheduling_block)
    _write_block(output.get_node("/configuration/observation/observation_block"), observation_block)

    header = output.root._v_attrs
    header["CTA PROCESS TYPE"] = "Observation"
    header["CTA PROCESS ID"] = str(obs_id)
    header["CTA PRODUCT DATA CATEGORY"] = "Other"


def _write_block(table: tables.Table, values: dict[str, Any]) -> None:
    """Keep only the first row of a table, and set some of its columns."""
    first_row = table[:1]
    for column, value in values.items():
        first_row[column] = value
    _replace_rows(table, first_row)


def _replace_rows(table: tables.Table, rows: np.ndarray) -> None:
    table.truncate(0)
    table.append(rows)


def _describe_point_source(path: Path, mid_time_frame: AltAz) -> dict[str, float]:
    """Return the position and the spectrum of a simulated point source; nothing if diffuse."""
    runs = read_table(path, SIMULATION_RUN_TABLE)
    if runs["diffuse"].any():
        return {}
    first_shower = read_table(path, SHOWER_TABLE, stop=1)
    direction = SkyCoord(
        alt=first_shower["true_alt"], az=first_shower["true_az"], frame=mid_time_frame
    )
    position = direction.icrs[0]

    # Each simulation run has thrown dN/dE = N_0 (E / TeV)^spectral_index, with a negative
    # spectral_index. The integral over its energy range is its number of showers, which gives N_0.
    min_energy = runs["energy_range_min"].quantity.to_value(u.TeV)
    max_energy = runs["energy_range_max"].quantity.to_value(u.TeV)
    integral_index = np.asarray(runs["spectral_index"], float) + 1
    n_thrown = runs["n_showers"] * runs["shower_reuse"]
    # With exprel, the integral also holds for a spectral index of -1.
    log_range = np.log(max_energy / min_energy)
    integral = min_energy**integral_index * log_range * exprel(integral_index * log_range)
    showers_per_tev = n_thrown / integral
    scatter_area = np.pi * runs["max_scatter_range"].quantity.to_value(u.cm) ** 2
    flux = np.sum(showers_per_tev / scatter_area) / _DURATION
    return {
        "ra_deg": position.ra.deg,
        "dec_deg": position.dec.deg,
        "index": 1 - integral_index[0],
        "flux_at_1_tev_per_cm2_s_tev": float(flux),
    }
