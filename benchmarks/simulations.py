"""The project's Monte Carlo simulations as DL1 files.

Some are stored as DL1 files: those of an ideal H.E.S.S. I camera, and those of VERITAS. The others
are stored as light without noise. `record.py` "records" this light: it adds noise and electronics,
and writes a DL1 file. That happens when the file is first needed. The file then stays in a cache,
and is not made again until you delete it. docs/validation.md describes the simulations.
"""

import argparse
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from common import CONFIGS, run

from ctapipe_3dmodel.tools.calibrate import CalibrateTool


class RecordedArray(NamedTuple):
    """An array that can be made from the stored light."""

    #: The simulated array, with which the names of its light files begin.
    simulated_array: str
    #: The options of record.py that select its telescopes.
    options: str


#: ``hess1pulse`` is H.E.S.S. I with the pulse-height trigger, which keeps a part of ``hess1``.
#: ``ct5`` is the large telescope of H.E.S.S. II alone, and ``wide`` has 13 telescopes of two types.
#: The last two have smaller mirrors and larger pixels than any simulated telescope.
ARRAYS = {
    "hess1": RecordedArray("hess", "--telescopes 1 2 3 4"),
    "hess1pulse": RecordedArray("hess", "--telescopes 1 2 3 4 --pulse-trigger"),
    "hess2": RecordedArray("hess", ""),
    "ct5": RecordedArray("hess", "--telescopes 5"),
    "wide": RecordedArray("wide", ""),
    "coarsehess": RecordedArray("hess", "--telescopes 1 2 3 4 --coarse 0.28 0.4"),
    "coarsewide": RecordedArray("wide", "--telescopes 5 6 7 8 9 10 11 12 13 --coarse 0.38 0.2"),
}
#: The observing conditions that record.py knows by name.
CONDITIONS = ("dark", "field", "moon")
#: Further conditions, which use other image extractors, with their options for record.py.
EXTRACTORS = {
    "whole": "--extractor FullWaveformSum",
    "global": "--extractor GlobalPeakWindowSum --nsb 1.5",
    "twopass": "--extractor TwoPassWindowSum",
}
#: The optical efficiency of VERITAS relative to H.E.S.S. I. A first look, which is a reconstruction
#: without a calibration for VERITAS, needs it for the energy. The paper's depth condition needs it
#: too.
VERITAS_OPTICAL_EFFICIENCY = 1.7


@dataclass(frozen=True)
class Simulations:
    """The folder of the simulations, and a cache for the files that are made from them."""

    shared: Path
    cache: Path

    @staticmethod
    def add_arguments(parser: argparse.ArgumentParser) -> None:
        """Add the two folders to a command line."""
        parser.add_argument("shared", type=Path, help="the folder that holds data/")
        parser.add_argument(
            "--cache",
            type=Path,
            default=Path("build/recorded"),
            help="folder that keeps the recorded files and the calibration for VERITAS",
        )

    @classmethod
    def from_arguments(cls, args: argparse.Namespace) -> "Simulations":
        """Return the simulations that a command line names."""
        args.cache.mkdir(parents=True, exist_ok=True)
        return cls(args.shared.resolve(), args.cache.resolve())

    def stored_file(self, name: str) -> Path:
        """Return a stored DL1 file, such as ``hess/test_gamma_z20``."""
        return self.shared / "data" / f"{name}.dl1.h5"

    def recorded_file(
        self, sample: str, conditions: str = "dark", array: str = "hess1", seed: int = 0
    ) -> Path:
        """Return a DL1 file made from stored light. It is recorded unless it is in the cache.

        Parameters
        ----------
        sample
            The showers: their purpose, particle and pointing, as in ``test_gamma_z20``. ``z20``
            is a zenith angle of 20°, and ``sky`` stands for many pointings.
        conditions
            One of `CONDITIONS` or `EXTRACTORS`.
        array
            One of `ARRAYS`.
        seed
            Another seed gives the same showers with other noise.
        """
        name = f"{sample}_{conditions}_{array}"
        if seed:
            name += f"_{seed}"
        path = self.cache / f"{name}.dl1.h5"
        if path.exists():
            return path

        simulated_array, array_options = ARRAYS[array]
        if simulated_array == "hess" and sample.startswith("train"):
            # The H.E.S.S. training files do not share their noise waveforms with the test files.
            seed += 1
        condition_options = EXTRACTORS.get(conditions, f"--conditions {conditions}")
        light = self.shared / "data" / "light" / f"{simulated_array}_{sample}.npz"
        command = [sys.executable, Path(__file__).with_name("record.py"), light]
        command += [f"--output={path}", f"--seed={seed}"]
        command += condition_options.split() + array_options.split()
        subprocess.run(command, check=True)
        return path

    def test_file(self, particle: str, array: str) -> Path:
        """Return the test file at 20° and the lowest NSB, for one of `ARRAYS` or ``veritas``."""
        sample = f"test_{particle}_z20"
        if array == "veritas":
            return self.stored_file(f"veritas/{sample}")
        return self.recorded_file(sample, "dark", array)

    def training_files(self, particle: str) -> list[Path]:
        """Return the files on which the shipped H.E.S.S. calibrations are trained."""
        paths = sorted((self.shared / "data" / "hess").glob(f"train_{particle}_*.dl1.h5"))
        for pointings in ("sky", "z20"):
            for conditions in CONDITIONS:
                paths.append(
                    self.recorded_file(f"train_{particle}_{pointings}", conditions, "hess2")
                )
        for conditions in EXTRACTORS:
            paths.append(self.recorded_file(f"train_{particle}_z20", conditions, "hess2"))
        return paths

    def veritas_calibration(self) -> Path:
        """Return a refined calibration for VERITAS. It is trained unless it is in the cache."""
        path = self.cache / "veritas.json"
        if not path.exists():
            run(
                CalibrateTool(),
                self.cache,
                f"--config={CONFIGS['refined']}",
                f"--gamma={self.stored_file('veritas/train_gamma_z20')}",
                f"--proton={self.stored_file('veritas/train_proton_z20')}",
                f"--output={path}",
            )
        return path
