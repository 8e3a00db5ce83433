"""Fitting a network to simulated events."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import block_diag
from scipy.special import expit

from ..core.numerics.neural_network import STUDENT_T_DEGREES, Features, NeuralNetwork
from ..core.shower.quantities import CONTAINMENT
from .adam import descend, draws

#: Takes the outputs as (output, event) and those events' rows; returns -ln L's slopes by them.
Loss = Callable[[np.ndarray, np.ndarray], np.ndarray]

#: Simulations come at few pointings, so the weights of these inputs are held small.
_SPARSE_INPUTS, _SPARSE_DECAY = ("log_cos_zenith", "log_cos_pointing", "field_across"), 10.0
_BATCH, _RATE = 512, 0.01
#: A fit passes its events about this often, within these numbers of steps.
_PASSES, _FEWEST_STEPS, _MOST_STEPS = 30, 1000, 6000
#: At one pointing these still vary a little, but only with the misaligned variant's errors.
_OF_POINTING = "field_across", "log_cos_pointing"


def student(residual: np.ndarray, log_scale: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
    """Return the derivatives of -ln L by residuals, and by ln of their scale."""
    pull = residual * np.exp(-log_scale)
    slope = (STUDENT_T_DEGREES + 1) * pull / (STUDENT_T_DEGREES + pull * pull)
    return slope * np.exp(-log_scale), 1 - slope * pull


def location_loss(target: np.ndarray, scale: np.ndarray | float) -> Loss:
    """Return the loss for one output that follows a target."""
    log_scale = np.log(scale) + np.zeros(len(target))
    return lambda out, rows: student(out - target[rows], log_scale[rows])[0]


def location_scale_loss(targets: np.ndarray, known: np.ndarray) -> Loss:
    """Return the loss for the ``known`` targets' locations, followed by ln of their scales."""

    def loss(out: np.ndarray, rows: np.ndarray) -> np.ndarray:
        # A feature that hardly varies must not drive its scale to zero.
        log_scale = np.maximum(out[len(targets) :], -4)
        by_mean, by_scale = student(out[: len(targets)] - targets[:, rows], log_scale)
        by_scale = np.where(log_scale > -4, by_scale, np.minimum(by_scale, -0.1))
        return np.concatenate([by_mean * known[:, rows], by_scale * known[:, rows]])

    return loss


def quantile_loss(target: np.ndarray, share: float, rounding: float = 0.03) -> Loss:
    """Return the loss for the value that a share of the targets stays below."""
    return lambda out, rows: 3 * (expit((out - target[rows]) / rounding) - share)


def containment_loss(errors: np.ndarray, margin: float = 0.0) -> Loss:
    """Return the loss for ln of the size that 68 % of some errors, plus a margin, stay below."""
    return quantile_loss(np.log(np.abs(errors) + 1e-12), CONTAINMENT + margin)


def logistic_loss(is_signal: np.ndarray) -> Loss:
    """Return the loss for the log odds of signal."""
    return lambda out, rows: expit(out) - is_signal[rows]


def _descend(
    x: np.ndarray, loss: Loss, rows: np.ndarray, layers: list[np.ndarray], ties: list[np.ndarray]
) -> None:
    """Fit the two layers in place, one row of ``rows`` a step."""
    hidden, output = layers
    n_linear = x.shape[1]

    def gradients(step: int) -> tuple[np.ndarray, np.ndarray]:
        terms = x[rows[step]]
        units = np.tanh(terms @ hidden.T)
        out = output[:, :n_linear] @ terms.T + output[:, n_linear:] @ units.T
        slope = loss(out, rows[step]).astype(np.float32) / len(terms)
        back = (slope.T @ output[:, n_linear:]) * (1 - units * units)
        return back.T @ terms, np.hstack([slope @ terms, slope @ units])

    descend(layers, ties, gradients, len(rows), _RATE)


def after(start: np.ndarray, loss: Loss) -> Loss:
    """Return a loss for what is to be added to some outputs."""
    return lambda out, rows: loss(out + start[:, rows], rows)


def summed(one: NeuralNetwork | None, other: NeuralNetwork) -> NeuralNetwork:
    """Return the network that gives the sum of two, each with its own inputs and ranges."""
    if one is None:
        return other
    hidden = block_diag(one.hidden[:, 1:], other.hidden[:, 1:])
    first, second = (np.split(n.output, [1, 1 + len(n.inputs)], axis=1) for n in (one, other))
    return NeuralNetwork(
        one.inputs + other.inputs,
        np.append(one.lower, other.lower),
        np.append(one.upper, other.upper),
        np.c_[np.append(one.hidden[:, 0], other.hidden[:, 0]), hidden],
        np.hstack([first[0] + second[0], first[1], second[1], first[2], second[2]]),
    )


def range_of_inputs(
    inputs: tuple[str, ...], features: Features, start: NeuralNetwork | None, least: np.ndarray
) -> NeuralNetwork:
    """Return a network that gives 0, and spans some events' features and another's range.

    No input's range is narrower than its ``least``.
    """
    lower, upper = _range(inputs, np.array([features[name] for name in inputs], np.float32))
    for name, low, high in zip(*start[:3], strict=True) if start else ():
        if name in inputs:
            k = inputs.index(name)
            lower[k], upper[k] = min(lower[k], low), max(upper[k], high)
    n, margin = len(inputs), np.maximum(least - (upper - lower), 0) / 2
    return NeuralNetwork(
        inputs, lower - margin, upper + margin, np.zeros((1, 1 + n)), np.zeros((1, 2 + n))
    )


def _range(inputs: tuple[str, ...], values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the limits of each row; 1 to either side if it is constant."""
    some = values[:, :: 1 + values.shape[1] // 50_000].astype(float)
    lower, upper = np.quantile(some, [2e-4, 0.9998], axis=1)
    flat = upper - lower < np.where(np.isin(inputs, _OF_POINTING), 0.02, 1e-4 * (1 + np.abs(upper)))
    return lower - flat, upper + flat


def train_network(
    layout: tuple[tuple[str, ...], int],
    features: Features,
    loss: Loss,
    n_units: int,
    decay: float,
    weights: np.ndarray | None = None,
    n_members: int = 1,
    linear_tie: float = 0.1,
) -> NeuralNetwork:
    """Fit a network, or the mean of several, to events that are drawn by their ``weights``.

    ``decay`` is the precision of a Gaussian prior on the units' weights. Against it each
    shower counts once, however many events were made of it. The linear terms have the share
    ``linear_tie`` of that precision.
    """
    inputs, n_outputs = layout
    values = np.array([features[name] for name in inputs], np.float32)
    lower, upper = _range(inputs, values)
    scaled = np.clip((2 * values.T - lower - upper) / (upper - lower), -1, 1)
    flat = np.quantile(np.abs(scaled[:: 1 + len(scaled) // 50_000]), 0.9996, axis=0) < 0.01
    mean, spread = scaled.mean(axis=0), np.where(flat, np.inf, np.maximum(scaled.std(axis=0), 0.05))
    x = np.c_[np.ones(len(scaled)), (scaled - mean) / spread].astype(np.float32, order="C")

    n_linear, rng = x.shape[1], np.random.default_rng(0)
    n_showers = len(np.unique(features["shower"])) if "shower" in features else len(x)
    by_input = [0.1, *(_SPARSE_DECAY if name in _SPARSE_INPUTS else 1.0 for name in inputs)]
    by_term = [0.0, *(linear_tie * tie for tie in by_input[1:]), *[1.0] * n_units]
    ties = [
        np.array(tie, np.float32) * np.float32(decay / n_showers) for tie in (by_input, by_term)
    ]
    n_steps = int(np.clip(_PASSES * len(x) // _BATCH, _FEWEST_STEPS, _MOST_STEPS))
    chances = np.ones(len(x)) if weights is None else weights
    members = []
    for _ in range(n_members):
        hidden = (rng.normal(size=(n_units, n_linear)) / np.sqrt(n_linear)).astype(np.float32)
        output = np.zeros((n_outputs, n_linear + n_units), np.float32)
        rows = draws(chances, n_steps * _BATCH, rng).reshape(n_steps, _BATCH)
        _descend(x, loss, rows, [hidden, output], ties)
        members.append((hidden.astype(float), output.astype(float) / n_members))

    hidden = np.vstack([hidden for hidden, _ in members])
    linear = sum(output[:, :n_linear] for _, output in members)
    output = np.hstack([linear, *(output[:, n_linear:] for _, output in members)])
    alive = np.abs(output[:, n_linear:]).max(axis=0) * np.abs(hidden).max(axis=1) > 1e-6
    alive[0] = True
    hidden, output = hidden[alive], output[:, np.append(np.ones(n_linear, bool), alive)]
    for layer in (hidden, output):  # from standardised inputs back to those between ±1
        layer[:, 1:n_linear] /= spread
        layer[:, 0] -= layer[:, 1:n_linear] @ mean
    return NeuralNetwork(
        inputs, lower, upper, np.ascontiguousarray(hidden), np.ascontiguousarray(output)
    )
