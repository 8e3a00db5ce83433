"""Record stored Cherenkov light under chosen observing conditions, and write a ctapipe DL1 file.

The files in data/light hold the photoelectrons of each pixel, with their mean time and
spread. This adds NSB, stars and electronics, samples the pulses, and runs one
of ctapipe's own extractors.
"""

import argparse
import json
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np
from astropy.coordinates import EarthLocation
from astropy.table import Table
from astropy.time import Time
from ctapipe import containers as c
from ctapipe import instrument as inst
from ctapipe.atmosphere import TableAtmosphereDensityProfile
from ctapipe.core import Provenance
from ctapipe.image import ImageExtractor
from ctapipe.io import DataWriter
from numpy.random import Generator
from telescopes import ARRAYS, KINDS, N_SAMPLES, SITE_M, TICK_NS, Kind, coarse, rebinned, telescope

SPE_WIDTH, TRANSIT_NS, SAMPLE_NOISE_PE, GAIN_SCATTER, CLOCK_SCATTER_NS = 0.4, 0.6, 0.15, 0.03, 0.3
PRIMARY_ID = {"gamma": 0, "electron": 1, "proton": 101, "helium": 402}


def pulses(time: np.ndarray, width: np.ndarray) -> np.ndarray:
    """Return sampled pulses of unit area."""
    z = (np.arange(N_SAMPLES, dtype="f4") - time[:, None].astype("f4")) / width[:, None].astype(
        "f4"
    )
    return np.exp(-0.5 * np.minimum(z * z, 60)) / (np.sqrt(2 * np.pi) * width[:, None]).astype("f4")


def nsb_traces(kind: Kind, rate_ghz: Any, n: int, rng: Generator) -> np.ndarray:
    """Return traces of NSB with their mean taken off, as a camera's coupling does."""
    time = np.arange(-8, N_SAMPLES + 8, 0.5)
    counts = rng.poisson(0.5 * np.reshape(rate_ghz, (-1, 1)), (n, len(time)))
    charge = counts + SPE_WIDTH * np.sqrt(counts) * rng.standard_normal(counts.shape)
    traces = charge.astype("f4") @ pulses(time, np.full(len(time), kind.pulse_ns))
    return (traces - np.reshape(rate_ghz, (-1, 1))).astype("f4")


class Camera:
    """One telescope in one run. Its stars, gains, clocks and dead pixels stay through the run."""

    def __init__(self, name: str, noise: np.ndarray, options: Namespace, rng: Generator) -> None:
        self.kind, self.noise, self.options, self.rng = KINDS[name], noise, options, rng
        n = self.kind.n_pixels
        self.gain = rng.normal(1, GAIN_SCATTER, n).astype("f4")
        self.clock = rng.normal(0, CLOCK_SCATTER_NS, n)
        self.dead = rng.random(n) < options.dead
        self.stars = rng.choice(n, options.stars, replace=False)
        self.star_ghz = self.kind.nsb_ghz * np.minimum(3 / rng.random(options.stars), 60)

    def waveforms(
        self, pixel: np.ndarray, count: np.ndarray, time: np.ndarray, spread: np.ndarray
    ) -> np.ndarray:
        """Return the traces of an image, given its lit pixels' photoelectrons."""
        rng, n = self.rng, self.kind.n_pixels
        traces = self.noise[rng.integers(len(self.noise), size=n)]
        if len(self.stars):
            traces[self.stars] += nsb_traces(self.kind, self.star_ghz, len(self.stars), rng)
        charge = np.maximum(count + SPE_WIDTH * np.sqrt(count) * rng.standard_normal(len(count)), 0)
        time = (
            time
            + self.clock[pixel]
            + TRANSIT_NS * rng.standard_normal(len(count)) / np.sqrt(np.maximum(count, 1))
        )
        traces[pixel] += charge[:, None].astype("f4") * pulses(
            time, np.hypot(self.kind.pulse_ns, spread)
        )
        traces *= self.gain[:, None]
        traces[self.dead] = 0
        return traces


class Recording:
    """What DataWriter reads of an event source, and the events."""

    is_simulation = True

    def __init__(self, paths: list[Path], options: Namespace) -> None:
        self.options, self.files = options, [dict(np.load(path)) for path in paths]
        notes = [json.loads(str(file["notes"])) for file in self.files]
        (array,) = {note["array"] for note in notes}
        members = dict(enumerate(ARRAYS[array], start=1))
        self.members = {i: members[i] for i in options.telescopes or members}
        self._fine = {i: name for i, (name, _) in self.members.items()}
        if options.coarse:
            for i, (name, place) in self.members.items():
                self.members[i] = coarse(name, *options.coarse), place
        self.least_images = (
            1
            if any(name == "HESS-II" for name, _ in self.members.values()) and not options.stereo
            else 2
        )
        self.subarray = inst.SubarrayDescription(
            array,
            {i: np.array(place, float) * u.m for i, (_, place) in self.members.items()},
            {i: telescope(name) for i, (name, _) in self.members.items()},
            reference_location=EarthLocation(
                lat=-23.2717 * u.deg, lon=16.5003 * u.deg, height=SITE_M * u.m
            ),
        )
        height, density, depth = self.files[0]["atmosphere"]
        self.atmosphere_density_profile = TableAtmosphereDensityProfile(
            Table(
                {
                    "height": height * u.km,
                    "density": density * u.g / u.cm**3,
                    "column_density": depth * u.g / u.cm**2,
                }
            )
        )
        self.runs = {run["run"]: run for note in notes for run in note["runs"]}
        if options.runs:
            self.runs = {obs_id: self.runs[obs_id] for obs_id in options.runs}
        self.obs_ids = list(self.runs)
        (
            self.simulation_config,
            self.observation_blocks,
            self.scheduling_blocks,
            self.distributions,
        ) = {}, {}, {}, {}
        for obs_id, run in self.runs.items():
            self._describe(obs_id, run)

    def _describe(self, obs_id: int, run: dict[str, Any]) -> None:
        alt, az = np.radians(90 - run["zenith"]) * u.rad, np.radians(run["azimuth"]) * u.rad
        self.simulation_config[obs_id] = c.SimulationConfigContainer(
            run_number=np.int32(obs_id),
            corsika_version=7700,
            energy_range_min=float(run["e0"]) * u.TeV,
            energy_range_max=float(run["e1"]) * u.TeV,
            prod_site_B_total=np.hypot(12.5, 25.9) * u.uT,
            prod_site_B_declination=0.0 * u.rad,
            prod_site_B_inclination=np.arctan2(-25.9, 12.5) * u.rad,
            prod_site_alt=SITE_M * u.m,
            spectral_index=run["index"],
            shower_prog_id=1,
            n_showers=run["n"],
            shower_reuse=run["reuse"],
            min_alt=alt,
            max_alt=alt,
            min_az=az,
            max_az=az,
            diffuse=run["cone"] > 0,
            min_viewcone_radius=0.0 * u.deg,
            max_viewcone_radius=float(run["cone"]) * u.deg,
            min_scatter_range=0.0 * u.m,
            max_scatter_range=float(run["radius"]) * u.m,
            core_pos_mode=1,
            atmosphere=10,
            corsika_high_E_model=2,
            corsika_bunchsize=18.0,
            corsika_wlen_min=290.0 * u.nm,
            corsika_wlen_max=600.0 * u.nm,
        )
        ids = {"sb_id": np.uint64(obs_id), "producer_id": "simulation"}
        self.scheduling_blocks[obs_id] = c.SchedulingBlockContainer(
            sb_type=c.SchedulingBlockType.OBSERVATION, pointing_mode=c.PointingMode.DRIFT, **ids
        )
        self.observation_blocks[obs_id] = c.ObservationBlockContainer(
            obs_id=obs_id,
            subarray_pointing_frame=c.CoordinateFrameType.ALTAZ,
            subarray_pointing_lat=alt.to(u.deg) - run["offset"] * u.deg,
            subarray_pointing_lon=az.to(u.deg),
            actual_start_time=Time("2026-01-01"),
            **ids,
        )
        thrown = next(file[f"thrown_{obs_id}"] for file in self.files if f"thrown_{obs_id}" in file)
        self.distributions[obs_id] = c.SimulatedShowerDistribution(
            obs_id=obs_id,
            hist_id=6,
            n_entries=int(thrown.sum()),
            bins_energy=np.logspace(-3, 4, 141) * u.TeV,
            bins_core_dist=np.linspace(0, 1000, 21) * u.m,
            histogram=thrown.astype(float),
        )

    def _stored(self) -> Iterator[tuple[np.void, dict[int, Any]]]:
        """Yield each event's row, and its images by telescope id."""
        for file in self.files:
            ends, image = np.cumsum(file["n_lit"], dtype=int), 0
            for row in file["events"]:
                images = {}
                for k in range(image, image + int(row["n_images"])):
                    if (tel_id := int(file["tel_id"][k])) in self.members:
                        lit = slice(ends[k] - file["n_lit"][k], ends[k])
                        images[tel_id] = (
                            np.cumsum(file["pixel_step"][lit], dtype=int),
                            file["count"][lit].astype(int),
                            TICK_NS * file["time"][lit],
                            TICK_NS * file["spread"][lit],
                        )
                image += int(row["n_images"])
                alone = len(images) == 1 and self.members[next(iter(images))][0] != "HESS-II"
                if len(images) >= self.least_images and not alone and row["obs_id"] in self.runs:
                    yield row, images

    def __iter__(self) -> Iterator[c.ArrayEventContainer]:
        options, obs_id = self.options, None
        rng = np.random.default_rng([options.seed, 0])
        noise = {}
        for name in sorted({name for name, _ in self.members.values()}):
            noise[name] = nsb_traces(KINDS[name], options.nsb * KINDS[name].nsb_ghz, 300_000, rng)
            noise[name] += SAMPLE_NOISE_PE * rng.standard_normal(noise[name].shape, "f4")
        extract = ImageExtractor.from_name(options.extractor, subarray=self.subarray)
        for number, (row, images) in enumerate(self._stored()):
            if number == options.max_events:
                return
            if row["obs_id"] != obs_id:
                obs_id = int(row["obs_id"])
                rng = np.random.default_rng([options.seed, obs_id])
                cameras = {
                    i: Camera(name, noise[name], options, rng)
                    for i, (name, _) in self.members.items()
                }
            event = self._event(row, images)
            for tel_id, (pixel, count, time, spread) in images.items():
                camera = cameras[tel_id]
                n = camera.kind.n_pixels
                if options.coarse:
                    kinds = self._fine[tel_id], self.members[tel_id][0]
                    pixel, count, time, spread = rebinned(*kinds, images[tel_id], rng)
                count = rng.binomial(count, options.light) if options.light < 1 else count
                traces = camera.waveforms(pixel, count, time, spread)
                dl1 = extract(traces[None], tel_id, np.zeros(n, int), np.zeros((1, n), bool))
                dl1.image = np.minimum(dl1.image, camera.kind.saturation_pe).astype("f4")
                event.dl1.tel[tel_id] = dl1
                true = event.simulation.tel[tel_id]
                true.true_image = np.zeros(n, np.int32)
                true.true_image[pixel], true.true_image_sum = count, np.int32(count.sum())
            yield event

    def _event(self, row: np.void, images: dict[int, Any]) -> c.ArrayEventContainer:
        event, run = c.ArrayEventContainer(), self.runs[int(row["obs_id"])]
        event.index = c.EventIndexContainer(
            obs_id=int(row["obs_id"]), event_id=int(row["event_id"])
        )
        time = Time(61041, event.index.event_id / 864e5, format="mjd", scale="tai")
        event.trigger = c.TriggerContainer(time=time, tels_with_trigger=list(images))
        true = {
            name: float(row[name])
            for name in ("energy", "alt", "az", "core_x", "core_y", "h_first_int", "x_max")
        }
        units = u.TeV, u.deg, u.deg, u.m, u.m, u.m, u.g / u.cm**2
        event.simulation = c.SimulatedEventContainer(
            shower=c.SimulatedShowerContainer(
                **{
                    name: value * unit
                    for (name, value), unit in zip(true.items(), units, strict=True)
                },
                starting_grammage=0.0 * units[-1],
                shower_primary_id=np.int16(PRIMARY_ID[run["particle"]]),
            )
        )
        pointing = c.TelescopePointingContainer(
            altitude=np.radians(90 - run["zenith"] - run["offset"]) * u.rad,
            azimuth=np.radians(run["azimuth"]) * u.rad,
        )
        for tel_id in self.members:
            event.monitoring.tel[tel_id].pointing = pointing
        alt, az = np.radians([true["alt"], true["az"]])
        axis = np.cos(alt) * np.cos(az), -np.cos(alt) * np.sin(az), np.sin(alt)
        for tel_id in images:
            place = np.subtract(self.members[tel_id][1], (true["core_x"], true["core_y"], 0))
            distance = np.sqrt(max(place @ place - (place @ axis) ** 2, 0))
            event.trigger.tel[tel_id] = c.TelescopeTriggerContainer(
                time=time, event_type=c.EventType.SUBARRAY
            )
            event.simulation.tel[tel_id] = c.SimulatedCameraContainer(
                impact=c.TelescopeImpactParameterContainer(
                    distance=distance * u.m, distance_uncert=0.0 * u.m, prefix="true_impact"
                )
            )
        return event


#: Named observing conditions. Options given beside one win over it.
CONDITIONS = {
    "dark": {},
    "field": {"nsb": 2.0, "stars": 20, "dead": 0.03, "extractor": "LocalPeakWindowSum"},
    "moon": {"nsb": 5.0, "stars": 10},
}


def main() -> None:
    """Write the file."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("light", nargs="+", type=Path, help="files of one array from data/light")
    parser.add_argument("-o", "--output", type=Path, required=True)
    parser.add_argument("--conditions", choices=CONDITIONS, default="dark")
    parser.add_argument(
        "--telescopes", type=int, nargs="+", help="ids to keep; 1 2 3 4 is H.E.S.S. I"
    )
    parser.add_argument("--stereo", action="store_true", help="leave out events of one telescope")
    parser.add_argument("--runs", type=int, nargs="+", help="obs_ids to keep")
    parser.add_argument("--max-events", type=int)
    parser.add_argument("--nsb", type=float, default=1.0, help="NSB, over a dark site's")
    parser.add_argument("--stars", type=int, default=0, help="pixels of a camera that hold a star")
    parser.add_argument(
        "--dead", type=float, default=0.0, help="share of pixels that read 0, with no flag"
    )
    parser.add_argument(
        "--light-left",
        dest="light_left",
        type=float,
        default=1.0,
        help="share of the light that aged mirrors keep",
    )
    parser.add_argument(
        "--extractor", default="NeighborPeakWindowSum", help="a ctapipe ImageExtractor"
    )
    parser.add_argument(
        "--coarse",
        type=float,
        nargs=2,
        metavar=("DEG", "SHARE"),
        help="small telescopes in place of ours: their pixels' size, and their share of the mirror",
    )
    parser.add_argument("--seed", type=int, default=0)
    parser.set_defaults(**CONDITIONS[parser.parse_known_args()[0].conditions])
    options = parser.parse_args()
    paths, options.light = options.light, options.light_left

    source, partial = Recording(paths, options), options.output.with_suffix(".part.h5")
    Provenance().start_activity("make-dl1")
    with DataWriter(
        source,
        output_path=partial,
        overwrite=True,
        write_dl1_images=True,
        write_dl1_parameters=False,
        transform_image=True,
        image_dtype="int32",
        image_scale=20.0,
        transform_peak_time=True,
        compression_level=1,
    ) as write:
        n = sum(write(event) is None for event in source)
        write.write_simulated_shower_distributions(source.distributions)
    partial.rename(options.output)
    print(options.output, n, "events")


if __name__ == "__main__":
    main()
