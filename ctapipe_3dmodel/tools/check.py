"""Measure an instrument's faults from the cosmic rays of ordinary observed runs.

The check needs no source and no Monte Carlo truth. It writes index.html with the verdict and plots,
findings.ecsv with all measurements, and corrections.json for the trait corrections_file.
"""

import sys
from functools import partial

from ctapipe.core import Provenance
from ctapipe.core.traits import Int, List, Path
from ctapipe.io import EventSource
from tqdm.auto import tqdm

from ..checking import open_runs
from ..datacheck.instrument_check import DEFAULT_MAX_IMAGES, OUTPUT_FILES, PAGE_FILE, check_runs
from ..reconstructor import ShowerModel3DReconstructor
from .base import Model3DTool


class CheckTool(Model3DTool):
    """The tool ``ctapipe-3dmodel-check``."""

    name = "ctapipe-3dmodel-check"
    examples = "ctapipe-3dmodel-check -i run_*.dl1.h5 -c 3dmodel_refined.yaml -o check"

    input_files = List(
        Path(exists=True, directory_ok=False),
        help="DL1 files with images. All must be of the same array, in the same state.",
    ).tag(config=True)
    output_path = Path(file_ok=False, help="Folder for the three output files.").tag(config=True)
    max_images = Int(
        DEFAULT_MAX_IMAGES,
        min=1,
        help="If all files together hold more images, their events are thinned evenly to about "
        "this number of images.",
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
    multi_value_options = ("-i", "--input", "-t", "--allowed-tels", "--monitoring")
    classes = [ShowerModel3DReconstructor, EventSource]

    def setup(self) -> None:
        """Check the options, and open the input files."""
        self.require_options(input=self.input_files, output=self.output_path)
        self.require_plot_libraries()
        for file_name in OUTPUT_FILES:
            self.check_output_path(self.output_path / file_name, self.input_files)
        self.use_monitoring(self.monitoring_files)
        # The check starts without corrections. The configuration may even name the corrections
        # file that this check is to write.
        for config in (self.config, self.cli_config):
            config.ShowerModel3DReconstructor.pop("corrections_file", None)
        self.runs = open_runs(self.input_files, self.max_images, parent=self)
        for path in self.input_files:
            Provenance().add_input_file(path, role="DL1/Event")

    def start(self) -> None:
        """Run the check."""
        progress_bar = partial(tqdm, desc="Checking", unit="step", disable=self.quiet)
        self.result = check_runs(self.runs, progress_bar)

    def finish(self) -> None:
        """Write the output files, and report the faults and the verdict."""
        self.result.write(self.output_path)
        for file_name in OUTPUT_FILES:
            Provenance().add_output_file(self.output_path / file_name, role="check", add_meta=False)
        for fault in self.result.faults:
            self.log.warning(fault)
        message = f"{self.result.verdict} See {self.output_path / PAGE_FILE}."
        self.log.info(message)
        if not self.quiet:
            print(message, file=sys.stderr)
