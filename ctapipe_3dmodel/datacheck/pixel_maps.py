"""Measure the delay and the gain of each pixel of a camera from shower images.

A delay shows as a pixel's time residual from a straight line through the times of each image. A
gain shows as the ratio of a pixel's charge to the mean charge of its neighbours. Both are fitted by
weighted least squares with Student-t weights, which reduce the influence of outliers. This module
builds the normal equations, and `pixel_prior` solves them.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from .pixel_prior import CameraMap, estimate_camera_map
from .robust_fit import STUDENT_SCALE_PER_MEDIAN

# The numbers in this module are chosen values. The cuts trade the number of measurements against
# their quality. The manual's page on the check gives the coverage of the delays' errors.

#: A map needs at least this many measurements for each pixel, on average.
_MIN_MEASUREMENTS_PER_PIXEL = 2.0
#: The degrees of freedom ν in the Student-t weight c / (ν × variance + residual²).
_DEGREES_OF_FREEDOM = 4
#: The numerator c of that weight. It cancels in the fit of the gains. In the fit of the delays the
#: weights serve as inverse variances, so the errors of the delays depend on it.
_WEIGHT_NUMERATOR = 3
#: Added to the estimated scale of the residuals, so that a perfect fit has finite weights.
_TINY_SCALE = 1e-3

#: A peak time is used if its pixel's charge is more than this many pedestal widths.
_MIN_TIME_SIGNAL_TO_NOISE = 4
#: An image is used if it has at least this many of those times.
_MIN_TIMES_PER_IMAGE = 5
#: At this signal-to-noise ratio, the noise doubles the variance of a peak time.
_NOISY_TIME_SIGNAL_TO_NOISE = 8
#: How often the weights are updated before the delays are solved for.
_N_REWEIGHTINGS = 3
#: Squared pulls are capped at this value when the time scatter of an image is estimated. These
#: pulls use the first guess of the variances, which is 1 ns² for a bright pixel.
_MAX_SQUARED_PULL = 25
#: In that estimate, the mean of all images counts as this many degrees of freedom.
_SCATTER_PRIOR_DEGREES_OF_FREEDOM = 5
#: The parameters of the line through an image's times: offset and slope.
_N_LINE_PARAMETERS = 2
#: Added to a squared norm, to avoid a division by zero.
_TINY_SQUARED_NORM = 1e-30
#: The pixels of one shower fluctuate together, so each time counts as this fraction of an
#: independent measurement.
_EFFECTIVE_TIME_FRACTION = 0.45

#: A charge ratio is used if its `_local_charge` is more than this many pedestal widths.
_MIN_CHARGE_SIGNAL_TO_NOISE = 8
#: At this local charge, in p.e., photon statistics double the variance of ln(charge ratio).
_NOISY_RATIO_CHARGE = 15
#: Each charge ratio counts as this fraction of an independent measurement.
_EFFECTIVE_RATIO_FRACTION = 0.75


class _TimeLines(NamedTuple):
    """The straight lines through the times of all images, with one entry for each time."""

    #: The time minus the line of its image, in ns.
    residuals: np.ndarray
    #: The constant and the linear basis function, orthonormal within each image under the weights.
    basis: list[np.ndarray]


def measure_pixel_delays(pixels: np.ndarray, camera: np.ndarray, applied: np.ndarray) -> CameraMap:
    """Measure the delay of each pixel of one camera.

    The model of a peak time is a straight line along the axis of its image, plus the delay of its
    pixel. The offsets and slopes of the lines are nuisance parameters. The fit is iteratively
    reweighted least squares.

    Parameters
    ----------
    pixels
        Of ``SAMPLE_PIXEL_DTYPE``, from one telescope. ``pixel`` must be an index into ``camera``.
    camera
        The camera's rows of ``TelescopeArray.pixels``.
    applied
        The delays that the times are already corrected for, in ns, of shape (n_pixels,).

    Returns
    -------
    CameraMap
        The delays in ns, including the applied ones. A delay common to all pixels is not measured.
        All values are NaN if there are too few peak times.
    """
    is_bright = pixels["signal_to_noise"] > _MIN_TIME_SIGNAL_TO_NOISE
    pixels = pixels[is_bright & np.isfinite(pixels["time_residual"])]
    n_times_in_image = np.bincount(pixels["image"])[pixels["image"]]
    pixels = pixels[n_times_in_image >= _MIN_TIMES_PER_IMAGE]
    if len(pixels) < _MIN_MEASUREMENTS_PER_PIXEL * len(camera):
        return CameraMap.unknown(len(camera))

    pixel = pixels["pixel"]
    _, image = np.unique(pixels["image"], return_inverse=True)
    uncorrected_times = pixels["time_residual"] + applied[pixel]
    longitudinal = pixels["longitudinal"].astype(float)
    signal_to_noise = pixels["signal_to_noise"].astype(float)
    # A first guess of the variances, in ns². The residuals then give each image's scale.
    variances = 1 + (_NOISY_TIME_SIGNAL_TO_NOISE / signal_to_noise) ** 2

    weights = 1 / variances
    delays = applied
    # Before any correction, large delays look like outliers. A second pass restores their weights.
    n_passes = 1 if applied.any() else 2
    for _ in range(n_passes):
        times = uncorrected_times - delays[pixel]
        lines = _fit_time_lines(times, longitudinal, weights, image)
        for _ in range(_N_REWEIGHTINGS):
            image_scatter = _estimate_image_scatter(lines.residuals, variances, image)
            weights = _student_weights(lines.residuals, variances * image_scatter[image])
            lines = _fit_time_lines(times, longitudinal, weights, image)

        matrix = _build_delay_matrix(lines, weights, pixel, image, len(camera))
        right_side = np.bincount(pixel, weights * lines.residuals, len(camera)) + matrix @ delays
        delay_map = estimate_camera_map(
            _EFFECTIVE_TIME_FRACTION * matrix, _EFFECTIVE_TIME_FRACTION * right_side, camera, delays
        )
        delays = delay_map.values
    return delay_map


def _fit_time_lines(
    times: np.ndarray, longitudinal: np.ndarray, weights: np.ndarray, image: np.ndarray
) -> _TimeLines:
    """Fit a line to the times of each image. ``longitudinal`` is centred in place."""
    # Centring makes the linear basis function orthogonal to the constant one.
    image_centres = np.bincount(image, weights * longitudinal) / np.bincount(image, weights)
    longitudinal -= image_centres[image]

    residuals = times.copy()
    basis = []
    for function in (np.ones(len(times)), longitudinal):
        norms = np.sqrt(np.bincount(image, weights * function * function) + _TINY_SQUARED_NORM)
        normalised = function / norms[image]
        coefficients = np.bincount(image, weights * normalised * residuals)
        residuals -= normalised * coefficients[image]
        basis.append(normalised)
    return _TimeLines(residuals, basis)


def _estimate_image_scatter(
    residuals: np.ndarray, variances: np.ndarray, image: np.ndarray
) -> np.ndarray:
    """Return the χ² per degree of freedom of each image, shrunk towards the mean of all images.

    The times in the image of a hadron scatter more than those in the image of a gamma ray.
    """
    squared_pulls = np.minimum(residuals**2 / variances, _MAX_SQUARED_PULL)
    chi2 = np.bincount(image, squared_pulls)
    degrees_of_freedom = np.bincount(image) - _N_LINE_PARAMETERS
    prior_chi2 = _SCATTER_PRIOR_DEGREES_OF_FREEDOM * squared_pulls.mean()
    return (chi2 + prior_chi2) / (degrees_of_freedom + _SCATTER_PRIOR_DEGREES_OF_FREEDOM)


def _build_delay_matrix(
    lines: _TimeLines, weights: np.ndarray, pixel: np.ndarray, image: np.ndarray, n_pixels: int
) -> sparse.csr_array:
    """Return the normal matrix of the delays, with the lines profiled out (a Schur complement)."""
    matrix = sparse.diags_array(np.bincount(pixel, weights, n_pixels)).tocsr()
    shape = (n_pixels, image.max() + 1)
    for function in lines.basis:
        coupling = sparse.csr_array((weights * function, (pixel, image)), shape)
        matrix -= coupling @ coupling.T
    return matrix


def measure_pixel_gains(pixels: np.ndarray, camera: np.ndarray, applied: np.ndarray) -> CameraMap:
    """Measure the relative gain of each pixel of one camera.

    On average, a pixel receives as much light as its neighbours. So the ln of its charge ratio to
    them measures its ln(gain), minus the mean ln(gain) of the neighbours. A gain that changes
    slowly across the camera leaves no trace in that ratio.

    Parameters
    ----------
    pixels
        Of ``SAMPLE_PIXEL_DTYPE``, from one telescope. ``pixel`` must be an index into ``camera``.
    camera
        The camera's rows of ``TelescopeArray.pixels``.
    applied
        The ln(gain) that the charges are already corrected for, of shape (n_pixels,).

    Returns
    -------
    CameraMap
        The ln(gain), including the applied one. All values are NaN if there are too few ratios.
    """
    pixels = pixels[_has_usable_charge_ratio(pixels, camera)]
    if len(pixels) < _MIN_MEASUREMENTS_PER_PIXEL * len(camera):
        return CameraMap.unknown(len(camera))

    log_ratios = np.log(pixels["charge"] / pixels["neighbour_charge"])
    log_ratios = log_ratios - np.median(log_ratios)
    weights = _student_weights(log_ratios, 1 + _NOISY_RATIO_CHARGE / _local_charge(pixels))

    # The weights depend on the data, which has two effects. The weighted mean follows a change of
    # gain only by the fraction `response`, and its variance is that of the scores (weight times
    # residual). Scaling the equations as below gives the "sandwich" covariance of a robust
    # estimator.
    scores = weights * log_ratios
    summed_squared_scores = scores @ scores
    response = 1 - 2 / _WEIGHT_NUMERATOR * summed_squared_scores / weights.sum()
    scale = _EFFECTIVE_RATIO_FRACTION * response * weights.sum() / summed_squared_scores

    design = _build_gain_design(pixels, camera)
    matrix = (scale * response * design.T @ (design * weights[:, None])).tocsr()
    right_side = scale * design.T @ scores + matrix @ applied
    return estimate_camera_map(matrix, right_side, camera, applied)


def _local_charge(pixels: np.ndarray) -> np.ndarray:
    """Return the mean of the ratio's numerator and denominator. A cut on it favours neither."""
    return (pixels["charge"] + pixels["neighbour_charge"]) / 2


def _has_usable_charge_ratio(pixels: np.ndarray, camera: np.ndarray) -> np.ndarray:
    """Select bright pixels away from the camera's edge, whose neighbours all work."""
    n_camera_neighbours = np.count_nonzero(camera["neighbours"] >= 0, axis=1)
    has_all_neighbours = pixels["n_neighbours"] == n_camera_neighbours[pixels["pixel"]]
    is_at_edge = camera["at_edge"][pixels["pixel"]]
    is_positive = (pixels["charge"] > 0) & (pixels["neighbour_charge"] > 0)
    # The pedestal width is charge / signal_to_noise. Both sides are multiplied by the charge.
    is_bright = (
        pixels["signal_to_noise"] * _local_charge(pixels)
        > _MIN_CHARGE_SIGNAL_TO_NOISE * pixels["charge"]
    )
    return has_all_neighbours & ~is_at_edge & is_positive & is_bright


def _build_gain_design(pixels: np.ndarray, camera: np.ndarray) -> sparse.csr_array:
    """Return a row for each ratio: +1 for its pixel, and -1/n for each of the n neighbours."""
    n_ratios = len(pixels)
    shape = (n_ratios, len(camera))
    centre = sparse.csr_array((np.ones(n_ratios), (np.arange(n_ratios), pixels["pixel"])), shape)

    neighbours = camera["neighbours"][pixels["pixel"]]
    rows, slots = np.nonzero(neighbours >= 0)
    neighbour_weights = 1 / pixels["n_neighbours"][rows]
    neighbour_mean = sparse.csr_array((neighbour_weights, (rows, neighbours[rows, slots])), shape)
    return centre - neighbour_mean


def _student_weights(residuals: np.ndarray, relative_variances: np.ndarray) -> np.ndarray:
    """Return Student-t weights. The common factor of the variances is estimated from the median."""
    scaled_residuals = np.abs(residuals) / np.sqrt(relative_variances)
    scale = STUDENT_SCALE_PER_MEDIAN * np.median(scaled_residuals) + _TINY_SCALE
    variances = relative_variances * scale**2
    return _WEIGHT_NUMERATOR / (_DEGREES_OF_FREEDOM * variances + residuals**2)
