"""Split events into classes by ang_distance_uncert, for ctapipe's IRF tools.

That DL2 column is the 68 % uncertainty of an event's direction. At each reconstructed energy, each
class gets about the same fraction of the simulated gamma rays. Class 1 has the best angular
resolution. The tool writes class_1/irf.yaml, class_2/irf.yaml and so on. Each is your IRF
configuration, with added quality criteria that select the class.
"""

from ctapipe.core import Provenance
from ctapipe.core.traits import Int, List, Path

from ..performance.class_configs import write_class_configs
from .base import Model3DTool


class ClassesTool(Model3DTool):
    """The tool ``ctapipe-3dmodel-classes``."""

    name = "ctapipe-3dmodel-classes"
    examples = "ctapipe-3dmodel-classes --gamma gamma.dl2.h5 --irf-config irf.yaml -o classes"

    gamma_files = List(
        Path(exists=True, directory_ok=False),
        help="DL2 files of simulated gamma rays.",
    ).tag(config=True)
    irf_config = Path(
        exists=True,
        directory_ok=False,
        help="YAML or JSON configuration of ctapipe's IRF tools.",
    ).tag(config=True)
    output_path = Path(file_ok=False, help="Folder to write to.").tag(config=True)
    n_classes = Int(3, min=2, max=10, help="Number of event classes.").tag(config=True)

    aliases = {
        ("g", "gamma"): "ClassesTool.gamma_files",
        ("o", "output"): "ClassesTool.output_path",
        "irf-config": "ClassesTool.irf_config",
        "n-classes": "ClassesTool.n_classes",
    }
    multi_value_options = ("-g", "--gamma")

    def setup(self) -> None:
        """Check the options."""
        self.require_options(
            gamma=self.gamma_files, irf_config=self.irf_config, output=self.output_path
        )
        self.class_config_paths = [
            self.output_path / f"class_{class_number}" / "irf.yaml"
            for class_number in range(1, self.n_classes + 1)
        ]
        for path in self.class_config_paths:
            self.check_output_path(path, [self.irf_config])

    def start(self) -> None:
        """Write a configuration for each class."""
        write_class_configs(self.gamma_files, self.irf_config, self.class_config_paths)

    def finish(self) -> None:
        """Record the files in the provenance log."""
        for path in self.gamma_files:
            Provenance().add_input_file(path, role="DL2/Event")
        for path in self.class_config_paths:
            Provenance().add_output_file(path, role="event class", add_meta=False)
