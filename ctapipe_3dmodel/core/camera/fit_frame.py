"""Selection of the images that can be fitted, and the coordinate frame of each event's fit.

An image is used if pixels are left after the cleaning and its telescope's pointing is known and
above the horizon. The *fit frame* is the tilted frame of the mean pointing of these telescopes,
with its origin at their mean position. An event that cannot be fitted gets a status that names the
reason.
"""

import math
from typing import NamedTuple

import numpy as np

from ..geometry.parameters import Vector
from ..geometry.vectors import (
    ZERO_VECTOR,
    Rotation,
    add_scaled,
    altitude_azimuth,
    as_vector,
    dot,
    store_vector,
    tilted_axes,
    to_frame,
)
from ..numerics.compiled import Record, kernel, subroutine
from ..numerics.vector_math import is_finite
from ..status import Status
from .cleaning import MIN_STEREO_IMAGES, N_RINGS, CleanedImages
from .image_conditions import Pedestals
from .image_moments import IMAGE_MOMENTS_DTYPE, CleanedPixels, measure_moments
from .inputs import Batch, TelescopeArray

#: Largest angle between a telescope's pointing and the mean pointing, in radians. Chosen far above
#: any field of view: a telescope beyond it cannot see the same shower as the others. The whole
#: event then gets ``Status.NO_POINTING``.
_MAX_DIVERGENCE = math.radians(45)
#: If the sum of the pointing vectors has a squared length below this, the pointings cancel.
_MIN_SQUARED_POINTING_SUM = 1e-6

#: The fit frame of one event. The fields from "altitude" on are valid only with Status.OK.
FIT_FRAME_DTYPE = np.dtype(
    [
        # A value of Status. Only an event with Status.OK is fitted.
        ("status", "i8"),
        # Index of the event's first record in FitFrames.image_moments.
        ("moments_start", "i8"),
        # Number of used images, and so of the event's records in FitFrames.image_moments.
        ("n_used_images", "i8"),
        # Altitude of the frame's z axis, in radians.
        ("altitude", "f8"),
        # Azimuth of the frame's z axis, in radians.
        ("azimuth", "f8"),
        # Position of the frame's origin in the ground frame, in metres.
        ("origin", "f8", 3),
        # Sum of the intensities of the used images, in p.e.
        ("intensity", "f8"),
        # Angle around the z axis that contains the fields of view of all used images, in radians.
        ("radius", "f8"),
        # Largest angle between the z axis and the pointing of a used telescope, in radians.
        ("divergence", "f8"),
        # Geomagnetic field in the fit frame, in µT; NaN if unknown.
        ("field", "f8", 3),
    ]
)


class FitFrames(NamedTuple):
    """The fit frames of a batch of events, and the moments of their used images."""

    #: `FIT_FRAME_DTYPE`, shape (n_events,).
    events: np.ndarray
    #: ``IMAGE_MOMENTS_DTYPE``, shape (n_images,). An event's ``n_used_images`` records start at its
    #: ``moments_start``. The records between those of two events are unused.
    image_moments: np.ndarray
    #: bool, for each of `Batch.images`: whether the image is used.
    used: np.ndarray


class PreparedBatch(NamedTuple):
    """A batch of events, with everything that is known about them before the fit."""

    array: TelescopeArray
    batch: Batch
    pedestals: Pedestals
    cleaned: CleanedImages
    fit_frames: FitFrames


def prepare_batch(
    array: TelescopeArray,
    batch: Batch,
    pedestals: Pedestals,
    cleaned: CleanedImages,
    min_images: int,
    max_pixels: int,
) -> PreparedBatch:
    """Select the usable images, and compute each event's fit frame and image moments.

    Parameters
    ----------
    array
        The instrument.
    batch
        The events.
    pedestals
        The result of ``measure_image_conditions``.
    cleaned
        The result of ``clean_images``.
    min_images
        Minimum number of usable images of an event that is to be fitted. For an event with a lit
        camera, the minimum is at least two.
    max_pixels
        Maximum number of pixels of such an event, including the rings.

    Returns
    -------
    PreparedBatch
        The first four arguments, together with the new fit frames.
    """
    n_images = len(batch.images)
    fit_frames = FitFrames(
        events=np.zeros(len(batch.events), FIT_FRAME_DTYPE),
        image_moments=np.zeros(n_images, IMAGE_MOMENTS_DTYPE),
        used=np.zeros(n_images, bool),
    )
    prepared = PreparedBatch(array, batch, pedestals, cleaned, fit_frames)
    _fill_fit_frames(prepared, min_images, max_pixels)
    return prepared


@kernel
def update_frame_coordinates(array: TelescopeArray, batch: Batch, fit_frames: FitFrames) -> None:
    """Transform the telescope positions and the geomagnetic field into the fit frames again.

    Call this after changing the direction, the origin or the used images of a fit frame. The
    Hillas parameters are not updated.

    Parameters
    ----------
    array
        The instrument.
    batch
        The events.
    fit_frames
        The frames. ``events["field"]`` and ``image_moments["position"]`` are set in place.
    """
    for event_index in range(len(fit_frames.events)):
        fit_frame = fit_frames.events[event_index]
        event_moments = select_moments(fit_frames, fit_frame)
        _transform_to_fit_frame(fit_frame, batch.events[event_index], event_moments, array, batch)


@subroutine
def select_moments(fit_frames: FitFrames, fit_frame: Record) -> np.ndarray:
    """Return a view of the moments of the used images of one event."""
    start = fit_frame.moments_start
    return fit_frames.image_moments[start : start + fit_frame.n_used_images]


@subroutine
def camera_axes(image: Record, fit_frame: Record) -> Rotation:
    """Return the axes of the tilted frame of an image's telescope, in the fit frame."""
    frame_axes = tilted_axes(fit_frame.altitude, fit_frame.azimuth)
    x_axis, y_axis, z_axis = tilted_axes(image.altitude, image.azimuth)
    return to_frame(frame_axes, x_axis), to_frame(frame_axes, y_axis), to_frame(frame_axes, z_axis)


@subroutine
def telescope_position(telescope: Record, fit_frame: Record) -> Vector:
    """Return a telescope's position in the fit frame, in metres."""
    from_origin = add_scaled(as_vector(telescope.position), -1.0, as_vector(fit_frame.origin))
    return to_frame(tilted_axes(fit_frame.altitude, fit_frame.azimuth), from_origin)


@kernel
def _fill_fit_frames(prepared: PreparedBatch, min_images: int, max_pixels: int) -> None:
    array = prepared.array
    batch = prepared.batch
    for event_index in range(len(batch.events)):
        event = batch.events[event_index]
        fit_frame = prepared.fit_frames.events[event_index]
        fit_frame.moments_start = event.first_image
        fit_frame.status = event.status
        if fit_frame.status == Status.OK.value:
            fit_frame.status = _select_images(prepared, event, fit_frame, min_images, max_pixels)
        if fit_frame.status != Status.OK.value:
            continue

        event_moments = select_moments(prepared.fit_frames, fit_frame)
        has_mean_pointing = _define_fit_frame(fit_frame, event_moments, array, batch)
        _transform_to_fit_frame(fit_frame, event, event_moments, array, batch)
        for moments in event_moments:
            _measure_image(prepared, fit_frame, moments)
        if fit_frame.divergence > _MAX_DIVERGENCE or not has_mean_pointing:
            fit_frame.status = Status.NO_POINTING.value


@subroutine
def _select_images(
    prepared: PreparedBatch, event: Record, fit_frame: Record, min_images: int, max_pixels: int
) -> int:
    """Give each usable image of an event a record of moments, and return the event's status."""
    fit_frames = prepared.fit_frames
    has_lit_camera = False
    n_cleaned_images = 0
    n_pixels = 0
    for image_index in range(event.first_image, event.first_image + event.n_images):
        if prepared.pedestals.images[image_index].lit:
            has_lit_camera = True
        if prepared.cleaned.length[image_index, 0] == 0:
            continue
        n_cleaned_images += 1
        image = prepared.batch.images[image_index]
        if 0 < image.altitude < math.pi and is_finite(image.azimuth):
            moments = fit_frames.image_moments[fit_frame.moments_start + fit_frame.n_used_images]
            moments.image = image_index
            fit_frames.used[image_index] = True
            fit_frame.n_used_images += 1
            n_pixels += prepared.cleaned.length[image_index, N_RINGS]

    # A single image beside a lit camera most likely shows the same stray light.
    n_required = max(min_images, MIN_STEREO_IMAGES) if has_lit_camera else min_images
    if n_cleaned_images < n_required:
        return Status.CAMERA_LIT.value if has_lit_camera else Status.TOO_FEW_IMAGES.value
    if fit_frame.n_used_images < n_required:
        return Status.NO_POINTING.value
    if n_pixels > max_pixels:
        return Status.TOO_MANY_PIXELS.value
    return Status.OK.value


@subroutine
def _define_fit_frame(
    fit_frame: Record, event_moments: np.ndarray, array: TelescopeArray, batch: Batch
) -> bool:
    """Set the frame's direction and origin. Return false if the telescopes' pointings cancel."""
    sum_pointings = ZERO_VECTOR
    sum_positions = ZERO_VECTOR
    for moments in event_moments:
        image = batch.images[moments.image]
        _, _, pointing = tilted_axes(image.altitude, image.azimuth)
        sum_pointings = add_scaled(sum_pointings, 1.0, pointing)
        position = as_vector(array.telescopes[image.telescope].position)
        sum_positions = add_scaled(sum_positions, 1.0, position)
    fit_frame.altitude, fit_frame.azimuth = altitude_azimuth(sum_pointings)
    for axis in range(3):
        fit_frame.origin[axis] = sum_positions[axis] / fit_frame.n_used_images
    return dot(sum_pointings, sum_pointings) >= _MIN_SQUARED_POINTING_SUM


@subroutine
def _transform_to_fit_frame(
    fit_frame: Record, event: Record, event_moments: np.ndarray, array: TelescopeArray, batch: Batch
) -> None:
    """Express the geomagnetic field and the positions of the used telescopes in the fit frame."""
    frame_axes = tilted_axes(fit_frame.altitude, fit_frame.azimuth)
    store_vector(to_frame(frame_axes, as_vector(event.field)), fit_frame.field)
    for moments in event_moments:
        telescope = array.telescopes[batch.images[moments.image].telescope]
        store_vector(telescope_position(telescope, fit_frame), moments.position)


@subroutine
def _measure_image(prepared: PreparedBatch, fit_frame: Record, moments: Record) -> None:
    """Compute one image's moments, and update the frame's radius, divergence and intensity."""
    image = prepared.batch.images[moments.image]
    telescope = prepared.array.telescopes[image.telescope]
    axes = camera_axes(image, fit_frame)
    _, _, pointing = axes
    angle_to_z_axis = math.acos(min(pointing[2], 1.0))
    fit_frame.radius = max(fit_frame.radius, telescope.radius + angle_to_z_axis)
    fit_frame.divergence = max(fit_frame.divergence, angle_to_z_axis)

    start = image.first_charge
    n_cleaned = prepared.cleaned.length[moments.image, 0]
    cleaned_pixels = CleanedPixels(
        indices=prepared.cleaned.pixel[start : start + n_cleaned],
        pixels=prepared.array.pixels[telescope.first_pixel :],
        charge=prepared.batch.charge[start:],
        level=prepared.pedestals.level[start:],
        time=prepared.batch.time[start:],
        has_times=prepared.pedestals.images[moments.image].timed != 0,
        saturation_level=telescope.saturation_level,
        axes=axes,
    )
    measure_moments(cleaned_pixels, moments)
    fit_frame.intensity += moments.intensity
