"""Quantile functions of SciPy's named families that a kernel can compute, each accurate in both tails."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy.special import ndtr

from gpuint.compiler.ir.graph import Graph
from gpuint.compiler.ir.interpreter import Interpreter
from gpuint.compiler.primitives import Array, widen
from gpuint.compiler.trace.families import normal_quantile
from gpuint.compiler.trace.families.methods import evaluate
from gpuint.compiler.trace.families.search import bisect
from gpuint.compiler.trace.tracer import Tracer
from gpuint.errors import Untraceable
from gpuint.maps.marginals.quantiles import REACH, UPPER_TAIL, Quantile, by_ppf, from_ppf


def _exponential(u: Array, rest: Array) -> Array:
    return np.log1p(u / rest)


def _half_cauchy(u: Array, rest: Array) -> Array:
    tangent = np.tan(math.pi / 2 * np.minimum(u, rest))
    return np.where(u < rest, tangent, 1 / tangent)


# One formula for both tails, of u, 1 - u and the shapes.
_FORMULAS: dict[str, Callable[..., Array]] = {
    "norm": normal_quantile,
    "lognorm": lambda u, rest, s: np.exp(s * normal_quantile(u, rest)),
    "uniform": lambda u, rest: u,
    "expon": _exponential,
    "weibull_min": lambda u, rest, c: _exponential(u, rest) ** (1 / c),
    "pareto": lambda u, rest, b: rest ** (-1 / b),
    "logistic": lambda u, rest: np.log(u / rest),
    "laplace": lambda u, rest: np.copysign(np.log(2 * np.minimum(u, rest)), u - rest),
    "cauchy": lambda u, rest: np.copysign(1 / np.tan(math.pi * np.minimum(u, rest)), u - rest),
    "halfcauchy": _half_cauchy,
    "geom": lambda u, rest, p: np.maximum(np.ceil(_exponential(u, rest) / -math.log1p(-p)), 1),
}
_TABULATED = "gamma chi2 chi invgamma beta t f halfnorm rayleigh maxwell gumbel_r truncnorm".split()
_INVERTED = "skewnorm exponnorm invgauss vonmises".split()  # SciPy's `ppf` or `isf` loses a tail
_FEW_TRIES = ((256, 1e-12), (1024, 1e-12))  # as each node costs a search
_SEARCHED = "poisson binom nbinom".split()  # with too many atoms for a table, SciPy is quicker than a bisection


def by_formula(name: str, shapes: tuple[float, ...], u: Array, rest: Array) -> Array:
    return _FORMULAS[name](u, rest, *shapes)


def _by_tails(frozen: Any, u: Array, rest: Array) -> Array:
    """SciPy's own formulas, in the double precision that they were written for."""
    if not isinstance(u, Tracer):
        return by_ppf(frozen, u, rest)
    lower = evaluate(frozen.dist, "ppf", widen(np.where(rest < UPPER_TAIL, np.nan, u)), *frozen.args)
    upper = evaluate(frozen.dist, "isf", widen(np.where(rest < UPPER_TAIL, rest, np.nan)), *frozen.args)
    return np.where(rest < UPPER_TAIL, upper, lower).astype(u.dtype)


def _has_no_faults(quantile: Quantile) -> bool:
    """Whether it is traced, and leaves none of a grid of points to NumPy, which a map cannot do."""
    graph, z = Graph(np.dtype(float)), np.linspace(-REACH, REACH, 193)
    u, rest = (Tracer.input(graph, name, ()) for name in ("u", "rest"))
    quantile(u, rest)
    with np.errstate(all="ignore"):
        faults = Interpreter({"u": ndtr(z), "rest": ndtr(-z)}, {"captured": graph.captured.data}).run(graph.faults)
    return not any(map(np.any, faults))


@dataclass(frozen=True)
class _Inverted:
    """A `ppf` and an `isf` from the cdf and the sf."""

    family: Any
    shapes: tuple[float, ...]

    def _solve(self, side: str, sign: int, share: Array) -> Array:
        def falls_short(x: Array) -> Array:
            return sign * evaluate(self.family, side, x, *self.shapes) < sign * share

        low, high = self.family.support(*self.shapes)
        return bisect(falls_short, low, high, np.ones(share.shape, bool), False)

    def ppf(self, share: Array) -> Array:
        return self._solve("cdf", 1, share)

    def isf(self, share: Array) -> Array:
        return self._solve("sf", -1, share)


def _with_both_tails(family: Any, shapes: tuple[float, ...]) -> Any:
    """The distribution, with a `ppf` and an `isf` that do not take a small probability from 1."""
    from scipy import stats

    if family.name == "f":
        return SimpleNamespace(ppf=family(*shapes).ppf, isf=lambda share: 1 / family.ppf(share, *shapes[::-1]))
    return stats.chi(1) if family.name == "halfnorm" else family(*shapes)


def quantile_of(family: Any, shapes: tuple[float, ...]) -> Quantile | None:
    """The quickest there is, in standard form."""
    name = family.name
    if name in _FORMULAS:
        return partial(by_formula, name, shapes)
    if name in _TABULATED and (table := from_ppf(_with_both_tails(family, shapes))):
        return table
    with suppress(Untraceable):
        if name in _INVERTED and (table := from_ppf(_Inverted(family, shapes), _FEW_TRIES)):
            return table
        if name not in _SEARCHED and _has_no_faults(by_tails := partial(_by_tails, family(*shapes))):
            return by_tails
    return None
