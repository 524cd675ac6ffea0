"""Traced ufuncs: the rows of the operation table, and those that are a formula over such rows."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from gpuint.compiler.ir.ops import OPS
from gpuint.compiler.trace.special import UFUNCS
from gpuint.compiler.trace.tracer import BOOL, Tracer, as_float, continuous, elementwise, fault_if, find, lift, promote

MAX_UNROLLED_POWER = 16


def _truth(x: Any) -> Any:
    return x.cast(BOOL) if isinstance(x, Tracer) else np.asarray(x, bool)


def integer_power(x: Any, n: int) -> Any:
    """By repeated squaring."""
    if n < 0:
        return 1 / integer_power(x, -n)
    if n < 2:
        return x if n else np.ones_like(x)
    root = integer_power(x, n // 2) if n > 3 else x
    return root * root * x if n % 2 else root * root


def small_integer(y: Any) -> int | None:
    """An exponent that is better unrolled."""
    number = complex(y) if isinstance(y, int | float | complex | np.number) else math.inf
    return int(number.real) if abs(number) <= MAX_UNROLLED_POWER and number == int(number.real) else None


def _power(x: Any, y: Any) -> Any:
    if (n := small_integer(y)) is not None:
        return integer_power(x if isinstance(y, int | np.integer) and x.dtype != BOOL else as_float(x), n)
    if isinstance(y, float) and y == 0.5:
        return np.sqrt(x)
    return elementwise("power", x, y)


def plain_power(x: Any, y: Any) -> Any:
    """C's pow, as scalars have it, where an array would take a square root."""
    return np.where(x == -np.inf, np.inf, np.sqrt(x) + 0.0) if type(y) is float and y == 0.5 else np.power(x, y)


def _divmod(x: Any, y: Any, which: int) -> Any:
    graph = find(x, y).graph
    dtype = promote(graph, [x, y])
    x, y = (lift(graph, v, dtype).cast(dtype if dtype.kind == "f" else np.dtype(float)) for v in (x, y))
    rest = np.fmod(x, y)
    crossed = (rest != 0) & ((rest < 0) != (y < 0))
    if which:
        result = np.where(crossed, rest + y, np.copysign(rest, y))
    else:
        whole = np.floor(near := (x - rest) / y - crossed)
        result = np.where(y == 0, x / y, np.copysign(whole + (near - whole > 0.5), x / y))
    return result if dtype.kind == "f" else lift(graph, np.where(y == 0, 0, result)).cast(dtype)


def _logaddexp(x: Any, y: Any) -> Any:
    total = np.where(x == y, x + math.log(2), np.maximum(x, y) + np.log1p(np.exp(-np.abs(x - y))))
    return continuous(total, x, y, smooth=True)


def _gamma(x: Any) -> Any:
    size, below = np.exp(special.gammaln(x)), np.floor(x)
    pole = (x < 0) & (x == below)
    return np.where(pole, np.nan, np.where(x < 0, np.where(below % 2 == 1, -size, size), np.copysign(size, x)))


def _gammaln(x: Any) -> Any:
    if (x := as_float(x)).dtype == np.float64:  # SciPy's 1 / x overflows, which it takes in float64 for any x
        fault_if((np.abs(x) <= 1 / np.finfo(np.float64).max) & (x != 0))
    return elementwise("gammaln", x)


def _times_log(log: np.ufunc) -> Callable[[Any, Any], Any]:
    return lambda x, y: continuous(
        np.where(np.equal(x, 0) & ~np.isnan(y), 0.0, np.multiply(x, log(y))), x, y, smooth=True
    )


FORMULAS: dict[Any, Callable[..., Any]] = {
    np.power: _power,
    np.float_power: lambda x, y: plain_power(as_float(x), as_float(y)),
    np.square: lambda x: x * x,
    np.reciprocal: lambda x: 1 / x,
    np.positive: np.copy,
    np.conjugate: np.copy,
    np.fabs: lambda x: np.abs(as_float(x)),
    np.sign: lambda x: np.where(x > 0, 1, np.where(x < 0, -1, np.abs(x))),
    np.signbit: lambda x: np.copysign(1.0, x) < 0,
    np.heaviside: lambda x, at_zero: np.where(x == 0, at_zero, np.maximum(np.sign(x), 0.0)),
    np.fmax: lambda x, y: np.where(np.isnan(x), y, np.where(y > x, y, x)),
    np.fmin: lambda x, y: np.where(np.isnan(x), y, np.where(y < x, y, x)),
    np.floor_divide: partial(_divmod, which=0),
    np.remainder: partial(_divmod, which=1),
    np.isnan: lambda x: x != x,
    np.isinf: lambda x: np.abs(x) == np.inf,
    np.isfinite: lambda x: np.abs(x) < np.inf,
    np.logical_and: lambda x, y: _truth(x) & _truth(y),
    np.logical_or: lambda x, y: _truth(x) | _truth(y),
    np.logical_xor: lambda x, y: _truth(x) ^ _truth(y),
    np.logical_not: lambda x: ~_truth(x),
    np.logaddexp: _logaddexp,
    **dict.fromkeys([np.deg2rad, np.radians], lambda x: x * (math.pi / 180)),
    **dict.fromkeys([np.rad2deg, np.degrees], lambda x: x * (180 / math.pi)),
    special.expit: lambda x: 1 / (1 + np.exp(-x)),
    special.log_expit: lambda x: continuous(-(np.maximum(-x, 0) + np.log1p(np.exp(-np.abs(x)))), x, smooth=True),
    special.logit: lambda x: np.where(np.abs(x - 0.5) < 0.25, 2 * np.arctanh(2 * x - 1), np.log(x / (1 - x))),
    special.xlogy: _times_log(np.log),
    special.xlog1py: _times_log(np.log1p),
    special.gamma: _gamma,
    special.gammaln: _gammaln,
    special.erfcinv: lambda x: special.ndtri(x / 2) * -math.sqrt(0.5),
    special.expm1: np.expm1,
    special.log1p: np.log1p,
}


def register() -> None:
    table = {op.numpy: partial(elementwise, name) for name, op in OPS.items() if op.numpy.__name__ == name}
    Tracer.handlers.update(table | FORMULAS | UFUNCS)
