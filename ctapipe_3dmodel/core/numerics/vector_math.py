"""Elementary functions without calls or branches, so that loops over float32 vectorise.

With the C library's exp and log in their place, the refined fit takes 40 % longer. These are
good to 2e-7, relative, and the normal distribution to 1e-5.
"""

import math
from functools import partial
from typing import Any

import numba
import numpy as np
from numba.extending import overload
from scipy.special import erfcx

from .compiled import JIT_OPTIONS, f32, inlined, subroutine

_SINGLE_SQRT_HALF_BITS = f32(math.sqrt(0.5)).view(np.int32)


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
def cast_like(x: float, row: np.ndarray) -> Any:
    """Return a number in the precision of a row of pixels."""
    return row.dtype.type(x)


def exp(x: Any) -> Any:
    """Return e^x. In float32, compiled code holds x to ±80."""
    return np.exp(x)


def log(x: Any) -> Any:
    """Return ln x for a positive, finite x."""
    return np.log(x)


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


def _single_log(x: float) -> Any:
    bits = f32(x).view(np.int32)
    doublings = np.int32(np.int32(bits - _SINGLE_SQRT_HALF_BITS) >> 23)
    mantissa = np.int32(bits - np.int32(doublings << 23)).view(np.float32)
    r = (mantissa - f32(1)) / (mantissa + f32(1))
    s = r * r
    series = f32(2) + s * (f32(0.6666676) + s * (f32(0.399775) + s * f32(0.2987)))
    return f32(doublings) * f32(0.693147181) + r * series


_overload = partial(overload, jit_options=JIT_OPTIONS | {"forceinline": True}, strict=False)
_overload(exp)(lambda x: _single_exp if x == numba.float32 else lambda x: np.exp(x))
_overload(log)(lambda x: _single_log if x == numba.float32 else lambda x: np.log(x))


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
