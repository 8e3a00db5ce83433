"""Elementary functions without calls or branches, so that loops over float32 pixels vectorise.

`exp` and `log` use range reduction and a short polynomial. Their relative error is about 2e-7,
and that of `exp` grows to at most 1e-5 for the largest arguments. `normal_cdf` has a relative error
of about 1e-5. With the C library's exp and log, the refined fit takes 40 % longer.

In double precision, and when Python calls them, `exp` and `log` are NumPy's functions.
"""

import math
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba.extending import overload
from scipy.special import erfcx

from .compiled import JIT_OPTIONS, f32, inlined, subroutine

#: ln 2.
_LN_2 = f32(0.693147181)
#: 1 / ln 2.
_INVERSE_LN_2 = f32(1.442695041)
#: 1 / √(2π), the peak of the standard normal density.
_NORMAL_DENSITY_PEAK = f32(0.398942280)

#: Number of mantissa bits of a float32. The exponent's bits follow above them.
_MANTISSA_BITS = 23
#: 2²³ + 127. Adding this to a small whole number k leaves k + 127 in the lowest bits of the
#: float32 sum, and k + 127 is how a float32 stores the exponent of 2^k.
_EXPONENT_ENCODER = f32(2**_MANTISSA_BITS + 127)
#: The bits of the float32 √½, read as an integer.
_SQRT_HALF_BITS = f32(math.sqrt(0.5)).view(np.int32)
#: The float32 exp clips its argument to ± this value. A float32 overflows at about e^88.
_MAX_EXP_ARGUMENT = f32(80)

#: The normal distribution's tail at x is a polynomial in t = 1 / (1 + _TAIL_SCALE |x|).
_TAIL_SCALE = 0.25
#: The degree of that polynomial, which is enough for a relative error of about 1e-5.
_TAIL_DEGREE = 7
#: `normal_cdf` takes exp(-x²/2) to be at least exp of this value, about 1e-11. That is far below
#: the precision of a float32 near 1.
_MIN_GAUSSIAN_EXPONENT = f32(-25)


@subroutine
def is_finite(x: float) -> bool:
    """Tell whether a number is neither infinite nor NaN.

    Compiled code must use this in place of ``math.isfinite``. numba's version tests x - x, which
    the compiler replaces by 0 once it may reorder sums.

    Parameters
    ----------
    x
        The number. To test several at once, pass their sum.
    """
    return abs(x) < math.inf


@subroutine
def larger(first: Any, second: Any) -> Any:
    """Return the larger of two numbers. Unlike ``max``, this is a single vector instruction.

    Parameters
    ----------
    first, second
        The numbers. If either is NaN, the result is ``second``.
    """
    return first if first > second else second


@subroutine
def smaller(first: Any, second: Any) -> Any:
    """Return the smaller of two numbers. Unlike ``min``, this is a single vector instruction.

    Parameters
    ----------
    first, second
        The numbers. If either is NaN, the result is ``second``.
    """
    return first if first < second else second


@subroutine
def clip(x: Any, low: Any, high: Any) -> Any:
    """Limit a number to a range.

    Parameters
    ----------
    x
        The number. Unlike in ``np.clip``, NaN gives the lower limit.
    low, high
        The limits.
    """
    return smaller(larger(x, low), high)


@subroutine
def cast_like(x: float, row: np.ndarray) -> Any:
    """Convert a number to the precision of an array, so that it does not promote the array's.

    Parameters
    ----------
    x
        The number.
    row
        A float32 or float64 array, usually one quantity of a block of pixels.
    """
    return row.dtype.type(x)


def exp(x: Any) -> Any:
    """Return e^x.

    Parameters
    ----------
    x
        The exponent. In compiled code, a float32 is clipped to ±80.
    """
    return np.exp(x)


def log(x: Any) -> Any:
    """Return the natural logarithm.

    Parameters
    ----------
    x
        A positive, finite number. In compiled code, any other float32 gives a meaningless
        result, and not NaN.
    """
    return np.log(x)


def _exp_float32(x: float) -> float:
    """Compute e^x as 2^k e^r, with a whole number k and |r| ≤ ln(2) / 2. The twin is `exp`."""
    x = clip(x, -_MAX_EXP_ARGUMENT, _MAX_EXP_ARGUMENT)
    k = np.floor(x * _INVERSE_LN_2 + f32(0.5))
    r = x - k * _LN_2

    # Horner's scheme for (e^r - 1) / r. The coefficients are close to the Taylor series' 1 / n!.
    series = f32(0.008375) + r * f32(0.001394)
    series = f32(0.04166635) + r * series
    series = f32(0.1666642) + r * series
    series = f32(0.5) + r * series
    series = f32(1) + r * series

    exponent_bits = f32(k + _EXPONENT_ENCODER).view(np.int32)
    exp_r = f32(1) + r * series
    two_to_the_k = np.int32(exponent_bits << _MANTISSA_BITS).view(np.float32)
    return exp_r * two_to_the_k


def _log_float32(x: float) -> Any:
    """Compute ln x as k ln 2 + ln m, with a whole number k and √½ ≤ m < √2. The twin is `log`."""
    # The repeated np.int32 undoes numba's promotion of each integer result to 64 bits.
    bits = f32(x).view(np.int32)
    k = np.int32(np.int32(bits - _SQRT_HALF_BITS) >> _MANTISSA_BITS)
    m = np.int32(bits - np.int32(k << _MANTISSA_BITS)).view(np.float32)

    # ln m = 2 artanh r. The coefficients are close to the Taylor series' 2, 2/3, 2/5 and 2/7.
    r = (m - f32(1)) / (m + f32(1))
    r_squared = r * r
    series = f32(0.399775) + r_squared * f32(0.2987)
    series = f32(0.6666676) + r_squared * series
    series = f32(2) + r_squared * series
    return f32(k) * _LN_2 + r * series


_INLINED_OPTIONS = JIT_OPTIONS | {"forceinline": True}


@overload(exp, jit_options=_INLINED_OPTIONS, strict=False)
def _choose_compiled_exp(x: Any) -> Callable[..., Any]:
    """Tell numba which code to compile for `exp`. The argument is the type of x."""
    if x == numba.float32:
        return _exp_float32
    return lambda x: np.exp(x)


@overload(log, jit_options=_INLINED_OPTIONS, strict=False)
def _choose_compiled_log(x: Any) -> Callable[..., Any]:
    """Tell numba which code to compile for `log`. The argument is the type of x."""
    if x == numba.float32:
        return _log_float32
    return lambda x: np.log(x)


def _fit_tail_polynomial() -> np.ndarray:
    """Return the coefficients of P in Φ(-x) = t P(t) exp(-x²/2), highest power first.

    P interpolates the exact function at Chebyshev nodes. 0 < t ≤ 1 covers all x ≥ 0.
    """

    def exact_function(t: np.ndarray) -> np.ndarray:
        x = (1 / t - 1) / _TAIL_SCALE
        return 0.5 * erfcx(x / math.sqrt(2)) / t

    series = np.polynomial.Chebyshev.interpolate(exact_function, _TAIL_DEGREE, domain=[0, 1])
    polynomial = series.convert(kind=np.polynomial.Polynomial)
    return polynomial.coef[::-1].astype(np.float32)


_TAIL_COEFFICIENTS = _fit_tail_polynomial()


@inlined
def normal_cdf(x: float) -> tuple[float, float, float]:
    """Compute the cumulative normal distribution Φ(x), in a form that cannot underflow.

    Parameters
    ----------
    x
        The argument, in standard deviations. It may be arbitrarily negative.

    Returns
    -------
    factor, exponent : float
        Φ(x) = factor × exp(exponent).
    log_derivative : float
        d ln Φ / dx.
    """
    # Φ(-|x|) = tail × exp(-x²/2), with tail = t P(t) by Horner's scheme.
    t = f32(1) / (f32(1) + f32(_TAIL_SCALE) * abs(x))
    tail = _TAIL_COEFFICIENTS[0] * t
    for index in range(1, len(_TAIL_COEFFICIENTS)):
        tail = (tail + _TAIL_COEFFICIENTS[index]) * t
    gaussian_exponent = f32(-0.5) * x * x
    gaussian = exp(larger(gaussian_exponent, _MIN_GAUSSIAN_EXPONENT))

    # For x < 0, the Gaussian is taken out of both Φ and its density, and returned as the exponent.
    factor = tail if x < f32(0) else f32(1) - tail * gaussian
    density = (f32(1) if x < f32(0) else gaussian) * _NORMAL_DENSITY_PEAK
    exponent = gaussian_exponent if x < f32(0) else f32(0)
    return factor, exponent, density / factor
