"""Stars, told from a shower's fragments by their lack of parallax.

A star lights the same direction in every camera. Light from a shower, ten kilometres
away, lies several pixels apart in telescopes a hundred metres apart.
"""

import numpy as np

from ..geometry.parameters import Vector
from ..geometry.vectors import (
    add_scaled,
    as_vector,
    dot,
    from_frame,
    normalise,
    tilted_axes,
    to_frame,
)
from ..numerics.algebra import find_at_least
from ..numerics.compiled import Record, inlined, kernel, subroutine
from ..numerics.vector_math import is_finite
from ..status import Status
from .bad_pixels import PIXEL_ABSENT, PIXEL_GOOD
from .image_conditions import Pedestals
from .inputs import MAX_NEIGHBOURS, Batch, TelescopeArray

#: A spot is a local maximum so many pedestal widths high, with a neighbour this high.
_PEAK, _COMPANION = 4.0, 2.0
#: Noise makes such spots too, but hardly one whose pixels add up to this.
_STRONG = 14.0
#: Spots in two cameras are the same within this angle, which is about a pixel.
_SAME = 0.0033
#: Around a spot: the radius of its core, of the skirt that a bright star has, and of the
#: input_metadata, which are dark unless the spot is part of an image.
_CORE, _SKIRT, _AROUND = 0.0032, 0.005, 0.008
#: In pedestal widths: a lit core's least mean, and dark input_metadata' greatest.
_LIT, _DARK = 0.8, 0.6
#: Where a camera is this many times brighter than the star, its pixels are worth keeping.
_DROWNED = 4.0
#: More spots than this in one event are not looked at.
_MOST_SPOTS = 256
SPOT = np.dtype([("image", "i8"), ("height", "f8"), ("direction", "f8", 3)])


@inlined
def _height(batch: Batch, pedestals: Pedestals, at: int) -> float:
    good = pedestals.state[at] == PIXEL_GOOD
    return (batch.charge[at] - pedestals.level[at]) / pedestals.width[at] if good else 0.0


@subroutine
def _list_spots(
    array: TelescopeArray,
    batch: Batch,
    pedestals: Pedestals,
    index: int,
    spots: np.ndarray,
    count: int,
    buffer: np.ndarray,
) -> int:
    """Append an image's spots, with their directions on the ground's axes."""
    image = batch.images[index]
    telescope, first = array.telescopes[image.telescope], image.first_charge
    camera, condition = array.pixels[telescope.first_pixel :], pedestals.images[index]
    least, charge = condition.used_level + _PEAK * condition.used_width, batch.charge[first:]
    for pixel in buffer[: find_at_least(charge[: telescope.n_pixels], least, buffer)]:
        if count == len(spots):
            break
        peak, second = _height(batch, pedestals, first + pixel), 0.0
        total, centre = peak, add_scaled((0.0, 0.0, 0.0), peak, as_vector(camera[pixel].direction))
        for slot in range(MAX_NEIGHBOURS):
            other = camera[pixel].neighbours[slot]
            if other < 0 or second > peak:
                break
            height = max(_height(batch, pedestals, first + other), 0.0)
            second, total = max(second, height), total + height
            centre = add_scaled(centre, height, as_vector(camera[other].direction))
        if _COMPANION < second <= peak:
            spot, count = spots[count], count + 1
            spot.height = total
            x, y, z = from_frame(tilted_axes(image.altitude, image.azimuth), normalise(centre))
            spot.image, spot.direction[0], spot.direction[1], spot.direction[2] = index, x, y, z
    return count


@subroutine
def _zones(
    array: TelescopeArray, batch: Batch, pedestals: Pedestals, index: int, star: Vector
) -> tuple[float, float, float]:
    """Return an image's mean heights in core, skirt and input_metadata; NaN for an unseen core."""
    image = batch.images[index]
    telescope = array.telescopes[image.telescope]
    sight = to_frame(tilted_axes(image.altitude, image.azimuth), star)
    core = skirt = around = n_core = n_skirt = n_around = 0.0
    for pixel in range(telescope.n_pixels):
        apart = 2 - 2 * dot(sight, as_vector(array.pixels[telescope.first_pixel + pixel].direction))
        at = image.first_charge + pixel
        if apart < _AROUND**2 and pedestals.state[at] != PIXEL_ABSENT:
            height = _height(batch, pedestals, at)
            if apart < _CORE**2:
                core, n_core = core + height, n_core + 1
            elif apart < _SKIRT**2:
                skirt, n_skirt = skirt + height, n_skirt + 1
            else:
                around, n_around = around + height, n_around + 1
    return core / n_core if n_core else np.nan, skirt / max(n_skirt, 1), around / max(n_around, 1)


@subroutine
def _take_out(
    array: TelescopeArray, image: Record, state: np.ndarray, star: Vector, radius: float
) -> None:
    telescope = array.telescopes[image.telescope]
    sight = to_frame(tilted_axes(image.altitude, image.azimuth), star)
    for pixel in range(telescope.n_pixels):
        apart = 2 - 2 * dot(sight, as_vector(array.pixels[telescope.first_pixel + pixel].direction))
        if apart < radius * radius:
            state[image.first_charge + pixel] = PIXEL_ABSENT


@inlined
def _is_usable(image: Record, condition: Record) -> bool:
    return (
        image.first_charge >= 0 and not condition.lit and is_finite(image.altitude + image.azimuth)
    )


@subroutine
def _spot_in(index: int, spots: np.ndarray, star: Vector) -> tuple[Vector, float, bool]:
    """Return an image's spot near a direction, its height, and whether it has a strong other."""
    place, height, least, other = star, 0.0, _SAME**2, False
    for spot in spots:
        apart = 2 - 2 * dot(as_vector(spot.direction), star)
        if spot.image == index and apart < least:
            place, height, least = as_vector(spot.direction), spot.height, apart
        other |= spot.image == index and apart > _AROUND**2 and spot.height > _STRONG
    return place, height, other


@subroutine
def _star_at(
    array: TelescopeArray,
    batch: Batch,
    pedestals: Pedestals,
    event: Record,
    spots: np.ndarray,
    star: Vector,
) -> tuple[float, float]:
    """Return the radius of a star in some direction, or 0 if there is none, and its core's height.

    It must light every camera that sees it, and stand out alone in one that shows the
    shower elsewhere. So must a second show it, or this is the shower, seen from far away.
    """
    radius, brightness, n_others = 0.0, 0.0, 0
    for index in range(event.first_image, event.first_image + event.n_images):
        if _is_usable(batch.images[index], pedestals.images[index]):
            place, height, other = _spot_in(index, spots, star)
            core, skirt, around = _zones(array, batch, pedestals, index, place)
            if core < _LIT:
                return 0.0, 0.0
            n_others += other
            if other and height > _STRONG and around < _DARK:
                radius = max(radius, _SKIRT if skirt > 2 * _DARK else _CORE)
                brightness = max(brightness, core)
    return (radius if n_others > 1 else 0.0), brightness


@kernel
def _mask(
    array: TelescopeArray, batch: Batch, pedestals: Pedestals, spots: np.ndarray, buffer: np.ndarray
) -> None:
    for event in batch.events:
        if event.status != Status.OK.value or event.n_images < 2:
            continue
        count, stop = 0, event.first_image + event.n_images
        for index in range(event.first_image, stop):
            if _is_usable(batch.images[index], pedestals.images[index]):
                count = _list_spots(array, batch, pedestals, index, spots, count, buffer)
        for one in range(count):
            for other in range(one + 1, count):
                here, there = as_vector(spots[one].direction), as_vector(spots[other].direction)
                if spots[one].image == spots[other].image or 2 - 2 * dot(here, there) > _SAME**2:
                    continue
                star = normalise(add_scaled(here, 1.0, there))
                radius, brightness = _star_at(array, batch, pedestals, event, spots[:count], star)
                for index in range(event.first_image, stop if radius else 0):
                    if _is_usable(batch.images[index], pedestals.images[index]):
                        place = _spot_in(index, spots[:count], star)[0]
                        if _zones(array, batch, pedestals, index, place)[0] < _DROWNED * brightness:
                            _take_out(array, batch.images[index], pedestals.state, place, radius)


def mask_stars(array: TelescopeArray, batch: Batch, pedestals: Pedestals) -> None:
    """Mark the pixels of the stars that several cameras of an event see as absent."""
    _mask(
        array, batch, pedestals, np.empty(_MOST_SPOTS, SPOT), np.empty(len(array.pixels), np.int32)
    )
