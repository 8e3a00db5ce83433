"""Compilation ahead of a production.

numba compiles a function when it is first called, and stores the machine code in a cache.
So the caches are filled by running the usual steps of ``ctapipe-process`` on a few events.
"""

from collections.abc import Sequence

import numpy as np
from ctapipe.containers import ArrayEventContainer
from ctapipe.image import ImageExtractor, ImageProcessor
from ctapipe.instrument import SubarrayDescription
from ctapipe.reco import HillasReconstructor, Reconstructor

from ..core.numerics.cache import lock_until_done

#: The charge extractors that are compiled for raw data. The first is ctapipe's default.
_EXTRACTOR_NAMES = ("NeighborPeakWindowSum", "LocalPeakWindowSum")


def compile_by_running(
    subarray: SubarrayDescription,
    events: Sequence[ArrayEventContainer],
    reconstructors: Sequence[Reconstructor],
) -> None:
    """Compile some reconstructors, and ctapipe's charge extraction, cleaning and Hillas method.

    Parameters
    ----------
    subarray
        The telescopes of the events.
    events
        A few events with DL1 images. They are processed in place.
    reconstructors
        The reconstructors to compile.
    """
    steps = [ImageProcessor(subarray), HillasReconstructor(subarray), *reconstructors]
    # ctapipe's cache has no lock, so no other job may fill it at the same time.
    with lock_until_done("everything"):
        for step in steps:
            for event in events:
                step(event)
        _run_charge_extractors(subarray)


def _run_charge_extractors(subarray: SubarrayDescription) -> None:
    """Extract charges from constant waveforms, since DL1 events have no waveforms."""
    tel_id = int(subarray.tel_ids[0])
    readout = subarray.tel[tel_id].camera.readout
    n_channels = 1
    waveforms = np.ones((n_channels, readout.n_pixels, readout.n_samples), np.float32)
    selected_gain_channel = np.zeros(readout.n_pixels, np.int8)
    broken_pixels = np.zeros((n_channels, readout.n_pixels), bool)
    for name in _EXTRACTOR_NAMES:
        extractor = ImageExtractor.from_name(name, subarray=subarray)
        extractor(waveforms, tel_id, selected_gain_channel, broken_pixels)
