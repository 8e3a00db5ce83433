"""Pixel flags and pedestals, from ctapipe's camera monitoring and pixel status.

The monitoring has one value for each gain channel and pixel, but an image has one charge for
each pixel. The argument ``gain`` tells which channel each charge came from: 0 for high gain and
1 for low gain. Its shape is (n_pixels,) for one image or (n_images, n_pixels) for several, and
the results then have one row for each image too. It is None if the selection is unknown.
"""

from typing import Any

import numpy as np
from ctapipe.containers import CameraMonitoringContainer, PixelStatus

from ...core.camera.inputs import FLAG_BROKEN, FLAG_SATURATED

#: For each gain channel, the bit of the pixel status that says that the channel is stored.
_CHANNEL_STORED_BITS = np.array(
    [PixelStatus.HIGH_GAIN_STORED, PixelStatus.LOW_GAIN_STORED], np.uint8
)
#: The bits of both channels.
_ANY_CHANNEL_STORED_BITS = np.uint8(PixelStatus.HIGH_GAIN_STORED | PixelStatus.LOW_GAIN_STORED)
#: The bit of the pixel status that marks a saturated pixel.
_SATURATED_BIT = np.uint8(PixelStatus.SATURATED)


def flags_from_pixel_status(pixel_status: np.ndarray, gain: np.ndarray | None) -> np.ndarray:
    """Flag the saturated pixels, and flag as broken those whose selected channel is not stored.

    Parameters
    ----------
    pixel_status
        ctapipe's ``PixelStatus`` bits, shape (n_pixels,) or (n_images, n_pixels).
    gain
        The selected gain channels. If None, a pixel is broken if no channel is stored.

    Returns
    -------
    numpy.ndarray
        Bits for ``Batch.flags``, in the shape of ``pixel_status``.
    """
    stored_bits: np.ndarray | np.uint8 = _ANY_CHANNEL_STORED_BITS
    if gain is not None:
        stored_bits = _CHANNEL_STORED_BITS[np.clip(gain, 0, 1)]
    is_broken = (pixel_status & stored_bits) == 0
    is_saturated = (pixel_status & _SATURATED_BIT) != 0
    return _flag_where(is_broken, FLAG_BROKEN) | _flag_where(is_saturated, FLAG_SATURATED)


def flags_from_outlier_mask(
    camera: CameraMonitoringContainer, n_pixels: int, gain: np.ndarray | None
) -> np.ndarray | None:
    """Flag as broken the pixels that the camera calibration marks as outliers.

    Parameters
    ----------
    camera
        The monitoring of the camera at the time of the images.
    n_pixels
        The number of pixels of the camera.
    gain
        The selected gain channels. If None, an outlier in any channel counts.

    Returns
    -------
    numpy.ndarray or None
        Bits for ``Batch.flags``, or None if the monitoring has no mask with ``n_pixels`` pixels.
    """
    outlier_mask = _as_channel_array(camera.coefficients.outlier_mask, n_pixels, bool)
    if outlier_mask is None:
        return None
    is_outlier = outlier_mask.any(axis=0) if gain is None else _select_gain(outlier_mask, gain)
    return _flag_where(is_outlier, FLAG_BROKEN)


def outlier_mask_repeats_status(
    camera: CameraMonitoringContainer, pixel_status: np.ndarray
) -> bool:
    """Tell whether an outlier mask only marks the gain channels that are not stored.

    ctapipe's ``HDF5EventSource`` derives such a mask from the pixel status of R1 data. It does
    not come from a camera calibration, and adds nothing to the pixel status.

    Parameters
    ----------
    camera
        The monitoring of the camera in one event.
    pixel_status
        ctapipe's ``PixelStatus`` bits in the same event, shape (n_pixels,).

    Returns
    -------
    bool
        True if the mask has two channels and marks exactly those that are not stored.
    """
    outlier_mask = _as_channel_array(camera.coefficients.outlier_mask, len(pixel_status), bool)
    if outlier_mask is None:
        return False
    is_not_stored = (pixel_status & _CHANNEL_STORED_BITS[:, np.newaxis]) == 0
    return np.array_equal(outlier_mask, is_not_stored)


def calibrate_pedestals(
    camera: CameraMonitoringContainer, n_pixels: int, gain: np.ndarray | None
) -> np.ndarray | None:
    """Convert the pedestal statistics of the monitoring to photoelectrons.

    The statistics describe uncalibrated images, so they are multiplied by the calibration factor.
    If the monitoring has no such factor, they are taken to be in photoelectrons already.

    Parameters
    ----------
    camera
        The monitoring of the camera at the time of the images.
    n_pixels
        The number of pixels of the camera.
    gain
        The selected gain channels. If None, the first channel is used.

    Returns
    -------
    numpy.ndarray or None
        The last axis has 2 × n_pixels values, as ``Batch.pedestal`` stores them: the mean charge of
        each pixel (its pedestal level), and then the standard deviation of each (its pedestal
        width). An unknown value is NaN. The result is None if the monitoring has no widths for
        ``n_pixels`` pixels.
    """
    statistics = camera.pixel_statistics.pedestal_image
    widths = _as_channel_array(statistics.std, n_pixels, float)
    if widths is None:
        return None
    levels = _as_channel_array(statistics.mean, n_pixels, float)
    factors = _as_channel_array(camera.coefficients.factor, n_pixels, float)
    offsets = _as_channel_array(camera.coefficients.pedestal_offset, n_pixels, float)

    # The calibration subtracts its offset from each waveform sample, so the statistics of
    # integrated charges do not tell which level remains. The fit then takes the level from the
    # trait pedestal_level_pe, or measures it in the image.
    subtracts_offset = offsets is not None and np.nan_to_num(offsets).any()
    if levels is None or subtracts_offset:
        levels = np.full(widths.shape, np.nan)

    factor = 1.0 if factors is None else _select_gain(factors, gain)
    levels_pe = _select_gain(levels, gain) * factor
    widths_pe = _select_gain(widths, gain) * factor
    return np.concatenate([levels_pe, widths_pe], axis=-1, dtype=np.float32)


def _flag_where(condition: np.ndarray, flag: int) -> np.ndarray:
    return np.where(condition, np.uint8(flag), np.uint8(0))


def _as_channel_array(values: Any, n_pixels: int, dtype: type) -> np.ndarray | None:
    """Return values in the shape (n_channels, n_pixels), or None if they do not have it."""
    if values is None:
        return None
    array = np.atleast_2d(np.asarray(values, dtype))
    if array.ndim != 2 or array.shape[1] != n_pixels:
        return None
    return array


def _select_gain(values: np.ndarray, gain: np.ndarray | None) -> np.ndarray:
    """Pick each pixel's value from its selected channel, or from the first if that is unknown."""
    if gain is None:
        return values[0]
    n_channels, n_pixels = values.shape
    return values[np.clip(gain, 0, n_channels - 1), np.arange(n_pixels)]
