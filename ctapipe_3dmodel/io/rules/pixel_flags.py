"""What ctapipe's monitoring and pixel status say of each pixel.

``gain`` is the selected channel of each pixel, of one image or of many; None if unknown.
"""

from typing import Any

import numpy as np
from ctapipe.containers import EventType, PixelStatus

from ...core.camera.inputs import FLAG_BROKEN, FLAG_SATURATED

#: Event types that are no array trigger on an air shower.
NOT_SHOWERS = frozenset(
    kind.value
    for kind in EventType
    if kind.value <= EventType.OTHER_CALIBRATION.value or kind.name in ("MUON", "RANDOM_MONO")
)
_CHANNELS = np.array([PixelStatus.HIGH_GAIN_STORED, PixelStatus.LOW_GAIN_STORED], np.uint8)
_STORED, _SATURATED = np.uint8(_CHANNELS.sum()), np.uint8(PixelStatus.SATURATED)


def _by_channel(values: Any, n_pixels: int, dtype: type) -> np.ndarray | None:
    """Return per-pixel values as (channel, pixel), or None if they are not that."""
    if values is None:
        return None
    array = np.atleast_2d(np.asarray(values, dtype))
    return array if array.ndim == 2 and array.shape[1] == n_pixels else None


def _selected(values: np.ndarray, gain: np.ndarray | None) -> np.ndarray:
    if gain is None:
        return values[0]
    return values[np.clip(gain, 0, len(values) - 1), np.arange(values.shape[1])]


def outlier_flags(camera: Any, n_pixels: int, gain: np.ndarray | None = None) -> np.ndarray | None:
    """Flag the outliers of the selected gain channel or, if that is unknown, of any."""
    mask = _by_channel(camera.coefficients.outlier_mask, n_pixels, bool)
    if mask is None:
        return None
    return (mask.any(axis=0) if gain is None else _selected(mask, gain)) * np.uint8(FLAG_BROKEN)


def restates_status(camera: Any, status: np.ndarray) -> bool:
    """Tell whether an outlier mask is the one that ctapipe's reader makes of a pixel status."""
    mask = _by_channel(camera.coefficients.outlier_mask, len(status), bool)
    return mask is not None and np.array_equal(mask, status & _CHANNELS[:, None] == 0)


def pedestals(camera: Any, n_pixels: int, gain: np.ndarray | None = None) -> np.ndarray | None:
    """Return the pedestal's levels followed by its widths, in photoelectrons; NaN if unknown.

    The statistics are those of images before their calibration, so its factor applies.
    Where it also takes off an offset, which it does sample by sample, they do not tell
    what level is left. Without a selected gain, the first channel counts.
    """
    statistics, coefficients = camera.pixel_statistics.pedestal_image, camera.coefficients
    if (widths := _by_channel(statistics.std, n_pixels, float)) is None:
        return None
    levels, factor, offset = (
        _by_channel(values, n_pixels, float)
        for values in (statistics.mean, coefficients.factor, coefficients.pedestal_offset)
    )
    if levels is None or (offset is not None and np.nan_to_num(offset).any()):
        levels = widths * np.nan
    scale = 1.0 if factor is None else _selected(factor, gain)
    both = _selected(levels, gain) * scale, _selected(widths, gain) * scale
    return np.concatenate(both, axis=-1, dtype=np.float32)


def status_flags(status: np.ndarray, gain: np.ndarray | None = None) -> np.ndarray:
    """Flag the pixels whose selected gain channel, or any, is not stored, and the saturated."""
    stored = _STORED if gain is None else _CHANNELS[np.clip(gain, 0, 1)]
    broken, saturated = status & stored == 0, status & _SATURATED != 0
    return broken * np.uint8(FLAG_BROKEN) | saturated * np.uint8(FLAG_SATURATED)
