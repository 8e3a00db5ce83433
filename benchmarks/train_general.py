"""Make the calibration for a first look on any array, and measure it by leaving one array out."""

import argparse
from dataclasses import replace
from functools import partial

from common import MANUAL, ROOT, publish  # isort: skip

import numpy as np
from simulations import Simulations

from ctapipe_3dmodel import ShowerModel3DReconstructor
from ctapipe_3dmodel.calibration.calibration_file import (
    Calibration,
    dump_calibration,
    read_calibration,
)
from ctapipe_3dmodel.calibration.choice import GENERAL_CALIBRATION, shipped_calibration
from ctapipe_3dmodel.engine.fit_setup import build_fit_setup
from ctapipe_3dmodel.instrument.array import build_telescope_array
from ctapipe_3dmodel.io.html_page import format_with_error
from ctapipe_3dmodel.reconstructor import get_reader_context
from ctapipe_3dmodel.training.augmentation import augment_batch, no_augmentation
from ctapipe_3dmodel.training.calibration_report import held_out_figures
from ctapipe_3dmodel.training.estimator_training import TrainingOptions
from ctapipe_3dmodel.training.recipe import complete_calibration, train_networks
from ctapipe_3dmodel.training.training_events import (
    EventColumns,
    TrainingFile,
    concatenate_events,
    select_rows,
)

#: Each type's throughput over H.E.S.S. I's, as a user would state it.
EFFICIENCY = [
    ("type", f"*_{name}{suffix}", value / 0.449)
    for name, value in {"HESS-I": 0.449, "HESS-II": 0.52, "LARGE": 0.72, "MEDIUM": 0.7}.items()
    for suffix in ("", "-COARSE")
]
#: The recordings of each family of arrays: pointings, conditions and array.
FAMILIES = {
    "hess": [
        *(("z20", "dark", "hess1"), ("z20", "field", "hess2"), ("sky", "dark", "hess2")),
        *(("sky", "moon", "hess2"), ("sky", "dark", "coarsehess")),
    ],
    "wide": [("z20", "dark", "wide"), ("z20", "field", "wide"), ("z20", "dark", "coarsewide")],
}
LEFT_OUT = {"hess1": "H.E.S.S. I", "hess2": "H.E.S.S. II", "wide": "13 telescopes of two types"}
PLAN, PARTICLES = TrainingOptions(general=True, pixels=False), ("gamma", "proton")
NOTE = "For any array. CORSIKA showers in several parametrised telescopes."
SOURCE = shipped_calibration("refined", "hess2")


def first_look(data: Simulations, sample: str, conditions: str, array: str) -> EventColumns:
    """Return a file's events as they are fitted in telescopes that no calibration knows."""
    path = data.recorded_file(sample, conditions, array)
    traits = {"model": "refined", "min_images": 1, "calibration_file": SOURCE}
    context = get_reader_context(
        ShowerModel3DReconstructor.from_file(path, optical_efficiency=EFFICIENCY, **traits)
    )
    engine, estimator = context.engine, context.engine.estimator
    unknown = estimator.match._replace(twins=[None] * len(engine.tel_ids), first_look="unknown")
    array = build_telescope_array(engine.subarray, engine.settings.telescopes, engine.warn.log)
    setup = build_fit_setup(
        array, engine.setup.air, engine.settings, estimator.calibration, unknown
    )
    variants = partial(augment_batch, setup, general=True) if "train" in sample else no_augmentation
    return TrainingFile(path, context, "gamma" in sample).fit(
        replace(engine, setup=setup), variants
    )


def training(data: Simulations, family: str) -> list[EventColumns]:
    """Return a family's gamma rays and protons."""
    return [
        concatenate_events(
            [first_look(data, f"train_{p}_{z}", *rest) for z, *rest in FAMILIES[family]]
        )
        for p in PARTICLES
    ]


def calibration(gammas: EventColumns, protons: EventColumns) -> Calibration:
    """Return H.E.S.S. II's light model and telescopes, with networks for any array."""
    both = [train_networks(gammas, protons, single, PLAN) for single in (False, True)]
    draft = complete_calibration(read_calibration(SOURCE, "refined"), gammas, both)
    names = (
        f"train_{p}_{'_'.join(row)}" for p in PARTICLES for f in FAMILIES.values() for row in f
    )
    return replace(
        draft,
        general=True,
        description=NOTE,
        inputs=[{"file": f"{name}.dl1.h5"} for name in names],
        # Other telescopes reach showers that ours do not. Their uncertainties are widened.
        range=draft.range._replace(offset_deg=[0, 6], impact_m=[0, 2000], energy_tev=[0.005, 1000]),
        report={},
    )


def main() -> None:
    """Write the file, and the table of the manual."""
    parser = argparse.ArgumentParser(description=__doc__)
    Simulations.add_arguments(parser)
    parser.add_argument("--no-table", action="store_true", help="only write the calibration")
    data = Simulations.from_arguments(args := parser.parse_args())
    families = {family: training(data, family) for family in FAMILIES}
    everything = map(concatenate_events, zip(*families.values(), strict=True))
    output = ROOT / "ctapipe_3dmodel" / "resources" / f"{GENERAL_CALIBRATION}_refined.json"
    output.write_text(dump_calibration(calibration(*everything)), encoding="utf-8")
    if args.no_table:
        return

    names, rows = ("r68_deg", "direction_coverage", "energy_resolution", "energy_bias"), []
    others = {"hess": families["wide"], "wide": families["hess"]}
    learned = {family: train_networks(*events, False, PLAN) for family, events in others.items()}
    for array, label in LEFT_OUT.items():
        tests = [first_look(data, f"test_{p}_z20", "dark", array) for p in PARTICLES]
        tests = [
            select_rows(t, (t["inverse_images"] < 1) & (t["log_light"] > np.log(60))) for t in tests
        ]
        found = held_out_figures(*map(learned[array[:4]].predicted, tests))
        rows.append(
            [label, *(format_with_error(*found[name]) for name in (*names, "one_minus_auc"))]
        )
    header = "68 % radius / deg", "Direction covered", "Energy resolution", "Energy bias", "1 − AUC"
    publish(MANUAL, "left_out", ["Array left out", *header], rows)


if __name__ == "__main__":
    main()
