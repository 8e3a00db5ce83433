"""Collection of the measurements that the fit compares with a light model.

For each event this module fills blocks (see `pixel_blocks`) with

1. the charges of the cleaned images and of the rings around them;
2. the peak times of the bright, unsaturated pixels, with one block for each image;
3. the telescopes that observed but did not trigger.

The light model's `FitRegion` says whether the last two are used.

Each slot also gets everything about its pixel that the light model and the likelihood need and
that does not change during the fit: line of sight, acceptance, optical PSF and noise.
"""

import math
from typing import NamedTuple

import numpy as np

from ..geometry.parameters import SOURCE_X, Vector, shower_barycentre
from ..geometry.vectors import ZERO_VECTOR, Rotation, add_scaled, as_vector, from_frame, normalise
from ..numerics.compiled import Record, inlined, kernel, subroutine
from ..numerics.vector_math import is_finite
from ..status import Status
from .bad_pixels import PIXEL_SUPPRESSED
from .extractor_bias import charge_deficit, constant_offset, window_fraction
from .fit_frame import PreparedBatch, camera_axes, select_moments, telescope_position
from .image_moments import PIXEL_VARIANCE_DIVISOR
from .inputs import FLAG_SATURATED
from .pixel_blocks import (
    BLOCK_DTYPE,
    BLOCK_SIZE,
    MAX_EXPECTED_CHARGE,
    ROLE_CHARGES,
    ROLE_NON_TRIGGERED,
    ROLE_TIMES,
    VECTOR_WIDTH,
    PixelBlocks,
)

#: One square milliradian, in rad².
_SQUARE_MILLIRADIAN = 1e-6
#: One square degree, in rad².
_SQUARE_DEGREE = math.radians(1) ** 2

#: A zero-suppressed pixel is assumed to have been below about 4 pedestal widths. The fit treats it
#: as an upper limit at this chosen number of widths: every expectation below it fits equally well.
_SUPPRESSED_UPPER_LIMIT = 1.8
#: The saturation flag makes a charge a lower limit only above this value, in p.e. It is also the
#: lowest value of a block's row ``ceiling``.
_MIN_SATURATED_CHARGE = 1.0
#: An arbitrary value for those rows of a filler slot that the likelihoods need to be positive.
_FILLER_VALUE = 0.4

#: A pixel's time is fitted above this significance. Chosen: fainter pixels often have the time of
#: a noise peak.
_MIN_TIMED_SIGNIFICANCE = 3.5
#: A pixel's time is fitted only within this distance from the image's mean time, in ns, plus the
#: next constant. Chosen to leave out only times that cannot belong to the shower.
_MAX_DELAY = 30.0
#: The part of that distance that grows with the image, in units of the image's duration.
_MAX_DELAY_DURATIONS = 3

#: A camera trigger sums the light over about this angle, in radians. It is used as the standard
#: deviation of a Gaussian. The value is chosen; the trigger level is calibrated for it.
_TRIGGER_BLUR = 0.004
#: A non-triggered telescope is not used if the shower maximum is this close to its camera's edge,
#: in radians, because a part of the light would miss the camera. Chosen as a few pixels.
_TRIGGER_EDGE_MARGIN = 0.007
#: Non-triggered telescopes are assumed to point along the fit frame. They are used only if those
#: with a used image do so within this angle, in radians. Chosen as less than a pixel.
_MAX_PARALLEL_DIVERGENCE = 0.002
#: Observers raise the trigger threshold with the NSB. Up to this chosen multiple of the typical
#: pedestal width it is assumed to be constant, and beyond that to grow with the width.
_CONSTANT_TRIGGER_NOISE = 1.2

#: The default for ``starts``, for regions without non-triggered telescopes.
_NO_STARTS = np.empty((0, 0))


class FitRegion(NamedTuple):
    """The choice of the measurements that a light model is compared with."""

    #: Number of rings around the cleaned image.
    rings: int
    #: True for the paper's treatment: the rings enter with the charge 0, and only a constant offset
    #: is subtracted from the charges. False for the refined model's: all pixels enter with their
    #: charge above the pedestal level.
    clears_rings: bool
    #: Whether peak times are fitted.
    times: bool = False
    #: Whether non-triggered telescopes enter the likelihood.
    non_triggered: bool = False
    #: Whether zero-suppressed pixels are upper limits, and not measurements of 0.
    upper_limits: bool = False


def collect_fit_pixels(
    prepared: PreparedBatch, region: FitRegion, starts: np.ndarray = _NO_STARTS
) -> PixelBlocks:
    """Collect the measurements of every event that can be fitted.

    Parameters
    ----------
    prepared
        The cleaned events with their fit frames.
    region
        The choice of measurements.
    starts
        Shower parameters near the expected minimum, shape (n_events, N_PARAMETERS). They are
        required if ``region.non_triggered``: these telescopes look at this shower's maximum. An
        event whose row is NaN gets no non-triggered telescopes.

    Returns
    -------
    PixelBlocks
        The blocks of each event. An event that cannot be fitted has none.
    """
    n_events = len(prepared.fit_frames.events)
    pixels_per_image = prepared.cleaned.length[:, region.rings]
    # The last block of charges of each event may be partly empty.
    max_blocks = int(pixels_per_image.sum()) // BLOCK_SIZE + n_events
    if region.times:
        max_blocks += len(pixels_per_image)
    if region.non_triggered:
        max_blocks += n_events

    blocks = np.empty(max_blocks, BLOCK_DTYPE)
    first_block = np.zeros(n_events + 1, np.int64)
    _fill_blocks(prepared, region, np.ascontiguousarray(starts), PixelBlocks(blocks, first_block))
    return PixelBlocks(blocks[: first_block[-1]], first_block)


@kernel
def _fill_blocks(
    prepared: PreparedBatch, region: FitRegion, starts: np.ndarray, out: PixelBlocks
) -> None:
    blocks = out.blocks
    n_blocks = 0
    for event_index in range(len(prepared.fit_frames.events)):
        fit_frame = prepared.fit_frames.events[event_index]
        out.first_block[event_index] = n_blocks
        if fit_frame.status != Status.OK.value:
            continue
        event_moments = select_moments(prepared.fit_frames, fit_frame)

        # The charges of all images follow one another without gaps, across block boundaries.
        n_slots = n_blocks * BLOCK_SIZE
        for moments in event_moments:
            axes = camera_axes(prepared.batch.images[moments.image], fit_frame)
            n_slots = _append_charges(prepared, moments, axes, region, blocks, n_slots)
        n_blocks = (n_slots + BLOCK_SIZE - 1) // BLOCK_SIZE
        _finish_block(blocks[n_blocks - 1], ROLE_CHARGES)

        for moments in event_moments:
            if region.times and prepared.pedestals.images[moments.image].timed:
                axes = camera_axes(prepared.batch.images[moments.image], fit_frame)
                _fill_times(prepared, moments, axes, blocks[n_blocks])
                if blocks[n_blocks].count > 0:
                    n_blocks += 1

        if region.non_triggered and is_finite(starts[event_index, SOURCE_X]):
            _fill_non_triggered(prepared, event_index, starts[event_index], blocks[n_blocks])
            if blocks[n_blocks].count > 0:
                n_blocks += 1
    out.first_block[-1] = n_blocks


@inlined
def _begin_slot(
    block: Record, slot: int, line_of_sight: Vector, position: Vector, telescope_index: int
) -> None:
    """Set the rows that every role needs, and make this slot the block's last."""
    block.x[slot], block.y[slot], block.z[slot] = line_of_sight
    block.telescope_x[slot], block.telescope_y[slot], block.telescope_z[slot] = position
    block.weight[slot] = 1.0
    block.telescope[slot] = telescope_index
    block.count = slot + 1


@subroutine
def _finish_block(block: Record, role: int) -> None:
    """Set a block's role, and fill up its last vector with slots of weight 0.

    The fit evaluates these slots too, so their values must give finite results.
    """
    block.role = role
    while block.count % VECTOR_WIDTH != 0:
        slot = block.count
        line_of_sight = (float(block.x[0]), float(block.y[0]), float(block.z[0]))
        _begin_slot(block, slot, line_of_sight, ZERO_VECTOR, block.telescope[0])
        block.weight[slot] = 0.0
        block.measured[slot] = 0.0
        block.acceptance[slot] = 0.0
        block.blur2[slot] = 0.0
        block.floor[slot] = 0.0
        block.charge_deficit[slot] = 0.0
        block.width[slot] = _FILLER_VALUE
        block.fano[slot] = _FILLER_VALUE
        block.relative_variance[slot] = _FILLER_VALUE
        block.ceiling[slot] = _FILLER_VALUE


@subroutine
def _append_charges(
    prepared: PreparedBatch,
    moments: Record,
    axes: Rotation,
    region: FitRegion,
    blocks: np.ndarray,
    n_slots: int,
) -> int:
    """Append one image's charges after the first ``n_slots`` slots, and return the new number."""
    array, batch, pedestals, cleaned, _ = prepared
    image = batch.images[moments.image]
    conditions = pedestals.images[moments.image]
    telescope = array.telescopes[image.telescope]
    position = as_vector(moments.position)

    area = telescope.collection_area
    if not region.clears_rings:
        area *= telescope.light_yield * window_fraction(conditions)
    on_axis_variance = telescope.blur**2 + _SQUARE_MILLIRADIAN * telescope.extra_blur2
    variance_growth = (
        telescope.blur_growth**2 + _SQUARE_MILLIRADIAN * telescope.extra_growth2 / _SQUARE_DEGREE
    )

    for list_position in range(cleaned.length[moments.image, region.rings]):
        pixel_index = cleaned.pixel[image.first_charge + list_position]
        pixel = array.pixels[telescope.first_pixel + pixel_index]
        charge_index = image.first_charge + pixel_index
        block = blocks[n_slots // BLOCK_SIZE]
        slot = n_slots % BLOCK_SIZE
        n_slots += 1

        cos_theta = pixel.direction[2]  # θ is the angle to the optical axis.
        line_of_sight = from_frame(axes, as_vector(pixel.direction))
        _begin_slot(block, slot, line_of_sight, position, image.telescope)
        block.role = ROLE_CHARGES
        block.image[slot] = moments.image
        block.acceptance[slot] = area * pixel.solid_angle * cos_theta

        charge = min(float(batch.charge[charge_index]), telescope.saturation_level)
        is_saturated = _is_saturated(charge, batch.flags[charge_index], telescope)
        level = float(pedestals.level[charge_index])
        width = float(pedestals.width[charge_index])
        if region.clears_rings:
            signal = max(charge - constant_offset(conditions, level, width), 0.0)
            is_in_ring = list_position >= cleaned.length[moments.image, 0]
            if is_in_ring:
                signal = 0.0
                is_saturated = False
            block.width[slot] = telescope.charge_width
        else:
            signal = charge - level
            psf_variance = on_axis_variance + variance_growth * (1 - cos_theta * cos_theta)
            block.blur2[slot] = max(psf_variance + pixel.solid_angle / PIXEL_VARIANCE_DIVISOR, 0.0)
            block.width[slot] = width
            block.floor[slot] = 0.0
            block.charge_deficit[slot] = charge_deficit(conditions, level, width)
            block.fano[slot] = 1 + telescope.single_pe_width**2 + telescope.clumping
            block.relative_variance[slot] = telescope.relative_variance
            if region.upper_limits and pedestals.state[charge_index] == PIXEL_SUPPRESSED:
                signal = _SUPPRESSED_UPPER_LIMIT * width
                block.floor[slot] = signal
        block.measured[slot] = signal

        # A saturated pixel is a lower limit: every expectation above it fits equally well.
        ceiling = max(signal, _MIN_SATURATED_CHARGE) if is_saturated else MAX_EXPECTED_CHARGE
        block.ceiling[slot] = ceiling
    return n_slots


@inlined
def _is_saturated(charge: float, flags: int, telescope: Record) -> bool:
    is_flagged = flags & FLAG_SATURATED != 0 and charge > _MIN_SATURATED_CHARGE
    return is_flagged or charge >= telescope.saturation_level


@subroutine
def _fill_times(prepared: PreparedBatch, moments: Record, axes: Rotation, block: Record) -> None:
    """Fill a block with the peak times of the bright pixels of an image and its first ring."""
    array, batch, pedestals, cleaned, _ = prepared
    image = batch.images[moments.image]
    telescope = array.telescopes[image.telescope]
    n_with_first_ring = cleaned.length[moments.image, 1]
    single_photon_variance = (
        telescope.time_photon**2 + (telescope.time_spread * moments.duration) ** 2
    )
    # All times of an image must share one block, so a large image is thinned out evenly.
    stride = 1 + cleaned.length[moments.image, 0] // BLOCK_SIZE

    block.count = 0
    for list_position in range(0, n_with_first_ring, stride):
        pixel_index = cleaned.pixel[image.first_charge + list_position]
        charge_index = image.first_charge + pixel_index
        slot = block.count
        signal = batch.charge[charge_index] - pedestals.level[charge_index]
        delay = batch.time[charge_index] - moments.time
        pedestal_width = pedestals.width[charge_index]

        is_flagged = batch.flags[charge_index] & FLAG_SATURATED != 0
        is_saturated = is_flagged or batch.charge[charge_index] >= telescope.saturation_level
        is_bright = signal > _MIN_TIMED_SIGNIFICANCE * pedestal_width
        is_in_time = abs(delay) < _MAX_DELAY + _MAX_DELAY_DURATIONS * moments.duration
        if is_saturated or not (is_bright and is_in_time) or slot >= BLOCK_SIZE:
            continue

        direction = as_vector(array.pixels[telescope.first_pixel + pixel_index].direction)
        line_of_sight = from_frame(axes, direction)
        _begin_slot(block, slot, line_of_sight, as_vector(moments.position), image.telescope)
        noise_jitter = telescope.time_noise * pedestal_width / signal
        block.width[slot] = math.sqrt(
            telescope.time_floor**2 + single_photon_variance / signal + noise_jitter * noise_jitter
        )
        block.image[slot] = moments.image
        block.place[slot] = list_position
        block.measured[slot] = delay
        block.charge[slot] = signal
        block.duration[slot] = moments.duration
        block.pedestal_width[slot] = pedestal_width
    _finish_block(block, ROLE_TIMES)


@subroutine
def _mean_relative_noise(prepared: PreparedBatch, fit_frame: Record) -> float:
    """Return the pedestal width over its value at the lowest NSB, averaged over the used images."""
    mean = 0.0
    for moments in select_moments(prepared.fit_frames, fit_frame):
        telescope = prepared.array.telescopes[prepared.batch.images[moments.image].telescope]
        typical_width = telescope.typical_width
        width = prepared.pedestals.images[moments.image].used_width
        mean += width / (typical_width * fit_frame.n_used_images)
    return mean


@subroutine
def _fill_non_triggered(
    prepared: PreparedBatch, event_index: int, parameters: np.ndarray, block: Record
) -> None:
    """Fill a block with the non-triggered telescopes, each as a wide pixel aimed at the maximum."""
    fit_frame = prepared.fit_frames.events[event_index]
    telescopes = prepared.array.telescopes
    block.count = 0
    if fit_frame.divergence >= _MAX_PARALLEL_DIVERGENCE:
        return
    relative_noise = _mean_relative_noise(prepared, fit_frame)

    for telescope_index in range(len(telescopes)):
        telescope = telescopes[telescope_index]
        slot = block.count
        has_trigger_level = telescope.trigger_level > 0
        if not (prepared.batch.non_triggered[event_index, telescope_index] and has_trigger_level):
            continue
        position = telescope_position(telescope, fit_frame)
        line_of_sight = normalise(add_scaled(shower_barycentre(parameters), -1.0, position))
        sees_maximum = line_of_sight[2] > math.cos(telescope.radius - _TRIGGER_EDGE_MARGIN)
        if sees_maximum and slot < BLOCK_SIZE:
            _begin_slot(block, slot, line_of_sight, position, telescope_index)
            area = telescope.collection_area * telescope.light_yield
            block.blur2[slot] = _TRIGGER_BLUR**2
            block.acceptance[slot] = area * 2 * math.pi * _TRIGGER_BLUR**2
            threshold_factor = max(relative_noise / _CONSTANT_TRIGGER_NOISE, 1.0)
            block.measured[slot] = math.log(telescope.trigger_level * threshold_factor)
            block.width[slot] = telescope.trigger_softness
    _finish_block(block, ROLE_NON_TRIGGERED)
