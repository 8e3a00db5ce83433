"""Simulated showers, mixed into a run as an observatory would store it."""

import shutil
import warnings
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

import astropy.units as u
import numpy as np
import tables
from astropy.coordinates import AltAz, SkyCoord
from astropy.table import Table
from astropy.time import Time
from ctapipe.containers import CoordinateFrameType, PointingMode
from ctapipe.instrument import SubarrayDescription
from ctapipe.io import read_table, write_table
from ctapipe.time import time_to_ctao_high_res

from .instrument.site import offline_sky
from .io.atomic import atomic_output
from .io.rules.drive_log import DRIVE_LOG_GROUP, FIXED_POINTING_GROUP, fixed_pointings
from .io.rules.files import TRIGGER_TABLE

__all__ = ["mock_run"]

_MIDDLE, _SECONDS = Time("2024-03-01T23:00:00", scale="tai"), 60


def _source_of(path: Path, frame: AltAz) -> dict[str, float]:
    """Return a point source's position and spectrum; nothing for diffuse particles."""
    runs = read_table(path, "/configuration/simulation/run")
    if runs["diffuse"].any():
        return {}
    shower = read_table(path, "/simulation/event/subarray/shower", stop=1)
    place = SkyCoord(alt=shower["true_alt"], az=shower["true_az"], frame=frame).icrs[0]
    low, high = (runs[f"energy_range_{end}"].quantity.to_value(u.TeV) for end in ("min", "max"))
    power = np.asarray(runs["spectral_index"], float) + 1
    area = np.pi * runs["max_scatter_range"].quantity.to_value(u.cm) ** 2
    per_tev = runs["n_showers"] * runs["shower_reuse"] * power / (high**power - low**power)
    return {
        **{"ra_deg": place.ra.deg, "dec_deg": place.dec.deg, "index": 1 - power[0]},
        "flux_at_1_tev_per_cm2_s_tev": float(np.sum(per_tev / area) / _SECONDS),
    }


def _mix(file: tables.File, inputs: Sequence[tables.File], obs_id: int) -> None:
    """Replace the events by those of all inputs, in a random order and at random times."""
    keys = [
        (k, *key)
        for k, one in enumerate(inputs)
        for key in one.get_node(TRIGGER_TABLE).read()[["obs_id", "event_id"]].tolist()
    ]
    rng = np.random.default_rng(0)
    number_of = dict(zip(keys, rng.permutation(len(keys)), strict=True))
    times = _MIDDLE + np.sort(rng.uniform(-0.5, 0.5, len(keys))) * _SECONDS * u.s
    for table in file.walk_nodes("/dl1/event", "Table"):
        parts = [one.get_node(table._v_pathname).read() for one in inputs]
        ids = (part[["obs_id", "event_id"]].tolist() for part in parts)
        number = np.array([number_of[k, *key] for k, own in enumerate(ids) for key in own], int)
        rows = np.concatenate(parts)
        rows["obs_id"], rows["event_id"] = obs_id, number + 1
        if table.name == "trigger":
            rows["time"] = (time_to_ctao_high_res(times) if rows["time"].ndim > 1 else times.mjd)[
                number
            ]
        table.truncate(0)
        table.append(rows[np.argsort(number, kind="stable")])


def _describe(file: tables.File, obs_id: int, tracked: SkyCoord) -> None:
    """Make a simulation's file one of an observation."""
    for node in ("/simulation", "/configuration/simulation", FIXED_POINTING_GROUP):
        file.remove_node(node, recursive=True)
    observation = {
        **{"obs_id": obs_id, "subarray_pointing_frame": CoordinateFrameType.ICRS.value},
        **{"subarray_pointing_lon": tracked.ra.deg, "subarray_pointing_lat": tracked.dec.deg},
        "actual_start_time": (_MIDDLE - _SECONDS / 2 * u.s).mjd,
        "actual_duration": _SECONDS / 60,
    }
    blocks = {"scheduling": {"pointing_mode": PointingMode.TRACK.value}, "observation": observation}
    for name, values in blocks.items():
        table = file.get_node(f"/configuration/observation/{name}_block")
        rows = table[:1]
        for column, value in (values | {"sb_id": 1}).items():
            rows[column] = value
        table.truncate(0)
        table.append(rows)
    header = {"PROCESS TYPE": "Observation", "PROCESS ID": obs_id, "PRODUCT DATA CATEGORY": "Other"}
    for key, value in header.items():
        file.root._v_attrs[f"CTA {key}"] = str(value)


def mock_run(paths: Sequence[str | Path], target: str | Path, obs_id: int = 7) -> dict[str, float]:
    """Write a run of one minute that tracks a point of the sky, and holds no truth.

    It lets you try the chain to DL3 before you have data. It has no dead time, and each kind of
    particle has the rate that its file's size gives it, not its real one.

    Parameters
    ----------
    paths
        Simulated DL1 files with images, of one array and one pointing.
    target
        The DL1 file to write.
    obs_id
        Its number.

    Returns
    -------
    dict
        If the first file is of a point source: ``ra_deg``, ``dec_deg``, ``index`` and
        ``flux_at_1_tev_per_cm2_s_tev``.
    """
    site = SubarrayDescription.from_hdf(paths[0]).reference_location
    with ExitStack() as stack:
        stack.enter_context(
            warnings.catch_warnings(action="ignore", category=tables.NaturalNameWarning)
        )
        stack.enter_context(offline_sky())
        inputs = [stack.enter_context(tables.open_file(path)) for path in paths]
        if not all(FIXED_POINTING_GROUP in one and "/simulation" in one for one in inputs):
            raise ValueError("mock_run mixes simulated DL1 files that have a fixed pointing.")
        stated = {k: next(iter(runs.values())) for k, runs in fixed_pointings(inputs[0]).items()}
        centre, frame = (
            np.median(list(stated.values()), axis=0),
            AltAz(obstime=_MIDDLE, location=site),
        )
        tracked = SkyCoord(*centre[::-1] * u.rad, frame=frame).icrs
        ticks = _MIDDLE + np.arange(-_SECONDS / 2 - 2, _SECONDS / 2 + 3) * u.s
        track = tracked.transform_to(AltAz(obstime=ticks, location=site))

        shutil.copyfile(paths[0], partial := stack.enter_context(atomic_output(Path(target))))
        with tables.open_file(partial, "a") as file:
            _mix(file, inputs, obs_id)
            _describe(file, obs_id, tracked)
        for tel_id, own in stated.items():
            angles = (np.c_[track.alt.rad, track.az.rad] + own - centre).T * u.rad
            log = Table([ticks, *angles], names=("time", "altitude", "azimuth"))
            write_table(log, partial, f"{DRIVE_LOG_GROUP}/tel_{tel_id:03d}")
        return _source_of(Path(paths[0]), frame)
