"""The steps that turn simulations of one instrument into a calibration, for each model."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from ctapipe.core import ToolConfigurationError

from ..calibration.choice import setup_for
from ..calibration.estimator import ESTIMATORS
from ..calibration.file import PIXEL_NETWORKS, VERSION, Calibration
from ..calibration.light import Light
from ..calibration.match import compare, same_optics
from ..calibration.scope import Instrument, range_of
from ..core.camera.scene import STEREO
from ..core.geometry.air import Air
from ..core.status import SKIPPED
from ..engine import Engine
from ..instrument.array import build_array
from ..io.tables.chunks import count_threads
from .estimates import Learned, train_paper, train_refined
from .first_shape import first_light
from .light import train_light
from .light_sample import Sample, join, on_true_axis
from .simulations import Events, Simulation, concatenate, rows_of
from .variants import as_they_are, variants_for

#: With fewer reconstructed events of a kind, a calibration would be mostly noise.
MIN_EVENTS = 100


def _enough(n_events: int, what: str) -> None:
    if n_events < MIN_EVENTS:
        raise ToolConfigurationError(
            f"Only {n_events} {what} are usable, and a calibration needs {MIN_EVENTS} at the very "
            "least. Give more simulations."
        )


def kinds_of(instrument: Instrument) -> np.ndarray:
    """Return the type of each telescope, counted in the order of their first appearance."""
    telescopes = instrument.telescopes
    first = [[same_optics(one, other) for other in telescopes].index(True) for one in telescopes]
    return np.unique(first, return_inverse=True)[1]


@dataclass
class Recipe:
    """Learns from files of one array, or of parts of it."""

    gammas: Sequence[Simulation]
    protons: Sequence[Simulation]
    fit_light: bool = True
    light_events: int = 15_000
    light_rounds: int = 20
    #: Wraps what takes long, given a few words on it.
    progress: Callable[[Iterable[Any], str], Iterable[Any]] = lambda steps, _: steps
    #: Of each particle, at most about so many events keep their pixels for the pixel network.
    pixel_events: int = 40_000

    def __post_init__(self) -> None:
        files = [*self.gammas, *self.protons]
        widest = max(files, key=lambda file: len(file.context.engine.tel_ids))
        self.engine = widest.context.engine
        self.engine.prepare()
        for file in files:
            match = compare(file.context.engine.instrument, self.engine.instrument)
            if match.obstacle or match.first_look:
                raise ToolConfigurationError(
                    f"{file.path} describes another instrument than {widest.path}. Calibrate each "
                    "by itself."
                )

    def engine_for(self, file: Simulation, draft: Calibration) -> Engine:
        """Return a file's engine as it will be with the calibration that is being made."""
        engine = file.context.engine
        match = compare(engine.instrument, draft.instrument)
        array = build_array(engine.subarray, engine.settings.telescopes, engine.warn.log)
        setup = setup_for(array, engine.setup.air, engine.settings, draft, match)
        setup = setup._replace(min_images=1 if draft.light else max(setup.min_images, STEREO))
        estimator = ESTIMATORS[draft.instrument.model](draft, match, engine.warn)
        return replace(engine, setup=setup, estimator=estimator)

    def events(self, files: Sequence[Simulation], draft: Calibration) -> Events:
        """Return the valid events of some files, with their variants for the refined model."""
        parts, share = [], self.pixel_events / max(sum(map(len, files)), 1)
        for file in self.progress(files, "Gamma rays" if files[0].gammas else "Protons"):
            engine = self.engine_for(file, draft)
            variants = partial(variants_for, engine.setup) if draft.light else as_they_are
            parts.append(
                file.fit(engine, variants, share) if file.has_images else file.stored(engine)
            )
        return concatenate(parts)

    def draft(self, light: Light | None) -> Calibration:
        """Return a calibration that has a light model, and knows nothing of the telescopes."""
        present = self.engine.estimator.calibration
        return replace(
            present,
            instrument=self.engine.instrument,
            light=light,
            version=VERSION,
            transfers=light is not None,
        )

    def light_sample(self, draft: Calibration) -> Sample:
        """Return a share of the gamma rays, on their true axes."""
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
                batch.events["status"][rng.random(len(batch.events)) >= share] = SKIPPED
                if (model := engine.setup.refined) is not None:
                    least = min(len(positions), STEREO)
                    samples.append(on_true_axis(engine.setup, model, batch, truth, ids, least))
        _enough(sum(len(sample.scenes) for sample in samples), "gamma rays with a true X_max")
        return join(samples)

    def with_light(self, sample: Sample, start: Light, air: Air, **options: Any) -> Calibration:
        """Return a draft that has learned its light model and its telescopes."""
        instrument = self.engine.instrument
        kinds, n_rounds = kinds_of(instrument), self.light_rounds if self.fit_light else 6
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
        return replace(draft, range=range_of(gammas), networks=train_paper(gammas))

    def refined(self) -> Calibration:
        """Learn the light model, the telescopes, and the networks for one image and for more."""
        for file in (*self.gammas, *self.protons):
            if not file.has_images:
                raise ToolConfigurationError(
                    f"{file.path} holds no images, from which the refined model is calibrated. "
                    "Give the DL1 file, or make the DL2 file with --write-images."
                )
        present = self.engine.estimator.calibration.light
        start = first_light() if self.fit_light or present is None else present
        draft = self.with_light(self.light_sample(self.draft(start)), start, self.engine.setup.air)
        gammas = self.events(self.gammas, draft)
        protons = self.events(self.protons, draft) if self.protons else None
        for events, what in ((gammas, "gamma rays"), (protons, "protons")):
            if events is not None:
                _enough(int((events["variant"] == 0).sum()), what)
        n_threads = count_threads(self.gammas[0].n_jobs)
        kinds = self.progress((False, True), "Networks")
        return _completed(draft, gammas, [_learn(gammas, protons, one, n_threads) for one in kinds])


def _learn(gammas: Events, protons: Events | None, single: bool, n_threads: int) -> Learned:
    """Return the networks for events of one image, or of several; none if those are too few."""
    own = rows_of(gammas, (gammas["inverse_images"] == 1) == single)
    others = protons and rows_of(protons, (protons["inverse_images"] == 1) == single)
    if len(own["shower"]) < MIN_EVENTS:
        return Learned({})
    enough = others and len(others["shower"]) >= MIN_EVENTS
    return train_refined(own, others if enough else None, single, n_threads)


def _completed(draft: Calibration, gammas: Events, both: Sequence[Learned]) -> Calibration:
    """Return a draft of the refined model with its networks for several images, and for one."""
    return replace(
        draft,
        range=range_of(gammas),
        networks=both[0].networks,
        single_networks=both[1].networks,
        pixel_networks={
            k: own.pixels for k, own in zip(PIXEL_NETWORKS, both, strict=True) if own.pixels
        },
    )


RECIPES = {"paper": Recipe.paper, "refined": Recipe.refined}
