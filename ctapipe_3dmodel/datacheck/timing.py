"""Check that the peak times are in nanoseconds, and that the pixels of a camera are synchronised.

The *time scale* is a telescope's peak times divided by the true times in ns. It is measured from
the median ratio of the images' time gradients to the gradients that the shower geometry predicts.

A pixel's *time residual* is its peak time minus a straight line through the times of its image.
The variance of the pixel delays is the covariance between the time residuals of the same pixel in
different images (a variance component).
"""

from typing import NamedTuple

import numpy as np

from .findings import MIN_SIGNIFICANCE, Finding
from .image_sample import ImageSample, median_by_telescope

#: The median of measured / expected time gradient for a correct time scale, found in Monte Carlo
#: simulations of all particle types at zenith angles from 0° to 60°.
_NOMINAL_GRADIENT_RATIO = 0.88
#: The relative scatter of that median between the simulated samples: the systematic error.
_GRADIENT_SYSTEMATIC_ERROR = 0.06
#: For Gaussian data, the standard error of the median is this × interquartile range / √n. The
#: factor is 1.253 / 1.349.
_MEDIAN_ERROR_PER_IQR = 0.93
#: The minimum number of gradients for a median. Chosen.
_MIN_GRADIENTS = 25

# The selection of images with a clear time gradient. These are chosen values: stricter cuts give
# more precise gradients, and fewer of them.
#: Minimum |cosine| of the angle between the image axis and the line to the fitted direction.
_MIN_AXIS_COSINE = 0.9
#: Minimum length / width.
_MIN_ELONGATION = 2
#: Minimum intensity, in p.e.
_MIN_INTENSITY = 60
#: Maximum fraction of the intensity in the outermost pixels.
_MAX_EDGE_FRACTION = 0.2
#: Maximum impact distance, in m.
_MAX_IMPACT = 600
#: Maximum relative uncertainty of the impact distance.
_MAX_RELATIVE_IMPACT_ERROR = 0.2
#: Minimum expected gradient, in ns/rad. A ratio to a gradient near zero would be noise.
_MIN_EXPECTED_GRADIENT = 100

#: A time scale is flagged if it differs from 1 by more than this chosen factor,
_MAX_TIME_SCALE_FACTOR = 1.25
#: and by this many standard errors: fewer than usual, because the error is mostly systematic.
#: The same limit tells whether a telescope differs from those that it is pooled with.
_MIN_TIME_SCALE_SIGNIFICANCE = 3.5
#: Telescopes whose time spreads agree within this chosen fraction are taken to share a time scale.
_TIME_SPREAD_TOLERANCE = 0.1
#: A time spread below this chosen value, in ns, shows that the extractor used one window for the
#: whole camera. Such a window flattens the gradients.
_GLOBAL_WINDOW_TIME_SPREAD = 2.5
#: The time scale from the time spread is used if it is within this many standard errors of the time
#: scale from the gradients. Chosen.
_MAX_TIME_SPREAD_PULL = 2
#: The relative error that is assigned to a time scale from the time spread. Chosen.
_TIME_SPREAD_SCALE_ERROR = 0.01

#: Only pixels with a charge above this many pedestal widths measure the delays. Chosen: the peak
#: time of a fainter pixel is often that of the noise.
_MIN_DELAY_SIGNAL_TO_NOISE = 6
#: The scatter of a camera's delays is measured from more than this many times. Chosen.
_MIN_DELAY_TIMES = 1000
#: Time residuals are clipped at this chosen value, in ns, which limits the influence of outliers.
_MAX_TIME_RESIDUAL = 5
#: The delays are flagged above this chosen standard deviation, in ns,
_MAX_DELAY_RMS = 0.4
#: if their variance also exceeds this many standard errors. The limit is chosen stricter than
#: usual; the error treats all time residuals as independent, which those of one image are not.
_MIN_DELAY_VARIANCE_SIGNIFICANCE = 2 * MIN_SIGNIFICANCE


class _TimeScale(NamedTuple):
    value: float = np.nan
    relative_error: float = np.nan


def check_time_scale(
    images: np.ndarray, nominal_time_spread: np.ndarray, applied: np.ndarray | float = 1.0
) -> list[Finding]:
    """Measure each telescope's time scale.

    The time gradients give it to several percent. The *time spread*, which is the scatter of the
    peak times in pixels without shower light, gives it far more precisely. But that holds only if
    the readout window and the extractor are those of the calibration. So the time spread is used
    only if the gradients confirm it, and only the gradients decide on the flag.

    Parameters
    ----------
    images
        Of ``SAMPLE_IMAGE_DTYPE``.
    nominal_time_spread
        Each telescope's time spread in the calibration, in ns; NaN if it is unknown.
    applied
        The time scales that the images are already corrected for.

    Returns
    -------
    list of Finding
        A ``time_scale`` for each telescope, which includes the applied scale. It is NaN if the
        clear gradients are too few or reversed, or if the extractor may have flattened them.
    """
    n_telescopes = len(nominal_time_spread)
    applied = np.broadcast_to(applied, n_telescopes)
    time_spreads = median_by_telescope(images, "time_spread", n_telescopes) * applied
    image_scales = _time_scale_of_each_image(images) * applied[images["telescope"]]

    findings = []
    for telescope, time_spread in enumerate(time_spreads):
        scale = _time_scale_from_gradients(telescope, images, image_scales, time_spreads)
        deviation = abs(np.log(scale.value))
        is_large = deviation > np.log(_MAX_TIME_SCALE_FACTOR)
        is_significant = deviation > _MIN_TIME_SCALE_SIGNIFICANCE * scale.relative_error
        flagged = bool(is_large and is_significant)

        scale_from_spread = time_spread / nominal_time_spread[telescope]
        disagreement = abs(np.log(scale_from_spread / scale.value))
        if disagreement < _MAX_TIME_SPREAD_PULL * scale.relative_error:
            scale = _TimeScale(scale_from_spread, _TIME_SPREAD_SCALE_ERROR)
        error = scale.value * scale.relative_error
        findings.append(Finding(telescope, "time_scale", scale.value, error, flagged))
    return findings


def _time_scale_of_each_image(images: np.ndarray) -> np.ndarray:
    """Return the time scale that each image's gradient implies; NaN without a clear gradient."""
    axis_cosine = np.cos(images["psi"] - np.angle(images["centroid"] - images["source"]))
    has_clear_gradient = (
        (np.abs(axis_cosine) > _MIN_AXIS_COSINE)
        & (images["length"] > _MIN_ELONGATION * images["width"])
        & (images["intensity"] > _MIN_INTENSITY)
        & (images["edge_fraction"] < _MAX_EDGE_FRACTION)
        & (images["impact"] < _MAX_IMPACT)
        & (images["impact_uncert"] < _MAX_RELATIVE_IMPACT_ERROR * images["impact"])
        & (images["expected_time_gradient"] > _MIN_EXPECTED_GRADIENT)
    )
    expected = np.where(has_clear_gradient, images["expected_time_gradient"], np.nan)
    # psi may point either way along the axis. The expected gradient counts away from the source.
    measured = np.sign(axis_cosine) * images["time_gradient"]
    return measured / expected / _NOMINAL_GRADIENT_RATIO


def _time_scale_from_gradients(
    telescope: int, images: np.ndarray, image_scales: np.ndarray, time_spreads: np.ndarray
) -> _TimeScale:
    """Return one telescope's time scale, pooled with similar telescopes unless it differs."""
    is_of_telescope = images["telescope"] == telescope
    if np.isnan(images["time_gradient"][is_of_telescope]).all():
        return _TimeScale()

    time_spread = time_spreads[telescope]
    is_similar = np.isclose(time_spreads, time_spread, rtol=_TIME_SPREAD_TOLERANCE, equal_nan=True)
    pooled = _median_time_scale(image_scales[is_similar[images["telescope"]]])
    single = _median_time_scale(image_scales[is_of_telescope])
    difference = abs(np.log(single.value / pooled.value))
    differs = difference > _MIN_TIME_SCALE_SIGNIFICANCE * single.relative_error
    scale = single if differs else pooled

    # With one window for the whole camera, flat gradients do not prove a wrong time scale.
    if time_spread < _GLOBAL_WINDOW_TIME_SPREAD and scale.value < 1:
        return _TimeScale()
    return scale


def _median_time_scale(image_scales: np.ndarray) -> _TimeScale:
    """Return the median with its total error; NaN if the gradients are too few or reversed."""
    image_scales = image_scales[np.isfinite(image_scales)]
    if len(image_scales) < _MIN_GRADIENTS:
        return _TimeScale()
    lower_quartile, median, upper_quartile = np.quantile(image_scales, [0.25, 0.5, 0.75])
    if median <= 0:
        return _TimeScale()
    relative_scatter = _MEDIAN_ERROR_PER_IQR * (upper_quartile - lower_quartile) / median
    statistical_error = relative_scatter / np.sqrt(len(image_scales))
    return _TimeScale(median, np.hypot(_GRADIENT_SYSTEMATIC_ERROR, statistical_error))


def check_delay_scatter(sample: ImageSample, n_telescopes: int) -> list[Finding]:
    """Measure a lower limit on the standard deviation of each camera's pixel delays.

    This is much faster than measuring each delay, as `pixel_maps` does. It is a lower limit
    because the time profile of each image absorbs a part of the delays.

    Parameters
    ----------
    sample
        Images with their pixels.
    n_telescopes
        The number of telescopes in the array.

    Returns
    -------
    list of Finding
        A ``delay_rms`` for each telescope, in ns. It is NaN if there are too few peak times.
    """
    is_usable = sample.pixels["signal_to_noise"] > _MIN_DELAY_SIGNAL_TO_NOISE
    is_usable &= np.isfinite(sample.pixels["time_residual"])
    telescope_of_pixel = sample.telescope_of_pixels()

    findings = []
    for telescope in range(n_telescopes):
        pixels = sample.pixels[is_usable & (telescope_of_pixel == telescope)]
        if len(pixels) <= _MIN_DELAY_TIMES:
            findings.append(Finding(telescope, "delay_rms", np.nan, np.nan, False))
            continue
        variance, variance_error = _estimate_delay_variance(pixels)
        is_large = variance > _MAX_DELAY_RMS**2
        is_significant = variance > _MIN_DELAY_VARIANCE_SIGNIFICANCE * variance_error
        rms = np.sqrt(np.maximum(variance, 0))
        # This is the usual variance_error / (2 rms), changed so that it stays finite at rms = 0.
        rms_error = variance_error / (rms + variance_error**0.5) / 2
        flagged = bool(is_large and is_significant)
        findings.append(Finding(telescope, "delay_rms", rms, rms_error, flagged))
    return findings


def _estimate_delay_variance(pixels: np.ndarray) -> tuple[float, float]:
    """Return the variance of one camera's delays and its standard error, in ns².

    Two residuals of the same pixel in different images share only the pixel's delay. So the mean
    product of all such pairs estimates the variance of the delays.
    """
    residuals = pixels["time_residual"].astype(float)
    residuals = np.clip(residuals, -_MAX_TIME_RESIDUAL, _MAX_TIME_RESIDUAL)
    residuals -= residuals.mean()
    pixel = pixels["pixel"] - pixels["pixel"].min()
    counts = np.bincount(pixel)
    sums = np.bincount(pixel, residuals)
    sums_of_squares = np.bincount(pixel, residuals**2)

    # (Σ r)² - Σ r² is the sum of the products of all n (n - 1) ordered pairs.
    n_pairs = max(int(counts @ (counts - 1)), 1)
    variance = np.sum(sums**2 - sums_of_squares) / n_pairs
    variance_error = np.mean(residuals**2) * np.sqrt(2 / n_pairs)
    return variance, variance_error
