"""Data augmentation that imitates other cameras, NSB levels and file formats.

There are five random effects: the loss of the peak times, a raised pedestal, more noise, a bright
spot, and zero suppression. An event may get several, but a zero-suppressed one gets no raised
pedestal, noise or spot. The probabilities and the sizes of the effects are chosen values.
"""

from typing import NamedTuple

import numpy as np

from ..core.camera.cleaning import PAPER_CLEANING, clean_images
from ..core.camera.image_conditions import measure_image_conditions
from ..core.camera.inputs import Batch
from ..core.pipeline import FitSetup

#: Probability that an event loses its peak times.
_NO_TIMES_PROBABILITY = 0.3

#: Probability of a raised pedestal.
_OFFSET_PROBABILITY = 0.25
#: The largest offset, in pedestal widths.
_MAX_OFFSET = 2.5
#: Probability that the offset has a gradient across the camera.
_GRADIENT_PROBABILITY = 0.4
#: The largest change of the offset from the camera's centre to its edge, in pedestal widths.
_MAX_GRADIENT = 0.8

#: Probability of further Gaussian noise in every pixel.
_NOISE_PROBABILITY = 0.25
#: The largest standard deviation of that noise, in pedestal widths.
_MAX_NOISE = 2.2

#: Probability of a bright spot: a star, or a patch of faulty pixels.
_SPOT_PROBABILITY = 0.45
#: Probability that the spot is a star, which lights the same place in every camera.
_STAR_PROBABILITY = 0.6
#: The largest mean charge of a spot's pixels, in pedestal widths.
_MAX_SPOT_BRIGHTNESS = 12.0
#: The smallest one, as a fraction of the largest.
_MIN_SPOT_FRACTION = 0.2
#: Relative standard deviation of the charges of a spot's pixels.
_SPOT_SCATTER = 0.5
#: A spot covers one pixel and this many of its neighbours.
_N_SPOT_NEIGHBOURS = 2

#: Probability of zero suppression, which sets the pixels away from the shower to zero.
_SUPPRESSION_PROBABILITY = 0.25
#: Rings of pixels that the zero suppression keeps around the cleaned image. One entry is drawn.
#: With 0 rings, the image is cleaned with a threshold from the next range instead.
_SUPPRESSION_RINGS = (0, 1, 1, 1, 2)
#: Range of the picture threshold, in pedestal widths, if only the cleaned pixels are kept. In
#: files of that kind the cleaning was often a hard one.
_PICTURE_THRESHOLD_RANGE = (5.5, 15)


class _CameraEffects(NamedTuple):
    """What happens to the events of a batch. Each array has one entry for each event."""

    loses_times: np.ndarray
    has_offset: np.ndarray
    #: In pedestal widths, as are the next two.
    offset: np.ndarray
    gradient: np.ndarray
    noise: np.ndarray
    has_spot: np.ndarray
    spot_is_star: np.ndarray
    #: The star's pixel number, as a fraction of the number of pixels.
    star_position: np.ndarray
    #: In pedestal widths.
    spot_brightness: np.ndarray
    is_suppressed: np.ndarray
    n_rings: np.ndarray
    #: For the suppressed events that keep no ring, or ``None`` if the batch has no such event.
    picture_threshold: float | None


def vary_cameras(
    setup: FitSetup, batch: Batch, rng: np.random.Generator, probability_factor: float
) -> Batch:
    """Return the events with random camera effects. All images of an event get the same ones.

    Parameters
    ----------
    setup
        Describes the array.
    batch
        The events. They are not changed.
    rng
        Draws the effects.
    probability_factor
        Multiplies the probability of each of the five effects.
    """
    array = setup.array
    effects = _draw_effects(batch, rng, probability_factor)
    pedestals = measure_image_conditions(array, batch, inspect=False)
    cleaning = PAPER_CLEANING._replace(rings=max(_SUPPRESSION_RINGS))
    cleaned = clean_images(array, batch, pedestals, cleaning, setup.use_mask)
    only_cleaned = batch
    if effects.picture_threshold is not None:
        only_cleaned = keep_cleaned_pixels(setup, batch, effects.picture_threshold)

    charges = batch.charge.copy()
    times = batch.time.copy()
    for index, (image, event) in enumerate(zip(batch.images, batch.event_indices(), strict=True)):
        if image["first_charge"] < 0:  # The telescope has triggered, but its image is missing.
            continue
        telescope = array.telescopes[image["telescope"]]
        n_pixels = telescope["n_pixels"]
        span = slice(image["first_charge"], image["first_charge"] + n_pixels)
        # These are views, through which the copies are changed.
        charge = charges[span]
        time = times[span]

        if effects.loses_times[event]:
            time[:] = 0
        if effects.is_suppressed[event]:
            n_rings = effects.n_rings[event]
            if n_rings == 0:
                is_stored = only_cleaned.charge[span] != 0
            else:
                is_stored = np.zeros(n_pixels, bool)
                is_stored[cleaned.pixel[span][: cleaned.length[index, n_rings]]] = True
            charge[~is_stored] = 0
            time[~is_stored] = 0
        else:
            camera = array.pixels[telescope["first_pixel"] :][:n_pixels]
            pedestal_width = pedestals.images["width"][index]
            _add_background(charge, camera, pedestal_width, effects, event, rng)
    return batch._replace(charge=charges, time=times)


def draw_picture_threshold(rng: np.random.Generator) -> float:
    """Draw a threshold for `keep_cleaned_pixels`, in pedestal widths."""
    return rng.uniform(*_PICTURE_THRESHOLD_RANGE)


def keep_cleaned_pixels(setup: FitSetup, batch: Batch, picture_threshold: float) -> Batch:
    """Return the events as a file would hold them that stores only cleaned charges and no times.

    Parameters
    ----------
    setup
        Describes the array.
    batch
        The events. They are not changed.
    picture_threshold
        In pedestal widths. The boundary threshold is half of it. The telescope's thresholds in
        p.e. remain lower limits on both.
    """
    cleaning = PAPER_CLEANING._replace(picture=picture_threshold, boundary=picture_threshold / 2)
    pedestals = measure_image_conditions(setup.array, batch, inspect=False)
    cleaned = clean_images(setup.array, batch, pedestals, cleaning, setup.use_mask)
    charge = np.zeros_like(batch.charge)
    for first, n_cleaned in zip(batch.images["first_charge"], cleaned.length[:, 0], strict=True):
        kept = first + cleaned.pixel[first : first + n_cleaned]
        charge[kept] = batch.charge[kept]
    return batch._replace(charge=charge, time=np.zeros_like(batch.time))


def _draw_effects(
    batch: Batch, rng: np.random.Generator, probability_factor: float
) -> _CameraEffects:
    n_events = len(batch.events)

    def happens(probability: float) -> np.ndarray:
        return rng.random(n_events) < probability

    loses_times = happens(probability_factor * _NO_TIMES_PROBABILITY)
    has_offset = happens(probability_factor * _OFFSET_PROBABILITY)
    has_noise = happens(probability_factor * _NOISE_PROBABILITY)
    has_spot = happens(probability_factor * _SPOT_PROBABILITY)
    is_suppressed = happens(probability_factor * _SUPPRESSION_PROBABILITY)
    if batch.time.any():
        # Without times, only the shape of the noise tells which extractor has made an image.
        # Further noise would hide that.
        has_noise &= ~loses_times

    offset = _MAX_OFFSET * rng.random(n_events)
    n_rings = rng.choice(_SUPPRESSION_RINGS, n_events)
    star_position = rng.random(n_events)
    spot_is_star = happens(_STAR_PROBABILITY)
    spot_brightness = _MAX_SPOT_BRIGHTNESS * rng.uniform(_MIN_SPOT_FRACTION, 1, n_events)
    noise = _MAX_NOISE * rng.random(n_events)
    picture_threshold = None
    if (is_suppressed & (n_rings == 0)).any():
        picture_threshold = draw_picture_threshold(rng)
    gradient = rng.uniform(-_MAX_GRADIENT, _MAX_GRADIENT, n_events)
    has_gradient = happens(_GRADIENT_PROBABILITY)

    return _CameraEffects(
        loses_times=loses_times,
        has_offset=has_offset,
        offset=offset,
        gradient=np.where(has_gradient, gradient, 0.0),
        noise=np.where(has_noise, noise, 0.0),
        has_spot=has_spot,
        spot_is_star=spot_is_star,
        star_position=star_position,
        spot_brightness=spot_brightness,
        is_suppressed=is_suppressed,
        n_rings=n_rings,
        picture_threshold=picture_threshold,
    )


def _add_background(
    charge: np.ndarray,
    camera: np.ndarray,
    pedestal_width: float,
    effects: _CameraEffects,
    event: int,
    rng: np.random.Generator,
) -> None:
    """Add an event's offset, noise and bright spot to the charges of one image, in place."""
    n_pixels = len(charge)
    if effects.has_offset[event]:
        x = camera["direction"][:, 0]
        offset = effects.offset[event] + effects.gradient[event] * x / x.max()
        charge += _readout_factor(charge) * pedestal_width * offset

    if effects.noise[event]:
        noise = rng.normal(0, effects.noise[event] * pedestal_width, n_pixels)
        charge += _readout_factor(charge) * noise

    if effects.has_spot[event]:
        position = effects.star_position[event] if effects.spot_is_star[event] else rng.random()
        centre = int(position * n_pixels)
        neighbours = rng.permutation(camera["neighbours"][centre])
        neighbours = neighbours[neighbours >= 0]
        spot = [centre, *neighbours[:_N_SPOT_NEIGHBOURS]]
        mean_charge = effects.spot_brightness[event] * pedestal_width
        charge[spot] += rng.normal(mean_charge, _SPOT_SCATTER * mean_charge, len(spot))


def _readout_factor(charge: np.ndarray) -> np.ndarray:
    """Return 0 for pixels that read exactly zero, being dead or suppressed, and 1 for the rest."""
    return np.where(charge != 0, 1.0, 0.0)
