"""The pixel network: a neural network that corrects the refined fit from its pixels' residuals.

The likelihood treats all pixels as independent, and alike wherever they lie in the image. Real
showers fluctuate together in neighbouring pixels, and more in some parts than in others. A small
multilayer perceptron is therefore applied to each pixel. Its four outputs y say how much more or
less influence the pixel's charge and time should have had on the fit. They give one more step,

    step = C Σ [(y₀ + y₁ p) ∇m / σ + (y₂ + y₃ p_t) ∇t / σ_t].

The sum runs over the pixels, and C is the covariance of the fit. m and t are the expected charge
and time, and σ and σ_t the standard deviations of the measured ones. p and p_t are the inputs
``pull`` and ``time_pull`` of `pixel_inputs`: the asinh of the residuals in standard deviations. The
gradients are by the fit parameters, and ∇m / σ and ∇t / σ_t are called the pixel's *levers*. In
this form the network needs to know no direction, so it cannot learn where a source lies. A step
that is longer than `_MAX_STEP_LENGTH` is shortened.

The units of the last hidden layer are also averaged over the event's pixels (mean pooling). These
means give a correction to the energy and a second estimate of the gammaness.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..camera.fit_frame import PreparedBatch
from ..camera.pixel_blocks import BLOCK_SIZE, VECTOR_WIDTH, PixelBlocks, slot_indices
from ..geometry.parameters import N_PARAMETERS
from ..numerics.compiled import Record, kernel, subroutine
from ..numerics.vector_math import clip, larger
from ..pipeline import FittedBatch
from ..refined.model import RefinedModel
from .feature_table import COLUMN_NAMES, PARAMETER_STEP_COLUMNS, POOLED_FEATURES, FeatureTable
from .pixel_inputs import (
    N_GEOMETRY_PARAMETERS,
    N_INPUTS,
    PULL,
    TIME_PULL,
    PixelInputBuffers,
    fill_pixel_inputs,
)

#: Rectified linear units in the first hidden layer. A wider network gave no better direction.
_N_FIRST_UNITS = 32
#: Rectified linear units in the second hidden layer, which are the ones that are pooled.
_N_SECOND_UNITS = len(POOLED_FEATURES)
#: The outputs y₀ to y₃.
_N_OUTPUTS = 4
#: The number of values at each stage of the network, from its inputs to its outputs.
LAYER_SIZES = (N_INPUTS, _N_FIRST_UNITS, _N_SECOND_UNITS, _N_OUTPUTS)

#: The longest step, in standard deviations of the fit (the Mahalanobis distance). It is a chosen
#: value, which limits the harm that the network can do to an unusual event.
_MAX_STEP_LENGTH = 3.0

# The indices of the two packed networks.
_STEREO_NETWORK = 0
_SINGLE_IMAGE_NETWORK = 1

_FIRST_POOLED_COLUMN = COLUMN_NAMES.index(POOLED_FEATURES[0])
_FIRST_STEP_COLUMN = COLUMN_NAMES.index(PARAMETER_STEP_COLUMNS[0])

#: A `PixelNetwork` for compiled code. See that class for the shared fields.
_PACKED_NETWORK_DTYPE = np.dtype(
    [
        ("lower", "f8", N_INPUTS),
        ("upper", "f8", N_INPUTS),
        ("first", "f8", (_N_FIRST_UNITS, 1 + N_INPUTS)),
        ("second", "f8", (_N_SECOND_UNITS, 1 + _N_FIRST_UNITS)),
        ("last", "f8", (_N_OUTPUTS, 1 + _N_SECOND_UNITS)),
        ("is_present", "i4"),  # 0 if the calibration does not have this network.
    ]
)

#: The intermediate results for one block of pixels. None has a unit.
_LAYERS_DTYPE = np.dtype(
    [
        ("inputs", "f8", (N_INPUTS, BLOCK_SIZE)),  # The inputs, clipped to the training range.
        ("first_units", "f8", (_N_FIRST_UNITS, BLOCK_SIZE)),  # The first hidden layer.
        ("second_units", "f8", (_N_SECOND_UNITS, BLOCK_SIZE)),  # The second hidden layer.
        ("y", "f8", (_N_OUTPUTS, BLOCK_SIZE)),  # The outputs.
        ("charge_weight", "f8", BLOCK_SIZE),  # y₀ + y₁ p.
        ("time_weight", "f8", BLOCK_SIZE),  # y₂ + y₃ p_t.
        ("is_pixel", "f8", BLOCK_SIZE),  # 1 for a pixel, and 0 for the padding behind the last.
        # The sum Σ of the module's equation over an event's blocks so far, per unit of each
        # parameter. It takes the place of the score, the gradient of ln L, in Fisher scoring.
        ("score", "f8", N_PARAMETERS),
    ]
)


class PixelNetwork(NamedTuple):
    """A trained pixel network. The field names are the keys in a calibration file.

    Each layer has one row for each of its units, with the bias followed by the weights.
    """

    #: The lower end of each input's training range, to which it is clipped; shape (28,).
    lower: np.ndarray
    #: The upper end of that range, shape (28,).
    upper: np.ndarray
    #: The first hidden layer, shape (32, 1 + 28).
    first: np.ndarray
    #: The second hidden layer, shape (16, 1 + 32).
    second: np.ndarray
    #: The linear output layer, shape (4, 1 + 16).
    last: np.ndarray


def pack_pixel_networks(networks: Sequence[PixelNetwork | None]) -> np.ndarray:
    """Pack the pixel networks of a calibration for compiled code.

    Parameters
    ----------
    networks
        The network for events with several images, and then the one for single images. None
        stands for a network that the calibration does not have.

    Returns
    -------
    np.ndarray
        One record for each network, for `apply_pixel_network`.
    """
    packed = np.zeros(len(networks), _PACKED_NETWORK_DTYPE)
    for record, network in zip(packed, networks, strict=True):
        if network is not None:
            for name, values in network._asdict().items():
                record[name] = values
            record["is_present"] = True
    return packed


def apply_pixel_network(
    model: RefinedModel,
    networks: np.ndarray,
    fitted: FittedBatch,
    table: FeatureTable,
) -> None:
    """Fill in the `POOLED_FEATURES` and the `PARAMETER_STEP_COLUMNS`.

    They stay 0 for an event without a valid fit, without a network for its number of images, or to
    which the calibration does not apply. The step also stays 0 if none of its images has times.

    Parameters
    ----------
    model
        The refined model that was fitted.
    networks
        The two packed pixel networks.
    fitted
        The fitted batch, whose parameters must still be those of the fit's minimum.
    table
        The batch's feature table, with its `CONDITION_FEATURES`. It is changed in place.
    """
    prepared = fitted.final.prepared
    buffers = PixelInputBuffers.for_events(prepared, fitted.pixels)
    workspaces = np.zeros(1, _LAYERS_DTYPE)
    _apply_network(
        model, networks, prepared, fitted.pixels, fitted.final.fits, buffers, workspaces, table
    )


def evaluate_pixel_network(
    network: PixelNetwork,
    inputs: np.ndarray,
    levers: np.ndarray,
    time_levers: np.ndarray,
    covariance: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Evaluate the module's equation for one event in plain NumPy, as a reference for the kernel.

    Parameters
    ----------
    network
        The pixel network.
    inputs
        The inputs of the event's pixels, shape (n_inputs, n_pixels).
    levers
        ∇m / σ, shape (n_parameters, n_pixels).
    time_levers
        ∇t / σ_t, shape (n_geometry_parameters, n_pixels).
    covariance
        The covariance C of the fit, shape (n_parameters, n_parameters).

    Returns
    -------
    step : np.ndarray
        The correction to the parameters, shape (n_parameters,).
    pooled : np.ndarray
        The mean of each unit of the second hidden layer, shape (16,).
    """
    ones = np.ones(inputs.shape[1])
    clipped = np.clip(inputs, network.lower[:, None], network.upper[:, None])
    first_units = np.maximum(network.first @ np.vstack([ones, clipped]), 0)
    second_units = np.maximum(network.second @ np.vstack([ones, first_units]), 0)
    y = network.last @ np.vstack([ones, second_units])

    score = levers @ (y[0] + y[1] * clipped[PULL])
    score[:N_GEOMETRY_PARAMETERS] += time_levers @ (y[2] + y[3] * clipped[TIME_PULL])
    step = covariance @ score
    length = math.sqrt(step @ score)
    if length > _MAX_STEP_LENGTH:
        step *= _MAX_STEP_LENGTH / length
    return step, second_units.mean(axis=1)


@kernel
def _apply_network(
    model: RefinedModel,
    networks: np.ndarray,
    prepared: PreparedBatch,
    pixels: PixelBlocks,
    fits: np.ndarray,
    buffers: PixelInputBuffers,
    workspaces: np.ndarray,
    table: FeatureTable,
) -> None:
    """Apply the network to all events, block by block. The twin is `evaluate_pixel_network`."""
    workspace = workspaces[0]
    for event in range(len(fits)):
        values = table.numbers[event]
        row = table.records[event]
        is_single_image = prepared.fit_frames.events[event].n_used_images == 1
        network = networks[_SINGLE_IMAGE_NETWORK if is_single_image else _STEREO_NETWORK]
        if not (row.converged and row.calibration_applies and network.is_present):
            continue

        fit = fits[event]
        n_pixels = fill_pixel_inputs(model, prepared, pixels, event, fit.parameters, buffers)
        for first_pixel in range(0, n_pixels, BLOCK_SIZE):
            n_in_block = min(n_pixels - first_pixel, BLOCK_SIZE)
            input_block = buffers.input_blocks[first_pixel // BLOCK_SIZE]
            _add_block(network, n_in_block, input_block, workspace, values)
        for unit in range(_N_SECOND_UNITS):
            values[_FIRST_POOLED_COLUMN + unit] /= n_pixels

        # Without times the step gains nothing, and would only make the result follow the noise.
        step_fraction = 1.0 if row.timed > 0 else 0.0
        _fill_step(fit.covariance, workspace.score, step_fraction, values[_FIRST_STEP_COLUMN:])
        for k in range(N_PARAMETERS):
            workspace.score[k] = 0.0


@subroutine
def _add_block(
    network: Record,
    n_pixels: int,
    input_block: Record,
    workspace: Record,
    values: np.ndarray,
) -> None:
    """Add the pixels of one block to the score, and to the pooled columns among ``values``."""
    # `slot_indices` rounds down to whole vectors, so this makes it round the pixels up.
    count = n_pixels + VECTOR_WIDTH - 1
    _evaluate_layers(network, count, input_block, workspace)

    y = workspace.y
    for i in slot_indices(count):
        workspace.charge_weight[i] = y[0, i] + y[1, i] * workspace.inputs[PULL, i]
        workspace.time_weight[i] = y[2, i] + y[3, i] * workspace.inputs[TIME_PULL, i]
        workspace.is_pixel[i] = 1.0 if i < np.uint64(n_pixels) else 0.0

    # The padding behind the last pixel has levers of 0, so it adds nothing to the score.
    for k in range(N_PARAMETERS):
        workspace.score[k] += _sum_products(count, workspace.charge_weight, input_block.levers[k])
    for k in range(N_GEOMETRY_PARAMETERS):
        time_levers = input_block.time_levers[k]
        workspace.score[k] += _sum_products(count, workspace.time_weight, time_levers)
    for unit in range(_N_SECOND_UNITS):
        unit_sum = _sum_products(count, workspace.is_pixel, workspace.second_units[unit])
        values[_FIRST_POOLED_COLUMN + unit] += unit_sum


@subroutine
def _evaluate_layers(network: Record, count: int, input_block: Record, workspace: Record) -> None:
    for k in range(N_INPUTS):
        lower = network.lower[k]
        upper = network.upper[k]
        for i in slot_indices(count):
            workspace.inputs[k, i] = clip(input_block.inputs[k, i], lower, upper)

    # With [:], arrays of different shapes have the same numba type, so the layer compiles once.
    inputs = workspace.inputs[:]
    first_units = workspace.first_units[:]
    second_units = workspace.second_units[:]
    _evaluate_layer(network.first[:], count, 0.0, inputs, first_units)
    _evaluate_layer(network.second[:], count, 0.0, first_units, second_units)
    _evaluate_layer(network.last[:], count, -math.inf, second_units, workspace.y[:])


@subroutine
def _evaluate_layer(
    weights: np.ndarray,
    count: int,
    minimum: float,
    inputs: np.ndarray,
    out: np.ndarray,
) -> None:
    """Set ``out`` to max(weights · [1, inputs], minimum) for each pixel.

    The innermost loops run over the pixels, so that they vectorise.
    """
    for unit in range(len(out)):
        for i in slot_indices(count):
            out[unit, i] = weights[unit, 0]
        for k in range(len(inputs)):
            weight = weights[unit, 1 + k]
            for i in slot_indices(count):
                out[unit, i] += weight * inputs[k, i]
        for i in slot_indices(count):
            out[unit, i] = larger(out[unit, i], minimum)


@subroutine
def _sum_products(count: int, first: np.ndarray, second: np.ndarray) -> float:
    total = 0.0
    for i in slot_indices(count):
        total += first[i] * second[i]
    return total


@subroutine
def _fill_step(
    covariance: np.ndarray,
    score: np.ndarray,
    step_fraction: float,
    step: np.ndarray,
) -> None:
    """Fill in a fraction of the step C · score, after limiting its length. ``step`` starts as 0."""
    # The squared Mahalanobis length is step · C⁻¹ · step, which equals step · score.
    squared_length = 0.0
    for k in range(N_PARAMETERS):
        for j in range(N_PARAMETERS):
            step[k] += covariance[k, j] * score[j]
        squared_length += step[k] * score[k]

    length_or_limit = math.sqrt(max(squared_length, _MAX_STEP_LENGTH**2))
    for k in range(N_PARAMETERS):
        step[k] *= step_fraction * _MAX_STEP_LENGTH / length_or_limit
