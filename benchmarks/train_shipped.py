"""Make the four calibrations for H.E.S.S. that come with the package."""

import argparse

from common import CONFIGS, ROOT, run  # isort: skip

from simulations import Simulations

from ctapipe_3dmodel.tools.calibrate import CalibrateTool

NOTE = "CORSIKA showers in parametrised telescopes, not the H.E.S.S. collaboration's simulation."
FOLDER = ROOT / "ctapipe_3dmodel" / "resources"


def main() -> None:
    """Learn the light model from all five telescopes, and the rest for each array."""
    parser = argparse.ArgumentParser(description=__doc__)
    Simulations.add_arguments(parser)
    parser.add_argument("--keep-light", action="store_true", help="keep the light model")
    parser.add_argument("--only", nargs="+", help="such as hess1_refined")
    data = Simulations.from_arguments(args := parser.parse_args())
    light = f"--ShowerModel3DReconstructor.calibration_file={FOLDER / 'hess2_refined.json'}"
    four, protons = ("-t", 1, 2, 3, 4), ("--proton", *data.training("proton"))
    for name, options in {
        "hess2_refined": (*protons, *("--no-fit-light", light) * args.keep_light),
        "hess1_refined": (*protons, *four, "--no-fit-light", light),
        "hess2_paper": (),
        "hess1_paper": four,
    }.items():
        if args.only and name not in args.only:
            continue
        config, output = CONFIGS[name.partition("_")[2]], FOLDER / f"{name}.json"
        common = (
            "--from-scratch",
            "-c",
            config,
            "-o",
            output,
            "--note",
            NOTE,
            "--gamma",
            *data.training("gamma"),
        )
        run(CalibrateTool(), data.cache, *common, *options)
        print(f"Wrote {output}", flush=True)


if __name__ == "__main__":
    main()
