"""The forward pass, the loss and the gradients of the pixel network, in NumPy.

`core.estimates.pixel_network` applies the same network in the reconstruction. Each pixel passes
two layers of rectified linear units (ReLU). From there the network has two branches:

- A linear layer gives four numbers y for each pixel. They make one more step of the fit,

      step = Σ over pixels of (y₀ + y₁ charge_pull) charge_lever + (y₂ + y₃ time_pull) time_lever,

  where charge_pull and time_pull are the inputs ``pull`` and ``time_pull``. These are compressed
  pulls: asinh(residual / standard deviation). There is one step for each of the five targets, in
  its standard deviations. `pixel_sample` explains the targets and the levers.
- The units of the second layer are averaged over the event's pixels (mean pooling). A small
  network, the head, turns these means into the log odds of a gamma ray and an energy correction.

The loss is the sum of a robust regression loss on the five targets and the cross-entropy of the
particle type. Below, ``by_x`` is the derivative of the loss by x. Column 0 of every weight matrix
is the bias, so row 0 of every layer's input is 1.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from ..core.estimates.pixel_inputs import PULL, TIME_PULL
from ..core.estimates.pixel_network import PixelNetwork
from ..core.numerics.neural_network import Features
from .pixel_sample import PARTNER_TARGETS, QUANTISATION_SCALE, Target

#: Events in a packet, which pass the network together. Their pixels fit into the processor's cache.
PACKET_SIZE = 16
#: Factor on the pooled units where they enter the head. It is chosen so that the head's weights
#: are about as large as the others, and can share their learning rate and weight decay.
POOLED_SCALE = 4.0
#: Factor from the head's second output to ln E, chosen for the same reason.
ENERGY_OUTPUT_SCALE = 0.05

#: For each target, a residual far below this is not worth more effort than one of this size:
#: 0.03° in the direction (in radians), 5 m in the shower core, 8 % in the energy. Chosen values.
_GOOD_ENOUGH_RESIDUALS = np.array([5e-4, 5e-4, 5, 5, 0.08])
#: The smallest width² in `_regression_gradient`, in squared standard deviations. Chosen.
_MIN_LOSS_WIDTH2 = 2
#: Factor on the logarithm in the loss: 1 for the direction, 1 for the core and 2 for the size.
_LOSS_FACTORS = np.array([1, 1, 1, 1, 2])


class PixelWeights(NamedTuple):
    """One array for each weight matrix, of shape (n_units, 1 + n_inputs)."""

    #: Takes the inputs as they are stored, that is, quantised.
    first: np.ndarray
    second: np.ndarray
    #: Gives the four y.
    last: np.ndarray
    #: The tanh units of the head, which read the pooled units.
    head_hidden: np.ndarray
    #: Reads the pooled units and those tanh units. Gives the log odds and the energy correction.
    head_output: np.ndarray


class TrainingSet(NamedTuple):
    """The events of one particle type on which the pixel network is trained."""

    #: Events that have kept their pixels.
    events: Features
    #: The events enter the mini-batches in proportion to these weights.
    weights: np.ndarray
    #: Only for gamma rays: the standard deviation of each target, shape (5, n_events).
    stds: np.ndarray | None = None
    #: Only for gamma rays: the residuals that are left to correct, in those standard deviations.
    residuals: np.ndarray | None = None


class ForwardPass(NamedTuple):
    """The values in the network for some events. The pixels of all events follow each other."""

    #: Shape (1 + n_inputs, n_pixels).
    inputs: np.ndarray
    #: The first and the second layer, each of shape (1 + n_units, n_pixels).
    first_units: np.ndarray
    second_units: np.ndarray
    #: Number of pixels of each event.
    pixel_counts: np.ndarray
    #: Each event's means of the second layer, shape (n_units, n_events).
    pooled: np.ndarray
    #: Of the charges and of the peak times, shape (2, 5, n_pixels). Empty for protons.
    levers: np.ndarray
    #: Corrections in standard deviations, shape (5, n_events). Empty for protons.
    steps: np.ndarray


def forward_pass(
    weights: PixelWeights | PixelNetwork, events: Features, rows: np.ndarray
) -> ForwardPass:
    """Apply the three layers to the pixels of some events.

    Parameters
    ----------
    weights
        The layers, of which the first takes quantised inputs.
    events
        Events of one particle type that have kept their pixels.
    rows
        Row numbers of the events to use.
    """
    stored_inputs = events["pixel_inputs"][rows]
    pixel_counts = np.array([len(pixels) for pixels in stored_inputs])
    first_pixels = np.cumsum(pixel_counts) - pixel_counts

    # In memory a pixel's inputs lie side by side, as they are stored, which makes the copy fast.
    inputs = np.empty((pixel_counts.sum(), weights.first.shape[1]), np.float32).T
    inputs[0] = 1
    inputs[1:] = np.concatenate(list(stored_inputs)).T
    first_units = _apply_relu_layer(weights.first, inputs)
    second_units = _apply_relu_layer(weights.second, first_units)
    unit_sums = np.add.reduceat(second_units[1:], first_pixels, axis=1)
    pooled = unit_sums / pixel_counts.astype(np.float32)

    levers: np.ndarray = np.empty(0)
    steps: np.ndarray = np.empty(0)
    if events["pixel_levers"][rows[0]] is not None:
        levers = np.concatenate(list(events["pixel_levers"][rows])).T
        levers = levers.astype(np.float32, order="C").reshape(2, len(Target), -1)
        charge_levers, time_levers = levers
        y = weights.last @ second_units
        charge_factor, time_factor = y[::2] + y[1::2] * _read_compressed_pulls(inputs)
        pixel_steps = charge_levers * charge_factor + time_levers * time_factor
        steps = np.add.reduceat(pixel_steps, first_pixels, axis=1)
    return ForwardPass(inputs, first_units, second_units, pixel_counts, pooled, levers, steps)


def compute_gradients(
    weights: PixelWeights, classification_weight: float, training_set: TrainingSet, rows: np.ndarray
) -> PixelWeights:
    """Return the gradient of the loss by all weights, summed over some events.

    Parameters
    ----------
    weights
        The present weights.
    classification_weight
        Factor on the cross-entropy of the particle type.
    training_set
        Gamma rays or protons. Protons enter only the cross-entropy.
    rows
        Row numbers of the events to use.
    """
    forward = forward_pass(weights, training_set.events, rows)
    head_inputs = np.vstack([np.ones_like(forward.pooled[0]), POOLED_SCALE * forward.pooled])
    head_units = np.tanh(weights.head_hidden @ head_inputs)
    head_terms = np.vstack([head_inputs, head_units])
    log_odds, energy_output = weights.head_output @ head_terms

    # The derivatives by the outputs.
    if training_set.residuals is None or training_set.stds is None:
        by_log_odds = classification_weight * expit(log_odds)
        by_energy_output = np.zeros_like(energy_output)
        by_y = None
    else:
        by_log_odds = classification_weight * (expit(log_odds) - 1)
        stds = training_set.stds[:, rows]
        steps = forward.steps
        steps[Target.SIZE] += ENERGY_OUTPUT_SCALE * energy_output / stds[Target.SIZE]
        by_step = _regression_gradient(training_set.residuals[:, rows] - steps, stds)
        by_energy_output = by_step[Target.SIZE] * ENERGY_OUTPUT_SCALE / stds[Target.SIZE]
        by_factor = (forward.levers * by_step.repeat(forward.pixel_counts, axis=1)).sum(axis=1)
        by_y = by_factor.repeat(2, axis=0)
        by_y[1::2] *= _read_compressed_pulls(forward.inputs)
    by_head_output = np.array([by_log_odds, by_energy_output], np.float32)

    # Back through the head.
    n_head_inputs = len(head_inputs)
    by_head_terms = weights.head_output.T @ by_head_output
    by_head_units = by_head_terms[n_head_inputs:] * (1 - head_units * head_units)
    by_head_inputs = by_head_terms[:n_head_inputs] + weights.head_hidden.T @ by_head_units
    by_pooled = POOLED_SCALE * by_head_inputs[1:]

    # Back through the pooling and the two layers. A ReLU passes no gradient where it is zero.
    by_unit_sums = by_pooled / forward.pixel_counts.astype(np.float32)
    by_second = by_unit_sums.repeat(forward.pixel_counts, axis=1)
    if by_y is None:
        last_gradient = np.zeros_like(weights.last)
    else:
        last_gradient = by_y @ forward.second_units.T
        by_second += weights.last[:, 1:].T @ by_y
    by_second *= forward.second_units[1:] > 0
    by_first = weights.second[:, 1:].T @ by_second
    by_first *= forward.first_units[1:] > 0

    return PixelWeights(
        first=by_first @ forward.inputs.T,
        second=by_second @ forward.first_units.T,
        last=last_gradient,
        head_hidden=by_head_units @ head_inputs.T,
        head_output=by_head_output @ head_terms.T,
    )


class PixelNetworkOutput(NamedTuple):
    """What a trained pixel network gives for some events."""

    #: The inputs of the head, shape (n_units, n_events).
    pooled: np.ndarray
    #: Corrections in standard deviations, shape (5, n_events). Empty for protons.
    steps: np.ndarray


def evaluate_pixel_network(network: PixelNetwork, events: Features) -> PixelNetworkOutput:
    """Apply a trained pixel network to training events.

    Unlike the reconstruction, this does not clip the inputs to the network's range, and does not
    limit the length of the step.

    Parameters
    ----------
    network
        The network, as a calibration stores it.
    events
        At least one event. All are of one particle type, and have kept their pixels.
    """
    weights = network._replace(
        first=network.first.astype(np.float32),
        second=network.second.astype(np.float32),
        last=network.last.astype(np.float32),
    )
    weights.first[:, 1:] /= QUANTISATION_SCALE

    n_events = len(events["pixel_inputs"])
    pooled = []
    steps = []
    for rows in np.array_split(np.arange(n_events), 1 + n_events // PACKET_SIZE):
        forward = forward_pass(weights, events, rows)
        pooled.append(forward.pooled)
        steps.append(forward.steps)
    return PixelNetworkOutput(np.hstack(pooled), np.hstack(steps))


def _apply_relu_layer(matrix: np.ndarray, inputs: np.ndarray) -> np.ndarray:
    """Return a row of ones, followed by max(matrix @ inputs, 0)."""
    units = np.empty((1 + len(matrix), inputs.shape[1]), np.float32)
    units[0] = 1
    np.matmul(matrix, inputs, out=units[1:])
    np.maximum(units[1:], 0, out=units[1:])
    return units


def _read_compressed_pulls(inputs: np.ndarray) -> np.ndarray:
    """Return asinh of the pulls of the charges and of the peak times, shape (2, n_pixels)."""
    return inputs[[1 + PULL, 1 + TIME_PULL]] / np.float32(QUANTISATION_SCALE)


def _regression_gradient(residuals: np.ndarray, stds: np.ndarray) -> np.ndarray:
    """Return the derivatives of the regression loss by the steps, shape (5, n_events).

    The loss has the form of a Student-t distribution's -ln L, so outliers have little influence:
    ln(width² + r²) for each of direction, core and size. Here r is the length of the residual
    that is left after the step, in standard deviations. width² is `_MIN_LOSS_WIDTH2` plus the
    square of the target's entry in `_GOOD_ENOUGH_RESIDUALS`, in the same unit.
    """
    squares = residuals * residuals
    length2 = squares + squares[PARTNER_TARGETS]
    length2[Target.SIZE] = squares[Target.SIZE]
    width2 = _MIN_LOSS_WIDTH2 + (_GOOD_ENOUGH_RESIDUALS[:, None] / stds) ** 2
    return (-2 * _LOSS_FACTORS[:, None] * residuals / (width2 + length2)).astype(np.float32)
