"""The steps that turn Monte Carlo simulations of one instrument into a calibration.

The paper's model needs only its energy estimator. The refined model has four steps:

1. Fit the light model and the telescopes' response to gamma rays on their true axes.
2. Reconstruct all events with these, in several variants (data augmentation).
3. Train the neural networks on the results: first on a part of the showers, to measure the
   performance on the rest, and then on all of them.
4. Measure what cosmic rays look like in the nominal instrument, for the data check.

By default the refined model is fine-tuned: it starts from the calibration that the reconstructor
has chosen for the array, here called the current calibration. A calibration that is still being
made is called a draft.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
from ctapipe.core import ToolConfigurationError

from ..calibration.contents import PIXEL_NETWORKS, VERSION, Calibration
from ..calibration.estimator import ESTIMATORS
from ..calibration.light_model_parameters import LightModelParameters
from ..calibration.match import compare_instruments, telescope_type_indices
from ..calibration.scope import validity_range
from ..core.camera.cleaning import MIN_STEREO_IMAGES
from ..core.geometry.atmosphere_table import AtmosphereTable
from ..core.status import SKIPPED
from ..datacheck.cosmic_ray_reference import measure_cosmic_ray_reference
from ..engine.engine import Engine
from ..engine.fit_setup import build_fit_setup
from ..engine.threads import count_threads
from ..instrument.array import build_telescope_array
from .augmentation import ORIGINAL_VARIANT, augment_batch, no_augmentation
from .calibration_report import (
    is_mostly_single_image,
    statistics_warnings,
    validate_paper,
    validate_refined,
)
from .estimator_training import train_networks
from .event_columns import (
    HELD_OUT_FRACTION,
    MIN_TRAINING_EVENTS,
    EventColumns,
    concatenate_events,
    is_held_out,
)
from .initial_shape import initial_light_model
from .light_model_fit import fit_light_model
from .light_sample import LightSample, concatenate_light_samples, make_light_sample
from .omega_limits import find_omega_limits
from .paper_training import train_paper
from .stored_events import read_scaled_thresholds
from .trained_networks import TrainedNetworks
from .training_events import TrainingFile
from .training_options import TrainingOptions, small_sample_factor

# The numbers below are chosen values.

#: Default limit on the events of each particle type. It bounds the memory at a few GB.
DEFAULT_MAX_EVENTS = 100_000
#: Default limit on the gamma rays to which the light model is fitted.
DEFAULT_LIGHT_EVENTS = 15_000
#: Default number of rounds in the fit of the light model.
DEFAULT_LIGHT_ROUNDS = 20

#: Number of rounds if only the telescopes' response is fitted.
_RESPONSE_ONLY_ROUNDS = 6
#: In a fine-tuning, the precision of the prior that holds the light model near its start is
#: multiplied by this factor ...
_FINE_TUNING_PRIOR_STRENGTH = 30.0
#: ... and by `small_sample_factor` to this power.
_SMALL_SAMPLE_PRIOR_POWER = 3


def _no_progress(steps: Iterable[Any], _description: str) -> Iterable[Any]:
    return steps


@dataclass
class Recipe:
    """Makes a calibration from simulations of one array, or of parts of it.

    Parameters
    ----------
    gammas, protons
        The simulations. The paper's model needs no protons.
    fit_light
        If false, the refined model keeps the light model of the current calibration. The
        telescopes' response is still fitted.
    light_events
        The light model is fitted to at most about this many gamma rays.
    light_rounds
        Number of rounds in that fit. It is not used if ``fit_light`` is false.
    progress
        Takes an iterable and a few words that describe it, and returns the same items. It may
        show a progress bar.
    pixel_events
        In each variant, at most about this many events of each particle type keep their pixels.
        Only these can train the pixel network, or be evaluated with one.
    from_scratch
        If true, nothing is fine-tuned. The neural networks are trained anew, and so is the light
        model, unless ``fit_light`` is false and keeps that of the current calibration.
    max_events
        At most about this many events of each particle type are used. The files are subsampled
        in place.

    Attributes
    ----------
    engine
        The engine of the file with the most telescopes. Its array is the one that is calibrated.
    """

    gammas: Sequence[TrainingFile]
    protons: Sequence[TrainingFile]
    fit_light: bool = True
    light_events: int = DEFAULT_LIGHT_EVENTS
    light_rounds: int = DEFAULT_LIGHT_ROUNDS
    progress: Callable[[Iterable[Any], str], Iterable[Any]] = _no_progress
    pixel_events: int = 40_000
    from_scratch: bool = False
    max_events: int = DEFAULT_MAX_EVENTS

    def __post_init__(self) -> None:
        reference = max(self._all_files, key=lambda file: len(file.context.engine.tel_ids))
        self.engine = reference.context.engine
        self.engine.prepare()
        for files in (self.gammas, self.protons):
            fraction = _fraction_within(self.max_events, files)
            for file in files:
                file.subsample(fraction)
        for file in self._all_files:
            match = compare_instruments(file.context.engine.instrument, self.engine.instrument)
            if match.obstacle or match.first_look:
                raise ToolConfigurationError(
                    f"{file.path} describes another instrument than {reference.path}. Make a "
                    "separate calibration for each instrument."
                )

    @property
    def _all_files(self) -> list[TrainingFile]:
        return [*self.gammas, *self.protons]

    @property
    def _current_calibration(self) -> Calibration:
        return self.engine.estimator.calibration

    @cached_property
    def _scales_thresholds(self) -> bool:
        """Whether the new calibration puts the paper's thresholds on the extractor's scale.

        It does, unless the user has set the thresholds, or it builds on results that were obtained
        with the unscaled thresholds.
        """
        if self.engine.settings.has_fixed_thresholds:
            return False
        if self.engine.settings.model == "refined":
            # The neural networks that are fine-tuned read the results of the paper's fit.
            return not self._fine_tunes_networks or self._current_calibration.scaled_thresholds

        # The events of a DL2 file without images cannot be fitted again.
        file_with_value: dict[bool, Path] = {}
        for file in self.gammas:
            if not file.has_images:
                file_with_value |= dict.fromkeys(read_scaled_thresholds(file.path), file.path)
        if len(file_with_value) > 1:
            raise ToolConfigurationError(
                f"The column scaled_thresholds is true in {file_with_value[True]}, and false or "
                f"absent in {file_with_value[False]}, so their images were cleaned differently. "
                "Reconstruct all events with one release and one calibration, or give DL1 files "
                "with images."
            )
        return False not in file_with_value

    @property
    def _fine_tunes_networks(self) -> bool:
        # Of the refined model's calibrations, only those in file format 1 do not transfer to other
        # arrays. Their networks cannot be fine-tuned.
        return self._current_calibration.transfers and not self.from_scratch

    def make_calibration(self, description: str) -> Calibration:
        """Run all steps for the configured model.

        Parameters
        ----------
        description
            Free text, which is stored in the calibration.

        Raises
        ------
        ctapipe.core.ToolConfigurationError
            If the simulations are too few, or lack what the model needs.
        """
        if self.engine.settings.model == "paper":
            calibration = self._calibrate_paper_model()
        else:
            calibration = self._calibrate_refined_model()
        inputs = [{"file": file.path.name, "events": len(file)} for file in self._all_files]
        return replace(calibration, description=description, inputs=inputs)

    def _calibrate_paper_model(self) -> Calibration:
        draft = self.make_draft(light=None)
        gammas = self.events(self.gammas, draft)
        _require_enough(int(gammas["gamma_like"].sum()), "gamma rays that pass the paper's cuts")
        report = validate_paper(gammas)
        report["omega_limits"] = find_omega_limits(gammas, self.engine.settings.cuts)
        report["warnings"] = statistics_warnings(gammas, None, "paper")
        if not (draft.scaled_thresholds or self.engine.settings.has_fixed_thresholds):
            report["warnings"].append(
                "The DL2 files were cleaned with thresholds that were not converted to the "
                "extractor's scale, so this calibration keeps that cleaning. For the present "
                "cleaning, give DL1 files with images."
            )
        networks = train_paper(gammas)
        return replace(draft, range=validity_range(gammas), networks=networks, report=report)

    def _calibrate_refined_model(self) -> Calibration:
        for file in self._all_files:
            if not file.has_images:
                raise ToolConfigurationError(
                    f"{file.path} holds no images, from which the refined model is calibrated. "
                    "Give the DL1 file, or make the DL2 file with --write-images."
                )
        draft = self._fit_light_and_telescopes()

        gammas = self.events(self.gammas, draft)
        protons = self.events(self.protons, draft) if self.protons else None
        _require_enough(int(np.sum(gammas["variant"] == ORIGINAL_VARIANT)), "gamma rays")

        mostly_single = is_mostly_single_image(gammas)
        report = validate_refined(gammas, protons, mostly_single, self._options(mostly_single))
        report["warnings"] = statistics_warnings(gammas, protons, "refined")
        network_sets = [
            train_networks(gammas, protons, single_image, self._options(single_image))
            for single_image in self.progress((False, True), "Neural networks")
        ]
        calibration = complete_calibration(draft, gammas, network_sets)

        valid_range = calibration.range
        if self._options(single_image=False).pretrained.networks:
            # A small sample has no high energies, but the pretrained networks know them.
            valid_range = valid_range.extended_to(self._current_calibration.range)
        calibration = replace(calibration, range=valid_range, report=report)
        return replace(calibration, cosmic_rays=self._measure_cosmic_rays(calibration))

    def _fit_light_and_telescopes(self) -> Calibration:
        """Return a draft with the final light model and the telescopes' response."""
        start = self._current_calibration.light
        light_from_scratch = self.from_scratch and self.fit_light
        if light_from_scratch or start is None:
            start = initial_light_model()
        sample = self.collect_light_sample(self.make_draft(start))

        prior_strength = 1.0
        if not light_from_scratch:
            shortage = small_sample_factor(sum(file.n_showers for file in self.gammas))
            prior_strength = _FINE_TUNING_PRIOR_STRENGTH * shortage**_SMALL_SAMPLE_PRIOR_POWER
        return self.draft_with_fitted_light(
            sample, start, self.engine.setup.air, prior_strength=prior_strength
        )

    def _options(self, single_image: bool) -> TrainingOptions:
        """Return the options for one set of networks, including the networks to fine-tune."""
        options = TrainingOptions(n_threads=count_threads(self.gammas[0].n_jobs))
        current = self._current_calibration
        if not self._fine_tunes_networks:
            return options

        stereo_name, single_name = PIXEL_NETWORKS
        networks = current.single_networks if single_image else current.networks
        pixel_network = current.pixel_networks.get(single_name if single_image else stereo_name)
        if not self.engine.estimator.match.classifies:
            # The gamma/hadron separation and the pixel network do not hold for these telescopes.
            networks = {name: networks[name] for name in networks if "gammaness" not in name}
            pixel_network = None
        return options._replace(pretrained=TrainedNetworks(networks, pixel_network))

    def _measure_cosmic_rays(self, calibration: Calibration) -> dict[str, list[float]]:
        """Return the reference for ``ctapipe-3dmodel-check``, from protons in the whole array."""
        files = []
        for file in self.protons:
            if np.array_equal(file.context.engine.tel_ids, self.engine.tel_ids):
                context = replace(file.context, engine=self.build_engine(file, calibration))
                files.append((file.path, context))
        return measure_cosmic_ray_reference(files, self.gammas[0].n_jobs)

    def make_draft(self, light: LightModelParameters | None) -> Calibration:
        """Return a draft for this instrument, whose telescopes have no fitted response yet.

        Its neural networks and its range are still those of the current calibration.

        Parameters
        ----------
        light
            The light model, or ``None`` for the paper's model.
        """
        return replace(
            self._current_calibration,
            instrument=self.engine.instrument,
            light=light,
            version=VERSION,
            general=False,
            scaled_thresholds=self._scales_thresholds,
            report={},
            cosmic_rays={},
            air=self.engine.setup.air,
            transfers=light is not None,
        )

    def build_engine(self, file: TrainingFile, draft: Calibration) -> Engine:
        """Return an engine that reconstructs a file with a draft calibration.

        Parameters
        ----------
        file
            One of the simulations.
        draft
            Replaces the current calibration.
        """
        engine = file.context.engine
        match = compare_instruments(engine.instrument, draft.instrument)
        array = build_telescope_array(engine.subarray, engine.settings.telescopes, engine.warn.log)
        setup = build_fit_setup(array, engine.setup.air, engine.settings, draft, match)
        # The refined model is always trained on single images too. The paper's cannot fit them.
        min_images = 1 if draft.light else max(setup.min_images, MIN_STEREO_IMAGES)
        estimator = ESTIMATORS[draft.instrument.model](draft, match, engine.warn)
        return replace(engine, setup=setup._replace(min_images=min_images), estimator=estimator)

    def events(self, files: Sequence[TrainingFile], draft: Calibration) -> EventColumns:
        """Reconstruct some files, and return the features and labels of their valid events.

        Parameters
        ----------
        files
            Simulations of one particle type.
        draft
            The calibration to fit with. If it is for the refined model, the events are augmented.
        """
        pixel_fraction = _fraction_within(self.pixel_events, files)
        parts = []
        for file in self.progress(files, "Gamma rays" if files[0].gammas else "Protons"):
            engine = self.build_engine(file, draft)
            if file.has_images:
                variants = partial(augment_batch, engine.setup) if draft.light else no_augmentation
                parts.append(file.fit(engine, variants, pixel_fraction))
            else:
                parts.append(file.read_stored_results(engine))
        return concatenate_events(parts)

    def collect_light_sample(self, draft: Calibration) -> LightSample:
        """Return a random subsample of the gamma rays for the fit of the light model.

        The held-out showers are left out, so that the report is not measured on training data.

        Parameters
        ----------
        draft
            A draft for the refined model.
        """
        training_fraction = 1 - HELD_OUT_FRACTION
        probability = _fraction_within(self.light_events, self.gammas) / training_fraction
        min_images = min(len(self.engine.instrument.telescopes), MIN_STEREO_IMAGES)
        rng = np.random.default_rng(0)
        samples = []
        for file in self.progress(self.gammas, "Images"):
            engine = self.build_engine(file, draft)
            setup = engine.setup
            if setup.refined is None:
                continue
            # Each telescope counts as its twin (its counterpart): one of the same type in the
            # calibrated instrument. So the file's array may be a part of it, or be rotated.
            twins = engine.estimator.match.counterparts
            indices = np.array([draft.instrument.telescopes.index(twin) for twin in twins if twin])
            for batch, truth in file.batches():
                is_drawn = rng.random(len(batch.events)) < probability
                batch.events["status"][~is_drawn | is_held_out(truth["shower"])] = SKIPPED
                samples.append(
                    make_light_sample(setup, setup.refined, batch, truth, indices, min_images)
                )

        n_events = sum(len(sample.fit_frames) for sample in samples)
        _require_enough(int(n_events / training_fraction), "gamma rays with a true X_max")
        return concatenate_light_samples(samples)

    def draft_with_fitted_light(
        self,
        sample: LightSample,
        start: LightModelParameters,
        air: AtmosphereTable,
        frozen: np.ndarray | None = None,
        prior_strength: float = 1.0,
    ) -> Calibration:
        """Return a draft with the telescopes' fitted response, and with a light model.

        The light model is fitted too if ``fit_light`` is true, and is ``start`` otherwise.

        Parameters
        ----------
        sample, start, air, frozen, prior_strength
            As for `fit_light_model`.
        """
        instrument = self.engine.instrument
        telescope_types = telescope_type_indices(instrument)
        n_rounds = self.light_rounds if self.fit_light else _RESPONSE_ONLY_ROUNDS
        rounds = self.progress(range(1, n_rounds + 1), "Light model")
        light, responses = fit_light_model(
            sample, telescope_types, start, air, rounds, self.fit_light, frozen, prior_strength
        )
        telescopes = [
            telescope._replace(response=responses.export_response(telescope_type))
            for telescope, telescope_type in zip(
                instrument.telescopes, telescope_types, strict=True
            )
        ]
        return replace(
            self.make_draft(light), instrument=replace(instrument, telescopes=telescopes)
        )


def complete_calibration(
    draft: Calibration, gammas: EventColumns, network_sets: Sequence[TrainedNetworks]
) -> Calibration:
    """Return a draft of the refined model with its neural networks and its range of validity.

    Parameters
    ----------
    draft
        Has the light model and the telescopes' response.
    gammas
        The training events, which define the range.
    network_sets
        The networks for stereo events, and those for single images.
    """
    stereo, single_image = network_sets
    pixel_networks = {
        name: trained.pixel_network
        for name, trained in zip(PIXEL_NETWORKS, network_sets, strict=True)
        if trained.pixel_network is not None
    }
    return replace(
        draft,
        range=validity_range(gammas),
        networks=stereo.networks,
        single_networks=single_image.networks,
        pixel_networks=pixel_networks,
    )


def _fraction_within(max_events: int, files: Sequence[TrainingFile]) -> float:
    """Return the fraction of the files' events that makes ``max_events``. It may exceed 1."""
    n_events = sum(len(file) for file in files)
    return max_events / max(n_events, 1)


def _require_enough(n_events: int, description: str) -> None:
    if n_events < MIN_TRAINING_EVENTS:
        raise ToolConfigurationError(
            f"Only {n_events} {description} are usable, and a calibration needs at least "
            f"{MIN_TRAINING_EVENTS}. Give more simulations."
        )
