"""Report the performance of the 3D model, and of any other reconstructor, on simulated DL2 files.

The tool writes one self-contained page, index.html, and the numbers of its plots as ECSV tables.
Protons are optional. They are needed to evaluate the gamma/hadron separation.
"""

from ctapipe.core import Provenance, ToolConfigurationError
from ctapipe.core.traits import Int, List, Path, Unicode

from ..engine.traits import BoundedNumber
from ..performance.event_sample import provenance_warnings, read_weighted_samples
from .base import Model3DTool


def _spectral_index_trait(default: float, particles: str, default_origin: str) -> BoundedNumber:
    """Return the trait for the spectral index of some particles: a number from 0 to 10."""
    help = f"Spectral index: the {particles} are weighted to E^-index. {default_origin}"
    return BoundedNumber(default, 0, 10, help=help).tag(config=True)


class PerformanceTool(Model3DTool):
    """The tool ``ctapipe-3dmodel-performance``."""

    name = "ctapipe-3dmodel-performance"
    examples = "ctapipe-3dmodel-performance --gamma gamma_*.dl2.h5 --proton proton.dl2.h5 -o report"

    gamma_files = List(
        Path(exists=True, directory_ok=False),
        help="DL2 files of simulated gamma rays.",
    ).tag(config=True)
    proton_files = List(
        Path(exists=True, directory_ok=False),
        help="DL2 files of simulated protons, for the gamma/hadron separation. Optional.",
    ).tag(config=True)
    output_path = Path(file_ok=False, help="Folder to write to.").tag(config=True)
    title = Unicode("Performance of the 3D model", help="Heading of the page.").tag(config=True)
    gamma_index = _spectral_index_trait(
        2.4,
        "gamma rays",
        "The default is that of table 3 in Lemoine-Goumard, Degrange and Tluczykont (2006, "
        "astro-ph/0601373), which describes the method.",
    )
    proton_index = _spectral_index_trait(2.7, "protons", "The default is that of cosmic rays.")
    n_draws = Int(50, min=5, help="Number of bootstrap draws for each error bar.").tag(config=True)
    n_classes = Int(
        3,
        min=2,
        max=10,
        help="Number of event classes to show. The gamma rays are split into classes by the "
        "uncertainty of their direction, ang_distance_uncert.",
    ).tag(config=True)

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
    multi_value_options = ("-g", "--gamma", "-p", "--proton")

    def setup(self) -> None:
        """Check the options, and read the events."""
        self.require_options(gamma=self.gamma_files, output=self.output_path)
        self.require_plot_libraries()
        folder_has_files = self.output_path.exists() and any(self.output_path.iterdir())
        if folder_has_files and not self.overwrite:
            raise ToolConfigurationError(
                f"The folder {self.output_path} is not empty. Add --overwrite, or choose another."
            )
        self.gammas, self.protons = read_weighted_samples(
            self.gamma_files, self.proton_files, self.gamma_index, self.proton_index
        )
        for warning in provenance_warnings(self.gammas, self.protons):
            self.log.warning(warning)
        for path in (*self.gamma_files, *self.proton_files):
            Provenance().add_input_file(path, role="DL2/Event")

    def start(self) -> None:
        """Write the report."""
        from ..performance.report import write_performance_report
        from ..performance.section import ReportInputs

        inputs = ReportInputs(
            gammas=self.gammas,
            protons=self.protons,
            gamma_index=self.gamma_index,
            proton_index=self.proton_index,
            n_draws=self.n_draws,
            n_classes=self.n_classes,
        )
        self.page_path = write_performance_report(
            self.output_path, inputs, self.title, self.gamma_files, self.proton_files
        )

    def finish(self) -> None:
        """Say where the page is."""
        Provenance().add_output_file(self.page_path, role="performance report", add_meta=False)
        if not self.quiet:
            print(f"Wrote {self.page_path}")
