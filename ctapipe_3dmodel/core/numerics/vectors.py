"""Vector instructions spelt out, for short rows and searches that the compiler leaves scalar.

Only compiled code can call these. Every array must be contiguous.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types

from .compiled import subroutine

#: Its first argument is the compiler's, which a type checker would ask of the callers.
intrinsic: Any = extending.intrinsic
#: The float64 of a row, and the float32 that are searched at once.
ROW_SIZE, _SEARCHED = 8, 16
_ROW, _INDEX = ir.VectorType(ir.DoubleType(), ROW_SIZE), ir.IntType(32)
_FUSED = ("contract",)


def _pointer(context: Any, builder: Any, kind: Any, array: Any, vector: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(data, vector.as_pointer())


def _splat(builder: Any, value: Any, vector: Any) -> Any:
    first = builder.insert_element(vector(ir.Undefined), value, _INDEX(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INDEX, vector.count)(None))


def _holds(array: Any, kind: Any) -> bool:
    return isinstance(array, types.Array) and (array.dtype, array.layout) == (kind, "C")


@intrinsic
def combine(_typing: Any, out: Any, a: Any, x: Any, b: Any, y: Any) -> Any:
    """Set a row to a x + b y. It may be one of the two."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        target, *rows = (
            _pointer(context, builder, signature.args[k], values[k], _ROW) for k in (0, 2, 4)
        )
        terms = [
            builder.fmul(_splat(builder, factor, _ROW), builder.load(row, align=1), flags=_FUSED)
            for factor, row in zip(values[1::2], rows, strict=True)
        ]
        builder.store(builder.fadd(*terms, flags=_FUSED), target, align=1)

    if all(_holds(row, types.float64) for row in (out, x, y)):
        return types.void(out, types.float64, x, types.float64, y), generate
    return None


@intrinsic
def _reaching(_typing: Any, values: Any, least: Any) -> Any:
    """Return one bit for each of the first values: whether it is at least so large."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = ir.VectorType(ir.FloatType(), _SEARCHED)
        loaded = builder.load(
            _pointer(context, builder, signature.args[0], arguments[0], vector), align=1
        )
        bits = builder.fcmp_ordered(">=", loaded, _splat(builder, arguments[1], vector))
        return builder.zext(builder.bitcast(bits, ir.IntType(_SEARCHED)), ir.IntType(64))

    return (types.int64(values, types.float32), generate) if _holds(values, types.float32) else None


@intrinsic
def _lowest_bit(_typing: Any, _bits: Any) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], ir.IntType(1)(0))

    return types.int64(types.int64), generate


@subroutine
def at_least(values: np.ndarray, least: float, room: np.ndarray) -> int:
    """List the places of the float32 values that reach a limit, and return how many they are."""
    count, whole, limit = 0, len(values) & -_SEARCHED, np.float32(least)
    for start in range(0, whole, _SEARCHED):
        bits = _reaching(values[start:], limit)
        while bits:
            room[count], count, bits = start + _lowest_bit(bits), count + 1, bits & (bits - 1)
    for place in range(whole, len(values)):
        room[count], count = place, count + (values[place] >= limit)
    return count


@subroutine
def solve(matrix: np.ndarray, vector: np.ndarray) -> bool:
    """Overwrite a vector with a symmetric 8 × 8 matrix's inverse times it, by Gauss and Jordan.

    Returns whether the matrix, which is spoilt, was positive definite. A call to LAPACK would
    cost more than the work.
    """
    for k in range(ROW_SIZE):
        if not 0 < matrix[k, k] < np.inf:
            return False
        inverse = 1 / matrix[k, k]
        for step in range(1, ROW_SIZE):
            row = (k + step) & (ROW_SIZE - 1)
            factor = -matrix[row, k] * inverse
            combine(matrix[row], 1.0, matrix[row], factor, matrix[k])
            vector[row] += factor * vector[k]
    for k in range(ROW_SIZE):
        vector[k] /= matrix[k, k]
    return True
