"""Measure the refined model by cross-validation on the training showers, with H.E.S.S. I.

One table is an ablation study: it shows what each ingredient of the model is worth. The other
shows the performance at each pointing. The neural networks are cross-validated in two folds, the
showers with even and with odd numbers. The light model is trained only on even showers. By default
the tables are written into docs/refined.md.

"Variant" means a changed model of `ablation_variants`. Only the column ``variant`` is something
else: it numbers the copies of an event that the data augmentation makes, and is 0 for the original.
"""

import argparse
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import NamedTuple

from common import MANUAL, NO_VALUE, ManualTable, publish  # isort: skip

import numpy as np
from ablation_variants import VARIANTS, Variant
from score import MIN_ENERGY_TEV
from simulations import Simulations
from traitlets.config import Config
from validation_figures import BRIGHT_INTENSITY_PE, cells, gammaness_cut

from ctapipe_3dmodel import ShowerModel3DReconstructor
from ctapipe_3dmodel.calibration.contents import Calibration
from ctapipe_3dmodel.core.camera.inputs import Batch
from ctapipe_3dmodel.performance.event_sample import EventSample
from ctapipe_3dmodel.performance.statistics import half_central_68, one_minus_auc
from ctapipe_3dmodel.reconstructor import get_reader_context
from ctapipe_3dmodel.training.estimator_training import train_refined
from ctapipe_3dmodel.training.event_columns import EventColumns, concatenate_events, select_rows
from ctapipe_3dmodel.training.initial_shape import initial_light_model
from ctapipe_3dmodel.training.recipe import Recipe
from ctapipe_3dmodel.training.trained_networks import TrainedNetworks
from ctapipe_3dmodel.training.training_events import TrainingFile
from ctapipe_3dmodel.training.training_options import TrainingOptions

#: The ablation counts events above this mean image intensity, in photoelectrons. That is about
#: where the Hillas reconstruction starts.
MIN_INTENSITY_PE = 55.0
#: The setting ``light_events`` of the training. It is below the default, to save time: the light
#: model is trained for the baseline and for four variants.
LIGHT_MODEL_EVENTS = 12_000
#: The setting ``light_rounds``, which is below the default too.
LIGHT_MODEL_ROUNDS = 16
#: The columns that are compared, each with the value that an event gets if a variant loses it.
#: ``theta`` is the direction error in radians, ``core_error`` is in metres, and ``energy_error``
#: is ln(E / E_true).
WORST_VALUES = {"theta": 1e9, "core_error": 1e9, "energy_error": 1e9, "gammaness": -1}
#: The energy threshold rises with the zenith angle ζ about as 1 / cos(ζ) to this power.
THRESHOLD_EXPONENT = 2.5
#: Protons are counted for a pointing if their zenith angle is this close to it, in degrees.
PROTON_ZENITH_TOLERANCE_DEG = 2


class Particles(NamedTuple):
    """The events of both particles."""

    gammas: EventColumns
    protons: EventColumns


class EvenShowersFile(TrainingFile):
    """A training file of which only the even showers train the light model."""

    def batches(self) -> Iterator[tuple[Batch, EventColumns]]:
        """Set the true X_max of the odd showers to 0, so that the light model's fit skips them."""
        for batch, truth in super().batches():
            is_odd = truth["shower"] % 2 == 1
            yield batch, truth | {"x_max": np.where(is_odd, 0, truth["x_max"])}


def open_training_files(data: Simulations, particle: str) -> list[TrainingFile]:
    """Return the training files of one particle, as the H.E.S.S. I telescopes see them."""
    config = Config({"EventSource": {"allowed_tels": [1, 2, 3, 4]}})
    files = []
    for path in data.training_files(particle):
        reconstructor = ShowerModel3DReconstructor.from_file(path, model="refined", config=config)
        files.append(EvenShowersFile(path, get_reader_context(reconstructor), particle == "gamma"))
    return files


def is_dark_night(file: TrainingFile) -> bool:
    """Tell whether a file was recorded under the conditions that the tables show."""
    return "dark" in file.path.name


def is_brighter_than(events: EventColumns | EventSample, intensity_pe: float) -> np.ndarray:
    """Tell which events have a mean image intensity above a limit."""
    log_mean_intensity = events["log_intensity"] + np.log(events["inverse_images"])
    return log_mean_intensity > np.log(intensity_pe)


def predict_held_out(networks: TrainedNetworks, events: EventColumns, fold: int) -> EventColumns:
    """Apply the networks of one fold to the other fold's events, without their augmented copies."""
    is_held_out = (events["shower"] % 2 != fold) & (events["variant"] == 0)
    predicted = networks.predict(select_rows(events, is_held_out))
    columns = {name: values for name, values in predicted.items() if values.dtype != object}
    columns["core_error"] = np.abs(predicted["core_residual"])
    columns["energy_error"] = -predicted["energy_residual"]
    return columns


def cross_validate(events: Particles, use_shift: bool = True) -> Particles:
    """Return every event as it is predicted by networks that were trained on the other fold."""

    def run_fold(fold: int) -> Particles:
        gammas = select_rows(events.gammas, events.gammas["shower"] % 2 == fold)
        protons = select_rows(events.protons, events.protons["shower"] % 2 == fold)
        networks = train_refined(gammas, protons, TrainingOptions())
        if not use_shift:
            del networks.networks["shift"]
        return Particles(
            predict_held_out(networks, events.gammas, fold),
            predict_held_out(networks, events.protons, fold),
        )

    with ThreadPoolExecutor(2) as pool:
        even, odd = pool.map(run_fold, (0, 1))
    return Particles(
        concatenate_events([even.gammas, odd.gammas]),
        concatenate_events([even.protons, odd.protons]),
    )


def pair_with_baseline(baseline: EventColumns, variant: EventColumns) -> EventSample:
    """Return the baseline's events above `MIN_INTENSITY_PE`, beside a variant's results.

    The baseline is the unchanged model without its pixel network. The variant's columns are called
    ``variant NAME``.
    """
    baseline = select_rows(baseline, is_brighter_than(baseline, MIN_INTENSITY_PE))
    variant_events = zip(variant["shower"], variant["throw"], strict=True)
    row_of_event = {event: row for row, event in enumerate(variant_events)}
    # A lost event points to the last row, which is appended below with the worst values.
    baseline_events = zip(baseline["shower"], baseline["throw"], strict=True)
    rows = [row_of_event.get(event, -1) for event in baseline_events]

    columns = {"shower": baseline["shower"], "true_log_energy": baseline["true_log_energy"]}
    for name, worst_value in WORST_VALUES.items():
        columns[name] = baseline[name]
        columns[f"variant {name}"] = np.append(variant[name], worst_value)[rows]
    return EventSample(columns)


def ablation_figures(gammas: EventSample, protons: EventSample, prefix: str) -> np.ndarray:
    """Return the angular, core and energy resolution, and 1 − AUC, of columns with a prefix."""
    above_threshold = gammas["true_log_energy"] > np.log(MIN_ENERGY_TEV)
    return np.array(
        [
            np.quantile(gammas[f"{prefix}theta"], 0.68),
            np.quantile(gammas[f"{prefix}core_error"], 0.68),
            half_central_68(gammas[f"{prefix}energy_error"][above_threshold]),
            one_minus_auc(gammas[f"{prefix}gammaness"], protons[f"{prefix}gammaness"]),
        ]
    )


def loss_in_percent(gammas: EventSample, protons: EventSample) -> np.ndarray:
    """Return by how many percent each figure of a variant is worse than the baseline's."""
    variant = ablation_figures(gammas, protons, prefix="variant ")
    baseline = ablation_figures(gammas, protons, prefix="")
    return 100 * (variant / baseline - 1)


def pointing_figures(gammas: EventSample, cut: float) -> list[float]:
    """Return the figures of one row of the table of pointings. ``cut`` is on the gammaness."""
    log_cos_zenith = np.log(np.cos(gammas["pointing_zenith"]))
    log_threshold = np.log(MIN_ENERGY_TEV) - THRESHOLD_EXPONENT * log_cos_zenith
    above_threshold = gammas.where(gammas["true_log_energy"] > log_threshold)
    is_bright = is_brighter_than(gammas, BRIGHT_INTENSITY_PE)
    return [
        np.degrees(np.quantile(above_threshold["theta"], 0.68)),
        np.mean(gammas["theta"] < gammas["radius"]),
        np.median(above_threshold["energy_error"]),
        half_central_68(above_threshold["energy_error"]),
        np.mean(gammas["gammaness"][is_bright] > cut),
    ]


def rounded_zenith_deg(sample: EventSample) -> np.ndarray:
    """Return the zenith angle of each event's pointing, in whole degrees."""
    return np.round(np.degrees(sample["pointing_zenith"]))


class Ablation:
    """Trains the variants of the refined model, and makes the two tables."""

    def __init__(self, data: Simulations) -> None:
        self._recipe = Recipe(
            open_training_files(data, "gamma"),
            open_training_files(data, "proton"),
            light_events=LIGHT_MODEL_EVENTS,
            light_rounds=LIGHT_MODEL_ROUNDS,
            from_scratch=True,
        )

    def _train_light_model(self, variant: Variant) -> Calibration:
        start = initial_light_model(variant.components)
        is_fixed = np.zeros(start.shape.shape, bool)
        if variant.fixed is not None:
            properties, features, values = variant.fixed
            start.shape[:, properties, features] = values
            is_fixed[:, properties, features] = True
        recipe = self._recipe
        sample = recipe.collect_light_sample(recipe.make_draft(start))
        return recipe.draft_with_fitted_light(
            sample, start, recipe.engine.setup.air, frozen=is_fixed
        )

    @cached_property
    def _baseline_light_model(self) -> Calibration:
        return self._train_light_model(Variant())

    def _fit_dark_night(
        self, files: list[TrainingFile], calibration: Calibration, variant: Variant
    ) -> EventColumns:
        def without_augmentation(batch: Batch, _: object) -> list[Batch]:
            if variant.use_times:
                return [batch]
            return [batch._replace(time=np.zeros_like(batch.time))]

        parts = []
        for file in filter(is_dark_night, files):
            engine = self._recipe.build_engine(file, calibration)
            engine = replace(engine, setup=variant.change_setup(engine.setup))
            pixel_fraction = 1.0 if variant.use_pixel_network else 0.0
            parts.append(file.fit(engine, without_augmentation, pixel_fraction=pixel_fraction))
        return concatenate_events(parts)

    def _evaluate(self, variant: Variant) -> Particles:
        if variant.needs_training:
            calibration = self._train_light_model(variant)
        else:
            calibration = self._baseline_light_model
        events = Particles(
            self._fit_dark_night(self._recipe.gammas, calibration, variant),
            self._fit_dark_night(self._recipe.protons, calibration, variant),
        )
        return cross_validate(events, variant.use_shift)

    def ingredients(self) -> ManualTable:
        """Give each variant's loss in percent, with errors from a paired bootstrap."""
        baseline = self._evaluate(Variant())
        rows = []
        for label, variant in VARIANTS.items():
            outcome = self._evaluate(variant)
            gammas = pair_with_baseline(baseline.gammas, outcome.gammas)
            protons = pair_with_baseline(baseline.protons, outcome.protons)
            rows.append([label, *cells(loss_in_percent, gammas, protons)])
            print(rows[-1], flush=True)
        header = ["Change", "Angular resolution", "Core error", "Energy resolution", "1 − AUC"]
        return ManualTable(header, rows)

    def _fit_all_conditions(self, files: list[TrainingFile]) -> EventColumns:
        """Return the stereo events of all files with their augmented copies, as for training."""
        parts = []
        for file in files:
            events = self._recipe.events([file], self._baseline_light_model)
            events["is_dark"] = np.full(len(events["shower"]), is_dark_night(file))
            parts.append(events)
        events = concatenate_events(parts)
        return select_rows(events, events["inverse_images"] < 1)

    def sky(self) -> ManualTable:
        """Give the dark night's figures at each pointing, with one cut on the gammaness."""
        predicted = cross_validate(
            Particles(
                self._fit_all_conditions(self._recipe.gammas),
                self._fit_all_conditions(self._recipe.protons),
            )
        )
        gammas = EventSample(predicted.gammas).where(predicted.gammas["is_dark"])
        protons = EventSample(predicted.protons).where(predicted.protons["is_dark"])
        gamma_zenith = rounded_zenith_deg(gammas)
        sets_the_cut = is_brighter_than(gammas, BRIGHT_INTENSITY_PE) & (gamma_zenith == 20)
        cut = gammaness_cut(gammas["gammaness"][sets_the_cut])

        rows = []
        for zenith in np.unique(gamma_zenith):
            at_pointing = gammas.where(gamma_zenith == zenith)
            azimuth = np.degrees(np.median(at_pointing["pointing_azimuth"]))
            gamma_cells = cells(partial(pointing_figures, cut=cut), at_pointing)

            is_near = np.abs(rounded_zenith_deg(protons) - zenith) <= PROTON_ZENITH_TOLERANCE_DEG
            counted = protons.where(is_near & is_brighter_than(protons, BRIGHT_INTENSITY_PE))
            n_selected = np.sum(counted["gammaness"] > cut)
            proton_cell = f"{n_selected} of {len(counted)}" if is_near.any() else NO_VALUE
            rows.append([f"{zenith:.0f}°", f"{azimuth:.0f}°", *gamma_cells, proton_cell])
        header = [
            "Zenith",
            "Azimuth",
            "Angular resolution / deg",
            "Direction coverage",
            "Energy bias",
            "Energy resolution",
            "Gamma efficiency",
            "Protons selected",
        ]
        return ManualTable(header, rows)


def main() -> None:
    """Write the chosen tables."""
    tables = {"ingredients": Ablation.ingredients, "sky": Ablation.sky}
    parser = argparse.ArgumentParser(description=__doc__)
    Simulations.add_arguments(parser)
    parser.add_argument(
        "--output", type=Path, default=MANUAL, help="folder of the pages to change; default docs/"
    )
    parser.add_argument(
        "--only", nargs="+", choices=tables, default=list(tables), help="make only these tables"
    )
    args = parser.parse_args()
    ablation = Ablation(Simulations.from_arguments(args))
    with np.errstate(all="ignore"):
        for name in args.only:
            make_table = tables[name]
            publish(args.output, name, make_table(ablation))


if __name__ == "__main__":
    main()
