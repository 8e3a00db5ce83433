"""Measure which instrument faults ctapipe-3dmodel-check finds, and how well it corrects them.

The check sees one run of cosmic rays. Its corrections are applied to gamma rays and protons with
the same faults, and the results are compared with those of the fault-free instrument. Where
the check should exclude a telescope, they are compared with the fault-free instrument without that
telescope. Faults that need no correction are reconstructed without a check.
"""

import argparse
import tempfile
from collections import defaultdict
from pathlib import Path
from typing import Any, NamedTuple

from common import MANUAL, ManualTable, publish, reconstruct  # isort: skip

import numpy as np
from astropy.table import Row, Table
from misalign import misalign
from score import Figures, score_change
from simulations import Simulations

from ctapipe_3dmodel.checking import check_instrument
from ctapipe_3dmodel.mock_run import mock_run

# A case is a list of faults of misalign.py, separated by spaces.
#: Cases that the check should correct. The first is the fault-free instrument.
CORRECTED_CASES = (
    "",
    "time_unit",
    "pointing",
    "delays",
    "efficiency",
    "delays pointing efficiency blur",
)
#: Cases in which the check should exclude a telescope.
EXCLUDED_CASES = ("mirrored", "scrambled", "wrong_events")
#: Cases that the reconstruction should withstand without a check.
UNCHECKED_CASES = ("clipped", "reduced", "blur", "invalid", "sloping_pedestal")

#: The figures of score.py that the tables show, with their headings.
FIGURES = {
    "r68_growth": "Angular resolution, relative to nominal",
    "energy_shift": "Energy shift",
    "gammas_kept": "Gamma efficiency (nominal 0.80)",
    "direction_coverage": "Direction coverage",
}
ARRAYS = {"hess1": "H.E.S.S. I", "veritas": "VERITAS"}
#: Flags that accompany others, and are left out of the table.
UNLISTED_FLAGS = {"pixel_delay", "agreement"}

#: What `misalign` returns: the size of each fault, by fault and telescope id.
FaultSizes = dict[str, dict[int, Any]]


class CheckedTrial(NamedTuple):
    """The outcome of one check, and of the reconstruction with its corrections."""

    figures: Figures
    findings: Table
    fault_sizes: FaultSizes


def quantity_name(finding: Row) -> str:
    """Return the quantity of a finding. The two components of the mispointing count as one."""
    return finding["quantity"].removesuffix("_altitude").removesuffix("_azimuth")


def true_value(finding: Row, fault_sizes: FaultSizes) -> float | None:
    """Return the value that a finding should have, or None if the truth is not known."""
    sizes = {
        fault: size_by_telescope[finding["tel_id"]]
        for fault, size_by_telescope in fault_sizes.items()
        if finding["tel_id"] in size_by_telescope
    }
    if finding["quantity"] == "pixel_delay" and "delays" in sizes:
        return sizes["delays"][finding["pixel_id"]]
    mispointing = sizes.get("pointing", {})
    true_values = {
        "pointing_altitude": mispointing.get("altitude_deg", 0),
        "pointing_azimuth": mispointing.get("across_deg", 0),
        "rotation": 0,
        "light_yield": sizes.get("efficiency", 1),
        "time_scale": sizes.get("time_unit", 1),
        "blur": sizes.get("blur", 0),
    }
    return true_values.get(finding["quantity"])


class Trials:
    """Adds faults to the test files of one array, and scores their reconstruction."""

    def __init__(self, data: Simulations, array: str, folder: Path) -> None:
        self._folder = folder
        if array == "veritas":
            self._traits = {"calibration_file": data.veritas_calibration()}
            particles = ["gamma", "proton"]
        else:
            self._traits = {}
            particles = ["gamma", "proton", "helium", "electron"]
        self._files = {particle: data.test_file(particle, array) for particle in particles}
        self._nominal = self._reconstruct(self._files, "nominal")

    def _reconstruct(
        self, files: dict[str, Path], label: str, *options: object, **traits: object
    ) -> list[Path]:
        """Return the DL2 files of the gamma rays and the protons."""
        outputs = []
        for particle in ("gamma", "proton"):
            output = self._folder / f"{label}_{particle}.dl2.h5"
            outputs.append(reconstruct(files[particle], output, *options, **self._traits, **traits))
        return outputs

    def _add_faults(self, case: str, seed: int) -> tuple[dict[str, Path], FaultSizes]:
        faulty_files = {}
        for particle, source in self._files.items():
            faulty_files[particle] = self._folder / f"faulty_{particle}.dl1.h5"
            # One seed gives every file the same faults.
            fault_sizes = misalign(source, faulty_files[particle], case.split(), seed)
        return faulty_files, fault_sizes

    def without_check(self, case: str, seed: int) -> Figures:
        """Return the figures of an instrument whose faults are not corrected."""
        faulty_files, _ = self._add_faults(case, seed)
        return score_change(*self._reconstruct(faulty_files, "faulty"), *self._nominal)

    def with_check(self, case: str, seed: int) -> CheckedTrial:
        """Check a run of cosmic rays, and reconstruct with the corrections."""
        faulty_files, fault_sizes = self._add_faults(case, seed)
        cosmic_rays = [path for particle, path in faulty_files.items() if particle != "gamma"]
        run_path = self._folder / "run.dl1.h5"
        mock_run(cosmic_rays, run_path)
        check = check_instrument(run_path, model="refined", **self._traits)
        check.write(self._folder)

        nominal = self._nominal
        if case in EXCLUDED_CASES:
            # The best possible result is that of the array without the faulty telescope.
            fault_free_ids = set(check.findings["tel_id"]) - set(fault_sizes[case])
            nominal = self._reconstruct(self._files, "subarray", "--allowed-tels", *fault_free_ids)
        corrections = self._folder / "corrections.json"
        corrected = self._reconstruct(faulty_files, "faulty", corrections_file=corrections)
        return CheckedTrial(score_change(*corrected, *nominal), check.findings, fault_sizes)


def format_span(values: list[float]) -> str:
    """Return the range of some figures, or one number if they are all equal when rounded."""
    # Adding zero turns -0.0 into 0.0.
    lowest = f"{round(min(values), 2) + 0:.2f}"
    highest = f"{round(max(values), 2) + 0:.2f}"
    return lowest if lowest == highest else f"{lowest} to {highest}"


def figure_cells(array: str, case: str, figures_of_seeds: list[Figures]) -> list[str]:
    """Return the cells that the tables with and without a check share."""
    cells = [ARRAYS[array], f"`{case}`" if case else "none"]
    for name in FIGURES:
        cells.append(format_span([figures[name] for figures in figures_of_seeds]))
    return cells


def flagged_cell(trials: list[CheckedTrial]) -> str:
    """List the flagged quantities. Seeds with different outcomes are separated by semicolons."""
    outcomes = []
    for trial in trials:
        flagged = {quantity_name(finding) for finding in trial.findings if finding["flagged"]}
        outcome = " ".join(sorted(flagged - UNLISTED_FLAGS))
        if outcome not in outcomes:
            outcomes.append(outcome)
    return "; ".join(outcomes) or "nothing"


def coverage_table(trials: list[CheckedTrial]) -> ManualTable:
    """Return how often a measured value lies within its stated error of the truth."""
    is_covered = defaultdict(list)
    for trial in trials:
        for finding in trial.findings:
            truth = true_value(finding, trial.fault_sizes)
            if truth is not None and np.isfinite(finding["value"]):
                pull = (finding["value"] - truth) / finding["error"]
                is_covered[quantity_name(finding)].append(abs(pull) < 1)
    rows = [
        [f"`{quantity}`", len(covered), f"{np.mean(covered):.2f}"]
        for quantity, covered in is_covered.items()
    ]
    return ManualTable(["Quantity", "Values", "Within their error"], rows)


def main() -> None:
    """Write the tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    Simulations.add_arguments(parser)
    parser.add_argument(
        "--output", type=Path, default=MANUAL, help="folder of the pages to change; default docs/"
    )
    parser.add_argument(
        "--seeds", type=int, nargs="+", default=[0, 1, 2], help="each draws other faults"
    )
    parser.add_argument("--arrays", nargs="+", choices=ARRAYS, default=list(ARRAYS))
    parser.add_argument(
        "--faults",
        nargs="+",
        default=[*CORRECTED_CASES, *EXCLUDED_CASES, *UNCHECKED_CASES],
        help="the cases to try; each is one or more faults of misalign.py, separated by spaces",
    )
    args = parser.parse_args()
    data = Simulations.from_arguments(args)

    checked_rows = []
    unchecked_rows = []
    checked_trials = []
    for array in args.arrays:
        with tempfile.TemporaryDirectory() as folder:
            trials = Trials(data, array, Path(folder))
            for case in args.faults:
                # Only the corrected faults are tried with every seed.
                seeds = args.seeds if case and case in CORRECTED_CASES else args.seeds[:1]
                if case in UNCHECKED_CASES:
                    figures = [trials.without_check(case, seed) for seed in seeds]
                    row = figure_cells(array, case, figures)
                    unchecked_rows.append(row)
                else:
                    outcomes = [trials.with_check(case, seed) for seed in seeds]
                    figures = [outcome.figures for outcome in outcomes]
                    row = [*figure_cells(array, case, figures), flagged_cell(outcomes)]
                    checked_rows.append(row)
                    checked_trials += outcomes
                print(row, flush=True)

    header = ["Array", "Fault", *FIGURES.values()]
    publish(args.output, "corrected", ManualTable([*header, "Flagged"], checked_rows))
    publish(args.output, "withstood", ManualTable(header, unchecked_rows))
    publish(args.output, "findings", coverage_table(checked_trials))


if __name__ == "__main__":
    main()
