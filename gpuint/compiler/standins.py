"""Stand-ins for the parts of NumPy, SciPy and `math` that NumPy's dispatch protocols cannot see."""

import builtins
import math
import sys
from collections.abc import Callable
from functools import partial, reduce
from types import ModuleType
from typing import Any

import numpy as np
from scipy import special

from gpuint import backend
from gpuint.compiler import families, shapes
from gpuint.compiler.duck import BATCH, Duck
from gpuint.compiler.mixed import Mixed
from gpuint.compiler.tracer import Tracer, lift

_MATH = {
    getattr(math, name): getattr(np, name.replace("a", "arc", name[0] == "a"))
    for name in """sqrt cbrt exp exp2 expm1 log2 log10 log1p sin cos tan asin acos atan atan2 sinh cosh tanh
    asinh acosh atanh fabs floor ceil copysign fmod isnan isinf isfinite degrees radians""".split()
} | {math.erf: special.erf, math.erfc: special.erfc, math.lgamma: special.gammaln, math.gamma: special.gamma}


def foreign(*values: Any) -> bool:
    """Whether any of these, or anything in their lists, is a traced or a GPU array."""
    return any(foreign(*x) if isinstance(x, list | tuple) else isinstance(x, Duck | Mixed) for x in values)


def _as_array(x: Any, dtype: Any = None, **unused: Any) -> Any:
    if isinstance(x, list | tuple):
        items = [_as_array(item) if foreign(item) else np.asarray(item) for item in x]
        x = np.stack(items)
    return x if dtype is None or np.dtype(dtype) == x.dtype else x.astype(dtype)


def _logsumexp(a: Any, axis: Any = None, b: Any = None, keepdims: bool = False) -> Any:
    a = _as_array(a)
    top = np.max(a, axis=axis, keepdims=True)
    top = np.where(np.isfinite(top), top, 0.0)
    terms = np.exp(a - top)
    result = np.log(np.sum(terms if b is None else b * terms, axis=axis, keepdims=True)) + top
    return result if keepdims else np.squeeze(result, axis)


def _log_softmax(x: Any, axis: Any = None) -> Any:
    return x - _logsumexp(x, axis, keepdims=True)


def _fold(ufunc: np.ufunc) -> Callable[..., Any]:
    return lambda first, *others: reduce(ufunc, others, first) if others else reduce(ufunc, first)


def _log_normal(x: Any, mean: Any = None, cov: Any = 1) -> Any:
    size = x.shape[-1]
    root = np.linalg.cholesky(cov if np.ndim(cov) == 2 else np.eye(size) * cov)
    z = (x if mean is None else x - np.asarray(mean)) @ np.linalg.inv(root).T
    return -0.5 * np.sum(z * z, axis=-1) - float(np.log(np.diag(root)).sum() + size * families.LOG_ROOT_TAU)


# Used in place of the key when an argument is foreign.
FORMULAS: dict[Any, Callable[..., Any]] = _MATH | {
    **dict.fromkeys([np.asarray, np.asanyarray, np.ascontiguousarray], _as_array),
    np.array: lambda *args, **kwargs: np.copy(_as_array(*args, **kwargs)),
    np.take: lambda table, *args, **kwargs: (
        np.take(table, *args, **kwargs) if foreign(table) else table.view(Captured)[args[0]]
    ),
    special.logsumexp: _logsumexp,
    special.log_softmax: _log_softmax,
    special.softmax: lambda x, axis=None: np.exp(_log_softmax(x, axis)),
    math.log: lambda x, base=None: np.log(x) if base is None else np.log(x) / np.log(base),
    math.pow: np.float_power,
    math.hypot: lambda *sides: reduce(np.hypot, sides),
    math.fsum: sum,
    builtins.max: _fold(np.maximum),
    builtins.min: _fold(np.minimum),
}
# These dispatch on an array, and not on a list of arrays.
_TAKE_LISTS = {np.sum, np.prod, np.mean, np.max, np.min, np.any, np.all, np.transpose, np.linalg.norm, np.linalg.det}
_FILLS = {np.zeros: 0, np.empty: 0, np.ones: 1}


class Captured(np.ndarray[Any, Any]):
    """A plain array that a traced or a GPU array can index."""

    def __getitem__(self, key: Any) -> Any:
        parts, plain = key if isinstance(key, tuple) else (key,), self.view(np.ndarray)
        other = next((part for part in parts if isinstance(part, Duck | Mixed)), None)
        if other is None:
            return super().__getitem__(key)
        return (lift(other.graph, plain) if isinstance(other, Tracer) else np.asarray(plain, like=other))[key]

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return array[()] if return_scalar else array.view(Captured)


class _Float(float):
    """`float`, also as a dtype, that lets a foreign array through."""

    dtype = np.dtype(float)

    def __new__(cls, x: Any = 0.0) -> Any:
        return x.astype(float) if foreign(x) else float(x)


class _Distribution:
    """One of `scipy.stats`' distributions, with any parameters that were frozen into it."""

    def __init__(self, real: Any, *args: Any, **kwargs: Any) -> None:
        self._real, self._args, self._kwargs = real, args, kwargs

    def __call__(self, *args: Any, **kwargs: Any) -> "_Distribution":
        return _Distribution(self._real, *args, **kwargs)

    def __getattr__(self, method: str) -> Any:
        def call(*args: Any, **kwargs: Any) -> Any:
            args, kwargs = args + self._args, kwargs | self._kwargs
            result = None
            if foreign(args, list(kwargs.values())):
                if hasattr(self._real, "shapes"):
                    x = _as_array(args[0]) if foreign(args[0]) else np.asarray(args[0])
                    result = families.evaluate(self._real, method, x, *args[1:], **kwargs)
                elif method in ("pdf", "logpdf"):
                    result = (
                        _log_normal(*args, **kwargs) if method == "logpdf" else np.exp(_log_normal(*args, **kwargs))
                    )
            return getattr(self._real, method)(*args, **kwargs) if result is None else result

        return call


class Module:
    """A module whose members are replaced as they are asked for."""

    def __init__(self, real: ModuleType, replace: Callable[[Any], Any]) -> None:
        self._real, self._replace = real, replace

    def __getattr__(self, name: str) -> Any:
        member = self.__dict__[name] = self._replace(getattr(self._real, name))
        return member


def _either(real: Any, formula: Callable[..., Any]) -> Callable[..., Any]:
    def call(*args: Any, **kwargs: Any) -> Any:
        args = tuple(list(x) if type(x).__name__ == "generator" else x for x in args)
        return (formula if foreign(*args) else real)(*args, **kwargs)

    return call


def _full(points: Any, shape: Any, fill_value: Any, dtype: Any = None) -> Any:
    """An array that has a row for each point is made where the points are."""
    if isinstance(points, Tracer):
        pointwise = points.axis is None and np.dtype(dtype).kind in "fc"
        if pointwise or BATCH in np.atleast_1d(shape) or foreign(fill_value):
            return shapes.full(points.graph, shape, fill_value, dtype)
    elif max(points.shape) in np.atleast_1d(shape) or len(points) in np.atleast_1d(shape):
        return Mixed(backend.cupy().full(shape, fill_value, dtype))
    return np.full(shape, fill_value, dtype)


def _hashable(value: Any) -> bool:
    try:
        hash(value)
    except TypeError:
        return False
    return True


def stand_in(value: Any, points: Any) -> Any:
    """What replaces a library's function or object while a function runs on `points`; or the value itself."""
    if value is float or value is np.float64:
        return _Float
    stats = sys.modules.get("scipy.stats")
    if stats is not None and type(value).__module__.startswith("scipy.stats"):
        if isinstance(value, stats.rv_continuous | stats.rv_discrete) or value is stats.multivariate_normal:
            return _Distribution(value)
        if hasattr(value, "dist"):
            return _Distribution(value.dist, *value.args, **value.kwds)
        if type(value).__name__ == "multivariate_normal_frozen":
            return _Distribution(stats.multivariate_normal, value.mean, value.cov)
    if not callable(value) or not _hashable(value):
        return value
    if value in _FILLS:
        return lambda shape, dtype=float: _full(points, shape, _FILLS[value], dtype)
    if value is np.full:
        return partial(_full, points)
    if value in _TAKE_LISTS:
        return _either(value, lambda x, *args, **kwargs: value(_as_array(x), *args, **kwargs))
    return _either(value, FORMULAS[value]) if value in FORMULAS else value
