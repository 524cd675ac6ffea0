"""Formulas for the methods that SciPy writes in C++, for one point at a time, or by way of numbers that underflow.

A few others are here because a kernel runs them sooner than SciPy's. Each takes the family, the point and the shapes.
"""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import betainc, betaincc, betainccinv, betaincinv, betaln, i0e, ndtri

from gpuint.compiler.trace.families.masks import all_of, choose, is_plain, leave_if, spread, weak
from gpuint.compiler.trace.families.normal import LOG_ROOT_TAU, log_mass, skewed_cdf, truncated_quantile
from gpuint.compiler.trace.families.search import bisect, summed

if TYPE_CHECKING:
    from gpuint.compiler.trace.families.standard import Standard

Formula = Callable[..., Any]
MAX_ATOMS = 1024  # in a table of a cdf
TIE = 64 * 2.0**-52  # a cdf that falls short of q by no more than this share has reached it, but for rounding
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(40)


# From other methods of the family


def _exp_of_log(family: "Standard", x: Any, *shapes: Any) -> Any:
    return np.exp(family("logpmf" if family.discrete else "logpdf", x, *shapes))


def _log_of(side: str, other_side: str, family: "Standard", x: Any, *shapes: Any) -> Any:
    share = family(side, x, *shapes)
    return choose(share < 0.5, np.log(share), np.log1p(-family(other_side, x, *shapes)))


_LOGARITHMS: dict[str, Formula] = {"logcdf": partial(_log_of, "cdf", "sf"), "logsf": partial(_log_of, "sf", "cdf")}


def _sum_of(side: str, family: "Standard", x: Any, *shapes: Any) -> Any:
    low, high = family.support(*shapes)
    going = spread(all_of(family.allows(*shapes), low <= x, x < high), x, *shapes)
    first, last = (low, np.floor(x)) if side == "cdf" else (np.floor(x) + 1, high)
    return summed(lambda k: family("pmf", k, *shapes), first, last, going)


@lru_cache(maxsize=64)
def _table(family: "Standard", side: str, shapes: tuple[float, ...]) -> Any:
    """The cdf, or minus the sf, at all atoms that count, if they are few."""
    for count in (63, 255, MAX_ATOMS - 1):
        shares = getattr(family.real, side)(family.support(*shapes)[0] + np.arange(count), *shapes)
        if shares[-1] == (side == "cdf"):
            return np.maximum.accumulate(shares if side == "cdf" else -shares)
    return None


# The mean and the variance.
_MOMENTS: dict[str, Formula] = {
    "poisson": lambda mu: (mu, mu),
    "binom": lambda n, p: (n * p, n * p * (1 - p)),
    "nbinom": lambda n, p: (n * (1 - p) / p, n * (1 - p) / (p * p)),
}


def _cornish_fisher(z: Any, mean: Any, variance: Any) -> Any:
    """A guess at a quantile of one of these, whose third cumulant follows from the first two."""
    guess = np.floor(mean + np.sqrt(variance) * z + (2 * variance / mean - 1) * (z * z - 1) / 6)
    return np.where(np.isfinite(guess), guess, 0.0)


def _inverse(side: str, family: "Standard", q: Any, *shapes: Any) -> Any:
    """The least point at which the cdf has risen to q, or the sf has fallen to it."""
    low, high = map(weak, family.support(*shapes))
    sign = 1 if side == "cdf" else -1
    goal = sign * q
    if family.discrete:
        low, goal = low - 1, goal - TIE * np.minimum(q, 1 - q)
        single = is_plain(*shapes) and not any(map(np.ndim, shapes))
        if single and (table := _table(family, side, tuple(map(float, shapes)))) is not None:
            return np.searchsorted(table, goal) + (low + 1.0)
    finite = (np.isfinite(shape) for shape in shapes)
    going = spread(all_of(family.allows(*shapes), *finite, q > 0, q < 1), q, *shapes)
    start = _cornish_fisher(sign * ndtri(q), *_MOMENTS[family.name](*shapes)) if family.name in _MOMENTS else 0.0

    def falls_short(x: Any) -> Any:
        share = family(side, x, *shapes)
        leave_if(np.isnan(share) & (x == x), f"its {side} is NaN")
        return sign * share < goal

    return bisect(falls_short, low, high, going, family.discrete, start)


def _by_complement(family: "Standard", q: Any, *shapes: Any) -> Any:
    if substitute(family, "ppf", shapes) is not None:
        leave_if(all_of(q > 0, 1 - q == 1), "SciPy's isf rounds so small a probability to 0")
    return family("ppf", 1 - q, *shapes)


_SEARCHED: dict[str, Formula] = {"ppf": partial(_inverse, "cdf"), "isf": partial(_inverse, "sf")}
# For a family with no such method of its own. SciPy would take one point at a time, or find the median first.
_ANY_CONTINUOUS: dict[str, Formula] = {"ppf": _SEARCHED["ppf"], "isf": _by_complement, **_LOGARITHMS}
_ANY_DISCRETE: dict[str, Formula] = {"ppf": _SEARCHED["ppf"], "isf": _by_complement, "cdf": partial(_sum_of, "cdf")}


# Of single families


def _log_cauchy(family: "Standard", x: Any) -> Any:
    """One logarithm, and no square that overflows."""
    far = np.abs(x) > 2.0**60
    logarithm = np.log1p(np.where(far, np.abs(x), x * x))
    return -math.log(math.pi) - np.where(far, 2 * logarithm, logarithm)


def _cauchy_quantile(q: Any) -> Any:
    central = np.abs(q - 0.5) < 0.25
    tangent = np.tan(math.pi * np.where(central, q - 0.5, np.where(q < 0.5, -q, 1 - q)))
    return np.where(central, tangent, 1 / tangent)


def _log_student(family: "Standard", x: Any, df: Any) -> Any:
    return weak(-betaln(df / 2, 0.5) - 0.5 * np.log(df)) - weak((df + 1) / 2) * np.log1p(x * x / df)


def _log_truncated(part: Any, rest: Any, whole: Any) -> Any:
    return choose(part < rest, part - whole, np.log1p(-np.exp(rest - whole)))


def _von_mises_cdf(family: "Standard", x: Any, kappa: Any) -> Any:
    """By Gauss and Legendre's rule. It goes on rising, by one a turn."""
    leave_if(kappa >= 50, "from kappa = 50 on, SciPy has an approximation")
    turns = np.rint(x / math.tau)
    angle = spread(x - turns * math.tau, kappa)
    width = np.maximum(math.pi - np.abs(angle), 0)
    cosine = np.cos(width[..., None] * ((_NODES + 1) / 4))
    terms = np.exp(spread(-2.0 * kappa, angle)[..., None] * cosine * cosine) * (_WEIGHTS / 2)
    tail = width * np.sum(terms, axis=-1) / weak(math.tau * i0e(kappa))
    return turns + np.where(angle < 0, tail, 1 - tail)


def _drawn(side: str, family: "Standard", x: Any, *shapes: Any) -> Any:
    leave_if(np.floor(x) < x, "SciPy does not round a count of hypergeom down")
    return _sum_of(side, family, x, *shapes)


def _successes(tail: np.ufunc, family: "Standard", x: Any, n: Any, p: Any) -> Any:
    return tail(np.floor(x) + 1, n - np.floor(x), p)


def _failures(tail: np.ufunc, family: "Standard", x: Any, n: Any, p: Any) -> Any:
    return tail(n, np.floor(x) + 1, p)


_FORMULAS: dict[str, dict[str, Formula]] = {
    "beta": {
        "pdf": _exp_of_log,
        "cdf": lambda _, x, a, b: betainc(a, b, x),
        "sf": lambda _, x, a, b: betaincc(a, b, x),
        "ppf": lambda _, q, a, b: betaincinv(a, b, q),
        "isf": lambda _, q, a, b: betainccinv(a, b, q),
    },
    "cauchy": {
        "logpdf": _log_cauchy,
        "ppf": lambda _, q: _cauchy_quantile(q),
        "isf": lambda _, q: -_cauchy_quantile(q),
    },
    "invgauss": _SEARCHED,
    "laplace": {
        "logpdf": lambda _, x: -np.abs(x) - math.log(2),
        "ppf": lambda _, q: np.copysign(np.log(2 * np.minimum(q, 1 - q)), q - 0.5),
    },
    "logistic": {"ppf": lambda _, q: np.log(q / (1 - q)), "isf": lambda _, q: -np.log(q / (1 - q))},
    "pareto": {"logpdf": lambda _, x, b: weak(np.log(b)) - weak(b + 1) * np.log(x)},
    "skewnorm": {"cdf": lambda _, x, a: skewed_cdf(x, a), **_SEARCHED},
    "t": {"logpdf": _log_student},
    "truncnorm": {
        "logpdf": lambda _, x, a, b: -0.5 * x * x - weak(LOG_ROOT_TAU + log_mass(a, b)),
        "cdf": lambda _, x, a, b: np.exp(log_mass(a, x) - log_mass(a, b)),
        "sf": lambda _, x, a, b: np.exp(log_mass(x, b) - log_mass(a, b)),
        "logcdf": lambda family, x, a, b: _log_truncated(log_mass(a, x), log_mass(x, b), log_mass(a, b)),
        "logsf": lambda family, x, a, b: _log_truncated(log_mass(x, b), log_mass(a, x), log_mass(a, b)),
        "ppf": lambda _, q, a, b: truncated_quantile(np.log(q), np.log1p(-q), a, b),
        "isf": lambda _, q, a, b: truncated_quantile(np.log1p(-q), np.log(q), a, b),
    },
    "uniform": {"logpdf": lambda _, x: x - x},
    "vonmises": {
        "cdf": _von_mises_cdf,
        "sf": lambda family, x, kappa: family("cdf", -x, kappa),
        "isf": _SEARCHED["isf"],
    },
    "weibull_min": {"pdf": _exp_of_log},
    "bernoulli": {
        "pmf": lambda _, k, p: choose(k == 1, p, 1.0 - p),
        "logpmf": lambda _, k, p: choose(k == 1, np.log(p + 0.0), np.log1p(0.0 - p)),
        "cdf": lambda _, k, p: 1.0 - p,
        "sf": lambda _, k, p: p + 0.0,
        "ppf": lambda _, q, p: choose(q > 1 - p, 1.0, 0.0),
        "isf": lambda _, q, p: choose(q < p, 1.0, 0.0),
    },
    "binom": {
        "pmf": _exp_of_log,
        "cdf": partial(_successes, betaincc),
        "sf": partial(_successes, betainc),
        **_SEARCHED,
    },
    "hypergeom": {
        "pmf": _exp_of_log,
        "cdf": partial(_drawn, "cdf"),
        "sf": partial(_drawn, "sf"),
        **_LOGARITHMS,
    },
    "nbinom": {
        "pmf": _exp_of_log,
        "cdf": partial(_failures, betainc),
        "sf": partial(_failures, betaincc),
        "logcdf": _LOGARITHMS["logcdf"],
        **_SEARCHED,
    },
    "poisson": {"ppf": _SEARCHED["ppf"]},
}


def _for_finite_shapes(formula: Formula, family: "Standard", x: Any, *shapes: Any) -> Any:
    for shape in shapes:
        leave_if(np.isinf(shape), "a shape parameter is infinite")
    return formula(family, x, *shapes)


def substitute(family: "Standard", method: str, shapes: Sequence[Any]) -> Formula | None:
    """None where SciPy's own formula is to be traced, as it is for the limit that an infinite shape stands for."""
    formula = _FORMULAS.get(family.name, {}).get(method)
    if formula is None and family.inherits(f"_{method}"):
        formula = (_ANY_DISCRETE if family.discrete else _ANY_CONTINUOUS).get(method)
    if formula is None or family.name == "truncnorm":
        return formula
    is_limit = any(is_plain(shape) and np.isinf(shape).any() for shape in shapes)
    return None if is_limit else partial(_for_finite_shapes, formula)
