"""Report how well the 3D model, and any other reconstructor, does on simulated DL2 files.

Writes one self-contained page, index.html, and its numbers as ECSV tables.
"""

import re

from ctapipe.core import Provenance, ToolConfigurationError
from ctapipe.core.traits import Int, List, Path, Unicode

from ..engine.traits import Number
from ..io.atomic import write_text
from .base import Model3DTool


class PerformanceTool(Model3DTool):
    """The tool ``ctapipe-3dmodel-performance``."""

    name = "ctapipe-3dmodel-performance"
    description = __doc__
    examples = "ctapipe-3dmodel-performance --gamma gamma_*.dl2.h5 --proton proton.dl2.h5 -o report"

    gamma_files = List(Path(exists=True, directory_ok=False), help="Gamma-ray DL2 files.").tag(
        config=True
    )
    proton_files = List(Path(exists=True, directory_ok=False), help="Proton DL2 files.").tag(
        config=True
    )
    output_path = Path(file_ok=False, help="Folder to write to.").tag(config=True)
    title = Unicode("Performance of the 3D model", help="The page's heading.").tag(config=True)
    gamma_index = Number(2.4, 0, 10, help="Gamma rays are weighted to E^-index.").tag(config=True)
    proton_index = Number(2.7, 0, 10, help="Protons are weighted to E^-index.").tag(config=True)
    n_draws = Int(50, min=5, help="Bootstrap draws for each error.").tag(config=True)
    n_classes = Int(3, min=2, max=10, help="Event classes to show.").tag(config=True)

    aliases = {
        ("g", "gamma"): "PerformanceTool.gamma_files",
        ("p", "proton"): "PerformanceTool.proton_files",
        ("o", "output"): "PerformanceTool.output_path",
        "title": "PerformanceTool.title",
        "gamma-index": "PerformanceTool.gamma_index",
        "proton-index": "PerformanceTool.proton_index",
        "n-classes": "PerformanceTool.n_classes",
        "n-draws": "PerformanceTool.n_draws",
    }
    listing_options = ("-g", "--gamma", "-p", "--proton")

    def setup(self) -> None:
        """Read the files."""
        self.require(gamma=self.gamma_files, output=self.output_path)
        self.require_plots()
        from ..performance.event_sample import provenance_warnings, read_samples

        if not self.overwrite and self.output_path.exists() and any(self.output_path.iterdir()):
            raise ToolConfigurationError(
                f"The folder {self.output_path} is not empty. Add --overwrite, or choose another."
            )
        self.samples = read_samples(
            self.gamma_files, self.proton_files, self.gamma_index, self.proton_index
        )
        for warning in provenance_warnings(*self.samples):
            self.log.warning(warning)
        for path in (*self.gamma_files, *self.proton_files):
            Provenance().add_input_file(path, role="DL2/Event")

    def start(self) -> None:
        """Work out the report, then write it."""
        from ..performance.report import PAGE_FILE, build_report
        from ..performance.section import ReportInputs

        indices = self.gamma_index, self.proton_index
        inputs = ReportInputs(*self.samples, *indices, self.n_draws, self.n_classes)
        files = build_report(inputs, self.title, [self.gamma_files, self.proton_files])
        self.page = self.output_path / PAGE_FILE
        if self.page.exists():
            # The tables of the report that is replaced must not pass for this one's.
            for line in re.findall(
                r"<p class=files>(.*?)</p>", self.page.read_text("utf-8", "replace")
            ):
                for name in re.findall(r"\w+\.ecsv", line):
                    (self.output_path / name).unlink(missing_ok=True)
        for name, text in files.items():
            write_text(self.output_path / name, text)

    def finish(self) -> None:
        """Say where the page is."""
        Provenance().add_output_file(self.page, role="performance report", add_meta=False)
        if not self.quiet:
            print(f"Wrote {self.page}")
