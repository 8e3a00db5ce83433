"""Make the general calibration, which gives a first look on any array, and measure it.

A first look is the approximate reconstruction of an array that has no calibration of its own.
This script overwrites ctapipe_3dmodel/resources/general_refined.json, and a table in docs/.

The calibration copies the light model and the telescopes from hess2_refined.json, so run
train_shipped.py first. Its neural networks are trained on two families of arrays, each array
fitted as if its telescopes were unknown. For the table, further networks are trained on one family
and tested on the other (leave-one-out cross-validation).
"""

import argparse
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from common import MANUAL, ROOT, ManualTable, publish  # isort: skip

import numpy as np
from photon_detection import OPTICS
from simulations import Simulations
from telescopes import HESS1

from ctapipe_3dmodel import ShowerModel3DReconstructor
from ctapipe_3dmodel.calibration.calibration_file import dump_calibration, read_calibration
from ctapipe_3dmodel.calibration.choice import GENERAL_CALIBRATION, shipped_calibration
from ctapipe_3dmodel.calibration.contents import Calibration
from ctapipe_3dmodel.engine.engine import Engine
from ctapipe_3dmodel.engine.fit_setup import build_fit_setup
from ctapipe_3dmodel.instrument.array import build_telescope_array
from ctapipe_3dmodel.io.html_page import format_with_error
from ctapipe_3dmodel.reconstructor import get_reader_context
from ctapipe_3dmodel.training.augmentation import augment_batch, no_augmentation
from ctapipe_3dmodel.training.calibration_report import held_out_figures
from ctapipe_3dmodel.training.estimator_training import train_networks
from ctapipe_3dmodel.training.event_columns import EventColumns, concatenate_events, select_rows
from ctapipe_3dmodel.training.recipe import complete_calibration
from ctapipe_3dmodel.training.training_events import TrainingFile
from ctapipe_3dmodel.training.training_options import TrainingOptions


class RecordingVariant(NamedTuple):
    """One way of recording the training showers. See `Simulations.recorded_file`."""

    #: ``z20`` for a zenith angle of 20°, and ``sky`` for many pointings.
    pointings: str
    conditions: str
    array: str


class TrainingSample(NamedTuple):
    """The fitted events of both particles."""

    gammas: EventColumns
    protons: EventColumns


#: The training recordings of each family of arrays.
FAMILIES = {
    "hess": [
        RecordingVariant("z20", "dark", "hess1"),
        RecordingVariant("z20", "field", "hess2"),
        RecordingVariant("sky", "dark", "hess2"),
        RecordingVariant("sky", "moon", "hess2"),
        RecordingVariant("sky", "dark", "coarsehess"),
    ],
    "wide": [
        RecordingVariant("z20", "dark", "wide"),
        RecordingVariant("z20", "field", "wide"),
        RecordingVariant("z20", "dark", "coarsewide"),
    ],
}
#: The test arrays, each with its name in the manual and the family on which its networks train.
LEFT_OUT = {
    "hess1": ("H.E.S.S. I", "wide"),
    "hess2": ("H.E.S.S. II", "wide"),
    "wide": ("13 telescopes of two types", "hess"),
}
#: The figures in the table, with their headings.
FIGURES = {
    "r68_deg": "Angular resolution / deg",
    "direction_coverage": "Direction coverage",
    "energy_resolution": "Energy resolution",
    "energy_bias": "Energy bias",
    "one_minus_auc": "1 − AUC",
}
#: In a test event, the fitted model expects more than about this many photoelectrons per image.
MIN_TEST_INTENSITY_PE = 60
#: The pixel network depends on details of a camera, so a general calibration has none.
TRAINING_OPTIONS = TrainingOptions(general=True, pixels=False)
#: The description that is stored in the calibration.
NOTE = "For any array. CORSIKA showers in several parametrised telescopes."
LIGHT_MODEL_SOURCE = shipped_calibration("refined", "hess2")


def optical_efficiencies() -> list[tuple[str, str, float]]:
    """Return the trait ``optical_efficiency``: each type's throughput relative to H.E.S.S. I."""
    rules = []
    for telescope, optics in OPTICS.items():
        efficiency = optics.throughput / OPTICS[HESS1].throughput
        rules.append(("type", f"*_{telescope.name}", efficiency))
        rules.append(("type", f"*_{telescope.name}-COARSE", efficiency))
    return rules


def with_unknown_telescopes(engine: Engine) -> Engine:
    """Return an engine that fits as if its calibration knew none of the telescopes."""
    estimator = engine.estimator
    match = estimator.match._replace(
        counterparts=[None] * len(engine.tel_ids), first_look="unknown"
    )
    array = build_telescope_array(engine.subarray, engine.settings.telescopes, engine.warn.log)
    setup = build_fit_setup(array, engine.setup.air, engine.settings, estimator.calibration, match)
    return replace(engine, setup=setup)


def fit_first_look(data: Simulations, sample: str, conditions: str, array: str) -> EventColumns:
    """Fit a recording as a first look. Training samples are augmented."""
    path = data.recorded_file(sample, conditions, array)
    reconstructor = ShowerModel3DReconstructor.from_file(
        path,
        model="refined",
        min_images=1,
        calibration_file=LIGHT_MODEL_SOURCE,
        optical_efficiency=optical_efficiencies(),
    )
    context = get_reader_context(reconstructor)
    engine = with_unknown_telescopes(context.engine)
    if sample.startswith("train"):
        augmentation = partial(augment_batch, engine.setup, general=True)
    else:
        augmentation = no_augmentation
    return TrainingFile(path, context, "gamma" in sample).fit(engine, augmentation)


def fit_family(data: Simulations, recordings: list[RecordingVariant]) -> TrainingSample:
    """Fit the training showers of one family of arrays."""

    def fit_particle(particle: str) -> EventColumns:
        parts = [
            fit_first_look(data, f"train_{particle}_{pointings}", conditions, array)
            for pointings, conditions, array in recordings
        ]
        return concatenate_events(parts)

    return TrainingSample(fit_particle("gamma"), fit_particle("proton"))


def input_records() -> list[dict[str, str]]:
    """Return the list of training files that the calibration records."""
    records = []
    for particle in ("gamma", "proton"):
        for recordings in FAMILIES.values():
            for pointings, conditions, array in recordings:
                records.append(
                    {"file": f"train_{particle}_{pointings}_{conditions}_{array}.dl1.h5"}
                )
    return records


def train_calibration(families: list[TrainingSample]) -> Calibration:
    """Train the neural networks on all families, and return the general calibration."""
    gammas = concatenate_events([family.gammas for family in families])
    protons = concatenate_events([family.protons for family in families])
    networks = [
        train_networks(gammas, protons, single_images, TRAINING_OPTIONS)
        for single_images in (False, True)
    ]
    start = read_calibration(LIGHT_MODEL_SOURCE, "refined")
    calibration = complete_calibration(start, gammas, networks)
    # Other telescopes see showers beyond the simulated range. Those get wider uncertainties.
    wide_range = calibration.range._replace(
        offset_deg=[0, 6], impact_m=[0, 2000], energy_tev=[0.005, 1000]
    )
    return replace(
        calibration,
        general=True,
        description=NOTE,
        inputs=input_records(),
        range=wide_range,
        report={},
    )


def fit_test_events(data: Simulations, particle: str, array: str) -> EventColumns:
    """Return an array's stereo test events above `MIN_TEST_INTENSITY_PE`."""
    events = fit_first_look(data, f"test_{particle}_z20", "dark", array)
    is_stereo = events["inverse_images"] < 1
    is_bright = events["log_light"] > np.log(MIN_TEST_INTENSITY_PE)
    return select_rows(events, is_stereo & is_bright)


def left_out_table(data: Simulations, families: dict[str, TrainingSample]) -> ManualTable:
    """Test each array with neural networks that were trained only on the other family."""
    single_images = False
    trained_on = {
        name: train_networks(family.gammas, family.protons, single_images, TRAINING_OPTIONS)
        for name, family in families.items()
    }
    rows = []
    for array, (label, training_family) in LEFT_OUT.items():
        networks = trained_on[training_family]
        gammas = networks.predict(fit_test_events(data, "gamma", array))
        protons = networks.predict(fit_test_events(data, "proton", array))
        figures = held_out_figures(gammas, protons)
        rows.append([label, *(format_with_error(*figures[name]) for name in FIGURES)])
    return ManualTable(["Array left out", *FIGURES.values()], rows)


def main() -> None:
    """Write the calibration into the package, and the table into the manual."""
    parser = argparse.ArgumentParser(description=__doc__)
    Simulations.add_arguments(parser)
    parser.add_argument("--no-table", action="store_true", help="only write the calibration")
    args = parser.parse_args()
    data = Simulations.from_arguments(args)

    families = {name: fit_family(data, recordings) for name, recordings in FAMILIES.items()}
    calibration = train_calibration(list(families.values()))
    output = ROOT / "ctapipe_3dmodel" / "resources" / f"{GENERAL_CALIBRATION}_refined.json"
    output.write_text(dump_calibration(calibration), encoding="utf-8")
    if not args.no_table:
        publish(MANUAL, "left_out", left_out_table(data, families))


if __name__ == "__main__":
    main()
