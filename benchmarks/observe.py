"""Mix simulated DL1 files of one array and pointing into a run as an observatory would store it.

The run lasts a minute, tracks a point of the sky, has no dead time, and holds no truth. If the
first file is of a point source, its position and spectrum are printed as JSON.
"""

import argparse
import json
import shutil
import warnings
from contextlib import ExitStack
from pathlib import Path

import astropy.units as u
import numpy as np
import tables
from astropy.coordinates import AltAz, SkyCoord
from astropy.table import Table
from astropy.time import Time
from astropy.utils import iers
from ctapipe.containers import CoordinateFrameType, PointingMode
from ctapipe.instrument import SubarrayDescription
from ctapipe.io import read_table, write_table
from ctapipe.time import time_to_ctao_high_res

OBS_ID, MIDDLE, SECONDS = 7, Time("2024-03-01T23:00:00", scale="tai"), 60
POINTING = "/configuration/telescope/pointing"
iers.conf.auto_download = False
warnings.simplefilter("ignore", tables.NaturalNameWarning)


def stated_pointing(path: Path, tel_ids: np.ndarray) -> np.ndarray:
    """Return altitude and azimuth in radians, by telescope."""
    rows = (read_table(path, f"{POINTING}/tel_{tel_id:03d}")[0] for tel_id in tel_ids)
    return np.array(
        [[row["telescope_pointing_altitude"], row["telescope_pointing_azimuth"]] for row in rows],
        float,
    )


def source_of(path: Path, frame: AltAz) -> dict[str, float]:
    """Return a point source's position and spectrum; nothing for diffuse particles."""
    runs = read_table(path, "/configuration/simulation/run")
    if runs["diffuse"].any():
        return {}
    shower, index = (
        read_table(path, "/simulation/event/subarray/shower")[0],
        runs["spectral_index"] + 1,
    )
    place = SkyCoord(alt=shower["true_alt"] * u.deg, az=shower["true_az"] * u.deg, frame=frame).icrs
    per_tev = index / (
        runs["energy_range_max"].value ** index - runs["energy_range_min"].value ** index
    )
    flux = (
        np.sum(
            runs["n_showers"]
            * runs["shower_reuse"]
            * per_tev
            / (np.pi * (100 * runs["max_scatter_range"].value) ** 2)
        )
        / SECONDS
    )
    return {
        "ra_deg": place.ra.deg,
        "dec_deg": place.dec.deg,
        "index": float(1 - index[0]),
        "flux_at_1_tev_per_cm2_s_tev": float(flux),
    }


def observe(paths: list[Path], target: Path) -> dict[str, float]:
    """Write the run, and return what is true of it."""
    subarray = SubarrayDescription.from_hdf(paths[0])
    stated = stated_pointing(paths[0], subarray.tel_ids)
    centre = np.median(stated, axis=0)
    frame = AltAz(obstime=MIDDLE, location=subarray.reference_location)
    tracked = SkyCoord(alt=centre[0] * u.rad, az=centre[1] * u.rad, frame=frame).icrs
    rng = np.random.default_rng(0)
    triggers = [read_table(path, "/dl1/event/subarray/trigger") for path in paths]
    order = rng.permutation(sum(map(len, triggers)))
    times = MIDDLE + np.sort(rng.uniform(-0.5, 0.5, len(order))) * SECONDS * u.s
    numbers = np.split(order, np.cumsum([len(table) for table in triggers[:-1]]))
    number_of = [
        dict(zip(zip(table["obs_id"], table["event_id"], strict=True), own, strict=False))
        for table, own in zip(triggers, numbers, strict=True)
    ]

    def renumbered(parts: list[np.ndarray]) -> np.ndarray:
        number = np.array(
            [
                known[key]
                for part, known in zip(parts, number_of, strict=True)
                for key in zip(part["obs_id"], part["event_id"], strict=True)
            ]
        )
        rows = np.concatenate(parts)
        rows["obs_id"][:], rows["event_id"][:] = OBS_ID, number + 1
        return rows[np.argsort(number, kind="stable")]

    blocks = {
        "scheduling": {"sb_id": 1, "pointing_mode": PointingMode.TRACK.value},
        "observation": {
            "obs_id": OBS_ID,
            "sb_id": 1,
            "subarray_pointing_frame": CoordinateFrameType.ICRS.value,
            "subarray_pointing_lon": tracked.ra.deg,
            "subarray_pointing_lat": tracked.dec.deg,
            "actual_start_time": (MIDDLE - SECONDS / 2 * u.s).tai.mjd,
            "actual_duration": SECONDS / 60,
        },
    }
    shutil.copyfile(paths[0], target)
    with ExitStack() as stack:
        file, inputs = (
            stack.enter_context(tables.open_file(target, "a")),
            [stack.enter_context(tables.open_file(p)) for p in paths],
        )
        for node in ("/simulation", "/configuration/simulation", POINTING):
            file.remove_node(node, recursive=True)
        for table in file.walk_nodes("/dl1/event", "Table"):
            rows = renumbered([one.get_node(table._v_pathname).read() for one in inputs])
            if table.name == "trigger":
                rows["time"] = time_to_ctao_high_res(times)[rows["event_id"] - 1]
            table.truncate(0), table.append(rows)
        for name, values in blocks.items():
            table = file.get_node(f"/configuration/observation/{name}_block")
            rows = table[:1]
            for column, value in values.items():
                rows[column] = value
            table.truncate(0), table.append(rows)
        for key, value in {
            "PROCESS TYPE": "Observation",
            "PROCESS ID": str(OBS_ID),
            "PRODUCT DATA CATEGORY": "Other",
        }.items():
            file.root._v_attrs["CTA " + key] = value
    ticks = MIDDLE + np.arange(-SECONDS / 2 - 2, SECONDS / 2 + 3) * u.s
    path = tracked.transform_to(AltAz(obstime=ticks, location=subarray.reference_location))
    for tel_id, (up, around) in zip(subarray.tel_ids, stated - centre, strict=True):
        log = Table(
            {
                "time": ticks,
                "altitude": (path.alt.rad + up) * u.rad,
                "azimuth": (path.az.rad + around) * u.rad,
            }
        )
        write_table(log, target, f"/dl0/monitoring/telescope/pointing/tel_{tel_id:03d}")
    return {"events": len(order), "seconds": SECONDS} | source_of(paths[0], frame)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("inputs", nargs="+")
    parser.add_argument("-o", "--output", required=True)
    args = parser.parse_args()
    print(json.dumps(observe(args.inputs, args.output)))
