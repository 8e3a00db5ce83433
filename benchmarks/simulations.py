"""The project's simulations as DL1 files: the ideal ones, and the recorded light."""

import argparse
import subprocess
import sys
from dataclasses import dataclass
from itertools import product
from pathlib import Path

from common import CONFIGS, run

from ctapipe_3dmodel.tools.calibrate import CalibrateTool

#: For each array, its files of light and the telescopes that observe; none means all.
ARRAYS = {
    "hess1": ("hess", (1, 2, 3, 4)),
    "hess2": ("hess", ()),
    "ct5": ("hess", (5,)),
    "wide": ("wide", ()),
    "coarsehess": ("hess", (1, 2, 3, 4)),
    "coarsewide": ("wide", range(5, 14)),
}
#: Small telescopes made of ours: the pixels' size in degrees, and the share of the mirror.
_COARSE = {"coarsehess": (0.28, 0.4), "coarsewide": (0.38, 0.2)}
CONDITIONS = ("dark", "field", "moon")
#: Further recordings, through other extractors.
EXTRACTORS = {
    "whole": ("--extractor", "FullWaveformSum"),
    "global": ("--extractor", "GlobalPeakWindowSum", "--nsb", 1.5),
    "twopass": ("--extractor", "TwoPassWindowSum"),
}


@dataclass(frozen=True)
class Simulations:
    """The folder of the simulations, and one for the files that are made from them."""

    shared: Path
    cache: Path

    @staticmethod
    def add_arguments(parser: argparse.ArgumentParser) -> None:
        """Add the two folders to a command line."""
        parser.add_argument("shared", type=Path, help="holds data/")
        parser.add_argument(
            "--cache", type=Path, default=Path("build/recorded"), help="keeps the recorded files"
        )

    @classmethod
    def from_arguments(cls, args: argparse.Namespace) -> "Simulations":
        """Return what a command line names."""
        args.cache.mkdir(parents=True, exist_ok=True)
        return cls(args.shared.resolve(), args.cache.resolve())

    def stored(self, name: str) -> Path:
        """Return a file such as ``hess/test_gamma_z20``."""
        return self.shared / "data" / f"{name}.dl1.h5"

    def recorded(
        self, sample: str, conditions: str = "dark", array: str = "hess1", seed: int = 0
    ) -> Path:
        """Return a sample such as ``test_gamma_z20``, as an array records it."""
        path = self.cache / f"{sample}_{conditions}_{array}{f'_{seed}' * bool(seed)}.dl1.h5"
        prefix, tel_ids = ARRAYS[array]
        if not path.exists():
            light = self.shared / "data" / "light" / f"{prefix}_{sample}.npz"
            options = [*EXTRACTORS.get(conditions, ("--conditions", conditions))]
            options += ["--telescopes", *tel_ids] * bool(tel_ids)
            options += ["--coarse", *_COARSE[array]] if array in _COARSE else []
            options += ["--seed", seed + int(prefix == "hess" and sample.startswith("train"))]
            command = [
                sys.executable,
                Path(__file__).with_name("record.py"),
                light,
                "-o",
                path,
                *options,
            ]
            subprocess.run(list(map(str, command)), check=True)
        return path

    def test(self, particle: str, array: str) -> Path:
        """Return an array's test file at 20° and the lowest NSB."""
        name = f"test_{particle}_z20"
        return (
            self.stored(f"veritas/{name}")
            if array == "veritas"
            else self.recorded(name, "dark", array)
        )

    def veritas_calibration(self) -> Path:
        """Return the refined calibration from the VERITAS training files."""
        if not (path := self.cache / "veritas.json").exists():
            gammas, protons = (self.stored(f"veritas/train_{p}_z20") for p in ("gamma", "proton"))
            options = "-c", CONFIGS["refined"], "--gamma", gammas, "--proton", protons, "-o", path
            run(CalibrateTool(), self.cache, *options)
        return path

    def training(self, particle: str) -> list[Path]:
        """Return what the shipped calibrations learn from."""
        ideal = sorted((self.shared / "data" / "hess").glob(f"train_{particle}_*.dl1.h5"))
        samples = f"train_{particle}_sky", f"train_{particle}_z20"
        recordings = [*product(samples, CONDITIONS), *product(samples[1:], EXTRACTORS)]
        return ideal + [self.recorded(name, conditions, "hess2") for name, conditions in recordings]
