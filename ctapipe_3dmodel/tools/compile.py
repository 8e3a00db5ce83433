"""Compile both models for this machine, so that the jobs of a production need not.

Run it once after installing, and once on each kind of processor. It also fills the cache of
the functions of ctapipe that ctapipe-process needs, which jobs must not do side by side.
"""

import sys

import numpy as np
from ctapipe.image import ImageExtractor, ImageProcessor
from ctapipe.io import EventSource
from ctapipe.reco import HillasReconstructor

from ..core.numerics.cache import cache_folder, first_job_alone
from ..reconstructor import ShowerModel3DReconstructor
from ..resources import RESOURCES
from .base import Model3DTool

_EXTRACTORS = ("NeighborPeakWindowSum", "LocalPeakWindowSum")


class CompileTool(Model3DTool):
    """The tool ``ctapipe-3dmodel-compile``."""

    name = "ctapipe-3dmodel-compile"
    description = __doc__
    examples = "NUMBA_CACHE_DIR=/shared/cache ctapipe-3dmodel-compile"

    def setup(self) -> None:
        """Open the demo events."""
        self.source = self.enter_context(
            EventSource(RESOURCES / "demo_gamma.dl1.h5", max_events=20)
        )

    def start(self) -> None:
        """Run all that is compiled on first use."""
        subarray, air = self.source.subarray, self.source.atmosphere_density_profile
        events = list(self.source)
        steps = [ImageProcessor(subarray), HillasReconstructor(subarray)]
        steps += [ShowerModel3DReconstructor(subarray, air, model=m) for m in ("refined", "paper")]
        with first_job_alone("everything"):
            for step in steps:
                for event in events:
                    step(event)
            readout = subarray.tel[1].camera.readout
            traces = np.ones((1, readout.n_pixels, readout.n_samples), np.float32)
            gain, broken = np.zeros(readout.n_pixels, np.int8), np.zeros(traces.shape[:2], bool)
            for name in _EXTRACTORS:
                ImageExtractor.from_name(name, subarray=subarray)(traces, 1, gain, broken)

    def finish(self) -> None:
        """Say where the code is."""
        if cache_folder() is None:
            self.exit(1)
        if not self.quiet:
            print(f"The compiled code is in {cache_folder()}", file=sys.stderr)
