"""The inputs of the pixel network: 28 numbers for each pixel of a converged refined fit.

They describe the residuals of the pixel's charge and time, those of its neighbours, the part of
the shower that it sees, and the observing conditions. None of them tells a direction on the sky.
A *pull* is a residual in units of its standard deviation. A *lever* is the derivative of the
expected charge or time by a fit parameter, in the same units. A pixel's *time* is its peak time,
and its charge is counted from the pedestal level.

The geometry uses the symbols of `fitting.line_of_sight`. Seen from the telescope, the shower
maximum lies at the distance H along the axis, and at the impact distance D from it. ε is the angle
between a pixel's line of sight and the axis. The *image's axis* is the fitted shower axis as the
camera sees it, and not the Hillas major axis.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ..camera.fit_frame import PreparedBatch
from ..camera.inputs import MAX_NEIGHBOURS
from ..camera.pixel_blocks import BLOCK_SIZE, ROLE_TIMES, PixelBlocks, slot_indices
from ..fitting.line_of_sight import WORKSPACE_DTYPE, project_lines_of_sight
from ..geometry.parameters import LOG_DISTANCE, LOG_SIZE, N_PARAMETERS
from ..numerics.compiled import Record, inlined, kernel, subroutine
from ..numerics.vector_math import clip, larger, log
from ..refined.arrival_times import predict_arrival_times, refractivity_along_pointing
from ..refined.likelihood import charge_residual
from ..refined.model import RefinedModel
from ..refined.shape import TYPICAL_SIZE

#: The inputs and their definitions. Calibration files list these names, so an input's name, place
#: and definition must never change. No input has a unit. The factors and offsets are chosen so
#: that each scatters by about 1. The formulas below use them as plain numbers. A name in quotes
#: stands for the value of that input.
PIXEL_INPUT_NAMES = (
    # The pixel's charge:
    "expected",  # 0.6 ln(0.3 + expected charge / p.e.) - 0.5.
    "pull",  # asinh(pull of the charge); 0 if the model satisfies an upper or a lower limit.
    "height",  # 0.6 asinh(measured charge / pedestal width); 0 for an upper limit.
    "is_limit",  # 1 if the pixel was zero-suppressed, so that its charge is an upper limit.
    # Its line of sight:
    "reach",  # 2.5 ln(r / H), with the mean distance r to the emission; r / H is kept in 0.2 … 5.
    "aside",  # 0.6 ln(25 + (about its closest distance to the shower axis / m)²) - 4.
    "angle",  # 0.8 ln(sin² ε + 1e-5) + 6.
    "impact",  # 0.8 ln((D / H)² + 1e-5) + 6.5.
    "along",  # asinh(200 × angle from the source along the image's axis / rad) - 1.5.
    "across",  # 1.5 asinh(300 × angle from the image's axis / rad) - 1.5.
    "distance",  # 2.5 ln(H / 10 km), with H at least 100 m.
    # Its time. Δt is the measured minus the expected time. Without times, these four inputs and
    # all that contain w or a time below are 0.
    "late",  # 0.7 asinh(Δt / 2 ns).
    "in_time",  # 2 w, with the weight w = max(1 - |Δt| / 6 ns, 0).
    "timely_pull",  # "in_time" × "pull".
    "time_pull",  # asinh(pull of the time); 0 if this pixel's time did not enter the fit.
    # Its neighbours in the camera. Those that did not enter the fit count as 0.
    "pull_around",  # 3 × mean of their "pull".
    "height_around",  # 1.5 × mean of their w × "height".
    "late_around",  # 6 × mean of their w × asinh(Δt / 2 ns).
    "coincident",  # 1.5 × mean of their "height" × max(1 - |time - this pixel's| / 4 ns, 0).
    "tallest",  # Their greatest "height", but at least 0, minus 1.
    # Its place:
    "at_edge",  # 2 for one of the camera's outermost pixels.
    "cleaned",  # 1 if it passed the cleaning, and 0 if it lies in the rings around the image.
    # The same for all pixels of an image:
    "noise",  # 2 ln(pedestal width / p.e.) - 1.
    "area",  # ln(mirror area × relative optical efficiency / 200 m²), without ``light_yield``.
    "timed",  # 1 if times of this image entered the fit.
    "own_peak",  # 1 if the extractor integrates around each pixel's own highest peak.
    "size",  # 0.7 × (fit parameter LOG_SIZE - 15), which is about 0.7 ln(energy / TeV).
    "inverse_images",  # 4 / number of images - 1.5.
)
N_INPUTS = len(PIXEL_INPUT_NAMES)

# The row of each input in a block.
_EXPECTED = PIXEL_INPUT_NAMES.index("expected")
PULL = PIXEL_INPUT_NAMES.index("pull")
_HEIGHT = PIXEL_INPUT_NAMES.index("height")
_IS_LIMIT = PIXEL_INPUT_NAMES.index("is_limit")
_REACH = PIXEL_INPUT_NAMES.index("reach")
_ASIDE = PIXEL_INPUT_NAMES.index("aside")
_ANGLE = PIXEL_INPUT_NAMES.index("angle")
_IMPACT = PIXEL_INPUT_NAMES.index("impact")
_ALONG = PIXEL_INPUT_NAMES.index("along")
_ACROSS = PIXEL_INPUT_NAMES.index("across")
_DISTANCE = PIXEL_INPUT_NAMES.index("distance")
_LATE = PIXEL_INPUT_NAMES.index("late")
_IN_TIME = PIXEL_INPUT_NAMES.index("in_time")
_TIMELY_PULL = PIXEL_INPUT_NAMES.index("timely_pull")
TIME_PULL = PIXEL_INPUT_NAMES.index("time_pull")
_PULL_AROUND = PIXEL_INPUT_NAMES.index("pull_around")
_HEIGHT_AROUND = PIXEL_INPUT_NAMES.index("height_around")
_LATE_AROUND = PIXEL_INPUT_NAMES.index("late_around")
_COINCIDENT = PIXEL_INPUT_NAMES.index("coincident")
_TALLEST = PIXEL_INPUT_NAMES.index("tallest")
_AT_EDGE = PIXEL_INPUT_NAMES.index("at_edge")
_CLEANED = PIXEL_INPUT_NAMES.index("cleaned")
_NOISE = PIXEL_INPUT_NAMES.index("noise")
_AREA = PIXEL_INPUT_NAMES.index("area")
_TIMED = PIXEL_INPUT_NAMES.index("timed")
_OWN_PEAK = PIXEL_INPUT_NAMES.index("own_peak")
_SIZE = PIXEL_INPUT_NAMES.index("size")
_INVERSE_IMAGES = PIXEL_INPUT_NAMES.index("inverse_images")

#: The number of parameters that place the axis and the maximum. They come first, and the arrival
#: times depend on no others.
N_GEOMETRY_PARAMETERS = LOG_DISTANCE + 1

#: k = (width σ_T / length σ_L)² of the Gaussian cloud that defines ``reach`` and ``aside``. It is
#: the default of `refined.arrival_times`, and does not follow a calibration's trained value.
_SQUARED_AXIS_RATIO = 5e-5
#: A pixel's weight w falls to 0 at this time residual, in nanoseconds.
_IN_TIME_WINDOW = 6.0
#: A neighbour stops counting as coincident at this time difference, in nanoseconds.
_COINCIDENCE_WINDOW = 4.0
#: A larger time residual, in nanoseconds, cannot be real, and is treated like a missing time.
_MAX_TIME_RESIDUAL = 1e3

#: What the network and its step need to know of one block of pixels. An event's input blocks
#: correspond, pixel for pixel, to its blocks of charges in `PixelBlocks`.
_INPUT_BLOCK_DTYPE = np.dtype(
    [
        # The inputs, in the order of PIXEL_INPUT_NAMES.
        ("inputs", "f4", (N_INPUTS, BLOCK_SIZE)),
        # The derivatives of the expected charge by the parameters, in standard deviations of the
        # measured charge per unit of the parameter.
        ("levers", "f4", (N_PARAMETERS, BLOCK_SIZE)),
        # The same for the expected time; 0 for a pixel whose time did not enter the fit.
        ("time_levers", "f4", (N_GEOMETRY_PARAMETERS, BLOCK_SIZE)),
        # The model's arrival time without the image's time offset, in ns.
        ("model_time", "f4", BLOCK_SIZE),
    ]
)

#: What a pixel contributes to the inputs of its neighbours. The first four fields are 0 for all
#: pixels outside the image that is being read, so that these contribute nothing.
_NEIGHBOUR_DTYPE = np.dtype(
    [
        ("pull", "f4"),  # The input "pull".
        ("height", "f4"),  # The input "height".
        ("weighted_height", "f4"),  # w × "height".
        ("weighted_delay", "f4"),  # w × asinh(Δt / 2 ns).
        ("time", "f4"),  # The measured peak time, in ns.
    ]
)


class PixelInputBuffers(NamedTuple):
    """The memory for the pixel inputs of one event. It is reused from event to event."""

    #: One record of `WORKSPACE_DTYPE`, for the lines of sight of one block.
    workspaces: np.ndarray
    #: One `_NEIGHBOUR_DTYPE` record for each pixel of a camera, by its index in the camera.
    camera: np.ndarray
    #: The result, as `_INPUT_BLOCK_DTYPE`. The event's n-th pixel is at the index
    #: n % BLOCK_SIZE of the block n // BLOCK_SIZE.
    input_blocks: np.ndarray

    @classmethod
    def for_events(cls, prepared: PreparedBatch, pixels: PixelBlocks) -> "PixelInputBuffers":
        """Allocate buffers that are large enough for any event of a batch.

        Parameters
        ----------
        prepared
            The batch.
        pixels
            The pixels of its refined fit.
        """
        blocks_per_event = pixels.first_block[1:] - pixels.first_block[:-1]
        return cls(
            workspaces=np.empty(1, WORKSPACE_DTYPE),
            camera=np.zeros(len(prepared.array.pixels), _NEIGHBOUR_DTYPE),
            input_blocks=np.empty(blocks_per_event.max(), _INPUT_BLOCK_DTYPE),
        )


@subroutine
def fill_pixel_inputs(
    model: RefinedModel,
    prepared: PreparedBatch,
    pixels: PixelBlocks,
    event: int,
    parameters: np.ndarray,
    buffers: PixelInputBuffers,
) -> int:
    """Compute the inputs and the levers of all fitted pixels of one event.

    Parameters
    ----------
    model
        The refined model that was fitted.
    prepared
        The batch that was fitted.
    pixels
        The pixels as the final fit has left them, with its prediction and its Jacobian.
    event
        The index of the event in the batch.
    parameters
        The event's fitted parameters, shape (n_parameters,).
    buffers
        Receives the result, with the pixels in the order of the images.

    Returns
    -------
    int
        The number of pixels.
    """
    blocks = pixels.blocks[pixels.first_block[event] : pixels.first_block[event + 1]]
    fit_frame = prepared.fit_frames.events[event]
    workspace = buffers.workspaces[0]
    input_blocks = buffers.input_blocks
    images = prepared.fit_frames.image_moments[fit_frame.moments_start :][: fit_frame.n_used_images]
    n_pixels = 0
    for moments in images:
        n_pixels += prepared.cleaned.length[moments.image, model.region.rings]

    # An event's blocks of charges come first. Its blocks of times are among the others.
    n_charge_blocks = (n_pixels + BLOCK_SIZE - 1) // BLOCK_SIZE
    refractivity = refractivity_along_pointing(model.air, fit_frame)
    for index in range(n_charge_blocks):
        block = blocks[index]
        project_lines_of_sight(parameters, block, workspace)
        predict_arrival_times(model.delay, refractivity, block, workspace)
        _fill_charge_inputs(block, workspace, input_blocks[index])
        _fill_geometry_inputs(block.count, workspace, input_blocks[index])
        _reset_times(block.count, workspace, input_blocks[index])

    first = 0
    for moments in images:
        count = prepared.cleaned.length[moments.image, model.region.rings]
        time_offset = math.nan
        for block in blocks[n_charge_blocks:]:
            if block.role == ROLE_TIMES and block.image[0] == moments.image:
                time_offset = _fill_fitted_times(block, input_blocks, first)

        has_times = not math.isnan(time_offset)
        _fill_time_inputs(prepared, moments, time_offset, first, count, buffers)
        _fill_neighbour_inputs(prepared, moments, has_times, first, count, buffers)
        _fill_image_inputs(
            prepared, moments, fit_frame, parameters, has_times, first, count, input_blocks
        )
        first += count
    return n_pixels


#: `fill_pixel_inputs` for callers in Python.
read_event_pixels = kernel(fill_pixel_inputs)


@inlined
def _asinh(x: Any) -> Any:
    """Return asinh x, in a form that vectorises. It is linear near 0 and compresses outliers."""
    magnitude = log(abs(x) + math.sqrt(x * x + 1))
    return magnitude if x > 0 else -magnitude


@inlined
def _triangular_weight(time_difference: Any, window: Any) -> Any:
    """Return a weight that falls linearly from 1 to 0 at the end of the window; 0 for NaN."""
    return larger(1 - abs(time_difference) / window, 0.0)


@subroutine
def _fill_charge_inputs(block: Record, workspace: Record, out: Record) -> None:
    """Fill in the inputs and the levers that come from the charges of one block."""
    inputs = out.inputs
    # This row of the workspace is free once the fit has ended.
    inverse_sigma = workspace.slope
    for i in slot_indices(block.count):
        expected = block.expected[i]
        _, residual, variance = charge_residual(block, i, expected)
        # A saturated or suppressed pixel does not constrain a model that satisfies its limit.
        constrains_fit = (expected < block.ceiling[i]) & (expected >= block.floor[i])
        inverse_sigma[i] = block.weight[i] / math.sqrt(variance) if constrains_fit else 0.0
        inputs[PULL, i] = _asinh(residual * inverse_sigma[i])
        inputs[_EXPECTED, i] = 0.6 * log(larger(expected, 0.0) + 0.3) - 0.5
        inputs[_IS_LIMIT, i] = 1.0 if block.floor[i] > 0 else 0.0
        signal_to_noise = 0.0 if block.floor[i] > 0 else block.measured[i] / block.width[i]
        inputs[_HEIGHT, i] = 0.6 * _asinh(signal_to_noise)

    for k in range(N_PARAMETERS):
        for i in slot_indices(block.count):
            out.levers[k, i] = block.jacobian[k, i] * inverse_sigma[i]


@subroutine
def _fill_geometry_inputs(count: int, workspace: Record, out: Record) -> None:
    """Fill in the inputs that say which part of the shower each line of sight sees.

    For a Gaussian cloud with k = (σ_T / σ_L)², the light of a line of sight is emitted at the mean
    distance r = (k u H + a) / (k u² + sin² ε), with u = cos ε. See `refined.arrival_times`,
    and `fitting.line_of_sight` for the coordinates a and q2.
    """
    inputs = out.inputs
    for i in slot_indices(count):
        u = workspace.u[i]
        a = workspace.a[i]
        impact_squared = workspace.d2[i]
        h = workspace.h[i]
        sin_squared = workspace.sin2[i]
        inverse_denominator = 1 / (_SQUARED_AXIS_RATIO * u * u + sin_squared)
        # The added 1 m² keeps the angles below finite for a telescope on the axis.
        inverse_impact = 1 / math.sqrt(impact_squared + 1)

        emission_distance = (_SQUARED_AXIS_RATIO * u * h + a) * inverse_denominator
        inputs[_REACH, i] = 2.5 * log(clip(emission_distance / h, 0.2, 5.0))
        closest_distance_squared = workspace.q2[i] * inverse_denominator
        inputs[_ASIDE, i] = 0.6 * log(closest_distance_squared + 25) - 4
        inputs[_ANGLE, i] = 0.8 * log(sin_squared + 1e-5) + 6
        inputs[_IMPACT, i] = 0.8 * log(impact_squared / (h * h) + 1e-5) + 6.5

        # a / D and √q2 / D are the components of ε along and across the image's axis.
        scaled_along = 200 * a * inverse_impact
        inputs[_ALONG, i] = _asinh(scaled_along) - 1.5
        scaled_across = 300 * math.sqrt(workspace.q2[i]) * inverse_impact
        inputs[_ACROSS, i] = 1.5 * _asinh(scaled_across) - 1.5
        inputs[_DISTANCE, i] = 2.5 * log(larger(h, 100.0) * 1e-4)


@subroutine
def _reset_times(count: int, workspace: Record, out: Record) -> None:
    """Keep the model's times of one block, and mark all its measured times as not fitted."""
    for i in slot_indices(count):
        out.model_time[i] = workspace.light[i]
        out.inputs[TIME_PULL, i] = 0.0
    for k in range(N_GEOMETRY_PARAMETERS):
        for i in slot_indices(count):
            out.time_levers[k, i] = 0.0


# The functions below treat one image. Among the event's pixels, those of this image start at the
# index ``first``, and there are ``count`` of them.


@subroutine
def _fill_fitted_times(time_block: Record, input_blocks: np.ndarray, first: int) -> float:
    """Fill in pull and levers of the fitted times, and return the image's time offset in ns."""
    time_offset = 0.0
    for j in range(time_block.count):
        if time_block.weight[j] > 0:
            block_index, i = divmod(first + time_block.place[j], BLOCK_SIZE)
            out = input_blocks[block_index]
            inverse_sigma = 1 / time_block.width[j]
            # The fit's expected times include the offset, which is the same for all pixels.
            time_offset = time_block.expected[j] - out.model_time[i]
            residual = time_block.measured[j] - time_block.expected[j]
            out.inputs[TIME_PULL, i] = _asinh(residual * inverse_sigma)
            for k in range(N_GEOMETRY_PARAMETERS):
                out.time_levers[k, i] = time_block.jacobian[k, j] * inverse_sigma
    return time_offset


@subroutine
def _fill_time_inputs(
    prepared: PreparedBatch,
    moments: Record,
    time_offset: float,
    first: int,
    count: int,
    buffers: PixelInputBuffers,
) -> None:
    """Fill in the time residuals of all pixels, and what each contributes to its neighbours.

    ``time_offset`` is NaN for an image without times, which makes all time inputs 0.
    """
    first_charge = prepared.batch.images[moments.image].first_charge
    peak_times = prepared.batch.time[first_charge:]
    pixel_ids = prepared.cleaned.pixel[first_charge:]
    for n in range(count):
        block_index, i = divmod(first + n, BLOCK_SIZE)
        out = buffers.input_blocks[block_index]
        inputs = out.inputs
        peak_time = peak_times[pixel_ids[n]]
        residual = peak_time - moments.time - time_offset - out.model_time[i]
        weight = _triangular_weight(residual, _IN_TIME_WINDOW)
        delay = _asinh(residual * 0.5) if abs(residual) < _MAX_TIME_RESIDUAL else 0.0
        inputs[_LATE, i] = 0.7 * delay
        inputs[_IN_TIME, i] = 2 * weight
        inputs[_TIMELY_PULL, i] = 2 * weight * inputs[PULL, i]

        as_neighbour = buffers.camera[pixel_ids[n]]
        as_neighbour.pull = inputs[PULL, i]
        as_neighbour.height = inputs[_HEIGHT, i]
        as_neighbour.time = peak_time
        as_neighbour.weighted_height = weight * as_neighbour.height
        as_neighbour.weighted_delay = weight * delay


@subroutine
def _fill_neighbour_inputs(
    prepared: PreparedBatch,
    moments: Record,
    has_times: bool,
    first: int,
    count: int,
    buffers: PixelInputBuffers,
) -> None:
    """Fill in the averages over each pixel's neighbours, and then clear ``buffers.camera``."""
    image = prepared.batch.images[moments.image]
    camera_pixels = prepared.array.pixels[prepared.array.telescopes[image.telescope].first_pixel :]
    pixel_ids = prepared.cleaned.pixel[image.first_charge :]
    camera = buffers.camera
    for n in range(count):
        n_neighbours = 0.0
        pull_sum = height_sum = delay_sum = coincident_sum = max_height = 0.0
        for slot in range(MAX_NEIGHBOURS):
            neighbour_id = camera_pixels[pixel_ids[n]].neighbours[slot]
            if neighbour_id < 0:
                break
            neighbour = camera[neighbour_id]
            n_neighbours += 1.0
            pull_sum += neighbour.pull
            height_sum += neighbour.weighted_height
            delay_sum += neighbour.weighted_delay
            time_difference = neighbour.time - camera[pixel_ids[n]].time
            coincidence = _triangular_weight(time_difference, _COINCIDENCE_WINDOW)
            coincident_sum += neighbour.height * coincidence
            max_height = larger(neighbour.height, max_height)

        block_index, i = divmod(first + n, BLOCK_SIZE)
        out = buffers.input_blocks[block_index]
        scale = 1.5 / larger(n_neighbours, 1.0)
        out.inputs[_PULL_AROUND, i] = 2 * pull_sum * scale
        out.inputs[_LATE_AROUND, i] = 4 * delay_sum * scale
        out.inputs[_HEIGHT_AROUND, i] = height_sum * scale
        out.inputs[_TALLEST, i] = max_height - 1
        out.inputs[_COINCIDENT, i] = coincident_sum * scale if has_times else 0.0

    for n in range(count):
        pixel = camera[pixel_ids[n]]
        pixel.pull = pixel.height = pixel.weighted_height = pixel.weighted_delay = 0.0


@subroutine
def _fill_image_inputs(
    prepared: PreparedBatch,
    moments: Record,
    fit_frame: Record,
    parameters: np.ndarray,
    has_times: bool,
    first: int,
    count: int,
    input_blocks: np.ndarray,
) -> None:
    """Fill in each pixel's place in the image, and the inputs that all pixels of it share."""
    image = prepared.batch.images[moments.image]
    conditions = prepared.pedestals.images[moments.image]
    telescope = prepared.array.telescopes[image.telescope]
    camera_pixels = prepared.array.pixels[telescope.first_pixel :]
    # This list starts with the pixels that passed the cleaning, and the rings follow.
    pixel_ids = prepared.cleaned.pixel[image.first_charge :]
    n_cleaned = prepared.cleaned.length[moments.image, 0]

    noise = 2 * math.log(conditions.used_width) - 1
    area = math.log(telescope.collection_area / 200)
    size = 0.7 * (parameters[LOG_SIZE] - TYPICAL_SIZE)
    inverse_images = 4 / fit_frame.n_used_images - 1.5
    for n in range(count):
        block_index, i = divmod(first + n, BLOCK_SIZE)
        out = input_blocks[block_index]
        out.inputs[_AT_EDGE, i] = 2.0 if camera_pixels[pixel_ids[n]].at_edge else 0.0
        out.inputs[_CLEANED, i] = 1.0 if n < n_cleaned else 0.0
        out.inputs[_NOISE, i] = noise
        out.inputs[_AREA, i] = area
        out.inputs[_TIMED, i] = 1.0 if has_times else 0.0
        out.inputs[_OWN_PEAK, i] = conditions.own_peak
        out.inputs[_SIZE, i] = size
        out.inputs[_INVERSE_IMAGES, i] = inverse_images
