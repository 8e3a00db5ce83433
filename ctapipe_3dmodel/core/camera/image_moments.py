"""Hillas parameters and timing parameters of a cleaned image, in the event's fit frame.

All are charge-weighted moments of the cleaned pixels. They give the start values of the fit, and
are inputs of the neural networks. A first pass over the pixels finds the centroid, the axes and
the mean time. A second pass takes the moments that refer to these.
"""

import math
from typing import NamedTuple

import numpy as np

from ..geometry.vectors import Rotation, as_vector, from_frame
from ..numerics.compiled import Record, inlined, subroutine
from ..numerics.vector_math import clip, is_finite

#: The moments of one cleaned image. Positions and sizes in the image are slopes x/z and y/z in the
#: fit frame, which are close to angles in radians. The last three fields are 0 in an image without
#: usable peak times.
IMAGE_MOMENTS_DTYPE = np.dtype(
    [
        # Index into Batch.images.
        ("image", "i8"),
        # Position of the telescope in the fit frame, in metres.
        ("position", "f8", 3),
        # Sum of the charges above the pedestal level, in p.e.: the Hillas size.
        ("intensity", "f8"),
        # Slope x/z of the centroid.
        ("x", "f8"),
        # Slope y/z of the centroid.
        ("y", "f8"),
        # Standard deviation along the major axis, as a slope. It includes the size of a pixel.
        ("length", "f8"),
        # Standard deviation along the minor axis, as a slope. It includes the size of a pixel.
        ("width", "f8"),
        # Angle of the major axis, from x towards y, in radians between -π/2 and π/2.
        ("psi", "f8"),
        # Skewness along the direction psi, without unit.
        ("skewness", "f8"),
        # Fraction of the intensity in the camera's outermost pixels.
        ("edge_fraction", "f8"),
        # Mean of the peak times, in ns.
        ("time", "f8"),
        # Standard deviation of the peak times, in ns.
        ("duration", "f8"),
        # Time gradient along the direction psi, times the image's length, in ns.
        ("time_slope", "f8"),
    ]
)

#: A uniformly lit square pixel has a variance, along each axis, of its area divided by this.
PIXEL_VARIANCE_DIVISOR = 12

#: Lower limit on a pixel's weight, in p.e. A cleaned pixel can lie below the pedestal level if the
#: thresholds are fixed, and a negative weight could make a variance negative.
_MIN_WEIGHT = 0.1
#: Lower limit on the summed weight of the pixels with times, in p.e. It avoids a division by 0.
_MIN_TIMED_WEIGHT = 1e-9
#: The second pass limits the times to this many standard deviations from their mean, plus the next
#: constant (winsorising). Chosen: a lower limit resists noise pixels, but shortens real images.
_TIME_LIMIT_SIGMAS = 2.5
#: The constant part of that limit, in ns.
_TIME_LIMIT_MARGIN = 1


class CleanedPixels(NamedTuple):
    """The pixels of one image. All arrays but ``indices`` are indexed by the pixel."""

    #: Indices of the pixels that passed the cleaning. There is at least one.
    indices: np.ndarray
    #: The camera's records of ``CAMERA_PIXEL_DTYPE``.
    pixels: np.ndarray
    #: Charges, in p.e.
    charge: np.ndarray
    #: Pedestal levels, in p.e.
    level: np.ndarray
    #: Peak times, in ns.
    time: np.ndarray
    #: Whether the peak times are usable.
    has_times: bool
    #: Charges are limited to this value, in p.e.
    saturation_level: float
    #: The axes of the telescope's tilted frame, in the fit frame.
    axes: Rotation


@subroutine
def measure_moments(image: CleanedPixels, moments: Record) -> None:
    """Compute the Hillas and timing parameters of one image.

    Parameters
    ----------
    image
        The image's pixels.
    moments
        Output: a record of `IMAGE_MOMENTS_DTYPE`. All fields from ``intensity`` on are set.
    """
    _measure_ellipse_and_mean_time(image, moments)
    _measure_skewness_and_time_slope(image, moments)


@inlined
def _pixel_weight(charge: float, level: float, saturation_level: float) -> float:
    limited_charge = min(float(charge), saturation_level)
    return max(limited_charge - level, _MIN_WEIGHT)


@subroutine
def _measure_ellipse_and_mean_time(image: CleanedPixels, moments: Record) -> None:
    """Take the first and second moments of the positions and of the times."""
    intensity = edge_intensity = pixel_variance = 0.0
    sum_x = sum_y = sum_xx = sum_xy = sum_yy = 0.0
    timed_weight = sum_t = sum_tt = 0.0
    for index in image.indices:
        pixel = image.pixels[index]
        weight = _pixel_weight(image.charge[index], image.level[index], image.saturation_level)
        sight_x, sight_y, sight_z = from_frame(image.axes, as_vector(pixel.direction))
        x = sight_x / sight_z
        y = sight_y / sight_z
        intensity += weight
        sum_x += weight * x
        sum_y += weight * y
        sum_xx += weight * x * x
        sum_xy += weight * x * y
        sum_yy += weight * y * y
        if pixel.at_edge:
            edge_intensity += weight
        # The pixels of a camera are nearly equal in size, so the last one stands for all.
        pixel_variance = pixel.solid_angle / PIXEL_VARIANCE_DIVISOR
        time = np.float64(image.time[index])
        if image.has_times and is_finite(time):
            timed_weight += weight
            sum_t += weight * time
            sum_tt += weight * time * time

    timed_weight = max(timed_weight, _MIN_TIMED_WEIGHT)
    moments.time = sum_t / timed_weight
    moments.duration = math.sqrt(max(sum_tt / timed_weight - (sum_t / timed_weight) ** 2, 0.0))

    moments.intensity = intensity
    moments.edge_fraction = edge_intensity / intensity
    moments.x = sum_x / intensity
    moments.y = sum_y / intensity
    variance_x = sum_xx / intensity - moments.x * moments.x
    variance_y = sum_yy / intensity - moments.y * moments.y
    covariance = sum_xy / intensity - moments.x * moments.y

    # The eigenvalues of the covariance matrix are mean_variance ± half_difference.
    half_difference = math.sqrt(0.25 * (variance_x - variance_y) ** 2 + covariance * covariance)
    mean_variance = 0.5 * (variance_x + variance_y)
    moments.length = math.sqrt(mean_variance + half_difference + pixel_variance)
    moments.width = math.sqrt(mean_variance - half_difference + pixel_variance)
    moments.psi = 0.5 * math.atan2(2 * covariance, variance_x - variance_y)


@subroutine
def _measure_skewness_and_time_slope(image: CleanedPixels, moments: Record) -> None:
    """Take the moments along the major axis, and repeat those of the times without outliers."""
    cos_psi = math.cos(moments.psi)
    sin_psi = math.sin(moments.psi)
    max_delay = _TIME_LIMIT_SIGMAS * moments.duration + _TIME_LIMIT_MARGIN
    intensity = sum_cubes = 0.0
    timed_weight = sum_t = sum_tt = sum_longitudinal_t = 0.0
    for index in image.indices:
        weight = _pixel_weight(image.charge[index], image.level[index], image.saturation_level)
        sight_x, sight_y, sight_z = from_frame(image.axes, as_vector(image.pixels[index].direction))
        x = sight_x / sight_z - moments.x
        y = sight_y / sight_z - moments.y
        longitudinal = x * cos_psi + y * sin_psi
        delay = image.time[index] - moments.time
        intensity += weight
        sum_cubes += weight * longitudinal**3
        if image.has_times and is_finite(delay):
            delay = clip(delay, -max_delay, max_delay)
            timed_weight += weight
            sum_t += weight * delay
            sum_tt += weight * delay * delay
            sum_longitudinal_t += weight * longitudinal * delay

    timed_weight = max(timed_weight, _MIN_TIMED_WEIGHT)
    moments.time += sum_t / timed_weight
    moments.duration = math.sqrt(max(sum_tt / timed_weight - (sum_t / timed_weight) ** 2, 0.0))
    moments.skewness = sum_cubes / intensity / moments.length**3
    moments.time_slope = sum_longitudinal_t / timed_weight / moments.length
