"""Repair of images whose charges were changed after their extraction.

Two such changes would mislead the measurement of the pedestal, and are undone:

- **Clipping.** Negative charges were stored as 0. These pixels get values from the negative part
  of the pedestal again (imputation).
- **Calibration after zero suppression.** The zeros of the suppressed pixels were shifted a little.
  They are set to exactly 0 again.

Each change is recognised in the image itself. The limits are chosen values: looser limits
recognise more of the altered images, but may change an image that was not altered.
"""

import numpy as np

from ..numerics.compiled import kernel, subroutine, unsigned_indices
from ..status import Status
from .bad_pixels import count_if
from .inputs import MAX_NEIGHBOURS, Batch, TelescopeArray
from .pedestal_patches import MIN_PEDESTAL_WIDTH

#: In a clipped image, more than this fraction of the pixels are 0.
_MIN_CLIPPED_FRACTION = 0.06
#: In a clipped image, less than this fraction of the pixels are 0.
_MAX_CLIPPED_FRACTION = 0.8
#: In a clipped image, more than this fraction of the zeros have a neighbour with a positive charge.
_MIN_MIXED_FRACTION = 0.7
#: A charge above this multiple of the median positive charge is taken as shower light.
_SHOWER_OVER_MEDIAN = 5
#: Assumed skew of the pedestal: its third cumulant divided by its variance, in p.e.
_PEDESTAL_SKEW = 0.8
#: Imputed charges leave out this fraction at each end of the pedestal's negative part.
_TAIL_MARGIN = 0.002
#: Upper limit on an imputed charge, in p.e. An imputed pixel must not be 0 again.
_MAX_IMPUTED_CHARGE = -0.01
#: The golden ratio minus 1. Its multiples, modulo 1, cover the interval from 0 to 1 evenly.
_GOLDEN_FRACTION = 0.6180339887

#: Shifted zeros scatter by less than this, in p.e. A real pedestal is wider.
_MAX_SHIFT_WIDTH = 0.22
#: The same limit, in p.e., if the times also show that the pixels were suppressed.
_MAX_SHIFT_WIDTH_WITH_TIMES = 0.6
#: The peak times of most shifted zeros lie within this distance from 0, in ns.
_TIME_SHIFT_SCALE = 2.5
#: Standard deviation of a normal distribution divided by its median absolute deviation.
_MAD_TO_SIGMA = 1.48


@kernel
def restore_altered_images(array: TelescopeArray, batch: Batch) -> None:
    """Undo the clipping of negative charges, and the calibration of zero-suppressed pixels.

    Parameters
    ----------
    array
        The instrument.
    batch
        The events. Their charges and times are changed in place.
    """
    for event in batch.events:
        if event.status != Status.OK.value:
            continue
        for image in batch.images[event.first_image : event.first_image + event.n_images]:
            if image.first_charge < 0:
                continue
            telescope = array.telescopes[image.telescope]
            in_image = slice(image.first_charge, image.first_charge + telescope.n_pixels)
            charge = batch.charge[in_image]
            if _is_clipped(charge, array.pixels[telescope.first_pixel :]):
                _impute_negative_charges(charge)
            _reset_shifted_zeros(charge, batch.time[in_image])


@subroutine
def _is_clipped(charge: np.ndarray, pixels: np.ndarray) -> bool:
    """Tell whether negative charges were stored as 0.

    Such zeros are mixed with faint pixels all over the camera. Zero-suppressed pixels are not.
    """
    n_zero = 0
    n_mixed = 0
    for pixel in unsigned_indices(charge):
        if charge[pixel] < 0:
            return False
        if charge[pixel] == 0:
            n_zero += 1
            has_positive_neighbour = False
            for slot in range(MAX_NEIGHBOURS):
                neighbour = pixels[pixel].neighbours[slot]
                has_positive_neighbour |= neighbour >= 0 and charge[neighbour] > 0
            if has_positive_neighbour:
                n_mixed += 1
    zero_fraction = n_zero / len(charge)
    has_plausible_fraction = _MIN_CLIPPED_FRACTION < zero_fraction < _MAX_CLIPPED_FRACTION
    return has_plausible_fraction and n_mixed > _MIN_MIXED_FRACTION * n_zero


@subroutine
def _normal_quantile(probability: float) -> float:
    """Approximate the normal quantile by that of Tukey's lambda distribution with λ = 0.14.

    The error is below 0.004 for probabilities from 0.01 to 0.99, and reaches 0.05 at 0.001.
    """
    return 4.91 * (probability**0.14 - (1 - probability) ** 0.14)


@subroutine
def _impute_negative_charges(charge: np.ndarray) -> None:
    """Replace the zeros of a clipped image by values from the negative part of its pedestal.

    The pedestal is modelled by the Cornish-Fisher expansion. At the normal quantile z, it has the
    charge ``constant + width * z + skew / 6 * z²``. Two known quantiles fix the constant and the
    width: the charge 0, and the median of the positive charges outside the shower.
    """
    n_zero = np.count_nonzero(charge == 0)
    positive = charge[charge > 0]
    positive = positive[positive < _SHOWER_OVER_MEDIAN * np.median(positive)]
    zero_fraction = n_zero / (n_zero + len(positive))
    z_zero = _normal_quantile(zero_fraction)
    z_median = _normal_quantile(0.5 + zero_fraction / 2)
    linear_part = np.median(positive) - _PEDESTAL_SKEW / 6 * (z_median**2 - z_zero**2)
    width = max(linear_part / (z_median - z_zero), MIN_PEDESTAL_WIDTH)

    # The expansion is a parabola in z, and is valid only above its minimum.
    z_minimum = -3 * width / _PEDESTAL_SKEW
    for pixel in range(len(charge)):
        if charge[pixel] == 0:
            # A quasi-random number in place of a random one makes the result reproducible.
            uniform = pixel * _GOLDEN_FRACTION % 1
            probability = zero_fraction * (_TAIL_MARGIN + (1 - 2 * _TAIL_MARGIN) * uniform)
            z = max(_normal_quantile(probability), z_minimum)
            imputed = width * (z - z_zero) + _PEDESTAL_SKEW / 6 * (z * z - z_zero * z_zero)
            charge[pixel] = min(imputed, _MAX_IMPUTED_CHARGE)


@subroutine
def _reset_shifted_zeros(charge: np.ndarray, time: np.ndarray) -> None:
    """If a calibration has shifted the zeros of a zero-suppressed image, set them to 0 again."""
    # A quick count rules out most images before a median is needed.
    n_zero = np.int32(0)
    n_small_charges = np.int32(0)
    n_small_times = np.int32(0)
    for pixel in unsigned_indices(charge):
        has_small_charge = abs(charge[pixel]) < 1.5 * _MAX_SHIFT_WIDTH
        has_small_time = (time[pixel] != 0) & (abs(time[pixel]) < _TIME_SHIFT_SCALE)
        n_zero = count_if(n_zero, charge[pixel] == 0)
        n_small_charges = count_if(n_small_charges, has_small_charge)
        n_small_times = count_if(n_small_times, has_small_time)
    half_of_camera = len(charge) / 2
    if n_zero > half_of_camera:
        return

    # Times are also small if they count from the shower's arrival. They show a suppression only
    # if the brightest pixel comes much later than 0.
    times_show_suppression = (
        n_small_times > half_of_camera and time[np.argmax(charge)] > 3 * _TIME_SHIFT_SCALE
    )
    if not (times_show_suppression or n_small_charges > half_of_camera):
        return

    max_width = _MAX_SHIFT_WIDTH_WITH_TIMES if times_show_suppression else _MAX_SHIFT_WIDTH
    is_near_zero = np.abs(charge) < 3 * max_width
    if times_show_suppression:
        is_near_zero &= np.abs(time) < 2 * _TIME_SHIFT_SCALE
    if is_near_zero.sum() <= half_of_camera:
        return
    width = _MAD_TO_SIGMA * np.median(np.abs(charge[is_near_zero]))
    if width >= max_width:
        return

    # Unless the times show the suppression, a pixel beyond 4 standard deviations is left alone: it
    # may be a faint pixel that was stored.
    for pixel in range(len(charge)):
        if is_near_zero[pixel] and (times_show_suppression or abs(charge[pixel]) <= 4 * width):
            charge[pixel] = 0
            time[pixel] = 0
