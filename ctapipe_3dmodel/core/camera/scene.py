"""Each event's fit frame, and the moments of its images in that frame."""

import math
from typing import NamedTuple

import numpy as np

from ..geometry.frames import (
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
from ..numerics.vector_math import is_finite
from ..status import Status
from .cleaning import N_RINGS, Cleaned
from .images import Array, Batch

MIN_IMAGES = 2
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
        ("edge_fraction", "f8"),  # of the intensity, in the camera's outermost pixels
    ]
)


class Scenes(NamedTuple):
    """A batch of events after cleaning."""

    events: np.ndarray  # SCENE
    views: np.ndarray  # VIEW, event after event
    used: np.ndarray  # whether each of Batch.images has a view


@subroutine
def camera_axes(image: Record, scene: Record) -> Rotation:
    """Return the axes of a telescope's own tilted frame in the fit frame."""
    frame = tilted_axes(scene.altitude, scene.azimuth)
    x, y, z = tilted_axes(image.altitude, image.azimuth)
    return into(frame, x), into(frame, y), into(frame, z)


@subroutine
def _place(view: Record, scene: Record, array: Array, batch: Batch) -> None:
    telescope = array.telescopes[batch.images[view.image].telescope]
    offset = add(vector(telescope.position), -1.0, vector(scene.origin))
    position = into(tilted_axes(scene.altitude, scene.azimuth), offset)
    view.position[0], view.position[1], view.position[2] = position


@kernel
def place_views(array: Array, batch: Batch, scenes: Scenes) -> None:
    """Find the telescopes' positions anew, after a change to the scenes' frames or views."""
    for scene in scenes.events:
        for view in scenes.views[scene.first_view : scene.first_view + scene.n_views]:
            _place(view, scene, array, batch)


@subroutine
def _measure(view: Record, scene: Record, array: Array, batch: Batch, cleaned: Cleaned) -> None:
    """Fill in a view's position and Hillas moments."""
    image = batch.images[view.image]
    telescope = array.telescopes[image.telescope]
    axes = camera_axes(image, scene)
    _place(view, scene, array, batch)

    total = sum_x = sum_y = sum_xx = sum_xy = sum_yy = at_edge = spread = 0.0
    for place in range(cleaned.length[view.image, 0]):
        index = cleaned.pixel[image.first_charge + place]
        pixel = array.pixels[telescope.first_pixel + index]
        charge = min(float(batch.charge[image.first_charge + index]), telescope.saturation_level)
        x, y, z = out_of(axes, vector(pixel.direction))
        x, y = x / z, y / z
        total += charge
        sum_x += charge * x
        sum_y += charge * y
        sum_xx += charge * x * x
        sum_xy += charge * x * y
        sum_yy += charge * y * y
        at_edge += charge if pixel.at_edge else 0.0
        spread = pixel.solid_angle / 12  # variance of light within one pixel

    view.intensity, view.edge_fraction = total, at_edge / total
    view.x, view.y = sum_x / total, sum_y / total
    xx, yy = sum_xx / total - view.x * view.x, sum_yy / total - view.y * view.y
    xy = sum_xy / total - view.x * view.y
    half_difference = math.hypot(0.5 * (xx - yy), xy)
    view.length = math.sqrt(0.5 * (xx + yy) + half_difference + spread)
    view.width = math.sqrt(0.5 * (xx + yy) - half_difference + spread)
    view.psi = 0.5 * math.atan2(2 * xy, xx - yy)
    scene.intensity += total


@kernel
def _survey(array: Array, batch: Batch, cleaned: Cleaned, max_pixels: int, out: Scenes) -> None:
    for index in range(len(batch.events)):
        event, scene = batch.events[index], out.events[index]
        scene.status, scene.first_view = event.status, event.first_image
        if scene.status != Status.OK.value:
            continue

        n_cleaned = n_pixels = 0
        pointing = origin = (0.0, 0.0, 0.0)
        views = out.views[scene.first_view :]
        for place in range(event.first_image, event.first_image + event.n_images):
            image = batch.images[place]
            if cleaned.length[place, 0] == 0:
                continue
            n_cleaned += 1
            if 0 < image.altitude < math.pi and is_finite(image.azimuth):
                views[scene.n_views].image, out.used[place] = place, True
                scene.n_views += 1
                n_pixels += cleaned.length[place, N_RINGS]
                pointing = add(pointing, 1.0, tilted_axes(image.altitude, image.azimuth)[2])
                origin = add(origin, 1.0, vector(array.telescopes[image.telescope].position))

        if scene.n_views < MIN_IMAGES:
            few = n_cleaned < MIN_IMAGES
            scene.status = Status.TOO_FEW_IMAGES.value if few else Status.NO_POINTING.value
            continue
        if n_pixels > max_pixels:
            scene.status = Status.TOO_MANY_PIXELS.value
            continue

        scene.altitude, scene.azimuth = altitude_azimuth(pointing)
        for axis in range(3):
            scene.origin[axis] = origin[axis] / scene.n_views
        least = math.cos(_MAX_DIVERGENCE) * math.sqrt(dot(pointing, pointing))
        for place in range(scene.n_views):
            image = batch.images[views[place].image]
            if dot(pointing, tilted_axes(image.altitude, image.azimuth)[2]) < least:
                scene.status = Status.NO_POINTING.value
            _measure(views[place], scene, array, batch, cleaned)


def survey(array: Array, batch: Batch, cleaned: Cleaned, max_pixels: int) -> Scenes:
    """Find which events can be fitted, and with which images."""
    n_images = len(batch.images)
    out = Scenes(
        np.zeros(len(batch.events), SCENE), np.zeros(n_images, VIEW), np.zeros(n_images, bool)
    )
    _survey(array, batch, cleaned, max_pixels, out)
    return out
