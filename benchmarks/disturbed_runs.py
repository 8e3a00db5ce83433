"""Give a simulated run the problems of disturb.py, and measure the source's rate per live time."""

import argparse
import tempfile
from pathlib import Path
from typing import NamedTuple

from common import MANUAL, ManualTable, copy_file, publish, reconstruct, run  # isort: skip

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import QTable
from ctapipe.tools.optimize_event_selection import EventSelectionOptimizer
from disturb import PROBLEMS, DisturbedRun, disturb
from gammapy_fits import ON_REGION_RADIUS
from simulations import Simulations

from ctapipe_3dmodel.mock_run import mock_run
from ctapipe_3dmodel.resources import RESOURCES
from ctapipe_3dmodel.tools.dl3 import DL3Tool
from ctapipe_3dmodel.tools.irf import IrfTool

HEADER = ["Problem", "What is done", "Live time / s", "Rate / clean rate", "Warnings"]


class StoredSource(NamedTuple):
    """What the data store has of the source."""

    n_events: int
    #: In seconds.
    live_time: float
    n_warnings: int

    @property
    def rate(self) -> float:
        """The events per live time, in Hz."""
        return self.n_events / self.live_time


def make_irfs(gammas: Path, folder: Path) -> Path:
    """Make cuts and IRFs from a DL1 file, and return the IRF file."""
    dl2 = reconstruct(gammas, folder / "gammas.dl2.h5")
    run(
        EventSelectionOptimizer(),
        folder,
        f"--config={RESOURCES / 'workflow' / 'irf.yaml'}",
        "--EventSelectionOptimizer.optimization_algorithm=PercentileCuts",
        f"--gamma-file={dl2}",
        "--output=cuts.fits",
    )
    run(IrfTool(), folder, f"--gamma-file={dl2}", "--cuts=cuts.fits", "--output=irf.fits.gz")
    return folder / "irf.fits.gz"


def store_and_count(dl1: Path, irfs: Path, source: SkyCoord) -> StoredSource:
    """Take a run to DL3, and count the events in the on region."""
    folder = dl1.parent
    dl2 = reconstruct(dl1, folder / "run.dl2.h5")
    run(DL3Tool(), folder, f"--input={dl2}", f"--irf={irfs}", "--output=dl3")
    events = QTable.read(folder / "dl3" / "run_7.fits.gz", hdu="EVENTS")
    is_on_source = SkyCoord(events["RA"], events["DEC"]).separation(source) < ON_REGION_RADIUS
    return StoredSource(int(is_on_source.sum()), events.meta["LIVETIME"], events.meta["N_WARN"])


def measure_problems(files: list[Path], folder: Path) -> dict[str, StoredSource]:
    """Return the source in the clean run, under "none", and with each problem.

    The first of the DL1 files is a point source, and gives the IRFs too.
    """
    irfs = make_irfs(files[0], folder)
    copy_file(files[0], folder / "gammas.dl1.h5")
    clean_run = folder / "clean.dl1.h5"
    truth = mock_run([folder / "gammas.dl1.h5", *files[1:]], clean_run)
    source = SkyCoord(truth["ra_deg"] * u.deg, truth["dec_deg"] * u.deg)
    results = {"none": store_and_count(clean_run, irfs, source)}
    for problem in PROBLEMS:
        disturbed_run = disturb(clean_run, folder / "disturbed.dl1.h5", problem)
        results[problem] = store_and_count(disturbed_run, irfs, source)
    return results


def make_row(problem: str, result: StoredSource, clean: StoredSource) -> list[object]:
    """Return a row of the table. The error is that of a random part of the clean run's events."""
    ratio = result.rate / clean.rate
    error = ratio * np.sqrt(max(1 / result.n_events - 1 / clean.n_events, 0))
    ratio_text = f"{ratio:.3f} ± {error:.3f}" if round(error, 3) else f"{ratio:.3f}"
    description = getattr(DisturbedRun, problem).__doc__ if problem in PROBLEMS else "Nothing."
    return [f"`{problem}`", description, f"{result.live_time:.1f}", ratio_text, result.n_warnings]


def main() -> None:
    """Write the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    Simulations.add_arguments(parser)
    parser.add_argument(
        "--output", type=Path, default=MANUAL, help="folder of the pages to change; default docs/"
    )
    args = parser.parse_args()
    data = Simulations.from_arguments(args)
    files = [data.test_file(name, "hess1") for name in ("gamma", "proton", "helium", "electron")]
    with tempfile.TemporaryDirectory() as folder:
        results = measure_problems(files, Path(folder))
    rows = [make_row(problem, result, results["none"]) for problem, result in results.items()]
    publish(args.output, "disturbed", ManualTable(HEADER, rows))


if __name__ == "__main__":
    main()
