"""Measure an instrument's faults from the cosmic rays of ordinary observed runs.

It needs no truth and no source. It writes index.html with a verdict, findings.ecsv, and
corrections.json for the trait corrections_file.
"""

import sys

from ctapipe.core import Provenance
from ctapipe.core.traits import Int, List, Path
from ctapipe.io import EventSource
from tqdm.auto import tqdm

from ..checking import open_runs
from ..datacheck.instrument_check import (
    CORRECTIONS_FILE,
    FINDINGS_FILE,
    MAX_IMAGES,
    PAGE_FILE,
    check_runs,
)
from ..reconstructor import ShowerModel3DReconstructor
from .base import Model3DTool


class CheckTool(Model3DTool):
    """The tool ``ctapipe-3dmodel-check``."""

    name = "ctapipe-3dmodel-check"
    description = __doc__
    examples = "ctapipe-3dmodel-check -i run_*.dl1.h5 -c 3dmodel_refined.yaml -o check"

    input_files = List(
        Path(exists=True, directory_ok=False), help="DL1 files with images, of one array."
    ).tag(config=True)
    output_path = Path(file_ok=False, help="Folder to write into.").tag(config=True)
    max_images = Int(
        MAX_IMAGES, min=1, help="Longer runs are thinned evenly to about so many images."
    ).tag(config=True)
    monitoring_files = List(
        Path(exists=True, directory_ok=False),
        help="ctapipe monitoring files with outlier masks, pedestals or pointing.",
    ).tag(config=True)

    aliases = {
        ("i", "input"): "CheckTool.input_files",
        ("o", "output"): "CheckTool.output_path",
        ("t", "allowed-tels"): "EventSource.allowed_tels",
        ("m", "max-events"): "EventSource.max_events",
        "n-jobs": "ShowerModel3DReconstructor.n_jobs",
        "monitoring": "CheckTool.monitoring_files",
    }
    listing_options = ("-i", "--input", "-t", "--allowed-tels", "--monitoring")
    classes = [ShowerModel3DReconstructor, EventSource]

    def setup(self) -> None:
        """Check that the files are of one array."""
        self.require(input=self.input_files, output=self.output_path)
        self.require_plots()
        for name in (PAGE_FILE, FINDINGS_FILE, CORRECTIONS_FILE):
            self.check_target(self.output_path / name, self.input_files)
        self.use_monitoring(self.monitoring_files)
        # The run may be checked with the configuration that is to apply the result.
        self.config.ShowerModel3DReconstructor.pop("corrections_file", None)
        self.runs = open_runs(self.input_files, self.max_images, parent=self)
        for path in self.input_files:
            Provenance().add_input_file(path, role="DL1/Event")

    def start(self) -> None:
        """Measure."""
        self.outcome = check_runs(
            self.runs, lambda rounds: tqdm(rounds, "Rounds", disable=self.quiet)
        )

    def finish(self) -> None:
        """Write the files, and give the verdict."""
        self.outcome.write(self.output_path)
        for name in (PAGE_FILE, FINDINGS_FILE, CORRECTIONS_FILE):
            Provenance().add_output_file(self.output_path / name, role="check", add_meta=False)
        for fault in self.outcome.faults:
            self.log.warning(fault)
        self.log.info(text := f"{self.outcome.verdict} See {self.output_path / PAGE_FILE}.")
        if not self.quiet:
            print(text, file=sys.stderr)
