"""One coordinate's distribution, from any of the kinds that `scipy.stats` has."""

import pickle
import sys
from contextlib import suppress
from functools import lru_cache, partial
from typing import Any

import numpy as np

from gpuint.compiler.primitives import Array, lookup
from gpuint.compiler.trace.families.methods import evaluate, parameters, shape_names
from gpuint.errors import Untraceable
from gpuint.maps.base import strictly_inside
from gpuint.maps.marginals import named, pickling
from gpuint.maps.marginals.atoms import Atoms, PowerTail, by_bisection, from_cdf, from_pmf
from gpuint.maps.marginals.quantiles import Quantile, by_ppf, from_ppf
from gpuint.maps.marginals.variables import AsFrozen, as_family, is_variable
from gpuint.units import Stripper, Units, is_quantity, split

_MARKS = np.array([0.003, 0.1, 0.3, 0.55, 0.8, 0.997])  # the quantiles that name a distribution in a stored file
_by_formula = named.by_formula  # as older pickles know it


def _is_unfrozen(x: Any) -> bool:
    stats = sys.modules.get("scipy.stats")
    return stats is not None and isinstance(x, stats.rv_continuous | stats.rv_discrete)


def is_law(x: Any) -> bool:
    return (hasattr(x, "dist") and hasattr(x, "ppf")) or _is_unfrozen(x) or is_variable(x)


def _support(source: Any, described: str) -> tuple[float, float]:
    low, high = source.support()
    if np.ndim(low) or np.isnan(low):
        raise ValueError(f"{described}: pass valid numbers, and a list of distributions for several coordinates.")
    return float(low), float(high)


def _restored(kind: type["Law"], state: bytes) -> "Law":
    law = object.__new__(kind)
    vars(law).update(pickle.loads(state))
    return law


class Law:
    source: Any  # with the methods of a frozen distribution
    discrete: bool
    support: tuple[float, float]
    quantile: Quantile  # at u = 1 - rest
    units: Units

    def __reduce__(self) -> tuple[Any, ...]:
        return _restored, (type(self), pickling.dumps(vars(self)))

    def place(self, u: Array, rest: Array) -> Array:
        x = self.quantile(u, rest)
        return x if self.discrete else strictly_inside(x, *self.support)

    def log_density(self, x: Array) -> Array:
        return self.source.logpmf(x) if self.discrete else self.source.logpdf(x)

    def numbers(self) -> Array:
        return self.source.ppf(_MARKS)

    def parameters(self) -> list[Any]:
        """For one with no name of SciPy's: its quantiles, to fewer digits than a solver of theirs may change."""
        return [f"{number:.6g}" for number in self.numbers()]


class Variable(Law):
    """A random variable, of the kind that SciPy has had since 1.15."""

    def __init__(self, variable: Any, support: tuple[float, float]) -> None:
        self.support, self.units = support, {}
        self.source = source = AsFrozen(variable)
        self.discrete = source.discrete
        if not self.discrete:
            # One try, since each node may cost a search over integrals of the density.
            self.quantile = from_ppf(source, [(512, 1e-11)]) or partial(by_ppf, source)
        elif source.has_cdf:
            self.quantile = from_cdf(source) or partial(by_bisection, source)
        else:
            self.quantile = from_pmf(source.name, source)

    def numbers(self) -> Array:
        if not self.discrete:
            return super().numbers()
        atoms = self.quantile(_MARKS, 1 - _MARKS)  # which many discrete distributions share
        return np.append(atoms, self.source.pmf(atoms))


def _defines(dist: Any, method: str) -> bool:
    """Whether a discrete distribution has a formula of its own for this."""
    from scipy.stats import rv_discrete

    return any(getattr(type(dist), name) is not getattr(rv_discrete, name) for name in (method, f"_{method}"))


def _is_scipys(dist: Any) -> bool:
    """One of the named families, which a user's distribution may share a name with."""
    from scipy import stats

    return type(getattr(stats, dist.name or "", None)) is type(dist)


def _lists_atoms(dist: Any) -> bool:
    """Whether it came from `rv_discrete(values=...)`."""
    return type(dist).__name__ == "rv_sample"


def _of_discrete(dist: Any, shapes: Any) -> Quantile | None:
    standard = dist(*shapes) if shapes else dist
    if _lists_atoms(dist):
        return Atoms.weighing(np.asarray(dist.xk, float), np.asarray(dist.pk, float))
    if _defines(dist, "ppf"):
        return from_cdf(standard) if _is_scipys(dist) else None
    if _defines(dist, "cdf"):
        return from_cdf(standard) or partial(by_bisection, standard)
    return from_pmf(dist.name, standard)


@lru_cache(maxsize=64)
def _of_family(name: str, shapes: tuple[float, ...]) -> Quantile | None:
    from scipy import stats

    dist = getattr(stats, name)
    atoms = _of_discrete(dist, shapes) if isinstance(dist, stats.rv_discrete) else None
    return atoms or named.quantile_of(dist, shapes)


def _moved(standard: Quantile, loc: float, scale: float, u: Array, rest: Array) -> Array:
    return standard(u, rest) * scale + loc


def _plain_table(dist: Any, shared: Stripper) -> Any:
    """With no unit on the atoms of `rv_discrete(values=...)`, or on the edges of an `rv_histogram`."""
    options = dist._updated_ctor_param() if _is_unfrozen(dist) else {}  # from which SciPy freezes it
    for name, place in (("values", 0), ("histogram", 1)):
        if options.get(name) is not None:
            pair = list(options[name])
            pair[place] = shared(f"the distribution's {name}", pair[place])
            if shared.met_quantity:
                return type(dist)(**options | {name: [split(name, part)[0] for part in pair]})
    return dist


def _without_units(given: Any) -> tuple[Any, Units]:
    """`loc` and `scale` share a unit. A shape is a pure number, or else in that unit too, as those of `loguniform`."""
    shared, plain = Stripper(), {}
    if _is_unfrozen(given):
        return _plain_table(given, shared), shared.units
    dist = _plain_table(given.dist, shared)
    values = dict(zip([*shape_names(dist), "loc", "scale"], given.args, strict=False)) | given.kwds
    if dist is given.dist and not any(map(is_quantity, values.values())):
        return given, {}
    for name, value in values.items():
        label = f"{dist.name}'s {name}"
        plain[name], units = split(label, value)
        if units or name in ("loc", "scale"):
            shared(label, value)
    return dist(**plain), shared.units


class Classic(Law):
    """An `rv_continuous` or an `rv_discrete`: frozen, or in need of no parameter."""

    def __init__(self, given: Any) -> None:
        self.source, self.units = _without_units(given)
        if not _is_unfrozen(given):
            self.dist, self.args, self.kwds = self.source.dist, self.source.args, self.source.kwds
        elif names := ", ".join(shape_names(given)):
            raise TypeError(f"{given.name} has no values for its parameters: freeze it, as in {given.name}({names}).")
        else:
            self.dist, self.args, self.kwds = self.source, (), {}
        dist, self.discrete = self.dist, hasattr(self.dist, "pmf")
        self.support = _support(self.source, f"{dist.name} has the parameters {self.args or self.kwds}")
        shapes, loc, scale = parameters(dist, self.args, self.kwds)
        self._has_vector = _is_scipys(dist) and any(map(np.ndim, shapes))
        if self._has_vector:  # as `poisson_binom`, whose `ppf` fails if that is long
            self._standard: Quantile | None = from_pmf(dist.name, dist(*shapes))
        elif _is_scipys(dist):
            self._standard = _of_family(dist.name, tuple(map(float, shapes)))
        else:
            self._standard = _of_discrete(dist, shapes) if self.discrete and _is_unfrozen(dist) else None
        if self._standard is None:
            self.quantile = partial(by_ppf, self.source)
        else:
            self.quantile = partial(_moved, self._standard, float(loc), float(scale))
        self._loc = float(loc)

    def log_density(self, x: Array) -> Array:
        if _lists_atoms(self.dist):  # SciPy would not know an atom that is no whole number, once it is rounded
            atoms = np.asarray(self.dist.xk, float).astype(x.dtype) + self._loc
            at = np.searchsorted(atoms[:-1], x)
            with np.errstate(divide="ignore"):
                return np.where(lookup(atoms, at) == x, lookup(np.log(self.dist.pk).astype(x.dtype), at), -np.inf)
        if _is_scipys(self.dist) and not self._has_vector:
            with suppress(Untraceable):
                return evaluate(self.dist, "logpmf" if self.discrete else "logpdf", x, *self.args, **self.kwds)
        return super().log_density(x)

    def parameters(self) -> list[Any]:
        given = parameters(self.dist, self.args, self.kwds)
        if _is_scipys(self.dist):
            return [self.dist.name, *given[0], *given[1:]]
        return [self.dist.xk, self.dist.pk, given[1]] if _lists_atoms(self.dist) else super().parameters()

    def numbers(self) -> Array:
        # The atoms that `ppf` would give, where it may fail, or need all memory to sum its way to them.
        if self._has_vector or isinstance(self._standard, PowerTail):
            return self.quantile(_MARKS, 1 - _MARKS)
        return super().numbers()


def law_of(x: Any) -> Law:
    if not is_variable(x):
        return Classic(x)
    support, family = _support(x, f"the distribution is {x}"), as_family(x)
    return Variable(x, support) if family is None else Classic(family)
