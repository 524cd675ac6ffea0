"""Stand-ins for the parts of Python, NumPy and SciPy that NumPy's dispatch protocols cannot see.

They serve a traced call, whose arrays are proxies, and a call on a GPU's arrays, which are `Mixed`.
"""

import math
import sys
from collections.abc import Callable
from functools import partial
from types import ModuleType
from typing import Any

import numpy as np

from gpuint import backend
from gpuint.compiler.mixed import Mixed
from gpuint.compiler.proxies import calls, kinds, proxy, scalars, scientific
from gpuint.compiler.proxies.arrays import counts, emath, mapped
from gpuint.compiler.proxies.arrays.functions import Function, Joiner, is_function
from gpuint.compiler.proxies.arrays.sources import from_source
from gpuint.compiler.proxies.foreign import COMPOSITES, FORMULAS, by_composite, by_formula
from gpuint.compiler.proxies.libraries import special, tables
from gpuint.compiler.proxies.proxy import (
    composed,
    guarded,
    is_proxy,
    proxies_in,
    traced,
    variable_of,
)
from gpuint.compiler.trace.duck import BATCH
from gpuint.compiler.trace.shapes import two_rows
from gpuint.compiler.trace.tracer import Tracer

BUILTINS = ("max", "min", "float", "type", "isinstance", "len")
FORMULAS.update(scientific.FORMULAS)
special.register()
COMPOSITES.update(scientific.COMPOSITES)
proxy.COMPOSITES.update(counts.FUNCTIONS | {np.apply_along_axis: mapped.apply_along_axis})
_OTHERS: dict[Any, Any] = {len: counts.length, np.vectorize: mapped.vectorize}
FILLS = {np.zeros: 0, np.empty: 0, np.ones: 1}


def _on_scalars(real: Any, /, *args: Any, **kwargs: Any) -> Any:
    return traced(scalars.MATH[real], *args, **kwargs) if proxies_in(args) else real(*args, **kwargs)


def _on_items(real: Any, /, *args: Any, **kwargs: Any) -> Any:
    if kwargs or not args or (args[1:] and real is math.fsum):
        return real(*args, **kwargs)
    items = args if len(args) > 1 else list(args[0])
    return traced(scalars.OF_ITEMS[real], *items) if any(map(is_proxy, items)) else real(items)


def _take(a: Any, indices: Any, *args: Any, **kwargs: Any) -> Any:
    """NumPy looks at the table alone."""
    if is_proxy(indices):
        return by_formula("take", np.take, calls.formula_for(np.take), a, indices, *args, **kwargs)
    return np.take(np.asarray(a, like=indices) if type(indices) is Mixed else a, indices, *args, **kwargs)


class Module:
    """A module whose members are replaced as they are asked for."""

    def __init__(self, real: ModuleType, replace: Callable[[Any], Any]) -> None:
        self._real, self._replace = real, replace

    def __getattr__(self, name: str) -> Any:
        member = self.__dict__[name] = self._replace(getattr(self._real, name))
        return member


def _full(points: Any, shape: Any, fill_value: Any, dtype: Any = None, order: Any = "C") -> Any:
    """An array that has a row for each point is made where the points are."""
    lengths = np.atleast_1d(shape)
    if type(points) is Mixed:
        if max(points.shape) in lengths or len(points) in lengths:
            return Mixed(backend.cupy().full(shape, fill_value, dtype, order))
        return np.full(shape, fill_value, dtype, order)

    def full(variable: Any, fill: Any) -> Any:
        kind = calls.ask(np.asarray, (fill,)).dtype if dtype is None else dtype
        return calls.filled(variable.recording, np.empty(two_rows(shape), kind, order), shape, fill)

    pointwise = variable_of(points).axis is None and np.dtype(dtype).kind in "fc"
    if pointwise or BATCH in lengths or proxies_in(fill_value):
        return traced(full, points, fill_value)
    return np.full(shape, fill_value, dtype, order)


def _constant(fill: int, points: Any, shape: Any, dtype: Any = None, order: Any = "C") -> Any:
    return _full(points, shape, fill, np.dtype(dtype), order)


def _creating(real: Any, formula: Callable[..., Any], points: Any, /, *args: Any, **kwargs: Any) -> Any:
    return guarded(composed, real.__name__, formula, (points, *args), kwargs)


def _hashable(value: Any) -> bool:
    try:
        hash(value)
    except TypeError:
        return False
    return True


def _within_library(points: Any, value: Any) -> Any:
    """What replaces a global of a library's function."""
    replace = partial(_within_library, points)
    return Module(value, replace) if isinstance(value, ModuleType) else stand_in(value, points, replace)


def _call_of(value: Any, points: Any) -> Callable[..., Any] | None:
    """What is called in place of a function, if NumPy's dispatch does not reach it."""
    if value in FILLS:
        return partial(_creating, value, partial(_constant, FILLS[value]), points)
    if value is np.full:
        return partial(_creating, value, _full, points)
    if value in FORMULAS:
        return partial(by_formula, value.__name__, value, FORMULAS[value])
    if value in COMPOSITES:
        return partial(by_composite, value, COMPOSITES[value])
    if value in scalars.MATH or value in scalars.OF_ITEMS:
        return partial(_on_scalars if value in scalars.MATH else _on_items, value)
    return _take if value is np.take else None


def _function(value: Any, points: Any) -> Function:
    if call := _call_of(value, points):
        return Function(value, call, reads_lists=getattr(value, "__module__", None) == "numpy")
    if type(value) is np.ufunc or value in Tracer.handlers or value in proxy.COMPOSITES:
        return Function(value, value)
    call = partial(from_source, value, partial(_within_library, points))
    return Function(value, partial(emath.call, value, call) if value in emath.FORMULAS else call, reads_lists=False)


def stand_in(value: Any, points: Any, rebind: Callable[[Any], Any] = lambda function: function) -> Any:
    """What replaces a library's function or object while a function runs on `points`; or the value itself."""
    if (stats := sys.modules.get("scipy.stats")) and type(value).__module__.startswith("scipy.stats"):
        return scientific.distribution(value, stats)
    if stats and value is stats.gmean:
        return partial(by_composite, value, scientific.geometric_mean)
    if (table := tables.stand_in(value)) is not None:
        return table
    if value is np.r_ or value is np.c_:
        return Joiner(value)
    if type(value) is np.vectorize:
        return mapped.Vectorized(value, rebind(value.pyfunc))
    if not callable(value) or not _hashable(value):
        return value
    if is_function(value):
        return _function(value, points)
    return _call_of(value, points) or _OTHERS.get(value) or kinds.STAND_INS.get(value, value)
