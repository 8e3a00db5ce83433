"""The pedestal of each patch of a camera, by empirical Bayes shrinkage.

A patch has only about 64 pixels, so its mean and variance are noisy. Each patch's estimate is
therefore moved (shrunk) towards the value of the whole camera. If the patches agree within their
statistical errors, all get the camera's value. The more they differ, the more each keeps of its
estimate. This is done once for the level, and once for the logarithm of the variance.

The limits are chosen values. Lower limits follow an uneven pedestal more closely, but make the
pedestal of an even camera noisier.
"""

import math

import numpy as np

from ..numerics.compiled import Record, subroutine
from ..numerics.vector_math import larger

#: Working memory for one patch. A residual is a pixel's charge minus the patch's level.
PATCH_DTYPE = np.dtype(
    [
        # Number of pixels without shower light, over which the next three are summed.
        ("n_pixels", "f8"),
        # Sum of the residuals, in p.e.
        ("sum_residuals", "f8"),
        # Sum of the squared residuals, in p.e.².
        ("sum_squares", "f8"),
        # Sum of the cubed residuals, in p.e.³.
        ("sum_cubes", "f8"),
        # Pedestal level, in p.e.
        ("level", "f8"),
        # Pedestal width, in p.e.
        ("width", "f8"),
        # Input of the shrinkage: the patch's level in p.e., or ln of its variance in p.e.².
        ("estimate", "f8"),
        # Squared standard error of that estimate.
        ("squared_error", "f8"),
        # Output of the shrinkage, in the unit of the estimate.
        ("shrunk_estimate", "f8"),
    ]
)

#: Lower limit on a pedestal width, in p.e. It is chosen below the noise of any real camera, and
#: keeps the significances finite in an image without noise.
MIN_PEDESTAL_WIDTH = 0.3

#: Minimum number of pixels without shower light that a patch needs for an estimate.
_MIN_PATCH_PIXELS = 12
#: Squared error of a patch without an estimate. It is so large that the patch has no weight.
_UNKNOWN_SQUARED_ERROR = 1e6
#: Lower limit on a patch's sum of squares, in p.e.². It keeps the logarithm finite.
_MIN_SUM_SQUARES = 1e-3
#: A variance from n pixels has the relative error √(this / n). Gaussian noise would give 2. The
#: NSB consists of single photons and has longer tails.
_VARIANCE_ERROR_FACTOR = 3.2

#: Iterations of the clipped mean over the patches.
_N_CLIPPING_ITERATIONS = 3
#: The clipped mean leaves out patches that lie more than this many standard errors above it.
_CLIPPING_LIMIT = 2.5
#: Upper limit on one patch's contribution to χ², so that one patch alone does not make a camera
#: uneven.
_MAX_PATCH_CHI2 = 4.0
#: A camera is uneven if its χ² per patch exceeds this value.
_UNEVEN_CHI2_PER_PATCH = 2.0
#: Minimum number of patches with an estimate that an uneven camera needs.
_MIN_UNEVEN_PATCHES = 3
#: A patch this many standard errors from the camera's value keeps its estimate in any case.
_OUTLIER_SIGNIFICANCE = 5.0
#: Minimum number of pixels without shower light that such an outlying patch needs.
_MIN_OUTLIER_PIXELS = 3 * _MIN_PATCH_PIXELS


@subroutine
def update_patch_pedestals(patches: np.ndarray, conditions: Record) -> bool:
    """Compute the pedestal of each patch and of the camera from the patches' sums.

    Parameters
    ----------
    patches
        The camera's records of `PATCH_DTYPE`, with their sums. ``level`` and ``width`` are updated.
    conditions
        The image's record of ``IMAGE_CONDITIONS_DTYPE``. ``level``, ``width``, ``noise_skew`` and
        ``has_uneven_offset`` are updated, unless no patch has enough pixels.

    Returns
    -------
    bool
        Whether the level or the width varies across the camera.
    """
    degrees_of_freedom = 0.0
    sum_squares = 0.0
    sum_cubes = 0.0
    for patch in patches:
        patch.estimate = conditions.level
        patch.squared_error = _UNKNOWN_SQUARED_ERROR
        if patch.n_pixels >= _MIN_PATCH_PIXELS:
            _estimate_patch_level(patch)
            degrees_of_freedom += patch.n_pixels - 1
            sum_squares += patch.sum_squares
            sum_cubes += patch.sum_cubes
    if degrees_of_freedom == 0:
        return False

    conditions.level, level_varies = _shrink_estimates(patches)
    for patch in patches:
        patch.level = patch.shrunk_estimate
        patch.estimate = math.log(sum_squares / degrees_of_freedom)
        if patch.n_pixels >= _MIN_PATCH_PIXELS:
            _estimate_patch_log_variance(patch)

    _, width_varies = _shrink_estimates(patches)
    conditions.width = larger(math.sqrt(sum_squares / degrees_of_freedom), MIN_PEDESTAL_WIDTH)
    conditions.noise_skew = sum_cubes / sum_squares
    for patch in patches:
        width = math.exp(0.5 * patch.shrunk_estimate) if width_varies else conditions.width
        patch.width = larger(width, MIN_PEDESTAL_WIDTH)

    conditions.has_uneven_offset = level_varies and not width_varies
    return level_varies or width_varies


@subroutine
def _estimate_patch_level(patch: Record) -> None:
    """Set the estimate to the patch's mean charge, and take the sums about that mean."""
    mean_residual = patch.sum_residuals / patch.n_pixels
    patch.sum_cubes -= mean_residual * (
        3 * patch.sum_squares - 2 * mean_residual * patch.sum_residuals
    )
    central_squares = patch.sum_squares - mean_residual * patch.sum_residuals
    patch.sum_squares = max(central_squares, _MIN_SUM_SQUARES)
    patch.estimate = patch.level + mean_residual
    patch.squared_error = larger(patch.width, MIN_PEDESTAL_WIDTH) ** 2 / patch.n_pixels


@subroutine
def _estimate_patch_log_variance(patch: Record) -> None:
    """Set the estimate to the logarithm of the patch's variance."""
    patch.squared_error = _VARIANCE_ERROR_FACTOR / patch.n_pixels
    sample_variance = patch.sum_squares / (patch.n_pixels - 1)
    # On average, the logarithm of a noisy number is too low by half of its squared error.
    patch.estimate = math.log(sample_variance) + 0.5 * patch.squared_error


@subroutine
def _clipped_mean_of_patches(patches: np.ndarray) -> float:
    """Return the weighted mean of the estimates, without those that faint shower light raises."""
    mean = 0.0
    for iteration in range(_N_CLIPPING_ITERATIONS):
        weighted_sum = 0.0
        sum_weights = 0.0
        for patch in patches:
            upper_limit = mean + _CLIPPING_LIMIT * math.sqrt(patch.squared_error)
            if iteration == 0 or patch.estimate < upper_limit:
                weighted_sum += patch.estimate / patch.squared_error
                sum_weights += 1 / patch.squared_error
        mean = weighted_sum / sum_weights
    return mean


@subroutine
def _shrink_estimates(patches: np.ndarray) -> tuple[float, bool]:
    """Set each ``shrunk_estimate``. Return the camera's value, and whether the patches differ."""
    camera_value = _clipped_mean_of_patches(patches)

    # A χ² test tells whether the patches scatter more than their errors explain.
    n_measured = 0.0
    chi2 = 0.0
    sum_squared_deviations = 0.0
    sum_estimates = 0.0
    for patch in patches:
        if patch.n_pixels >= _MIN_PATCH_PIXELS:
            squared_deviation = (patch.estimate - camera_value) ** 2
            n_measured += 1
            chi2 += min(squared_deviation / patch.squared_error, _MAX_PATCH_CHI2)
            sum_squared_deviations += squared_deviation
            sum_estimates += patch.estimate
    is_uneven = n_measured >= _MIN_UNEVEN_PATCHES and chi2 > _UNEVEN_CHI2_PER_PATCH * n_measured

    # In an uneven camera the high patches are real, so the plain mean replaces the clipped one.
    variance_between_patches = 0.0
    if is_uneven:
        mean = sum_estimates / n_measured
        variance_between_patches = sum_squared_deviations / n_measured - (mean - camera_value) ** 2
        camera_value = mean

    patches_differ = False
    for patch in patches:
        kept_fraction = 0.0
        if is_uneven:
            total_variance = variance_between_patches + patch.squared_error
            kept_fraction = variance_between_patches / total_variance
        deviation = patch.estimate - camera_value
        is_outlier = deviation**2 > _OUTLIER_SIGNIFICANCE**2 * patch.squared_error
        if is_outlier and patch.n_pixels >= _MIN_OUTLIER_PIXELS:
            kept_fraction = 1.0
        patch.shrunk_estimate = camera_value + kept_fraction * deviation
        patches_differ |= kept_fraction > 0
    return camera_value, patches_differ
