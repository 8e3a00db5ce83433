"""The small neural networks of a calibration: one hidden layer of tanh units, plus linear terms.

Each input is mapped linearly from its training range onto -1 ≤ x ≤ 1, and clipped beyond it, so
that a network never extrapolates. With the weight matrices ``hidden`` and ``output``,

    h = tanh(hidden · [1, x]),    result = output · [1, x, h].

`NeuralNetwork` evaluates this in plain NumPy, for many events. `evaluate_network` does the same
in compiled code, for one event. The calibration's pixel network has another form, and is in
``estimates.pixel_network``.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from .compiled import subroutine, unsigned_indices

#: Named columns, each with one value for each event.
Features = Mapping[str, np.ndarray]
#: Degrees of freedom of the Student-t losses with which the networks are trained. It is a chosen
#: value: fewer degrees reduce the influence of outliers, and use Gaussian data less efficiently.
STUDENT_T_DEGREES = 4.0

#: The size of one network, and where it lies in the arrays of `PackedNetworks`.
_LAYOUT_DTYPE = np.dtype(
    [
        ("n_inputs", "i8"),  # Number of features that the network reads.
        ("n_units", "i8"),  # Number of hidden units.
        ("n_outputs", "i8"),  # Number of results; 0 if the network is absent.
        ("first_column", "i8"),  # Index of its first entry in ``columns``.
        ("first_weight", "i8"),  # Index of its first entry in ``weights``.
    ]
)


class NeuralNetwork(NamedTuple):
    """One trained network. The field names are the keys in a calibration file."""

    #: The names of the features that the network reads.
    inputs: tuple[str, ...]
    #: The lower end of each input's training range, shape (n_inputs,).
    lower: np.ndarray
    #: The upper end of each input's training range, shape (n_inputs,).
    upper: np.ndarray
    #: Bias and weights of the hidden units, shape (n_units, 1 + n_inputs).
    hidden: np.ndarray
    #: Bias and weights of the outputs, shape (n_outputs, 1 + n_inputs + n_units).
    output: np.ndarray

    def __call__(self, features: Features) -> np.ndarray:
        """Evaluate the network for many events.

        Parameters
        ----------
        features
            A column of shape (n_events,) for each name in ``inputs``.

        Returns
        -------
        np.ndarray
            The results, shape (n_outputs, n_events).
        """
        values = np.array([features[name] for name in self.inputs], float).T
        scaled = (2 * values - self.lower - self.upper) / (self.upper - self.lower)
        clipped = np.clip(scaled, -1, 1)
        linear_terms = np.vstack([np.ones(len(values)), clipped.T])
        activations = np.tanh(self.hidden @ linear_terms)
        return self.output @ np.vstack([linear_terms, activations])


class PackedNetworks(NamedTuple):
    """Several networks in a few flat arrays, which is a form that compiled code can take."""

    #: One `_LAYOUT_DTYPE` record for each network.
    layouts: np.ndarray
    #: For each input of each network, its index among an event's feature values.
    columns: np.ndarray
    #: For each network in turn: ``lower``, ``upper``, ``hidden`` and ``output``, row by row.
    weights: np.ndarray
    #: The length of a workspace with which `evaluate_network` can evaluate any of the networks.
    workspace_size: int

    @classmethod
    def from_networks(
        cls,
        networks: Sequence[NeuralNetwork | None],
        feature_names: Sequence[str],
    ) -> "PackedNetworks":
        """Pack a list of networks. Compiled code refers to each by its index in this list.

        Parameters
        ----------
        networks
            The networks, with None for one that the calibration does not have.
        feature_names
            The names of an event's feature values, in their order. They must include the inputs
            of all networks.
        """
        layouts = np.zeros(len(networks), _LAYOUT_DTYPE)
        columns: list[int] = []
        weights = np.empty(0)
        for layout, network in zip(layouts, networks, strict=True):
            if network is None:
                continue
            layout["n_inputs"] = len(network.inputs)
            layout["n_units"] = len(network.hidden)
            layout["n_outputs"] = len(network.output)
            layout["first_column"] = len(columns)
            layout["first_weight"] = len(weights)
            columns.extend(feature_names.index(name) for name in network.inputs)
            parts = (weights, network.lower, network.upper, network.hidden, network.output)
            weights = np.concatenate([part.ravel() for part in parts])

        workspace_sizes = layouts["n_outputs"] + 1 + layouts["n_inputs"] + layouts["n_units"]
        return cls(layouts, np.array(columns, np.int64), weights, int(workspace_sizes.max()))


@subroutine
def has_network(networks: PackedNetworks, index: int) -> bool:
    """Tell whether one of the packed networks is present.

    Parameters
    ----------
    networks
        The packed networks.
    index
        The index of the network.
    """
    return networks.layouts[index].n_outputs > 0


@subroutine
def evaluate_network(
    networks: PackedNetworks,
    index: int,
    feature_values: np.ndarray,
    workspace: np.ndarray,
) -> float:
    """Evaluate one network for one event. The twin in plain NumPy is `NeuralNetwork.__call__`.

    Parameters
    ----------
    networks
        The packed networks.
    index
        The index of the network.
    feature_values
        The event's features, in the order of the names with which the networks were packed.
    workspace
        An array of length ``networks.workspace_size``. All outputs are written to its start.

    Returns
    -------
    float
        The first output. An absent network gives 0, and leaves the workspace as it is.
    """
    layout = networks.layouts[index]
    if layout.n_outputs == 0:
        return 0.0
    n_inputs = layout.n_inputs
    weights = networks.weights[layout.first_weight :]

    # After the outputs, the workspace holds the vector [1, x, h] of the module's docstring.
    terms = workspace[layout.n_outputs :][: 1 + n_inputs + layout.n_units]
    terms[0] = 1.0
    hidden_units = terms[1 + n_inputs :]
    for i in range(n_inputs):
        lower = weights[i]
        upper = weights[n_inputs + i]
        value = feature_values[networks.columns[layout.first_column + i]]
        terms[1 + i] = _clip_to_unit_range((2 * value - lower - upper) / (upper - lower))

    first_hidden_weight = 2 * n_inputs
    _multiply_flat_matrix(weights[first_hidden_weight:], terms[: 1 + n_inputs], hidden_units)
    for unit in unsigned_indices(hidden_units):
        hidden_units[unit] = math.tanh(hidden_units[unit])

    first_output_weight = first_hidden_weight + len(hidden_units) * (1 + n_inputs)
    _multiply_flat_matrix(weights[first_output_weight:], terms, workspace[: layout.n_outputs])
    return workspace[0]


@subroutine
def distance_from_training_range(
    networks: PackedNetworks,
    index: int,
    feature_values: np.ndarray,
) -> float:
    """Compute how far an event's features lie outside the training range of one network.

    Parameters
    ----------
    networks
        The packed networks.
    index
        The index of the network.
    feature_values
        The event's features, in the order of the names with which the networks were packed.

    Returns
    -------
    float
        The Euclidean distance from the box of the training ranges, with each input in units of
        the width of its range. It is 0 inside the box, and for an absent network.
    """
    layout = networks.layouts[index]
    n_inputs = layout.n_inputs
    weights = networks.weights[layout.first_weight :]
    squared_distance = 0.0
    for i in range(n_inputs):
        value = feature_values[networks.columns[layout.first_column + i]]
        lower = weights[i]
        upper = weights[n_inputs + i]
        overshoot = max(lower - value, value - upper, 0.0)
        squared_distance += (overshoot / (upper - lower)) ** 2
    return squared_distance**0.5


@subroutine
def _clip_to_unit_range(value: float) -> float:
    """Clip to ±1. Unlike `vector_math.clip` this keeps NaN, which must reach the result."""
    if value < -1:
        return -1.0
    if value > 1:
        return 1.0
    return value


@subroutine
def _multiply_flat_matrix(matrix: np.ndarray, vector: np.ndarray, out: np.ndarray) -> None:
    """Set ``out`` to matrix · vector, for a matrix that is stored row by row in a flat array."""
    for row in range(len(out)):
        total = 0.0
        matrix_row = matrix[row * len(vector) :]
        for column in unsigned_indices(vector):
            total += matrix_row[column] * vector[column]
        out[row] = total
