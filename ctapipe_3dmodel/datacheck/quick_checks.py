"""The checks that end every reconstruction run. They need no calibration and no further fit."""

import numpy as np

from ..core.camera.inputs import TelescopeArray
from .alignment import check_alignment
from .findings import Finding
from .image_sample import ImageSample
from .stereo_agreement import check_stereo_agreement, drop_uncorrectable_telescopes
from .timing import check_delay_scatter, check_time_scale


def run_quick_checks(sample: ImageSample, array: TelescopeArray) -> list[Finding]:
    """Check the stereo agreement, the alignment, the time scale and the scatter of the delays.

    Parameters
    ----------
    sample
        Images of the run, with their pixels.
    array
        The telescopes that recorded them.

    Returns
    -------
    list of Finding
        All measurements, flagged or not.
    """
    n_telescopes = len(array.telescopes)
    agreement = check_stereo_agreement(sample, n_telescopes)
    sample = drop_uncorrectable_telescopes(sample, agreement)

    # A telescope that disagrees with the others has spoiled the fitted shower geometry. The wrong
    # geometry would be mistaken for a wrong time scale, so no image may be used to measure that.
    is_geometry_spoiled = any(finding.flagged for finding in agreement)
    images_for_time_scale = sample.images[:0] if is_geometry_spoiled else sample.images
    unknown_time_spread = np.full(n_telescopes, np.nan)
    return [
        *agreement,
        *check_alignment(sample.images, array.telescopes["radius"]),
        *check_time_scale(images_for_time_scale, unknown_time_spread),
        *check_delay_scatter(sample, n_telescopes),
    ]
