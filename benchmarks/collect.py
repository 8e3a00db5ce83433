"""Turn CORSIKA IACT photon files into the photoelectron files of data/light.

    collect.py RUNS.json ATMPROF RAW_FOLDER PIECE_FOLDER    one piece for each finished run
    collect.py RUNS.json ATMPROF PIECE_FOLDER               join them into PIECE_FOLDER/samples

RUNS.json lists each run's settings, as a sample's notes do, with its sample's `name` and
whether the large array is there (`cta`). The detectors of a run are the arrays of
telescopes.py, in order, as spheres of sqrt(2) times the dish's radius.
"""

import json
import sys
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numba
import numpy as np
from scipy.interpolate import CubicSpline
from scipy.spatial import cKDTree
from telescopes import ARRAYS, KINDS, N_SAMPLES, SITE_M, TICK_NS, pixel_centres

QE = ([290, 320, 350, 400, 450, 500, 550, 600], [0.12, 0.23, 0.26, 0.27, 0.23, 0.16, 0.07, 0.025])
#: Dish radius, focus distance, throughput, r80 on axis and per degree in mrad, the share of a
#: Davies-Cotton dish's delay, and the threshold of a 7-pixel trigger.
OPTICS = {
    "HESS-I": (6.4, 10e3, 0.449, 0.42, 0.71, 1.0, 0),
    "HESS-II": (14.0, 15e3, 0.52, 0.45, 0.55, 0.0, 36),
    "LARGE": (12.0, 12e3, 0.72, 0.5, 0.6, 0.0, 34),
    "MEDIUM": (6.0, 10e3, 0.70, 0.5, 0.35, 0.5, 30),
}
NAMES, GRID, WIDE_REUSE, C = list(KINDS), 1200, 4, 0.29973
EVENT = np.dtype(
    [("obs_id", "i4"), ("event_id", "i4"), ("n_images", "u1")]
    + [(name, "f4") for name in ("energy", "alt", "az", "core_x", "core_y", "h_first_int", "x_max")]
)


def atmosphere(path: str) -> np.ndarray:
    """Return height in km, density and vertical depth from a CORSIKA atmprof file."""
    km, *columns = np.loadtxt(path, usecols=(0, 1, 2))[:-1].T
    h = np.r_[np.arange(0, 30, 0.5), np.arange(30, 111, 5)]
    return np.array([h, *(np.exp(CubicSpline(km, np.log(column))(h)) for column in columns)])


def seen_share(air: np.ndarray, zenith: float) -> np.ndarray:
    """Return photoelectrons per photon, before the optics, for every 100 m of emission height."""
    height = np.maximum(np.arange(1200) * 100.0, SITE_M)
    depth = np.exp(np.interp(height / 1e3, air[0], np.log(air[2])))
    nm = np.linspace(290, 600, 63)[:, None]
    tau = (depth[0] - depth) / 2974 * (400 / nm) ** 4 + 0.05 * (550 / nm) * (
        1 - np.exp(-(height - SITE_M) / 1500)
    )
    return (nm**-2 / np.sum(nm**-2) * np.interp(nm, *QE) * np.exp(-tau / np.cos(zenith))).sum(0)


def cameras() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each type's map from places to pixels, its trigger patches and its constants."""
    lookup, near = np.zeros((4, GRID, GRID), "i2"), np.full((4, 1855, 60), -1, "i2")
    constants = np.zeros((4, 11))
    for k, name in enumerate(NAMES):
        kind, xy = KINDS[name], pixel_centres(name).T
        tree, half = cKDTree(xy), np.abs(xy).max() + kind.pitch_m
        cell = (np.arange(GRID) + 0.5) / GRID * 2 * half - half
        grid = np.stack(np.meshgrid(cell, cell, indexing="ij"), -1)
        found = tree.query(grid, distance_upper_bound=kind.pitch_m / np.sqrt(3))[1]
        lookup[k] = np.where(found == len(xy), -1, found)
        reach = np.radians(0.6) * kind.focal_m if name == "HESS-I" else 1.1 * kind.pitch_m
        for pixel, others in enumerate(tree.query_ball_point(xy, reach)):
            near[k, pixel, : len(others)] = others
        constants[k] = *OPTICS[name], kind.focal_m, kind.mirror_m2, half, kind.n_pixels
    return lookup, near, constants


@numba.njit(inline="always")
def dot(a: Any, b: Any) -> float:
    """Return a·b."""
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@numba.njit(inline="always")
def mix(p: float, a: Any, q: float, b: Any) -> tuple[float, float, float]:
    """Return p a + q b."""
    return p * a[0] + q * b[0], p * a[1] + q * b[1], p * a[2] + q * b[2]


@numba.njit(cache=True)
def record(
    b: np.ndarray,
    constants: np.ndarray,
    lookup: np.ndarray,
    near: np.ndarray,
    basis: np.ndarray,
    seen: np.ndarray,
    altitude: float,
    out: np.ndarray,
) -> int:
    """Fill out with one telescope's lit pixels and return their number, or 0 with no trigger."""
    radius, focus, throughput, r80, r80_growth, davies, patch, focal, mirror, half, n_pixels = (
        constants
    )
    axis, east, north = basis[0], basis[1], basis[2]
    pixels, times, n = np.empty(2 * len(b), np.int32), np.empty(2 * len(b)), 0
    for k in range(len(b)):
        x, y, cx, cy, t, height, photons = (
            b[k, 0],
            b[k, 1],
            b[k, 2],
            b[k, 3],
            b[k, 4],
            b[k, 5],
            b[k, 6],
        )
        mean = (
            photons
            * seen[min(int(height / 100), 1199)]
            * throughput
            * mirror
            / (2 * np.pi * radius**2)
        )
        count = min(int(mean + np.random.random()), 2)
        if count == 0 or cx * cx + cy * cy >= 1:
            continue
        up = -cx, -cy, np.sqrt(1 - cx * cx - cy * cy)
        cos = dot(up, axis)
        if cos < 0.996:
            continue
        rise = -(x * axis[0] + y * axis[1]) / cos
        hit = mix(1.0, (x, y, 0.0), rise, up)
        if dot(hit, hit) > 2 * radius**2:
            continue
        distance = max((height - altitude) / up[2] - rise, 30.0)
        ray = mix(
            distance, up, 1 - np.sqrt(0.5), hit
        )  # from the true dish to the same point of emission
        length = np.sqrt(dot(ray, ray))
        ray = mix(1 / length, ray, np.sqrt(0.5) / focus, hit)
        t += (length - distance - rise - davies * dot(hit, hit) / (4 * focal)) / C
        lon, lat = np.arctan2(dot(ray, east), dot(ray, axis)), np.arcsin(dot(ray, north))
        blur = 1e-3 * np.hypot(r80, r80_growth * np.degrees(np.hypot(lon, lat))) / 1.794
        for _ in range(count):
            i = int(
                np.floor(((lat + blur * np.random.normal()) * focal + half) / (2 * half) * GRID)
            )
            j = int(
                np.floor(((lon + blur * np.random.normal()) * focal + half) / (2 * half) * GRID)
            )
            if 0 <= i < GRID and 0 <= j < GRID and lookup[i, j] >= 0:
                pixels[n], times[n], n = lookup[i, j], t, n + 1
    if n < 12:
        return 0
    pe, sum_t, signal = np.zeros(int(n_pixels)), np.zeros(int(n_pixels)), np.zeros(int(n_pixels))
    for k in range(n):
        pe[pixels[k]] += 1
        sum_t[pixels[k]] += times[k]
    for p in np.nonzero(pe)[0]:
        signal[p] = pe[p] + np.random.normal() * np.sqrt(0.16 * pe[p] + 0.2)
    fired = False
    for p in np.nonzero(signal > 3)[0]:
        around = signal[near[p][near[p] >= 0]]
        fired |= around.sum() > patch if patch else signal[p] > 5.3 and (around > 5.3).sum() >= 3
    if not fired:
        return 0
    brightest = np.argmax(signal)
    start = np.median(times[:n][pixels[:n] == brightest]) - 17 + 1.5 * np.random.normal()
    pe[:], sum_t[:], signal[:] = 0, 0, 0
    for k in range(n):
        t = times[k] - start
        if 0 <= t < N_SAMPLES:
            pe[pixels[k]] += 1
            sum_t[pixels[k]] += t
            signal[pixels[k]] += t * t
    lit, last = np.nonzero(pe)[0], 0
    for k, p in enumerate(lit):
        mean = sum_t[p] / pe[p]
        spread = np.sqrt(max(signal[p] / pe[p] - mean * mean, 0))
        out[k, 0], out[k, 1], out[k, 2], out[k, 3] = (
            p - last,
            min(pe[p], 60000),
            round(mean / TICK_NS),
            round(spread / TICK_NS),
        )
        last = p
    return len(lit)


def objects(data: bytes, start: int, stop: int, top: bool) -> Iterator[tuple[int, ...]]:
    """Yield type, version and the span of each eventio object."""
    while start < stop:
        start += 4 * top
        kind, _, length = np.frombuffer(data, "<u4", 3, start).tolist()
        start += 12 + 4 * (kind >> 17 & 1)
        yield kind & 0xFFFF, kind >> 20, start, start + (length & 0x3FFFFFFF)
        start += length & 0x3FFFFFFF


def bunches(data: bytes, version: int, start: int) -> np.ndarray | None:
    """Return one telescope's photon bunches in metres and ns, if there are a dozen."""
    n = int.from_bytes(data[start + 8 : start + 12], "little")
    if n < 12:
        return None
    if version // 1000 == 1:
        b = np.frombuffer(data, "<i2", 8 * n, start + 12).reshape(n, 8)[:, :7] * [
            1e-3,
            1e-3,
            1 / 3e4,
            1 / 3e4,
            0.1,
            1e-3,
            0.01,
        ]
        b[:, 5] = 10 ** b[:, 5] / 100
    else:
        b = np.frombuffer(data, "<f4", 8 * n, start + 12).reshape(n, 8)[:, :7] * [
            0.01,
            0.01,
            1,
            1,
            1,
            0.01,
            1,
        ]
    b[:, 6] = np.abs(b[:, 6])
    return b


def unit(alt: float, az: float) -> np.ndarray:
    """Return a direction as north, west and up."""
    return np.array([np.cos(alt) * np.cos(az), -np.cos(alt) * np.sin(az), np.sin(alt)])


@numba.njit(cache=True)
def seed(value: int) -> None:
    """Seed the random numbers of compiled code."""
    np.random.seed(value)


def collect(
    run: dict[str, Any],
    data: bytes,
    air: np.ndarray,
    lookup: np.ndarray,
    near: np.ndarray,
    constants: np.ndarray,
) -> Iterator[tuple[str, Any]]:
    """Yield each array's columns for one run."""
    seed(run["run"])
    detectors = [
        (array, i + 1, NAMES.index(name), place[2])
        for array in ARRAYS
        for i, (name, place) in enumerate(ARRAYS[array])
    ]
    alt, az = np.radians([90 - run["zenith"] - run["offset"], run["azimuth"]])
    basis = np.array([unit(alt, az), unit(0, az + np.pi / 2), unit(alt + np.pi / 2, az)])
    seen, out = seen_share(air, np.radians(run["zenith"])), np.zeros((1855, 4), "u2")
    pieces = {
        array: {"events": [], "tel_id": [], "pixels": [], "thrown": []}
        for array in (ARRAYS if run["cta"] else ["hess"])
    }
    for kind, _, start, stop in objects(data, 0, len(data), True):
        if kind == 1202:
            h, throws = np.frombuffer(data, "<f4", 273, start + 4).astype(float), []
        elif kind == 1203:
            cores = -np.frombuffer(data, "<f4", 2 * run["reuse"], start + 8).reshape(2, -1).T / 100
        elif kind == 1204:
            images = {array: {} for array in pieces}
            for _, version, begin, _ in objects(data, start, stop, False):
                array, tel_id, k, z = detectors[
                    int.from_bytes(data[begin + 2 : begin + 4], "little")
                ]
                wanted = array == "hess" or len(throws) < WIDE_REUSE
                b = bunches(data, version, begin) if wanted else None
                camera = constants[k], lookup[k], near[k]
                if b is not None and (n := record(b, *camera, basis, seen, SITE_M + z, out)):
                    images[array][tel_id] = out[:n].copy()
            throws.append(images)
        elif kind == 1209:
            assert len(throws) == run["reuse"]
            x_max = float(np.frombuffer(data, "<f4", 273, start + 4)[257])
            alt, az = np.pi / 2 - h[10], (np.pi - h[11]) % (2 * np.pi)
            for array, piece in pieces.items():
                for reuse, images in enumerate(throws if array == "hess" else throws[:WIDE_REUSE]):
                    piece["thrown"].append(
                        (h[3] / 1e3, np.linalg.norm(np.cross([*cores[reuse], 0], unit(alt, az))))
                    )
                    if len(images[array]) >= 2 or (array == "hess" and 5 in images[array]):
                        piece["events"].append(
                            (
                                run["run"],
                                int(h[1]) * 100 + reuse + 1,
                                len(images[array]),
                                h[3] / 1e3,
                                *np.degrees([alt, az]),
                                *cores[reuse],
                                abs(h[6]) / 100,
                                x_max if 0 < x_max < 1700 else np.nan,
                            )
                        )
                        piece["tel_id"] += images[array]
                        piece["pixels"] += images[array].values()
    for array, piece in pieces.items():
        pixels = np.concatenate(piece["pixels"])
        thrown = np.histogram2d(
            *np.array(piece["thrown"]).T, (np.logspace(-3, 4, 141), np.linspace(0, 1000, 21))
        )[0]
        yield (
            array,
            {
                "events": np.array(piece["events"], EVENT),
                "tel_id": np.array(piece["tel_id"], "u1"),
                "n_lit": np.array([len(p) for p in piece["pixels"]], "u2"),
                "pixel_step": pixels[:, 0],
                "count": pixels[:, 1],
                "time": pixels[:, 2].astype("u1"),
                "spread": pixels[:, 3].astype("u1"),
                f"thrown_{run['run']}": thrown.astype("u2"),
            },
        )


def join(runs: list[dict[str, Any]], air: np.ndarray, folder: Path) -> None:
    """Join the runs of each sample into one file."""
    for array in ARRAYS:
        for name in sorted({run["name"] for run in runs}):
            mine = [
                run
                for run in runs
                if run["name"] == name and (folder / f"{array}_{run['run']}.npz").exists()
            ]
            if not mine:
                continue
            pieces = [np.load(folder / f"{array}_{run['run']}.npz") for run in mine]
            columns = {
                key: np.concatenate([p[key] for p in pieces if key in p])
                for piece in pieces
                for key in piece.files
            }
            keep = [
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
            ]
            mine = [
                {key: run[key] for key in keep} | ({} if array == "hess" else {"reuse": WIDE_REUSE})
                for run in mine
            ]
            columns |= {
                "notes": np.array(json.dumps({"array": array, "runs": mine})),
                "atmosphere": air,
            }
            path = folder / "samples" / f"{array}_{name}.npz"
            path.parent.mkdir(exist_ok=True)
            with zipfile.ZipFile(path, "w", zipfile.ZIP_LZMA) as archive:
                for key, column in columns.items():
                    with archive.open(key + ".npy", "w") as file:
                        np.lib.format.write_array(file, column)
            events = columns["events"]
            showers = len(set(zip(events["obs_id"], events["event_id"] // 100, strict=True)))
            print(
                path,
                len(mine),
                "runs",
                len(events),
                "events",
                np.sum(events["n_images"] == 1),
                "mono",
                showers,
                "showers",
                path.stat().st_size // 1000,
                "kB",
            )


if __name__ == "__main__":
    runs, air, *folders = (
        json.loads(Path(sys.argv[1]).read_text()),
        atmosphere(sys.argv[2]),
        *map(Path, sys.argv[3:]),
    )
    if len(folders) == 1:
        sys.exit(join(runs, air, *folders))
    tables = cameras()
    for run in runs:
        path = folders[0] / f"{run['run']}.eventio"
        if (
            path.with_suffix(".done").exists()
            and not (folders[1] / f"hess_{run['run']}.npz").exists()
        ):
            for array, columns in collect(run, path.read_bytes(), air, *tables):
                np.savez(folders[1] / f"{array}_{run['run']}.npz", **columns)
                print(
                    run["run"],
                    run["name"],
                    array,
                    len(columns["events"]),
                    "events",
                    np.sum(columns["events"]["n_images"] == 1),
                    "mono",
                    len(columns["count"]),
                    "pixels",
                    flush=True,
                )
