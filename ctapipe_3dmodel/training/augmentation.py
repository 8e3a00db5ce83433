"""Data augmentation: the same simulated events, as other cameras and arrays would record them.

One calibration has to serve many observing conditions, file formats and subarrays, and nobody
simulates them all. So the neural networks are also trained on randomly altered copies of each
event, its variants. This module puts the variants together and switches telescopes off.
`camera_augmentation` and `misalignment_augmentation` alter the images.

All probabilities and sizes of the changes are chosen values. More change makes a calibration
more robust, and costs a little precision on unaltered events.
"""

from collections.abc import Sequence

import numpy as np

from ..core.camera.cleaning import MIN_STEREO_IMAGES
from ..core.camera.inputs import Batch
from ..core.pipeline import FitSetup
from ..core.status import SKIPPED
from .camera_augmentation import draw_picture_threshold, keep_cleaned_pixels, vary_cameras
from .misalignment_augmentation import misalign_instrument

#: The value of the column ``variant`` for the events as they were simulated.
ORIGINAL_VARIANT = 0
#: Its value for the events in a misaligned instrument: their place in `augment_batch`'s result.
MISALIGNED_VARIANT = 3

#: Probability that an event of the subarray variant has some telescopes switched off.
_SUBARRAY_PROBABILITY = 0.35
#: Probability that these are all telescopes of one type, if the array has several types.
_WHOLE_TYPE_PROBABILITY = 0.6
#: Otherwise, each telescope is switched off with this probability.
_TELESCOPE_OFF_PROBABILITY = 0.35
#: Probability that an event of the subarray variant loses the record of which telescopes observed
#: without triggering.
_NO_TRIGGER_RECORD_PROBABILITY = 0.4

#: A telescope supplies the single image with a probability proportional to its collection area
#: to this power. Large telescopes are few, and are the ones that most often observe alone.
_SINGLE_IMAGE_AREA_POWER = 1.5
#: Factor on the probabilities of the camera effects, for the single images.
_SINGLE_IMAGE_EFFECT_FACTOR = 0.5
#: The same factor for a general calibration.
_GENERAL_SINGLE_IMAGE_EFFECT_FACTOR = 1.6
#: Fraction of the single images that is skipped in a file without peak times. They add little
#: to what the subarray variant provides.
_UNTIMED_SKIP_FRACTION = 0.7

#: Factor on the misalignment for a general calibration.
_GENERAL_MISALIGNMENT_STRENGTH = 2.0
#: A telescope with less collection area than this, in m², counts as small.
_SMALL_TELESCOPE_AREA = 60.0
#: Number of further variants for a general calibration, if all telescopes of the array are small.
_N_SMALL_TELESCOPE_VARIANTS = 4


def no_augmentation(batch: Batch, _rng: np.random.Generator) -> Sequence[Batch]:
    """Return the batch as its only variant.

    Parameters
    ----------
    batch
        The simulated events.
    _rng
        Not used. It makes the signature that of any other augmentation.
    """
    return [batch]


def augment_batch(
    setup: FitSetup, batch: Batch, rng: np.random.Generator, general: bool = False
) -> Sequence[Batch]:
    """Return the variants of a batch on which the refined model's networks are trained.

    Parameters
    ----------
    setup
        Describes the array.
    batch
        The simulated events. They are not changed.
    rng
        Draws the changes.
    general
        Whether the calibration is for telescopes of any kind. Variants 2 and 3 are then changed
        more.

    Returns
    -------
    Sequence[Batch]
        Batches of the same events: (0) the originals, (1) in a subarray with altered cameras,
        (2) with a single image in an altered camera, and (3) in a misaligned instrument. For a
        general calibration, an array of small telescopes gives further variants. An event that
        a variant leaves out keeps its row there, with the status ``SKIPPED``.
    """
    in_subarray = _switch_off_telescopes(setup, batch, rng)
    in_subarray = vary_cameras(setup, in_subarray, rng, probability_factor=1.0)

    effect_factor = _GENERAL_SINGLE_IMAGE_EFFECT_FACTOR if general else _SINGLE_IMAGE_EFFECT_FACTOR
    single_image = _keep_one_image(setup, batch, rng)
    single_image = vary_cameras(setup, single_image, rng, effect_factor)
    if not batch.time.any():
        is_skipped = rng.random(len(batch.events)) < _UNTIMED_SKIP_FRACTION
        single_image.events["status"][is_skipped] = SKIPPED

    strength = _GENERAL_MISALIGNMENT_STRENGTH if general else 1.0
    misaligned = misalign_instrument(setup, batch, rng, strength)

    variants = [batch, in_subarray, single_image, misaligned]
    if general and setup.array.telescopes["collection_area"].max() < _SMALL_TELESCOPE_AREA:
        # Small telescopes often stand alone, and store only the pixels that pass a cleaning.
        for _ in range(_N_SMALL_TELESCOPE_VARIANTS):
            alone = _keep_one_image(setup, batch, rng)
            variants.append(keep_cleaned_pixels(setup, alone, draw_picture_threshold(rng)))
    return variants


def _switch_off_telescopes(setup: FitSetup, batch: Batch, rng: np.random.Generator) -> Batch:
    """Switch off one type of telescope, or some telescopes at random, in some of the events."""
    n_events = len(batch.events)
    telescopes = setup.array.telescopes
    camera_solid_angle = telescopes["n_pixels"] * telescopes["solid_angle"]
    distinct_cameras, telescope_types = np.unique(camera_solid_angle, return_inverse=True)
    n_types = len(distinct_cameras)

    # The masks broadcast to the shape (n_events, n_telescopes).
    by_type = (rng.random((n_events, 1)) < _WHOLE_TYPE_PROBABILITY) & (n_types > 1)
    off_by_type = telescope_types == rng.integers(n_types, size=(n_events, 1))
    off_at_random = rng.random(batch.non_triggered.shape) < _TELESCOPE_OFF_PROBABILITY
    is_off = np.where(by_type, off_by_type, off_at_random)
    is_off &= rng.random((n_events, 1)) < _SUBARRAY_PROBABILITY

    # A stereo event must remain one, and an event with a single image must keep it.
    event_of_image = batch.event_indices()
    image_is_off = is_off[event_of_image, batch.images["telescope"]]
    n_images_left = np.bincount(event_of_image[~image_is_off], minlength=n_events)
    is_off[n_images_left < np.minimum(batch.events["n_images"], MIN_STEREO_IMAGES)] = False

    lacks_trigger_record = rng.random((n_events, 1)) < _NO_TRIGGER_RECORD_PROBABILITY
    subarray_batch = _select_images(batch, ~is_off[event_of_image, batch.images["telescope"]])
    non_triggered = batch.non_triggered & ~is_off & ~lacks_trigger_record
    return subarray_batch._replace(non_triggered=non_triggered)


def _keep_one_image(setup: FitSetup, batch: Batch, rng: np.random.Generator) -> Batch:
    """Keep one image of each event, as a telescope that observes alone would record it."""
    area = setup.array.telescopes["collection_area"][batch.images["telescope"]]
    event_of_image = batch.event_indices()
    # Among exponential random numbers that are divided by weights, each is the smallest with a
    # probability proportional to its weight.
    sort_key = rng.exponential(size=len(area)) / area**_SINGLE_IMAGE_AREA_POWER
    order = np.lexsort((sort_key, event_of_image))
    _, first_of_event = np.unique(event_of_image[order], return_index=True)

    keep = np.zeros(len(area), bool)
    keep[order[first_of_event]] = True
    return _select_images(batch, keep)._replace(non_triggered=np.zeros_like(batch.non_triggered))


def _select_images(batch: Batch, keep: np.ndarray) -> Batch:
    """Return the events with only some of their images, as if the others had not triggered."""
    events = batch.events.copy()
    n_images = np.bincount(batch.event_indices()[keep], minlength=len(events))
    events["n_images"] = n_images
    events["n_triggered"] = n_images
    events["first_image"] = np.cumsum(n_images) - n_images
    return batch._replace(events=events, images=batch.images[keep])
