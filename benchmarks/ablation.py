"""Measure what each ingredient of the refined model is worth, by training without it.

DATA holds the files train_*.dl1.h5. Half of their showers train, the others judge.
"""

import argparse
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from common import RESULTS, publish  # isort: skip

import numpy as np
from astropy.coordinates import angular_separation

from ctapipe_3dmodel import ShowerModel3DReconstructor, Status
from ctapipe_3dmodel.calibration.file import Light
from ctapipe_3dmodel.core.camera.pixels import Region
from ctapipe_3dmodel.core.estimates import refined as estimates
from ctapipe_3dmodel.core.fitting import scoring
from ctapipe_3dmodel.core.pipeline import fit_batch
from ctapipe_3dmodel.core.refined import shape as s
from ctapipe_3dmodel.core.refined.likelihood import Noise
from ctapipe_3dmodel.evaluation.report import with_error
from ctapipe_3dmodel.evaluation.sample import Sample
from ctapipe_3dmodel.evaluation.statistics import bootstrap, spread
from ctapipe_3dmodel.io.tables.dl1_file import open_dl1
from ctapipe_3dmodel.reconstructor import engine_of
from ctapipe_3dmodel.training.estimates import rows_of, train_refined
from ctapipe_3dmodel.training.first_shape import COMPONENTS, FIRST_NOISE, first_shape
from ctapipe_3dmodel.training.light import train_light
from ctapipe_3dmodel.training.light_sample import join, on_true_axis
from ctapipe_3dmodel.training.simulations import concatenate, read_truth

N_ROUNDS = 16
#: Only this share of the training half teaches the light model, to save time.
TAUGHT = 0.5
#: Events are judged above this mean intensity, about where Hillas's method starts.
LEAST_INTENSITY = 60.0


@dataclass(frozen=True)
class Variant:
    """The refined model, less something."""

    components: tuple[tuple[float, ...], ...] = COMPONENTS
    #: Places in a component's table, and the values at which they are held.
    held: tuple[tuple[Any, Any], ...] = ()
    noise: Noise | None = None
    blur: bool = True
    # These do not enter the training.
    prior: bool = True
    rings: int = 4
    all_starts: bool = True


RETRAINED = {
    "Three components in place of eight": Variant(
        ((0, 2200, 6, 1.5), (-0.1, 2200, 25, 2), (0.5, 2500, 6, 0.3))
    ),
    "Widths and angles that ignore the air": Variant(
        held=((np.s_[s.LOG_SIGMA_T : s.N_VARYING, s.DENSITY : s.SIZE], 0),)
    ),
    "The paper's angular law, without a peak": Variant(
        held=((np.s_[s.RISE :, s.ONE], (0, 1, np.log(0.25))),)
    ),
    "No blur from optics and pixel": Variant(blur=False),
    "Photon noise alone (c = v = 0)": Variant(
        noise=FIRST_NOISE._replace(clumping=1e-3, relative_variance=1e-5)
    ),
    "No Student tails": Variant(noise=Noise(0.5, 0.01, 1e4)),
}
REFITTED = {
    "No prior": Variant(prior=False),
    "One ring in place of four": Variant(rings=1),
    "Only the paper's minimum as a start": Variant(all_starts=False),
}


class Ablation:
    """The training files in memory, as batches with their truth."""

    def __init__(self, data: Path) -> None:
        self.chunks = []
        for path in sorted(data.glob("train_*.dl1.h5")):
            reconstructor, truth = (
                ShowerModel3DReconstructor.from_file(path),
                read_truth(path, gammas="gamma" in path.name),
            )
            self.setup = engine_of(reconstructor).setup
            with open_dl1(path, reconstructor) as (dl1, _):
                for start, events, batch in dl1.chunks():
                    own = rows_of(truth, np.arange(start, start + len(events)))
                    own["shower"] = np.asarray(
                        100_003 * events["obs_id"] + events["event_id"] // 100
                    )
                    own["judges"] = own["shower"] % 2 == 1
                    own["is_gamma"] = np.full(len(events), "gamma" in path.name)
                    own["zenith"] = np.round(90 - np.degrees(batch.events["altitude"]))
                    self.chunks.append((batch, own))

    def train(self, variant: Variant, teaches: Callable[[Any], np.ndarray]) -> Light:
        """Learn a variant's light model."""
        rng = np.random.default_rng(0)
        sample = join(
            [
                on_true_axis(
                    self.setup,
                    batch,
                    truth,
                    teaches(truth) & truth["is_gamma"] & (rng.random(len(batch.events)) < TAUGHT),
                )
                for batch, truth in self.chunks
            ]
        )
        if not variant.blur:
            sample.pixels.blocks["blur2"] = 0
        first = first_shape(variant.components)
        frozen = np.zeros(first.shape, bool)
        for place, value in variant.held:
            first[:, *place], frozen[:, *place] = value, True
        return train_light(sample, self.setup.air, first, N_ROUNDS, frozen, variant.noise)

    def fit(
        self,
        variant: Variant,
        light: Light,
        wanted: Callable[[Any], np.ndarray],
        gammas: bool = True,
    ) -> dict[str, np.ndarray]:
        """Return features and errors of the wanted events that are bright enough."""
        model = replace(light, prior=light.prior[: None if variant.prior else 0]).model(
            self.setup.air
        )
        model = model._replace(region=Region(variant.rings, cleared=False))

        def minimise(which: Any, scenes: Any, pixels: Any, starts: np.ndarray, limits: Any) -> Any:
            if which is model and not variant.blur:
                pixels.blocks["blur2"] = 0
            if which is model and not variant.all_starts:
                starts[:, 1:] = np.nan
            return scoring.minimise(which, scenes, pixels, starts, limits)

        parts = []
        for batch, truth in self.chunks:
            events = batch.events.copy()
            events["status"][~wanted(truth) | (truth["is_gamma"] != gammas)] = Status.NOT_A_SHOWER
            fitted = fit_batch(
                self.setup._replace(refined=model, minimise=minimise), batch._replace(events=events)
            )
            scenes, showers = fitted.scenes.events, fitted.final.showers.events
            error = angular_separation(showers["az"], showers["alt"], truth["az"], truth["alt"])
            core = np.hypot(
                showers["core_x"] - truth["core_x"], showers["core_y"] - truth["core_y"]
            )
            columns = (
                estimates.features_of(fitted)
                | truth
                | {"true_log_energy": np.log(truth["energy"]), "valid": fitted.valid()}
            )
            columns |= {
                "true_error": np.where(fitted.valid(), error, 1),
                "core": np.where(fitted.valid(), core, 1e4),
            }
            parts.append(
                rows_of(columns, scenes["intensity"] > LEAST_INTENSITY * scenes["n_views"])
            )
        return concatenate(parts)


def errors(events: dict[str, np.ndarray], prefix: str) -> dict[str, np.ndarray]:
    """Return the three errors that a variant is judged by."""
    size = np.where(events["valid"], events["size"] - events["true_log_energy"], 9)
    return {
        f"{prefix}theta": events["true_error"],
        f"{prefix}core": events["core"],
        f"{prefix}size": size,
    }


def growth(sample: Sample) -> np.ndarray:
    """Return by how many percent the three errors exceed those of the whole model."""
    above = sample["energy"] > 0.3
    ours, whole = (
        np.array(
            [
                np.quantile(sample[f"{p}theta"], 0.68),
                np.quantile(sample[f"{p}core"], 0.68),
                spread(sample[f"{p}size"][above]),
            ]
        )
        for p in ("", "whole ")
    )
    return 100 * (ours / whole - 1)


def ingredients(ablation: Ablation) -> Iterator[list[str]]:
    """Yield each variant's loss, on the same held-out showers."""

    def teaches(truth: Any) -> np.ndarray:
        return ~truth["judges"]

    light = ablation.train(Variant(), teaches)
    whole = ablation.fit(Variant(), light, lambda truth: truth["judges"])
    for name, variant in (RETRAINED | REFITTED).items():
        own = ablation.train(variant, teaches) if name in RETRAINED else light
        events = ablation.fit(variant, own, lambda truth: truth["judges"])
        sample = Sample(
            {key: whole[key] for key in ("shower", "energy")}
            | errors(whole, "whole ")
            | errors(events, "")
        )
        yield [name, *map(with_error, *bootstrap(growth, [sample], 200))]


def between_zeniths(ablation: Ablation) -> Iterator[list[str]]:
    """Yield the figures at 46°, learned with and without any shower at that zenith."""
    lessons = {
        "All four zeniths": lambda truth: ~truth["judges"],
        "0°, 20° and 60° only": lambda truth: ~truth["judges"] & (truth["zenith"] != 46),
    }
    for name, teaches in lessons.items():
        light = ablation.train(Variant(), teaches)
        taught, judged = (
            ablation.fit(Variant(), light, w)
            for w in (teaches, lambda t: t["judges"] & (t["zenith"] == 46))
        )
        networks, judged = (
            train_refined(rows_of(taught, taught["valid"]), None),
            rows_of(judged, judged["valid"]),
        )
        judged["error"] = estimates.log_energy(networks, judged) - judged["true_log_energy"]
        judged["radius"] = np.exp(judged["log_radius"] + networks["direction_spread"](judged)[0])

        def figures(sample: Sample) -> list[float]:
            error, theta = sample["error"][sample["energy"] > 0.7], sample["true_error"]
            return [
                np.degrees(np.quantile(theta, 0.68)),
                np.mean(theta < sample["radius"]),
                np.median(error),
                spread(error),
            ]

        yield [name, *map(with_error, *bootstrap(figures, [Sample(judged)], 200))]


def efficiency(ablation: Ablation) -> Iterator[list[str]]:
    """Yield the share of held-out gamma rays that pass the cut which keeps 80 % at 20°."""
    halves = (lambda truth: ~truth["judges"]), (lambda truth: truth["judges"])
    light = ablation.train(Variant(), halves[0])
    gammas, judged, protons = (
        rows_of(events, events["valid"])
        for half, is_gamma in ((0, True), (1, True), (0, False))
        for events in [ablation.fit(Variant(), light, halves[half], is_gamma)]
    )
    networks = train_refined(gammas, protons)
    judged["score"] = estimates.gammaness(networks, judged | estimates.pulls(networks, judged))
    cut, row = np.quantile(judged["score"][judged["zenith"] == 20], 0.2), []
    for zenith in (0, 20, 46, 60):
        sample = Sample(judged).where(judged["zenith"] == zenith).only("score")
        row.append(
            with_error(*map(float, bootstrap(lambda s: np.mean(s["score"] > cut), [sample], 200)))
        )
    yield ["Gamma rays kept", *row]


TABLES = {
    ingredients: [
        "Taken out",
        "68 % radius, % worse",
        "Core error, % worse",
        "Size scatter, % worse",
    ],
    between_zeniths: [
        "Trained on",
        "68 % radius / deg",
        "Direction covered",
        "Energy bias",
        "Energy resolution",
    ],
    efficiency: ["Zenith", "0°", "20°", "46°", "60°"],
}


def main() -> None:
    """Write the chosen tables."""
    parts = {table.__name__: table for table in TABLES}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, metavar="DATA")
    parser.add_argument("--output", type=Path, default=RESULTS)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    args = parser.parse_args()
    ablation = Ablation(args.data)
    with np.errstate(all="ignore"):
        for name in args.only:
            publish(args.output, name, TABLES[parts[name]], parts[name](ablation))


if __name__ == "__main__":
    main()
