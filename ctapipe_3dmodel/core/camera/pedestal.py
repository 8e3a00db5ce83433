"""Measurement of the pedestal of a single image, from the pixels outside the shower.

1. Iterative sigma clipping gives a first level and width for the whole camera.
2. The shower's pixels, and two rings around them, are excluded.
3. The moments of the other pixels are summed in each patch of the camera, and `pedestal_patches`
   turns these sums into levels and widths.

If the pedestal varies across the camera, steps 2 and 3 are repeated with the patches' values.

A zero-suppressed image stores no empty pixels. Its pedestal is estimated roughly from the *rim*:
the stored pixels that lie next to suppressed ones. If only cleaned pixels were stored, it is
estimated from the faintest of them.

Unless a comment gives another origin, the constants are chosen values.
"""

import math

import numpy as np

from ..numerics.algebra import find_at_least
from ..numerics.compiled import Record, inlined, subroutine, unsigned_indices
from ..numerics.vector_math import clip, larger
from .bad_pixels import MAX_READABLE_CHARGE, PIXEL_GOOD, PIXEL_SUPPRESSED
from .inputs import MAX_NEIGHBOURS, MAX_PATCHES, CameraBuffers, SingleCamera
from .pedestal_patches import MIN_PEDESTAL_WIDTH, update_patch_pedestals

#: Sigma clipping keeps the charges within this many standard deviations of the mean.
_CLIPPING_SIGMAS = 3
#: Maximum number of iterations of the sigma clipping.
_MAX_CLIPPING_ITERATIONS = 20
#: The sigma clipping ends when an iteration leaves more than this fraction of the width.
_CLIPPING_CONVERGED = 0.93
#: Lower limit on the variance during the sigma clipping, in p.e.².
_MIN_CLIPPED_VARIANCE = 0.01
#: Factor on the clipped width that makes up for the tails that the clipping has removed.
_CLIPPED_WIDTH_CORRECTION = 1.07

#: Maximum number of passes through steps 2 and 3.
_MAX_PATCH_ITERATIONS = 3
#: A pixel beyond this significance, of either sign, is no part of the pedestal. A lower limit
#: removes more shower light, but cuts into the tail of the NSB.
_SHOWER_SIGNIFICANCE = 4.5
#: A bright pixel belongs to the shower if a neighbour exceeds this significance.
_NEIGHBOUR_SIGNIFICANCE = 0.7 * _SHOWER_SIGNIFICANCE

#: Pixel label: the pixel enters the pedestal.
_INCLUDED = 0
#: Pixel label, used as a bit: the pixel does not enter the pedestal.
_EXCLUDED = 1
#: Pixel label: the pixel is excluded, and its neighbours have been excluded too.
_EXCLUDED_WITH_NEIGHBOURS = _EXCLUDED | 2

# The "typical width" below is the pedestal width of the telescope's type at the lowest NSB.
#: Minimum number of zero-suppressed neighbours of a rim pixel.
_MIN_SUPPRESSED_NEIGHBOURS = 2
#: A rim pixel above this many typical widths is a bright part of the shower, and is not used.
_MAX_RIM_CHARGE = 8.0
#: The shower light that a rim pixel is assumed to hold, in pedestal widths. While the width is
#: being estimated, the typical width stands for it.
_RIM_SHOWER_LIGHT = 1.5
#: Lower limit on the rim's variance, in squared typical widths.
_MIN_RIM_VARIANCE = 0.3
#: Upper limit on the rim's variance, in squared typical widths.
_MAX_RIM_VARIANCE = 9
#: Upper limit on the level that the rim gives, in pedestal widths.
_MAX_RIM_LEVEL = 2
#: The rim's variance is averaged with the squared typical width, which counts as this many pixels.
_RIM_PRIOR_PIXELS = 30.0
#: If no stored pixel is below this many typical widths, only cleaned pixels were stored.
_MIN_CLEANED_CHARGE = 2.5
#: The faintest of n cleaned pixels is assumed to exceed the threshold by the fraction this / n.
_FAINTEST_PIXEL_EXCESS = 1.5
#: Upper limit on the threshold of that cleaning, in typical widths.
_MAX_CLEANING_THRESHOLD = 30
#: The assumed threshold of that cleaning, in pedestal widths. It equals the boundary threshold of
#: the refined model's cleaning.
_ASSUMED_CLEANING_SIGNIFICANCE = 3.4


@subroutine
def measure_pedestal(
    charge: np.ndarray,
    state: np.ndarray,
    camera: SingleCamera,
    telescope: Record,
    patches: np.ndarray,
    buffers: CameraBuffers,
    conditions: Record,
) -> None:
    """Measure the pedestal of one image, for the whole camera and for each patch.

    Parameters
    ----------
    charge
        Charges in p.e., shape (n_pixels,).
    state
        The ``PIXEL_*`` states, shape (n_pixels,).
    camera
        The telescope's pixels and patches.
    telescope
        The telescope's record of ``TELESCOPE_DTYPE``.
    patches
        Output: records of ``PATCH_DTYPE``. Each of the camera's patches gets a level and a width.
    buffers
        Working memory.
    conditions
        The image's record of ``IMAGE_CONDITIONS_DTYPE``. ``suppressed`` is read. ``level`` and
        ``width`` are set. So are ``cleaned`` for a zero-suppressed image, and ``noise_skew`` and
        ``has_uneven_offset`` for any other.
    """
    if conditions.suppressed:
        _estimate_from_rim(charge, state, camera.pixels, telescope.typical_width, conditions)
        _detect_stored_cleaning(charge, state, telescope.typical_width, conditions)
    else:
        conditions.level, clipped_width = _sigma_clipped_moments(charge, state)
        conditions.width = larger(_CLIPPED_WIDTH_CORRECTION * clipped_width, MIN_PEDESTAL_WIDTH)

    camera_patches = patches[: min(telescope.n_patches, MAX_PATCHES)]
    for patch in camera_patches:
        patch.level = conditions.level
        patch.width = conditions.width
    if conditions.suppressed:
        return

    for _ in range(_MAX_PATCH_ITERATIONS):
        _exclude_shower(charge, state, camera, camera_patches, buffers)
        start = 0
        for index in range(len(camera_patches)):
            stop = telescope.patch_ends[index]
            members = camera.by_patch[start:stop]
            _sum_residuals(charge, buffers.labels, members, camera_patches[index])
            start = stop
        pedestal_varies = update_patch_pedestals(camera_patches, conditions)
        if not pedestal_varies:
            break


@subroutine
def _sigma_clipped_moments(charge: np.ndarray, state: np.ndarray) -> tuple[float, float]:
    """Return the mean and the standard deviation of the good pixels after sigma clipping."""
    mean = 0.0
    max_residual = MAX_READABLE_CHARGE
    for _ in range(_MAX_CLIPPING_ITERATIONS):
        n_kept = 0.0
        sum_residuals = 0.0
        sum_squares = 0.0
        # A clipped pixel adds 0 to the sums. Without a branch, the loop vectorises.
        for pixel in unsigned_indices(charge):
            residual = charge[pixel] - mean
            is_kept = (state[pixel] == PIXEL_GOOD) & (abs(residual) <= max_residual)
            residual = residual if is_kept else 0.0
            n_kept += 1.0 if is_kept else 0.0
            sum_residuals += residual
            sum_squares += residual * residual

        mean_residual = sum_residuals / larger(n_kept, 1.0)
        variance = sum_squares / larger(n_kept, 1.0) - mean_residual * mean_residual
        standard_deviation = math.sqrt(larger(variance, _MIN_CLIPPED_VARIANCE))
        previous_max_residual = max_residual
        max_residual = _CLIPPING_SIGMAS * standard_deviation
        mean += mean_residual
        if max_residual > _CLIPPING_CONVERGED * previous_max_residual:
            break
    return mean, max_residual / _CLIPPING_SIGMAS


@subroutine
def _exclude_shower(
    charge: np.ndarray,
    state: np.ndarray,
    camera: SingleCamera,
    patches: np.ndarray,
    buffers: CameraBuffers,
) -> None:
    """Label as excluded the bad pixels, the bright pixels, and two rings around the shower."""
    labels = buffers.labels
    for pixel in unsigned_indices(charge):
        labels[pixel] = _INCLUDED if state[pixel] == PIXEL_GOOD else _EXCLUDED

    lowest_threshold = math.inf
    for patch in patches:
        lowest_threshold = min(lowest_threshold, patch.level + _SHOWER_SIGNIFICANCE * patch.width)
    n_candidates = find_at_least(charge, lowest_threshold, buffers.indices)

    for pixel in buffers.indices[:n_candidates]:
        patch = patches[camera.patch[pixel]]
        threshold = patch.level + _SHOWER_SIGNIFICANCE * patch.width
        if charge[pixel] <= threshold or state[pixel] != PIXEL_GOOD:
            continue
        labels[pixel] |= _EXCLUDED
        neighbour_threshold = patch.level + _NEIGHBOUR_SIGNIFICANCE * patch.width
        if _has_neighbour_above(camera.pixels[pixel], neighbour_threshold, charge, state):
            _exclude_two_rings(camera.pixels[pixel], camera.pixels, labels)


@inlined
def _has_neighbour_above(
    pixel: Record, threshold: float, charge: np.ndarray, state: np.ndarray
) -> bool:
    found = False
    for slot in range(MAX_NEIGHBOURS):
        neighbour = pixel.neighbours[slot]
        is_good = (neighbour >= 0) & (state[neighbour] == PIXEL_GOOD)
        found |= is_good & (charge[neighbour] > threshold)
    return found


@inlined
def _exclude_two_rings(pixel: Record, pixels: np.ndarray, labels: np.ndarray) -> None:
    for slot in range(MAX_NEIGHBOURS):
        neighbour = pixel.neighbours[slot]
        if neighbour >= 0 and labels[neighbour] != _EXCLUDED_WITH_NEIGHBOURS:
            labels[neighbour] = _EXCLUDED_WITH_NEIGHBOURS
            # A missing neighbour has the index -1, which is the spare label at the buffer's end.
            for outer_slot in range(MAX_NEIGHBOURS):
                labels[pixels[neighbour].neighbours[outer_slot]] |= _EXCLUDED


@subroutine
def _sum_residuals(
    charge: np.ndarray, labels: np.ndarray, members: np.ndarray, patch: Record
) -> None:
    """Sum the powers of the residuals of the included pixels among a patch's ``members``."""
    level = patch.level
    min_residual = -_SHOWER_SIGNIFICANCE * patch.width
    n_pixels = 0.0
    sum_residuals = 0.0
    sum_squares = 0.0
    sum_cubes = 0.0
    # An excluded pixel adds 0 to the sums. Without a branch, the loop vectorises.
    for member in unsigned_indices(members):
        pixel = members[member]
        residual = charge[pixel] - level
        is_included = (residual > min_residual) & (labels[pixel] == _INCLUDED)
        residual = residual if is_included else 0.0
        n_pixels += 1.0 if is_included else 0.0
        sum_residuals += residual
        sum_squares += residual * residual
        sum_cubes += residual * residual * residual
    patch.n_pixels = n_pixels
    patch.sum_residuals = sum_residuals
    patch.sum_squares = sum_squares
    patch.sum_cubes = sum_cubes


@subroutine
def _estimate_from_rim(
    charge: np.ndarray,
    state: np.ndarray,
    pixels: np.ndarray,
    typical_width: float,
    conditions: Record,
) -> None:
    """Estimate the pedestal of a zero-suppressed image from its outermost stored pixels."""
    n_rim = 0.0
    sum_charges = 0.0
    sum_squares = 0.0
    for pixel in unsigned_indices(charge):
        if state[pixel] != PIXEL_GOOD:
            continue
        n_suppressed = 0
        for slot in range(MAX_NEIGHBOURS):
            neighbour = pixels[pixel].neighbours[slot]
            if neighbour >= 0 and state[neighbour] == PIXEL_SUPPRESSED:
                n_suppressed += 1
        is_on_rim = n_suppressed >= _MIN_SUPPRESSED_NEIGHBOURS
        if is_on_rim and charge[pixel] < _MAX_RIM_CHARGE * typical_width:
            n_rim += 1
            sum_charges += charge[pixel]
            sum_squares += charge[pixel] ** 2
    mean = sum_charges / larger(n_rim, 1.0)
    total_variance = sum_squares / larger(n_rim, 1.0) - mean * mean

    # The rim holds some shower light. Its Poisson variance equals its mean, and is subtracted.
    shower_variance = clip(mean, 0.0, _RIM_SHOWER_LIGHT * typical_width)
    variance = clip(
        total_variance - shower_variance,
        _MIN_RIM_VARIANCE * typical_width**2,
        _MAX_RIM_VARIANCE * typical_width**2,
    )
    weighted_variances = n_rim * variance + _RIM_PRIOR_PIXELS * typical_width**2
    conditions.width = math.sqrt(weighted_variances / (n_rim + _RIM_PRIOR_PIXELS))
    level = mean - _RIM_SHOWER_LIGHT * conditions.width
    conditions.level = clip(level, 0.0, _MAX_RIM_LEVEL * conditions.width)


@subroutine
def _detect_stored_cleaning(
    charge: np.ndarray, state: np.ndarray, typical_width: float, conditions: Record
) -> None:
    """If only cleaned pixels were stored, derive the pedestal from the cleaning's threshold.

    The rim of such an image holds no noise pixels. The faintest pixel shows the threshold.
    """
    n_stored = 0.0
    faintest = math.inf
    for pixel in unsigned_indices(charge):
        if state[pixel] == PIXEL_GOOD:
            faintest = min(faintest, charge[pixel])
            n_stored += 1
    if _MIN_CLEANED_CHARGE * typical_width < faintest < math.inf:
        threshold = faintest * n_stored / (n_stored + _FAINTEST_PIXEL_EXCESS)
        threshold = min(threshold, _MAX_CLEANING_THRESHOLD * typical_width)
        conditions.cleaned = True
        conditions.level = 0.0
        conditions.width = max(threshold / _ASSUMED_CLEANING_SIGNIFICANCE, typical_width)
