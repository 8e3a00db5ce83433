"""Correction of images for the pixel gains and delays that the data check has measured.

This module also rescales peak times that are not in nanoseconds, and removes excluded telescopes.
The other corrections, such as those of the optical efficiency and the PSF, change the
`TelescopeArray` and not the images, and are not applied here.
"""

from typing import NamedTuple

import numpy as np

from ..numerics.compiled import kernel
from .inputs import Batch, TelescopeArray


class ImageCorrections(NamedTuple):
    """The corrections that change images. Call the object to apply them."""

    #: Relative gain of each pixel of `TelescopeArray.pixels`. Charges are divided by it.
    gain: np.ndarray
    #: Delay of each pixel of `TelescopeArray.pixels`, in ns. It is subtracted from the times.
    delay: np.ndarray
    #: For each telescope, its stored times divided by the times in ns.
    time_scale: np.ndarray
    #: For each telescope, whether to treat it as if it had not observed.
    excluded: np.ndarray

    def __call__(self, array: TelescopeArray, batch: Batch) -> Batch:
        """Apply the corrections.

        Parameters
        ----------
        array
            The instrument.
        batch
            The events. They are not changed.

        Returns
        -------
        Batch
            A corrected copy. An excluded telescope has no charges in it, and counts neither as
            triggered nor as non-triggered.
        """
        is_excluded = self.excluded[batch.images["telescope"]]
        images = batch.images.copy()
        images["first_charge"][is_excluded] = -1

        events = batch.events.copy()
        n_excluded = np.bincount(batch.event_indices()[is_excluded], minlength=len(events))
        events["n_triggered"] -= n_excluded

        corrected = batch._replace(
            events=events,
            images=images,
            charge=batch.charge.copy(),
            time=batch.time.copy(),
            non_triggered=batch.non_triggered & ~self.excluded,
        )
        _correct_pixels(array, corrected, self.gain, self.delay, self.time_scale)
        return corrected


@kernel
def _correct_pixels(
    array: TelescopeArray, batch: Batch, gain: np.ndarray, delay: np.ndarray, time_scale: np.ndarray
) -> None:
    """Correct the charges and times of a batch in place."""
    for image in batch.images:
        if image.first_charge < 0:
            continue
        telescope = array.telescopes[image.telescope]
        in_image = slice(image.first_charge, image.first_charge + telescope.n_pixels)
        charge = batch.charge[in_image]
        time = batch.time[in_image]

        # Later steps recognise missing times, zero-suppressed pixels and saturated pixels by
        # their exact values, so these values must not change.
        has_times = (time != time[0]).any()
        for pixel in range(len(charge)):
            is_suppressed = charge[pixel] == 0 and time[pixel] == 0
            if has_times and not is_suppressed:
                time[pixel] = time[pixel] / time_scale[image.telescope]
                time[pixel] -= delay[telescope.first_pixel + pixel]
            if charge[pixel] < telescope.saturation_level:
                charge[pixel] /= gain[telescope.first_pixel + pixel]
