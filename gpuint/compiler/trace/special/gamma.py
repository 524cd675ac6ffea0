"""The gamma function's kin, from Stirling's series. Each is arranged so that large logarithms do not cancel."""

import math
from typing import Any

import numpy as np
from scipy import special

from gpuint.compiler.math.coefficients import LOG, STIRLING
from gpuint.compiler.trace.special import coefficients as fitted
from gpuint.compiler.trace.special.evaluation import (
    Formula,
    both,
    in_region,
    is_whole,
    iterate,
    leave_to_scipy,
    only,
    parity,
    polynomial,
    select,
    sin_pi,
    where,
)

ASYMPTOTIC = 8  # the fits of asymptotic series hold from here on
LOG_TWO_PI = math.log(2 * math.pi)
MAX_FACTORS = 20  # a longer product is a ratio of gamma functions


def stirling_rest(x: Any) -> Any:
    """gammaln(x) less Stirling's formula."""
    near = special.gammaln(x) - ((x - 0.5) * np.log(x) - x + LOG_TWO_PI / 2)
    return where(x < ASYMPTOTIC, near, polynomial(1 / (x * x), STIRLING["float64"]) / x)


def deviance(a: Any, x: Any, gap: Any) -> Any:
    """x - a - a log(x / a), given the gap x - a, as in Loader's binomial probabilities (2000)."""
    s = gap / (x + a)
    near = s * (gap - 2 * a * s * s * polynomial(s * s, LOG["float64"]))
    return where(np.abs(s) < 0.1716, near, gap - a * np.log(np.minimum(x / a, 1e300)))


def gammaln1p(x: Any) -> Any:
    """gammaln(1 + x), for |x| <= 1."""
    return -np.log1p(x * polynomial(x, fitted.RGAMMA))


def _stirling_change(x: Any, m: Any) -> Any:
    """stirling_rest(x + m) - stirling_rest(x) for a large x, by a divided difference."""
    u, v = 1 / (x + m), 1 / x
    u2, v2, value, slope = u * u, v * v, 0.0, 0.0
    for term in reversed(STIRLING["float64"]):
        value, slope = value * u2 + term, slope * v2 + value
    return -m * u * v * (value + v * (u + v) * slope)


def log_poch(x: Any, m: Any) -> Any:
    """gammaln(x + m) - gammaln(x) for x > 0 and m >= 0, with an error in proportion to m."""
    excess: Any = 0.0  # over 1, of the product of 1 + m / (x + k) that moves x up
    for k in range(ASYMPTOTIC):
        excess = excess + m / (x + k) * (1 + excess)
    moved, x = where(x < ASYMPTOTIC, np.log1p(excess), 0.0), where(x < ASYMPTOTIC, x + ASYMPTOTIC, x)
    leave_to_scipy(moved == np.inf, "a ratio of gamma functions so far apart")
    return (x - 0.5) * np.log1p(m / x) + m * (np.log(x + m) - 1) + _stirling_change(x, m) - moved


def log_beta(a: Any, b: Any) -> Any:
    small = np.minimum(a, b)
    return special.gammaln(small) - log_poch(np.maximum(a, b), small)


def betaln(a: Any, b: Any) -> Any:
    leave_to_scipy((a <= 0) | (b <= 0) | (a + b == np.inf), "beta of numbers that are not positive and finite")
    return log_beta(a, b)


def _rising(x: Any, m: Any) -> Any:
    """x (x + 1) ... (x + m - 1), or for a negative m the reciprocal of (x + m) ... (x - 1)."""
    count, offset = np.abs(m), np.minimum(m, 0) - 1
    (total,) = iterate(lambda k, total: (k < count, total * (x + (k + offset))), count > 0, [np.ones_like(x + m)])
    leave_to_scipy(both(m < 0, total == 0), "poch at a pole")
    return where(m < 0, 1 / total, total)


def _gamma_ratio(x: Any, m: Any) -> Any:
    least = np.minimum(x, x + m)
    leave_to_scipy(least <= 0, "poch beyond the poles of gamma")
    return np.exp(np.sign(m) * log_poch(least, np.abs(m)))


def poch(x: Any, m: Any) -> Any:
    leave_to_scipy(np.isinf(x) | np.isinf(m) | (np.isnan(m) & (x <= 0)), "poch of infinity")
    short = is_whole(m) & (np.abs(m) <= MAX_FACTORS)
    return in_region(short, _rising, [x, m], in_region(~short, _gamma_ratio, [x, m], np.nan))


def _binomial_product(n: Any, k: Any) -> Any:
    """Each partial product is a binomial coefficient, so whole ones are exact while they fit."""
    return iterate(lambda j, product: (j < k, product * (n - (j - 1)) / j), k > 0, [np.ones_like(n + k)])[0]


def _binomial_by_beta(n: Any, k: Any) -> Any:
    """Past a pole of gamma, by the reflection formula."""
    leave_to_scipy(n <= -1, "binom(n, k) for n <= -1 and a k that is not whole")
    small, large = np.minimum(k, n - k), np.maximum(k, n - k)
    inside = small > -1
    log = log_beta(np.where(inside, large, n) + 1, np.where(inside, small + 1, -small))
    return np.where(inside, np.exp(-log - np.log1p(n)), np.exp(log) * sin_pi(-small) / np.pi)


def binom(n: Any, k: Any) -> Any:
    leave_to_scipy(np.isinf(n) | (np.abs(k) > 2.0**53), "binom of infinity")
    n = only(~(is_whole(n) & (n < 0)), n)
    k = where(is_whole(n) & is_whole(k), np.minimum(k, n - k), k)
    zero = is_whole(k) & (k < 0)
    short = is_whole(k) & (k >= 0) & ((k <= MAX_FACTORS) | (n < k))
    value = in_region(short, _binomial_product, [n, k], in_region(~short & ~zero, _binomial_by_beta, [n, k], 0.0))
    return only(~np.isnan(n), value)


def rgamma(x: Any) -> Any:
    leave_to_scipy(x == -np.inf, "rgamma of -inf")
    size = np.exp(-special.gammaln(x))
    return select((x == 0, x), (x > 0, size), (is_whole(x), 0.0), otherwise=parity(np.floor(x)) * size)


def digamma(x: Any) -> Any:
    """The asymptotic series after a recurrence, and the reflection formula."""
    y = np.where(x < 0, 1 - x, x)
    near = np.minimum(y, ASYMPTOTIC)
    product, slope = near, 1.0  # slope / product is the sum of 1 / (y + k)
    for k in range(1, ASYMPTOTIC):
        product, slope = product * (near + k), slope * (near + k) + product
    moved, y = np.where(y < ASYMPTOTIC, slope / product, 0.0), np.where(y < ASYMPTOTIC, y + ASYMPTOTIC, y)
    r = 1 / y
    value = np.log(y) - r * (0.5 + r * polynomial(r * r, fitted.DIGAMMA)) - moved
    return value - in_region(x < 0, lambda x: only(~is_whole(x), np.pi / np.tan(np.pi * (x - np.rint(x)))), [x], 0.0)


def hurwitz_zeta(s: Any, q: Any) -> Any:
    """The sum of (q + k)^-s. Euler and Maclaurin's formula gives all that follows the first terms."""
    leave_to_scipy(both(~(s <= 1), (q <= 0) | (q == np.inf) | (s > 1e9)), "zeta(s, q) for q <= 0, or at infinity")
    start = 10 + s  # from here on, twelve corrections are enough

    def add(k: Any, term: Any, total: Any, _: Any) -> tuple[Any, ...]:
        following = np.power(q + k, -s)
        return (q + k < start) & (following > 1e-18 * total), following, total + term, q + k

    first = np.power(q := only((s > 1) & (q > 0), q), -s)
    term, total, w = iterate(add, q < start, [first, 0.0, q])
    corrections, r = 0.0, 1 / (w * w)
    for j in range(12, 0, -1):
        factor = special.bernoulli(2 * j)[-1] / math.factorial(2 * j)
        corrections = factor + corrections * r * ((s + (2 * j - 1)) * (s + 2 * j))
    rest = term * (w / (s - 1) + 0.5 + where(w < start, 0.0, s / w * corrections))
    return select((s == 1, np.inf), (first == np.inf, np.inf), otherwise=total + rest)


def riemann_zeta(s: Any) -> Any:
    leave_to_scipy(s < 1, "zeta below 1")
    return hurwitz_zeta(np.minimum(s, 100), np.float64(1))


def polygamma(n: Any, x: Any) -> Any:
    leave_to_scipy(~is_whole(n) | (n < 0) | (n > 100), "polygamma of an order that is not whole, or is above 100")
    higher = in_region(n > 0, lambda n, x: -parity(n) * special.gamma(n + 1) * hurwitz_zeta(n + 1, x), [n, x], 0.0)
    return where(n == 0, digamma(x), higher)


FORMULAS: dict[Any, Formula] = {
    special.beta: lambda a, b: np.exp(betaln(a, b)),
    special.betaln: betaln,
    special.poch: poch,
    special.binom: binom,
    special.rgamma: rgamma,
    special.psi: digamma,
}
