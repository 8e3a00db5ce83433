"""Images that were changed after their extraction, given back a form that the fit knows."""

import numpy as np

from ..numerics.compiled import kernel, subroutine, unsigned_indices
from ..status import Status
from .inputs import MAX_NEIGHBOURS, Batch, TelescopeArray

#: Third cumulant over variance of an extracted pedestal, in photoelectrons.
_SKEW = 0.8
#: Dropped pixels that were calibrated again scatter by less than this, in photoelectrons; or by
#: less than the second, if their times lie this close to zero too, in ns.
_NARROW, _NARROW_IN_TIME, _NEAR_ZERO = 0.22, 0.6, 2.5
_GOLDEN = 0.6180339887


@subroutine
def _quantile(share: float) -> float:
    """Return the normal distribution's quantile, to 0.02."""
    return 4.91 * (share**0.14 - (1 - share) ** 0.14)


@subroutine
def _unclip(charge: np.ndarray, camera: np.ndarray) -> None:
    """If negative charges were stored as 0, give those pixels the pedestal's negative part.

    Such zeros lie among faint pixels all over the camera, which suppressed ones do not.
    """
    n_zero = n_mingled = 0
    for pixel in unsigned_indices(charge):
        if charge[pixel] < 0:
            return
        if charge[pixel] == 0:
            beside = False
            for slot in range(MAX_NEIGHBOURS):
                other = camera[pixel].neighbours[slot]
                beside |= other >= 0 and charge[other] > 0
            n_zero, n_mingled = n_zero + 1, n_mingled + beside
    share = n_zero / len(charge)
    if not (0.06 < share < 0.8 and n_mingled > 0.7 * n_zero):
        return
    # Two quantiles fix the pedestal: zero, and the median of the pixels clear of the shower.
    positive = charge[charge > 0]
    positive = positive[positive < 5 * np.median(positive)]
    share = n_zero / (n_zero + len(positive))
    low, high = _quantile(share), _quantile(0.5 + share / 2)
    width = max((np.median(positive) - _SKEW / 6 * (high**2 - low**2)) / (high - low), 0.3)
    lowest = -3 * width / _SKEW
    for pixel in range(len(charge)):
        if charge[pixel] == 0:
            z = max(_quantile(share * (0.002 + 0.996 * (pixel * _GOLDEN % 1))), lowest)
            charge[pixel] = min(width * (z - low) + _SKEW / 6 * (z * z - low * low), -0.01)


@subroutine
def _rezero(charge: np.ndarray, time: np.ndarray) -> None:
    """If a calibration has moved the zeros of a suppressed image, set them to zero again."""
    n_small = n_early = n_zero = np.int32(0)
    for pixel in unsigned_indices(charge):
        small = abs(charge[pixel]) < 1.5 * _NARROW
        n_small, n_zero = np.int32(n_small + small), np.int32(n_zero + (charge[pixel] == 0))
        n_early = np.int32(n_early + ((time[pixel] != 0) & (abs(time[pixel]) < _NEAR_ZERO)))
    # Times may also count from the shower's, so they tell only if its pixels come later.
    timed = 2 * n_early > len(charge) and time[np.argmax(charge)] > 3 * _NEAR_ZERO
    if 2 * n_zero > len(charge) or not (timed or 2 * n_small > len(charge)):
        return
    limit = _NARROW_IN_TIME if timed else _NARROW
    near = np.abs(charge) < 3 * limit
    near &= (np.abs(time) < 2 * _NEAR_ZERO) | (not timed)
    width = 1.48 * np.median(np.abs(charge[near])) if 2 * near.sum() > len(charge) else limit
    for pixel in range(len(charge) if width < limit else 0):
        if near[pixel] and (timed or abs(charge[pixel]) <= 4 * width):
            charge[pixel] = time[pixel] = 0


@kernel
def restore_altered_images(array: TelescopeArray, batch: Batch) -> None:
    """Undo the clipping of negative charges, and the calibration of suppressed pixels."""
    for event in batch.events:
        for image in batch.images[event.first_image : event.first_image + event.n_images]:
            if image.first_charge >= 0 and event.status == Status.OK.value:
                telescope = array.telescopes[image.telescope]
                own = slice(image.first_charge, image.first_charge + telescope.n_pixels)
                _unclip(batch.charge[own], array.pixels[telescope.first_pixel :])
                _rezero(batch.charge[own], batch.time[own])
