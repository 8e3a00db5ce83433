"""Each event's fit frame, and the moments of its images in that frame."""

import math
from typing import NamedTuple

import numpy as np

from ..geometry.vectors import (
    Rotation,
    add,
    altitude_azimuth,
    dot,
    into,
    out_of,
    tilted_axes,
    vector,
)
from ..numerics.compiled import Record, kernel, subroutine
from ..numerics.vector_math import clip, is_finite
from ..status import Status
from .cleaning import N_RINGS, Cleaned
from .image_conditions import Pedestals
from .inputs import Array, Batch

#: Images that the paper's method needs.
STEREO = 2
#: A telescope further than this from the others' pointing cannot see their shower.
_MAX_DIVERGENCE = math.radians(45)

SCENE = np.dtype(
    [
        ("status", "i8"),
        ("first_view", "i8"),
        ("n_views", "i8"),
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
VIEW = np.dtype(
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


class Scenes(NamedTuple):
    """A batch of events after cleaning."""

    events: np.ndarray  # SCENE
    views: np.ndarray  # VIEW, event after event
    used: np.ndarray  # whether each of Batch.images has a view


class Prepared(NamedTuple):
    """A batch, with all that is known of it before a fit."""

    array: Array
    batch: Batch
    pedestals: Pedestals
    cleaned: Cleaned
    scenes: Scenes


@subroutine
def camera_axes(image: Record, scene: Record) -> Rotation:
    """Return the axes of a telescope's own tilted frame in the fit frame."""
    frame = tilted_axes(scene.altitude, scene.azimuth)
    x, y, z = tilted_axes(image.altitude, image.azimuth)
    return into(frame, x), into(frame, y), into(frame, z)


@subroutine
def place_of(telescope: Record, scene: Record) -> tuple[float, float, float]:
    """Return a telescope's position in the fit frame."""
    offset = add(vector(telescope.position), -1.0, vector(scene.origin))
    return into(tilted_axes(scene.altitude, scene.azimuth), offset)


@subroutine
def _place(scene: Record, event: Record, views: np.ndarray, array: Array, batch: Batch) -> None:
    field = into(tilted_axes(scene.altitude, scene.azimuth), vector(event.field))
    scene.field[0], scene.field[1], scene.field[2] = field
    for view in views:
        position = place_of(array.telescopes[batch.images[view.image].telescope], scene)
        view.position[0], view.position[1], view.position[2] = position


@kernel
def place_views(array: Array, batch: Batch, scenes: Scenes) -> None:
    """Find positions and field anew, after a change to the scenes' frames or views."""
    for index in range(len(scenes.events)):
        scene = scenes.events[index]
        views = scenes.views[scene.first_view : scene.first_view + scene.n_views]
        _place(scene, batch.events[index], views, array, batch)


@subroutine
def _measure(view: Record, scene: Record, prepared: Prepared) -> None:
    """Fill in a view's Hillas moments, and those of its times."""
    array, batch, cleaned = prepared.array, prepared.batch, prepared.cleaned
    image = batch.images[view.image]
    telescope, axes = array.telescopes[image.telescope], camera_axes(image, scene)
    apart = math.acos(min(axes[2][2], 1.0))
    scene.radius = max(scene.radius, telescope.radius + apart)
    scene.divergence = max(scene.divergence, apart)

    cos, sin, reach = 1.0, 0.0, math.inf
    for round_ in range(2):  # the second knows the centre, the axis and the mean time
        total = sum_x = sum_y = sum_xx = sum_xy = sum_yy = cubes = at_edge = spread = 0.0
        timed = sum_t = sum_tt = sum_xt = 0.0
        for index in cleaned.pixel[image.first_charge :][: cleaned.length[view.image, 0]]:
            pixel, place = array.pixels[telescope.first_pixel + index], image.first_charge + index
            charge = min(float(batch.charge[place]), telescope.saturation_level)
            charge = max(charge - prepared.pedestals.level[place], 0.1)
            x, y, z = out_of(axes, vector(pixel.direction))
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
    scene.intensity += view.intensity


@kernel
def _survey(prepared: Prepared, least: int, max_pixels: int) -> None:
    array, batch, pedestals, cleaned, out = prepared
    for index in range(len(batch.events)):
        event, scene = batch.events[index], out.events[index]
        scene.status, scene.first_view = event.status, event.first_image
        if scene.status != Status.OK.value:
            continue

        n_cleaned = n_lit = n_pixels = 0
        pointing = origin = (0.0, 0.0, 0.0)
        views = out.views[scene.first_view :]
        for place in range(event.first_image, event.first_image + event.n_images):
            image = batch.images[place]
            n_lit += pedestals.images[place].lit
            if cleaned.length[place, 0] == 0:
                continue
            n_cleaned += 1
            if 0 < image.altitude < math.pi and is_finite(image.azimuth):
                views[scene.n_views].image, out.used[place] = place, True
                scene.n_views += 1
                n_pixels += cleaned.length[place, N_RINGS]
                pointing = add(pointing, 1.0, tilted_axes(image.altitude, image.azimuth)[2])
                origin = add(origin, 1.0, vector(array.telescopes[image.telescope].position))

        # What is left beside a lit camera is most likely the same stray light.
        if scene.n_views < (STEREO if n_lit else least):
            scene.status = Status.NO_POINTING.value
            if n_cleaned < (STEREO if n_lit else least):
                scene.status = Status.CAMERA_LIT.value if n_lit else Status.TOO_FEW_IMAGES.value
            continue
        if n_pixels > max_pixels:
            scene.status = Status.TOO_MANY_PIXELS.value
            continue

        scene.altitude, scene.azimuth = altitude_azimuth(pointing)
        for axis in range(3):
            scene.origin[axis] = origin[axis] / scene.n_views
        _place(scene, event, views[: scene.n_views], array, batch)
        for view in views[: scene.n_views]:
            _measure(view, scene, prepared)
        if scene.divergence > _MAX_DIVERGENCE or dot(pointing, pointing) < 1e-6:
            scene.status = Status.NO_POINTING.value


def survey(
    array: Array, batch: Batch, pedestals: Pedestals, cleaned: Cleaned, least: int, max_pixels: int
) -> Prepared:
    """Find which events have the ``least`` number of images, and which images those are."""
    n_images = len(batch.images)
    scenes = Scenes(
        np.zeros(len(batch.events), SCENE), np.zeros(n_images, VIEW), np.zeros(n_images, bool)
    )
    prepared = Prepared(array, batch, pedestals, cleaned, scenes)
    _survey(prepared, least, max_pixels)
    return prepared
