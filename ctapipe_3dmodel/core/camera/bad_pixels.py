"""Detection of pixels that hold no information on the shower, whether flagged or not.

`classify_pixels` looks at each pixel's flags and charge, and recognises zero-suppressed images.
Once the pedestal is known, `mask_hot_and_dead_pixels` compares pixels with their neighbours.

The limits are chosen values. Looser limits find more faulty pixels, but also mask real features
of showers.
"""

import numpy as np

from ..numerics.algebra import find_at_least
from ..numerics.compiled import Record, inlined, subroutine, unsigned_indices
from .inputs import FLAG_BROKEN, MAX_NEIGHBOURS

#: Pixel state: the charge is a measurement.
PIXEL_GOOD = 0
#: Pixel state: the charge is exactly 0 although the image is neither zero-suppressed nor rounded,
#: so the pixel may be dead.
PIXEL_ZERO = 1
#: Pixel state: the charge was set to 0 by zero suppression, so only an upper limit is known.
PIXEL_SUPPRESSED = 2
#: Pixel state: the pixel is broken, unreadable, hot, dead or lit by a star. All later steps leave
#: it out.
PIXEL_ABSENT = 3

#: No camera measures this charge, in p.e. Like NaN, a larger value marks a faulty pixel. The limit
#: also keeps sums over pixels finite.
MAX_READABLE_CHARGE = 1e9
#: If no charge lies between 0 and this value, in p.e., the charges may have been rounded to steps
#: of 0.5 p.e. or more.
_MIN_ROUNDING_STEP = 0.45
#: Such an image counts as rounded if more than this fraction of its readable pixels are 0.
_COMMON_ZERO_FRACTION = 1 / 8

#: A pixel below this significance is empty.
_EMPTY_SIGNIFICANCE = 2
#: A pixel above this significance is bright.
_BRIGHT_SIGNIFICANCE = 12.0
#: An empty pixel with at least this many bright neighbours is dead. A pixel with eight neighbours
#: needs one more.
_MIN_BRIGHT_NEIGHBOURS = 4
#: A hot pixel exceeds this significance.
_HOT_SIGNIFICANCE = 25.0
#: A hot pixel also has more than this multiple of the signal of its brightest neighbour.
_HOT_CONTRAST = 10.0


@inlined
def count_if(count: np.int32, condition: bool) -> np.int32:
    """Increment a counter if a condition holds.

    numba would widen the sum to 64 bits, and a loop over float32 pixels would then handle half as
    many pixels with each instruction.
    """
    return np.int32(count + 1) if condition else count


@subroutine
def classify_pixels(
    charge: np.ndarray, flags: np.ndarray, broken: np.ndarray, state: np.ndarray, conditions: Record
) -> None:
    """Give each pixel of an image its state, from its flags and its charge alone.

    Parameters
    ----------
    charge
        Charges in p.e., shape (n_pixels,).
    flags, broken
        The ``FLAG_*`` bits of this event, and those of all events, shape (n_pixels,).
    state
        Output: one of the ``PIXEL_*`` states, shape (n_pixels,).
    conditions
        The image's record of ``IMAGE_CONDITIONS_DTYPE``. Its field ``suppressed`` is set.
    """
    n_readable = np.int32(0)
    n_zero = np.int32(0)
    n_small = np.int32(0)
    # The operator & does not branch as `and` does, so this loop vectorises.
    for pixel in unsigned_indices(charge):
        magnitude = abs(charge[pixel])
        is_unflagged = (flags[pixel] | broken[pixel]) & FLAG_BROKEN == 0
        is_readable = is_unflagged & (magnitude < MAX_READABLE_CHARGE)
        is_zero = is_readable & (magnitude == 0.0)
        is_small = is_readable & (magnitude < _MIN_ROUNDING_STEP)
        state_if_readable = PIXEL_ZERO if is_zero else PIXEL_GOOD
        state[pixel] = state_if_readable if is_readable else PIXEL_ABSENT
        n_readable = count_if(n_readable, is_readable)
        n_zero = count_if(n_zero, is_zero)
        n_small = count_if(n_small, is_small)

    conditions.suppressed = n_zero > n_readable / 2
    is_rounded = n_small == n_zero and n_zero > _COMMON_ZERO_FRACTION * n_readable
    if conditions.suppressed or is_rounded:
        # In both kinds of image a charge of 0 is normal, and is no sign of a dead pixel.
        state_of_zeros = PIXEL_SUPPRESSED if conditions.suppressed else PIXEL_GOOD
        for pixel in unsigned_indices(charge):
            if state[pixel] == PIXEL_ZERO:
                state[pixel] = state_of_zeros


@subroutine
def mask_hot_and_dead_pixels(
    charge: np.ndarray,
    level: np.ndarray,
    width: np.ndarray,
    pixels: np.ndarray,
    state: np.ndarray,
    conditions: Record,
    index_buffer: np.ndarray,
) -> None:
    """Mask the pixels that differ from their neighbours more than any shower can explain.

    A hot pixel is far brighter than all its neighbours. A dead pixel is empty among bright ones.

    Parameters
    ----------
    charge, level, width
        Charge, pedestal level and pedestal width in p.e., shape (n_pixels,).
    pixels
        The camera's records of ``CAMERA_PIXEL_DTYPE``.
    state
        Pixel states, shape (n_pixels,). Hot and dead pixels become `PIXEL_ABSENT`.
    conditions
        The image's record of ``IMAGE_CONDITIONS_DTYPE``.
    index_buffer
        Working memory for n_pixels indices.
    """
    # Both faults involve a bright pixel, so only the bright pixels and their neighbours are tested.
    lowest_bright_charge = conditions.min_level + _BRIGHT_SIGNIFICANCE * conditions.min_width
    n_candidates = find_at_least(charge, lowest_bright_charge, index_buffer)
    for pixel in index_buffer[:n_candidates]:
        signal = charge[pixel] - level[pixel]
        is_bright = signal > _BRIGHT_SIGNIFICANCE * width[pixel]
        if not is_bright or state[pixel] != PIXEL_GOOD:
            continue

        may_be_hot = signal > _HOT_SIGNIFICANCE * width[pixel]
        brightest_neighbour = _EMPTY_SIGNIFICANCE * width[pixel]
        for slot in range(MAX_NEIGHBOURS):
            neighbour = pixels[pixel].neighbours[slot]
            if neighbour < 0:
                break
            if state[neighbour] == PIXEL_ABSENT:
                # A masked neighbour may have been bright, unless its charge is close to 0.
                may_be_hot &= abs(charge[neighbour]) < width[neighbour]
                continue
            brightest_neighbour = max(brightest_neighbour, charge[neighbour] - level[neighbour])
            is_empty = charge[neighbour] < level[neighbour] + _EMPTY_SIGNIFICANCE * width[neighbour]
            may_be_dead = is_empty and state[neighbour] != PIXEL_SUPPRESSED
            if may_be_dead and _is_among_bright(pixels[neighbour], charge, level, width, state):
                state[neighbour] = PIXEL_ABSENT

        if may_be_hot and signal > _HOT_CONTRAST * brightest_neighbour:
            state[pixel] = PIXEL_ABSENT


@inlined
def _is_among_bright(
    pixel: Record, charge: np.ndarray, level: np.ndarray, width: np.ndarray, state: np.ndarray
) -> bool:
    """Tell whether a pixel has enough bright neighbours to count as dead if it is empty."""
    n_bright = 0
    for slot in range(MAX_NEIGHBOURS):
        neighbour = pixel.neighbours[slot]
        if neighbour >= 0 and state[neighbour] == PIXEL_GOOD:
            signal = charge[neighbour] - level[neighbour]
            if signal > _BRIGHT_SIGNIFICANCE * width[neighbour]:
                n_bright += 1
    has_eight_neighbours = pixel.neighbours[MAX_NEIGHBOURS - 1] >= 0
    n_required = _MIN_BRIGHT_NEIGHBOURS + 1 if has_eight_neighbours else _MIN_BRIGHT_NEIGHBOURS
    return n_bright >= n_required
