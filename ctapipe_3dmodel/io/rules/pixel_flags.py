"""What ctapipe's monitoring and pixel status say of each pixel."""

from typing import Any

import numpy as np
from ctapipe.containers import EventType, PixelStatus

from ...core.camera.images import BROKEN, SATURATED

#: Event types that are no array trigger on an air shower.
NOT_SHOWERS = frozenset(
    kind.value
    for kind in EventType
    if kind.value <= EventType.OTHER_CALIBRATION.value or kind.name in ("MUON", "RANDOM_MONO")
)
_STORED = np.uint8(PixelStatus.HIGH_GAIN_STORED | PixelStatus.LOW_GAIN_STORED)
_SATURATED = np.uint8(PixelStatus.SATURATED)


def _by_channel(values: Any, n_pixels: int, dtype: type) -> np.ndarray | None:
    """Return per-pixel values as (channel, pixel), or None if they are not that."""
    if values is None:
        return None
    array = np.atleast_2d(np.asarray(values, dtype))
    return array if array.ndim == 2 and array.shape[1] == n_pixels else None


def _selected(values: np.ndarray, gain: np.ndarray) -> np.ndarray:
    return values[np.minimum(gain, len(values) - 1), np.arange(values.shape[1])]


def outlier_flags(camera: Any, n_pixels: int, gain: np.ndarray | None = None) -> np.ndarray | None:
    """Flag the outliers of the selected gain channel or, if that is unknown, of any."""
    mask = _by_channel(camera.coefficients.outlier_mask, n_pixels, bool)
    if mask is None:
        return None
    return (mask.any(axis=0) if gain is None else _selected(mask, gain)) * np.uint8(BROKEN)


def pedestal_widths(
    camera: Any, n_pixels: int, gain: np.ndarray | None = None
) -> np.ndarray | None:
    """Return the widths of the selected gain channel or, if that is unknown, of the first."""
    widths = _by_channel(camera.pixel_statistics.pedestal_image.std, n_pixels, np.float32)
    if widths is None:
        return None
    return widths[0] if gain is None else _selected(widths, gain)


def status_flags(status: np.ndarray) -> np.ndarray:
    """Flag the pixels with no gain channel stored, and the saturated ones."""
    return (status & _STORED == 0) * np.uint8(BROKEN) | (status & _SATURATED != 0) * np.uint8(
        SATURATED
    )
