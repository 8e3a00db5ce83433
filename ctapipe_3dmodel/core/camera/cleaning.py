"""Two-level cleaning (section 2.3 of the paper) and the rings around what it keeps."""

import math
from typing import NamedTuple

import numpy as np

from ..geometry.vectors import as_vector, dot
from ..numerics.algebra import find_at_least
from ..numerics.compiled import Record, inlined, kernel, subroutine, unsigned_indices
from ..status import Status
from .bad_pixels import PIXEL_ABSENT, PIXEL_SUPPRESSED, PIXEL_ZERO
from .image_conditions import Pedestals, constant_offset
from .inputs import FLAG_IN_MASK, MAX_NEIGHBOURS, Batch, CameraBuffers, TelescopeArray

#: The most rings that any model asks for.
N_RINGS = 4
_FREE, _TAKEN, _PASSED, _SMALL, _KEPT = range(5)
#: Faint neighbours vouch for each other only within this many nanoseconds.
_COINCIDENCE = 4.0


class CleaningRule(NamedTuple):
    """How a model has its images cleaned."""

    picture: float  # thresholds, in pedestal widths above the level, unless the user fixed them
    boundary: float
    never_lower: bool  # than the telescope's own two thresholds
    stray_size: int  # an island of so many pixels or fewer may be a star, or noise
    stray_reach: float  # beyond this share of the telescope's stray distance it is dropped
    wary: bool  # times must agree, and a pixel that reads exactly zero counts as dead
    rings: int


#: The published 7 and 5 p.e., raised where the NSB would fill an image with noise.
PAPER_CLEANING = CleaningRule(5.2, 3.7, True, 3, 1.0, False, 1)
#: The refined likelihood is robust, so it can be given fainter images.
REFINED_CLEANING = CleaningRule(5.6, 3.4, False, 4, 0.5, True, 3)


class CleanedImages(NamedTuple):
    """The pixels of each image: first those kept by the cleaning, then ring after ring."""

    pixel: np.ndarray  # index within the camera; an image's list starts at first_charge
    length: np.ndarray  # (image, ring): of the list up to and with that ring
    thresholds: np.ndarray  # (image, 2): picture and boundary, at the camera's mean pedestal


class _Image(NamedTuple):
    charge: np.ndarray
    time: np.ndarray
    level: np.ndarray
    width: np.ndarray
    camera: np.ndarray
    label: np.ndarray
    chosen: np.ndarray


@inlined
def _thresholds(
    rule: CleaningRule, telescope: Record, condition: Record, level: float, width: float
) -> tuple[float, float]:
    """Return the picture and the boundary threshold for a pedestal."""
    if telescope.fixed_thresholds:
        return telescope.picture_threshold, telescope.boundary_threshold
    width = telescope.typical_width / 2 if condition.cleaned else width  # no noise is left
    picture, boundary = level + rule.picture * width, level + rule.boundary * width
    if rule.never_lower:
        offset = constant_offset(condition, level, width)
        picture = max(picture, offset + telescope.picture_threshold)
        boundary = max(boundary, offset + telescope.boundary_threshold)
    return picture, boundary


@subroutine
def _passes(
    pixel: np.int64, image: _Image, rule: CleaningRule, telescope: Record, condition: Record
) -> bool:
    """Tell whether a pixel above one threshold has a neighbour above the other."""
    charge = image.charge
    picture, boundary = _thresholds(
        rule, telescope, condition, image.level[pixel], image.width[pixel]
    )
    for slot in range(MAX_NEIGHBOURS if charge[pixel] >= boundary else 0):
        other = image.camera[pixel].neighbours[slot]
        if other < 0:
            break
        high, low = _thresholds(rule, telescope, condition, image.level[other], image.width[other])
        needed = low if charge[pixel] >= picture else high
        if image.label[other] != _TAKEN and charge[other] >= needed:
            faint = min(charge[pixel] - 2 * picture, charge[other] - 2 * high) < 0
            apart = abs(image.time[pixel] - image.time[other]) > _COINCIDENCE
            if not (rule.wary and condition.timed and faint and apart):
                return True
    return False


@subroutine
def _spread(image: _Image, start: int, stop: int, length: int, old: int, new: int) -> int:
    """Append the neighbours of chosen[start:stop] that have one label, and give them another."""
    for place in range(start, stop):
        for slot in range(MAX_NEIGHBOURS):
            other = image.camera[image.chosen[place]].neighbours[slot]
            if other < 0:
                break
            if image.label[other] == old:
                image.label[other], image.chosen[length] = new, other
                length += 1
    return length


@subroutine
def _keep_islands(image: _Image, passed: np.ndarray, rule: CleaningRule, reach: float) -> int:
    """List the pixels that passed, less small islands far from the others; return how many.

    Those are stars, or noise that passed the thresholds by chance, and one of them, far
    out in a Gaussian's tail, would outweigh the shower.
    """
    chosen, label, length, best, most = image.chosen, image.label, 0, -1, -math.inf
    for stage in range(2):  # first the large islands, then the small ones near them
        anchors = length
        for pixel in passed:
            if label[pixel] != (_SMALL if stage else _PASSED):
                continue
            start = done = length
            label[pixel], chosen[length], length = _KEPT, pixel, length + 1
            while done < length:
                done, length = length, _spread(image, done, length, length, _PASSED + stage, _KEPT)
            keep = length - start > rule.stray_size
            if stage:
                sight = as_vector(image.camera[pixel].direction)
                closest = 1.0 if anchors == 0 else -1.0
                if anchors == 0 and rule.wary:
                    closest = dot(sight, as_vector(image.camera[best].direction))
                for other in chosen[:anchors]:
                    closest = max(closest, dot(sight, as_vector(image.camera[other].direction)))
                keep = closest >= math.cos(reach)
            if not keep:
                total = peak = 0.0
                for other in chosen[start:length]:
                    label[other] = _FREE if stage else _SMALL
                    total, peak = total + image.charge[other], max(peak, image.charge[other])
                if not stage and total - peak > most:  # a hot pixel does not make the best one
                    best, most = pixel, total - peak
                length = start
    return length


@subroutine
def _screen(state: np.ndarray, unusable: int, label: np.ndarray) -> None:
    """Mark the pixels that are absent."""
    for pixel in unsigned_indices(state):
        label[pixel] = (
            _TAKEN if (state[pixel] == PIXEL_ABSENT) | (state[pixel] == unusable) else _FREE
        )


@kernel
def _clean(
    array: TelescopeArray,
    batch: Batch,
    pedestals: Pedestals,
    rule: CleaningRule,
    use_mask: bool,
    label: np.ndarray,
    passed: np.ndarray,
    out: CleanedImages,
) -> None:
    for event in batch.events:
        for index in range(event.first_image, event.first_image + event.n_images):
            telescope, condition = (
                array.telescopes[batch.images[index].telescope],
                pedestals.images[index],
            )
            start = batch.images[index].first_charge
            if start < 0 or event.status != Status.OK.value or condition.lit:
                continue
            image = _Image(
                batch.charge[start:],
                batch.time[start:],
                pedestals.level[start:],
                pedestals.width[start:],
                array.pixels[telescope.first_pixel :],
                label,
                out.pixel[start:],
            )
            state, flags, charge = pedestals.state[start:], batch.flags[start:], image.charge
            limits = _thresholds(
                rule, telescope, condition, condition.used_level, condition.used_width
            )
            out.thresholds[index, 0], out.thresholds[index, 1] = limits
            _screen(state[: telescope.n_pixels], PIXEL_ZERO if rule.wary else PIXEL_ABSENT, label)
            least = condition.least_level + rule.boundary * condition.least_width
            least = (
                0.0
                if use_mask or condition.cleaned
                else limits[1]
                if telescope.fixed_thresholds
                else least
            )
            # The list of those that may pass is overwritten with those that do.
            count, least = 0, least - 1e-6 * abs(least)
            for pixel in passed[: find_at_least(charge[: telescope.n_pixels], least, passed)]:
                if use_mask:
                    keep = flags[pixel] & FLAG_IN_MASK != 0 and charge[pixel] > 0
                else:
                    keep = _passes(np.int64(pixel), image, rule, telescope, condition)
                if keep and label[pixel] == _FREE and state[pixel] != PIXEL_SUPPRESSED:
                    label[pixel], passed[count], count = _PASSED, pixel, count + 1
            reach = math.pi if use_mask else telescope.stray_distance
            reach = reach if reach > 3 else rule.stray_reach * reach

            first, stop = 0, _keep_islands(image, passed[:count], rule, reach)
            out.length[index, 0] = stop
            for ring in range(N_RINGS):
                if ring < rule.rings:
                    first, stop = stop, _spread(image, first, stop, stop, _FREE, _TAKEN)
                out.length[index, ring + 1] = stop


def clean_images(
    array: TelescopeArray, batch: Batch, pedestals: Pedestals, rule: CleaningRule, use_mask: bool
) -> CleanedImages:
    """Clean every image, or take its own mask. Broken pixels count as absent."""
    out = CleanedImages(
        pixel=np.empty(len(batch.charge), np.int32),
        length=np.zeros((len(batch.images), N_RINGS + 1), np.int64),
        thresholds=np.full((len(batch.images), 2), np.nan),
    )
    _clean(array, batch, pedestals, rule, use_mask, *CameraBuffers.for_cameras(array), out)
    return out


@kernel
def use_fallback_cleaning(batch: Batch, ours: CleanedImages, theirs: CleanedImages) -> None:
    """Take another cleaning for the events that only it leaves two images."""
    for index in range(len(batch.events)):
        first = batch.events[index].first_image
        stop, own, other = first + batch.events[index].n_images, 0, 0
        for image in range(first, stop):
            own, other = own + (ours.length[image, 0] > 0), other + (theirs.length[image, 0] > 0)
        for image in range(first, stop if own < 2 <= other else first):
            start = batch.images[image].first_charge
            for ring in range(N_RINGS + 1):
                ours.length[image, ring] = theirs.length[image, min(ring, PAPER_CLEANING.rings)]
            for place in range(start, start + ours.length[image, N_RINGS]):
                ours.pixel[place] = theirs.pixel[place]
