"""Measure how a calibration for VERITAS improves with its showers, and what it costs."""

import argparse
import os
import subprocess
import tempfile
from pathlib import Path

from common import CONFIGS, MANUAL, publish, reconstruct  # isort: skip

from score import score
from simulations import Simulations

#: The training file's simulated showers and its events.
SHOWERS, EVENTS = 750, 3835
FIGURES = {
    "r68_over_hillas_all": "68 % radius over Hillas's",
    "energy_resolution": "Energy resolution",
    "one_minus_auc_over_forest": "1 − AUC over the forest's",
    "direction_coverage": "Direction covered",
}


def calibrate(data: Simulations, n_showers: int, output: Path) -> tuple[float, float]:
    """Calibrate on about so many gamma-ray showers; return processor seconds and peak MB."""
    gammas, protons = (data.stored(f"veritas/train_{p}_z20") for p in ("gamma", "proton"))
    command = ["ctapipe-3dmodel-calibrate", "-q", "--overwrite", "-c", CONFIGS["refined"]]
    command += ["--gamma", gammas, "--proton", protons, "-o", output, "--n-jobs", "1"]
    command += [f"--CalibrateTool.max_events={EVENTS * n_showers // SHOWERS}"]
    _, status, usage = os.wait4(subprocess.Popen(command, cwd=output.parent).pid, 0)
    if status:
        raise RuntimeError(f"{command} failed")
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024


def main() -> None:
    """Write the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    Simulations.add_arguments(parser)
    parser.add_argument("--output", type=Path, default=MANUAL)
    data, rows, costs = Simulations.from_arguments(args := parser.parse_args()), [], {}
    with tempfile.TemporaryDirectory() as name:
        for n_showers in (SHOWERS, 150, 75, 50, 0):
            folder, traits, cost = Path(name), {"optical_efficiency": 1.7}, ["–", "–"]
            if n_showers:
                path = data.cache / "veritas.json" if n_showers == SHOWERS else folder / "own.json"
                costs[n_showers], traits = (
                    calibrate(data, n_showers, path),
                    {"calibration_file": path},
                )
                cost = [
                    f"{a / b:.2f}" for a, b in zip(costs[n_showers], costs[SHOWERS], strict=True)
                ]
            pair = (
                reconstruct(data.test(p, "veritas"), folder / f"{p}.h5", **traits)
                for p in ("gamma", "proton")
            )
            found = score(*pair, data.shared / "data" / "veritas" / "peers.fits.gz")
            rows.insert(
                0, [n_showers or "0: the first look", *(f"{found[k]:.3f}" for k in FIGURES), *cost]
            )
            print(rows[0], flush=True)
    header = ["Showers", *FIGURES.values(), "Time, over that for all", "Memory, likewise"]
    note = "All showers take {:.0f} s of one core and {:.0f} MB.".format(*costs[SHOWERS])
    publish(args.output, "learning", header, rows, note)


if __name__ == "__main__":
    main()
