import math

import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from scipy.stats import norm

from ctapipe_3dmodel.core.numerics.normal_distribution import log_normal_cdf


@given(st.floats(-300, 40))
@example(-29.999)
@example(-30.0)
def test_normal_distribution_agrees_with_scipy_far_into_its_tail(x):
    log_cdf, log_derivative = log_normal_cdf(x)
    assert log_cdf == pytest.approx(norm.logcdf(x), abs=1e-9)
    expected_derivative = math.exp(norm.logpdf(x) - norm.logcdf(x))
    assert log_derivative == pytest.approx(expected_derivative, rel=1e-9)
