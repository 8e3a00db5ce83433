"""Starting values from the moments of the images. The paper gives none."""

import math

import numpy as np

from ..camera.fit_frame import FitFrames
from ..camera.inputs import Batch
from ..geometry.parameters import (
    CENTRE_X,
    CENTRE_Y,
    LOG_DISTANCE,
    LOG_LENGTH,
    LOG_SIZE,
    LOG_WIDTH,
    N_PARAMETERS,
    SOURCE_X,
    SOURCE_Y,
)
from ..geometry.vectors import tilted_axes, to_frame
from ..numerics.compiled import Record, kernel, subroutine
from ..status import Status

#: The starts of an event: where the image axes cross, on either side of the images
#: along their mean axis, and another reconstructor's geometry. Unused ones are NaN.
CROSSING, AHEAD, BEHIND, HINT = 0, 1, 2, 3
N_STARTS = 4

# A typical vertical shower, in metres; all three grow as 1 / cos ζ or slower.
_DISTANCE, _LENGTH, _WIDTH = 8500.0, 2700.0, 13.0
#: Angle from an image to the source: typical, and the most that a crossing is trusted.
_DISPLACEMENT, _MAX_DISPLACEMENT = 0.025, 0.06
#: A crossing needs no further start if the images fix it to this angle.
_SECURE = 0.002
#: Images whose axes and centroids agree within this angle are copies of each other.
_IDENTICAL = 1e-6


@subroutine
def _locate_barycentre(
    image_moments: np.ndarray, typical: float
) -> tuple[float, float, float, float]:
    """Return the barycentre's slopes and distance by parallax, and the parallax seen."""
    total = mean_x = mean_y = tel_x = tel_y = 0.0
    for view in image_moments:
        weight = math.sqrt(view.intensity)
        total += weight
        mean_x += weight * view.x
        mean_y += weight * view.y
        tel_x += weight * view.position[0]
        tel_y += weight * view.position[1]
    mean_x, mean_y, tel_x, tel_y = mean_x / total, mean_y / total, tel_x / total, tel_y / total

    shift = baseline = parallax = 0.0
    for view in image_moments:
        weight = math.sqrt(view.intensity)
        dx, dy = view.position[0] - tel_x, view.position[1] - tel_y
        shift -= weight * (dx * (view.x - mean_x) + dy * (view.y - mean_y))
        baseline += weight * (dx * dx + dy * dy)
        parallax += math.hypot(view.x - mean_x, view.y - mean_y)
    nearness = shift / (baseline + 1e-9)
    nearness = min(max(nearness, 0.4 / typical), 4 / typical)
    return mean_x + tel_x * nearness, mean_y + tel_y * nearness, 1 / nearness, parallax


@subroutine
def _cross_axes(image_moments: np.ndarray, x: float, y: float) -> tuple[float, float, float, float]:
    """Return where the image axes cross, relative to (x, y), and the least certain axis.

    The last is given by its angle and the crossing's standard deviation along it.
    """
    xx = xy = yy = pull_x = pull_y = 0.0
    for view in image_moments:
        # An axis is known to about width / length / √intensity.
        elongation = (view.length / view.width) ** 2 - 1
        weight = view.intensity * (elongation + 0.01) / (10 * _DISPLACEMENT**2)
        normal_x, normal_y = -math.sin(view.psi), math.cos(view.psi)
        offset = normal_x * (view.x - x) + normal_y * (view.y - y)
        xx += weight * normal_x * normal_x
        xy += weight * normal_x * normal_y
        yy += weight * normal_y * normal_y
        pull_x += weight * normal_x * offset
        pull_y += weight * normal_y * offset
    weakest = 0.5 * (xx + yy) - math.hypot(0.5 * (xx - yy), xy)
    angle = 0.5 * math.atan2(-2 * xy, yy - xx)
    floor = 1 / _MAX_DISPLACEMENT**2
    xx, yy = xx + floor, yy + floor
    determinant = xx * yy - xy * xy
    return (
        (yy * pull_x - xy * pull_y) / determinant,
        (xx * pull_y - xy * pull_x) / determinant,
        angle,
        1 / math.sqrt(max(weakest, 1e-30)),
    )


@subroutine
def _follow_hint(hint: np.ndarray, fit_frame: Record, start: np.ndarray) -> None:
    """Move a start onto an axis given by its direction and core."""
    frame = tilted_axes(fit_frame.altitude, fit_frame.azimuth)
    axis = to_frame(frame, tilted_axes(hint[0], hint[1])[2])
    core = to_frame(
        frame, (hint[2] - fit_frame.origin[0], hint[3] - fit_frame.origin[1], -fit_frame.origin[2])
    )
    distance = math.exp(start[LOG_DISTANCE])
    start[SOURCE_X], start[SOURCE_Y] = axis[0] / axis[2], axis[1] / axis[2]
    start[CENTRE_X] = (core[0] + (distance - core[2]) * start[SOURCE_X]) / distance
    start[CENTRE_Y] = (core[1] + (distance - core[2]) * start[SOURCE_Y]) / distance


@kernel
def _seed(batch: Batch, fit_frames: FitFrames, out: np.ndarray) -> None:
    for event in range(len(fit_frames.events)):
        fit_frame, starts = fit_frames.events[event], out[event]
        if fit_frame.status != Status.OK.value:
            continue
        image_moments = fit_frames.image_moments[
            fit_frame.first_moments : fit_frame.first_moments + fit_frame.n_used_images
        ]
        slant = 1 / max(math.sin(fit_frame.altitude), 0.1)
        x, y, distance, parallax = _locate_barycentre(image_moments, _DISTANCE * slant)
        dx, dy, angle, uncertainty = _cross_axes(image_moments, x, y)
        single = fit_frame.n_used_images == 1
        if single:  # no parallax and no crossing: both ends of the image are tried
            distance, angle, uncertainty = _DISTANCE * slant, image_moments[0].psi, 1.0
        elif parallax < _IDENTICAL and uncertainty > 1:
            fit_frame.status = Status.PARALLEL_IMAGES.value
            continue

        for start in starts:
            start[CENTRE_X], start[CENTRE_Y], start[LOG_DISTANCE] = x, y, math.log(distance)
            start[LOG_LENGTH] = math.log(_LENGTH * slant)
            start[LOG_WIDTH] = math.log(_WIDTH * math.sqrt(slant))
            start[LOG_SIZE] = 15.0  # the minimiser scales it to the measured light
        shrink = _MAX_DISPLACEMENT / max(math.hypot(dx, dy), _MAX_DISPLACEMENT)
        starts[CROSSING, SOURCE_X], starts[CROSSING, SOURCE_Y] = x + shrink * dx, y + shrink * dy

        if uncertainty > _SECURE:
            along_x, along_y = math.cos(angle), math.sin(angle)
            along = dx * along_x + dy * along_y
            reach = math.copysign(_DISPLACEMENT / math.sqrt(slant), along)
            if single:
                reach *= 1 - 0.8 * image_moments[0].width / image_moments[0].length
                starts[CROSSING, SOURCE_X] = math.nan
            for index, step in ((AHEAD, reach - along), (BEHIND, -reach - along)):
                starts[index, SOURCE_X] = x + dx + step * along_x
                starts[index, SOURCE_Y] = y + dy + step * along_y
        _follow_hint(batch.events[event].hint, fit_frame, starts[HINT])


def short_shower_seeds(seeds: np.ndarray) -> list[np.ndarray]:
    """Return three further starts: short showers, with the source nearer to the images."""
    starts = seeds[:, [CROSSING, AHEAD, BEHIND]]
    source, centre = starts[..., SOURCE_X : SOURCE_Y + 1], starts[..., CENTRE_X : CENTRE_Y + 1]
    source += 0.55 * (centre - source)
    starts[..., LOG_LENGTH] -= 1
    return [np.ascontiguousarray(start) for start in np.split(starts, 3, axis=1)]


def compute_seeds(batch: Batch, fit_frames: FitFrames) -> np.ndarray:
    """Return the starts of each event, and mark the fit_frames that allow none."""
    out = np.full((len(fit_frames.events), N_STARTS, N_PARAMETERS), np.nan)
    _seed(batch, fit_frames, out)
    return out
