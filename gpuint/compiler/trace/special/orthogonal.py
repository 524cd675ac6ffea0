"""Orthogonal polynomials and Legendre's associated functions, by their three-term recurrences (DLMF 18.9, 14.10)."""

import math
from typing import Any

import numpy as np
from scipy import special

from gpuint.compiler.trace.special.evaluation import (
    MAX_TERMS,
    Formula,
    both,
    is_whole,
    leave_to_scipy,
    only,
    parity,
    recur,
    where,
)

HUGE = 1e9  # a parameter from which SciPy's values are lost to rounding


def _climb(n: Any, x: Any, lowest: tuple[Any, Any], step: Formula) -> Any:
    """The degree n, from the degrees 0 and 1. `step(k, p(k), p(k - 1))` is p(k + 1)."""
    wrong = ~is_whole(n) | (n < 0) | (n > MAX_TERMS)
    leave_to_scipy(wrong, "an orthogonal polynomial whose degree is negative, very high or not whole")
    value, _ = recur(lambda k, lower, higher: (higher, step(k, higher, lower)), only(~wrong, n), lowest)
    leave_to_scipy(np.isinf(x) | (~np.isfinite(value) & ~np.isnan(x)), "an orthogonal polynomial that overflows")
    leave_to_scipy(both(n == 0, np.isnan(x)), "a constant polynomial of NaN")  # each family has its own answer
    return value


def legendre(n: Any, x: Any) -> Any:
    n = where(n < 0, -n - 1, n)
    return _climb(n, x, (1.0, x), lambda k, p, before: x * p + (x * p - before) * (k / (k + 1)))


def _chebyshev(n: Any, x: Any, first: Any) -> Any:
    return _climb(n, x, (1.0, first), lambda k, p, before: 2 * x * p - before)


def chebyt(n: Any, x: Any) -> Any:
    return _chebyshev(np.abs(n), x, x)


def chebyu(n: Any, x: Any) -> Any:
    return _chebyshev(n, x, 2 * x)


def _hermite(n: Any, x: Any, scale: int) -> Any:
    return _climb(n, x, (1.0, scale * x), lambda k, p, before: scale * x * p - scale * k * before)


def genlaguerre(n: Any, a: Any, x: Any) -> Any:
    def step(k: Any, p: Any, before: Any) -> Any:
        return p + ((k + a) * (p - before) - x * p) * (1 / (k + 1))

    leave_to_scipy(a > HUGE, "eval_genlaguerre for so large an alpha")
    return only(a > -1, _climb(n, x, (1.0, a + 1 - x), step))


def gegenbauer(n: Any, a: Any, x: Any) -> Any:
    def step(k: Any, p: Any, before: Any) -> Any:
        return 2 * (k + a) / (k + 1) * x * p - ((k - 1) + 2 * a) / (k + 1) * before

    leave_to_scipy(~(a > -0.5) | (a == 0) | (a > HUGE), "eval_gegenbauer for alpha = 0 or alpha <= -1/2")
    return _climb(n, x, (1.0, 2 * a * x), step)


def jacobi(n: Any, a: Any, b: Any, x: Any) -> Any:
    def step(k: Any, p: Any, before: Any) -> Any:
        s = 2 * k + (a + b)
        scale = 1 / ((k + 1) * (k + (a + b + 1)) * s)
        line = (s + 1) * scale / 2 * (s * (s + 2) * x + (a - b) * (a + b))
        return line * p - (k + a) * (k + b) * (s + 2) * scale * before

    leave_to_scipy(~((a > -1) & (b > -1) & (a + b < HUGE)), "eval_jacobi for alpha or beta <= -1")
    return _climb(n, x, (1.0, (a - b + (a + b + 2) * x) / 2), step)


def harmonic(n: Any, m: Any, cos: Any, sin: Any) -> Any:
    """The spherical harmonic at an azimuth of 0. Normalised at each step, it neither overflows nor needs factorials."""
    order = np.abs(m)
    inside = order <= n
    first = 1 / math.sqrt(4 * math.pi)
    (first,) = recur(lambda k, p: [-((1 + 0.5 / k) ** 0.5) * sin * p], only(inside, order), [first])
    leave_to_scipy(both(n > 500, np.abs(first) < 1e-300), "a spherical harmonic of so high a degree")

    def weight(k: Any) -> Any:
        return np.sqrt((4 * (order + k) ** 2 - 1) / (k * (2 * order + k)))

    def step(k: Any, p: Any, before: Any) -> Any:
        return weight(k + 1) * (cos * p - before / weight(k))

    value = _climb(where(inside, n - order, 0.0), cos, (first, weight(1) * cos * first), step)
    return where(inside, where(m < 0, parity(m), 1.0) * value, 0.0)


def lpmv(m: Any, n: Any, x: Any) -> Any:
    order, n = np.abs(m), where(n < 0, -n - 1, n)
    wrong = ~is_whole(m) | ~is_whole(n) | (m < -n) | (order > 150)
    leave_to_scipy(wrong, "lpmv for a degree or an order that is not whole, or an order below -degree")
    leave_to_scipy(np.abs(x) > 1, "lpmv beyond [-1, 1]")
    sin, inside = np.sqrt((1 - x) * (1 + x)), ~wrong & (m <= n)
    (first,) = recur(lambda k, p: [(1 - 2 * k) * sin * p], only(inside, order), [1.0])

    def step(k: Any, p: Any, before: Any) -> Any:
        return x * p + (x * p - before) * ((k + 2 * order) / (k + 1))

    value = _climb(where(inside, n - order, 0.0), x, (first, (2 * order + 1) * x * first), step)
    (value,) = recur(lambda k, p: [-p / ((n + k) * (n + 1 - k))], only(inside, -m), [value])
    return where(inside, value, 0.0)


FORMULAS: dict[Any, Formula] = {
    special.eval_legendre: legendre,
    special.eval_sh_legendre: lambda n, x: legendre(n, 2 * x - 1),
    special.eval_chebyt: chebyt,
    special.eval_chebyu: chebyu,
    special.eval_chebyc: lambda n, x: 2 * chebyt(n, x / 2),
    special.eval_chebys: lambda n, x: chebyu(n, x / 2),
    special.eval_sh_chebyt: lambda n, x: chebyt(n, 2 * x - 1),
    special.eval_sh_chebyu: lambda n, x: chebyu(n, 2 * x - 1),
    special.eval_hermite: lambda n, x: _hermite(n, x, 2),
    special.eval_hermitenorm: lambda n, x: _hermite(n, x, 1),
    special.eval_laguerre: lambda n, x: genlaguerre(n, 0.0, x),
    special.eval_genlaguerre: genlaguerre,
    special.eval_gegenbauer: gegenbauer,
    special.eval_jacobi: jacobi,
    special.eval_sh_jacobi: lambda n, p, q, x: jacobi(n, p - q, q - 1, 2 * x - 1) / special.binom(2 * n + p - 1, n),
    special.lpmv: lpmv,
}
