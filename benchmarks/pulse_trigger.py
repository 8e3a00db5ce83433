"""A trigger on pulse heights, for H.E.S.S. I.

The stored light has already passed a soft trigger, which compares a pixel's whole charge with the
threshold. A real camera compares the height of the pulse, so light that is spread out in time
counts for less. This trigger does the same on the simulated waveforms. It has the numbers of the
soft trigger in photon_detection.py, and none of them is tuned. It can only remove images: those
that failed the soft trigger were not stored.
"""

from collections.abc import Mapping

import numpy as np
from telescopes import (
    HESS1,
    MAJORITY_PIXELS,
    MAJORITY_RADIUS_DEG,
    MAJORITY_THRESHOLD_PE,
    is_array_trigger,
    pixel_centres,
)

#: Height of the pulse of one photoelectron, a Gaussian of unit area, in p.e. per sample.
_SINGLE_PE_HEIGHT = 1 / (np.sqrt(2 * np.pi) * HESS1.pulse_width_ns)
_PATCH_RADIUS_M = np.radians(MAJORITY_RADIUS_DEG) * HESS1.focal_length_m
_PIXEL_CENTRES_M = pixel_centres(HESS1)


def is_camera_trigger(waveforms: np.ndarray) -> bool:
    """Tell whether a H.E.S.S. I camera triggers.

    Parameters
    ----------
    waveforms
        In p.e. per sample, shape (n_pixels, n_samples).
    """
    fires = waveforms > MAJORITY_THRESHOLD_PE * _SINGLE_PE_HEIGHT
    # Few pixels ever fire, so only their distances are computed.
    ever_fires = fires.any(axis=1)
    fires = fires[ever_fires]
    x, y = _PIXEL_CENTRES_M[ever_fires].T
    is_in_patch = np.hypot(x - x[:, np.newaxis], y - y[:, np.newaxis]) < _PATCH_RADIUS_M
    n_fired_in_patch = is_in_patch @ fires.astype(int)
    return bool(np.any(fires & (n_fired_in_patch >= MAJORITY_PIXELS)))


def read_out_telescopes(waveforms: Mapping[int, np.ndarray]) -> list[int]:
    """Return the ids of the telescopes that trigger, or no ids unless at least two do.

    Parameters
    ----------
    waveforms
        The waveforms of each H.E.S.S. I camera in one event, by telescope id.
    """
    triggered_ids = [tel_id for tel_id in waveforms if is_camera_trigger(waveforms[tel_id])]
    if not is_array_trigger([HESS1] * len(triggered_ids)):
        return []
    return triggered_ids
