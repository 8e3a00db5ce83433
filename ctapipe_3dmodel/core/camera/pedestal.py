"""The level and the width of an image's pedestal, from the pixels outside the shower."""

import math

import numpy as np

from ..numerics.algebra import find_at_least
from ..numerics.compiled import Record, f32, subroutine, unsigned_indices
from ..numerics.vector_math import clip, larger
from .bad_pixels import PIXEL_GOOD, PIXEL_SUPPRESSED
from .inputs import MAX_NEIGHBOURS, MAX_PATCHES, CameraBuffers, TelescopeArray

PATCH = np.dtype(
    [(name, "f8") for name in ("count", "sum", "squares", "cubes", "level", "width", "value")]
    + [("error2", "f8"), ("drawn_in", "f8")]
)
#: No camera is quieter than this; it keeps an image without noise finite.
LEAST_WIDTH = 0.3
#: A pixel this many widths high, beside one half as high, belongs to the shower.
_SEED = 4.5
#: A pixel is free, or taken by the shower, or taken with all its neighbours.
_FREE, _TAKEN, _RINGED = 0, 1, 3
#: A patch needs this many free pixels for a say of its own.
_FEWEST = 12
#: The NSB comes in photons, so n pixels give a variance only to √(this / n).
_KURTOSIS = 3.2
#: A patch this many standard errors from the others differs, whatever they do.
_APART = 5.0
#: Against the rim of a suppressed image, the telescope's usual width counts as so many pixels.
_RIM_PRIOR = 30.0
#: A pixel of the rim that is this many usual widths high is the image's own edge.
_RIM_REACH = 8.0
#: An image with no pixel under so many usual widths was cleaned, at about so many of its own.
_NO_NOISE, _BOUNDARY = 2.5, 3.4


@subroutine
def _clipped_moments(charge: np.ndarray, state: np.ndarray) -> tuple[float, float]:
    """Return the mean and the width of what is left after clipping at 3σ again and again."""
    mean, reach = f32(0), f32(1e9)
    for _ in range(20):
        count = total = squares = f32(0)
        for pixel in unsigned_indices(charge):
            apart = charge[pixel] - mean
            inside = (state[pixel] == PIXEL_GOOD) & (abs(apart) <= reach)
            apart = apart if inside else f32(0)
            count += f32(1) if inside else f32(0)
            total += apart
            squares += apart * apart
        shift = total / larger(count, f32(1))
        before = reach
        reach = f32(3) * math.sqrt(
            larger(squares / larger(count, f32(1)) - shift * shift, f32(0.01))
        )
        mean += shift
        if reach > f32(0.93) * before:
            break
    return mean, reach / f32(3)


@subroutine
def _take_shower(
    charge: np.ndarray,
    state: np.ndarray,
    camera: TelescopeArray,
    patches: np.ndarray,
    work: CameraBuffers,
) -> None:
    """Mark the pixels that are not good, or not two pixels clear of the shower."""
    lowest, taken = math.inf, work.labels
    for part in patches:
        lowest = min(lowest, part.level + _SEED * part.width)
    for pixel in unsigned_indices(charge):
        taken[pixel] = state[pixel] != PIXEL_GOOD
    # A missing neighbour, -1, falls on a spare label.
    for pixel in work.places[: find_at_least(charge, lowest, work.places)]:
        part, beside = patches[camera.patch[pixel]], camera.pixels[pixel].neighbours
        if charge[pixel] <= part.level + _SEED * part.width or state[pixel] != PIXEL_GOOD:
            continue
        taken[pixel], accompanied = taken[pixel] | _TAKEN, False
        for slot in range(MAX_NEIGHBOURS):
            bright = charge[beside[slot]] > part.level + 0.7 * _SEED * part.width
            accompanied |= (beside[slot] >= 0) & (state[beside[slot]] == PIXEL_GOOD) & bright
        for slot in range(MAX_NEIGHBOURS if accompanied else 0):
            other = beside[slot]
            if other >= 0 and taken[other] != _RINGED:
                taken[other] = _RINGED
                for place in range(MAX_NEIGHBOURS):
                    taken[camera.pixels[other].neighbours[place]] |= _TAKEN


@subroutine
def _sum_patch(charge: np.ndarray, taken: np.ndarray, members: np.ndarray, part: Record) -> None:
    """Sum the powers of a patch's free residuals."""
    level, floor = f32(part.level), f32(-_SEED * part.width)
    count = total = squares = cubes = f32(0)
    for place in unsigned_indices(members):
        apart = charge[members[place]] - level
        free = (apart > floor) & (taken[members[place]] == _FREE)
        apart = apart if free else f32(0)
        count, total = count + (f32(1) if free else f32(0)), total + apart
        squares, cubes = squares + apart * apart, cubes + apart * apart * apart
    part.count, part.sum, part.squares, part.cubes = count, total, squares, cubes


@subroutine
def _draw_in(patches: np.ndarray) -> tuple[float, bool]:
    """Draw each patch's value towards the camera's, as far as chance explains their spread.

    Returns the camera's value, and whether the patches differ. A shower's halo lifts a
    few of them, so the camera's value leaves out those that lie high.
    """
    centre = spread2 = 0.0
    for round_ in range(3):
        total = weights = 0.0
        for part in patches:
            if round_ == 0 or part.value < centre + 2.5 * math.sqrt(part.error2):
                total += part.value / part.error2
                weights += 1 / part.error2
        centre = total / weights
    # In χ², each patch counts for 4 at most: one alone does not make the camera uneven.
    chi2 = n_known = mean = 0.0
    for part in patches:
        if part.count >= _FEWEST:
            n_known += 1
            chi2 += min((part.value - centre) ** 2 / part.error2, 4.0)
            spread2 += (part.value - centre) ** 2
            mean += part.value
    uneven = n_known > 2 and chi2 > 2.0 * n_known
    if uneven:
        mean /= n_known
        spread2, centre = spread2 / n_known - (mean - centre) ** 2, mean
    differ = False
    for part in patches:
        own = spread2 / (spread2 + part.error2) if uneven else 0.0
        if part.count >= 3 * _FEWEST and (part.value - centre) ** 2 > _APART**2 * part.error2:
            own = 1.0
        part.drawn_in = centre + own * (part.value - centre)
        differ |= own > 0
    return centre, differ


@subroutine
def _settle_patches(patches: np.ndarray, condition: Record) -> bool:
    """Turn the sums into levels and widths, and tell whether they vary across the camera."""
    count = squares = cubes = 0.0
    for part in patches:
        part.value, part.error2 = condition.level, 1e6
        if part.count >= _FEWEST:
            shift = part.sum / part.count
            part.cubes -= shift * (3 * part.squares - 2 * shift * part.sum)
            part.squares = max(part.squares - shift * part.sum, 1e-3)
            part.value = part.level + shift
            part.error2 = larger(part.width, LEAST_WIDTH) ** 2 / part.count
            count, squares = count + part.count - 1, squares + part.squares
            cubes += part.cubes
    if count == 0:
        return False
    condition.level, uneven_level = _draw_in(patches)
    for part in patches:
        part.level, part.value = part.drawn_in, math.log(squares / count)
        if part.count >= _FEWEST:
            part.error2 = _KURTOSIS / part.count
            part.value = math.log(part.squares / (part.count - 1)) + 0.5 * part.error2
    uneven_width = _draw_in(patches)[1]
    condition.width, condition.noise_skew = (
        larger(math.sqrt(squares / count), LEAST_WIDTH),
        cubes / squares,
    )
    for part in patches:
        own = math.exp(0.5 * part.drawn_in) if uneven_width else condition.width
        part.width = larger(own, LEAST_WIDTH)
    condition.sloping = uneven_level and not uneven_width
    return uneven_level or uneven_width


@subroutine
def _measure_rim(
    charge: np.ndarray, state: np.ndarray, camera: np.ndarray, usual: float, condition: Record
) -> None:
    """Estimate the pedestal of a suppressed image from its outermost pixels.

    They hold about a width of shower light, whose own variance is taken off. If only
    cleaned pixels are stored, the faintest tells the threshold, and that the width.
    """
    count = total = squares = n_stored = 0.0
    faintest = math.inf
    for pixel in unsigned_indices(charge):
        if state[pixel] == PIXEL_GOOD:
            faintest, n_stored = min(faintest, charge[pixel]), n_stored + 1
        outside = 0
        for slot in range(MAX_NEIGHBOURS if state[pixel] == PIXEL_GOOD else 0):
            other = camera[pixel].neighbours[slot]
            outside += other >= 0 and state[other] == PIXEL_SUPPRESSED
        if outside >= 2 and charge[pixel] < _RIM_REACH * usual:
            count, total = count + 1, total + charge[pixel]
            squares += charge[pixel] ** 2
    mean = total / larger(count, 1.0)
    variance = squares / larger(count, 1.0) - mean * mean - clip(mean, 0.0, 1.5 * usual)
    variance = clip(variance, 0.3 * usual**2, 9 * usual**2)
    condition.width = math.sqrt((count * variance + _RIM_PRIOR * usual**2) / (count + _RIM_PRIOR))
    condition.level = clip(mean - 1.5 * condition.width, 0.0, 2 * condition.width)
    if _NO_NOISE * usual < faintest < math.inf:
        threshold = min(faintest * n_stored / (n_stored + 1.5), 30 * usual)
        condition.cleaned, condition.level = True, 0.0
        condition.width = max(threshold / _BOUNDARY, usual)


@subroutine
def measure_pedestal(
    charge: np.ndarray,
    state: np.ndarray,
    camera: TelescopeArray,
    telescope: Record,
    patches: np.ndarray,
    work: CameraBuffers,
    condition: Record,
) -> None:
    """Fill in the level and the width of the whole camera, and of each of its patches."""
    if condition.suppressed:
        _measure_rim(charge, state, camera.pixels, telescope.typical_width, condition)
    else:
        condition.level, width = _clipped_moments(charge, state)
        condition.width = larger(1.07 * width, LEAST_WIDTH)  # what the clipping took
    used = patches[: min(telescope.n_patches, MAX_PATCHES)]
    for part in used:
        part.level, part.width = condition.level, condition.width
    for _ in range(0 if condition.suppressed else 3):
        _take_shower(charge, state, camera, used, work)
        start = 0
        for index in range(len(used)):
            stop = telescope.patch_ends[index]
            _sum_patch(charge, work.labels, camera.by_patch[start:stop], used[index])
            start = stop
        if not _settle_patches(used, condition):
            break
