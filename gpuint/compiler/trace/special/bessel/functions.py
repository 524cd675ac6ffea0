"""SciPy's Bessel functions: their edge values, negative orders and arguments, and spherical forms."""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from gpuint.compiler.trace.special.bessel import fitted
from gpuint.compiler.trace.special.bessel.orders import bessel_i, bessel_j, bessel_k, bessel_y
from gpuint.compiler.trace.special.evaluation import (
    MAX_TERMS,
    Formula,
    both,
    in_region,
    is_plain,
    is_whole,
    leave_to_scipy,
    only,
    parity,
    select,
    sin_pi,
    where,
)

LARGE = 1e9  # beyond this argument, SciPy's functions of any order give up
NO_PHASE = 1e15  # and beyond this one, the others have lost the phase to rounding


def _order(v: Any) -> Any:
    leave_to_scipy(~(np.abs(v) <= MAX_TERMS // 2) if is_plain(v) else np.abs(v) > MAX_TERMS // 2, "so high an order")
    return only(np.abs(v) <= MAX_TERMS // 2, np.abs(v))


def _inside(x: Any) -> Any:
    leave_to_scipy((x > 0) & (x < 1e-300), "a Bessel function of so small a number")
    return only(x > 0, x)


def _mirrored(v: Any, x: Any, value: Any) -> Any:
    """A function of the first kind, from its value for |x| > 0."""
    leave_to_scipy(both((v < 0) & ~is_whole(v), x == 0), "a pole of a Bessel function")
    value = np.where(x == 0, where(v == 0, 1.0, 0 * v), value)
    return np.where(x < 0, only(is_whole(v), parity(v)) * value, value)


def _reflected(v: Any, x: Any, own: Formula, other: Formula, sign: int) -> Any:
    """cos(pi v) own(-v, x) + sign sin(pi v) other(-v, x) for a negative v."""
    order = _order(v)
    cos, sin = where(v < 0, sin_pi(0.5 - np.fmod(order, 2)), 1.0), where(v < 0, sign * sin_pi(order), 0.0)
    value = where(cos == 0, 0.0, cos * own(order, x))
    return value + in_region(sin != 0, lambda sin, order, x: sin * other(order, x), [sin, order, x], 0.0)


def jv(v: Any, x: Any) -> Any:
    leave_to_scipy(np.abs(x) > NO_PHASE, "jv of so large a number")
    return _mirrored(v, x, _reflected(v, _inside(np.abs(x)), bessel_j, bessel_y, -1))


def yv(v: Any, x: Any) -> Any:
    leave_to_scipy((x > LARGE) | both(v < 0, x == 0), "yv of so large a number")
    return np.where(x == 0, only(v >= 0, -np.inf), _reflected(v, _inside(x), bessel_y, bessel_j, 1))


def iv(v: Any, x: Any, scaled: bool) -> Any:
    def reflection(v: Any, x: Any) -> Any:
        term = 2 / math.pi * sin_pi(-v) * bessel_k(-v, x, True) * np.exp(-x)
        return term * np.exp(-x) if scaled else term

    leave_to_scipy(np.abs(x) > LARGE, "iv of so large a number")
    size = _inside(only(np.abs(x) <= LARGE, np.abs(x)))
    value = bessel_i(_order(v), size, scaled)
    return _mirrored(v, x, value + in_region((v < 0) & ~is_whole(v), reflection, [v, size], 0.0))


def kv(v: Any, x: Any, scaled: bool) -> Any:
    if scaled:
        leave_to_scipy(x > LARGE, "kve of so large a number")
    leave_to_scipy(both(np.isnan(v), x == 0), "kv of no order at its pole")
    return np.where(x == 0, np.inf, bessel_k(_order(v), _inside(x), scaled))


def _whole_order(n: Any) -> Any:
    leave_to_scipy(~is_whole(n), "kn or yn of an order that is not whole")
    return n


def _ordinary(n: int, x: Any) -> tuple[Any, Any]:
    leave_to_scipy(x > NO_PHASE, "a Bessel function of so large a number")
    return fitted.ordinary(n, x)


def _yve(v: Any, x: Any) -> Any:
    leave_to_scipy(x == 0, "yve at its pole")
    return yv(v, x)


def _j(n: int, x: Any) -> Any:
    value = _ordinary(n, np.abs(x))[0]
    return np.where(x < 0, -value, value) if n else value


def _i(n: int, scaled: bool, x: Any) -> Any:
    value = fitted.growing(n, np.abs(x), scaled)
    return np.copysign(value, x) if n else value


class Spherical(NamedTuple):
    """sqrt(pi / 2x) times a function of the order n + 1/2."""

    function: Formula
    at_zero: float  # for n = 0. A finite one is 0 for the other orders.
    mirror: float  # the value at -x over that at x, for an even n
    climb: int  # the sign of the order n + 1 in the slope


SPHERICAL_J = Spherical(bessel_j, 1.0, 1.0, -1)
SPHERICAL_Y = Spherical(bessel_y, -np.inf, -1.0, -1)
SPHERICAL_I = Spherical(partial(bessel_i, scaled=False), 1.0, 1.0, 1)
SPHERICAL_K = Spherical(partial(bessel_k, scaled=False), np.inf, np.nan, -1)


def spherical(kind: Spherical, n: Any, x: Any, derivative: bool) -> Any:
    leave_to_scipy(~is_whole(n) | (n < 0), "a spherical Bessel function whose order is negative or not whole")
    leave_to_scipy(np.isinf(x) | both(np.isnan(kind.mirror), x < 0), "a spherical Bessel function there")
    size, regular = _inside(np.abs(x)), math.isfinite(kind.at_zero)
    scale, mirror = np.sqrt(math.pi / 2 / size), kind.mirror * parity(n)
    value, at_zero = scale * kind.function(_order(n + 0.5), size), where((n > 0) & regular, 0.0, kind.at_zero)
    if derivative:
        value = n / size * value + kind.climb * scale * kind.function(_order(n + 1.5), size)
        at_zero, mirror = where(n == 1, 1 / 3, 0.0), -mirror
        leave_to_scipy(both(not regular, x == 0) | ((size > 0) & ~np.isfinite(value)), "a slope that overflows")
    return select((x == 0, at_zero), (x < 0, mirror * value), otherwise=value)


FORMULAS: dict[Any, Formula] = {
    special.j0: partial(_j, 0),
    special.j1: partial(_j, 1),
    special.y0: lambda x: _ordinary(0, x)[1],
    special.y1: lambda x: _ordinary(1, x)[1],
    special.i0: partial(_i, 0, False),
    special.i1: partial(_i, 1, False),
    special.i0e: partial(_i, 0, True),
    special.i1e: partial(_i, 1, True),
    special.k0: partial(fitted.decaying, 0, scaled=False),
    special.k1: partial(fitted.decaying, 1, scaled=False),
    special.k0e: partial(fitted.decaying, 0, scaled=True),
    special.k1e: partial(fitted.decaying, 1, scaled=True),
    special.jv: jv,
    special.yv: yv,
    special.jve: jv,
    special.yve: _yve,
    special.iv: partial(iv, scaled=False),
    special.ive: partial(iv, scaled=True),
    special.kv: partial(kv, scaled=False),
    special.kve: partial(kv, scaled=True),
    special.yn: lambda n, x: yv(_whole_order(n), x),
    special.kn: lambda n, x: kv(_whole_order(n), x, scaled=False),
}
