"""Fitting the pixel network, to what the other networks have left unexplained."""

from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.special import expit
from threadpoolctl import threadpool_limits

from ..core.estimates.feature_table import POOLED_FEATURES
from ..core.estimates.pixel_inputs import PULL, TIME_PULL
from ..core.estimates.pixel_network import LAYER_SIZES, PixelNetwork
from ..core.numerics.neural_network import Features, NeuralNetwork
from .adam import descend, draws
from .pixel_sample import STEPS

#: A step takes so many packets of each particle, of so many events: these stay in the cache.
_PACKETS, _PACKET = 4, 16
#: The fit passes the gamma rays about this often, unless that makes more pixels than this.
_PASSES, _MOST_PIXELS = 40, 70e6
#: The step is taken this far. On held-out showers, the rest is only noise.
_TRUST = 0.8
_RATE, _HEAD_UNITS = 0.012, 16
#: What the particle's -ln L counts for beside the others, and the precision of the weights'
#: prior, against which each shower counts once.
_OF_PARTICLE, _DECAY = 8.0, 2.0
#: Factors that bring the y, the pooled units and the energy's term to the size of the weights.
_Y, _POOL, _ENERGY = 0.6, 4.0, 0.05


class TrainingSet(NamedTuple):
    """Events of one particle. The last two are (quantity, event), for gamma rays only."""

    events: Features
    weights: np.ndarray  # by which they are drawn
    scales: np.ndarray | None = None  # the standard deviations of direction, core and size
    misses: np.ndarray | None = None  # what is left to correct, in those


class _Pass(NamedTuple):
    """Some events' way through the network. Each layer is (1 + unit, pixel)."""

    layers: list[np.ndarray]
    counts: np.ndarray
    pooled: np.ndarray  # (unit, event)
    levers: np.ndarray  # (charge or time, quantity, pixel)
    steps: np.ndarray  # (quantity, event)


def _forward(weights: list[np.ndarray], events: Features, rows: np.ndarray) -> _Pass:
    """Apply three layers, of which the first takes the inputs as they are stored."""
    stored = events["pixel_inputs"][rows]
    counts = np.array([len(own) for own in stored])
    starts, n_pixels = np.cumsum(counts) - counts, counts.sum()
    layers = [np.empty((n_pixels, 1 + LAYER_SIZES[0]), np.float32).T]
    layers += [np.empty((1 + size, n_pixels), np.float32) for size in LAYER_SIZES[1:3]]
    layers[0][1:] = np.concatenate(list(stored)).T
    for layer in layers:
        layer[0] = 1
    for matrix, (below, above) in zip(weights, pairwise(layers), strict=False):
        np.maximum(np.matmul(matrix, below, out=above[1:]), 0, out=above[1:])
    pooled = np.add.reduceat(layers[2][1:], starts, axis=1) / counts.astype(np.float32)
    if events["pixel_levers"][rows[0]] is None:
        return _Pass(layers, counts, pooled, np.empty(0), np.empty(0))
    levers = np.concatenate(list(events["pixel_levers"][rows])).T
    levers, y = levers.astype(np.float32, order="C").reshape(2, 5, -1), weights[2] @ layers[2]
    forces = y[::2] + y[1::2] * _pulls(layers)
    steps = np.add.reduceat(levers[0] * forces[0] + levers[1] * forces[1], starts, axis=1)
    return _Pass(layers, counts, pooled, levers, steps)


def _pulls(layers: list[np.ndarray]) -> np.ndarray:
    return layers[0][[1 + PULL, 1 + TIME_PULL]] / np.float32(STEPS)


def _miss_slopes(misses: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """Return the derivatives of Student's -ln L by a correction to the five quantities."""
    squares = misses * misses
    # Errors far below 0.03°, 5 m and 8 % are not worth more effort than those.
    floors = 2 + (np.array([5e-4, 5e-4, 5, 5, 0.08])[:, None] / scales) ** 2
    spans = floors + np.vstack([squares[:4] + squares[[1, 0, 3, 2]], squares[4]])
    return (-np.array([2, 2, 2, 2, 4])[:, None] * misses / spans).astype(np.float32)


def _gradients(
    weights: list[np.ndarray], of_particle: float, training_set: TrainingSet, rows: np.ndarray
) -> list[np.ndarray]:
    """Return the sums over some events, for three layers and the two of the head."""
    layers, counts, pooled, levers, steps = _forward(weights, training_set.events, rows)
    terms = np.vstack([np.ones_like(pooled[0]), _POOL * pooled])
    units = np.tanh(weights[3] @ terms)
    odds, energy = weights[4] @ (both := np.vstack([terms, units]))
    is_gamma = training_set.misses is not None
    by_out = np.array([of_particle * (expit(odds) - is_gamma), 0 * energy], np.float32)

    by_y = None
    if training_set.misses is not None and training_set.scales is not None:
        scales = training_set.scales[:, rows]
        steps[4] += _ENERGY * energy / scales[4]
        by_step = _miss_slopes(training_set.misses[:, rows] - steps, scales)
        by_out[1] = by_step[4] * _ENERGY / scales[4]
        by_y = (levers * by_step.repeat(counts, axis=1)).sum(axis=1).repeat(2, axis=0)
        by_y[1::2] *= _pulls(layers)

    by_both = weights[4].T @ by_out
    by_units = by_both[len(terms) :] * (1 - units * units)
    by_pooled = _POOL * (by_both[: len(terms)] + weights[3].T @ by_units)[1:]
    second = (by_pooled / counts.astype(np.float32)).repeat(counts, axis=1)
    if by_y is not None:
        second += weights[2][:, 1:].T @ by_y
    second *= layers[2][1:] > 0
    first = weights[1][:, 1:].T @ second
    first *= layers[1][1:] > 0
    last = 0 * weights[2] if by_y is None else by_y @ layers[2].T
    return [first @ layers[0].T, second @ layers[1].T, last, by_units @ terms.T, by_out @ both.T]


def look(network: PixelNetwork, events: Features) -> tuple[np.ndarray, np.ndarray]:
    """Return the pooled units and, of gamma rays, the steps in standard deviations."""
    weights = [layer.astype(np.float32) for layer in network[2:]]
    weights[0][:, 1:] /= STEPS
    n_events = len(events["pixel_inputs"])
    packets = np.array_split(np.arange(n_events), 1 + n_events // _PACKET)
    found = [_forward(weights, events, rows)[2::2] for rows in packets]
    return np.hstack([pooled for pooled, _ in found]), np.hstack([steps for _, steps in found])


def train_pixels(
    gammas: TrainingSet, protons: TrainingSet | None, n_threads: int
) -> tuple[PixelNetwork, dict[str, NeuralNetwork]]:
    """Return the pixel network, and the networks that read its pooled units."""
    training_sets, rng = (
        [gammas] if protons is None else [gammas, protons],
        np.random.default_rng(0),
    )
    some = [own.events["pixel_inputs"][:: 1 + len(own.weights) // 3000] for own in training_sets]
    stored = np.concatenate([inputs for own in some for inputs in own])
    lower, upper = stored.min(axis=0), stored.max(axis=0)
    mean, spread = stored[::7].mean(axis=0), np.maximum(stored[::7].std(axis=0), 0.3 * STEPS)
    # The first layer is learned on standardised inputs, which this matrix makes.
    standard = np.diag(np.append(1, (upper > lower) / spread)).astype(np.float32)
    standard[1:, 0] = -mean * standard.diagonal()[1:]

    shapes = [
        *pairwise(LAYER_SIZES),
        (LAYER_SIZES[2], _HEAD_UNITS),
        (LAYER_SIZES[2] + _HEAD_UNITS, 2),
    ]
    layers = [
        (rng.normal(size=(units, 1 + inputs)) * start / np.sqrt(inputs)).astype(np.float32)
        for (inputs, units), start in zip(shapes, (0.7, 0.7, 0, 0.5, 0), strict=True)
    ]
    size = _PACKETS * _PACKET
    n_drawn = min(_PASSES * len(gammas.weights), _MOST_PIXELS * sum(map(len, some)) / len(stored))
    n_steps = 1 + int(n_drawn) // size
    rows = [
        draws(own.weights, n_steps * size, rng).reshape(n_steps, _PACKETS, -1)
        for own in training_sets
    ]
    of_particle = _OF_PARTICLE / 2 * (protons is not None)

    def in_use() -> list[np.ndarray]:
        return [layers[0] @ standard, layers[1], _Y * layers[2], *layers[3:]]

    def gradients(step: int) -> list[np.ndarray]:
        weights = in_use()
        packets = [
            (own, p) for own, drawn in zip(training_sets, rows, strict=True) for p in drawn[step]
        ]
        parts = pool.map(lambda packet: _gradients(weights, of_particle, *packet), packets)
        out = [np.sum(own, axis=0) / size for own in zip(*parts, strict=True)]
        return [out[0] @ standard.T, out[1], _Y * out[2], *out[3:]]

    tie = _DECAY / len(np.unique(gammas.events["shower"]))
    # The matrices are too small for the threads of BLAS, so ours take a packet each.
    with threadpool_limits(1), ThreadPoolExecutor(n_threads) as pool:
        descend(layers, [tie] * len(layers), gradients, n_steps, _RATE)

    first, second, last, hidden, output = (layer.astype(float) for layer in in_use())
    first[:, 1:] *= STEPS
    network = PixelNetwork(lower / STEPS, upper / STEPS, first, second, _TRUST * last)
    # A Network maps its inputs' range, which is from 0 to twice the greatest, onto ±1.
    half = 0.01 + np.hstack([look(network, o.events)[0] for o in training_sets]).max(axis=1)
    for layer in (hidden, output):
        layer[:, 1 : 1 + len(half)] *= _POOL * half
        layer[:, 0] += layer[:, 1 : 1 + len(half)].sum(axis=1)
    outputs = {"pixel_energy": _ENERGY * output[1:]}
    outputs |= {} if protons is None else {"pixel_gammaness": output[:1]}
    heads = {
        name: NeuralNetwork(POOLED_FEATURES, 0 * half, 2 * half, hidden, o)
        for name, o in outputs.items()
    }
    return network, heads
