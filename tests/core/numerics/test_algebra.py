import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from ctapipe_3dmodel.core.numerics.algebra import find_at_least, solve_symmetric

UNIT_FLOATS = st.floats(-1, 1)
ANY_FLOAT32 = st.floats(width=32)


@given(
    root=arrays(float, (8, 8), elements=UNIT_FLOATS),
    solution=arrays(float, 8, elements=UNIT_FLOATS),
    exponents=arrays(float, 8, elements=UNIT_FLOATS),
)
def test_equations_are_solved_whatever_the_units_of_the_unknowns(root, solution, exponents):
    scale = 10 ** (6 * exponents)
    matrix = root @ root.T + 0.01 * np.eye(8)
    vector = scale * (matrix @ solution)
    assert solve_symmetric(matrix * np.outer(scale, scale), vector)
    np.testing.assert_allclose(vector * scale, solution, atol=1e-9)


@given(index=st.integers(0, 7), pivot=st.sampled_from([-1.0, 0.0, np.nan, np.inf]))
def test_a_matrix_that_is_not_positive_definite_is_refused(index, pivot):
    matrix = np.eye(8)
    matrix[index, index] = pivot
    assert not solve_symmetric(matrix, np.ones(8))


@given(values=arrays("f4", st.integers(0, 70), elements=ANY_FLOAT32), threshold=ANY_FLOAT32)
def test_the_values_that_reach_a_threshold_are_listed_in_order(values, threshold):
    indices = np.empty(len(values) + 1, np.int32)
    n_found = find_at_least(values, threshold, indices)
    assert indices[:n_found].tolist() == np.flatnonzero(values >= threshold).tolist()


def test_a_value_that_equals_the_threshold_is_found():
    values = np.array([0.7, 0.6], np.float32)
    assert find_at_least(values, 0.7, np.empty(2, np.int32)) == 1
