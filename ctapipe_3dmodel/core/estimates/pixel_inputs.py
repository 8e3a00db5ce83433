"""What the pixel network reads of each pixel, once the refined fit has converged."""

import math
from typing import Any

import numpy as np

from ..camera.blocks import BLOCK_SIZE, TIMES, lanes
from ..camera.images import MAX_NEIGHBOURS
from ..camera.scene import Seen
from ..fitting.sightlines import project
from ..geometry.parameters import LOG_DISTANCE, LOG_SIZE, N_PARAMETERS
from ..numerics.compiled import Record, formula, pixelwise, subroutine
from ..numerics.vector_math import clip, larger, log
from ..refined.likelihood import residual
from ..refined.model import RefinedModel
from ..refined.shape import TYPICAL_SIZE
from ..refined.times import arrive, refraction_along

#: Each is scaled to scatter by about 1. A name keeps its meaning and its place for good.
INPUTS = (
    # The model's charge, the residual in standard deviations, the charge in pedestal widths.
    *("expected", "pull", "height", "is_limit"),
    # Where the line of sight meets the shower, and at what angle.
    *("reach", "aside", "angle", "impact", "along", "across", "distance"),
    # The time's residual, whether it is small, and that in standard deviations if it was fitted.
    *("late", "in_time", "timely_pull", "time_pull"),
    # Of the neighbours: means, the mean height of those that peak with this pixel, the greatest.
    *("pull_around", "height_around", "late_around", "coincident", "tallest"),
    *("at_edge", "cleaned"),
    # These are the same for a whole image.
    *("noise", "area", "timed", "own_peak", "size", "inverse_images"),
)
N_INPUTS = len(INPUTS)
_EXPECTED, PULL, _HEIGHT, _IS_LIMIT, _REACH, _ASIDE, _ANGLE, _IMPACT, _ALONG, _ACROSS = range(10)
_DISTANCE, _LATE, _IN_TIME, _TIMELY_PULL, TIME_PULL, _PULL_AROUND, _HEIGHT_AROUND = range(10, 17)
_LATE_AROUND, _COINCIDENT, _TALLEST, _AT_EDGE, _CLEANED, _OF_IMAGE = range(17, 23)
#: Times depend only on the parameters before this one.
N_PLACING = LOG_DISTANCE + 1

#: One for each block of charges. A lever is how the model's charge or time follows a
#: parameter, in standard deviations of the measured one.
PAGE = np.dtype(
    [
        ("inputs", "f4", (N_INPUTS, BLOCK_SIZE)),
        ("levers", "f4", (N_PARAMETERS, BLOCK_SIZE)),
        ("time_levers", "f4", (N_PLACING, BLOCK_SIZE)),
    ]
)
#: What neighbours see of a pixel, for one camera at a time. All zero between uses.
NEIGHBOUR = np.dtype([(name, "f4") for name in ("pull", "height", "timely", "late", "time")])


@formula
def _asinh(x: Any) -> Any:
    size = log(abs(x) + math.sqrt(x * x + 1.0))
    return size if x > 0.0 else -size


@formula
def _nearness(apart: Any, reach: Any) -> Any:
    return larger(1.0 - abs(apart) / reach, 0.0)


@pixelwise
def _read_charges(block: Record, sheet: Record, page: Record) -> None:
    """Fill in what a pixel's own charge and line of sight tell, and the model's time."""
    inputs, scale = page.inputs, sheet.slope
    for i in lanes(block.count):
        expected = block.expected[i]
        _, excess, variance = residual(block, i, expected)
        free = (expected < block.ceiling[i]) & (expected >= block.floor[i])
        scale[i] = block.weight[i] / math.sqrt(variance) if free else 0.0
        inputs[PULL, i] = _asinh(excess * scale[i])
        inputs[_EXPECTED, i] = 0.6 * log(larger(expected, 0.0) + 0.3) - 0.5
        inputs[_IS_LIMIT, i] = 1.0 if block.floor[i] > 0.0 else 0.0
        height = 0.0 if block.floor[i] > 0.0 else block.measured[i] / block.width[i]
        inputs[_HEIGHT, i] = 0.6 * _asinh(height)
    for i in lanes(block.count):
        u, a, d2, h, sin2 = sheet.u[i], sheet.a[i], sheet.d2[i], sheet.h[i], sheet.sin2[i]
        inverse, per_impact = 1.0 / (5e-5 * u * u + sin2), 1.0 / math.sqrt(d2 + 1.0)
        inputs[_REACH, i] = 2.5 * log(clip((5e-5 * u * h + a) * inverse / h, 0.2, 5.0))
        inputs[_ASIDE, i] = 0.6 * log(sheet.q2[i] * inverse + 25.0) - 4.0
        inputs[_ANGLE, i] = 0.8 * log(sin2 + 1e-5) + 6.0
        inputs[_IMPACT, i] = 0.8 * log(d2 / (h * h) + 1e-5) + 6.5
        inputs[_ALONG, i] = _asinh(200.0 * a * per_impact) - 1.5
        inputs[_ACROSS, i] = 1.5 * _asinh(300.0 * math.sqrt(sheet.q2[i]) * per_impact) - 1.5
        inputs[_DISTANCE, i] = 2.5 * log(larger(h, 100.0) * 1e-4)
        inputs[_LATE, i], inputs[TIME_PULL, i] = sheet.light[i], 0.0
    for k in range(N_PARAMETERS):
        for i in lanes(block.count):
            page.levers[k, i] = block.jacobian[k, i] * scale[i]
    for k in range(N_PLACING):
        for i in lanes(block.count):
            page.time_levers[k, i] = 0.0


@subroutine
def _read_fitted_times(block: Record, pages: np.ndarray, first: int) -> float:
    """Add one image's times to its pixels, which start at a place; return its time zero."""
    zero = 0.0
    for i in range(block.count):
        if block.weight[i] > 0:
            place = first + int(block.ceiling[i])
            page, at, scale = pages[place // BLOCK_SIZE], place % BLOCK_SIZE, 1 / block.width[i]
            zero = block.expected[i] - page.inputs[_LATE, at]
            page.inputs[TIME_PULL, at] = _asinh(
                np.float32((block.measured[i] - block.expected[i]) * scale)
            )
            for k in range(N_PLACING):
                page.time_levers[k, at] = block.jacobian[k, i] * scale
    return zero


@subroutine
def _read_image(
    seen: Seen,
    view: Record,
    n_pixels: int,
    zero: float,
    of_shower: tuple[float, float],
    pages: np.ndarray,
    first: int,
    camera: np.ndarray,
) -> None:
    """Fill in the rest for one image. ``zero`` is NaN if it has no times."""
    image, sky = seen.batch.images[view.image], seen.night.images[view.image]
    telescope, times = seen.array.telescopes[image.telescope], seen.batch.time[image.first_charge :]
    pixels = seen.array.pixels[telescope.first_pixel :]
    chosen, timed = seen.cleaned.pixel[image.first_charge :], 1.0 if zero == zero else 0.0
    noise, area = 2 * math.log(sky.used_width) - 1, math.log(telescope.collection_area / 200)
    constants = noise, area, timed, sky.own_peak, of_shower[0], of_shower[1]
    for place in range(n_pixels):
        inputs, i = pages[(first + place) // BLOCK_SIZE].inputs, (first + place) % BLOCK_SIZE
        own = camera[chosen[place]]
        late = np.float32(times[chosen[place]] - view.time - zero - inputs[_LATE, i])
        in_time = _nearness(late, np.float32(6))
        late = _asinh(late * np.float32(0.5)) if abs(late) < 1e3 else np.float32(0)
        inputs[_LATE, i], inputs[_IN_TIME, i] = 0.7 * late, 2 * in_time
        inputs[_TIMELY_PULL, i] = 2 * in_time * inputs[PULL, i]
        own.pull, own.height, own.time = inputs[PULL, i], inputs[_HEIGHT, i], times[chosen[place]]
        own.timely, own.late = in_time * own.height, in_time * late
        inputs[_AT_EDGE, i] = 2 * pixels[chosen[place]].at_edge
        inputs[_CLEANED, i] = place < seen.cleaned.length[view.image, 0]
        for k in range(len(constants)):
            inputs[_OF_IMAGE + k, i] = constants[k]

    for place in range(n_pixels):
        inputs, i = pages[(first + place) // BLOCK_SIZE].inputs, (first + place) % BLOCK_SIZE
        pull = timely = late = coincident = tallest = count = np.float32(0)
        for slot in range(MAX_NEIGHBOURS):
            neighbour = pixels[chosen[place]].neighbours[slot]
            if neighbour < 0:
                break
            other, count = camera[neighbour], count + np.float32(1)
            pull, timely, late = pull + other.pull, timely + other.timely, late + other.late
            apart = other.time - camera[chosen[place]].time
            coincident += other.height * _nearness(apart, np.float32(4))
            tallest = larger(other.height, tallest)
        share = 1.5 / larger(count, 1.0)
        inputs[_PULL_AROUND, i], inputs[_LATE_AROUND, i] = 2 * pull * share, 4 * late * share
        inputs[_HEIGHT_AROUND, i], inputs[_TALLEST, i] = timely * share, tallest - 1
        inputs[_COINCIDENT, i] = timed * coincident * share
    for place in range(n_pixels):
        own = camera[chosen[place]]
        own.pull = own.height = own.timely = own.late = 0.0


@subroutine
def read_pixels(
    model: RefinedModel,
    seen: Seen,
    scene: Record,
    parameters: np.ndarray,
    blocks: np.ndarray,
    sheet: Record,
    camera: np.ndarray,
    pages: np.ndarray,
) -> int:
    """Fill pages from an event's blocks as its fit has left them; return how many pixels."""
    views, n_pixels = seen.scenes.views[scene.first_view :][: scene.n_views], 0
    for view in views:
        n_pixels += seen.cleaned.length[view.image, model.region.rings]
    refraction, n_pages = refraction_along(model.air, scene), -(-n_pixels // BLOCK_SIZE)
    for index in range(n_pages):
        project(parameters, blocks[index], sheet)
        arrive(model.delay, refraction, blocks[index], sheet)
        _read_charges(blocks[index], sheet, pages[index])

    first, of_shower = 0, (0.7 * (parameters[LOG_SIZE] - TYPICAL_SIZE), 4 / scene.n_views - 1.5)
    for view in views:
        zero, count = math.nan, seen.cleaned.length[view.image, model.region.rings]
        for block in blocks[n_pages:]:
            if block.role == TIMES and block.image[0] == view.image:
                zero = _read_fitted_times(block, pages, first)
        _read_image(seen, view, count, zero, of_shower, pages, first, camera)
        first += count
    return n_pixels
