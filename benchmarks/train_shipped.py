"""Make the four H.E.S.S. calibrations that come with the package.

The refined light model is trained once, with all five telescopes of H.E.S.S. II. The calibration
for H.E.S.S. I takes it over, so the order of the four matters.
"""

import argparse

from common import CONFIGS, ROOT, run  # isort: skip

from simulations import Simulations

from ctapipe_3dmodel.tools.calibrate import CalibrateTool

NOTE = "CORSIKA showers in parametrised telescopes, not the H.E.S.S. collaboration's simulation."
FOLDER = ROOT / "ctapipe_3dmodel" / "resources"
CALIBRATIONS = ("hess2_refined", "hess1_refined", "hess2_paper", "hess1_paper")


def calibrate(data: Simulations, name: str, keep_light: bool) -> None:
    """Train one calibration, and write it into the package."""
    array, model = name.split("_")
    output = FOLDER / f"{name}.json"
    options = ["--from-scratch", "--config", CONFIGS[model], "--output", output, "--note", NOTE]
    options += ["--gamma", *data.training_files("gamma")]
    if array == "hess1":
        options += ["--allowed-tels", 1, 2, 3, 4]
    if model == "refined":
        options += ["--proton", *data.training_files("proton")]
        if keep_light or array == "hess1":
            light_source = FOLDER / "hess2_refined.json"
            options += [
                "--no-fit-light",
                f"--ShowerModel3DReconstructor.calibration_file={light_source}",
            ]
    run(CalibrateTool(), data.cache, *options)
    print(f"Wrote {output}", flush=True)


def main() -> None:
    """Make the chosen calibrations."""
    parser = argparse.ArgumentParser(description=__doc__)
    Simulations.add_arguments(parser)
    parser.add_argument("--keep-light", action="store_true", help="keep the shipped light model")
    parser.add_argument("--only", nargs="+", choices=CALIBRATIONS, default=CALIBRATIONS)
    args = parser.parse_args()
    data = Simulations.from_arguments(args)
    for name in CALIBRATIONS:
        if name in args.only:
            calibrate(data, name, args.keep_light)


if __name__ == "__main__":
    main()
