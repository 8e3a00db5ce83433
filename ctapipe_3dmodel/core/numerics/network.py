"""A smooth function of a few features: linear terms plus one layer of tanh units."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from .compiled import kernel

Features = Mapping[str, np.ndarray]
#: Degrees of freedom of the Student distributions that make training robust.
STUDENT_TAIL = 4.0


class Network(NamedTuple):
    """Inputs are held to the range they were learned on, which is mapped onto ±1."""

    inputs: tuple[str, ...]
    lower: np.ndarray
    upper: np.ndarray
    hidden: np.ndarray  # (unit, [1, inputs])
    output: np.ndarray  # (output, [1, inputs, units])

    def __call__(self, features: Features) -> np.ndarray:
        """Return one row for each output, one column for each event."""
        rows = [features[name] for name in self.inputs]
        values = np.concatenate(rows, dtype=float).reshape(len(rows), -1)
        out, work = np.empty((len(self.output), values.shape[1])), np.empty(self.output.shape[1])
        _apply(values, self.lower, self.upper, self.hidden, self.output, work, out)
        return out


# Compiled, since BLAS rounds an event differently in batches of different sizes.
@kernel
def _apply(
    values: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    hidden: np.ndarray,
    output: np.ndarray,
    terms: np.ndarray,
    out: np.ndarray,
) -> None:
    n_linear = len(values) + 1
    for event in range(values.shape[1]):
        terms[0] = 1.0
        for k in range(len(values)):
            x = (2 * values[k, event] - lower[k] - upper[k]) / (upper[k] - lower[k])
            terms[k + 1] = -1.0 if x < -1 else 1.0 if x > 1 else x
        for unit in range(len(hidden)):
            total = 0.0
            for k in range(n_linear):
                total += hidden[unit, k] * terms[k]
            terms[n_linear + unit] = math.tanh(total)
        for row in range(len(output)):
            total = 0.0
            for k in range(len(terms)):
                total += output[row, k] * terms[k]
            out[row, event] = total
