"""The steps that turn simulations of one instrument into a calibration, for each model."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from ctapipe.core import ToolConfigurationError

from ..calibration.calibration_file import PIXEL_NETWORKS, VERSION, Calibration
from ..calibration.estimator import ESTIMATORS
from ..calibration.light_model_parameters import LightModelParameters
from ..calibration.match import compare_instruments, telescope_type_indices
from ..calibration.scope import validity_range
from ..core.camera.fit_frame import MIN_STEREO_IMAGES
from ..core.estimates import paper_energy
from ..core.geometry.atmosphere_table import AtmosphereTable
from ..core.status import SKIPPED
from ..datacheck.cosmic_ray_reference import measure_cosmic_ray_reference
from ..engine.engine import Engine
from ..engine.fit_setup import build_fit_setup
from ..instrument.array import build_telescope_array
from ..io.tables.chunks import count_threads
from .augmentation import augment_batch, no_augmentation
from .calibration_report import held_out_figures, is_held_out, omega_limits, statistics_warnings
from .estimator_training import (
    MANY_SHOWERS,
    TrainedNetworks,
    TrainingOptions,
    train_paper,
    train_refined,
)
from .initial_shape import initial_light_model
from .light_model_fit import train_light
from .light_sample import LightSample, join, on_true_axis
from .training_events import EventColumns, TrainingFile, concatenate_events, select_rows

#: With fewer reconstructed events of a kind, a calibration would be mostly noise.
MIN_EVENTS = 100
#: A light model that was learned before is tied so much harder than the first guess, and
#: harder still if the showers are few.
_STIFFNESS = 30.0


def _enough(n_events: int, what: str) -> None:
    if n_events < MIN_EVENTS:
        raise ToolConfigurationError(
            f"Only {n_events} {what} are usable, and a calibration needs {MIN_EVENTS} at the very "
            "least. Give more simulations."
        )


@dataclass
class Recipe:
    """Learns from files of one array, or of parts of it."""

    gammas: Sequence[TrainingFile]
    protons: Sequence[TrainingFile]
    fit_light: bool = True
    light_events: int = 15_000
    light_rounds: int = 20
    #: Wraps what takes long, given a few words on it.
    progress: Callable[[Iterable[Any], str], Iterable[Any]] = lambda steps, _: steps
    #: Of each particle, at most about so many events keep their pixels for the pixel network.
    pixel_events: int = 40_000
    #: Whether nothing is taken over from the calibration that the array has so far.
    from_scratch: bool = False
    #: Of each particle, at most about so many events are used, which bounds the memory.
    max_events: int = 100_000

    def __post_init__(self) -> None:
        files = [*self.gammas, *self.protons]
        widest = max(files, key=lambda file: len(file.context.engine.tel_ids))
        self.engine = widest.context.engine
        self.engine.prepare()
        for own in (self.gammas, self.protons):
            share = self.max_events / max(sum(map(len, own)), 1)
            for file in own:
                file.thin(share)
        for file in files:
            match = compare_instruments(file.context.engine.instrument, self.engine.instrument)
            if match.obstacle or match.first_look:
                raise ToolConfigurationError(
                    f"{file.path} describes another instrument than {widest.path}. Calibrate each "
                    "by itself."
                )

    def engine_for(self, file: TrainingFile, draft: Calibration) -> Engine:
        """Return a file's engine as it will be with the calibration that is being made."""
        engine = file.context.engine
        match = compare_instruments(engine.instrument, draft.instrument)
        array = build_telescope_array(engine.subarray, engine.settings.telescopes, engine.warn.log)
        setup = build_fit_setup(array, engine.setup.air, engine.settings, draft, match)
        setup = setup._replace(
            min_images=1 if draft.light else max(setup.min_images, MIN_STEREO_IMAGES)
        )
        estimator = ESTIMATORS[draft.instrument.model](draft, match, engine.warn)
        return replace(engine, setup=setup, estimator=estimator)

    def events(self, files: Sequence[TrainingFile], draft: Calibration) -> EventColumns:
        """Return the valid events of some files, with their variants for the refined model."""
        parts, share = [], self.pixel_events / max(sum(map(len, files)), 1)
        for file in self.progress(files, "Gamma rays" if files[0].gammas else "Protons"):
            engine = self.engine_for(file, draft)
            variants = partial(augment_batch, engine.setup) if draft.light else no_augmentation
            parts.append(
                file.fit(engine, variants, share) if file.has_images else file.stored(engine)
            )
        return concatenate_events(parts)

    def draft(self, light: LightModelParameters | None) -> Calibration:
        """Return a calibration that has a light model, and knows nothing of the telescopes."""
        present = self.engine.estimator.calibration
        return replace(
            present,
            instrument=self.engine.instrument,
            light=light,
            version=VERSION,
            general=False,
            report={},
            cosmic_rays={},
            air=self.engine.setup.air,
            transfers=light is not None,
        )

    def light_sample(self, draft: Calibration) -> LightSample:
        """Return a share of the gamma rays that are not held out, on their true axes."""
        share, rng = (
            self.light_events / max(sum(map(len, self.gammas)), 1),
            np.random.default_rng(0),
        )
        samples, positions = [], self.engine.instrument.positions
        for file in self.progress(self.gammas, "Images"):
            engine = self.engine_for(file, draft)
            # Any telescope of the same type stands for another, so a turned array is no matter.
            twins = engine.estimator.match.twins
            ids = np.array([draft.instrument.telescopes.index(twin) for twin in twins if twin])
            for batch, truth in file.batches():
                unused = (rng.random(len(batch.events)) >= share / 0.75) | is_held_out(
                    truth["shower"]
                )
                batch.events["status"][unused] = SKIPPED
                if (model := engine.setup.refined) is not None:
                    least = min(len(positions), MIN_STEREO_IMAGES)
                    samples.append(on_true_axis(engine.setup, model, batch, truth, ids, least))
        _enough(
            sum(len(sample.fit_frames) for sample in samples) * 4 // 3,
            "gamma rays with a true X_max",
        )
        return join(samples)

    def with_light(
        self, sample: LightSample, start: LightModelParameters, air: AtmosphereTable, **options: Any
    ) -> Calibration:
        """Return a draft that has learned its light model and its telescopes."""
        instrument = self.engine.instrument
        kinds, n_rounds = (
            telescope_type_indices(instrument),
            self.light_rounds if self.fit_light else 6,
        )
        rounds = self.progress(range(1, n_rounds + 1), "Light model")
        light, responses = train_light(sample, kinds, start, air, rounds, self.fit_light, **options)
        telescopes = [
            telescope._replace(response=responses.of_kind(kind))
            for telescope, kind in zip(instrument.telescopes, kinds, strict=True)
        ]
        return replace(self.draft(light), instrument=replace(instrument, telescopes=telescopes))

    def paper(self) -> Calibration:
        """Learn the energy of the paper's model."""
        draft = self.draft(None)
        gammas = self.events(self.gammas, draft)
        _enough(int(gammas["gamma_like"].sum()), "gamma rays that pass the paper's cuts")
        held = is_held_out(gammas["shower"])
        test, trial = select_rows(gammas, held & gammas["gamma_like"]), select_rows(gammas, ~held)
        test |= paper_energy.predict(train_paper(trial), test) | {"theta": test["true_error"]}
        test["energy_miss"] = test["true_log_energy"] - test["log_energy"]
        report = {
            "held_out": held_out_figures(test, None),
            "omega_limits": omega_limits(gammas, self.engine.settings.cuts),
            "warnings": statistics_warnings(gammas, None, "paper"),
        }
        return replace(
            draft, range=validity_range(gammas), networks=train_paper(gammas), report=report
        )

    def refined(self) -> Calibration:
        """Learn the light model, the telescopes, and the networks for one image and for more."""
        for file in (*self.gammas, *self.protons):
            if not file.has_images:
                raise ToolConfigurationError(
                    f"{file.path} holds no images, from which the refined model is calibrated. "
                    "Give the DL1 file, or make the DL2 file with --write-images."
                )
        present = self.engine.estimator.calibration
        anew = self.from_scratch and self.fit_light
        start = initial_light_model() if anew or present.light is None else present.light
        sample, air = self.light_sample(self.draft(start)), self.engine.setup.air
        few = max(MANY_SHOWERS / sum(file.n_showers for file in self.gammas), 1)
        draft = self.with_light(sample, start, air, stiffness=1.0 if anew else _STIFFNESS * few**3)
        del sample
        gammas = self.events(self.gammas, draft)
        protons = self.events(self.protons, draft) if self.protons else None
        _enough(int((gammas["variant"] == 0).sum()), "gamma rays")
        report = self._held_out(gammas, protons) | {
            "warnings": statistics_warnings(gammas, protons, "refined")
        }
        kinds = self.progress((False, True), "Networks")
        both = [train_networks(gammas, protons, single, self._plan(single)) for single in kinds]
        out = replace(complete_calibration(draft, gammas, both), report=report)
        if self._plan(single=False).start.networks:  # a small sample has no high energies
            out = replace(out, range=out.range.reaching(present.range))
        return self.with_cosmic_rays(out)

    def with_cosmic_rays(self, calibration: Calibration) -> Calibration:
        """Return a calibration that knows its protons, for ``ctapipe-3dmodel-check``."""
        files = [
            (file.path, replace(file.context, engine=self.engine_for(file, calibration)))
            for file in self.protons
            if np.array_equal(file.context.engine.tel_ids, self.engine.tel_ids)
        ]
        return replace(
            calibration, cosmic_rays=measure_cosmic_ray_reference(files, self.gammas[0].n_jobs)
        )

    def _plan(self, single: bool) -> TrainingOptions:
        """Return the plan that starts from the present calibration, unless that is of format 1."""
        present, plan = (
            self.engine.estimator.calibration,
            TrainingOptions(n_threads=count_threads(self.gammas[0].n_jobs)),
        )
        if self.from_scratch or not present.transfers:
            return plan
        networks = present.single_networks if single else present.networks
        pixels = present.pixel_networks.get(PIXEL_NETWORKS[single])
        if not self.engine.estimator.match.classifies:
            networks, pixels = {k: v for k, v in networks.items() if "gammaness" not in k}, None
        return plan._replace(start=TrainedNetworks(networks, pixels))

    def _held_out(self, gammas: EventColumns, protons: EventColumns | None) -> dict[str, Any]:
        """Return the figures of networks that have not seen a quarter of the showers."""
        single = bool(np.mean(gammas["inverse_images"][gammas["variant"] == 0] == 1) > 0.9)
        plan = self._plan(single)._replace(pixels=False)

        def training(own: EventColumns) -> EventColumns:
            return select_rows(own, ~is_held_out(own["shower"]))

        def test(own: EventColumns, learned: TrainedNetworks) -> EventColumns:
            usual = (own["variant"] == 0) & ((own["inverse_images"] == 1) == single)
            held = select_rows(own, usual & is_held_out(own["shower"]))
            return learned.predicted(held) if len(held["shower"]) else {}

        trial, out = (
            train_networks(training(gammas), protons and training(protons), single, plan),
            {},
        )
        for name, learned in (("held_out", trial), ("held_out_at_start", plan.start)):
            if learned.networks and (held := test(gammas, learned)):
                out[name] = held_out_figures(held, (protons and test(protons, learned)) or None)
        return out


def train_networks(
    gammas: EventColumns, protons: EventColumns | None, single: bool, plan: TrainingOptions
) -> TrainedNetworks:
    """Return the networks for events of one image, or of several; the start's if those are few."""
    own = select_rows(gammas, (gammas["inverse_images"] == 1) == single)
    others = protons and select_rows(protons, (protons["inverse_images"] == 1) == single)
    if len(own["shower"]) < MIN_EVENTS:
        return plan.start
    enough = others and len(others["shower"]) >= MIN_EVENTS
    return train_refined(own, others if enough else None, plan._replace(single=single))


def complete_calibration(
    draft: Calibration, gammas: EventColumns, both: Sequence[TrainedNetworks]
) -> Calibration:
    """Return a draft of the refined model with its networks for several images, and for one."""
    pixels = {k: own.pixels for k, own in zip(PIXEL_NETWORKS, both, strict=True) if own.pixels}
    return replace(
        draft,
        range=validity_range(gammas),
        networks=both[0].networks,
        single_networks=both[1].networks,
        pixel_networks=pixels,
    )


RECIPES = {"paper": Recipe.paper, "refined": Recipe.refined}
