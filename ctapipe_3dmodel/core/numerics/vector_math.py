"""Elementary functions without calls or branches, so that loops over them vectorise.

The C library's versions are opaque calls that force one pixel at a time. Each of these
works in the precision of its argument: to about 2e-7 in float32 and 1e-12 in float64,
relative. The normal distribution is good to 1e-5 in both.
"""

import math
from functools import partial
from typing import Any

import numba
import numpy as np
from numba.extending import overload
from scipy.special import erfcx

from .compiled import OPTIONS, f32, inlined, subroutine

_LN2 = math.log(2)
_MANTISSA_BITS = 52
_EXPONENT_BIAS = 1023
_SQRT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
_SINGLE_SQRT_HALF_BITS = f32(math.sqrt(0.5)).view(np.int32)
_LARGEST_EXPONENT = 600.0


def _tail_coefficients() -> np.ndarray:
    """Return P with Φ(-x) = t P(t) exp(-x²/2), t = 1 / (1 + x/4), highest power first."""

    def exact(t: np.ndarray) -> np.ndarray:
        return 0.5 * erfcx(4 * (1 / t - 1) / math.sqrt(2)) / t

    series = np.polynomial.Chebyshev.interpolate(exact, 7, domain=[0, 1])
    return series.convert(kind=np.polynomial.Polynomial).coef[::-1].astype(np.float32)


_TAIL = _tail_coefficients()


@subroutine
def is_finite(x: float) -> bool:
    """Tell whether x is finite. numba's own test, of x - x, does not survive reordered sums."""
    return abs(x) < math.inf


@subroutine
def larger(a: Any, b: Any) -> Any:
    """Return a if it exceeds b, else b. Unlike `max`, it is one vector instruction."""
    return a if a > b else b


@subroutine
def smaller(a: Any, b: Any) -> Any:
    """Return a if it is less than b, else b."""
    return a if a < b else b


@subroutine
def clip(x: Any, low: Any, high: Any) -> Any:
    """Return x held between two limits; the lower one for NaN."""
    return smaller(larger(x, low), high)


@subroutine
def like(x: float, row: np.ndarray) -> Any:
    """Return a number in the precision of a row of pixels."""
    return row.dtype.type(x)


def exp(x: Any) -> Any:
    """Return e^x. Compiled code holds x to ±600, or ±80 in float32."""
    return np.exp(x)


def log(x: Any) -> Any:
    """Return ln x for a positive, finite x."""
    return np.log(x)


def _double_exp(x: Any) -> float:
    x = clip(x, -_LARGEST_EXPONENT, _LARGEST_EXPONENT)
    doublings = np.floor(x * (1 / _LN2) + 0.5)
    r = x - doublings * _LN2
    s = r * r
    even = 1 + s * (1 / 2 + s * (1 / 24 + s * (1 / 720 + s * (1 / 40320 + s * (1 / 3628800)))))
    odd = 1 + s * (1 / 6 + s * (1 / 120 + s * (1 / 5040 + s * (1 / 362880))))
    # Adding 2^52 leaves an integer in the low bits, without a conversion that AVX2 lacks.
    biased = np.float64(doublings + (2.0**_MANTISSA_BITS + _EXPONENT_BIAS)).view(np.int64)
    return (even + r * odd) * np.int64(biased << _MANTISSA_BITS).view(np.float64)


def _single_exp(x: float) -> float:
    x = clip(x, f32(-80), f32(80))
    doublings = np.floor(x * f32(1.442695041) + f32(0.5))
    r = x - doublings * f32(0.693147181)
    series = f32(1) + r * (
        f32(0.5)
        + r * (f32(0.1666642) + r * (f32(0.04166635) + r * (f32(0.008375) + r * f32(0.001394))))
    )
    biased = f32(doublings + f32(8388735)).view(np.int32)  # 2^23 + 127
    return (f32(1) + r * series) * np.int32(biased << 23).view(np.float32)


def _double_log(x: float) -> float:
    bits = np.float64(x).view(np.int64)
    doublings = (bits - _SQRT_HALF_BITS) >> _MANTISSA_BITS
    mantissa = np.int64(bits - (doublings << _MANTISSA_BITS)).view(np.float64)
    r = (mantissa - 1) / (mantissa + 1)
    s = r * r
    series = 1 / 7 + s * (1 / 9 + s * (1 / 11 + s * (1 / 13 + s * (1 / 15))))
    return np.int32(doublings) * _LN2 + 2 * r * (1 + s * (1 / 3 + s * (1 / 5 + s * series)))


def _single_log(x: float) -> Any:
    bits = f32(x).view(np.int32)
    doublings = np.int32(np.int32(bits - _SINGLE_SQRT_HALF_BITS) >> 23)
    mantissa = np.int32(bits - np.int32(doublings << 23)).view(np.float32)
    r = (mantissa - f32(1)) / (mantissa + f32(1))
    s = r * r
    series = f32(2) + s * (f32(0.6666676) + s * (f32(0.399775) + s * f32(0.2987)))
    return f32(doublings) * f32(0.693147181) + r * series


_overload = partial(overload, jit_options=OPTIONS | {"forceinline": True}, strict=False)
_overload(exp)(lambda x: _single_exp if x == numba.float32 else _double_exp)
_overload(log)(lambda x: _single_log if x == numba.float32 else _double_log)


@inlined
def normal_cdf(x: float) -> tuple[float, float, float]:
    """Return (f, e, m): the normal distribution Φ(x) = f exp(e), and m = d ln Φ / dx.

    Split so, Φ does not underflow however negative x is.
    """
    t = f32(1) / (f32(1) + f32(0.25) * abs(x))
    tail = _TAIL[0] * t
    for power in range(1, len(_TAIL)):
        tail = (tail + _TAIL[power]) * t
    exponent = f32(-0.5) * x * x
    gauss = exp(larger(exponent, f32(-25)))
    factor = tail if x < f32(0) else f32(1) - tail * gauss
    density = (f32(1) if x < f32(0) else gauss) * f32(0.398942280)  # 1 / √2π
    return factor, (exponent if x < f32(0) else f32(0)), density / factor
