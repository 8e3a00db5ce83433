"""A linear solver and an array search for compiled code. Neither allocates memory.

The problems are so small that a call to a library would not be worth its overhead.
"""

import numpy as np

from .compiled import subroutine, unsigned_indices


@subroutine
def solve_symmetric(matrix: np.ndarray, vector: np.ndarray) -> bool:
    """Solve a symmetric, positive definite linear system in place, by Gaussian elimination.

    Such a matrix needs no pivoting, and all its pivots are positive.

    Parameters
    ----------
    matrix
        The coefficients, shape (n, n). They are overwritten with intermediate results.
    vector
        The right-hand side, shape (n,). It is overwritten with the solution.

    Returns
    -------
    bool
        Whether the matrix was positive definite. If not, ``vector`` holds no solution.
    """
    size = len(vector)
    for pivot in range(size):
        if not 0 < matrix[pivot, pivot] < np.inf:
            return False
        for row in range(pivot + 1, size):
            factor = matrix[row, pivot] / matrix[pivot, pivot]
            for column in unsigned_indices(vector):
                matrix[row, column] -= factor * matrix[pivot, column]
            vector[row] -= factor * vector[pivot]

    # The matrix is now upper triangular, and back substitution gives the solution.
    for pivot in range(size - 1, -1, -1):
        vector[pivot] /= matrix[pivot, pivot]
        for row in range(pivot):
            vector[row] -= matrix[row, pivot] * vector[pivot]
    return True


@subroutine
def find_at_least(values: np.ndarray, threshold: float, out: np.ndarray) -> int:
    """Find the values that reach a threshold, like ``np.flatnonzero(values >= threshold)``.

    Parameters
    ----------
    values
        The values to search, shape (n,).
    threshold
        The smallest value that counts.
    out
        An integer array of at least n elements. The indices that were found are written to its
        start, in increasing order.

    Returns
    -------
    int
        The number of indices that were found.
    """
    n_found = 0
    for index in unsigned_indices(values):
        if values[index] >= threshold:
            out[n_found] = index
            n_found += 1
    return n_found
