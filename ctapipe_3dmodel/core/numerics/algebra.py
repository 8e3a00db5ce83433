"""Linear equations and searches that are too small to be worth a call to a library."""

import numpy as np

from .compiled import f32, subroutine, unsigned_indices


@subroutine
def solve_symmetric(matrix: np.ndarray, vector: np.ndarray) -> bool:
    """Overwrite a vector with a symmetric matrix's inverse times it, by Gaussian elimination.

    Returns whether the matrix, which is spoilt, was positive definite.
    """
    n = len(vector)
    for k in range(n):
        if not 0 < matrix[k, k] < np.inf:
            return False
        for row in range(k + 1, n):
            factor = matrix[row, k] / matrix[k, k]
            for column in unsigned_indices(vector):
                matrix[row, column] -= factor * matrix[k, column]
            vector[row] -= factor * vector[k]
    for k in range(n - 1, -1, -1):
        vector[k] /= matrix[k, k]
        for row in range(k):
            vector[row] -= matrix[row, k] * vector[k]
    return True


@subroutine
def find_at_least(values: np.ndarray, least: float, out: np.ndarray) -> int:
    """List the places of the float32 values that reach a limit, and return how many they are."""
    count, limit = 0, f32(least)
    for place in unsigned_indices(values):
        if values[place] >= limit:
            out[count], count = place, count + 1
    return count
