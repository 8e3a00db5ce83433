"""What each image tells of its camera and the NSB, and of how its charges were extracted.

Every image is read by itself, so that no row depends on the events around it.
"""

import math
from typing import NamedTuple

import numpy as np

from ..numerics.compiled import Record, f32, inlined, kernel, subroutine, unsigned_indices
from ..numerics.vector_math import clip, is_finite
from ..status import Status
from .bad_pixels import PIXEL_GOOD, classify_pixels, find_hot_and_dead
from .inputs import MAX_PATCHES, Batch, CameraBuffers, TelescopeArray
from .pedestal import PATCH, measure_pedestal

IMAGE_CONDITIONS_DTYPE = np.dtype(
    [
        ("level", "f8"),  # of the pedestal, as measured; NaN without an image
        ("width", "f8"),
        ("noise_skew", "f8"),  # third cumulant over variance: what one NSB photon adds
        ("used_level", "f8"),  # over the camera, after traits and monitoring have had their say
        ("used_width", "f8"),
        ("least_level", "f8"),  # and the least of any pixel
        ("least_width", "f8"),
        ("time_spread", "f8"),  # of the empty pixels' times
        ("time_correlation", "f8"),  # how much more often neighbours' times agree than others'
        ("own_peak", "f8"),  # 1 if each pixel's window lies on its own highest peak
        ("windowed", "f8"),  # 1 if the charges come from windows around a peak
        ("suppressed", "i8"),  # most pixels are stored as zero
        ("cleaned", "i8"),  # so are even the neighbours of those that passed a cleaning
        ("sloping", "i8"),  # the level changes across the camera, and the width does not
        ("lit", "i8"),  # light or saturation fills the camera
        ("timed", "i8"),
        ("odd_times", "i8"),  # times are there, but cannot be nanoseconds
        ("monitored", "i8"),  # the monitoring gave the pedestal
    ]
)
#: An evenly lit camera lies this many widths and photoelectrons high, and scatters as
#: photons do: its variance is at least this share of its level. No extractor does that.
_LIT_WIDTHS, _LIT_LEVEL, _LIT_VARIANCE = 2.3, 4.0, 0.6
#: No pedestal is this high, in photoelectrons.
_GLARE = 50.0
#: Empty pixels' times scatter within these limits, in ns, for any readout and extractor.
_LEAST_SPREAD, _MOST_SPREAD = 0.15, 80.0
#: A peak finder lifts an empty pixel by no more than this many widths.
_MOST_LIFT = 1.8
#: Without times, only the skew tells a peak finder: it leaves one between these ramps. Above
#: them the noise is plain NSB, and below them it is electronic and tells nothing.
_SKEWS, _SMOOTH = (0.85, 1.0), (0.35, 0.55)
#: The skews that stand for plain NSB, and for images whose extractor is known otherwise.
NSB_SKEW, MIN_INFORMATIVE_SKEW = 1.1, 0.85
#: A pedestal wider than this, in photoelectrons, may hold much electronic noise.
_NOISY = 1.2
#: The share of a bright pixel's light that a window around the peak holds.
WINDOW_SHARE = 0.91


class Pedestals(NamedTuple):
    """The images of a batch, read."""

    images: np.ndarray  # CONDITION
    level: np.ndarray  # float32, one for each charge
    width: np.ndarray
    state: np.ndarray  # uint8: GOOD, ZERO, SUPPRESSED or ABSENT


@inlined
def fading_bias(own_peak: float, windowed: float, level: float, width: float) -> float:
    """Return how much of a pixel's charge the extractor's bias takes as the signal grows.

    A window on the pixel's own peak lifts it while it is empty. One on the neighbours'
    peak misses the first photons. Both come to this: faint light is undercounted.
    """
    lifted = f32(1.35) * clip(level, f32(0), _MOST_LIFT * width)
    return own_peak * lifted + (f32(1) - own_peak) * windowed * f32(0.95) * math.sqrt(width)


@subroutine
def constant_offset(condition: Record, level: float, width: float) -> float:
    """Return the part of a level that bright pixels have too; 0 if chance could explain it."""
    offset = level - condition.own_peak * clip(level, 0.0, _MOST_LIFT * width)
    return offset if abs(offset) > 0.3 * width else 0.0


@subroutine
def _read_times(time: np.ndarray, state: np.ndarray, camera: np.ndarray, condition: Record) -> None:
    """Tell from the times whether there are any, and which kind of extractor made them."""
    count = near = far = differences = f32(0)
    step, half, varies = max(len(time) // 400, 1), len(time) // 2, False
    for pixel in unsigned_indices(time):
        varies |= time[pixel] != time[0]
    for pixel in range(0, len(time) * varies, 1 if condition.suppressed else step):
        other = camera[pixel].neighbours[0]
        if state[pixel] != PIXEL_GOOD or other < 0 or state[other] != PIXEL_GOOD:
            continue
        distant = pixel + half if pixel < half else pixel - half
        distant = distant if state[distant] == PIXEL_GOOD else other
        beside, across = abs(time[pixel] - time[other]), abs(time[pixel] - time[distant])
        if is_finite(beside + across):
            count += f32(1)
            near += f32(1) if beside < f32(2) else f32(0)
            far += f32(1) if across < f32(2) else f32(0)
            differences += across if across < f32(1e3) else f32(1e3)
    if differences > f32(0):
        spread = differences / count
        condition.timed = _LEAST_SPREAD < spread < _MOST_SPREAD
        condition.odd_times = not condition.timed
        if condition.timed:
            condition.time_spread, condition.time_correlation = spread, (near - far) / count
            condition.windowed = f32(1)
            unrelated = condition.time_correlation < f32(0.07) and far < f32(0.3) * count
            condition.own_peak = (
                unrelated
                and condition.level > f32(0.6) * condition.width
                and not condition.suppressed
            )


@subroutine
def _spread_pedestal(
    patches: np.ndarray,
    patch: np.ndarray,
    telescope: Record,
    given: np.ndarray,
    level: np.ndarray,
    width: np.ndarray,
    condition: Record,
) -> None:
    """Give each pixel its pedestal: the monitoring's, else the trait's, else the measured."""
    even = not len(given)
    for part in patches:
        part.level = telescope.pedestal_level if is_finite(telescope.pedestal_level) else part.level
        part.width = telescope.pedestal_width if is_finite(telescope.pedestal_width) else part.width
        even &= part.level == patches[0].level and part.width == patches[0].width
    if even:
        condition.used_level, condition.used_width = own, spread = (
            patches[0].level,
            patches[0].width,
        )
        condition.least_level, condition.least_width = own, spread
        for pixel in unsigned_indices(level):
            level[pixel], width[pixel] = own, spread
        return
    levels = widths = 0.0
    condition.least_level = condition.least_width = math.inf
    for pixel in range(len(level)):
        own, spread = patches[patch[pixel]].level, patches[patch[pixel]].width
        if len(given):
            own = given[pixel] if is_finite(given[pixel]) else own
            if 0 < given[len(level) + pixel] < math.inf:
                spread, condition.monitored = given[len(level) + pixel], True
        level[pixel], width[pixel] = own, spread
        levels, widths = levels + own, widths + spread
        condition.least_level, condition.least_width = (
            min(condition.least_level, own),
            min(condition.least_width, spread),
        )
    condition.used_level, condition.used_width = levels / len(level), widths / len(level)


@subroutine
def informative_skew(noise_skew: float) -> float:
    """Return the noise's skew, with one that is too small to tell anything taken as the NSB's."""
    return NSB_SKEW + (noise_skew - NSB_SKEW) * clip(
        (noise_skew - _SMOOTH[0]) / (_SMOOTH[1] - _SMOOTH[0]), 0.0, 1.0
    )


@subroutine
def _guess_extractor(conditions: np.ndarray) -> None:
    """Tell from an event's noise whether images without times were lifted by a peak finder.

    A peak finder's lift follows the width. A level that does not is an offset, and points
    to the electronics. Their noise lowers the skew too, so a low one then tells of no extractor.
    """
    count = noise_skew = sloping = 0.0
    for condition in conditions:
        if is_finite(condition.level) and not condition.suppressed:
            count, noise_skew = count + 1, noise_skew + condition.noise_skew
            sloping += condition.sloping
    for condition in conditions:
        if is_finite(condition.level) and not (condition.timed or condition.suppressed):
            share = clip(
                (_SKEWS[1] - informative_skew(noise_skew / count)) / (_SKEWS[1] - _SKEWS[0]),
                0.0,
                1.0,
            )
            lifted = clip(2 * condition.used_level / condition.used_width - 0.6, 0.0, 1.0)
            condition.own_peak = condition.windowed = share * lifted * (2 * sloping < count)
            if 2 * sloping >= count and condition.width > _NOISY:
                condition.noise_skew = NSB_SKEW


@kernel
def _read(
    array: TelescopeArray,
    batch: Batch,
    inspect: bool,
    patches: np.ndarray,
    work: CameraBuffers,
    out: Pedestals,
) -> None:
    for event in batch.events:
        for index in range(event.first_image, event.first_image + event.n_images):
            image, condition = batch.images[index], out.images[index]
            condition.level = condition.width = condition.used_level = condition.used_width = (
                math.nan
            )
            if image.first_charge < 0 or event.status != Status.OK.value:
                continue
            telescope = array.telescopes[image.telescope]
            start, stop = telescope.first_pixel, telescope.first_pixel + telescope.n_pixels
            camera = TelescopeArray(
                array.telescopes,
                array.pixels[start:stop],
                array.broken[start:stop],
                array.patch[start:stop],
                array.by_patch[start:stop],
            )
            start, stop = image.first_charge, image.first_charge + telescope.n_pixels
            charge, state = batch.charge[start:stop], out.state[start:stop]
            level, width = out.level[start:stop], out.width[start:stop]
            given = batch.pedestal[max(image.first_pedestal, 0) :]
            given = given[: 2 * telescope.n_pixels if image.first_pedestal >= 0 else 0]

            classify_pixels(charge, batch.flags[start:stop], camera.broken, state, condition)
            measure_pedestal(charge, state, camera, telescope, patches, work, condition)
            photons = condition.width**2 > _LIT_VARIANCE * condition.level
            condition.lit = condition.level > min(_GLARE, 0.9 * telescope.saturation_level) or (
                photons and condition.level > max(_LIT_LEVEL, _LIT_WIDTHS * condition.width)
            )
            _spread_pedestal(
                patches[: telescope.n_patches],
                camera.patch,
                telescope,
                given,
                level,
                width,
                condition,
            )
            if inspect:
                find_hot_and_dead(
                    charge, level, width, camera.pixels, state, condition, work.places
                )
                _read_times(batch.time[start:stop], state, camera.pixels, condition)
        if inspect:
            _guess_extractor(out.images[event.first_image : event.first_image + event.n_images])


def measure_image_conditions(array: TelescopeArray, batch: Batch, inspect: bool) -> Pedestals:
    """Measure every image. Unless ``inspect``, neither faults nor times are looked for."""
    size = len(batch.charge)
    out = Pedestals(
        np.zeros(len(batch.images), IMAGE_CONDITIONS_DTYPE),
        np.empty(size, np.float32),
        np.empty(size, np.float32),
        np.empty(size, np.uint8),
    )
    _read(
        array, batch, inspect, np.zeros(MAX_PATCHES, PATCH), CameraBuffers.for_cameras(array), out
    )
    return out
