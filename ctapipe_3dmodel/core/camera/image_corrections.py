"""Measured faults of an instrument, taken out of its images."""

from typing import NamedTuple

import numpy as np

from ..numerics.compiled import kernel
from .inputs import Batch, TelescopeArray


@kernel
def _correct(
    array: TelescopeArray, batch: Batch, gain: np.ndarray, delay: np.ndarray, scale: np.ndarray
) -> None:
    for image in batch.images:
        if image.first_charge < 0:
            continue
        telescope = array.telescopes[image.telescope]
        own = slice(image.first_charge, image.first_charge + telescope.n_pixels)
        charge, time = batch.charge[own], batch.time[own]
        timed = (time != time[0]).any()
        for pixel in range(len(charge)):
            # Suppressed pixels, saturated ones and absent times must stay what they are.
            if timed and (charge[pixel] != 0 or time[pixel] != 0):
                time[pixel] = time[pixel] / scale[image.telescope]
                time[pixel] -= delay[telescope.first_pixel + pixel]
            if charge[pixel] < telescope.saturation_level:
                charge[pixel] /= gain[telescope.first_pixel + pixel]


class ImageCorrections(NamedTuple):
    """The corrections that change images. The others change the Array."""

    gain: np.ndarray  # for each of Array.pixels
    delay: np.ndarray  # likewise, in ns
    time_scale: np.ndarray  # for each telescope: its times over nanoseconds
    excluded: np.ndarray  # likewise

    def __call__(self, array: TelescopeArray, batch: Batch) -> Batch:
        """Return a corrected copy. An excluded telescope is as if it had not observed."""
        events, images = batch.events.copy(), batch.images.copy()
        lost = self.excluded[images["telescope"]]
        images["first_charge"][lost] = -1
        events["n_triggered"] -= np.bincount(batch.event_indices()[lost], minlength=len(events))
        out = batch._replace(
            events=events,
            images=images,
            charge=batch.charge.copy(),
            time=batch.time.copy(),
            non_triggered=batch.non_triggered & ~self.excluded,
        )
        _correct(array, out, self.gain, self.delay, self.time_scale)
        return out
