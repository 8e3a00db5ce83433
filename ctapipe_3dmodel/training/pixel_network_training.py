"""Training of the pixel network, on the residuals that the other neural networks leave.

The network is trained for two tasks at once: it corrects the direction, core and energy of gamma
rays, and it separates gamma rays from protons. If there are protons, each mini-batch has equally
many events of both particle types. `pixel_backpropagation` describes the network, its head and
its loss. The optimiser is Adam, with weight decay.
"""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from ..core.estimates.feature_table import POOLED_FEATURES
from ..core.estimates.pixel_network import LAYER_SIZES, PixelNetwork
from ..core.numerics.neural_network import NeuralNetwork
from ..engine.threads import single_threaded_libraries
from .adam import draw_weighted_rows, minimise_with_adam
from .event_columns import count_showers
from .pixel_backpropagation import (
    ENERGY_OUTPUT_SCALE,
    PACKET_SIZE,
    POOLED_SCALE,
    PixelWeights,
    TrainingSet,
    compute_gradients,
    evaluate_pixel_network,
)
from .pixel_sample import QUANTISATION_SCALE

# The numbers below are chosen values.

#: A mini-batch has this many packets of each particle type. Threads work on one packet each.
_PACKETS_PER_BATCH = 4
#: Events of each particle type in a mini-batch.
_BATCH_SIZE = _PACKETS_PER_BATCH * PACKET_SIZE
#: Passes over the gamma rays, as far as the next limit allows.
_N_EPOCHS = 40
#: The training ends after about this many pixels of each particle type, which bounds its time.
_MAX_PIXELS = 70e6
#: Adam's learning rate.
_LEARNING_RATE = 0.012
#: Precision of the Gaussian prior on all weights. Against it, each gamma-ray shower counts once.
_WEIGHT_DECAY = 2.0
#: Weight of the cross-entropy against the regression loss. Each particle type has half of it.
_CLASSIFICATION_WEIGHT = 8.0

#: Hidden units of the head.
_N_HEAD_UNITS = 16
#: Standard deviation of the initial weights of the two ReLU layers, times √(number of inputs).
_INITIAL_LAYER_GAIN = 0.7
#: The same for the hidden units of the head.
_INITIAL_HEAD_GAIN = 0.5
#: Factor on the last layer during the training, which makes its weights as large as the others.
_LAST_LAYER_SCALE = 0.6
#: The stored network takes this fraction of the trained correction to the fit. On held-out showers,
#: the rest is only noise.
_STEP_SHRINKAGE = 0.8

#: The inputs' ranges are taken from at most this many events of each particle type.
_MAX_EVENTS_FOR_STATISTICS = 3000
#: Their means and standard deviations are taken from one in this many of those events' pixels.
_PIXEL_STRIDE = 7
#: Lower limit on the standard deviation by which an input is divided, for an unquantised input.
_MIN_INPUT_STD = 0.3
#: Added to the largest value of a pooled unit, so that a unit that is always zero has a range.
_POOLED_RANGE_MARGIN = 0.01


class _InputStatistics(NamedTuple):
    """Properties of the quantised inputs, from a subsample of the events."""

    lower: np.ndarray
    upper: np.ndarray
    #: The matrix that turns [1, inputs] into [1, standardised inputs].
    standardisation: np.ndarray
    n_events: int
    n_pixels: int


def train_pixel_network(
    gammas: TrainingSet, protons: TrainingSet | None, n_threads: int
) -> tuple[PixelNetwork, dict[str, NeuralNetwork]]:
    """Train the pixel network and its head.

    Parameters
    ----------
    gammas
        Gamma rays, with their residuals.
    protons
        Without protons, the network is not trained to separate the particle types.
    n_threads
        The result does not depend on the number of threads.

    Returns
    -------
    network : PixelNetwork
        The layers that each pixel passes.
    heads : dict
        The neural networks that read the pooled units: ``pixel_energy`` and, if there are
        protons, ``pixel_gammaness``.
    """
    training_sets = [gammas] if protons is None else [gammas, protons]
    statistics = _measure_inputs(training_sets)
    weights = _fit_weights(training_sets, statistics, n_threads)

    # The stored network takes inputs that are not quantised.
    weights.first[:, 1:] *= QUANTISATION_SCALE
    network = PixelNetwork(
        lower=statistics.lower / QUANTISATION_SCALE,
        upper=statistics.upper / QUANTISATION_SCALE,
        first=weights.first,
        second=weights.second,
        last=_STEP_SHRINKAGE * weights.last,
    )
    heads = _export_heads(weights, network, training_sets)
    if protons is None:
        del heads["pixel_gammaness"]
    return network, heads


def _measure_inputs(training_sets: Sequence[TrainingSet]) -> _InputStatistics:
    events: list[np.ndarray] = []
    for training_set in training_sets:
        stride = 1 + len(training_set.weights) // _MAX_EVENTS_FOR_STATISTICS
        events.extend(training_set.events["pixel_inputs"][::stride])
    pixels = np.concatenate(events)
    lower = pixels.min(axis=0)
    upper = pixels.max(axis=0)
    mean = pixels[::_PIXEL_STRIDE].mean(axis=0)
    std = np.maximum(pixels[::_PIXEL_STRIDE].std(axis=0), _MIN_INPUT_STD * QUANTISATION_SCALE)

    # An input that never varies is switched off.
    factors = np.where(upper > lower, 1 / std, 0.0)
    standardisation = np.diag(np.append(1, factors)).astype(np.float32)
    standardisation[1:, 0] = -mean * standardisation.diagonal()[1:]
    return _InputStatistics(lower, upper, standardisation, len(events), len(pixels))


def _initialise_weights(rng: np.random.Generator) -> PixelWeights:
    """Return random hidden layers, and output layers of zero, which correct nothing."""

    def draw_layer(n_inputs: int, n_units: int, gain: float) -> np.ndarray:
        matrix = rng.normal(size=(n_units, 1 + n_inputs)) * gain / np.sqrt(n_inputs)
        return matrix.astype(np.float32)

    n_inputs, n_first, n_second, n_y = LAYER_SIZES
    return PixelWeights(
        first=draw_layer(n_inputs, n_first, _INITIAL_LAYER_GAIN),
        second=draw_layer(n_first, n_second, _INITIAL_LAYER_GAIN),
        last=draw_layer(n_second, n_y, gain=0),
        head_hidden=draw_layer(n_second, _N_HEAD_UNITS, _INITIAL_HEAD_GAIN),
        head_output=draw_layer(n_second + _N_HEAD_UNITS, n_units=2, gain=0),
    )


def _fit_weights(
    training_sets: Sequence[TrainingSet], statistics: _InputStatistics, n_threads: int
) -> PixelWeights:
    """Run the optimiser on the gamma rays and, if there is a second set, the protons."""
    gammas = training_sets[0]
    classification_weight = _CLASSIFICATION_WEIGHT / 2 if len(training_sets) > 1 else 0.0
    max_events = _MAX_PIXELS * statistics.n_events / statistics.n_pixels
    n_steps = 1 + int(min(_N_EPOCHS * len(gammas.weights), max_events)) // _BATCH_SIZE

    rng = np.random.default_rng(0)
    # The optimiser works on rescaled weights, in which the first layer takes standardised inputs.
    rescaled = _initialise_weights(rng)
    drawn_rows = []
    for training_set in training_sets:
        rows = draw_weighted_rows(training_set.weights, n_steps * _BATCH_SIZE, rng)
        drawn_rows.append(rows.reshape(n_steps, _PACKETS_PER_BATCH, PACKET_SIZE))

    def actual_weights() -> PixelWeights:
        return rescaled._replace(
            first=rescaled.first @ statistics.standardisation,
            last=_LAST_LAYER_SCALE * rescaled.last,
        )

    def batch_gradients(step: int) -> PixelWeights:
        weights = actual_weights()
        jobs = []
        for training_set, rows in zip(training_sets, drawn_rows, strict=True):
            for packet in rows[step]:
                arguments = (weights, classification_weight, training_set, packet)
                jobs.append(pool.submit(compute_gradients, *arguments))
        by_layer = zip(*(job.result() for job in jobs), strict=True)
        mean = PixelWeights._make(np.sum(packets, axis=0) / _BATCH_SIZE for packets in by_layer)
        # The chain rule, from the actual to the rescaled weights.
        return mean._replace(
            first=mean.first @ statistics.standardisation.T,
            last=_LAST_LAYER_SCALE * mean.last,
        )

    weight_decays = [_WEIGHT_DECAY / count_showers(gammas.events)] * len(rescaled)
    with single_threaded_libraries(), ThreadPoolExecutor(n_threads) as pool:
        minimise_with_adam(rescaled, weight_decays, batch_gradients, n_steps, _LEARNING_RATE)
    return PixelWeights._make(matrix.astype(float) for matrix in actual_weights())


def _export_heads(
    weights: PixelWeights, network: PixelNetwork, training_sets: Sequence[TrainingSet]
) -> dict[str, NeuralNetwork]:
    """Return the head as two ordinary neural networks, one for each of its outputs."""
    pooled = [evaluate_pixel_network(network, part.events).pooled for part in training_sets]
    half_range = _POOLED_RANGE_MARGIN + np.hstack(pooled).max(axis=1)
    lower = np.zeros_like(half_range)
    upper = 2 * half_range

    # A NeuralNetwork maps each input onto x in [-1, 1], so pooled = half_range * (x + 1).
    pooled_columns = slice(1, 1 + len(half_range))
    hidden = weights.head_hidden.copy()
    output = weights.head_output.copy()
    for matrix in (hidden, output):
        matrix[:, pooled_columns] *= POOLED_SCALE * half_range
        matrix[:, 0] += matrix[:, pooled_columns].sum(axis=1)

    log_odds_output, energy_output = np.split(output, 2)
    energy_output = ENERGY_OUTPUT_SCALE * energy_output
    return {
        "pixel_energy": NeuralNetwork(POOLED_FEATURES, lower, upper, hidden, energy_output),
        "pixel_gammaness": NeuralNetwork(POOLED_FEATURES, lower, upper, hidden, log_odds_output),
    }
