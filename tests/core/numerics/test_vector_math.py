import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

from ctapipe_3dmodel.core.numerics.compiled import kernel
from ctapipe_3dmodel.core.numerics.vector_math import clip, exp, is_finite, log, normal_cdf

RESULT_DTYPE = np.dtype(
    [(name, "f8") for name in ("exp", "log", "is_finite", "factor", "exponent", "log_derivative")]
)


@kernel
def _evaluate_all_functions(arguments, results):
    x = arguments[0]
    result = results[0]
    result.exp = exp(x)
    result.log = log(x)
    result.is_finite = is_finite(x)
    result.factor, result.exponent, result.log_derivative = normal_cdf(x)


def evaluate_compiled(x, precision):
    results = np.empty(1, RESULT_DTYPE)
    _evaluate_all_functions(np.array([x], precision), results)
    return results[0]


@pytest.mark.parametrize(
    ("x", "expected"), [(1e308, True), (math.nan, False), (math.inf, False), (-math.inf, False)]
)
def test_finiteness_survives_the_compilers_options(x, expected):
    assert evaluate_compiled(x, "f8")["is_finite"] == expected


@pytest.mark.parametrize(("precision", "max_x", "error"), [("f4", 80, 1e-5), ("f8", 600, 2e-12)])
@given(fraction=st.floats(-1, 1))
def test_exp_and_log_agree_with_libm(precision, max_x, error, fraction):
    x = float(np.array(fraction * max_x, precision))
    exponential = evaluate_compiled(x, precision)["exp"]
    assert exponential == pytest.approx(math.exp(x), rel=error, abs=0)
    logarithm = evaluate_compiled(math.exp(x), precision)["log"]
    assert logarithm == pytest.approx(x, rel=error / 10, abs=error / 10)


def test_single_precision_exp_and_log_are_good_to_their_last_bits_near_1():
    for x in np.linspace(0.5, 2, 200, dtype=np.float32).tolist():
        result = evaluate_compiled(x, "f4")
        assert result["exp"] == pytest.approx(math.exp(x), rel=3e-7)
        assert result["log"] == pytest.approx(math.log(x), rel=3e-7)


@pytest.mark.parametrize("sign", [-1, 1])
def test_single_precision_exp_clips_its_argument(sign):
    result = evaluate_compiled(sign * 1000, "f4")["exp"]
    assert result == pytest.approx(math.exp(sign * 80), rel=1e-5, abs=0)


def test_clip_gives_the_lower_limit_for_nan():
    assert [clip(x, 1.0, 2.0) for x in (0.0, 1.5, 3.0, math.nan)] == [1.0, 1.5, 2.0, 1.0]


@given(st.floats(-300, 40))
def test_normal_distribution_agrees_with_scipy_far_into_its_tail(x):
    result = evaluate_compiled(x, "f8")
    log_cdf = math.log(result["factor"]) + result["exponent"]
    assert log_cdf == pytest.approx(norm.logcdf(x), abs=5e-5)
    log_derivative = math.exp(norm.logpdf(x) - norm.logcdf(x))
    assert result["log_derivative"] == pytest.approx(log_derivative, rel=5e-5, abs=1e-10)
