"""Reconstruct all events of a DL1 file with the 3D model, table-wise and on several cores.

The DL2 tables are those that ctapipe-process writes with the same configuration. The
input's other tables are kept, except for the images.
"""

import sys

import numpy as np
from ctapipe.core import Provenance, ToolConfigurationError
from ctapipe.core.traits import Bool, Int, List, Path, flag
from ctapipe.io import EventSource
from tqdm.auto import tqdm

from ..datacheck.run_summary import RunSummary
from ..engine.config_checks import configured_value
from ..engine.containers import GEOMETRY_PREFIX
from ..io.tables.chunks import reconstruct_chunks
from ..io.tables.dl1_file import open_dl1
from ..io.tables.dl2_file import OutputError, create_dl2
from ..reconstructor import ShowerModel3DReconstructor, get_reader_context
from .base import Model3DTool

#: Settings with which ctapipe-process changes events before we see them.
_EVENT_LOOP_ONLY = {
    "EventTypeFilter": ("allowed_types",),
    "SoftwareTrigger": (
        "min_telescopes",
        "min_telescopes_of_type",
        "allowed_telescope_event_types",
    ),
    "ImageProcessor": ("apply_image_modifier",),
    "ProcessorTool": ("force_recompute_dl1",),
}


class ApplyTool(Model3DTool):
    """The tool ``ctapipe-3dmodel-apply``."""

    name = "ctapipe-3dmodel-apply"
    description = __doc__
    examples = "ctapipe-3dmodel-apply -i run.dl1.h5 -o run.dl2.h5 -c 3dmodel.yaml --n-jobs 4"

    input_url = Path(exists=True, directory_ok=False, help="DL1 file with images.").tag(config=True)
    output_path = Path(directory_ok=False, help="DL2 file to write.").tag(config=True)
    n_jobs = Int(
        None,
        allow_none=True,
        min=1,
        help="Threads that fit. The default is all cores given to the job.",
    ).tag(config=True)
    keep_images = Bool(False, help="Copy the measured and the true images too.").tag(config=True)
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
    listing_options = ("--monitoring", "-t", "--allowed-tels")
    classes = [ShowerModel3DReconstructor, EventSource]

    def setup(self) -> None:
        """Check everything that can be checked before the work."""
        self.require(input=self.input_url, output=self.output_path)
        self.check_target(self.output_path, [self.input_url, *self.monitoring_files])
        for section, names in _EVENT_LOOP_ONLY.items():
            for name in names:
                if configured_value(self.config, section, name):
                    raise ToolConfigurationError(
                        f"{section}.{name} works only in the event loop. Remove it, or "
                        "reconstruct with ctapipe-process and this configuration."
                    )
        listed = configured_value(self.config, "ShowerProcessor", "reconstructor_types", [])
        if others := sorted(set(np.atleast_1d(listed).tolist()) - {GEOMETRY_PREFIX}):
            self.log.warning(
                "Only the 3D model runs table-wise. Use ctapipe-process for %s.", others
            )
        self.use_monitoring(self.monitoring_files)
        self.reconstructor = self.reconstructor_for(self.input_url)
        self.dl1 = self.enter_context(
            open_dl1(self.input_url, get_reader_context(self.reconstructor))
        )
        Provenance().add_input_file(self.input_url, role="DL1/Event")
        self.summary = RunSummary(self.dl1.context.engine)

    def start(self) -> None:
        """Fit the events, and write the file."""
        dl1, engine = self.dl1, self.dl1.context.engine
        n_jobs = self.n_jobs or self.reconstructor.n_jobs
        hidden = self.quiet or not self.progress_bar
        engine.prepare()
        try:
            with (
                create_dl2(self.output_path, dl1, self.keep_images) as dl2,
                tqdm(total=len(dl1.rows), unit=" events", disable=hidden) as bar,
            ):
                for rows, batch, results in reconstruct_chunks(dl1, n_jobs):
                    dl2.write(rows, batch, results)
                    self.summary.add(batch, results)
                    bar.update(len(rows))
        except OutputError as error:
            self.log.critical("%s", error)
            self.exit(1)

    def finish(self) -> None:
        """Report how the events fared."""
        Provenance().add_output_file(self.output_path, role="DL2/Event")
        self.summary.report(None if self.quiet else sys.stderr)
