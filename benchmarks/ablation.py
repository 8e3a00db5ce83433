"""Measure the refined model on training showers that it has not learned from.

Two-fold cross-validation, split by shower. Telescopes 1 to 4 observe.
"""

import argparse
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from common import MANUAL, publish  # isort: skip

import numpy as np
from simulations import Simulations
from traitlets.config import Config

from ctapipe_3dmodel import ShowerModel3DReconstructor
from ctapipe_3dmodel.calibration.calibration_file import Calibration
from ctapipe_3dmodel.core.camera.inputs import Batch
from ctapipe_3dmodel.core.fitting import fisher_scoring
from ctapipe_3dmodel.core.pipeline import FitSetup
from ctapipe_3dmodel.core.refined import shape as s
from ctapipe_3dmodel.io.html_page import format_with_error
from ctapipe_3dmodel.performance.event_sample import EventSample
from ctapipe_3dmodel.performance.statistics import bootstrap, half_central_68, one_minus_auc
from ctapipe_3dmodel.reconstructor import get_reader_context
from ctapipe_3dmodel.training.estimator_training import (
    TrainedNetworks,
    TrainingOptions,
    train_refined,
)
from ctapipe_3dmodel.training.initial_shape import INITIAL_COMPONENTS, initial_light_model
from ctapipe_3dmodel.training.recipe import Recipe
from ctapipe_3dmodel.training.training_events import (
    EventColumns,
    TrainingFile,
    concatenate_events,
    select_rows,
)

#: Events are judged above this mean intensity, about where Hillas's method starts.
LEAST_INTENSITY = 55.0
FURTHER = (0.9, 3000, 8, 0.15), (0.15, 1500, 9, 1), (-0.55, 1000, 14, 0.7), (-0.3, 1500, 120, 1)


@dataclass(frozen=True)
class Variant:
    """The refined model, with something changed."""

    components: tuple[tuple[float, ...], ...] = INITIAL_COMPONENTS
    #: Places in a component's table, and the values at which they are held.
    held: tuple[tuple[Any, Any], ...] = ()
    #: These keep the whole model's light: changes to the model, its telescopes, and the rest.
    model: Callable[[Any], dict[str, Any]] = lambda _: {}
    telescopes: dict[str, float] = field(default_factory=dict)
    noise: float = 1.0
    times: bool = True
    all_starts: bool = True
    shift: bool = True
    pixel_network: bool = False


def region(**changes: Any) -> Variant:
    """Return the variant that is compared with other pixels."""
    return Variant(model=lambda model: {"region": model.region._replace(**changes)})


VARIANTS = {
    "With the pixel network": Variant(pixel_network=True),
    "No times at all": Variant(times=False),
    "Times only in cleaning and gammaness": region(times=False),
    "Without non-triggered telescopes": region(non_triggered=False),
    "No stretch by the Earth's field": Variant(
        model=lambda m: {"geomagnetism": 0 * m.geomagnetism}
    ),
    "No refraction, flat air": Variant(
        model=lambda m: {"air": m.air._replace(refracts=False, curvature=0.0)}
    ),
    "The maximum, not the posterior's centre": Variant(shift=False),
    "Fixed cleaning at 7 and 5 p.e.": Variant(telescopes={"fixed_thresholds": 1}),
    "No prior": Variant(model=lambda m: {"prior": m.prior[:0]}),
    "One ring in place of three": region(rings=1),
    "Only the paper's minimum as a start": Variant(all_starts=False),
    "Photon noise alone (c = v = 0)": Variant(noise=0.03),
    "Three times c and v": Variant(noise=3.0),
    "No Student tails": Variant(model=lambda _: {"tail": 1000.0}),
    "No blur from optics and pixel": Variant(telescopes={"extra_blur2": -1e3}),
    "Three components in place of eight *": Variant(
        ((0, 2200, 6, 1.5), (-0.1, 2200, 25, 2), (0.5, 2500, 6, 0.3))
    ),
    "Twelve components *": Variant((*INITIAL_COMPONENTS, *FURTHER)),
    "Widths and angles that ignore the air *": Variant(
        held=((np.s_[s.LOG_SIGMA_T : s.N_VARYING, s.DENSITY : s.SIZE], 0),)
    ),
    "The paper's angular law, without a peak *": Variant(
        held=((np.s_[s.RISE :, s.ONE], (0, 1, np.log(0.25))),)
    ),
}


class Half(TrainingFile):
    """A file of which only the even showers train the light model."""

    def batches(self) -> Iterator[tuple[Batch, EventColumns]]:
        """Yield the events, with no true depth for the held-out ones."""
        for batch, truth in super().batches():
            yield batch, truth | {"x_max": np.where(truth["shower"] % 2, 0, truth["x_max"])}


def opened(paths: list[Path]) -> list[TrainingFile]:
    """Return files as telescopes 1 to 4 see them."""
    config = Config({"EventSource": {"allowed_tels": [1, 2, 3, 4]}})
    built = [ShowerModel3DReconstructor.from_file(p, model="refined", config=config) for p in paths]
    return [
        Half(p, get_reader_context(r), "gamma" in p.name) for p, r in zip(paths, built, strict=True)
    ]


def predicted(learned: TrainedNetworks, events: EventColumns) -> EventColumns:
    """Return some events with what the networks make of them."""
    out = learned.predicted(events)
    return {name: values for name, values in out.items() if values.dtype != object} | {
        "core": np.abs(out["core_miss"]),
        "error": -out["energy_miss"],
        "score": out["gammaness"],
    }


def crossed(gammas: EventColumns, protons: EventColumns, shift: bool = True) -> list[EventColumns]:
    """Return both particles, each half as predicted by networks trained on the other."""

    def fold(half: int) -> list[EventColumns]:
        pair = [select_rows(events, events["shower"] % 2 == half) for events in (gammas, protons)]
        learned = train_refined(*pair, TrainingOptions())
        if not shift:
            del learned.networks["shift"]
        return [
            predicted(
                learned, select_rows(own, (own["shower"] % 2 != half) & (own["variant"] == 0))
            )
            for own in (gammas, protons)
        ]

    with ThreadPoolExecutor(2) as pool:
        parts = zip(*pool.map(fold, (0, 1)), strict=True)
    return [concatenate_events(found) for found in parts]


class Ablation:
    """Each public method yields one table of the manual, its header first."""

    def __init__(self, data: Simulations) -> None:
        files = [opened(data.training_files(particle)) for particle in ("gamma", "proton")]
        self._recipe = Recipe(*files, light_events=12_000, light_rounds=16, from_scratch=True)

    def _learn(self, variant: Variant) -> Calibration:
        recipe, start = self._recipe, initial_light_model(variant.components)
        frozen = np.zeros(start.shape.shape, bool)
        for place, value in variant.held:
            start.shape[:, *place], frozen[:, *place] = value, True
        sample = recipe.light_sample(recipe.draft(start))
        return recipe.with_light(sample, start, recipe.engine.setup.air, frozen=frozen)

    @cached_property
    def _whole(self) -> Calibration:
        return self._learn(Variant())

    def _dark(self, files: Any, draft: Calibration, variant: Variant) -> EventColumns:
        """Return the stereo events of the dark night, each with a number of its own."""

        def minimise(
            model: Any, fit_frames: Any, pixels: Any, starts: np.ndarray, limits: Any
        ) -> Any:
            if starts.shape[1] > 2 and hasattr(model, "prior") and not variant.all_starts:
                starts[np.isfinite(starts[:, 0, 0]), 1:] = np.nan
            return fisher_scoring.minimise(model, fit_frames, pixels, starts, limits)

        def changed(setup: FitSetup) -> FitSetup:
            for name, value in variant.telescopes.items():
                setup.array.telescopes[name] = value
            for name in ("clumping", "relative_variance"):
                setup.array.telescopes[name] *= variant.noise
            model = setup.refined._replace(**variant.model(setup.refined))
            return setup._replace(refined=model, minimise=minimise, min_images=2)

        parts = []
        for file in (file for file in files if "dark" in file.path.name):
            engine = self._recipe.engine_for(file, draft)
            events = file.fit(
                replace(engine, setup=changed(engine.setup)),
                lambda batch, _: [batch._replace(time=batch.time * np.float32(variant.times))],
                pixel_share=variant.pixel_network,
            )
            parts.append(events | {"number": 1000 * events["shower"] + events["throw"]})
        return concatenate_events(parts)

    def _outcome(self, variant: Variant) -> list[EventColumns]:
        retrained = variant.held or variant.components != INITIAL_COMPONENTS
        draft = self._learn(variant) if retrained else self._whole
        pair = [self._dark(f, draft, variant) for f in (self._recipe.gammas, self._recipe.protons)]
        return crossed(*pair, variant.shift)

    def ingredients(self) -> Iterator[list[str]]:
        """Give each variant's loss against the model without its pixel network, event by event."""
        yield ["Change", "68 % radius", "Core error", "Energy resolution", "1 − AUC"]
        whole = [
            select_rows(
                e, e["log_intensity"] + np.log(e["inverse_images"]) > np.log(LEAST_INTENSITY)
            )
            for e in self._outcome(Variant())
        ]

        def figures(gammas: EventSample, protons: EventSample, who: str) -> np.ndarray:
            errors = [np.quantile(gammas[who + name], 0.68) for name in ("theta", "core")]
            resolution = half_central_68(
                gammas[who + "error"][gammas["true_log_energy"] > np.log(0.3)]
            )
            scores = gammas[who + "score"], protons[who + "score"]
            return np.array([*errors, resolution, one_minus_auc(*scores)])

        def growth(*pair: EventSample) -> np.ndarray:
            return 100 * (figures(*pair, "own ") / figures(*pair, "") - 1)

        for name, variant in VARIANTS.items():
            pair = []
            for base, own in zip(whole, self._outcome(variant), strict=True):
                place = dict(zip(own["number"], range(len(own["number"])), strict=True))
                rows = [place.get(number, -1) for number in base["number"]]
                # An event that the variant loses counts as infinitely wrong.
                lost = {"theta": 1e9, "core": 1e9, "error": 1e9, "score": -1}
                columns = {f"own {key}": np.append(own[key], lost[key])[rows] for key in lost}
                pair.append(EventSample(base | columns).only("true_log_energy", *lost, *columns))
            yield [name, *map(format_with_error, *bootstrap(growth, pair, 100))]

    def sky(self) -> Iterator[list[str]]:
        """Give the dark night's figures at each pointing, with one cut on the gammaness."""
        yield [
            "Zenith",
            "Azimuth",
            "68 % radius / deg",
            "Direction covered",
            "Energy bias",
            "Energy resolution",
            "Gamma rays kept",
            "Protons kept",
        ]
        pair = []
        for files in (self._recipe.gammas, self._recipe.protons):
            parts = [self._recipe.events([file], self._whole) for file in files]
            for file, part in zip(files, parts, strict=True):
                part["dark"] = np.full(len(part["shower"]), "dark" in file.path.name)
            pair.append(
                select_rows(events := concatenate_events(parts), events["inverse_images"] < 1)
            )
        gammas, protons = (EventSample(events).where(events["dark"]) for events in crossed(*pair))
        for sample in (gammas, protons):
            sample.columns["zenith"] = np.round(np.degrees(sample["pointing_zenith"]))
            sample.columns["bright"] = sample["log_intensity"] + np.log(
                sample["inverse_images"]
            ) > np.log(100)
        cut = np.quantile(gammas["score"][gammas["bright"] & (gammas["zenith"] == 20)], 0.2)

        def kept(sample: EventSample) -> float:
            return np.mean(sample["score"][sample["bright"]] > cut)

        def figures(sample: EventSample) -> list[float]:
            threshold = np.log(0.3) - 2.5 * np.log(np.cos(sample["pointing_zenith"]))
            above = sample.where(sample["true_log_energy"] > threshold)
            direction = np.degrees(np.quantile(above["theta"], 0.68))
            covered = np.mean(sample["theta"] < sample["radius"])
            return [
                direction,
                covered,
                np.median(above["error"]),
                half_central_68(above["error"]),
                kept(sample),
            ]

        for zenith in np.unique(gammas["zenith"]):
            own = gammas.where(gammas["zenith"] == zenith)
            others = protons.where(np.abs(protons["zenith"] - zenith) <= 2)
            row = [f"{zenith:.0f}°", f"{np.degrees(np.median(own['pointing_azimuth'])):.0f}°"]
            row += map(format_with_error, *bootstrap(figures, [own], 100))
            passed = np.sum(others["score"][others["bright"]] > cut)
            yield [*row, f"{passed} of {others['bright'].sum()}" if len(others) else "–"]


def main() -> None:
    """Write the chosen tables."""
    parts = [name for name in vars(Ablation) if not name.startswith("_")]
    parser = argparse.ArgumentParser(description=__doc__)
    Simulations.add_arguments(parser)
    parser.add_argument("--output", type=Path, default=MANUAL)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    args = parser.parse_args()
    ablation = Ablation(Simulations.from_arguments(args))
    with np.errstate(all="ignore"):
        for part in args.only:
            header, *rows = getattr(ablation, part)()
            publish(args.output, part, header, rows)


if __name__ == "__main__":
    main()
