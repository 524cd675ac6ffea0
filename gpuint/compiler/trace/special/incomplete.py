"""The incomplete gamma and beta functions, their inverses, and the distribution functions that follow from them.

One tail is a density times a continued fraction: Legendre's for the upper tail of gamma, that of DiDonato and Morris
(1992) for beta, and its limit for the lower tail of gamma. For a shape below 1 the other tail may be small as well,
and a power series gives both. The work grows as the cube root of the shapes.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from gpuint.compiler.trace.special.evaluation import (
    both,
    continued_fraction,
    in_region,
    is_whole,
    iterate,
    leave_to_scipy,
    only,
    select,
    series,
    where,
)
from gpuint.compiler.trace.special.gamma import LOG_TWO_PI, deviance, gammaln1p, log_beta, log_poch, stirling_rest

LOG_ROUNDING = -37.0
SHAPES = 1e-100, 1e100  # beyond these, the terms of a fraction overflow or underflow


class Tail(NamedTuple):
    """The tail that is computed. The other is 1 less this."""

    log: Any
    is_upper: Any
    log_density: Any  # of log x for gamma, and of logit x for beta
    slope: Any  # of `log_density`

    def probability(self, upper: Any) -> Any:
        log = np.minimum(self.log, 0.0)
        return np.where(self.is_upper == upper, np.exp(log), 0.0 - np.expm1(log))


def _shape(a: Any) -> Any:
    extreme = ((a >= 0) & (a < SHAPES[0])) | (a > SHAPES[1])
    leave_to_scipy(extreme, "an incomplete gamma or beta function with a shape near 0 or infinity")
    return only((a > 0) & ~extreme, a)


def _gamma_series(a: Any, x: Any) -> Any:
    terms = series(-x, lambda k: x * (-1 / (k + 1)), lambda k: 1 / (a + k))
    return a * np.log(x) - gammaln1p(a) + np.log1p(a * terms)


def _gamma_tail(a: Any, x: Any) -> Tail:
    gap, small = x - a, both(a < 1, x < 2)
    upper, log_density = ~small & (gap > 1), (np.log(a) - LOG_TWO_PI) / 2 - stirling_rest(a) - deviance(a, x, gap)

    def terms(k: Any) -> tuple[Any, Any]:
        before, after = 1 / (a + (2 * k - 1)), 1 / (a + (2 * k + 1))
        share = x * before
        lower = (a + (k - 1)) * k * share * share, k + k * share + (a + k) * after * (2 * k + 1 - gap)
        return np.where(upper, k * (a - k), lower[0]), np.where(upper, gap + (2 * k + 1), lower[1])

    fraction = continued_fraction(only(~small, np.where(upper, 1 + gap, a / (a + 1) * (1 - gap))), terms)
    return Tail(in_region(small, _gamma_series, [a, x], log_density - np.log(fraction)), upper, log_density, -gap)


def log_beta_density(a: Any, b: Any, x: Any, y: Any) -> Any:
    """log(x^a y^b / B(a, b)), where y = 1 - x."""
    n, gap = a + b, a * y - b * x
    constant = (np.log(a / n * b) - LOG_TWO_PI) / 2 + stirling_rest(n) - stirling_rest(a) - stirling_rest(b)
    return constant - deviance(a, n * x, -gap) - deviance(b, n * y, gap)


def _beta_series(a: Any, b: Any, x: Any) -> Any:
    terms = series((1 - b) * x, lambda k: (k + 1 - b) * x * (1 / (k + 1)), lambda k: 1 / (a + k))
    return a * np.log(x) - gammaln1p(a) + log_poch(b, a) + np.log1p(a * terms)


def _beta_tail(a: Any, b: Any, x: Any, y: Any) -> Tail:
    log_density, slope, any_small = log_beta_density(a, b, x, y), a * y - b * x, np.minimum(a, b) < 0.25
    upper = slope < x - y
    a, b, x, y = np.where(upper, b, a), np.where(upper, a, b), np.where(upper, y, x), np.where(upper, x, y)
    gap, small = np.where(upper, -slope, slope), both(any_small, a < 0.25)

    def terms(k: Any) -> tuple[Any, Any]:
        share = x / (a + (2 * k - 1))
        part = k * (b - k) * share
        denominator = k + part + (a + k) * (gap + 1 + k * (1 + y)) / (a + (2 * k + 1))
        return (a + (k - 1)) * (a + b + (k - 1)) * share * part, denominator

    fraction = continued_fraction(only(~small, a / (a + 1) * (gap + 1)), terms)
    return Tail(in_region(small, _beta_series, [a, b, x], log_density - np.log(fraction)), upper, log_density, slope)


def incomplete_gamma(a: Any, x: Any, upper: bool) -> Any:
    a = _shape(a)
    inside = _gamma_tail(a, only((x > 0) & (x < np.inf), x)).probability(upper)
    return only(a > 0, select((x == 0, float(upper)), (x == np.inf, float(not upper)), otherwise=inside))


def _incomplete_beta(a: Any, b: Any, x: Any, y: Any, upper: bool) -> Any:
    a, b = _shape(a), _shape(b)
    inside = _beta_tail(a, b, only((x > 0) & (y > 0), x), y).probability(upper)
    return only(a + b > 0, select((x == 0, float(upper)), (y == 0, float(not upper)), otherwise=inside))


def _solve(tail_at: Callable[[Any], Tail], p: Any, q: Any, guess: Any, going: Any) -> Any:
    """The u with tails p and q, by Halley's method on the logarithm of the smaller one, which is concave in u."""
    upper, target = q < p, np.log(np.minimum(p, q))

    def improve(_: Any, u: Any) -> tuple[Any, Any]:
        tail = tail_at(only(going, u))
        log = np.where(tail.is_upper == upper, tail.log, np.log(-np.expm1(tail.log)))
        rate = np.where(upper, -1.0, 1.0) * np.exp(tail.log_density - log)
        newton, bend = (target - log) / rate, tail.slope - rate
        step = np.clip(newton / np.clip(1 + newton * bend / 2, 0.5, 2), -3, 3)
        return ~(np.abs(step) * (1 + np.abs(bend)) < 1e-5), u + step

    return iterate(improve, going, [guess], 100)[0]


def _normal_quantile(p: Any, q: Any) -> Any:
    return np.copysign(special.ndtri(np.minimum(p, q)), p - q)


def _log_of(p: Any, q: Any) -> Any:
    """log p, where q = 1 - p."""
    return where(p < q, np.log(p), np.log1p(-q))


def _gamma_quantile(a: Any, p: Any, q: Any) -> Any:
    """From the first term of the series, which is a lower bound, or from Wilson and Hilferty's cube."""
    a = _shape(a)
    least = (_log_of(p, q) + where(a < 1, gammaln1p(a), special.gammaln(a + 1))) / a
    cube = np.log(a) + 3 * np.log(np.maximum(1 - 1 / (9 * a) + _normal_quantile(p, q) / (3 * np.sqrt(a)), 1e-300))
    going = (least > LOG_ROUNDING) & (q > 0)
    guess = np.where(going, np.maximum(least, cube), least)
    found = np.exp(_solve(lambda u: _gamma_tail(a, np.exp(u)), p, q, guess, going))
    return only((a > 0) & (p >= 0) & (q >= 0), where(q == 0, np.inf, found))


def _beta_logit(a: Any, b: Any, p: Any, q: Any) -> Any:
    """The logit of the quantile. The first terms of the two tails' series bound it."""
    a, b = _shape(a), _shape(b)
    log_b, far = log_beta(a, b), np.log1p(a + b) - LOG_ROUNDING
    least, most = (_log_of(p, q) + np.log(a) + log_b) / a, -(_log_of(q, p) + np.log(b) + log_b) / b
    normal = np.log(a / b) + _normal_quantile(p, q) * np.sqrt(1 / a + 1 / b)
    guess = select((least < -far, least), (most > far, most), otherwise=np.clip(normal, least, most))
    going = (least >= -far) & (most <= far)
    found = _solve(lambda u: _beta_tail(a, b, _expit(u), _expit(-u)), p, q, guess, going)
    return only((p >= 0) & (q >= 0), found)


def _expit(u: Any) -> Any:
    """Down to the least subnormal number."""
    small = np.exp(-np.abs(u))
    return np.where(u < 0, small, 1.0) / (1 + small)


def _odds_tail(a: Any, b: Any, odds: Any, upper: bool) -> Any:
    """The incomplete beta function at odds / (1 + odds)."""
    return _incomplete_beta(a, b, where(odds == np.inf, 1.0, odds / (1 + odds)), 1 / (1 + odds), upper)


def stdtr(df: Any, t: Any) -> Any:
    leave_to_scipy((np.abs(t) > 1e150) & np.isfinite(t), "stdtr of a number whose square overflows")
    tail = _odds_tail(0.5, df / 2, t * t / df, upper=True) / 2
    return where(t > 0, 1 - tail, tail)


def _odds_quantile(a: Any, b: Any, p: Any, q: Any) -> Any:
    logit = _beta_logit(a, b, p, q)
    leave_to_scipy(np.isfinite(logit) & (np.abs(logit) > 700), "a quantile at the end of the floats")
    return np.exp(logit)


def stdtrit(df: Any, p: Any) -> Any:
    leave_to_scipy((p == 0) | (p == 1), "stdtrit at 0 or 1")  # SciPy's versions differ
    odds = _odds_quantile(np.float64(0.5), df / 2, np.abs(1 - 2 * p), 2 * np.minimum(p, 1 - p))
    return np.copysign(np.sqrt(df) * np.sqrt(odds), p - 0.5)


def _poisson_tail(k: Any, mean: Any, upper: bool) -> Any:
    leave_to_scipy(np.isnan(k) & (mean == 0), "pdtr of NaN")
    return incomplete_gamma(only(k >= 0, np.floor(k) + 1), mean, not upper)


def _binomial_tail(k: Any, n: Any, p: Any, upper: bool) -> Any:
    leave_to_scipy(~is_whole(n) | (n >= 2**31) | ~((k >= 0) & (k < n + 1)), "bdtr outside 0 <= k <= n, for a whole n")
    k = np.floor(k)
    inside = _incomplete_beta(k + 1, only(k < n, n - k), p, 1 - p, not upper)
    return where(k == n, only((p >= 0) & (p <= 1), float(not upper)), inside)


def _fisher_tail(m: Any, n: Any, x: Any, upper: bool) -> Any:
    return _odds_tail(m / 2, n / 2, only(x >= 0, m / n * x), upper)


FORMULAS: dict[Any, Callable[..., Any]] = {
    special.gammainc: partial(incomplete_gamma, upper=False),
    special.gammaincc: partial(incomplete_gamma, upper=True),
    special.gammaincinv: lambda a, p: _gamma_quantile(a, p, 1 - p),
    special.gammainccinv: lambda a, q: _gamma_quantile(a, 1 - q, q),
    special.betainc: lambda a, b, x: _incomplete_beta(a, b, x, 1 - x, upper=False),
    special.betaincc: lambda a, b, x: _incomplete_beta(a, b, x, 1 - x, upper=True),
    special.betaincinv: lambda a, b, p: _expit(_beta_logit(a, b, p, 1 - p)),
    special.betainccinv: lambda a, b, q: _expit(_beta_logit(a, b, 1 - q, q)),
    special.chdtr: lambda df, x: incomplete_gamma(df / 2, x / 2, upper=False),
    special.chdtrc: lambda df, x: incomplete_gamma(df / 2, x / 2, upper=True),
    special.chdtri: lambda df, q: 2 * _gamma_quantile(df / 2, 1 - q, q),
    special.pdtr: partial(_poisson_tail, upper=False),
    special.pdtrc: partial(_poisson_tail, upper=True),
    special.bdtr: partial(_binomial_tail, upper=False),
    special.bdtrc: partial(_binomial_tail, upper=True),
    special.fdtr: partial(_fisher_tail, upper=False),
    special.fdtrc: partial(_fisher_tail, upper=True),
    special.fdtri: lambda m, n, p: n / m * _odds_quantile(m / 2, n / 2, p, 1 - p),
    special.stdtr: stdtr,
    special.stdtrit: stdtrit,
}
