import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

from ctapipe_3dmodel.core.numerics.compiled import kernel
from ctapipe_3dmodel.core.numerics.vector_math import exp, is_finite, log, normal_cdf

PRECISIONS = [("f4", 80, 1e-5), ("f8", 600, 2e-12)]


@kernel
def _all(x, out):
    out[0], out[1], out[2] = exp(x[0]), log(x[0]), is_finite(x[0])
    out[3], out[4], out[5] = normal_cdf(x[0])


def compiled(x, precision):
    _all(np.array([x], precision), out := np.empty(6))
    return out


def test_finiteness_survives_the_compilers_options():
    assert [compiled(x, "f8")[2] for x in (1e308, math.nan, math.inf, -math.inf)] == [1, 0, 0, 0]


@pytest.mark.parametrize(("precision", "reach", "error"), PRECISIONS)
@given(share=st.floats(-1, 1))
def test_exp_and_log_agree_with_libm(precision, reach, error, share):
    x = float(np.array(share * reach, precision))
    assert compiled(x, precision)[0] == pytest.approx(math.exp(x), rel=error, abs=0)
    assert compiled(math.exp(x), precision)[1] == pytest.approx(x, rel=error / 10, abs=error / 10)


@given(st.floats(-300, 40))
def test_normal_distribution_agrees_with_scipy_far_into_its_tail(x):
    factor, exponent, slope = compiled(x, "f8")[3:]
    assert math.log(factor) + exponent == pytest.approx(norm.logcdf(x), abs=5e-5)
    assert slope == pytest.approx(math.exp(norm.logpdf(x) - norm.logcdf(x)), rel=5e-5, abs=1e-10)
