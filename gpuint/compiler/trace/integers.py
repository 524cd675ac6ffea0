"""The ufuncs that mean something else for integers than for floats, exactly as NumPy has them, in 64 bits."""

from collections.abc import Callable
from typing import Any

import numpy as np

from gpuint.compiler.trace.tracer import INT, Tracer, elementwise, fault_if, find, lift
from gpuint.compiler.trace.ufuncs import integer_power
from gpuint.errors import Untraceable

UINT = np.dtype(np.uint64)
EXPONENT_BITS = 16  # each costs two products, and past 6 only the powers of 0, 1 and -1 still fit


def _lifted(x: Any, y: Any) -> list[Any]:
    like = find(x, y)
    return [lift(like.graph, operand, like.dtype) for operand in (x, y)]


def _absolute(x: Any) -> Any:
    return np.abs(x) if x.dtype.kind == "i" else x


def _truncated(x: Any, y: Any) -> tuple[Any, Any]:
    """The quotient toward zero, and what is left. Both are zero for a divisor of zero."""
    top, bottom = (_absolute(operand).cast(UINT) for operand in (x, y))
    quotient: Any = elementwise("quotient", top, np.maximum(bottom, 1)).cast(x.dtype)
    quotient = np.where((x < 0) != (y < 0), -quotient, quotient)
    return np.where(y == 0, 0, quotient), np.where(y == 0, 0, x - quotient * y)


def _floored(x: Any, y: Any) -> tuple[Any, Any]:
    quotient, rest = _truncated(x, y)
    crossed = (rest != 0) & ((rest < 0) != (y < 0))
    return quotient - crossed, np.where(crossed, rest + y, rest)


def _power(x: Any, y: Any) -> Any:
    if isinstance(y, int):
        return integer_power(x, y)
    square, exponent = _lifted(x, y)
    fault_if(exponent.cast(UINT) >= 1 << EXPONENT_BITS)  # NumPy raises for a negative one
    result: Any = 1
    for bit in range(EXPONENT_BITS):
        result, square = np.where(exponent & (1 << bit) != 0, result * square, result), square * square
    return result


def _shift(ufunc: np.ufunc, x: Tracer, count: Tracer) -> Any:
    """With zeros coming in. A negative count is a huge one."""
    bits, count = x.cast(UINT), count.cast(UINT)
    return np.where(count < 64, ufunc(bits, count & 63), 0).astype(x.dtype)


def _right_shift(x: Any, count: Tracer) -> Any:
    sign = -(x < 0).cast(x.dtype)
    return _shift(np.right_shift, x ^ sign, count) ^ sign


def _reciprocal(x: Any) -> Any:
    raise Untraceable("reciprocal of integers is not traced")


FORMULAS: dict[Any, Callable[..., Any]] = {
    **dict.fromkeys([np.floor, np.ceil, np.trunc], lambda x: x),
    np.absolute: _absolute,
    np.sign: lambda x: (x > 0).cast(INT) - (x < 0),
    np.floor_divide: lambda x, y: _floored(*_lifted(x, y))[0],
    np.remainder: lambda x, y: _floored(*_lifted(x, y))[1],
    np.fmod: lambda x, y: _truncated(*_lifted(x, y))[1],
    np.power: _power,
    np.left_shift: lambda x, y: _shift(np.left_shift, *_lifted(x, y)),
    np.right_shift: lambda x, y: _right_shift(*_lifted(x, y)),
    np.reciprocal: _reciprocal,
}
