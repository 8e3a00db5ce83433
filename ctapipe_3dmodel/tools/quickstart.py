"""Write the two configurations, demo DL1 files, an atmosphere table and the workflow."""

import filecmp
import pathlib
import shutil

from ctapipe.core import ToolConfigurationError
from ctapipe.core.traits import Path

from ..io.atomic import atomic_output
from ..resources import RESOURCES
from .base import Model3DTool

_PATTERNS = (
    "3dmodel*.yaml",
    "demo_*.h5",
    "atmosphere_*.ecsv",
    "workflow/Snakefile",
    "workflow/**/*.yaml",
)


class QuickstartTool(Model3DTool):
    """The tool ``ctapipe-3dmodel-quickstart``."""

    name = "ctapipe-3dmodel-quickstart"
    description = __doc__
    examples = "ctapipe-3dmodel-quickstart --workdir demo"

    workdir = Path(pathlib.Path(), file_ok=False, help="Folder to write to.").tag(config=True)

    aliases = {("d", "workdir"): "QuickstartTool.workdir"}

    def setup(self) -> None:
        """Refuse to replace a file that the user has changed."""
        sources = [path for pattern in _PATTERNS for path in sorted(RESOURCES.glob(pattern))]
        self.copies = {self.workdir / source.relative_to(RESOURCES): source for source in sources}
        for target, source in self.copies.items():
            if (
                target.exists()
                and not self.overwrite
                and not filecmp.cmp(target, source, shallow=False)
            ):
                raise ToolConfigurationError(
                    f"{target} exists and differs from ours. Add --overwrite, or choose another "
                    "--workdir."
                )

    def start(self) -> None:
        """Copy the files."""
        for target, source in self.copies.items():
            with atomic_output(target) as partial:
                shutil.copyfile(source, partial)

    def finish(self) -> None:
        """Say what to do next."""
        if not self.quiet:
            print(
                f"Wrote {len(self.copies)} files to {self.workdir}. There, try\n\n"
                "  ctapipe-process --config 3dmodel.yaml -i demo_gamma.dl1.h5 -o demo.dl2.h5 "
                "--progress\n\n"
                "The demo files hold simulated showers in parametrised H.E.S.S. telescopes."
            )
