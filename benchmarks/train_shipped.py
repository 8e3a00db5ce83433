"""Make the four H.E.S.S. calibrations that come with the package.

This script overwrites hess2_refined.json, hess1_refined.json, hess2_paper.json and hess1_paper.json
in ctapipe_3dmodel/resources. Run train_general.py afterwards, because it reads the first of them.

The refined light model is trained once, with all five telescopes of H.E.S.S. II. The calibration
for H.E.S.S. I copies it from hess2_refined.json, so the order of the four matters. With
--keep-light the light model is not trained at all: both refined calibrations copy it from the
existing hess2_refined.json. The telescopes' response and the neural networks are always trained
anew.
"""

import argparse

from common import CONFIGS, ROOT, run  # isort: skip

from simulations import Simulations

from ctapipe_3dmodel.tools.calibrate import CalibrateTool

#: The description that is stored in each calibration.
NOTE = "CORSIKA showers in parametrised telescopes, not the H.E.S.S. collaboration's simulation."
FOLDER = ROOT / "ctapipe_3dmodel" / "resources"
#: The files' names, as ARRAY_MODEL, in the order in which they are made.
CALIBRATIONS = ("hess2_refined", "hess1_refined", "hess2_paper", "hess1_paper")


def calibrate(data: Simulations, name: str, keep_light: bool) -> None:
    """Train one of `CALIBRATIONS`, and overwrite its file in the package."""
    array, model = name.split("_")
    output = FOLDER / f"{name}.json"
    options = ["--from-scratch", "--config", CONFIGS[model], "--output", output, "--note", NOTE]
    options += ["--gamma", *data.training_files("gamma")]
    if array == "hess1":
        options += ["--allowed-tels", 1, 2, 3, 4]
    if model == "refined":
        options += ["--proton", *data.training_files("proton")]
        if keep_light or array == "hess1":
            # --no-fit-light copies the light model from calibration_file. --from-scratch still
            # holds for the rest: the telescopes' response and the neural networks are trained anew.
            light_source = FOLDER / "hess2_refined.json"
            options += [
                "--no-fit-light",
                f"--ShowerModel3DReconstructor.calibration_file={light_source}",
            ]
    run(CalibrateTool(), data.cache, *options)
    print(f"Wrote {output}", flush=True)


def main() -> None:
    """Make the chosen calibrations."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    Simulations.add_arguments(parser)
    parser.add_argument(
        "--keep-light",
        action="store_true",
        help="copy the light model from the existing hess2_refined.json, and do not train it",
    )
    parser.add_argument(
        "--only", nargs="+", choices=CALIBRATIONS, default=CALIBRATIONS, help="make only these"
    )
    args = parser.parse_args()
    data = Simulations.from_arguments(args)
    for name in CALIBRATIONS:
        if name in args.only:
            calibrate(data, name, args.keep_light)


if __name__ == "__main__":
    main()
