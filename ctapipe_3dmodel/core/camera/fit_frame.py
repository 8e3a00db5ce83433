"""Each event's fit frame, and the moments of its images in that frame."""

import math
from typing import NamedTuple

import numpy as np

from ..geometry.vectors import (
    Rotation,
    add_scaled,
    altitude_azimuth,
    as_vector,
    dot,
    from_frame,
    tilted_axes,
    to_frame,
)
from ..numerics.compiled import Record, kernel, subroutine
from ..numerics.vector_math import clip, is_finite
from ..status import Status
from .cleaning import N_RINGS, CleanedImages
from .image_conditions import Pedestals
from .inputs import Batch, TelescopeArray

#: Images that the paper's method needs.
MIN_STEREO_IMAGES = 2
#: A telescope further than this from the others' pointing cannot see their shower.
_MAX_DIVERGENCE = math.radians(45)

FIT_FRAME_DTYPE = np.dtype(
    [
        ("status", "i8"),
        ("first_moments", "i8"),
        ("n_used_images", "i8"),
        ("altitude", "f8"),  # of the fit frame's z axis
        ("azimuth", "f8"),
        ("origin", "f8", 3),  # of the fit frame, on the ground
        ("intensity", "f8"),  # summed over the cleaned images
        ("radius", "f8"),  # within which the cameras look
        ("divergence", "f8"),  # of the telescope that points furthest from the z axis
        ("field", "f8", 3),  # geomagnetic, in the fit frame
    ]
)

#: A cleaned image. Angles are slopes x/z and y/z in the fit frame.
IMAGE_MOMENTS_DTYPE = np.dtype(
    [
        ("image", "i8"),  # index into Batch.images
        ("position", "f8", 3),  # of the telescope, in the fit frame
        ("intensity", "f8"),
        ("x", "f8"),
        ("y", "f8"),
        ("length", "f8"),
        ("width", "f8"),
        ("psi", "f8"),
        ("skewness", "f8"),  # along psi
        ("edge_fraction", "f8"),  # of the intensity, in the camera's outermost pixels
        ("time", "f8"),  # mean of its light
        ("duration", "f8"),  # standard deviation of those times
        ("time_slope", "f8"),  # nanoseconds for one length along psi
    ]
)


class FitFrames(NamedTuple):
    """A batch of events after cleaning."""

    events: np.ndarray  # SCENE
    image_moments: np.ndarray  # VIEW, event after event
    used: np.ndarray  # whether each of Batch.images has a view


class PreparedBatch(NamedTuple):
    """A batch, with all that is known of it before a fit."""

    array: TelescopeArray
    batch: Batch
    pedestals: Pedestals
    cleaned: CleanedImages
    fit_frames: FitFrames


@subroutine
def camera_axes(image: Record, fit_frame: Record) -> Rotation:
    """Return the axes of a telescope's own tilted frame in the fit frame."""
    frame = tilted_axes(fit_frame.altitude, fit_frame.azimuth)
    x, y, z = tilted_axes(image.altitude, image.azimuth)
    return to_frame(frame, x), to_frame(frame, y), to_frame(frame, z)


@subroutine
def telescope_position(telescope: Record, fit_frame: Record) -> tuple[float, float, float]:
    """Return a telescope's position in the fit frame."""
    offset = add_scaled(as_vector(telescope.position), -1.0, as_vector(fit_frame.origin))
    return to_frame(tilted_axes(fit_frame.altitude, fit_frame.azimuth), offset)


@subroutine
def _place(
    fit_frame: Record, event: Record, image_moments: np.ndarray, array: TelescopeArray, batch: Batch
) -> None:
    field = to_frame(tilted_axes(fit_frame.altitude, fit_frame.azimuth), as_vector(event.field))
    fit_frame.field[0], fit_frame.field[1], fit_frame.field[2] = field
    for view in image_moments:
        position = telescope_position(
            array.telescopes[batch.images[view.image].telescope], fit_frame
        )
        view.position[0], view.position[1], view.position[2] = position


@kernel
def update_frame_coordinates(array: TelescopeArray, batch: Batch, fit_frames: FitFrames) -> None:
    """Find positions and field anew, after a change to the fit_frames' frames or image_moments."""
    for index in range(len(fit_frames.events)):
        fit_frame = fit_frames.events[index]
        image_moments = fit_frames.image_moments[
            fit_frame.first_moments : fit_frame.first_moments + fit_frame.n_used_images
        ]
        _place(fit_frame, batch.events[index], image_moments, array, batch)


@subroutine
def _measure(view: Record, fit_frame: Record, prepared: PreparedBatch) -> None:
    """Fill in a view's Hillas moments, and those of its times."""
    array, batch, cleaned = prepared.array, prepared.batch, prepared.cleaned
    image = batch.images[view.image]
    telescope, axes = array.telescopes[image.telescope], camera_axes(image, fit_frame)
    apart = math.acos(min(axes[2][2], 1.0))
    fit_frame.radius = max(fit_frame.radius, telescope.radius + apart)
    fit_frame.divergence = max(fit_frame.divergence, apart)

    cos, sin, reach = 1.0, 0.0, math.inf
    for round_ in range(2):  # the second knows the centre, the axis and the mean time
        total = sum_x = sum_y = sum_xx = sum_xy = sum_yy = cubes = at_edge = spread = 0.0
        timed = sum_t = sum_tt = sum_xt = 0.0
        for index in cleaned.pixel[image.first_charge :][: cleaned.length[view.image, 0]]:
            pixel, place = array.pixels[telescope.first_pixel + index], image.first_charge + index
            charge = min(float(batch.charge[place]), telescope.saturation_level)
            charge = max(charge - prepared.pedestals.level[place], 0.1)
            x, y, z = from_frame(axes, as_vector(pixel.direction))
            x, y = x / z - view.x, y / z - view.y
            along, time = x * cos + y * sin, batch.time[place] - view.time
            total += charge
            sum_x += charge * x
            sum_y += charge * y
            sum_xx += charge * x * x
            sum_xy += charge * x * y
            sum_yy += charge * y * y
            cubes += charge * along**3
            at_edge += charge if pixel.at_edge else 0.0
            spread = pixel.solid_angle / 12  # variance of light within one pixel
            if prepared.pedestals.images[view.image].timed and is_finite(time):
                time = clip(time, -reach, reach)
                timed, sum_t = timed + charge, sum_t + charge * time
                sum_tt, sum_xt = sum_tt + charge * time * time, sum_xt + charge * along * time
        timed = max(timed, 1e-9)
        view.time += sum_t / timed
        view.duration = math.sqrt(max(sum_tt / timed - (sum_t / timed) ** 2, 0.0))
        if round_:
            view.skewness = cubes / total / view.length**3
            view.time_slope = sum_xt / timed / view.length
            break
        view.intensity, view.edge_fraction = total, at_edge / total
        view.x, view.y = sum_x / total, sum_y / total
        xx, yy = sum_xx / total - view.x * view.x, sum_yy / total - view.y * view.y
        xy = sum_xy / total - view.x * view.y
        half_difference = math.sqrt(0.25 * (xx - yy) ** 2 + xy * xy)
        view.length = math.sqrt(0.5 * (xx + yy) + half_difference + spread)
        view.width = math.sqrt(0.5 * (xx + yy) - half_difference + spread)
        view.psi = 0.5 * math.atan2(2 * xy, xx - yy)
        cos, sin, reach = math.cos(view.psi), math.sin(view.psi), 2.5 * view.duration + 1
    fit_frame.intensity += view.intensity


@kernel
def _survey(prepared: PreparedBatch, least: int, max_pixels: int) -> None:
    array, batch, pedestals, cleaned, out = prepared
    for index in range(len(batch.events)):
        event, fit_frame = batch.events[index], out.events[index]
        fit_frame.status, fit_frame.first_moments = event.status, event.first_image
        if fit_frame.status != Status.OK.value:
            continue

        n_cleaned = n_lit = n_pixels = 0
        pointing = origin = (0.0, 0.0, 0.0)
        image_moments = out.image_moments[fit_frame.first_moments :]
        for place in range(event.first_image, event.first_image + event.n_images):
            image = batch.images[place]
            n_lit += pedestals.images[place].lit
            if cleaned.length[place, 0] == 0:
                continue
            n_cleaned += 1
            if 0 < image.altitude < math.pi and is_finite(image.azimuth):
                image_moments[fit_frame.n_used_images].image, out.used[place] = place, True
                fit_frame.n_used_images += 1
                n_pixels += cleaned.length[place, N_RINGS]
                pointing = add_scaled(pointing, 1.0, tilted_axes(image.altitude, image.azimuth)[2])
                origin = add_scaled(
                    origin, 1.0, as_vector(array.telescopes[image.telescope].position)
                )

        # What is left beside a lit camera is most likely the same stray light.
        if fit_frame.n_used_images < (MIN_STEREO_IMAGES if n_lit else least):
            fit_frame.status = Status.NO_POINTING.value
            if n_cleaned < (MIN_STEREO_IMAGES if n_lit else least):
                fit_frame.status = Status.CAMERA_LIT.value if n_lit else Status.TOO_FEW_IMAGES.value
            continue
        if n_pixels > max_pixels:
            fit_frame.status = Status.TOO_MANY_PIXELS.value
            continue

        fit_frame.altitude, fit_frame.azimuth = altitude_azimuth(pointing)
        for axis in range(3):
            fit_frame.origin[axis] = origin[axis] / fit_frame.n_used_images
        _place(fit_frame, event, image_moments[: fit_frame.n_used_images], array, batch)
        for view in image_moments[: fit_frame.n_used_images]:
            _measure(view, fit_frame, prepared)
        if fit_frame.divergence > _MAX_DIVERGENCE or dot(pointing, pointing) < 1e-6:
            fit_frame.status = Status.NO_POINTING.value


def prepare_batch(
    array: TelescopeArray,
    batch: Batch,
    pedestals: Pedestals,
    cleaned: CleanedImages,
    least: int,
    max_pixels: int,
) -> PreparedBatch:
    """Find which events have the ``least`` number of images, and which images those are."""
    n_images = len(batch.images)
    fit_frames = FitFrames(
        np.zeros(len(batch.events), FIT_FRAME_DTYPE),
        np.zeros(n_images, IMAGE_MOMENTS_DTYPE),
        np.zeros(n_images, bool),
    )
    prepared = PreparedBatch(array, batch, pedestals, cleaned, fit_frames)
    _survey(prepared, least, max_pixels)
    return prepared
