"""A smooth function of a few features: linear terms plus one layer of tanh units."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from .compiled import f32, subroutine, unsigned_indices
from .vector_math import exp

Features = Mapping[str, np.ndarray]
#: Degrees of freedom of the Student distributions that make training robust.
STUDENT_T_DEGREES = 4.0

_LAYOUT = np.dtype(
    [(name, "i8") for name in ("n_inputs", "n_units", "n_outputs", "first_column", "first_weight")]
)


class NeuralNetwork(NamedTuple):
    """Inputs are held to the range they were learned on, which is mapped onto ±1."""

    inputs: tuple[str, ...]
    lower: np.ndarray
    upper: np.ndarray
    hidden: np.ndarray  # (unit, [1, inputs])
    output: np.ndarray  # (output, [1, inputs, units])

    def __call__(self, features: Features) -> np.ndarray:
        """Return one row for each output, one column for each event. `run` is the kernel."""
        values = np.array([features[name] for name in self.inputs], float).T
        x = np.clip((2 * values - self.lower - self.upper) / (self.upper - self.lower), -1, 1).T
        terms = np.vstack([np.ones(len(values)), x])
        return self.output @ np.vstack([terms, np.tanh(self.hidden @ terms)])


class PackedNetworks(NamedTuple):
    """Several networks, as compiled code reads them."""

    layouts: np.ndarray  # one for each; all 0 if it is absent
    columns: np.ndarray  # where their inputs stand among an event's numbers
    weights: np.ndarray
    workspace_size: int  # the numbers that any of them needs to work in


def pack(networks: Sequence[NeuralNetwork | None], names: Sequence[str]) -> PackedNetworks:
    """Join networks whose inputs are among numbers of the given names."""
    layouts, columns, weights = np.zeros(len(networks), _LAYOUT), list[int](), [np.empty(0)]
    for index, network in enumerate(networks):
        if network is not None:
            sizes = len(network.inputs), len(network.hidden), len(network.output)
            layouts[index] = *sizes, len(columns), sum(map(len, weights))
            columns += map(names.index, network.inputs)
            weights += [part.ravel() for part in network[1:]]
    workspace_size = 1 + (layouts["n_inputs"] + layouts["n_units"] + layouts["n_outputs"]).max()
    return PackedNetworks(
        layouts, np.array(columns, np.int64), np.concatenate(weights), int(workspace_size)
    )


@subroutine
def _multiply(matrix: np.ndarray, vector: np.ndarray, out: np.ndarray) -> None:
    for row in range(len(out)):
        total, weights = 0.0, matrix[row * len(vector) :]
        for k in unsigned_indices(vector):
            total += weights[k] * vector[k]
        out[row] = total


@subroutine
def run(packed: PackedNetworks, index: int, numbers: np.ndarray, work: np.ndarray) -> float:
    """Put one network's outputs for an event at the start of ``work``, and return the first.

    That of an absent network is 0.
    """
    layout = packed.layouts[index]
    if layout.n_outputs == 0:
        return 0.0
    n, weights = layout.n_inputs, packed.weights[layout.first_weight :]
    terms = work[layout.n_outputs :][: 1 + n + layout.n_units]
    terms[0], units = 1.0, terms[1 + n :]
    for k in range(n):
        lower, upper = weights[k], weights[n + k]
        x = (2 * numbers[packed.columns[layout.first_column + k]] - lower - upper) / (upper - lower)
        terms[k + 1] = -1.0 if x < -1 else 1.0 if x > 1 else x
    _multiply(weights[2 * n :], terms[: 1 + n], units)
    for unit in unsigned_indices(units):
        units[unit] = 1 - 2 / (1 + exp(f32(2 * units[unit])))  # tanh
    _multiply(weights[2 * n + len(units) * (1 + n) :], terms, work[: layout.n_outputs])
    return work[0]


@subroutine
def excess(packed: PackedNetworks, index: int, numbers: np.ndarray) -> float:
    """Return how far an event's inputs lie beyond a network's range, in units of that range."""
    layout, total = packed.layouts[index], 0.0
    n, weights = layout.n_inputs, packed.weights[layout.first_weight :]
    for k in range(n):
        x, lower, upper = (
            numbers[packed.columns[layout.first_column + k]],
            weights[k],
            weights[n + k],
        )
        total += (max(lower - x, x - upper, 0.0) / (upper - lower)) ** 2
    return total**0.5
