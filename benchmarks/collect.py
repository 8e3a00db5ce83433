"""Turn the photon files of CORSIKA's IACT package into the light files of data/light.

    collect.py RUNS.json ATMPROF RAW_FOLDER PIECE_FOLDER    write pieces for each finished run
    collect.py RUNS.json ATMPROF PIECE_FOLDER               join them into PIECE_FOLDER/samples

A piece is a file with the events of one run in one array, and a sample is a set of runs. ATMPROF
is CORSIKA's table of the atmosphere. light_file.py describes the output.

RUNS.json lists the settings of each run, with the keys that run_containers.py describes. Each
run also has the `name` of its sample, and `cta`, which is true if the wide array was simulated.
RAW_FOLDER holds <run>.eventio, and <run>.done once that run has finished. CORSIKA's detectors
must be the telescopes of telescopes.py, in order, as spheres of sqrt(2) times the dish's radius.
"""

import argparse
import json
import zipfile
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from corsika_file import Shower, Throw, iterate_showers
from light_file import (
    EVENT_DTYPE,
    THROWN_ENERGY_EDGES_TEV,
    THROWN_IMPACT_EDGES_M,
    LightImage,
    pack_images,
)
from photon_detection import (
    Pointing,
    detect_light,
    seed_compiled_random_numbers,
    tabulate_detection_probability,
)
from run_containers import RunSettings, unit_vector
from scipy.interpolate import CubicSpline
from telescopes import ARRAYS, is_array_trigger

#: The wide array uses only this many throws of each shower. A throw is one use of a shower, at one
#: core position. It is a chosen value.
WIDE_ARRAY_REUSE = 4
#: As in sim_telarray, an event id is this many times the shower's number, plus the throw's.
MAX_SHOWER_REUSE = 100
#: The array and the telescope id of each of CORSIKA's detectors.
DETECTORS = [(array, tel_id) for array, telescopes in ARRAYS.items() for tel_id in telescopes]
#: The settings of a run that are kept in a light file's notes.
NOTED_SETTINGS = (
    "run",
    "particle",
    "n",
    "e0",
    "e1",
    "index",
    "zenith",
    "azimuth",
    "cone",
    "radius",
    "reuse",
    "offset",
)


@dataclass
class Piece:
    """The events of one run in one array."""

    array: str
    obs_id: int
    #: Number of throws of each shower that this array uses.
    reuse: int
    events: list[tuple] = field(default_factory=list)
    images: list[tuple[int, LightImage]] = field(default_factory=list)
    thrown_energy_tev: list[float] = field(default_factory=list)
    thrown_impact_m: list[float] = field(default_factory=list)

    def add_throw(self, shower: Shower, throw_index: int, images: dict[int, LightImage]) -> None:
        """Count a throw as simulated, and store it as an event if it triggers the array."""
        core_x, core_y = shower.throws[throw_index].core_m
        axis = unit_vector(shower.altitude_rad, shower.azimuth_rad)
        self.thrown_energy_tev.append(shower.energy_tev)
        self.thrown_impact_m.append(np.linalg.norm(np.cross([core_x, core_y, 0], axis)))
        if not is_array_trigger([ARRAYS[self.array][tel_id].type for tel_id in images]):
            return

        event = {
            "obs_id": self.obs_id,
            "event_id": MAX_SHOWER_REUSE * shower.number + throw_index + 1,
            "n_images": len(images),
            "energy": shower.energy_tev,
            "alt": np.degrees(shower.altitude_rad),
            "az": np.degrees(shower.azimuth_rad),
            "core_x": core_x,
            "core_y": core_y,
            "h_first_int": shower.first_interaction_m,
            "x_max": shower.x_max,
        }
        self.events.append(tuple(event[name] for name in EVENT_DTYPE.names))
        self.images.extend(images.items())

    def entries(self) -> dict[str, np.ndarray]:
        """Return this run's entries of a light file."""
        thrown, _, _ = np.histogram2d(
            self.thrown_energy_tev,
            self.thrown_impact_m,
            bins=(THROWN_ENERGY_EDGES_TEV, THROWN_IMPACT_EDGES_M),
        )
        return {
            "events": np.array(self.events, EVENT_DTYPE),
            **pack_images(self.images),
            f"thrown_{self.obs_id}": thrown.astype("u2"),
        }


def read_atmosphere(path: Path) -> np.ndarray:
    """Return the ``atmosphere`` entry of a light file, from a CORSIKA atmprof file."""
    # The last row is left out, because its depth is zero and has no logarithm.
    table_height_km, table_density, table_depth = np.loadtxt(path, usecols=(0, 1, 2))[:-1].T
    height_km = np.concatenate([np.arange(0, 30, 0.5), np.arange(30, 111, 5)])
    density = np.exp(CubicSpline(table_height_km, np.log(table_density))(height_km))
    depth = np.exp(CubicSpline(table_height_km, np.log(table_depth))(height_km))
    return np.array([height_km, density, depth])


def shower_reuse(run: RunSettings, array: str) -> int:
    """Return how many throws of each shower an array uses."""
    return WIDE_ARRAY_REUSE if array == "wide" else run["reuse"]


def detect_throw(
    throw: Throw, arrays: list[str], pointing: Pointing, detection_probability: np.ndarray
) -> dict[str, dict[int, LightImage]]:
    """Return the images of the triggered telescopes, by array and telescope id."""
    images = {array: {} for array in arrays}
    for detector, bunches in throw.bunches.items():
        array, tel_id = DETECTORS[detector]
        if array not in arrays:
            continue
        image = detect_light(bunches, ARRAYS[array][tel_id], pointing, detection_probability)
        if image is not None:
            images[array][tel_id] = image
    return images


def collect_run(run: RunSettings, path: Path, atmosphere: np.ndarray) -> list[Piece]:
    """Detect the light of one run, and return one piece for each array."""
    seed_compiled_random_numbers(run["run"])
    pointing = Pointing.towards(
        altitude=np.radians(90 - run["zenith"] - run["offset"]), azimuth=np.radians(run["azimuth"])
    )
    detection_probability = tabulate_detection_probability(atmosphere, np.radians(run["zenith"]))
    arrays = ["hess", "wide"] if run["cta"] else ["hess"]
    pieces = {array: Piece(array, run["run"], shower_reuse(run, array)) for array in arrays}

    for shower in iterate_showers(path.read_bytes(), run["reuse"]):
        for throw_index, throw in enumerate(shower.throws):
            observing = [array for array in arrays if throw_index < pieces[array].reuse]
            images = detect_throw(throw, observing, pointing, detection_probability)
            for array in observing:
                pieces[array].add_throw(shower, throw_index, images[array])
    return list(pieces.values())


def piece_path(folder: Path, array: str, run: RunSettings) -> Path:
    """Return the file of one run in one array."""
    return folder / f"{array}_{run['run']}.npz"


def describe_events(events: np.ndarray) -> str:
    """Count events and showers, for a progress message."""
    shower_ids = zip(events["obs_id"], events["event_id"] // MAX_SHOWER_REUSE, strict=True)
    n_single = np.sum(events["n_images"] == 1)
    return f"{len(events)} events of {len(set(shower_ids))} showers, {n_single} with one image"


def collect_finished_runs(
    runs: list[RunSettings], atmosphere: np.ndarray, raw_folder: Path, piece_folder: Path
) -> None:
    """Write the pieces of the runs that have finished and have no pieces yet."""
    for run in runs:
        raw_path = raw_folder / f"{run['run']}.eventio"
        has_finished = raw_path.with_suffix(".done").exists()
        if not has_finished or piece_path(piece_folder, "hess", run).exists():
            continue
        for piece in collect_run(run, raw_path, atmosphere):
            entries = piece.entries()
            path = piece_path(piece_folder, piece.array, run)
            np.savez(path, **entries)
            print(f"{path}: {describe_events(entries['events'])}", flush=True)


def join_pieces(
    runs: list[RunSettings], array: str, atmosphere: np.ndarray, folder: Path
) -> dict[str, np.ndarray]:
    """Return the entries of the light file that holds some runs of one array."""
    parts = {}
    noted_runs = []
    for run in runs:
        for name, values in np.load(piece_path(folder, array, run)).items():
            parts.setdefault(name, []).append(values)
        settings = {name: run[name] for name in NOTED_SETTINGS}
        settings["reuse"] = shower_reuse(run, array)
        noted_runs.append(settings)

    entries = {name: np.concatenate(values) for name, values in parts.items()}
    entries["notes"] = np.array(json.dumps({"array": array, "runs": noted_runs}))
    entries["atmosphere"] = atmosphere
    return entries


def save_compressed(path: Path, entries: dict[str, np.ndarray]) -> None:
    """Write an ``.npz`` file with LZMA, which compresses better than `np.savez_compressed`."""
    path.parent.mkdir(exist_ok=True)
    with zipfile.ZipFile(path, "w", zipfile.ZIP_LZMA) as archive:
        for name, values in entries.items():
            with archive.open(f"{name}.npy", "w") as file:
                np.lib.format.write_array(file, values)


def write_samples(runs: list[RunSettings], atmosphere: np.ndarray, folder: Path) -> None:
    """Join the pieces of each sample and array into one light file."""
    for array in ARRAYS:
        collected = [run for run in runs if piece_path(folder, array, run).exists()]
        for sample in sorted({run["name"] for run in collected}):
            sample_runs = [run for run in collected if run["name"] == sample]
            entries = join_pieces(sample_runs, array, atmosphere, folder)
            path = folder / "samples" / f"{array}_{sample}.npz"
            save_compressed(path, entries)
            print(f"{path}: {len(sample_runs)} runs, {describe_events(entries['events'])}")


def main() -> None:
    """Collect the runs if a folder of raw files is given, and join their pieces otherwise."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("runs", type=Path, help="JSON list of the runs' settings")
    parser.add_argument("atmprof", type=Path, help="CORSIKA's table of the atmosphere")
    parser.add_argument("raw_folder", type=Path, nargs="?", help="holds CORSIKA's photon files")
    parser.add_argument("piece_folder", type=Path, help="holds one file for each run and array")
    args = parser.parse_args()

    runs = json.loads(args.runs.read_text())
    atmosphere = read_atmosphere(args.atmprof)
    if args.raw_folder is None:
        write_samples(runs, atmosphere, args.piece_folder)
    else:
        collect_finished_runs(runs, atmosphere, args.raw_folder, args.piece_folder)


if __name__ == "__main__":
    main()
