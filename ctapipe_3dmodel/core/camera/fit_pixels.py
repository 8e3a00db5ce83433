"""Which pixels a light model is compared with, and what it needs to know of each."""

import math
from typing import NamedTuple

import numpy as np

from ..geometry.parameters import Vector, shower_barycentre
from ..geometry.vectors import Rotation, add_scaled, as_vector, from_frame, normalise
from ..numerics.compiled import Record, inlined, kernel, subroutine
from ..numerics.vector_math import is_finite
from ..status import Status
from .bad_pixels import PIXEL_SUPPRESSED
from .fit_frame import PreparedBatch, camera_axes, telescope_position
from .image_conditions import WINDOW_SHARE, constant_offset, fading_bias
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

#: A suppressed pixel lay below about 4 widths. As an upper limit it acts like this charge.
_BELOW_THRESHOLD = 1.8
#: A pixel's time counts above this many pedestal widths, and within this many ns of the rest.
_TIMED, _IN_TIME = 3.5, 30.0
#: A trigger sums light over about this angle.
TRIGGER_BLUR = 0.004
#: A non-triggered telescope says nothing of a maximum this close to its camera's edge, or
#: if the others point further apart than this.
_EDGE, _PARALLEL = 0.007, 0.002
#: Up to this factor over the lowest NSB's pedestal width, the trigger is taken to be the same.
_SAME_TRIGGER = 1.2
_MRAD2, _DEGREE2 = 1e-6, math.radians(1) ** 2


class FitRegion(NamedTuple):
    """Which pixels a light model is compared with."""

    rings: int  # around the cleaned image
    cleared: bool  # the paper's way: the rings enter with charge 0, and there is no pedestal
    times: bool = False
    non_triggered: bool = False
    limits: bool = False  # whether suppressed pixels are upper limits


@inlined
def _aim(block: Record, i: int, sight: Vector, position: Vector, telescope: int) -> None:
    block.x[i], block.y[i], block.z[i] = sight
    block.telescope_x[i], block.telescope_y[i], block.telescope_z[i] = position
    block.weight[i], block.telescope[i] = 1.0, telescope
    block.count = i + 1


@subroutine
def _close(block: Record, role: int) -> None:
    """Fill a block's last vector with copies of its first pixel, of weight 0."""
    block.role = role
    while block.count % VECTOR_WIDTH:
        i = block.count
        sight = float(block.x[0]), float(block.y[0]), float(block.z[0])
        _aim(block, i, sight, (0.0, 0.0, 0.0), block.telescope[0])
        block.weight[i] = block.measured[i] = block.acceptance[i] = 0.0
        block.blur2[i] = block.floor[i] = block.fading[i] = 0.0
        block.width[i] = block.fano[i] = block.relative_variance[i] = block.ceiling[i] = 0.4


@subroutine
def _put_charges(
    prepared: PreparedBatch,
    view: Record,
    axes: Rotation,
    region: FitRegion,
    blocks: np.ndarray,
    filled: int,
) -> int:
    """Append a view's pixels at the place ``filled``, and return the next free place."""
    array, batch, pedestals, cleaned, _ = prepared
    image, condition = batch.images[view.image], pedestals.images[view.image]
    telescope, position = array.telescopes[image.telescope], as_vector(view.position)
    area = telescope.collection_area
    if not region.cleared:
        area *= telescope.light_yield * (1 + (WINDOW_SHARE - 1) * condition.windowed)
    blur2 = telescope.blur**2 + _MRAD2 * telescope.extra_blur2
    growth2 = telescope.blur_growth**2 + _MRAD2 * telescope.extra_growth2 / _DEGREE2
    for place in range(cleaned.length[view.image, region.rings]):
        index = cleaned.pixel[image.first_charge + place]
        pixel, at = array.pixels[telescope.first_pixel + index], image.first_charge + index
        block, i, cos_theta = blocks[filled // BLOCK_SIZE], filled % BLOCK_SIZE, pixel.direction[2]
        _aim(block, i, from_frame(axes, as_vector(pixel.direction)), position, image.telescope)
        block.role, block.image[i], filled = ROLE_CHARGES, view.image, filled + 1
        block.acceptance[i] = area * pixel.solid_angle * cos_theta

        # A saturated pixel is a lower limit: any expectation above it fits equally well.
        charge = min(float(batch.charge[at]), telescope.saturation_level)
        flagged = batch.flags[at] & FLAG_SATURATED != 0 and charge > 1
        saturated = flagged or charge == telescope.saturation_level
        level, width = float(pedestals.level[at]), float(pedestals.width[at])
        if region.cleared:
            charge = max(charge - constant_offset(condition, level, width), 0.0)
            if place >= cleaned.length[view.image, 0]:
                charge, saturated = 0.0, False
            block.width[i] = telescope.charge_width
        else:
            charge -= level
            optics = blur2 + growth2 * (1 - cos_theta * cos_theta) + pixel.solid_angle / 12
            block.blur2[i] = max(optics, 0.0)
            block.width[i], block.floor[i] = width, 0.0
            block.fading[i] = fading_bias(condition.own_peak, condition.windowed, level, width)
            block.fano[i] = 1 + telescope.single_pe_width**2 + telescope.clumping
            block.relative_variance[i] = telescope.relative_variance
            if region.limits and pedestals.state[at] == PIXEL_SUPPRESSED:
                block.floor[i] = charge = _BELOW_THRESHOLD * width
        block.measured[i] = charge
        block.ceiling[i] = max(charge, 1.0) if saturated else MAX_EXPECTED_CHARGE
    return filled


@subroutine
def _put_times(prepared: PreparedBatch, view: Record, axes: Rotation, block: Record) -> None:
    """Fill a block with the arrival times of a view's bright pixels, or an even share of them."""
    array, batch, pedestals, cleaned, _ = prepared
    image = batch.images[view.image]
    telescope, length = array.telescopes[image.telescope], cleaned.length[view.image, 1]
    photon2 = telescope.time_photon**2 + (telescope.time_spread * view.duration) ** 2
    block.count = 0
    for place in range(0, length, 1 + cleaned.length[view.image, 0] // BLOCK_SIZE):
        index = cleaned.pixel[image.first_charge + place]
        at, i = image.first_charge + index, block.count
        charge, time = batch.charge[at] - pedestals.level[at], batch.time[at] - view.time
        saturated = (
            batch.flags[at] & FLAG_SATURATED or batch.charge[at] >= telescope.saturation_level
        )
        usable = charge > _TIMED * pedestals.width[at] and abs(time) < _IN_TIME + 3 * view.duration
        if usable and not saturated and i < BLOCK_SIZE:
            direction = as_vector(array.pixels[telescope.first_pixel + index].direction)
            _aim(block, i, from_frame(axes, direction), as_vector(view.position), image.telescope)
            noise = telescope.time_noise * pedestals.width[at] / charge
            block.width[i] = math.sqrt(telescope.time_floor**2 + photon2 / charge + noise * noise)
            block.image[i], block.place[i], block.measured[i] = view.image, place, time
            block.charge[i], block.duration[i] = charge, view.duration
            block.pedestal_width[i] = pedestals.width[at]
    _close(block, ROLE_TIMES)


@subroutine
def _put_non_triggered(
    prepared: PreparedBatch, event: int, parameters: np.ndarray, block: Record
) -> None:
    """Fill a block with the non-triggered telescopes, each looking at the shower's maximum."""
    fit_frame, telescopes, noise = prepared.fit_frames.events[event], prepared.array.telescopes, 0.0
    for view in prepared.fit_frames.image_moments[
        fit_frame.first_moments : fit_frame.first_moments + fit_frame.n_used_images
    ]:
        usual = telescopes[prepared.batch.images[view.image].telescope].typical_width
        noise += prepared.pedestals.images[view.image].used_width / (
            usual * fit_frame.n_used_images
        )
    block.count = 0
    for index in range(len(telescopes) if fit_frame.divergence < _PARALLEL else 0):
        telescope, i = telescopes[index], block.count
        if not (prepared.batch.non_triggered[event, index] and telescope.trigger_level > 0):
            continue
        position = telescope_position(telescope, fit_frame)
        sight = normalise(add_scaled(shower_barycentre(parameters), -1.0, position))
        if sight[2] > math.cos(telescope.radius - _EDGE) and i < BLOCK_SIZE:
            _aim(block, i, sight, position, index)
            area = telescope.collection_area * telescope.light_yield
            block.blur2[i] = TRIGGER_BLUR**2
            block.acceptance[i] = area * 2 * math.pi * TRIGGER_BLUR**2
            # Observers raise the trigger with the NSB.
            block.measured[i] = math.log(telescope.trigger_level * max(noise / _SAME_TRIGGER, 1.0))
            block.width[i] = telescope.trigger_softness
    _close(block, ROLE_NON_TRIGGERED)


@kernel
def _fill(prepared: PreparedBatch, region: FitRegion, starts: np.ndarray, out: PixelBlocks) -> None:
    fit_frames, blocks, free = prepared.fit_frames, out.blocks, 0
    for event in range(len(fit_frames.events)):
        fit_frame = fit_frames.events[event]
        out.first_block[event] = free
        if fit_frame.status != Status.OK.value:
            continue
        image_moments, filled = (
            fit_frames.image_moments[fit_frame.first_moments :][: fit_frame.n_used_images],
            free * BLOCK_SIZE,
        )
        for view in image_moments:
            axes = camera_axes(prepared.batch.images[view.image], fit_frame)
            filled = _put_charges(prepared, view, axes, region, blocks, filled)
        free = (filled + BLOCK_SIZE - 1) // BLOCK_SIZE
        _close(blocks[free - 1], ROLE_CHARGES)
        for view in image_moments:
            if region.times and prepared.pedestals.images[view.image].timed:
                axes = camera_axes(prepared.batch.images[view.image], fit_frame)
                _put_times(prepared, view, axes, blocks[free])
                free += blocks[free].count > 0
        if region.non_triggered and is_finite(starts[event, 0]):
            _put_non_triggered(prepared, event, starts[event], blocks[free])
            free += blocks[free].count > 0
    out.first_block[-1] = free


_NOWHERE = np.empty((0, 0))


def collect_fit_pixels(
    prepared: PreparedBatch, region: FitRegion, starts: np.ndarray = _NOWHERE
) -> PixelBlocks:
    """Collect the pixels of every event that can be fitted.

    Non-triggered telescopes look at the barycentre of ``starts``, one row for each event.
    """
    n_events, lengths = len(prepared.fit_frames.events), prepared.cleaned.length[:, region.rings]
    most = int(lengths.sum()) // BLOCK_SIZE + n_events * (1 + region.non_triggered)
    out = PixelBlocks(
        np.empty(most + region.times * len(lengths), BLOCK_DTYPE), np.zeros(n_events + 1, np.int64)
    )
    _fill(prepared, region, np.ascontiguousarray(starts), out)
    return PixelBlocks(out.blocks[: out.first_block[-1]], out.first_block)
