"""Stand-ins for SciPy's functions and distributions that are written in Python, and so dispatch on nothing."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from gpuint.compiler.proxies.composites import stacked
from gpuint.compiler.proxies.foreign import by_formula, on_gpu, one_array
from gpuint.compiler.trace import families
from gpuint.compiler.trace.tracer import as_float, fault_if, find
from gpuint.errors import Untraceable


def _finite_top(a: Any, axis: Any) -> Any:
    top = np.max(a, axis=axis, keepdims=True)
    return np.where(np.isfinite(top), top, 0)


def _logsumexp(a: Any, axis: Any = None, b: Any = None, keepdims: bool = False) -> Any:
    a, b = as_float(stacked(a)), stacked(b)
    if b is not None:
        fault_if((b == 0) & ~(a < 700))  # 0 times an exp that overflows: SciPy gives 0 or NaN, by the other terms
        a = np.where(b == 0, -np.inf, a)
    terms, total = np.exp(a - (top := _finite_top(a, axis))), partial(np.sum, axis=axis, keepdims=True)
    if b is None:  # the top term is left out of the sum, in which it would drown the others
        result = np.log1p(total(np.where(a == top, 0, terms)) + (total(a == top) - 1)) + top
    else:
        result = np.log(total(b * terms)) + top
    return result if keepdims else np.squeeze(result, axis)


def _softmax(x: Any, axis: Any = None) -> Any:
    terms = np.exp((x := one_array(x)) - np.max(x, axis=axis, keepdims=True))
    return terms / np.sum(terms, axis=axis, keepdims=True)


def _log_softmax(x: Any, axis: Any = None) -> Any:
    shifted = (x := one_array(x)) - _finite_top(x, axis)
    return shifted - np.log(np.sum(np.exp(shifted), axis=axis, keepdims=True))


FORMULAS: dict[Any, Callable[..., Any]] = {special.logsumexp: _logsumexp}
COMPOSITES: dict[Any, Callable[..., Any]] = {special.softmax: _softmax, special.log_softmax: _log_softmax}


class _Distribution:
    """One of `scipy.stats`' distributions, or one of them with parameters frozen into it."""

    def __init__(self, family: Any, frozen: tuple[Any, dict[str, Any]] | None = None, real: Any = None) -> None:
        self._family, self._frozen, self._real = family, frozen, real

    @property  # type: ignore[misc]
    def __class__(self) -> Any:
        return type(self._real) if self._real is not None else _Distribution

    def __call__(self, *args: Any, **kwargs: Any) -> "_Distribution":
        return _Distribution(self._family, (args, kwargs))

    def __getattr__(self, name: str) -> Any:
        args, kwargs = self._frozen or ((), {})
        if name not in families.METHODS:
            if self._real is None:
                self._real = self._family(*args, **kwargs)
            return getattr(self._real, name)

        def formula(x: Any, *args: Any, **kwargs: Any) -> Any:
            x = stacked(x) if find(x) is not None or on_gpu(x) is not None else np.asarray(x)
            evaluate = families.evaluate if hasattr(self._family, "shapes") else families.multivariate_normal
            if (result := evaluate(self._family, name, x, *args, **kwargs)) is None:
                raise Untraceable(f"{name} of {type(self._family).__name__.removesuffix('_gen')} is not traced here")
            return result

        real = getattr(self._family, name)
        return lambda *own, **named: by_formula(name, real, formula, *own, *args, **named, **kwargs)


def distribution(value: Any, stats: Any) -> Any:
    """The stand-in for an object of `scipy.stats`, or the object itself."""
    if isinstance(value, stats.rv_continuous | stats.rv_discrete) or value is stats.multivariate_normal:
        return _Distribution(value, None, value)
    if hasattr(value, "dist"):
        return _Distribution(value.dist, (value.args, value.kwds), value)
    if type(value).__name__ == "multivariate_normal_frozen" and not value.allow_singular:
        return _Distribution(stats.multivariate_normal, ((value.mean, value.cov), {}), value)
    return value
