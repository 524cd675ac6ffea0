"""Stand-ins for the distributions of `scipy.stats`, frozen or not."""

import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from gpuint.compiler.proxies.composites import stacked
from gpuint.compiler.proxies.foreign import by_formula, on_gpu, one_array
from gpuint.compiler.proxies.proxy import proxies_in, refuse, variable_of
from gpuint.compiler.trace.families import methods, multivariate
from gpuint.compiler.trace.families.standard import METHODS
from gpuint.compiler.trace.tracer import as_float, find

# Each family's parameters, as a frozen one holds them.
MULTIVARIATE = {
    "multivariate_normal": ("mean", "cov"),
    "multivariate_t": ("loc", "shape", "df"),
    "dirichlet": ("alpha",),
    "multinomial": ("n", "p"),
    "dirichlet_multinomial": ("alpha", "n"),
}
_DENSITIES = ("pdf", "logpdf", "pmf", "logpmf")


def _array(x: Any) -> Any:
    if find(x) is not None or on_gpu(x) is not None:
        return stacked(x)
    return x if x is None or hasattr(x, "covariance") else np.asarray(x)


def _on_arrays(formula: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
    return formula(*map(_array, args), **{name: _array(value) for name, value in kwargs.items()})


def _univariate(family: Any, method: str, /, *args: Any, **kwargs: Any) -> Any:
    point = {name: kwargs.pop(name) for name in ("x", "k", "q") if name in kwargs and not args}
    if point.keys() & methods.shape_names(family):  # as k of `mielke`
        return getattr(family, method)(**point, **kwargs)
    for proxy in proxies_in((args[1:], kwargs)):
        if (dtype := variable_of(proxy).dtype).kind in "biu" and dtype != np.int64:
            refuse(proxy, f"a distribution's parameter of dtype {dtype}, which may overflow, is not traced")
    formula = partial(_on_arrays, partial(methods.evaluate, family, method))
    return by_formula(method, getattr(family, method), formula, *point.values(), *args, **kwargs)


def _rehearse(name: str, real: Any, /, x: Any, *args: Any, **kwargs: Any) -> Any:
    """SciPy's call on the twins, with valid values: a matrix of ones is no covariance, nor a vector a simplex."""
    given = dict(zip([*MULTIVARIATE[name], "allow_singular"], args, strict=False)) | kwargs
    for key in given.keys() & {"cov", "shape"}:
        given[key] = np.eye(*np.shape(given[key])) if np.ndim(given[key]) == 2 else given[key]
    if "p" in given:
        given["p"] = np.full(np.shape(given["p"]), 1 / np.shape(given["p"])[-1])
    if name == "dirichlet":
        x = np.full(np.shape(x), 1 / np.size(given["alpha"]))
    return np.asarray(real(x, **given))[()]


def _multivariate(name: str, family: Any, method: str, /, *args: Any, **kwargs: Any) -> Any:
    real = getattr(family, method)

    def formula(*args: Any, **kwargs: Any) -> Any:
        value = getattr(multivariate, name)(*map(as_float, args), **{k: as_float(v) for k, v in kwargs.items()})
        return value if method.startswith("log") else np.exp(value)

    real = partial(_rehearse, name, real) if proxies_in((args, kwargs)) else real
    return by_formula(f"{name}.{method}", real, partial(_on_arrays, formula), *args, **kwargs)


def _is_foreign(x: Any) -> bool:
    return bool(proxies_in(x)) or on_gpu(x) is not None


class _Distribution:
    """One of `scipy.stats`' distributions, or one of them with parameters frozen into it."""

    def __init__(self, family: Any, frozen: tuple[Any, dict[str, Any]] | None = None, real: Any = None) -> None:
        self._family, self._frozen, self._real = family, frozen, real
        self._name = type(family).__name__.removesuffix("_gen")

    @property  # type: ignore[misc]
    def __class__(self) -> Any:
        return type(self._real) if self._real is not None else _Distribution

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if self._name in MULTIVARIATE and not _is_foreign((args, kwargs)):  # which may have a seed among them
            return distribution(self._family(*args, **kwargs), sys.modules["scipy.stats"])
        return _Distribution(self._family, (args, kwargs))

    def __getattr__(self, name: str) -> Any:
        if name in (_DENSITIES if self._name in MULTIVARIATE else METHODS) and hasattr(self._family, name):
            return partial(self._method, name)
        args, kwargs = self._frozen or ((), {})
        for proxy in proxies_in((args, kwargs)):
            refuse(proxy, f"{name} of a distribution whose parameters depend on the point is not traced")
        if self._real is None:
            self._real = self._family(*args, **kwargs)
        return getattr(self._real, name)

    def _method(self, name: str, /, *own: Any, **named: Any) -> Any:
        if self._real is not None and not _is_foreign((own, named)):
            return getattr(self._real, name)(*own, **named)
        args, kwargs = self._frozen or ((), {})
        if args and not own and len(named) == 1:  # a point by name, ahead of parameters by position
            own, named = tuple(named.values()), {}
        call = partial(_multivariate, self._name) if self._name in MULTIVARIATE else _univariate
        return call(self._family, name, *own, *args, **named, **kwargs)


def geometric_mean(a: Any, axis: Any = 0) -> Any:
    return np.exp(np.mean(np.log(one_array(a) * 1.0), axis))


def distribution(value: Any, stats: Any) -> Any:
    """The stand-in for an object of `scipy.stats`, or the object itself."""
    name, _, kind = type(value).__name__.rpartition("_")
    if isinstance(value, stats.rv_continuous | stats.rv_discrete) or (name in MULTIVARIATE and kind == "gen"):
        return _Distribution(value, None, value)
    if hasattr(value, "dist"):
        return _Distribution(value.dist, (value.args, value.kwds), value)
    if name in MULTIVARIATE and kind == "frozen":
        singular = {"allow_singular": True} if getattr(value, "allow_singular", False) else {}
        return _Distribution(getattr(stats, name), ([getattr(value, x) for x in MULTIVARIATE[name]], singular), value)
    return value
