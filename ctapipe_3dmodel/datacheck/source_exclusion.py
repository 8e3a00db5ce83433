"""Leave the gamma rays of a very bright source out of a sample of cosmic rays.

Two measurements assume isotropic cosmic rays. The optical PSF is compared with that of protons,
and the images of gamma rays are rougher for their shape. The pixel delays assume that the showers'
own time structure averages out, but a point source puts it at the same place of the camera in every
event. Real sources are too faint to matter. The source in a mock run is not.
"""

import numpy as np
from scipy.spatial import KDTree

from .image_sample import ImageSample

# The values in this module are chosen.

#: The radius of the excluded region, in radians. It holds most gamma rays of a point source, and
#: about 3 % of the cosmic rays.
_EXCLUSION_RADIUS = np.radians(0.35)
#: The region is excluded if it holds more than this fraction of the images.
_MIN_SOURCE_FRACTION = 0.2
#: The source is searched at the directions of about this many images.
_N_TRIAL_DIRECTIONS = 300
#: The region is excluded only if at least this many images remain,
_MIN_REMAINING_IMAGES = 1000
#: and this fraction of the pixels. With less, the loss of statistics would outweigh the bias.
_MIN_REMAINING_PIXEL_FRACTION = 0.25


def exclude_bright_source(sample: ImageSample) -> ImageSample:
    """Return a sample without the showers from a direction that dominates it.

    The sample is returned whole if it has no such direction, or too few other showers.
    """
    direction = sample.images["source"]
    has_direction = np.isfinite(sample.images["impact"])
    if not has_direction.any():
        return sample
    points = np.column_stack([direction.real, direction.imag])[has_direction]
    trials = points[:: 1 + len(points) // _N_TRIAL_DIRECTIONS]
    n_nearby = KDTree(points).query_ball_point(trials, _EXCLUSION_RADIUS, return_length=True)
    if n_nearby.max() <= _MIN_SOURCE_FRACTION * len(direction):
        return sample

    source = complex(*trials[n_nearby.argmax()])
    is_from_source = has_direction & (np.abs(direction - source) < _EXCLUSION_RADIUS)
    cosmic_rays = sample.select(~is_from_source)
    has_enough_images = len(cosmic_rays.images) >= _MIN_REMAINING_IMAGES
    has_enough_pixels = len(cosmic_rays.pixels) >= _MIN_REMAINING_PIXEL_FRACTION * len(
        sample.pixels
    )
    return cosmic_rays if has_enough_images and has_enough_pixels else sample
