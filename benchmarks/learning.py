"""Measure how a calibration for VERITAS improves with the number of showers, and what it costs.

The first row of the table is the first look, which uses the shipped general calibration. The
calibration on all showers replaces veritas.json in the cache. This script needs Linux.
"""

import argparse
import os
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

from common import CONFIGS, MANUAL, NO_VALUE, ManualTable, publish, reconstruct  # isort: skip

from score import score
from simulations import VERITAS_OPTICAL_EFFICIENCY, Simulations

#: The number of simulated showers in the gamma-ray training file, whether they triggered or not.
ALL_SHOWERS = 750
#: The number of events in that file. One shower can give several events.
ALL_EVENTS = 3835
#: The smaller numbers of showers that are tried.
FEWER_SHOWERS = (50, 75, 150)
#: The figures of score.py that the table shows, with their headings.
FIGURES = {
    "r68_over_hillas_all": "Angular resolution, relative to Hillas",
    "energy_resolution": "Energy resolution",
    "one_minus_auc_over_forest": "1 − AUC, relative to the random forest",
    "direction_coverage": "Direction coverage",
}


class TrainingCost(NamedTuple):
    """The resources that a calibration took."""

    processor_seconds: float
    peak_memory_mb: float


def calibrate(data: Simulations, n_showers: int, output: Path) -> TrainingCost:
    """Calibrate on about ``n_showers`` gamma-ray showers, in a process of its own.

    The protons are limited to the same number of events as the gamma rays.
    """
    command = [
        "ctapipe-3dmodel-calibrate",
        "--quiet",
        "--overwrite",
        "--n-jobs=1",
        f"--config={CONFIGS['refined']}",
        f"--gamma={data.stored_file('veritas/train_gamma_z20')}",
        f"--proton={data.stored_file('veritas/train_proton_z20')}",
        f"--output={output}",
        f"--CalibrateTool.max_events={ALL_EVENTS * n_showers // ALL_SHOWERS}",
    ]
    process = subprocess.Popen(command, cwd=output.parent)
    _, status, usage = os.wait4(process.pid, 0)
    if status != 0:
        raise RuntimeError(f"This command failed: {' '.join(command)}")
    return TrainingCost(usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024)


def score_test_files(data: Simulations, folder: Path, **traits: object) -> list[str]:
    """Reconstruct the VERITAS test files, and return the cells for `FIGURES`."""
    gammas = reconstruct(data.test_file("gamma", "veritas"), folder / "gamma.h5", **traits)
    protons = reconstruct(data.test_file("proton", "veritas"), folder / "proton.h5", **traits)
    figures = score(gammas, protons, data.shared / "data" / "veritas" / "peers.fits.gz")
    return [f"{figures[name]:.3f}" for name in FIGURES]


def learning_curve(data: Simulations, folder: Path) -> ManualTable:
    """Return the table: the first look, and then calibrations on more and more showers."""
    first_look = score_test_files(data, folder, optical_efficiency=VERITAS_OPTICAL_EFFICIENCY)
    rows = [["0: the first look", *first_look, NO_VALUE, NO_VALUE]]

    # The other benchmarks find the full calibration in the cache.
    full_calibration = data.cache / "veritas.json"
    full_cost = calibrate(data, ALL_SHOWERS, full_calibration)
    for n_showers in (*FEWER_SHOWERS, ALL_SHOWERS):
        if n_showers == ALL_SHOWERS:
            calibration = full_calibration
            cost = full_cost
        else:
            calibration = folder / "calibration.json"
            cost = calibrate(data, n_showers, calibration)
        rows.append(
            [
                n_showers,
                *score_test_files(data, folder, calibration_file=calibration),
                f"{cost.processor_seconds / full_cost.processor_seconds:.2f}",
                f"{cost.peak_memory_mb / full_cost.peak_memory_mb:.2f}",
            ]
        )
        print(rows[-1], flush=True)

    header = ["Showers", *FIGURES.values(), "Relative time", "Relative memory"]
    note = (
        f"All showers take {full_cost.processor_seconds:.0f} s of one core and "
        f"{full_cost.peak_memory_mb:.0f} MB."
    )
    return ManualTable(header, rows, note)


def main() -> None:
    """Write the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    Simulations.add_arguments(parser)
    parser.add_argument(
        "--output", type=Path, default=MANUAL, help="folder of the pages to change; default docs/"
    )
    args = parser.parse_args()
    data = Simulations.from_arguments(args)
    with tempfile.TemporaryDirectory() as folder:
        publish(args.output, "learning", learning_curve(data, Path(folder)))


if __name__ == "__main__":
    main()
