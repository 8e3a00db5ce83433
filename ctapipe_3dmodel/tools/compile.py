"""Compile the fit for this machine, so that the jobs of a production do not have to.

Run it once after installing, and once on each kind of processor. It covers both the published and
the refined model. It also compiles the functions of ctapipe that ctapipe-process usually needs,
since jobs that do so at the same time can damage ctapipe's cache.
"""

import sys

from ctapipe.core.traits import Int
from ctapipe.io import EventSource

from ..core.numerics.cache import cache_folder
from ..core.numerics.parallel_compilation import compile_kernels
from ..engine.precompile import COMPILE_IMAGE_PARAMETERS, compile_ctapipe_steps
from ..engine.threads import count_threads
from ..reconstructor import ShowerModel3DReconstructor, get_engine
from ..resources import RESOURCES
from .base import Model3DTool

#: The number of demo events to process. A chosen value: enough that some of them pass through
#: every step, and few enough to take much less time than the compilation.
_N_DEMO_EVENTS = 20


class CompileTool(Model3DTool):
    """The tool ``ctapipe-3dmodel-compile``."""

    name = "ctapipe-3dmodel-compile"
    examples = "NUMBA_CACHE_DIR=/shared/cache ctapipe-3dmodel-compile"

    n_jobs = Int(
        None,
        allow_none=True,
        min=1,
        help="Number of CPU cores to use. The default is all cores given to the job.",
    ).tag(config=True)

    aliases = {"n-jobs": "CompileTool.n_jobs"}

    def setup(self) -> None:
        """Open the demo events."""
        demo_path = RESOURCES / "demo_gamma.dl1.h5"
        self.source = self.enter_context(EventSource(demo_path, max_events=_N_DEMO_EVENTS))

    def start(self) -> None:
        """Compile both models, and run ctapipe's own steps on the demo events."""
        subarray = self.source.subarray
        atmosphere = self.source.atmosphere_density_profile
        events = list(self.source)
        reconstructors = [
            ShowerModel3DReconstructor(subarray, atmosphere, model=model, parent=self)
            for model in ("refined", "paper")
        ]

        def call_all_kernels() -> None:
            for reconstructor in reconstructors:
                get_engine(reconstructor).call_each_kernel()

        n_processes = count_threads(self.n_jobs)
        compile_kernels(call_all_kernels, n_processes, not self.quiet, COMPILE_IMAGE_PARAMETERS)
        compile_ctapipe_steps(subarray, events)

    def finish(self) -> None:
        """Say where the compiled code is."""
        folder = cache_folder()
        if folder is None:
            # No folder is writable. `cache_folder` has logged that, with the remedy.
            self.exit(1)
        if not self.quiet:
            print(f"The compiled code is in {folder}", file=sys.stderr)
