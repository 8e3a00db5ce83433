"""Linear algebra on one 8 × 8 matrix, where a call to LAPACK would cost more than the work."""

import math

import numpy as np

from .compiled import subroutine

SIZE = 8


@subroutine
def factorise(matrix: np.ndarray) -> bool:
    """Overwrite the lower triangle with its Cholesky factor, the diagonal inverted.

    Returns whether the matrix was positive definite.
    """
    for row in range(SIZE):
        for column in range(row + 1):
            rest = matrix[row, column]
            for k in range(column):
                rest -= matrix[row, k] * matrix[column, k]
            if column < row:
                matrix[row, column] = rest * matrix[column, column]
            elif 0 < rest < math.inf:
                matrix[row, row] = 1 / math.sqrt(rest)
            else:
                return False
    return True


@subroutine
def solve(factor: np.ndarray, vector: np.ndarray) -> None:
    """Overwrite a vector with the matrix's inverse times it."""
    for row in range(SIZE):
        rest = vector[row]
        for k in range(row):
            rest -= factor[row, k] * vector[k]
        vector[row] = rest * factor[row, row]
    for row in range(SIZE - 1, -1, -1):
        rest = vector[row]
        for k in range(row + 1, SIZE):
            rest -= factor[k, row] * vector[k]
        vector[row] = rest * factor[row, row]
