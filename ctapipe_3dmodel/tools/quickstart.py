"""Write example files to start from.

They are a configuration for the published model and one for the refined model, demo DL1 files, a
table of an atmosphere, and the Snakemake workflow from DL1 to DL3.
"""

import filecmp
import pathlib
import shutil

from ctapipe.core import ToolConfigurationError
from ctapipe.core.traits import Path

from ..io.atomic import atomic_output
from ..resources import RESOURCES
from .base import Model3DTool

#: The shipped files to copy, as patterns relative to the folder of resources.
_EXAMPLE_FILE_PATTERNS = (
    "3dmodel*.yaml",
    "demo_*.h5",
    "atmosphere_*.ecsv",
    "workflow/Snakefile",
    "workflow/**/*.yaml",
)


class QuickstartTool(Model3DTool):
    """The tool ``ctapipe-3dmodel-quickstart``."""

    name = "ctapipe-3dmodel-quickstart"
    examples = "ctapipe-3dmodel-quickstart --workdir demo"

    workdir = Path(pathlib.Path(), file_ok=False, help="Folder to write to.").tag(config=True)

    aliases = {("d", "workdir"): "QuickstartTool.workdir"}

    def setup(self) -> None:
        """List the files, and refuse to replace one that the user has changed."""
        self.destinations = {}
        for pattern in _EXAMPLE_FILE_PATTERNS:
            for shipped in sorted(RESOURCES.glob(pattern)):
                self.destinations[shipped] = self.workdir / shipped.relative_to(RESOURCES)
        if self.overwrite:
            return
        for shipped, destination in self.destinations.items():
            if destination.exists() and not filecmp.cmp(destination, shipped, shallow=False):
                raise ToolConfigurationError(
                    f"{destination} exists and differs from the shipped file. Add --overwrite, or "
                    "choose another --workdir."
                )

    def start(self) -> None:
        """Copy the files."""
        for shipped, destination in self.destinations.items():
            with atomic_output(destination) as partial_path:
                shutil.copyfile(shipped, partial_path)

    def finish(self) -> None:
        """Say what to do next."""
        if not self.quiet:
            print(
                f"Wrote {len(self.destinations)} files to {self.workdir}. In that folder, try\n\n"
                "  ctapipe-process --config 3dmodel_refined.yaml -i demo_gamma.dl1.h5 "
                "-o demo.dl2.h5 --progress\n\n"
                "The demo files hold Monte Carlo simulations of parametrised H.E.S.S. telescopes."
            )
