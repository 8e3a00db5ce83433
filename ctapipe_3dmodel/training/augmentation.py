"""The same simulated events as other cameras, files and parts of the array would give them.

One calibration has to serve all of these, and nobody simulates them all.
"""

from collections.abc import Sequence

import numpy as np

from ..core.camera.cleaning import PAPER_CLEANING, clean_images
from ..core.camera.image_conditions import measure_image_conditions
from ..core.camera.inputs import Batch
from ..core.pipeline import FitSetup
from ..core.status import SKIPPED

#: The share of the varied events that meets each change.
_NO_TIMES, _NO_TRIGGER_RECORD, _PART = 0.3, 0.4, 0.35
_OFFSET, _NOISE, _STAR, _SUPPRESSED = 0.25, 0.25, 0.45, 0.25
#: The most that an offset or noise adds to every pixel, and a star to a few, in pedestal widths.
_MOST_OFFSET, _MOST_NOISE, _BRIGHTEST_STAR = 2.5, 2.2, 12.0
#: The place, among an event's variants, of the one in a misaligned instrument; its share.
MISALIGNED, _MISALIGNED_SHARE = 3, 0.6
#: Its greatest faults: the share of the light that strays into the neighbours, and standard
#: deviations of the pointing, of a telescope's yield, a pixel's gain, and a pixel's delay in ns.
_MOST_BLUR, _MOST_POINTING, _MOST_YIELD, _MOST_GAIN, _MOST_DELAY = 0.3, 3e-4, 0.08, 0.06, 0.6
#: Of a small telescope, in m².
_SMALL_AREA = 60.0


def no_augmentation(batch: Batch, _rng: np.random.Generator) -> Sequence[Batch]:
    """Return no variant but the events themselves."""
    return [batch]


def with_images(batch: Batch, keep: np.ndarray) -> Batch:
    """Return the events with some of their images only, as if the rest had been switched off."""
    events = batch.events.copy()
    counts = np.bincount(batch.event_indices()[keep], minlength=len(events))
    events["n_images"], events["n_triggered"] = counts, counts
    events["first_image"] = np.cumsum(counts) - counts
    return batch._replace(events=events, images=batch.images[keep])


def _part_of_the_array(setup: FitSetup, batch: Batch, rng: np.random.Generator) -> Batch:
    """Switch off one type of telescope, or some at random."""
    n_events, owners, telescopes = len(batch.events), batch.event_indices(), setup.array.telescopes
    kinds = np.unique(telescopes["n_pixels"] * telescopes["solid_angle"], return_inverse=True)[1]
    by_type = (rng.random((n_events, 1)) < 0.6) & (kinds.max() > 0)
    off = np.where(
        by_type,
        kinds == rng.integers(kinds.max() + 1, size=(n_events, 1)),
        rng.random(batch.non_triggered.shape) < 0.35,
    )
    off &= rng.random((n_events, 1)) < _PART
    left = np.bincount(owners[~off[owners, batch.images["telescope"]]], minlength=n_events)
    off[left < np.minimum(batch.events["n_images"], 2)] = False
    unknown = rng.random((n_events, 1)) < _NO_TRIGGER_RECORD
    part = with_images(batch, ~off[owners, batch.images["telescope"]])
    return part._replace(non_triggered=batch.non_triggered & ~off & ~unknown)


def _only_cleaned(setup: FitSetup, batch: Batch, rng: np.random.Generator) -> Batch:
    """Keep only the charges that pass a cleaning, which in such files was often a hard one."""
    hard = PAPER_CLEANING._replace(picture=(level := rng.uniform(5.5, 15)), boundary=level / 2)
    pedestals = measure_image_conditions(setup.array, batch, inspect=False)
    cleaned = clean_images(setup.array, batch, pedestals, hard, setup.use_mask)
    charge = np.zeros_like(batch.charge)
    for first, length in zip(batch.images["first_charge"], cleaned.length[:, 0], strict=True):
        kept = first + cleaned.pixel[first : first + length]
        charge[kept] = batch.charge[kept]
    return batch._replace(charge=charge, time=np.zeros_like(batch.time))


def _other_cameras(setup: FitSetup, batch: Batch, rng: np.random.Generator, share: float) -> Batch:
    """Lose the times, raise the pedestal, add noise or a star, or suppress the empty pixels."""
    array, n_events = setup.array, len(batch.events)
    chances = share * np.array([_NO_TIMES, _OFFSET, _NOISE, _STAR, _SUPPRESSED])
    untimed, raised, noisy, starry, suppressed = (
        rng.random((len(chances), n_events)) < chances[:, None]
    )
    offsets, rings = _MOST_OFFSET * rng.random(n_events), rng.choice([0, 1, 1, 1, 2], n_events)
    # A star lights the same place in each camera, and a patch of faulty pixels does not.
    places, shared = rng.random(n_events), rng.random(n_events) < 0.6
    brightness = _BRIGHTEST_STAR * rng.uniform(0.2, 1, n_events)
    # Without times, more noise would hide which extractor made an image.
    noise = _MOST_NOISE * rng.random(n_events) * (noisy & ~(untimed & batch.time.any()))
    pedestals = measure_image_conditions(array, batch, inspect=False)
    cleaned = clean_images(
        array, batch, pedestals, PAPER_CLEANING._replace(rings=2), setup.use_mask
    )
    bare = _only_cleaned(setup, batch, rng) if (suppressed & (rings == 0)).any() else batch
    slopes = rng.uniform(-0.8, 0.8, n_events) * (rng.random(n_events) < 0.4)
    charges, times = batch.charge.copy(), batch.time.copy()
    for index, (image, event) in enumerate(zip(batch.images, batch.event_indices(), strict=True)):
        if (first := image["first_charge"]) < 0:
            continue
        telescope, width = array.telescopes[image["telescope"]], pedestals.images["width"][index]
        span = slice(first, first + telescope["n_pixels"])
        charge, time = charges[span], times[span]
        if untimed[event]:
            time[:] = 0
        if suppressed[event]:
            empty = (bare.charge[span] == 0) | (rings[event] > 0)
            empty[
                cleaned.pixel[span][: cleaned.length[index, rings[event]] * (rings[event] > 0)]
            ] = False
            charge[empty] = time[empty] = 0
            continue
        if raised[event]:
            x = array.pixels["direction"][telescope["first_pixel"] :][: len(charge), 0]
            charge += (charge != 0) * width * (offsets[event] + slopes[event] * x / x.max())
        if noise[event]:
            charge += (charge != 0) * rng.normal(0, noise[event] * width, len(charge))
        if starry[event]:
            centre = int((places[event] if shared[event] else rng.random()) * len(charge))
            beside = rng.permutation(array.pixels["neighbours"][telescope["first_pixel"] + centre])
            star, level = [centre, *beside[beside >= 0][:2]], brightness[event] * width
            charge[star] += rng.normal(level, 0.5 * level, len(star))
    return batch._replace(charge=charges, time=times)


def _misaligned(setup: FitSetup, batch: Batch, rng: np.random.Generator, strength: float) -> Batch:
    """Blur the images, and spoil pointing, yield, gains and delays a little."""
    events, images, array = batch.events.copy(), batch.images.copy(), setup.array
    events["status"][rng.random(len(events)) > _MISALIGNED_SHARE] = SKIPPED
    blur = _MOST_BLUR * rng.uniform(0.25, 1, len(events)) * (rng.random(len(events)) < 0.8)
    pointing, gains, delays, excess = strength * rng.random((4, len(events))) ** 2
    owners, charges, times = batch.event_indices(), batch.charge.copy(), batch.time.copy()
    off = _MOST_POINTING * pointing[owners] * rng.normal(size=(2, len(images)))
    images["azimuth"] += off[1] / np.maximum(np.cos(images["altitude"]), 0.1)
    images["altitude"] += off[0]
    pedestals = measure_image_conditions(array, batch._replace(events=events), inspect=False)
    for image, event, condition in zip(images, owners, pedestals.images, strict=True):
        if not np.isfinite(condition["level"]):
            continue
        telescope = array.telescopes[image["telescope"]]
        span = slice(image["first_charge"], image["first_charge"] + telescope["n_pixels"])
        charge, time = charges[span], times[span]
        height = np.nan_to_num(charge - condition["level"])
        lit = np.flatnonzero(height > 2.5 * condition["width"])
        moved = rng.binomial(np.minimum(height[lit], 1e6).astype(int), blur[event])
        beside = array.pixels["neighbours"][telescope["first_pixel"] + lit]
        parts = (beside >= 0) * (moved / np.maximum((beside >= 0).sum(axis=1), 6))[:, None]
        mean, timed = (
            np.bincount(np.maximum(beside, 0).ravel(), (parts * w).ravel(), len(charge))
            for w in (1, time[lit, None])
        )
        charge[lit] -= moved
        gained, own = rng.poisson(mean), np.maximum(charge, 0.5)
        time[:] = (own * time + gained * timed / np.maximum(mean, 1e-9)) / (own + gained)
        charge += gained
        noise = rng.normal(size=(3, len(lit)))
        if strength > 1:  # an unknown phototube
            charge[lit] += 0.4 * excess[event] * np.sqrt(height[lit]) * noise[2]
        charge[lit] *= np.exp(gains[event] * (_MOST_GAIN * noise[0] + _MOST_YIELD * rng.normal()))
        time[lit] += _MOST_DELAY * delays[event] * noise[1] * time.any()
    return batch._replace(events=events, images=images, charge=charges, time=times)


def _one_image(setup: FitSetup, batch: Batch, rng: np.random.Generator) -> Batch:
    """Keep one image of each event, as a telescope that observes alone would have it."""
    # Large telescopes are few, and the ones that most often stand alone.
    area = setup.array.telescopes["collection_area"][batch.images["telescope"]]
    owners = batch.event_indices()
    order = np.lexsort((rng.exponential(size=len(area)) / area**1.5, owners))
    keep = np.zeros(len(area), bool)
    keep[order[np.unique(owners[order], return_index=True)[1]]] = True
    return with_images(batch, keep)._replace(non_triggered=np.zeros_like(batch.non_triggered))


def augment_batch(
    setup: FitSetup, batch: Batch, rng: np.random.Generator, general: bool = False
) -> Sequence[Batch]:
    """Return the events as they are, varied, seen by one telescope, and misaligned.

    Those for a ``general`` calibration are changed more. Small telescopes often stand alone and
    store only cleaned pixels, so theirs are also given thus.
    """
    varied = _other_cameras(setup, _part_of_the_array(setup, batch, rng), rng, 1.0)
    single = _other_cameras(setup, _one_image(setup, batch, rng), rng, 1.6 if general else 0.5)
    # Single images without any times add little that the varied ones do not.
    if not batch.time.any():
        single.events["status"][rng.random(len(single.events)) < 0.7] = SKIPPED
    out = [batch, varied, single, _misaligned(setup, batch, rng, 2.0 if general else 1.0)]
    if general and setup.array.telescopes["collection_area"].max() < _SMALL_AREA:
        out += [_only_cleaned(setup, _one_image(setup, batch, rng), rng) for _ in range(4)]
    return out
