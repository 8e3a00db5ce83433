"""Compilation of the functions of ctapipe that ``ctapipe-process`` usually needs.

numba compiles a function when it is first called, and stores the machine code in a cache.
So ctapipe's cache is filled by running its steps on a few events.
"""

from collections.abc import Sequence

import numpy as np
from ctapipe.containers import ArrayEventContainer, DL1CameraContainer
from ctapipe.image import ImageExtractor, ImageProcessor
from ctapipe.instrument import SubarrayDescription
from ctapipe.reco import HillasReconstructor

from ..core.numerics.cache import lock_until_done
from ..core.numerics.parallel_compilation import SideTask
from ..instrument.hess import hess1_subarray

#: The charge extractors that are compiled for raw data. The first is ctapipe's default.
_EXTRACTOR_NAMES = ("NeighborPeakWindowSum", "LocalPeakWindowSum")
#: The toy image has this charge in its centre, in p.e. Any bright image would do.
_TOY_PEAK_CHARGE = 200.0
#: Its length and width in the camera, in metres.
_TOY_LENGTH = 0.1
_TOY_WIDTH = 0.04


def _parametrise_toy_image() -> None:
    """Run ctapipe's image cleaning and image parameters once."""
    subarray = hess1_subarray()
    tel_id = int(subarray.tel_ids[0])
    camera = subarray.tel[tel_id].camera.geometry
    x = camera.pix_x.to_value("m")
    y = camera.pix_y.to_value("m")
    charge = _TOY_PEAK_CHARGE * np.exp(-0.5 * ((x / _TOY_LENGTH) ** 2 + (y / _TOY_WIDTH) ** 2))
    event = ArrayEventContainer()
    event.dl1.tel[tel_id] = DL1CameraContainer(
        image=charge.astype(np.float32), peak_time=x.astype(np.float32), is_valid=True
    )
    ImageProcessor(subarray)(event)


#: The compilation of ctapipe's image parameters. Most of its time goes into the timing parameters.
COMPILE_IMAGE_PARAMETERS = SideTask(_parametrise_toy_image, seconds=15.0)


def compile_ctapipe_steps(
    subarray: SubarrayDescription, events: Sequence[ArrayEventContainer]
) -> None:
    """Compile ctapipe's charge extraction, image parameters and Hillas method.

    Parameters
    ----------
    subarray
        The telescopes of the events.
    events
        A few events with DL1 images. They are processed in place.
    """
    # ctapipe's cache has no lock, so no other job may fill it at the same time.
    with lock_until_done("everything"):
        for step in (ImageProcessor(subarray), HillasReconstructor(subarray)):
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
