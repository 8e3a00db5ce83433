"""Give simulated images the instrument faults that were measured in an observed run.

A correction lets the fit allow for a fault, but it does not bring back lost light or sharpness. So
the IRFs of a corrected run need simulations that have the same faults and the same corrections.
The trait ``simulated_faults_file`` makes them from nominal simulations.

Three faults are added to the images: a changed optical efficiency, a wider optical PSF, and pixel
delays. The added delays differ from the corrected ones by the error of their measurement. The other
faults are undone by their corrections, so they are neither added nor corrected. The trigger is not
simulated again.

The true photoelectrons are not needed. In and around the shower's image, the measured charge above
the pedestal stands in for them. Those photoelectrons are removed or moved at random.
"""

import math
import zlib
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..core.camera.image_conditions import measure_image_conditions
from ..core.camera.inputs import Batch, TelescopeArray
from .corrections import TelescopeCorrection

#: The variance along one axis of a step to a neighbouring pixel, divided by the pixel's area. For
#: hexagons at a distance d, it is (d² / 2) / (√3 d² / 2) = 1 / √3.
STEP_VARIANCE_PER_PIXEL_AREA = 0.58
#: Square milliradians in a steradian.
MRAD2_PER_SR = 1e6

#: A pixel holds shower light if the sum of its charge and its neighbours' exceeds the pedestal by
#: this many standard deviations. Chosen: a lower value would take more noise for light.
_MIN_LIGHT_SIGNIFICANCE = 2.5
#: A lower relative optical efficiency gives a warning about the trigger. A chosen value.
_MIN_EFFICIENCY_FOR_TRIGGER = 0.8
#: One step of the blur moves at most this fraction of the light. A wider PSF takes several steps.
_MAX_BLUR_PER_STEP = 0.5
#: The charge at which a pixel's peak time comes half from the light and half from noise, in p.e. A
#: chosen value. A delay shifts the time of the light, but noise has random times anyway.
_NOISE_CHARGE = 0.5
#: The errors of the measured delays are shared by nearby pixels. Averaging white noise over the
#: neighbours this many times gives the correlation length that the check assumes, 2.2 pixels.
_N_SMOOTHING_STEPS = 5


class _Image(NamedTuple):
    """One image while it is changed. Each field has the shape (n_pixels,)."""

    #: The photoelectrons of the shower, as whole numbers.
    light: np.ndarray
    #: The peak times, in ns.
    time: np.ndarray


def drop_reversible_faults(correction: TelescopeCorrection) -> TelescopeCorrection:
    """Return a correction without the faults that it would undo exactly."""
    return replace(
        correction,
        pointing_altitude_deg=0.0,
        pointing_azimuth_deg=0.0,
        rotation_deg=0.0,
        plate_scale=1.0,
        time_scale=1.0,
        pixel_gain=(),
    )


def describe_missing_trigger(faults: Sequence[TelescopeCorrection]) -> list[str]:
    """Return a warning if a telescope has lost enough light to change the trigger threshold."""
    dim_ids = [fault.tel_id for fault in faults if fault.light_yield < _MIN_EFFICIENCY_FOR_TRIGGER]
    if not dim_ids:
        return []
    return [
        f"The telescopes {dim_ids} have lost much light, but their trigger is not simulated again. "
        "IRFs from these events are too high near the energy threshold; stay well above it."
    ]


def add_faults(array: TelescopeArray, batch: Batch, faults: Sequence[TelescopeCorrection]) -> Batch:
    """Return simulated events as an instrument with faults would have recorded them.

    Parameters
    ----------
    array
        The instrument.
    batch
        The events. They are not changed.
    faults
        The measured faults of each telescope, in the order of ``array.telescopes``.

    Returns
    -------
    Batch
        A copy with other charges and times. The random numbers of an image are seeded by its
        charges, so the result depends neither on the batch nor on the tool.
    """
    conditions = measure_image_conditions(array, batch, inspect=False).images
    charges = batch.charge.copy()
    times = batch.time.copy()
    for image, condition in zip(batch.images, conditions, strict=True):
        is_fitted = image["first_charge"] >= 0 and np.isfinite(condition["width"])
        if not is_fitted:
            continue
        telescope = array.telescopes[image["telescope"]]
        camera = array.pixels[telescope["first_pixel"] :][: telescope["n_pixels"]]
        in_image = slice(image["first_charge"], image["first_charge"] + telescope["n_pixels"])
        _add_faults_to_image(
            charges[in_image],
            times[in_image],
            condition,
            telescope,
            camera["neighbours"],
            faults[image["telescope"]],
        )
    return batch._replace(charge=charges, time=times)


def _add_faults_to_image(
    charge: np.ndarray,
    time: np.ndarray,
    condition: np.void,
    telescope: np.void,
    neighbours: np.ndarray,
    fault: TelescopeCorrection,
) -> None:
    """Change the charges and the times of one image in place."""
    rng = np.random.default_rng(zlib.crc32(charge.tobytes()))
    # Later steps recognise dead, suppressed and saturated pixels by their values, which must stay.
    is_suppressed = (charge == 0) & (time == 0)
    is_changeable = ~is_suppressed & (np.abs(charge) < telescope["saturation_level"])
    has_times = np.isfinite(time).all() and (time != time[0]).any()

    signal = np.where(is_changeable, charge - condition["level"], 0.0)
    original = _Image(_estimate_light(signal, condition["width"], neighbours, rng), time)
    changed = _change_efficiency(original, fault.light_yield, rng)

    pixel_area = MRAD2_PER_SR * telescope["solid_angle"]
    blur = fault.extra_blur_mrad**2 / (STEP_VARIANCE_PER_PIXEL_AREA * pixel_area)
    n_steps = math.ceil(blur / _MAX_BLUR_PER_STEP)
    for _ in range(n_steps):
        changed = _move_light_to_neighbours(changed, blur / n_steps, neighbours, rng)

    if fault.pixel_delay_ns:
        delays = fault.pixel_delay_ns + fault.delay_error_ns * _draw_smooth_noise(neighbours, rng)
        light_fraction = changed.light / (changed.light + _NOISE_CHARGE)
        changed = changed._replace(time=changed.time + light_fraction * delays)

    kept_fraction = min(fault.light_yield, 1) * (1 - blur / max(n_steps, 1)) ** n_steps
    lost_noise = _compute_lost_noise(original, changed, kept_fraction, condition, telescope)
    change = changed.light - original.light + rng.normal(0, lost_noise)
    charge[is_changeable] += change[is_changeable]
    if has_times:
        time[is_changeable] = changed.time[is_changeable]


def _estimate_light(
    signal: np.ndarray, pedestal_width: float, neighbours: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Return the shower's photoelectrons in each pixel, from the charge above the pedestal."""
    has_neighbour = neighbours >= 0
    summed_signal = signal + np.sum(signal[neighbours], axis=1, where=has_neighbour)
    summed_noise = pedestal_width * np.sqrt(1 + has_neighbour.sum(axis=1))
    has_light = summed_signal > _MIN_LIGHT_SIGNIFICANCE * summed_noise
    light = np.where(has_light, signal.clip(min=0), 0.0)
    # Rounding up or down at random keeps the mean.
    return np.floor(light + rng.random(len(light))).astype(np.int64)


def _change_efficiency(image: _Image, efficiency: float, rng: np.random.Generator) -> _Image:
    """Detect each photoelectron with a probability, or add some if the efficiency is above 1."""
    if efficiency <= 1:
        return image._replace(light=rng.binomial(image.light, efficiency))
    return image._replace(light=image.light + rng.poisson((efficiency - 1) * image.light))


def _move_light_to_neighbours(
    image: _Image, probability: float, neighbours: np.ndarray, rng: np.random.Generator
) -> _Image:
    """Move each photoelectron to a random neighbour with a probability. It keeps its time."""
    n_pixels = len(image.light)
    n_neighbours = np.count_nonzero(neighbours >= 0, axis=1)
    n_moved = rng.binomial(image.light, np.where(n_neighbours > 0, probability, 0.0))
    origin = np.repeat(np.arange(n_pixels), n_moved)
    target = neighbours[origin, rng.integers(n_neighbours[origin])]

    n_gained = np.bincount(target, minlength=n_pixels)
    gained_times = np.bincount(target, weights=image.time[origin], minlength=n_pixels)
    own_weight = np.maximum(image.light - n_moved, _NOISE_CHARGE)
    mean_time = (own_weight * image.time + gained_times) / (own_weight + n_gained)
    return _Image(image.light - n_moved + n_gained, mean_time)


def _compute_lost_noise(
    original: _Image,
    changed: _Image,
    kept_fraction: float,
    condition: np.void,
    telescope: np.void,
) -> np.ndarray:
    """Return the standard deviation of the noise that each pixel must get back, in p.e.

    The estimated light includes the noise of the measurement. Only ``kept_fraction`` of that noise
    has stayed in its pixel, but a real camera would have all of it.
    """
    pedestal_variance = np.where(original.light > 0, condition["width"] ** 2, 0.0)
    single_pe_variance = telescope["single_pe_width"] ** 2
    old_variance = pedestal_variance + single_pe_variance * original.light
    wanted_variance = pedestal_variance + single_pe_variance * changed.light
    return np.sqrt(np.maximum(wanted_variance - kept_fraction**2 * old_variance, 0))


def _draw_smooth_noise(neighbours: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return a random number for each pixel. Their rms is 1, and nearby ones are similar."""
    noise = rng.normal(size=len(neighbours))
    for _ in range(_N_SMOOTHING_STEPS):
        noise = noise + np.sum(noise[neighbours], axis=1, where=neighbours >= 0)
    return noise / noise.std()
