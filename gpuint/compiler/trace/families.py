"""Distributions of `scipy.stats`, in standard form, as formulas that can be traced."""

import math
import operator
import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
from scipy.special import betaln, expit, gammaln, log_expit, log_ndtr, ndtr, xlog1py, xlogy

from gpuint.compiler.trace.tracer import Tracer, fault_if, operate

Formula = Callable[..., Any]
METHODS = ("pdf", "logpdf", "pmf", "logpmf", "cdf", "logcdf", "sf", "ppf", "isf")
LOG_ROOT_TAU = 0.5 * math.log(2 * math.pi)


def _all_positive(*shapes: Any) -> Any:
    return reduce(operator.and_, (shape > 0 for shape in shapes), True)


@dataclass(frozen=True)
class Family:
    """Each formula takes the family's shape parameters last. `quantile` takes u and 1 - u."""

    log_density: Formula
    inside: Formula | None = None
    quantile: Formula | None = None
    cdf: Formula | None = None
    sf: Formula | None = None
    logcdf: Formula | None = None
    allows: Formula = _all_positive  # the shape parameters; SciPy gives NaN for others


def normal_quantile(u: Any, rest: Any) -> Any:
    if isinstance(u, Tracer) and isinstance(rest, Tracer) and u.node.id > rest.node.id:
        return -normal_quantile(rest, u)  # so that a point and its mirror image share one
    return operate("normal_quantile", u, rest)


def _exponential_quantile(u: Any, rest: Any) -> Any:
    return np.log1p(u / rest)


def _positive(z: Any, *shapes: Any) -> Any:
    return z >= 0


def _unit(z: Any, *shapes: Any) -> Any:
    return (z >= 0) & (z <= 1)


def _count(k: Any, *shapes: Any) -> Any:
    return (k >= 0) & (k == np.floor(k))


def _log_gamma(z: Any, a: Any) -> Any:
    return xlogy(a - 1, z) - z - gammaln(a)


def _log_student(z: Any, df: Any) -> Any:
    return -betaln(df / 2, 0.5) - 0.5 * np.log(df) - (df + 1) / 2 * np.log1p(z * z / df)


def _log_binomial(k: Any, n: Any, p: Any) -> Any:
    return gammaln(n + 1) - gammaln(k + 1) - gammaln(n - k + 1) + xlogy(k, p) + xlog1py(n - k, -p)


FAMILIES = {
    "norm": Family(lambda z: -0.5 * z * z - LOG_ROOT_TAU, None, normal_quantile, ndtr, lambda z: ndtr(-z), log_ndtr),
    "lognorm": Family(
        lambda z, s: -0.5 * (np.log(z) / s) ** 2 - np.log(s * z) - LOG_ROOT_TAU,
        lambda z, s: z > 0,
        lambda u, rest, s: np.exp(s * normal_quantile(u, rest)),
        lambda z, s: ndtr(np.log(np.maximum(z, 0)) / s),
    ),
    "uniform": Family(lambda z: z - z, _unit, lambda u, rest: u, lambda z: np.clip(z, 0, 1)),
    "expon": Family(
        lambda z: -z,
        _positive,
        _exponential_quantile,
        lambda z: -np.expm1(-np.maximum(z, 0)),
        lambda z: np.exp(-np.maximum(z, 0)),
    ),
    "weibull_min": Family(
        lambda z, c: np.log(c) + xlogy(c - 1, z) - z**c,
        _positive,
        lambda u, rest, c: _exponential_quantile(u, rest) ** (1 / c),
    ),
    "pareto": Family(
        lambda z, b: np.log(b) - (b + 1) * np.log(z), lambda z, b: z >= 1, lambda u, rest, b: rest ** (-1 / b)
    ),
    "logistic": Family(
        lambda z: log_expit(z) + log_expit(-z), None, lambda u, rest: np.log(u / rest), expit, lambda z: expit(-z)
    ),
    "laplace": Family(
        lambda z: -np.abs(z) - math.log(2), None, lambda u, rest: np.copysign(np.log(2 * np.minimum(u, rest)), u - rest)
    ),
    "cauchy": Family(
        lambda z: -np.log1p(z * z) - math.log(math.pi),
        None,
        lambda u, rest: np.copysign(1 / np.tan(math.pi * np.minimum(u, rest)), u - rest),
        lambda z: np.arctan2(1, -z) / math.pi,
    ),
    "halfnorm": Family(lambda z: -0.5 * z * z - LOG_ROOT_TAU + math.log(2), _positive),
    "gamma": Family(_log_gamma, _positive),
    "chi2": Family(lambda z, df: _log_gamma(z / 2, df / 2) - math.log(2), _positive),
    "invgamma": Family(lambda z, a: -(a + 1) * np.log(z) - 1 / z - gammaln(a), lambda z, a: z > 0),
    "beta": Family(lambda z, a, b: xlogy(a - 1, z) + xlog1py(b - 1, -z) - betaln(a, b), _unit),
    "t": Family(_log_student),
    "poisson": Family(lambda k, mu: xlogy(k, mu) - mu - gammaln(k + 1), _count, allows=_positive),
    "binom": Family(_log_binomial, lambda k, n, p: _count(k) & (k <= n), allows=lambda n, p: _count(n) & _unit(p)),
    "bernoulli": Family(lambda k, p: xlogy(k, p) + xlog1py(1 - k, -p), lambda k, p: (k == 0) | (k == 1), allows=_unit),
}


def family_of(distribution: Any) -> Family | None:
    """For one of SciPy's own distributions, unfrozen. A user's subclass, or a table, may bear any name."""
    own: Any = getattr(sys.modules["scipy.stats"], distribution.name, None) if distribution.name in FAMILIES else None
    same = type(own) is type(distribution) and (own.a, own.b) == (distribution.a, distribution.b)
    return FAMILIES[distribution.name] if same else None


def parameters(distribution: Any, args: Any, kwargs: Any) -> tuple[list[Any], Any, Any]:
    """The shape parameters, loc and scale in a call."""
    names = distribution.shapes.replace(",", " ").split() if distribution.shapes else []
    given = {"loc": 0.0, "scale": 1.0} | dict(zip([*names, "loc", "scale"], args, strict=False)) | kwargs
    given = {name: np.asarray(value) if isinstance(value, list | tuple) else value for name, value in given.items()}
    return [given[name] for name in names], given["loc"], given["scale"]


def evaluate(distribution: Any, method: str, x: Any, *args: Any, **kwargs: Any) -> Any:
    """`distribution.method(x, ...)` by formula, or None if there is none."""
    if (family := family_of(distribution)) is None:
        return None
    shapes, loc, scale = parameters(distribution, args, kwargs)
    if any(isinstance(shape, float | np.floating | np.ndarray) and np.isinf(shape).any() for shape in shapes):
        return None  # a limit, such as Student's t for infinite df
    shapes, allowed = [shape + 0.0 for shape in shapes], scale > 0
    if method in ("ppf", "isf"):
        ends = (np.abs(x), 1 - x) if method == "ppf" else (1 - x, np.abs(x))  # -0.0 is a probability
        result, allowed = family.quantile and loc + scale * family.quantile(*ends, *shapes), allowed & _unit(x)
    elif method in ("pdf", "logpdf", "pmf", "logpmf"):
        z = (x - loc) / scale
        fault_if(shapes and np.isinf(z))  # SciPy has zero there for some families, and NaN for others
        result = family.log_density(z, *shapes) - np.log(scale)
        result = np.where(family.inside(z, *shapes) | np.isnan(z), result, -np.inf) if family.inside else result
        result = result if method.startswith("log") else np.exp(result)
    else:
        formula = getattr(family, method) if method in ("cdf", "sf", "logcdf") else None
        result = formula and formula((x - loc) / scale, *shapes)
    for shape in shapes:
        fault_if(np.abs(shape) >= 2.0**63)  # SciPy takes a limit there, or adds one to an integer that wraps
    allowed = allowed & family.allows(*shapes)
    return result if result is None or (np.isscalar(allowed) and allowed) else np.where(allowed, result, np.nan)


def multivariate_normal(distribution: Any, method: str, x: Any, mean: Any = None, cov: Any = 1) -> Any:
    """As `evaluate`, for constant parameters."""
    if method not in ("pdf", "logpdf"):
        return None
    normal = distribution(mean, cov)
    root = np.linalg.cholesky(normal.cov)
    z = ((x[..., None] if normal.dim == 1 == x.ndim else x) - normal.mean) @ np.linalg.inv(root).T
    result = -0.5 * np.sum(z * z, axis=-1) - float(np.log(np.diag(root)).sum() + normal.dim * LOG_ROOT_TAU)
    fault_if(np.isnan(result))  # for an infinite x, SciPy's other square root of cov may give -inf
    return result if method == "logpdf" else np.exp(result)
