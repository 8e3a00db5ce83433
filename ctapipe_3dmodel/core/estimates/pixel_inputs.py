"""What the pixel network reads of each pixel, once the refined fit has converged."""

import math
from typing import Any, NamedTuple

import numpy as np

from ..camera.fit_frame import PreparedBatch
from ..camera.inputs import MAX_NEIGHBOURS
from ..camera.pixel_blocks import BLOCK_SIZE, ROLE_TIMES, PixelBlocks, pixel_indices
from ..fitting.line_of_sight import project_lines_of_sight, workspace_dtype
from ..geometry.parameters import LOG_DISTANCE, LOG_SIZE, N_PARAMETERS
from ..numerics.compiled import Record, f32, inlined, kernel, subroutine
from ..numerics.vector_math import clip, larger, log
from ..refined.arrival_times import predict_arrival_times, refractivity_along_axis
from ..refined.likelihood import charge_residual
from ..refined.model import RefinedModel
from ..refined.shape import TYPICAL_SIZE

#: Each is scaled to scatter by about 1. A name keeps its meaning and its place for good.
PIXEL_INPUT_NAMES = (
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
N_INPUTS = len(PIXEL_INPUT_NAMES)
_EXPECTED, PULL, _HEIGHT, _IS_LIMIT, _REACH, _ASIDE, _ANGLE, _IMPACT, _ALONG, _ACROSS = range(10)
_DISTANCE, _LATE, _IN_TIME, _TIMELY_PULL, TIME_PULL, _PULL_AROUND, _HEIGHT_AROUND = range(10, 17)
_LATE_AROUND, _COINCIDENT, _TALLEST, _AT_EDGE, _CLEANED, _OF_IMAGE = range(17, 23)
#: Times depend only on the parameters before this one.
N_GEOMETRY_PARAMETERS = LOG_DISTANCE + 1

#: One for each block of charges. A lever is how the model's charge or time follows a
#: parameter, in standard deviations of the measured one.
PAGE = np.dtype(
    [
        ("inputs", "f4", (N_INPUTS, BLOCK_SIZE)),
        ("levers", "f4", (N_PARAMETERS, BLOCK_SIZE)),
        ("time_levers", "f4", (N_GEOMETRY_PARAMETERS, BLOCK_SIZE)),
    ]
)
#: What neighbours see of a pixel, for one camera at a time. All zero between uses.
NEIGHBOUR = np.dtype([(name, "f4") for name in ("pull", "height", "timely", "late", "time")])


class PixelInputBuffers(NamedTuple):
    """What reading one event's pixels needs."""

    workspaces: np.ndarray
    camera: np.ndarray  # NEIGHBOUR
    pages: np.ndarray  # PAGE

    @classmethod
    def for_events(cls, prepared: PreparedBatch, pixels: PixelBlocks) -> "PixelInputBuffers":
        """Return enough for any event of a batch."""
        n_pages = (pixels.first_block[1:] - pixels.first_block[:-1]).max()
        return cls(
            np.empty(1, workspace_dtype(pixels.blocks.dtype)),
            np.zeros(len(prepared.array.pixels), NEIGHBOUR),
            np.empty(n_pages, PAGE),
        )


@inlined
def _asinh(x: Any) -> Any:
    size = log(abs(x) + math.sqrt(x * x + f32(1)))
    return size if x > f32(0) else -size


@inlined
def _nearness(apart: Any, reach: Any) -> Any:
    return larger(f32(1) - abs(apart) / reach, f32(0))


@subroutine
def _read_charges(block: Record, workspace: Record, page: Record) -> None:
    """Fill in what a pixel's own charge and line of sight tell, and the model's time."""
    inputs, scale = page.inputs, workspace.slope
    for i in pixel_indices(block.count):
        expected = block.expected[i]
        _, excess, variance = charge_residual(block, i, expected)
        free = (expected < block.ceiling[i]) & (expected >= block.floor[i])
        scale[i] = block.weight[i] / math.sqrt(variance) if free else f32(0)
        inputs[PULL, i] = _asinh(excess * scale[i])
        inputs[_EXPECTED, i] = f32(0.6) * log(larger(expected, f32(0)) + f32(0.3)) - f32(0.5)
        inputs[_IS_LIMIT, i] = f32(1) if block.floor[i] > f32(0) else f32(0)
        height = f32(0) if block.floor[i] > f32(0) else block.measured[i] / block.width[i]
        inputs[_HEIGHT, i] = f32(0.6) * _asinh(height)
    for i in pixel_indices(block.count):
        u, a, d2, h, sin2 = (
            workspace.u[i],
            workspace.a[i],
            workspace.d2[i],
            workspace.h[i],
            workspace.sin2[i],
        )
        inverse, per_impact = f32(1) / (f32(5e-5) * u * u + sin2), f32(1) / math.sqrt(d2 + f32(1))
        inputs[_REACH, i] = f32(2.5) * log(
            clip((f32(5e-5) * u * h + a) * inverse / h, f32(0.2), f32(5))
        )
        inputs[_ASIDE, i] = f32(0.6) * log(workspace.q2[i] * inverse + f32(25)) - f32(4)
        inputs[_ANGLE, i] = f32(0.8) * log(sin2 + f32(1e-5)) + f32(6)
        inputs[_IMPACT, i] = f32(0.8) * log(d2 / (h * h) + f32(1e-5)) + f32(6.5)
        inputs[_ALONG, i] = _asinh(f32(200) * a * per_impact) - f32(1.5)
        inputs[_ACROSS, i] = f32(1.5) * _asinh(
            f32(300) * math.sqrt(workspace.q2[i]) * per_impact
        ) - f32(1.5)
        inputs[_DISTANCE, i] = f32(2.5) * log(larger(h, f32(100)) * f32(1e-4))
        inputs[_LATE, i], inputs[TIME_PULL, i] = workspace.light[i], f32(0)
    for k in range(N_PARAMETERS):
        for i in pixel_indices(block.count):
            page.levers[k, i] = block.jacobian[k, i] * scale[i]
    for k in range(N_GEOMETRY_PARAMETERS):
        for i in pixel_indices(block.count):
            page.time_levers[k, i] = f32(0)


@subroutine
def _read_fitted_times(block: Record, pages: np.ndarray, first: int) -> float:
    """Add one image's times to its pixels, which start at a place; return its time zero."""
    zero = 0.0
    for i in range(block.count):
        if block.weight[i] > 0:
            place = first + block.place[i]
            page, at, scale = pages[place // BLOCK_SIZE], place % BLOCK_SIZE, 1 / block.width[i]
            zero = block.expected[i] - page.inputs[_LATE, at]
            page.inputs[TIME_PULL, at] = _asinh(
                f32((block.measured[i] - block.expected[i]) * scale)
            )
            for k in range(N_GEOMETRY_PARAMETERS):
                page.time_levers[k, at] = block.jacobian[k, i] * scale
    return zero


@subroutine
def _read_image(
    prepared: PreparedBatch,
    view: Record,
    n_pixels: int,
    zero: float,
    of_shower: tuple[float, float],
    pages: np.ndarray,
    first: int,
    camera: np.ndarray,
) -> None:
    """Fill in the rest for one image. ``zero`` is NaN if it has no times."""
    image, condition = prepared.batch.images[view.image], prepared.pedestals.images[view.image]
    telescope, times = (
        prepared.array.telescopes[image.telescope],
        prepared.batch.time[image.first_charge :],
    )
    pixels = prepared.array.pixels[telescope.first_pixel :]
    chosen, timed = prepared.cleaned.pixel[image.first_charge :], 1.0 if zero == zero else 0.0
    noise, area = 2 * math.log(condition.used_width) - 1, math.log(telescope.collection_area / 200)
    constants = noise, area, timed, condition.own_peak, of_shower[0], of_shower[1]
    for place in range(n_pixels):
        inputs, i = pages[(first + place) // BLOCK_SIZE].inputs, (first + place) % BLOCK_SIZE
        own = camera[chosen[place]]
        late = f32(times[chosen[place]] - view.time - zero - inputs[_LATE, i])
        in_time = _nearness(late, f32(6))
        late = _asinh(late * f32(0.5)) if abs(late) < 1e3 else f32(0)
        inputs[_LATE, i], inputs[_IN_TIME, i] = 0.7 * late, 2 * in_time
        inputs[_TIMELY_PULL, i] = 2 * in_time * inputs[PULL, i]
        own.pull, own.height, own.time = inputs[PULL, i], inputs[_HEIGHT, i], times[chosen[place]]
        own.timely, own.late = in_time * own.height, in_time * late
        inputs[_AT_EDGE, i] = 2 * pixels[chosen[place]].at_edge
        inputs[_CLEANED, i] = place < prepared.cleaned.length[view.image, 0]
        for k in range(len(constants)):
            inputs[_OF_IMAGE + k, i] = constants[k]

    for place in range(n_pixels):
        inputs, i = pages[(first + place) // BLOCK_SIZE].inputs, (first + place) % BLOCK_SIZE
        pull = timely = late = coincident = tallest = count = f32(0)
        for slot in range(MAX_NEIGHBOURS):
            neighbour = pixels[chosen[place]].neighbours[slot]
            if neighbour < 0:
                break
            other, count = camera[neighbour], count + f32(1)
            pull, timely, late = pull + other.pull, timely + other.timely, late + other.late
            apart = other.time - camera[chosen[place]].time
            coincident += other.height * _nearness(apart, f32(4))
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
    prepared: PreparedBatch,
    pixels: PixelBlocks,
    event: int,
    parameters: np.ndarray,
    buffers: PixelInputBuffers,
) -> int:
    """Fill the pages from an event's blocks as its fit has left them; return how many pixels."""
    blocks = pixels.blocks[pixels.first_block[event] : pixels.first_block[event + 1]]
    fit_frame, workspace, pages = (
        prepared.fit_frames.events[event],
        buffers.workspaces[0],
        buffers.pages,
    )
    image_moments, n_pixels = (
        prepared.fit_frames.image_moments[fit_frame.first_moments :][: fit_frame.n_used_images],
        0,
    )
    for view in image_moments:
        n_pixels += prepared.cleaned.length[view.image, model.region.rings]
    refraction, n_pages = refractivity_along_axis(model.air, fit_frame), -(-n_pixels // BLOCK_SIZE)
    for index in range(n_pages):
        project_lines_of_sight(parameters, blocks[index], workspace)
        predict_arrival_times(model.delay, refraction, blocks[index], workspace)
        _read_charges(blocks[index], workspace, pages[index])

    first, of_shower = (
        0,
        (0.7 * (parameters[LOG_SIZE] - TYPICAL_SIZE), 4 / fit_frame.n_used_images - 1.5),
    )
    for view in image_moments:
        zero, count = math.nan, prepared.cleaned.length[view.image, model.region.rings]
        for block in blocks[n_pages:]:
            if block.role == ROLE_TIMES and block.image[0] == view.image:
                zero = _read_fitted_times(block, pages, first)
        _read_image(prepared, view, count, zero, of_shower, pages, first, buffers.camera)
        first += count
    return n_pixels


#: The same for Python.
read_event_pixels = kernel(read_pixels)
