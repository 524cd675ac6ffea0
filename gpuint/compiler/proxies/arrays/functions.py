"""Stand-ins for all of NumPy's and SciPy's functions, which do what its dispatch cannot.

They look into lists, as in `np.exp([a, b])`, and their plain results can be indexed by traced arrays.
"""

from collections.abc import Callable
from functools import partial
from types import BuiltinFunctionType, FunctionType
from typing import Any

import numpy as np

from gpuint.compiler.mixed import Mixed
from gpuint.compiler.proxies import calls
from gpuint.compiler.proxies.arrays.plain import note_write
from gpuint.compiler.proxies.composites import CONVERSIONS, as_array
from gpuint.compiler.proxies.foreign import made, one_array
from gpuint.compiler.proxies.proxy import guarded, is_proxy, proxies_in
from gpuint.compiler.proxies.variable import leaves
from gpuint.errors import Untraceable

_KINDS = FunctionType, BuiltinFunctionType, type(np.sum)
_UFUNC_METHODS = "reduce", "accumulate", "outer"
# These take a list for what it is. To all others it is an array.
_TAKE_LISTS = {*CONVERSIONS, np.stack, np.concatenate, np.hstack, np.vstack, np.dstack, np.column_stack, np.block}
_TAKE_LISTS |= {np.select, np.piecewise, np.choose, np.polyval, np.linalg.multi_dot, np.einsum}
_TAKE_LENGTHS = {np.zeros, np.ones, np.empty, np.full, np.arange, np.tile, np.repeat, np.reshape, np.broadcast_to}


def is_function(value: Any) -> bool:
    """Whether it is one of NumPy's or SciPy's."""
    if type(value) is np.ufunc:
        return True
    return type(value) in _KINDS and (value.__module__ or "").partition(".")[0] in ("numpy", "scipy")


def _as_one(x: Any) -> Any:
    holds_ours = type(x) in (list, tuple) and any(is_proxy(leaf) or type(leaf) is Mixed for leaf in leaves(x))
    return one_array(x) if holds_ours else x


class Function:
    """Passes for `real`, and calls `call` in its place."""

    def __init__(self, real: Any, call: Callable[..., Any], reads_lists: bool = True) -> None:
        self._real, self._call, self._reads_lists = real, call, reads_lists and real not in _TAKE_LISTS

    @property  # type: ignore[misc]
    def __class__(self) -> Any:
        return np.ufunc if type(self._real) is np.ufunc else Function

    def __getattr__(self, name: str) -> Any:
        member = getattr(object.__getattribute__(self, "_real"), name)
        return Function(member, member) if name in _UFUNC_METHODS else member

    def __eq__(self, other: object) -> bool:
        return bool(self._real == (other._real if type(other) is Function else other))

    def __hash__(self) -> int:
        return hash(self._real)

    def __call__(self, /, *args: Any, **kwargs: Any) -> Any:
        if self._real in _TAKE_LENGTHS:
            args, kwargs = calls.plain_lengths((args, kwargs))
        elif self._reads_lists:
            args = tuple(map(_as_one, args))
        if "out" in kwargs and proxies_in((args, kwargs)):
            note_write(kwargs["out"])
        return made(self._call(*args, **kwargs), (args, kwargs))


class Joiner:
    """`np.r_` or `np.c_`."""

    def __init__(self, real: Any) -> None:
        self._real = real

    def __getitem__(self, key: Any) -> Any:
        if not proxies_in(key):
            return made(self._real[key], ())
        return guarded(self._joined, *(key if type(key) is tuple else (key,)))

    def _joined(self, *items: Any) -> Any:
        if any(type(item) is str for item in items):
            raise Untraceable("np.r_ and np.c_ are traced with no string of options: write np.concatenate")
        items = tuple([np.r_[item] if type(item) is slice else item for item in items])
        dtype = np.result_type(*[item if np.isscalar(item) else as_array(item) for item in items])
        arrays = list(map(np.atleast_1d, map(partial(as_array, dtype=dtype), items)))
        if self._real is np.r_:
            return np.concatenate(arrays)
        return np.concatenate([x[:, None] if x.ndim == 1 else x for x in arrays], -1)
