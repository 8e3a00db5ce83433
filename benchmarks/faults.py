"""Measure what ctapipe-3dmodel-check finds of a misaligned instrument, and what it repairs.

The check sees one run of cosmic rays. Its corrections are applied to gamma rays with the same
faults, and those are set against the sound ones.
"""

import argparse
import tempfile
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

from common import MANUAL, publish, reconstruct  # isort: skip

import numpy as np
from astropy.table import Table
from misalign import misalign
from score import score_change
from simulations import Simulations

from ctapipe_3dmodel.checking import check_instrument
from ctapipe_3dmodel.mock_run import mock_run

FOUR = "delays pointing efficiency blur"
CHECKED = ("", "time_unit", "pointing", "delays", "efficiency", FOUR)
GROSS = ("mirrored", "scrambled", "wrong_events")
UNCORRECTED = ("clipped", "reduced", "blur", "invalid", "sloping_pedestal")
FIGURES = {
    "r68_growth": "68 % radius grows by",
    "energy_shift": "Energy shift",
    "gammas_kept": "Gamma rays kept, of 0.80",
    "direction_coverage": "Direction covered",
}
ARRAYS = {"hess1": "H.E.S.S. I", "veritas": "VERITAS"}


def drawn_values(findings: Table, drawn: dict) -> Iterator[tuple[str, float]]:
    """Yield each finding's quantity, and its distance from the truth in its own errors."""
    for row in findings[np.isfinite(findings["value"])]:
        own = {fault: values.get(row["tel_id"]) for fault, values in drawn.items()}
        pointing, delays = own.get("pointing") or {}, own.get("delays")
        truth = {
            "pointing_altitude": pointing.get("altitude_deg", 0),
            "pointing_azimuth": pointing.get("across_deg", 0),
            "rotation": 0,
            "light_yield": own.get("efficiency") or 1,
            "time_scale": own.get("time_unit") or 1,
            "blur": own.get("blur") or 0,
            "pixel_delay": delays and delays[row["pixel_id"]],
        }.get(row["quantity"])
        if truth is not None:
            yield (
                row["quantity"].removesuffix("_altitude").removesuffix("_azimuth"),
                (row["value"] - truth) / row["error"],
            )


class Trials:
    """The test files of one array, with any faults."""

    def __init__(self, data: Simulations, array: str, folder: Path) -> None:
        self.folder, self.pulls = folder, defaultdict(list)
        self.traits = {"calibration_file": data.veritas_calibration()} if array == "veritas" else {}
        particles = ("gamma", "proton", *("helium", "electron") * (array != "veritas"))
        self.files = [data.test(particle, array) for particle in particles]
        self.sound = self._dl2(self.files, "sound")

    def _dl2(self, files: list[Path], name: str, *options: object, **traits: object) -> list[Path]:
        return [
            reconstruct(path, self.folder / f"{name}{k}.dl2.h5", *options, **self.traits, **traits)
            for k, path in enumerate(files[:2])
        ]

    def __call__(self, faults: str, seed: int, checked: bool) -> tuple[dict[str, float], str]:
        """Return the figures, and what was flagged."""
        files = [
            self.folder / f"faulty{k}.dl1.h5" for k in range(len(self.files) if checked else 2)
        ]
        for source, target in zip(self.files, files, strict=False):
            drawn = misalign(source, target, faults.split(), seed)
        if not checked:
            return score_change(*self._dl2(files, "faulty"), *self.sound), ""
        mock_run(files[1:], run := self.folder / "run.dl1.h5")
        (check := check_instrument(run, model="refined", **self.traits)).write(self.folder)
        for quantity, pull in drawn_values(check.findings, drawn):
            self.pulls[quantity].append(pull)
        flagged, base = check.findings[check.findings["flagged"]], self.sound
        if faults in GROSS:
            others = set(check.findings["tel_id"]) - set(drawn[faults])
            base = self._dl2(self.files, "three", "-t", *others)
        corrected = self._dl2(files, "faulty", corrections_file=self.folder / "corrections.json")
        names = {
            name.removesuffix("_altitude").removesuffix("_azimuth") for name in flagged["quantity"]
        }
        return score_change(*corrected, *base), " ".join(
            sorted(names - {"pixel_delay", "agreement"})
        )


def span(values: list[float]) -> str:
    """Return the least and the greatest of some figures."""
    return " to ".join(dict.fromkeys(f"{round(x, 2) + 0:.2f}" for x in (min(values), max(values))))


def main() -> None:
    """Write the tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    Simulations.add_arguments(parser)
    parser.add_argument("--output", type=Path, default=MANUAL)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--arrays", nargs="+", choices=ARRAYS, default=list(ARRAYS))
    parser.add_argument("--faults", nargs="+", default=[*CHECKED, *GROSS, *UNCORRECTED])
    data = Simulations.from_arguments(args := parser.parse_args())
    rows, pulls = {True: [], False: []}, defaultdict(list)
    for array in args.arrays:
        with tempfile.TemporaryDirectory() as folder:
            trials = Trials(data, array, Path(folder))
            for faults in args.faults:
                checked = faults not in UNCORRECTED
                seeds = args.seeds if faults and faults in CHECKED else args.seeds[:1]
                figures, flags = zip(
                    *(trials(faults, seed, checked) for seed in seeds), strict=True
                )
                row = [ARRAYS[array], f"`{faults}`" if faults else "none"]
                row += [span([own[name] for own in figures]) for name in FIGURES]
                rows[checked].append(row + ["; ".join(dict.fromkeys(flags)) or "nothing"] * checked)
                print(rows[checked][-1], flush=True)
            for quantity, values in trials.pulls.items():
                pulls[quantity] += values
    header = ["Array", "Fault", *FIGURES.values()]
    publish(args.output, "corrected", [*header, "Flagged"], rows[True])
    publish(args.output, "withstood", header, rows[False])
    covered = [[f"`{k}`", len(v), f"{np.mean(np.abs(v) < 1):.2f}"] for k, v in pulls.items()]
    publish(args.output, "findings", ["Quantity", "Values", "Within their error"], covered)


if __name__ == "__main__":
    main()
