"""Tail-cuts cleaning (section 2.3 of the paper), and the rings around the cleaned image.

1. A pixel above the picture threshold passes if a neighbour is above the boundary threshold. A
   pixel above the boundary threshold passes if a neighbour is above the picture threshold. This is
   ctapipe's ``tailcuts_clean``, except that the thresholds can follow each pixel's pedestal, and
   that the refined model also compares the peak times of faint neighbours.
2. The pixels that passed are grouped into connected islands. Small islands far from the rest are
   dropped. They are stars, or noise that passed by chance. One of them, far out in the tail of the
   Gaussian light model, would outweigh the whole shower in the fit.
3. Rings of neighbours are added, as by ctapipe's ``dilate``.

The tests compare steps 1 and 3 with those two functions.
"""

import math
from typing import NamedTuple

import numpy as np

from ..geometry.vectors import as_vector, dot
from ..numerics.algebra import find_at_least
from ..numerics.compiled import Record, inlined, kernel, subroutine, unsigned_indices
from ..status import Status
from .bad_pixels import PIXEL_ABSENT, PIXEL_SUPPRESSED, PIXEL_ZERO
from .extractor_bias import constant_offset, extracted_charge
from .image_conditions import Pedestals
from .inputs import FLAG_IN_MASK, MAX_NEIGHBOURS, Batch, CameraBuffers, TelescopeArray

#: The largest number of rings that any model uses. Calibrations of format 1 need this many.
N_RINGS = 4
#: Number of cleaned images that the paper's method needs.
MIN_STEREO_IMAGES = 2

#: A pixel is faint below this multiple of its picture threshold. Chosen: a higher value applies the
#: time condition to more pixels.
_FAINT_FACTOR = 2
#: If one of two neighbours is faint, their peak times must agree within this time, in ns. Chosen:
#: a shorter time rejects more noise, but also more shower pixels.
_COINCIDENCE_TIME = 4.0
#: In an image that was stored after a cleaning, no noise is left. Its thresholds are computed with
#: this fraction of the telescope's typical pedestal width, so that the stored pixels pass.
_CLEANED_IMAGE_WIDTH_FRACTION = 0.5
#: Relative margin on the charge that preselects pixels. It covers the rounding to float32.
_PRESELECTION_MARGIN = 1e-6
#: A stray distance above this angle, in radians, stands for 180°, which keeps all islands.
_UNLIMITED_STRAY_DISTANCE = 3

#: Pixel label: the pixel is not selected, and can become part of a ring.
_AVAILABLE = 0
#: Pixel label: the pixel is unusable, or is already part of a ring.
_UNAVAILABLE = 1
#: Pixel label: the pixel has passed the thresholds, and its island is not known yet.
_PASSED = 2
#: Pixel label: the pixel belongs to a small island that may still be dropped.
_IN_SMALL_ISLAND = 3
#: Pixel label: the pixel is part of the cleaned image.
_KEPT = 4


class CleaningRule(NamedTuple):
    """The settings of a model's cleaning."""

    #: Picture threshold in pedestal widths above the level, unless the user fixed the thresholds.
    picture: float
    #: Boundary threshold, in the same unit.
    boundary: float
    #: Whether the telescope's two thresholds in p.e. are lower limits on these thresholds. The
    #: pedestal's ``constant_offset`` is added to the limits.
    has_minimum_thresholds: bool
    #: Whether those limits count true photoelectrons, and are converted to the scale of each
    #: image's charge extractor. Otherwise they are compared with the extracted charges as they are.
    scales_thresholds: bool
    #: An island of at most this many pixels is small: it may be a star, or noise.
    max_small_island_size: int
    #: A small island is dropped beyond this multiple of the telescope's ``stray_distance``.
    stray_distance_factor: float
    #: Whether three further conditions apply. The peak times of faint neighbours must agree, if
    #: the image has times. A pixel in the state ``PIXEL_ZERO`` counts as dead. In an image with
    #: only small islands, those far from the brightest are dropped; otherwise all would be kept.
    is_strict: bool
    #: Number of rings to add around the cleaned image, at most `N_RINGS`.
    rings: int


#: The cleaning of the paper's model: the published 7 and 5 true p.e., which are raised where the
#: NSB would fill the image with noise. With these chosen significances and an extractor that loses
#: no light, the published thresholds hold up to a pedestal width of about 1.35 p.e.
PAPER_CLEANING = CleaningRule(
    picture=5.2,
    boundary=3.7,
    has_minimum_thresholds=True,
    scales_thresholds=True,
    max_small_island_size=3,
    stray_distance_factor=1.0,
    is_strict=False,
    rings=1,
)
#: The cleaning of the refined model. Its likelihood is robust, so it can use fainter images. The
#: values are chosen: lower thresholds keep more faint showers, but also more noise.
REFINED_CLEANING = CleaningRule(
    picture=5.6,
    boundary=3.4,
    has_minimum_thresholds=False,
    scales_thresholds=False,
    max_small_island_size=4,
    stray_distance_factor=0.5,
    is_strict=True,
    rings=3,
)


class CleanedImages(NamedTuple):
    """A list of pixels for each image: first the cleaned image, then one ring after the other."""

    #: int32, like `Batch.charge`: pixel indices within the camera. An image's list starts at its
    #: ``first_charge``.
    pixel: np.ndarray
    #: Shape (n_images, N_RINGS + 1). ``length[image, n]`` is the length of the list with n rings,
    #: so ``length[image, 0]`` is the number of pixels in the cleaned image. The length does not
    #: grow beyond the rule's number of rings.
    length: np.ndarray
    #: Shape (n_images, 2): the picture and the boundary threshold in p.e., for the mean pedestal of
    #: the camera. NaN for an image that was not cleaned.
    thresholds: np.ndarray


class _Image(NamedTuple):
    """The arrays of one image. All but ``selected`` are indexed by the pixel."""

    charge: np.ndarray
    time: np.ndarray
    #: Pedestal level.
    level: np.ndarray
    #: Pedestal width.
    width: np.ndarray
    #: Records of ``CAMERA_PIXEL_DTYPE``.
    pixels: np.ndarray
    #: The pixel labels of this module.
    labels: np.ndarray
    #: The image's list in `CleanedImages.pixel`, which is being written.
    selected: np.ndarray


def clean_images(
    array: TelescopeArray, batch: Batch, pedestals: Pedestals, rule: CleaningRule, use_mask: bool
) -> CleanedImages:
    """Clean every image, and add the rings around it.

    Parameters
    ----------
    array
        The instrument.
    batch
        The events.
    pedestals
        The result of ``measure_image_conditions``. Absent pixels are never selected, and a lit
        camera gets an empty image.
    rule
        The settings of the cleaning.
    use_mask
        Whether to take the cleaning mask that came with the event, in place of steps 1 and 2.

    Returns
    -------
    CleanedImages
        The selected pixels, and the thresholds.
    """
    n_images = len(batch.images)
    cleaned = CleanedImages(
        pixel=np.empty(len(batch.charge), np.int32),
        length=np.zeros((n_images, N_RINGS + 1), np.int64),
        thresholds=np.full((n_images, 2), np.nan),
    )
    buffers = CameraBuffers.for_cameras(array)
    _clean_all_images(array, batch, pedestals, rule, use_mask, buffers, cleaned)
    return cleaned


@kernel
def _clean_all_images(
    array: TelescopeArray,
    batch: Batch,
    pedestals: Pedestals,
    rule: CleaningRule,
    use_mask: bool,
    buffers: CameraBuffers,
    out: CleanedImages,
) -> None:
    for event in batch.events:
        for image_index in range(event.first_image, event.first_image + event.n_images):
            telescope = array.telescopes[batch.images[image_index].telescope]
            conditions = pedestals.images[image_index]
            first_charge = batch.images[image_index].first_charge
            if first_charge < 0 or event.status != Status.OK.value or conditions.lit:
                continue
            in_image = slice(first_charge, first_charge + telescope.n_pixels)
            state = pedestals.state[in_image]
            image = _Image(
                charge=batch.charge[in_image],
                time=batch.time[in_image],
                level=pedestals.level[in_image],
                width=pedestals.width[in_image],
                pixels=array.pixels[telescope.first_pixel :],
                labels=buffers.labels,
                selected=out.pixel[in_image],
            )
            picture, boundary = _compute_thresholds(
                rule, telescope, conditions, conditions.used_level, conditions.used_width
            )
            out.thresholds[image_index, 0] = picture
            out.thresholds[image_index, 1] = boundary

            _reset_labels(state, rule, image.labels)
            if use_mask:
                passed = _apply_event_mask(image, state, batch.flags[in_image], buffers.indices)
                max_distance = math.pi
            else:
                passed = _apply_tail_cuts(
                    image, state, rule, telescope, conditions, buffers.indices
                )
                max_distance = _max_island_distance(rule, telescope)
            n_cleaned = _select_islands(image, passed, rule, max_distance)
            _add_rings(image, n_cleaned, rule.rings, out.length[image_index])


@subroutine
def _compute_thresholds(
    rule: CleaningRule, telescope: Record, conditions: Record, level: float, width: float
) -> tuple[float, float]:
    """Return the picture and the boundary threshold for a pedestal, in p.e."""
    if telescope.fixed_thresholds:
        return telescope.picture_threshold, telescope.boundary_threshold
    if conditions.cleaned:
        width = _CLEANED_IMAGE_WIDTH_FRACTION * telescope.typical_width
    picture = level + rule.picture * width
    boundary = level + rule.boundary * width
    if not rule.has_minimum_thresholds:
        return picture, boundary

    min_picture = telescope.picture_threshold
    min_boundary = telescope.boundary_threshold
    if rule.scales_thresholds:
        min_picture = extracted_charge(min_picture, conditions, level, width)
        min_boundary = extracted_charge(min_boundary, conditions, level, width)
    offset = constant_offset(conditions, level, width)
    return max(picture, offset + min_picture), max(boundary, offset + min_boundary)


@subroutine
def _reset_labels(state: np.ndarray, rule: CleaningRule, labels: np.ndarray) -> None:
    """Label the unusable pixels as unavailable, and all others as available."""
    for pixel in unsigned_indices(state):
        counts_as_dead = rule.is_strict & (state[pixel] == PIXEL_ZERO)
        is_unusable = (state[pixel] == PIXEL_ABSENT) | counts_as_dead
        labels[pixel] = _UNAVAILABLE if is_unusable else _AVAILABLE


@subroutine
def _apply_event_mask(
    image: _Image, state: np.ndarray, flags: np.ndarray, index_buffer: np.ndarray
) -> np.ndarray:
    """Label and return the usable pixels of the event's mask that have a positive charge."""
    n_passed = 0
    for pixel in range(len(state)):
        is_in_mask = flags[pixel] & FLAG_IN_MASK != 0
        is_usable = image.labels[pixel] == _AVAILABLE and state[pixel] != PIXEL_SUPPRESSED
        if is_in_mask and is_usable and image.charge[pixel] > 0:
            image.labels[pixel] = _PASSED
            index_buffer[n_passed] = pixel
            n_passed += 1
    return index_buffer[:n_passed]


@subroutine
def _apply_tail_cuts(
    image: _Image,
    state: np.ndarray,
    rule: CleaningRule,
    telescope: Record,
    conditions: Record,
    index_buffer: np.ndarray,
) -> np.ndarray:
    """Label and return the usable pixels that pass the two thresholds."""
    # A fast search first finds the few pixels above the lowest boundary threshold of the camera.
    if conditions.cleaned:
        min_charge = 0.0
    elif telescope.fixed_thresholds:
        min_charge = telescope.boundary_threshold
    else:
        min_charge = conditions.min_level + rule.boundary * conditions.min_width
    min_charge -= _PRESELECTION_MARGIN * abs(min_charge)
    n_candidates = find_at_least(image.charge, min_charge, index_buffer)

    # The pixels that pass overwrite the candidates at the start of the same buffer.
    n_passed = 0
    for pixel in index_buffer[:n_candidates]:
        is_usable = image.labels[pixel] == _AVAILABLE and state[pixel] != PIXEL_SUPPRESSED
        if is_usable and _passes_tail_cuts(np.int64(pixel), image, rule, telescope, conditions):
            image.labels[pixel] = _PASSED
            index_buffer[n_passed] = pixel
            n_passed += 1
    return index_buffer[:n_passed]


@inlined
def _passes_tail_cuts(
    pixel: np.int64, image: _Image, rule: CleaningRule, telescope: Record, conditions: Record
) -> bool:
    """Tell whether a pixel is above one threshold and has a neighbour above the other."""
    charge = image.charge[pixel]
    picture, boundary = _compute_thresholds(
        rule, telescope, conditions, image.level[pixel], image.width[pixel]
    )
    if charge < boundary:
        return False
    times_must_agree = rule.is_strict and conditions.timed != 0
    for slot in range(MAX_NEIGHBOURS):
        neighbour = image.pixels[pixel].neighbours[slot]
        if neighbour < 0:
            break
        neighbour_charge = image.charge[neighbour]
        neighbour_picture, neighbour_boundary = _compute_thresholds(
            rule, telescope, conditions, image.level[neighbour], image.width[neighbour]
        )
        required_charge = neighbour_boundary if charge >= picture else neighbour_picture
        if image.labels[neighbour] != _UNAVAILABLE and neighbour_charge >= required_charge:
            one_is_faint = (
                charge < _FAINT_FACTOR * picture
                or neighbour_charge < _FAINT_FACTOR * neighbour_picture
            )
            times_differ = abs(image.time[pixel] - image.time[neighbour]) > _COINCIDENCE_TIME
            if not (times_must_agree and one_is_faint and times_differ):
                return True
    return False


@subroutine
def _max_island_distance(rule: CleaningRule, telescope: Record) -> float:
    """Return the angle beyond which a small island is dropped, in radians."""
    if telescope.stray_distance > _UNLIMITED_STRAY_DISTANCE:
        return telescope.stray_distance
    return rule.stray_distance_factor * telescope.stray_distance


@subroutine
def _select_islands(
    image: _Image, passed: np.ndarray, rule: CleaningRule, max_distance: float
) -> int:
    """List the large islands and the small ones near them. Return the number of pixels."""
    n_in_large_islands, brightest_small_island = _select_large_islands(image, passed, rule)

    n_selected = n_in_large_islands
    for seed in passed:
        if image.labels[seed] != _IN_SMALL_ISLAND:
            continue
        # A small island's position is that of its first pixel.
        direction = as_vector(image.pixels[seed].direction)
        if n_in_large_islands > 0:
            cos_distance = -1.0
            for pixel in image.selected[:n_in_large_islands]:
                cos_to_pixel = dot(direction, as_vector(image.pixels[pixel].direction))
                cos_distance = max(cos_distance, cos_to_pixel)
        elif rule.is_strict:
            cos_distance = dot(direction, as_vector(image.pixels[brightest_small_island].direction))
        else:
            cos_distance = 1.0

        island_end = _append_island(image, seed, n_selected)
        if cos_distance >= math.cos(max_distance):
            n_selected = island_end
        else:
            for pixel in image.selected[n_selected:island_end]:
                image.labels[pixel] = _AVAILABLE
    return n_selected


@subroutine
def _select_large_islands(image: _Image, passed: np.ndarray, rule: CleaningRule) -> tuple[int, int]:
    """List the large islands, and label the small ones.

    Returns the number of listed pixels, and the first pixel of the brightest small island.
    """
    n_selected = 0
    brightest_small_island = -1
    highest_brightness = -math.inf
    for seed in passed:
        if image.labels[seed] != _PASSED:
            continue
        island_end = _append_island(image, seed, n_selected)
        if island_end - n_selected > rule.max_small_island_size:
            n_selected = island_end
            continue

        total_charge = 0.0
        peak_charge = 0.0
        for pixel in image.selected[n_selected:island_end]:
            image.labels[pixel] = _IN_SMALL_ISLAND
            total_charge += image.charge[pixel]
            peak_charge = max(peak_charge, image.charge[pixel])
        # The peak is left out, so that a hot pixel cannot make its island the brightest.
        brightness = total_charge - peak_charge
        if brightness > highest_brightness:
            highest_brightness = brightness
            brightest_small_island = seed
    return n_selected, brightest_small_island


@subroutine
def _append_island(image: _Image, seed: int, start: int) -> int:
    """List the island of a seed pixel from the position ``start`` on, and return the list's end.

    This is a breadth-first search over the pixels with the seed's label. They are labelled as kept.
    """
    island_label = np.int64(image.labels[seed])
    image.labels[seed] = _KEPT
    image.selected[start] = seed
    stop = start + 1
    while start < stop:
        new_stop = _append_neighbours(image, start, stop, island_label, _KEPT)
        start = stop
        stop = new_stop
    return stop


@subroutine
def _add_rings(image: _Image, n_cleaned: int, n_rings: int, length: np.ndarray) -> None:
    """Append rings to the cleaned image, and fill in the image's row of `CleanedImages.length`."""
    length[0] = n_cleaned
    start = 0
    stop = n_cleaned
    for ring in range(1, N_RINGS + 1):
        if ring <= n_rings:
            new_stop = _append_neighbours(image, start, stop, _AVAILABLE, _UNAVAILABLE)
            start = stop
            stop = new_stop
        length[ring] = stop


@subroutine
def _append_neighbours(
    image: _Image, start: int, stop: int, old_label: int | np.int64, new_label: int
) -> int:
    """Append and relabel the neighbours of ``selected[start:stop]`` that have ``old_label``.

    The list ends at ``stop`` before the call. Its new end is returned.
    """
    end = stop
    for position in range(start, stop):
        for slot in range(MAX_NEIGHBOURS):
            neighbour = image.pixels[image.selected[position]].neighbours[slot]
            if neighbour < 0:
                break
            if image.labels[neighbour] == old_label:
                image.labels[neighbour] = new_label
                image.selected[end] = neighbour
                end += 1
    return end


@kernel
def use_fallback_cleaning(batch: Batch, cleaned: CleanedImages, fallback: CleanedImages) -> None:
    """Replace the paper's cleaning in the events that only another cleaning leaves stereoscopic.

    Parameters
    ----------
    batch
        The events.
    cleaned
        The result of the paper's cleaning. Its pixel lists are changed in place, but its
        thresholds are not.
    fallback
        The result of the other cleaning. Only as many rings as the paper uses are taken from it.
    """
    for event in batch.events:
        if _is_stereoscopic(cleaned, event) or not _is_stereoscopic(fallback, event):
            continue
        for image_index in range(event.first_image, event.first_image + event.n_images):
            for ring in range(N_RINGS + 1):
                fallback_ring = min(ring, PAPER_CLEANING.rings)
                cleaned.length[image_index, ring] = fallback.length[image_index, fallback_ring]
            first_charge = batch.images[image_index].first_charge
            for index in range(first_charge, first_charge + cleaned.length[image_index, N_RINGS]):
                cleaned.pixel[index] = fallback.pixel[index]


@subroutine
def _is_stereoscopic(cleaned: CleanedImages, event: Record) -> bool:
    n_images = 0
    for image_index in range(event.first_image, event.first_image + event.n_images):
        if cleaned.length[image_index, 0] > 0:
            n_images += 1
    return n_images >= MIN_STEREO_IMAGES
