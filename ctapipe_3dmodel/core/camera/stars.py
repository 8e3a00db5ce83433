"""Detection and masking of stars, which differ from parts of a shower by their lack of parallax.

A star lights the same sky direction in every camera. Light from a shower at a distance of ten
kilometres lies several pixels apart in telescopes that are a hundred metres apart.

1. The *spots* of each image are listed: the local maxima that are wider than one pixel.
2. Two spots in the same direction in different cameras are a candidate.
3. Aperture photometry around the candidate, in all cameras, decides whether it is a star.
4. A star's pixels are masked, except in cameras where the shower outshines it.

The limits are chosen values. Looser limits find fainter stars, but mask more shower fragments.
"""

from typing import NamedTuple

import numpy as np

from ..geometry.parameters import Vector
from ..geometry.vectors import (
    ZERO_VECTOR,
    add_scaled,
    as_vector,
    dot,
    from_frame,
    normalise,
    store_vector,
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

#: The brightest pixel of a spot reaches this significance.
_MIN_PEAK_SIGNIFICANCE = 4.0
#: A neighbour of that pixel exceeds this significance.
_MIN_NEIGHBOUR_SIGNIFICANCE = 2.0
#: A spot is strong if its summed significance exceeds this. Noise makes spots, but few strong ones.
_STRONG_SPOT_SIGNIFICANCE = 14.0
#: Maximum number of spots in an event. Further spots are ignored, which limits the computing time.
_MAX_SPOTS = 256

#: Spots in two cameras coincide within this angle, in radians. It is about one pixel.
_COINCIDENCE_ANGLE = 0.0033
#: Radius of the aperture, the circle that every star lights, in radians.
_APERTURE_RADIUS = 0.0032
#: Outer radius of the halo, the annulus that only a bright star lights, in radians.
_HALO_RADIUS = 0.005
#: Outer radius of the background annulus, in radians. It is dark around a star, but not around a
#: part of the shower's image.
_BACKGROUND_RADIUS = 0.008

#: The aperture around a star has at least this mean significance, in every camera that can see it.
_MIN_APERTURE_SIGNIFICANCE = 0.8
#: A dark background annulus has less than this mean significance.
_MAX_BACKGROUND_SIGNIFICANCE = 0.6
#: A halo above this mean significance is masked together with the aperture.
_LIT_HALO_SIGNIFICANCE = 2 * _MAX_BACKGROUND_SIGNIFICANCE
#: Where the aperture is this many times brighter than the star alone, its pixels are not masked.
_OUTSHONE_FACTOR = 4.0

#: One spot in one image.
_SPOT_DTYPE = np.dtype(
    [
        # Index into Batch.images.
        ("image", "i8"),
        # Sum of the positive significances of the brightest pixel and its neighbours.
        ("significance", "f8"),
        # Direction of the centroid: a unit vector in the ground frame.
        ("direction", "f8", 3),
    ]
)


class _SpotMatch(NamedTuple):
    """What the spots of one image say about a candidate."""

    #: Direction of the coinciding spot in the ground frame; without one, that of the candidate.
    direction: Vector
    #: Summed significance of that spot; 0 without one.
    significance: float
    #: Whether the image has a strong spot far from the candidate, which is taken as the shower.
    has_shower_elsewhere: bool


class _Photometry(NamedTuple):
    """Mean significance of the pixels in the aperture and the two annuli around a direction."""

    #: NaN if the camera has no usable pixel in the aperture.
    aperture: float
    halo: float
    background: float


def mask_stars(array: TelescopeArray, batch: Batch, pedestals: Pedestals) -> None:
    """Mask the stars that several cameras of an event see.

    Parameters
    ----------
    array
        The instrument.
    batch
        The events.
    pedestals
        The result of ``measure_image_conditions``. The state of a star's pixels is set to
        ``PIXEL_ABSENT`` in place.
    """
    spot_buffer = np.empty(_MAX_SPOTS, _SPOT_DTYPE)
    index_buffer = np.empty(len(array.pixels), np.int32)
    _mask_stars_in_events(array, batch, pedestals, spot_buffer, index_buffer)


@kernel
def _mask_stars_in_events(
    array: TelescopeArray,
    batch: Batch,
    pedestals: Pedestals,
    spot_buffer: np.ndarray,
    index_buffer: np.ndarray,
) -> None:
    for event in batch.events:
        if event.status != Status.OK.value or event.n_images < 2:
            continue
        n_spots = 0
        for image_index in range(event.first_image, event.first_image + event.n_images):
            if _is_usable(batch.images[image_index], pedestals.images[image_index]):
                n_spots = _append_spots(
                    array, batch, pedestals, image_index, spot_buffer, n_spots, index_buffer
                )
        spots = spot_buffer[:n_spots]

        for first in range(n_spots):
            for second in range(first + 1, n_spots):
                if spots[first].image == spots[second].image:
                    continue
                first_direction = as_vector(spots[first].direction)
                second_direction = as_vector(spots[second].direction)
                if _squared_angle(first_direction, second_direction) > _COINCIDENCE_ANGLE**2:
                    continue
                candidate = normalise(add_scaled(first_direction, 1.0, second_direction))
                radius, brightness = _measure_star(array, batch, pedestals, event, spots, candidate)
                if radius > 0:
                    _mask_star(array, batch, pedestals, event, spots, candidate, radius, brightness)


@inlined
def _is_usable(image: Record, conditions: Record) -> bool:
    has_pointing = is_finite(image.altitude + image.azimuth)
    return image.first_charge >= 0 and has_pointing and not conditions.lit


@inlined
def _squared_angle(direction: Vector, other_direction: Vector) -> float:
    """Return the square of the small angle between two unit vectors, in rad²."""
    return 2 - 2 * dot(direction, other_direction)


@inlined
def _significance(batch: Batch, pedestals: Pedestals, charge_index: int) -> float:
    """Return a pixel's significance, or 0 if its charge is no measurement."""
    if pedestals.state[charge_index] != PIXEL_GOOD:
        return 0.0
    signal = batch.charge[charge_index] - pedestals.level[charge_index]
    return signal / pedestals.width[charge_index]


@subroutine
def _append_spots(
    array: TelescopeArray,
    batch: Batch,
    pedestals: Pedestals,
    image_index: int,
    spots: np.ndarray,
    n_spots: int,
    index_buffer: np.ndarray,
) -> int:
    """Append the spots of one image to the first ``n_spots``, and return their new number."""
    image = batch.images[image_index]
    conditions = pedestals.images[image_index]
    telescope = array.telescopes[image.telescope]
    pixels = array.pixels[telescope.first_pixel :]
    charge = batch.charge[image.first_charge : image.first_charge + telescope.n_pixels]
    min_peak_charge = conditions.used_level + _MIN_PEAK_SIGNIFICANCE * conditions.used_width
    n_candidates = find_at_least(charge, min_peak_charge, index_buffer)

    for pixel in index_buffer[:n_candidates]:
        if n_spots == len(spots):
            break
        peak = _significance(batch, pedestals, image.first_charge + pixel)
        highest_neighbour = 0.0
        summed_significance = peak
        centroid = add_scaled(ZERO_VECTOR, peak, as_vector(pixels[pixel].direction))
        for slot in range(MAX_NEIGHBOURS):
            neighbour = pixels[pixel].neighbours[slot]
            if neighbour < 0 or highest_neighbour > peak:
                break
            weight = max(_significance(batch, pedestals, image.first_charge + neighbour), 0.0)
            highest_neighbour = max(highest_neighbour, weight)
            summed_significance += weight
            centroid = add_scaled(centroid, weight, as_vector(pixels[neighbour].direction))

        if _MIN_NEIGHBOUR_SIGNIFICANCE < highest_neighbour <= peak:
            spot = spots[n_spots]
            spot.image = image_index
            spot.significance = summed_significance
            telescope_axes = tilted_axes(image.altitude, image.azimuth)
            store_vector(from_frame(telescope_axes, normalise(centroid)), spot.direction)
            n_spots += 1
    return n_spots


@subroutine
def _match_spot(spots: np.ndarray, image_index: int, candidate: Vector) -> _SpotMatch:
    """Find the spot of one image that coincides best with a candidate."""
    direction = candidate
    significance = 0.0
    has_shower_elsewhere = False
    smallest_squared_angle = _COINCIDENCE_ANGLE**2
    for spot in spots:
        if spot.image != image_index:
            continue
        squared_angle = _squared_angle(as_vector(spot.direction), candidate)
        if squared_angle < smallest_squared_angle:
            smallest_squared_angle = squared_angle
            direction = as_vector(spot.direction)
            significance = spot.significance
        if squared_angle > _BACKGROUND_RADIUS**2 and spot.significance > _STRONG_SPOT_SIGNIFICANCE:
            has_shower_elsewhere = True
    return _SpotMatch(direction, significance, has_shower_elsewhere)


@subroutine
def _aperture_photometry(
    array: TelescopeArray, batch: Batch, pedestals: Pedestals, image: Record, direction: Vector
) -> _Photometry:
    """Average an image's significances around a direction that is given in the ground frame."""
    telescope = array.telescopes[image.telescope]
    centre = to_frame(tilted_axes(image.altitude, image.azimuth), direction)
    sum_aperture = sum_halo = sum_background = 0.0
    n_aperture = n_halo = n_background = 0
    for pixel in range(telescope.n_pixels):
        line_of_sight = as_vector(array.pixels[telescope.first_pixel + pixel].direction)
        squared_angle = _squared_angle(centre, line_of_sight)
        charge_index = image.first_charge + pixel
        if squared_angle < _BACKGROUND_RADIUS**2 and pedestals.state[charge_index] != PIXEL_ABSENT:
            significance = _significance(batch, pedestals, charge_index)
            if squared_angle < _APERTURE_RADIUS**2:
                sum_aperture += significance
                n_aperture += 1
            elif squared_angle < _HALO_RADIUS**2:
                sum_halo += significance
                n_halo += 1
            else:
                sum_background += significance
                n_background += 1
    return _Photometry(
        aperture=sum_aperture / n_aperture if n_aperture > 0 else np.nan,
        halo=sum_halo / max(n_halo, 1),
        background=sum_background / max(n_background, 1),
    )


@subroutine
def _measure_star(
    array: TelescopeArray,
    batch: Batch,
    pedestals: Pedestals,
    event: Record,
    spots: np.ndarray,
    candidate: Vector,
) -> tuple[float, float]:
    """Return a star's radius in radians and its mean significance in the aperture, or two zeros.

    A star lights every camera that can see it. It stands out on a dark background in at least one
    camera that shows the shower elsewhere.
    """
    radius = 0.0
    brightness = 0.0
    n_with_shower_elsewhere = 0
    for image_index in range(event.first_image, event.first_image + event.n_images):
        image = batch.images[image_index]
        if not _is_usable(image, pedestals.images[image_index]):
            continue
        match = _match_spot(spots, image_index, candidate)
        photometry = _aperture_photometry(array, batch, pedestals, image, match.direction)
        if photometry.aperture < _MIN_APERTURE_SIGNIFICANCE:
            return 0.0, 0.0
        if not match.has_shower_elsewhere:
            continue
        n_with_shower_elsewhere += 1
        is_strong = match.significance > _STRONG_SPOT_SIGNIFICANCE
        if is_strong and photometry.background < _MAX_BACKGROUND_SIGNIFICANCE:
            lit_radius = (
                _HALO_RADIUS if photometry.halo > _LIT_HALO_SIGNIFICANCE else _APERTURE_RADIUS
            )
            radius = max(radius, lit_radius)
            brightness = max(brightness, photometry.aperture)

    # Unless two cameras show the shower elsewhere, the candidate may be a very distant shower.
    if n_with_shower_elsewhere < 2:
        return 0.0, 0.0
    return radius, brightness


@subroutine
def _mask_star(
    array: TelescopeArray,
    batch: Batch,
    pedestals: Pedestals,
    event: Record,
    spots: np.ndarray,
    star: Vector,
    radius: float,
    brightness: float,
) -> None:
    """Mask one star in every camera of an event in which the shower does not outshine it."""
    for image_index in range(event.first_image, event.first_image + event.n_images):
        image = batch.images[image_index]
        if not _is_usable(image, pedestals.images[image_index]):
            continue
        direction = _match_spot(spots, image_index, star).direction
        photometry = _aperture_photometry(array, batch, pedestals, image, direction)
        if photometry.aperture < _OUTSHONE_FACTOR * brightness:
            _mask_circle(array, image, pedestals.state, direction, radius)


@subroutine
def _mask_circle(
    array: TelescopeArray, image: Record, state: np.ndarray, direction: Vector, radius: float
) -> None:
    """Mask an image's pixels around a direction that is given in the ground frame."""
    telescope = array.telescopes[image.telescope]
    centre = to_frame(tilted_axes(image.altitude, image.azimuth), direction)
    for pixel in range(telescope.n_pixels):
        line_of_sight = as_vector(array.pixels[telescope.first_pixel + pixel].direction)
        if _squared_angle(centre, line_of_sight) < radius * radius:
            state[image.first_charge + pixel] = PIXEL_ABSENT
