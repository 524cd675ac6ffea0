"""Calls and look-ups that meet a proxy or a GPU's array, and are NumPy's own for all others."""

from collections.abc import Callable
from typing import Any

import numpy as np

from gpuint.compiler.mixed import Mixed
from gpuint.compiler.proxies import calls, indexing
from gpuint.compiler.proxies.composites import CONVERSIONS, as_array, stacked
from gpuint.compiler.proxies.proxy import composed, guarded, proxies_in, traced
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


class Captured(Plain):
    """A plain array that a traced or a GPU array can index."""

    def __getitem__(self, key: Any) -> Any:
        if type(key) is not int:
            if proxies_in(key):
                return traced(indexing.getitem, self.view(np.ndarray), key)
            if (other := on_gpu(key)) is not None:
                return np.asarray(self.view(np.ndarray), like=other)[key]
        return super().__getitem__(key)

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return array[()] if return_scalar else array.view(Captured)
