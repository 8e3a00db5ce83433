import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from ctapipe_3dmodel.core.numerics.algebra import find_at_least, solve_symmetric

UNIT = st.floats(-1, 1)


@given(arrays(float, (8, 8), elements=UNIT), arrays(float, (2, 8), elements=UNIT))
def test_equations_are_solved_whatever_the_units_of_the_unknowns(root, rows):
    answer, scale = rows[0], 10 ** (6 * rows[1])
    matrix = root @ root.T + 0.01 * np.eye(8)
    vector = scale * (matrix @ answer)
    assert solve_symmetric(matrix * np.outer(scale, scale), vector)
    np.testing.assert_allclose(vector * scale, answer, atol=1e-9)


@given(st.integers(0, 7), st.sampled_from([-1.0, 0.0, np.nan, np.inf]))
def test_a_matrix_that_is_not_positive_definite_is_refused(place, value):
    matrix = np.eye(8)
    matrix[place, place] = value
    assert not solve_symmetric(matrix, np.ones(8))


@given(arrays("f4", st.integers(0, 70), elements=st.floats(width=32)), st.floats(width=32))
def test_the_values_that_reach_a_limit_are_listed_in_order(values, least):
    out = np.empty(len(values) + 1, np.int32)
    assert (
        out[: find_at_least(values, least, out)].tolist()
        == np.flatnonzero(values >= least).tolist()
    )
