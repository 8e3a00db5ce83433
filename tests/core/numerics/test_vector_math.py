import math

import numba
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

from ctapipe_3dmodel.core.numerics import vector_math
from ctapipe_3dmodel.core.numerics.compiled import OPTIONS

exp, log, normal_cdf = (
    numba.njit(**OPTIONS)(f) for f in (vector_math.exp, vector_math.log, vector_math.normal_cdf)
)


def test_finiteness_survives_the_compilers_options():
    is_finite = numba.njit(**OPTIONS)(vector_math.is_finite)
    assert [is_finite(x) for x in (1e308, math.nan, math.inf, -math.inf)] == [
        True,
        False,
        False,
        False,
    ]


@given(st.floats(-600, 600))
def test_exp_agrees_with_libm(x):
    assert exp(x) == pytest.approx(math.exp(x), rel=2e-12, abs=0)


@given(st.floats(1e-300, 1e300))
def test_log_agrees_with_libm(x):
    assert log(x) == pytest.approx(math.log(x), rel=1e-12, abs=1e-13)


@given(st.floats(-300, 40))
def test_normal_distribution_agrees_with_scipy_far_into_its_tail(x):
    factor, exponent, slope = normal_cdf(x)
    assert math.log(factor) + exponent == pytest.approx(norm.logcdf(x), abs=2e-9)
    assert slope == pytest.approx(math.exp(norm.logpdf(x) - norm.logcdf(x)), rel=1e-8, abs=1e-20)
