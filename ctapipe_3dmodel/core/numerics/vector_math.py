"""Elementary functions without calls or branches, so that loops over pixels vectorise.

A loop that calls the C library's exp or log handles one pixel at a time. `exp` and `log` of this
module use range reduction and a Taylor series instead, with a relative error below 1e-12.
When Python calls them, they are NumPy's functions. Code outside the loops of the fit uses ``math``.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numba.extending import overload

from .compiled import JIT_OPTIONS, inlined, subroutine

_LN_2 = math.log(2)
#: Number of mantissa bits of a float64. The exponent's bits follow above them.
_MANTISSA_BITS = 52
#: 2⁵² + 1023. Adding this to a small whole number k leaves k + 1023 in the lowest bits of the
#: sum, and k + 1023 is how a float64 stores the exponent of 2^k.
_EXPONENT_ENCODER = float(2**_MANTISSA_BITS + 1023)
#: The bits of √½, read as an integer.
_SQRT_HALF_BITS = np.float64(math.sqrt(0.5)).view(np.int64)
#: `exp` clips its argument to ± this value. A float64 overflows at about e^709.
_MAX_EXP_ARGUMENT = 700.0

# The series are tuples, because a loop that reads them from an array does not vectorise.
#: e^r as a polynomial in r, highest power first.
_EXP_SERIES = tuple(1 / math.factorial(n) for n in range(10, -1, -1))
#: 2 artanh(r) / r as a polynomial in r², highest power first.
_ARTANH_SERIES = tuple(2 / n for n in range(15, 0, -2))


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


def exp(x: Any) -> Any:
    """Return e^x.

    Parameters
    ----------
    x
        The exponent. In compiled code it is clipped to ±700, and NaN counts as -700.
    """
    return np.exp(x)


def log(x: Any) -> Any:
    """Return the natural logarithm.

    Parameters
    ----------
    x
        A positive, finite number. In compiled code, any other number gives a meaningless result,
        and not NaN.
    """
    return np.log(x)


@inlined
def _evaluate_polynomial(coefficients: tuple[float, ...], x: float) -> float:
    """Apply Horner's scheme, like ``np.polyval``."""
    value = coefficients[0]
    for index in range(1, len(coefficients)):
        value = value * x + coefficients[index]
    return value


def _compiled_exp(x: float) -> float:
    """Compute e^x as 2^k e^r, with a whole number k and |r| ≤ ln(2) / 2. The twin is `exp`."""
    x = clip(x, -_MAX_EXP_ARGUMENT, _MAX_EXP_ARGUMENT)
    k = np.floor(x / _LN_2 + 0.5)
    r = x - k * _LN_2
    exponent_bits = np.float64(k + _EXPONENT_ENCODER).view(np.int64)
    two_to_the_k = np.int64(exponent_bits << _MANTISSA_BITS).view(np.float64)
    return two_to_the_k * _evaluate_polynomial(_EXP_SERIES, r)


def _compiled_log(x: float) -> float:
    """Compute ln x as k ln 2 + ln m, with a whole number k and √½ ≤ m < √2. The twin is `log`."""
    bits = np.float64(x).view(np.int64)
    k = (bits - _SQRT_HALF_BITS) >> _MANTISSA_BITS
    m = np.int64(bits - (k << _MANTISSA_BITS)).view(np.float64)
    # ln m = 2 artanh r.
    r = (m - 1) / (m + 1)
    # Most processors have a vector instruction that converts an int32 to a float, but not an int64.
    return np.float64(np.int32(k)) * _LN_2 + r * _evaluate_polynomial(_ARTANH_SERIES, r * r)


_INLINED_OPTIONS = JIT_OPTIONS | {"forceinline": True}


@overload(exp, jit_options=_INLINED_OPTIONS, strict=False)
def _choose_compiled_exp(x: Any) -> Callable[..., Any]:
    """Tell numba which code to compile for `exp`."""
    return _compiled_exp


@overload(log, jit_options=_INLINED_OPTIONS, strict=False)
def _choose_compiled_log(x: Any) -> Callable[..., Any]:
    """Tell numba which code to compile for `log`."""
    return _compiled_log
