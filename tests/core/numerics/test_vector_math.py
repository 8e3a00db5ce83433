import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ctapipe_3dmodel.core.numerics.compiled import kernel
from ctapipe_3dmodel.core.numerics.vector_math import clip, exp, is_finite, log


@kernel
def compiled_exp(x):
    return exp(x)


@kernel
def compiled_log(x):
    return log(x)


@kernel
def compiled_is_finite(x):
    return is_finite(x)


@pytest.mark.parametrize(
    ("x", "expected"), [(1e308, True), (math.nan, False), (math.inf, False), (-math.inf, False)]
)
def test_finiteness_survives_the_compilers_options(x, expected):
    assert compiled_is_finite(x) == expected


@given(st.floats(-600, 600))
def test_exp_and_log_agree_with_libm(x):
    assert compiled_exp(x) == pytest.approx(math.exp(x), rel=1e-12, abs=0)
    assert compiled_log(math.exp(x)) == pytest.approx(x, rel=2e-13, abs=2e-13)


def test_the_series_hold_over_their_whole_ranges():
    for x in np.linspace(0.5, 2, 200):
        assert compiled_exp(x) == pytest.approx(math.exp(x), rel=1e-12, abs=0)
        assert compiled_log(x) == pytest.approx(math.log(x), rel=1e-12, abs=0)


@pytest.mark.parametrize("sign", [-1, 1])
def test_exp_clips_its_argument(sign):
    assert compiled_exp(sign * 1000.0) == pytest.approx(math.exp(sign * 700), rel=1e-12, abs=0)


def test_clip_gives_the_lower_limit_for_nan():
    assert [clip(x, 1.0, 2.0) for x in (0.0, 1.5, 3.0, math.nan)] == [1.0, 1.5, 2.0, 1.0]
