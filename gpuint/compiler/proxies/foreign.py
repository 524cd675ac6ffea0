"""Calls and look-ups that meet a proxy or a GPU's array, and are NumPy's own for all others."""

from collections.abc import Callable
from typing import Any

import numpy as np

from gpuint.compiler.mixed import Mixed
from gpuint.compiler.proxies import calls, indexing
from gpuint.compiler.proxies.arrays import plain
from gpuint.compiler.proxies.composites import CONVERSIONS, as_array, stacked
from gpuint.compiler.proxies.proxy import composed, guarded, proxies_in, refuse, traced
from gpuint.compiler.proxies.variable import Plain, leaves

# Library functions that dispatch on nothing, to which other modules add: those written on tracers, and on proxies.
FORMULAS: dict[Any, Callable[..., Any]] = dict(CONVERSIONS)
COMPOSITES: dict[Any, Callable[..., Any]] = {}


def on_gpu(x: Any) -> Mixed | None:
    """The first GPU array in nested lists, if any."""
    return next((leaf for leaf in leaves(x) if type(leaf) is Mixed), None)


def one_array(x: Any) -> Any:
    """`np.asarray`, also for proxies and GPU arrays."""
    return stacked(x) if on_gpu(x) is not None else as_array(x)


def by_formula(name: str, real: Any, formula: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
    """For a formula on tracers, which leaves to the twins whether to copy."""
    if proxies_in((args, kwargs)):
        return traced(calls.call, name, real, formula, args, kwargs)
    if on_gpu((args, kwargs)) is None:
        return real(*args, **kwargs)
    result = composed(name, formula, args, kwargs)
    return np.copy(result) if kwargs.get("copy", real is np.array) else result


def by_composite(real: Any, formula: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
    """For a formula on proxies."""
    if not proxies_in((args, kwargs)) and on_gpu((args, kwargs)) is None:
        return real(*args, **kwargs)
    return guarded(composed, real.__name__, formula, args, kwargs)


def _may_share(array: Any, other: Any) -> bool:
    if issubclass(type(other), np.ndarray):
        return np.may_share_memory(array, other)
    return not (other is None or isinstance(other, str | type | np.dtype | range) or np.isscalar(other))


def made(result: Any, arguments: Any) -> Any:
    """A library's result, with each plain array `Captured`."""
    if type(result) is tuple:
        return tuple([item.view(Captured) if type(item) is np.ndarray else item for item in result])
    if type(result) not in (np.ndarray, Captured):
        return result
    result = result if type(result) is Captured else result.view(Captured)
    if result.flags.writeable and not any(_may_share(result, leaf) for leaf in leaves(arguments)):
        return plain.new(result)
    return result


class Captured(Plain):
    """A plain array that a traced or a GPU array can index."""

    def __getitem__(self, key: Any) -> Any:
        if type(key) is not int:
            if proxies_in(key):
                return traced(indexing.getitem, self.view(np.ndarray), key)
            if (other := on_gpu(key)) is not None:
                return np.asarray(self.view(np.ndarray), like=other)[key]
        return super().__getitem__(key)

    def __setitem__(self, key: Any, value: Any) -> None:
        if self.dtype.kind != "O" and (proxies := proxies_in((key, value))):
            plain.note_write(self)
            refuse(proxies[0], "a traced value is written into an array that outlives the call: write into its .copy()")
        super().__setitem__(key, value)

    def __matmul__(self, other: Any) -> Any:
        return super().__matmul__(as_array(other) if proxies_in(other) else other)

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        if return_scalar:
            return array[()]
        fresh = context is not None and type(array) is np.ndarray and array.base is None  # a ufunc's own result
        return plain.new(array.view(Captured)) if fresh else array.view(Captured)


def _method(name: str) -> Callable[..., Any]:
    """NumPy's methods do not dispatch, and its functions do."""

    def method(self: Captured, /, *args: Any, **kwargs: Any) -> Any:
        if name == "repeat":
            args = calls.plain_lengths(args)
        if proxies_in((args, kwargs)):
            function = getattr(np, name)
            return by_formula(name, function, calls.formula_for(function), self, *args, **kwargs)
        return made(getattr(np.ndarray, name)(self, *args, **kwargs), (self, args, kwargs))

    return method


def _in_place(name: str) -> Callable[..., Any]:
    def method(self: Captured, other: Any) -> Any:
        if proxies_in(other):
            plain.note_write(self)
        return getattr(np.ndarray, name)(self, other)

    return method


for _name in "astype copy dot flatten repeat searchsorted take".split():
    setattr(Captured, _name, _method(_name))
for _name in "add sub mul truediv and or".split():
    setattr(Captured, f"__i{_name}__", _in_place(f"__i{_name}__"))
