"""K and Y of the orders mu and mu + 1, for |mu| <= 1/2, by Temme's methods (1975 and 1976).

Near 0 there is a series, in which the poles of whole orders cancel. Beyond, Miller's backward recurrence sums a
sequence of Tricomi's functions. At an imaginary argument it gives Hankel's function J + iY.
"""

import math
from typing import Any

import numpy as np

from gpuint.compiler.trace.special.coefficients import RGAMMA
from gpuint.compiler.trace.special.evaluation import iterate, polynomial, where

Pair = tuple[Any, Any]


def _series(mu: Any, x: Any, sign: int, of_q: Any, count: int) -> Pair:
    even, odd = polynomial(mu * mu, RGAMMA[::2]), 1 + mu * mu * polynomial(mu * mu, RGAMMA[1::2])
    log, turn = math.log(2) - np.log(x), math.pi * mu
    power = np.power(x * 0.5, -mu)
    sinh_over_mu = where(mu == 0, log, np.sinh(mu * log) / mu)
    f = where(mu == 0, 1.0, turn / np.sin(turn)) * (sinh_over_mu * odd - (power + 1 / power) * 0.5 * even)
    p, q = 0.5 * power / (odd + mu * even), 0.5 / power / (odd - mu * even)

    def add(k: Any, f: Any, p: Any, q: Any, lower: Any, higher: Any) -> tuple[Any, ...]:
        factor = x * x * (sign / 4 / (k * (k * k - mu * mu)))
        f, p, q = (k * f + p + q) * factor, p * (k + mu) * factor, q * (k - mu) * factor
        term = f + of_q * q
        return k < count, f, p, q, lower + term, higher + (p - k * term)

    *_, lower, higher = iterate(add, x > 0, [f, p, q, f + of_q * q, p])
    return lower, 2 * higher / x


def near_k(mu: Any, x: Any) -> Pair:
    """For 0 < x <= 2."""
    return _series(mu, x, 1, 0.0, 13)


def near_y(mu: Any, x: Any) -> Pair:
    """For 0 < x <= 4."""
    lower, higher = _series(mu, x, -1, where(mu == 0, 0.0, 2 * np.sin(math.pi / 2 * mu) ** 2 / mu), 17)
    return -2 / math.pi * lower, -2 / math.pi * higher


def _depth(mu: Any, x: Any, reach: float) -> Any:
    """Where the recurrence starts. For half a whole order it has nothing to add."""
    return where(np.abs(mu) == 0.5, 0.0, np.floor(11 + reach / x))


def far_k(mu: Any, x: Any) -> Pair:
    """exp(x) K, for x above about 2."""
    depth = _depth(mu, x, 180)

    def descend(k: Any, ratio: Any, total: Any) -> tuple[Any, ...]:
        n = depth + 1 - k
        ratio = ((n - 0.5) * (n - 0.5) - mu * mu) / (2 * (n + x) - ratio)
        return n > 1, ratio, 1 + ratio * total / n

    ratio, total = iterate(descend, depth > 0, [0.0, 1.0])
    lower = np.sqrt(math.pi / 2 / x) / total
    return lower, lower * (1 + (mu + 0.5 - ratio) / x)


def _times(z: Pair, w: Pair) -> Pair:
    return z[0] * w[0] - z[1] * w[1], z[0] * w[1] + z[1] * w[0]


def far_jy(mu: Any, x: Any) -> tuple[Pair, Pair]:
    """J and Y of the lower order and of the higher, for x above about 2. It is `far_k` at -ix."""
    depth = _depth(mu, x, 360)

    def descend(k: Any, real: Any, imag: Any, *total: Any) -> tuple[Any, ...]:
        n = depth + 1 - k
        real, imag = 2 * n - real, 2 * x + imag
        scale = ((n - 0.5) * (n - 0.5) - mu * mu) / (real * real + imag * imag)
        ratio = real * scale, imag * scale
        rest = _times(ratio, (total[0] / n, total[1] / n))
        return n > 1, *ratio, 1 + rest[0], rest[1]

    real, imag, a, b = iterate(descend, (depth > 0), [0.0, 0.0, 1.0, 0.0])
    size, phase = np.sqrt(2 / math.pi / x) / (a * a + b * b), (mu + 0.5) * (-math.pi / 2)
    lower = _times((np.cos(x), np.sin(x)), _times((np.cos(phase), np.sin(phase)), (a * size, -b * size)))
    return lower, _times(lower, ((mu + 0.5 - real) / x, -1 - imag / x))
