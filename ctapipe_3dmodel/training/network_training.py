"""Training of a small neural network: linear terms plus one hidden layer of tanh units.

The inputs are standardised, and the weights are fitted by backpropagation with Adam. Two methods
limit overfitting. Weight decay, an L2 penalty, draws the weights towards zero. An ensemble
averages several networks that were trained from different random weights.

In both weight matrices of a network, column 0 is the bias and the next columns multiply the
inputs. The output matrix has further columns, which multiply the hidden units.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from ..core.numerics.neural_network import Features, NeuralNetwork
from .adam import draw_weighted_rows, minimise_with_adam
from .event_columns import count_showers
from .losses import Loss

#: The names of a network's inputs, and its number of outputs.
NetworkLayout = tuple[tuple[str, ...], int]

# The numbers below are chosen values.

#: Events in a mini-batch.
_BATCH_SIZE = 512
#: Adam's learning rate, for standardised inputs.
_LEARNING_RATE = 0.01
#: Even a small sample needs this many steps to converge.
_MIN_STEPS = 1000
#: This many steps bound the time for a large sample.
_MAX_STEPS = 6000

#: Inputs that follow the pointing. Simulations come at few pointings, so a network could easily
#: overfit these.
_SPARSELY_SAMPLED_INPUTS = ("log_cos_zenith", "log_cos_pointing", "field_across")
#: Factor on the weight decay of those inputs.
_SPARSE_INPUT_DECAY_FACTOR = 10.0
#: Factor on the weight decay of the hidden units' biases. The outputs' biases have no decay.
_HIDDEN_BIAS_DECAY_FACTOR = 0.1

#: Quantiles of an input that define its range, so that a few outliers do not stretch the range.
_RANGE_QUANTILES = (2e-4, 0.9998)
#: Quantiles are taken from an evenly spaced subsample of at most this many events, for speed.
_MAX_EVENTS_FOR_QUANTILES = 50_000
#: An input is constant if its range is below this fraction of 1 + |its value|.
_CONSTANT_TOLERANCE = 1e-4
#: In a simulation at one pointing these inputs still vary a little, but only through the
#: mispointing of the misaligned variant. A network must not recognise that variant by them.
_POINTING_INPUTS = ("field_across", "log_cos_pointing")
#: So they count as constant if their range is below this wider tolerance.
_POINTING_TOLERANCE = 0.02
#: After the mapping onto ±1, an input is ignored if this quantile of its absolute value ...
_IGNORED_INPUT_QUANTILE = 0.9996
#: ... is below this value. That is the case for the constant inputs.
_IGNORED_INPUT_MAGNITUDE = 0.01
#: Lower limit on the standard deviation by which a mapped input is divided. It keeps an input
#: that only rarely changes from becoming very large.
_MIN_INPUT_STD = 0.05
#: A hidden unit is pruned if its largest incoming times its largest outgoing weight is below this.
_PRUNING_THRESHOLD = 1e-6


class Hyperparameters(NamedTuple):
    """The size and the regularisation of one neural network."""

    #: Hidden units of each member of the ensemble.
    n_units: int
    #: Precision (1 / variance) of a Gaussian prior on the weights of the hidden units. Against
    #: this prior each shower counts once, however many events were made from it.
    weight_decay: float
    #: Networks in the ensemble.
    n_members: int = 1
    #: Factor on the weight decay of the linear terms, which lead straight from input to output.
    linear_decay_factor: float = 0.1
    #: Passes over the events, as far as the two limits on the number of steps allow.
    n_epochs: int = 30


class _Layers(NamedTuple):
    """One array for each of a network's two weight matrices."""

    hidden: np.ndarray
    output: np.ndarray


def train_network(
    layout: NetworkLayout,
    features: Features,
    loss: Loss,
    hyperparameters: Hyperparameters,
    event_weights: np.ndarray | None = None,
) -> NeuralNetwork:
    """Train a neural network, or an ensemble. The same arguments always give the same result.

    Parameters
    ----------
    layout
        The names of the inputs, and the number of outputs.
    features
        A column of shape (n_events,) for each input. Without a column ``shower``, every event
        counts as a shower.
    loss
        What is minimised.
    hyperparameters
        Size and regularisation.
    event_weights
        Events enter the mini-batches in proportion to these; by default all equally often.

    Returns
    -------
    NeuralNetwork
        One network, whose output is the mean of the ensemble.
    """
    inputs, n_outputs = layout
    values = np.array([features[name] for name in inputs], np.float32)
    lower, upper = _find_input_range(inputs, values)
    mapped = np.clip((2 * values.T - lower - upper) / (upper - lower), -1, 1)
    mean, std = _find_standardisation(mapped)
    n_events = len(mapped)
    design_matrix = np.c_[np.ones(n_events), (mapped - mean) / std].astype(np.float32, order="C")

    n_showers = count_showers(features) if "shower" in features else n_events
    weight_decays = _weight_decay_by_column(inputs, hyperparameters, n_showers)
    wanted_steps = hyperparameters.n_epochs * n_events // _BATCH_SIZE
    n_steps = int(np.clip(wanted_steps, _MIN_STEPS, _MAX_STEPS))
    if event_weights is None:
        event_weights = np.ones(n_events)

    rng = np.random.default_rng(0)
    n_linear = design_matrix.shape[1]
    members = []
    for _ in range(hyperparameters.n_members):
        member = _initialise_layers(n_linear, hyperparameters.n_units, n_outputs, rng)
        rows = draw_weighted_rows(event_weights, n_steps * _BATCH_SIZE, rng)
        _fit_layers(member, design_matrix, loss, rows.reshape(n_steps, _BATCH_SIZE), weight_decays)
        members.append(member)

    layers = _prune_units(_average_members(members))
    # The stored network takes the inputs as mapped onto ±1, so the weights absorb the rest.
    for matrix in layers:
        matrix[:, 1:n_linear] /= std
        matrix[:, 0] -= matrix[:, 1:n_linear] @ mean
    hidden = np.ascontiguousarray(layers.hidden)
    output = np.ascontiguousarray(layers.output)
    return NeuralNetwork(inputs, lower, upper, hidden, output)


def _find_input_range(inputs: tuple[str, ...], values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each input's lower and upper limit. A constant input gets 1 to either side."""
    stride = 1 + values.shape[1] // _MAX_EVENTS_FOR_QUANTILES
    lower, upper = np.quantile(values[:, ::stride].astype(float), _RANGE_QUANTILES, axis=1)
    tolerance = _CONSTANT_TOLERANCE * (1 + np.abs(upper))
    tolerance[np.isin(inputs, _POINTING_INPUTS)] = _POINTING_TOLERANCE
    margin = np.where(upper - lower < tolerance, 1.0, 0.0)
    return lower - margin, upper + margin


def _find_standardisation(mapped: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each input's mean and standard deviation. An infinite one switches the input off."""
    stride = 1 + len(mapped) // _MAX_EVENTS_FOR_QUANTILES
    magnitude = np.quantile(np.abs(mapped[::stride]), _IGNORED_INPUT_QUANTILE, axis=0)
    std = np.maximum(mapped.std(axis=0), _MIN_INPUT_STD)
    std[magnitude < _IGNORED_INPUT_MAGNITUDE] = np.inf
    return mapped.mean(axis=0), std


def _weight_decay_by_column(
    inputs: tuple[str, ...], hyperparameters: Hyperparameters, n_showers: int
) -> _Layers:
    """Return the weight decay of each column of the two matrices."""
    input_factors = np.where(
        np.isin(inputs, _SPARSELY_SAMPLED_INPUTS), _SPARSE_INPUT_DECAY_FACTOR, 1.0
    )
    linear_factors = hyperparameters.linear_decay_factor * input_factors
    unit_factors = np.ones(hyperparameters.n_units)
    hidden_factors = np.array([_HIDDEN_BIAS_DECAY_FACTOR, *input_factors], np.float32)
    output_factors = np.array([0.0, *linear_factors, *unit_factors], np.float32)
    # The loss is a mean over events, so the prior is divided by the independent ones among them.
    decay = np.float32(hyperparameters.weight_decay / n_showers)
    return _Layers(hidden_factors * decay, output_factors * decay)


def _initialise_layers(
    n_linear: int, n_units: int, n_outputs: int, rng: np.random.Generator
) -> _Layers:
    """Return a network with random hidden units and an output of zero."""
    hidden = rng.normal(size=(n_units, n_linear)) / np.sqrt(n_linear)
    output = np.zeros((n_outputs, n_linear + n_units), np.float32)
    return _Layers(hidden.astype(np.float32), output)


def _fit_layers(
    layers: _Layers,
    design_matrix: np.ndarray,
    loss: Loss,
    batches: np.ndarray,
    weight_decays: _Layers,
) -> None:
    """Fit the weights in place. Each row of ``batches`` lists the events of one step."""
    n_linear = design_matrix.shape[1]
    # These are views, which follow the optimiser's changes.
    linear_weights = layers.output[:, :n_linear]
    unit_weights = layers.output[:, n_linear:]

    def backpropagate(step: int) -> _Layers:
        rows = batches[step]
        terms = design_matrix[rows]
        units = np.tanh(terms @ layers.hidden.T)
        outputs = linear_weights @ terms.T + unit_weights @ units.T

        by_output = loss(outputs, rows).astype(np.float32) / len(terms)
        by_unit_input = (by_output.T @ unit_weights) * (1 - units * units)
        return _Layers(
            hidden=by_unit_input.T @ terms,
            output=np.hstack([by_output @ terms, by_output @ units]),
        )

    minimise_with_adam(layers, weight_decays, backpropagate, len(batches), _LEARNING_RATE)


def _average_members(members: list[_Layers]) -> _Layers:
    """Return one network that has the hidden units of all members, and gives their mean."""
    hidden = np.vstack([member.hidden.astype(float) for member in members])
    n_linear = hidden.shape[1]
    outputs = [member.output.astype(float) / len(members) for member in members]
    linear_weights = sum(output[:, :n_linear] for output in outputs)
    unit_weights = [output[:, n_linear:] for output in outputs]
    return _Layers(hidden, np.hstack([linear_weights, *unit_weights]))


def _prune_units(layers: _Layers) -> _Layers:
    """Drop the hidden units that the weight decay has switched off."""
    n_linear = layers.hidden.shape[1]
    largest_outgoing = np.abs(layers.output[:, n_linear:]).max(axis=0)
    largest_incoming = np.abs(layers.hidden).max(axis=1)
    keep_unit = largest_outgoing * largest_incoming > _PRUNING_THRESHOLD
    keep_unit[0] = True  # The hidden layer must not be empty.
    keep_column = np.append(np.ones(n_linear, bool), keep_unit)
    return _Layers(layers.hidden[keep_unit], layers.output[:, keep_column])


def add_networks(first: NeuralNetwork, second: NeuralNetwork) -> NeuralNetwork:
    """Return one network whose output is the sum of the outputs of two networks.

    Parameters
    ----------
    first, second
        Networks with the same number of outputs. Each keeps its inputs and their ranges, so an
        input that both read is listed twice in the result.
    """
    hidden_bias = np.append(first.hidden[:, 0], second.hidden[:, 0])
    hidden_weights = block_diag(first.hidden[:, 1:], second.hidden[:, 1:])
    first_bias, first_linear, first_units = _split_output_matrix(first)
    second_bias, second_linear, second_units = _split_output_matrix(second)
    output_columns = [
        first_bias + second_bias,
        first_linear,
        second_linear,
        first_units,
        second_units,
    ]
    return NeuralNetwork(
        inputs=first.inputs + second.inputs,
        lower=np.append(first.lower, second.lower),
        upper=np.append(first.upper, second.upper),
        hidden=np.c_[hidden_bias, hidden_weights],
        output=np.hstack(output_columns),
    )


def _split_output_matrix(network: NeuralNetwork) -> list[np.ndarray]:
    """Return the columns of the bias, of the inputs and of the hidden units."""
    return np.split(network.output, [1, 1 + len(network.inputs)], axis=1)


def make_range_network(
    inputs: tuple[str, ...],
    features: Features,
    pretrained: NeuralNetwork | None,
    min_widths: np.ndarray,
) -> NeuralNetwork:
    """Return a network whose only purpose is to store the range of the training events.

    Its output is always zero. The reconstruction widens the uncertainties of events that lie
    outside its range.

    Parameters
    ----------
    inputs
        Names of the features.
    features
        The training events.
    pretrained
        If given, the result covers the range of this network too.
    min_widths
        For each input, a narrower range is widened symmetrically to this width.
    """
    values = np.array([features[name] for name in inputs], np.float32)
    lower, upper = _find_input_range(inputs, values)
    if pretrained is not None:
        for position, name in enumerate(pretrained.inputs):
            if name in inputs:
                index = inputs.index(name)
                lower[index] = min(lower[index], pretrained.lower[position])
                upper[index] = max(upper[index], pretrained.upper[position])

    margin = np.maximum(min_widths - (upper - lower), 0) / 2
    n_linear = 1 + len(inputs)
    hidden = np.zeros((1, n_linear))
    output = np.zeros((1, n_linear + 1))
    return NeuralNetwork(inputs, lower - margin, upper + margin, hidden, output)
