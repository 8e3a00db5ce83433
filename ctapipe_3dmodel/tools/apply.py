"""Reconstruct all events of a DL1 file with the 3D model, in chunks and on several threads.

The 3D model's DL2 tables are the same as those that ctapipe-process writes with the same
configuration. No other reconstructor is run. The other tables of the input are copied, but the
images only with --write-images.
"""

import sys

from ctapipe.core import Provenance
from ctapipe.core.traits import Bool, Int, List, Path, flag
from ctapipe.io import EventSource

from ..datacheck.run_summary import RunSummary
from ..io.tables.dl1_file import open_dl1
from ..io.tables.dl1_to_dl2 import reconstruct_to_file
from ..io.tables.dl2_file import OutputError
from ..io.tables.unsupported_settings import check_table_wise_config
from ..reconstructor import ShowerModel3DReconstructor, get_reader_context
from .base import Model3DTool


class ApplyTool(Model3DTool):
    """The tool ``ctapipe-3dmodel-apply``."""

    name = "ctapipe-3dmodel-apply"
    examples = "ctapipe-3dmodel-apply -i run.dl1.h5 -o run.dl2.h5 -c 3dmodel.yaml --n-jobs 4"

    input_url = Path(
        exists=True,
        directory_ok=False,
        help="DL1 file with images.",
    ).tag(config=True)
    output_path = Path(
        directory_ok=False,
        help="DL2 file to write.",
    ).tag(config=True)
    n_jobs = Int(
        None,
        allow_none=True,
        min=1,
        help="Number of CPU cores to use. The default is the reconstructor's n_jobs if that is "
        "set, and else all cores given to the job.",
    ).tag(config=True)
    keep_images = Bool(
        False,
        help="Also copy the measured and the true images to the output.",
    ).tag(config=True)
    monitoring_files = List(
        Path(exists=True, directory_ok=False),
        help="ctapipe monitoring files with outlier masks, pedestals or pointing.",
    ).tag(config=True)
    progress_bar = Bool(True, help="Show a progress bar.").tag(config=True)

    aliases = {
        ("i", "input"): "ApplyTool.input_url",
        ("o", "output"): "ApplyTool.output_path",
        "n-jobs": "ApplyTool.n_jobs",
        ("t", "allowed-tels"): "EventSource.allowed_tels",
        ("m", "max-events"): "EventSource.max_events",
        "monitoring": "ApplyTool.monitoring_files",
    }
    flags = {
        **flag(
            "progress", "ApplyTool.progress_bar", "Show a progress bar.", "Show no progress bar."
        ),
        **flag("write-images", "ApplyTool.keep_images", "Keep the images.", "Drop the images."),
    }
    multi_value_options = ("--monitoring", "-t", "--allowed-tels")
    classes = [ShowerModel3DReconstructor, EventSource]

    def setup(self) -> None:
        """Check the options and the configuration, and open the input."""
        self.require_options(input=self.input_url, output=self.output_path)
        self.check_output_path(self.output_path, [self.input_url, *self.monitoring_files])
        check_table_wise_config(self.config, self.log)
        self.use_monitoring(self.monitoring_files)
        # The compilation, too, must stay within n_jobs.
        traits = {} if self.n_jobs is None else {"n_jobs": self.n_jobs}
        self.reconstructor = self.build_reconstructor(self.input_url, **traits)
        reader_context = get_reader_context(self.reconstructor)
        self.dl1 = self.enter_context(open_dl1(self.input_url, reader_context))
        Provenance().add_input_file(self.input_url, role="DL1/Event")
        self.summary = RunSummary(self.dl1.context.engine)

    def start(self) -> None:
        """Fit the events, and write the DL2 file."""
        try:
            reconstruct_to_file(
                self.dl1,
                self.output_path,
                keep_images=self.keep_images,
                n_jobs=self.n_jobs or self.reconstructor.n_jobs,
                show_progress=self.progress_bar and not self.quiet,
                on_batch=self.summary.add,
            )
        except OutputError as error:
            # The message names the cause and the remedy, so a traceback would only distract.
            self.log.critical("%s", error)
            self.exit(1)

    def finish(self) -> None:
        """Print the summary of the run."""
        Provenance().add_output_file(self.output_path, role="DL2/Event")
        self.summary.report(None if self.quiet else sys.stderr)
