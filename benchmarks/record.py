"""Record stored Cherenkov light under chosen observing conditions, and write a ctapipe DL1 file.

The files in data/light hold the photoelectrons of each pixel, with their mean arrival time and
its spread. This script adds night-sky background (NSB), stars and electronics, samples the
waveforms, and runs one of ctapipe's image extractors. The telescopes' triggers were decided when
the light was stored, so they do not change with the conditions. With --pulse-trigger, H.E.S.S. I
must also pass a more realistic trigger on the waveforms, which does depend on the conditions.
"""

import argparse
import json
from collections.abc import Iterator
from itertools import groupby, islice
from pathlib import Path

import astropy.units as u
import numpy as np
import run_containers
from astropy.coordinates import EarthLocation
from coarse_telescopes import coarse_type, rebin_image
from ctapipe.containers import ArrayEventContainer, DL1CameraContainer
from ctapipe.core import Provenance
from ctapipe.image import ImageExtractor
from ctapipe.instrument import SubarrayDescription
from ctapipe.io import DataWriter
from electronics import Camera, simulate_noise
from light_file import LightImage, iterate_events
from pulse_trigger import read_out_telescopes
from telescopes import (
    ARRAYS,
    HESS1,
    SITE_ALTITUDE_M,
    PlacedTelescope,
    TelescopeType,
    describe_telescope,
    is_array_trigger,
)

#: The H.E.S.S. site.
SITE = EarthLocation(lat=-23.2717 * u.deg, lon=16.5003 * u.deg, height=SITE_ALTITUDE_M * u.m)
#: Named observing conditions, as defaults for the options. An explicit option overrides them.
CONDITIONS = {
    "dark": {},
    "field": {"nsb": 2.0, "stars": 20, "dead": 0.03, "extractor": "LocalPeakWindowSum"},
    "moon": {"nsb": 5.0, "stars": 10},
}
#: Charges are stored as integers, in steps of 1 / IMAGE_SCALE photoelectrons.
IMAGE_SCALE = 20.0


def describe_subarray(name: str, telescopes: dict[int, PlacedTelescope]) -> SubarrayDescription:
    """Return ctapipe's description of an array."""
    positions = {}
    descriptions = {}
    for tel_id, telescope in telescopes.items():
        positions[tel_id] = np.array(telescope.position_m, float) * u.m
        descriptions[tel_id] = describe_telescope(telescope.type)
    return SubarrayDescription(name, positions, descriptions, reference_location=SITE)


def _require_hess1(telescopes: dict[int, PlacedTelescope]) -> None:
    """Stop unless the pulse-height trigger is defined for all these telescopes."""
    other_ids = [tel_id for tel_id, telescope in telescopes.items() if telescope.type != HESS1]
    if other_ids:
        raise SystemExit(
            f"--pulse-trigger is only for H.E.S.S. I, and the telescopes {other_ids} are of "
            "another type. Use a hess_* file with --telescopes 1 2 3 4, and without --coarse."
        )


class Recording:
    """The recorded events, with the attributes that `DataWriter` needs of an event source."""

    is_simulation = True

    def __init__(self, options: argparse.Namespace) -> None:
        self._options = options
        self._files = [dict(np.load(path)) for path in options.light]
        notes = [json.loads(str(file["notes"])) for file in self._files]
        array_names = {note["array"] for note in notes}
        if len(array_names) > 1:
            raise SystemExit(f"The files are of {sorted(array_names)}. Give files of one array.")
        array_name = array_names.pop()

        self._simulated = ARRAYS[array_name]
        self._telescopes = {
            tel_id: self._recording_telescope(tel_id)
            for tel_id in options.telescopes or self._simulated
        }
        if options.pulse_trigger:
            _require_hess1(self._telescopes)
        self.subarray = describe_subarray(array_name, self._telescopes)
        self._extractor = ImageExtractor.from_name(options.extractor, subarray=self.subarray)
        atmosphere = self._files[0]["atmosphere"]
        self.atmosphere_density_profile = run_containers.atmosphere_profile(atmosphere)

        self._runs = {run["run"]: run for note in notes for run in note["runs"]}
        self.obs_ids = options.runs or list(self._runs)
        self.simulation_config = {}
        self.observation_blocks = {}
        self.scheduling_blocks = {}
        self.shower_distributions = {}
        for obs_id in self.obs_ids:
            self._describe_run(obs_id)

    def _recording_telescope(self, tel_id: int) -> PlacedTelescope:
        """Return the simulated telescope, or its coarse version if that was asked for."""
        telescope = self._simulated[tel_id]
        if not self._options.coarse:
            return telescope
        return telescope._replace(type=coarse_type(telescope.type, *self._options.coarse))

    def _describe_run(self, obs_id: int) -> None:
        run = self._runs[obs_id]
        self.simulation_config[obs_id] = run_containers.simulation_config(run)
        self.observation_blocks[obs_id] = run_containers.observation_block(run)
        self.scheduling_blocks[obs_id] = run_containers.scheduling_block(run)
        key = f"thrown_{obs_id}"
        thrown = next(file[key] for file in self._files if key in file)
        self.shower_distributions[obs_id] = run_containers.shower_distribution(obs_id, thrown)

    def _triggered_events(self) -> Iterator[tuple[np.void, dict[int, LightImage]]]:
        """Yield the events of the chosen runs that trigger the chosen telescopes."""
        min_images = 2 if self._options.stereo else 1
        for file in self._files:
            for row, all_images in iterate_events(file):
                images = {
                    tel_id: image
                    for tel_id, image in all_images.items()
                    if tel_id in self._telescopes
                }
                types = [self._telescopes[tel_id].type for tel_id in images]
                is_read_out = is_array_trigger(types) and len(images) >= min_images
                if is_read_out and row["obs_id"] in self.obs_ids:
                    yield row, images

    def _simulate_noise(self) -> dict[TelescopeType, np.ndarray]:
        rng = np.random.default_rng([self._options.seed, 0])
        types = sorted({telescope.type for telescope in self._telescopes.values()})
        return {type_: simulate_noise(type_, self._options.nsb, rng) for type_ in types}

    def _detected_light(
        self, tel_id: int, image: LightImage, rng: np.random.Generator
    ) -> LightImage:
        """Apply the coarse pixels and the loss of optical efficiency, if they were asked for."""
        if self._options.coarse:
            fine = self._simulated[tel_id].type
            image = rebin_image(image, fine, self._telescopes[tel_id].type, rng)
        if self._options.light_left < 1:
            remaining = rng.binomial(image.n_photoelectrons, self._options.light_left)
            image = image._replace(n_photoelectrons=remaining)
        return image

    def _extract_image(self, tel_id: int, waveforms: np.ndarray) -> DL1CameraContainer:
        telescope = self._telescopes[tel_id].type
        dl1 = self._extractor(
            waveforms[np.newaxis],
            tel_id,
            selected_gain_channel=np.zeros(telescope.n_pixels, int),
            broken_pixels=np.zeros((1, telescope.n_pixels), bool),
        )
        dl1.image = np.minimum(dl1.image, telescope.saturation_pe).astype("f4")
        return dl1

    def _record_event(
        self,
        row: np.void,
        images: dict[int, LightImage],
        cameras: dict[int, Camera],
        rng: np.random.Generator,
    ) -> ArrayEventContainer | None:
        """Return the event, or None if it fails the pulse-height trigger."""
        # All random numbers are drawn before the trigger, so it does not change the kept images.
        detected_light = {}
        waveforms = {}
        for tel_id, image in images.items():
            detected_light[tel_id] = self._detected_light(tel_id, image, rng)
            waveforms[tel_id] = cameras[tel_id].waveforms(detected_light[tel_id])
        tel_ids = read_out_telescopes(waveforms) if self._options.pulse_trigger else list(images)
        if not tel_ids:
            return None

        run = self._runs[int(row["obs_id"])]
        event = run_containers.event_without_images(row, run, self._telescopes, tel_ids)
        for tel_id in tel_ids:
            light = detected_light[tel_id]
            event.dl1.tel[tel_id] = self._extract_image(tel_id, waveforms[tel_id])
            truth = event.simulation.tel[tel_id]
            truth.true_image = np.zeros(cameras[tel_id].telescope.n_pixels, np.int32)
            truth.true_image[light.pixel_id] = light.n_photoelectrons
            truth.true_image_sum = np.int32(light.n_photoelectrons.sum())
        return event

    def _recorded_events(self) -> Iterator[ArrayEventContainer]:
        options = self._options
        noise = self._simulate_noise()
        for obs_id, events_of_run in groupby(self._triggered_events(), key=_obs_id):
            # Each run has its own generator, so it does not depend on which others are recorded.
            rng = np.random.default_rng([options.seed, obs_id])
            cameras = {
                tel_id: Camera(
                    telescope.type, noise[telescope.type], options.stars, options.dead, rng
                )
                for tel_id, telescope in self._telescopes.items()
            }
            for row, images in events_of_run:
                event = self._record_event(row, images, cameras, rng)
                if event is not None:
                    yield event

    def __iter__(self) -> Iterator[ArrayEventContainer]:
        return islice(self._recorded_events(), self._options.max_events)


def _obs_id(stored_event: tuple[np.void, dict[int, LightImage]]) -> int:
    row, _ = stored_event
    return int(row["obs_id"])


def write_dl1(recording: Recording, path: Path) -> int:
    """Write a recording, and return its number of events.

    The file gets its name only when it is complete. Until then it ends in ``.part.h5``.
    """
    unfinished_path = path.with_suffix(".part.h5")
    Provenance().start_activity("make-dl1")
    n_events = 0
    with DataWriter(
        recording,
        output_path=unfinished_path,
        overwrite=True,
        write_dl1_images=True,
        write_dl1_parameters=False,
        transform_image=True,
        image_dtype="int32",
        image_scale=IMAGE_SCALE,
        transform_peak_time=True,
        compression_level=1,
    ) as writer:
        for event in recording:
            writer(event)
            n_events += 1
        writer.write_simulated_shower_distributions(recording.shower_distributions)
    unfinished_path.rename(path)
    return n_events


def parse_options() -> argparse.Namespace:
    """Read the command line."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("light", nargs="+", type=Path, help="files of one array from data/light")
    parser.add_argument("-o", "--output", type=Path, required=True)
    parser.add_argument(
        "--conditions",
        choices=CONDITIONS,
        default="dark",
        help="sets the defaults of --nsb, --stars, --dead and --extractor",
    )
    parser.add_argument(
        "--telescopes", type=int, nargs="+", help="ids to keep; 1 2 3 4 is H.E.S.S. I"
    )
    parser.add_argument("--stereo", action="store_true", help="leave out events of one telescope")
    parser.add_argument(
        "--pulse-trigger",
        action="store_true",
        help="trigger again on pulse heights, as a real camera does; only for H.E.S.S. I",
    )
    parser.add_argument("--runs", type=int, nargs="+", help="obs_ids to keep")
    parser.add_argument("--max-events", type=int, help="stop after this many events")
    parser.add_argument("--nsb", type=float, default=1.0, help="NSB, relative to a dark night")
    parser.add_argument("--stars", type=int, default=0, help="pixels of a camera that hold a star")
    parser.add_argument(
        "--dead", type=float, default=0.0, help="fraction of pixels that read 0, with no flag"
    )
    parser.add_argument(
        "--light-left", type=float, default=1.0, help="optical efficiency, relative to the nominal"
    )
    parser.add_argument(
        "--extractor", default="NeighborPeakWindowSum", help="a ctapipe ImageExtractor"
    )
    parser.add_argument(
        "--coarse",
        type=float,
        nargs=2,
        metavar=("DEG", "SHARE"),
        help="use smaller telescopes: their pixel size in degrees, and share of the mirror area",
    )
    parser.add_argument("--seed", type=int, default=0, help="selects the noise, stars and gains")

    # The first pass finds the conditions, which set the defaults for the second.
    conditions = parser.parse_args().conditions
    parser.set_defaults(**CONDITIONS[conditions])
    return parser.parse_args()


def main() -> None:
    """Write the DL1 file."""
    options = parse_options()
    n_events = write_dl1(Recording(options), options.output)
    print(f"Wrote {n_events} events to {options.output}")


if __name__ == "__main__":
    main()
