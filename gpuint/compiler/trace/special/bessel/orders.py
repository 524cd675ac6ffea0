"""J, Y, I and K for an order v >= 0 and 0 < x < infinity. Each recurrence runs in its stable direction."""

import math
from typing import Any

import numpy as np
from scipy import special

from gpuint.compiler.trace.special.bessel import fitted, temme
from gpuint.compiler.trace.special.bessel.coefficients import DEBYE
from gpuint.compiler.trace.special.bessel.temme import Pair
from gpuint.compiler.trace.special.evaluation import (
    both,
    in_region,
    is_plain,
    leave_to_scipy,
    only,
    polynomial,
    recur,
    series,
    where,
)

UNIFORM = 64  # from this hypot(v, x) on, Debye's polynomials are enough


def _split(v: Any) -> Pair:
    count = np.floor(v + 0.5)
    return count, v - count


def _rise(v: Any, x: Any, first: Pair, sign: int) -> Pair:
    """The orders v and v + 1, from the lowest two with the same fraction."""
    count, mu = _split(v)
    if is_plain(mu) and mu in (0, -0.5):
        mu = float(mu)  # a number of the kernel's own, so that all such orders share their steps
    twice = 2 / x

    def step(k: Any, lower: Any, higher: Any) -> Pair:
        part = (mu + k) * twice * higher
        return higher, part + lower if sign > 0 else np.where(np.isinf(higher), higher, part - lower)

    lower, higher = recur(step, count, first)
    return lower, higher


def _lowest_jy(v: Any, x: Any) -> tuple[Pair, Pair]:
    """The first two of J, which hold from x = 4 on, and of Y."""
    mu = _split(v)[1]
    if is_plain(mu) and mu == 0:
        (j0, y0), (j1, y1) = fitted.ordinary(0, x), fitted.ordinary(1, x)
        return (j0, j1), (y0, y1)
    mu = -0.5 if is_plain(mu) and mu == -0.5 else mu
    near = both(mu != -0.5, x <= 4)
    (j0, y0), (j1, y1) = temme.far_jy(mu, where(near, np.nan, x))
    return (j0, j1), in_region(near, temme.near_y, [mu, x], (y0, y1))


def _first_term(v: Any, x: Any) -> Any:
    """(x / 2)^v / gamma(v + 1)."""
    if is_plain(v) and v < 100:
        return np.power(x * 0.5, int(v) if v == int(v) else v) * special.rgamma(v + 1)
    return np.exp(v * np.log(x * 0.5) - special.gammaln(v + 1))


def _falling_j(v: Any, x: Any, y: Pair) -> Any:
    """For x < v. The ratio of two orders of J comes from a backward recurrence, and their size from the Wronskian."""
    depth = np.ceil(6 + 7.3 * np.cbrt(v))
    (ratio,) = recur(lambda k, ratio: [x / (2 * (v + (depth + 1 - k)) - x * ratio)], depth, [0.0])
    return np.where(np.isinf(y[1]), 0.0, 2 / math.pi / x / (ratio * y[0] - y[1]))


def bessel_j(v: Any, x: Any) -> Any:
    quarter = x * x * 0.25
    (total,) = recur(lambda k, total: [1 - total * quarter * (1 / ((20 - k) * (v + (20 - k))))], 19, [1.0])
    near = quarter <= np.maximum(v + 1, 4)
    first, second = _lowest_jy(v, x)
    far = _rise(v, x, first, -1)[0]
    if not is_plain(v) or v > 4:
        far = np.where(x < v, _falling_j(v, x, _rise(v, x, second, -1)), far)
    return np.where(near, _first_term(v, x) * total, far)


def bessel_y(v: Any, x: Any) -> Any:
    return _rise(v, x, _lowest_jy(v, x)[1], -1)[0]


def _uniform_i(v: Any, x: Any) -> Any:
    """log(exp(-x) I), by Debye's expansion. In powers of 1 / hypot(v, x) it holds for small orders too."""
    size = np.hypot(v, x)
    p, total = v / size, 0.0
    for terms in reversed(DEBYE):
        total = total * (1 / size) + polynomial(p * p, terms)
    return v * (v / (size + x) - np.arcsinh(v / x)) + np.log(total / np.sqrt(2 * math.pi * size))


def bessel_i(v: Any, x: Any, scaled: bool) -> Any:
    far = v * v + x * x >= UNIFORM**2
    quarter = x * x * 0.25
    near = _first_term(v, x) * series(only(~far, 1.0), lambda k: quarter * (1 / (k * (v + k))))
    log = in_region(far, _uniform_i, [v, x], 0.0)
    if scaled:
        return np.where(far, np.exp(log), near * np.exp(-x))
    return np.where(far, np.exp(log + x), near)


def bessel_k(v: Any, x: Any, scaled: bool) -> Any:
    mu = _split(v)[1]
    if is_plain(mu) and mu == 0:
        first = fitted.decaying(0, x, True), fitted.decaying(1, x, True)
    else:
        near = both(mu != -0.5, x <= 2)
        far = temme.far_k(mu, where(near, np.nan, x))
        first = in_region(near, lambda mu, x: tuple(k * np.exp(x) for k in temme.near_k(mu, x)), [mu, x], far)
    value = _rise(v, x, first, 1)[0]
    if scaled:
        return value
    leave_to_scipy(both(v > 150, (value == np.inf) & (x > 1)), "kv of so high an order")
    return value * np.exp(-0.5 * x) * np.exp(-0.5 * x)
