"""Elementary functions without calls or branches, so that loops over them vectorise.

The C library's versions are opaque calls that force one pixel at a time. These are
accurate to about 1e-12 (the normal distribution to 1e-9), relative.
"""

import math

import numpy as np
from scipy.special import erfcx

from .compiled import inlined

_LN2 = math.log(2)
_MANTISSA_BITS = 52
_EXPONENT_BIAS = 1023
_SQRT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
_LARGEST_EXPONENT = 600.0
_TAIL_SCALE = 0.25


def _tail_coefficients() -> np.ndarray:
    """Return P with Φ(-x) = t P(t) exp(-x²/2), t = 1 / (1 + x/4), highest power first."""

    def exact(t: np.ndarray) -> np.ndarray:
        return 0.5 * erfcx((1 / t - 1) / _TAIL_SCALE / math.sqrt(2)) / t

    series = np.polynomial.Chebyshev.interpolate(exact, 13, domain=[0, 1])
    return series.convert(kind=np.polynomial.Polynomial).coef[::-1].copy()


_TAIL = _tail_coefficients()


@inlined
def is_finite(x: float) -> bool:
    """Tell whether x is finite. numba's own test, of x - x, does not survive reordered sums."""
    return abs(x) < math.inf


@inlined
def exp(x: float) -> float:
    """Return e^x, with x held to ±600."""
    x = x if x > -_LARGEST_EXPONENT else -_LARGEST_EXPONENT
    x = x if x < _LARGEST_EXPONENT else _LARGEST_EXPONENT
    doublings = np.floor(x * (1 / _LN2) + 0.5)
    r = x - doublings * _LN2
    s = r * r
    even = 1 + s * (1 / 2 + s * (1 / 24 + s * (1 / 720 + s * (1 / 40320 + s * (1 / 3628800)))))
    odd = 1 + s * (1 / 6 + s * (1 / 120 + s * (1 / 5040 + s * (1 / 362880))))
    # Adding 2^52 leaves an integer in the low bits, without a conversion that AVX2 lacks.
    biased = np.float64(doublings + (2.0**_MANTISSA_BITS + _EXPONENT_BIAS)).view(np.int64)
    return (even + r * odd) * np.int64(biased << _MANTISSA_BITS).view(np.float64)


@inlined
def log(x: float) -> float:
    """Return ln x for a positive, finite x."""
    bits = np.float64(x).view(np.int64)
    doublings = (bits - _SQRT_HALF_BITS) >> _MANTISSA_BITS
    mantissa = np.int64(bits - (doublings << _MANTISSA_BITS)).view(np.float64)
    r = (mantissa - 1) / (mantissa + 1)
    s = r * r
    series = 1 / 7 + s * (1 / 9 + s * (1 / 11 + s * (1 / 13 + s * (1 / 15))))
    return np.int32(doublings) * _LN2 + 2 * r * (1 + s * (1 / 3 + s * (1 / 5 + s * series)))


@inlined
def normal_cdf(x: float) -> tuple[float, float, float]:
    """Return (f, e, m): the normal distribution Φ(x) = f exp(e), and m = d ln Φ / dx.

    Split so, Φ does not underflow however negative x is.
    """
    t = 1 / (1 + _TAIL_SCALE * abs(x))
    tail = 0.0
    for power in range(len(_TAIL)):
        tail = (tail + _TAIL[power]) * t
    exponent = -0.5 * x * x
    gauss = exp(exponent if exponent > -60.0 else -60.0)
    factor = tail if x < 0 else 1 - tail * gauss
    density = (1.0 if x < 0 else gauss) * (1 / math.sqrt(2 * math.pi))
    return factor, (exponent if x < 0 else 0.0), density / factor
