"""The arrays that SciPy's formulas are given, and stand-ins for the helpers that those use.

SciPy hands a formula flat vectors of the valid points. A kernel has them in any shape, with the invalid ones among
them. The two agree if each element is treated by itself, so all else is refused.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from gpuint.compiler.trace.families.masks import choose, is_plain, weak, within
from gpuint.errors import Untraceable


def _refuse(*args: Any, **kwargs: Any) -> NoReturn:
    raise Untraceable("SciPy's formula does not treat each element by itself")


class Elements(NDArrayOperatorsMixin):
    """A plain, traced or GPU array. An update in place replaces `value`."""

    ndim = 1
    __array__ = __bool__ = __float__ = __index__ = __iter__ = __len__ = __setitem__ = _refuse

    def __init__(self, value: Any) -> None:
        self.value = value

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, out: Any = None, **kwargs: Any) -> Any:
        if method != "__call__" or kwargs or ufunc.signature or ufunc.nout > 1:
            _refuse()
        if ufunc is np.divide and type(inputs[1]) in (int, float) and math.frexp(inputs[1])[0] == 0.5:
            ufunc, inputs = np.multiply, (inputs[0], 1 / inputs[1])  # the same number, sooner
        result = _apply(ufunc, *inputs)
        if out is None:
            return result
        _assign(out[0], result.value)
        return out[0]

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        return _FUNCTIONS.get(function, _refuse)(*args, **kwargs)

    def __getitem__(self, key: Any) -> "Elements":
        return self if type(key) is tuple and not key else _refuse()

    def copy(self) -> "Elements":
        return Elements(self.value)

    def clip(self, low: Any, high: Any) -> "Elements":
        return _apply(np.clip, self, low, high)


def value_of(x: Any) -> Any:
    if type(x) is Elements:
        return x.value
    if not is_plain(x) or np.ndim(x) or np.iscomplexobj(x):
        _refuse()
    return x


def _apply(function: Callable[..., Any], *operands: Any) -> Elements:
    values = [value_of(x) for x in operands]
    return Elements(function(*(values if is_plain(*values) else map(weak, values))))


def _assign(target: Any, value: Any) -> None:
    if type(target) is not Elements:
        _refuse()
    target.value = value


def on_values(formula: Callable[..., Any]) -> Callable[..., Any]:
    """A formula on `Elements`, as one on their values."""
    return lambda *values: value_of(formula(*map(Elements, values)))


def _piece(condition: Any, formula: Callable[..., Any], args: Sequence[Any]) -> Any:
    return within(condition, on_values(formula), *map(value_of, args))


def _apply_where(cond: Any, args: Any, f1: Any, f2: Any = None, /, *, fill_value: Any = None) -> Elements:
    cond, args = value_of(cond), args if isinstance(args, tuple | list) else (args,)
    other = value_of(fill_value) if f2 is None else _piece(np.logical_not(cond), f2, args)
    return Elements(choose(cond, _piece(cond, f1, args), other))


def _lazywhere(cond: Any, arrays: Any, f: Any, fillvalue: Any = None, f2: Any = None) -> Elements:
    return _apply_where(cond, arrays, f, f2, fill_value=fillvalue)


def _lazyselect(condlist: Any, choicelist: Any, arrays: Any, default: Any = 0) -> Any:
    """The last condition that holds counts."""
    for condition, formula in zip(condlist, choicelist, strict=True):
        default = _apply_where(condition, arrays, formula, fill_value=default)
    return default


def _asarray(x: Any, dtype: Any = None) -> Any:
    if type(x) is not Elements:
        return np.asarray(x, dtype)
    if dtype is None:
        return x
    return _apply(np.trunc, x) if np.dtype(dtype) == np.int64 else x * 1.0 if np.dtype(dtype) == float else _refuse()


_FUNCTIONS: dict[Any, Callable[..., Any]] = {
    np.where: lambda condition, x, y: Elements(choose(*map(value_of, (condition, x, y)))),
    np.putmask: lambda a, mask, values: _assign(a, choose(*map(value_of, (mask, values, a)))),
    np.broadcast_arrays: lambda *arrays: [x if type(x) is Elements else Elements(value_of(x)) for x in arrays],
    np.ones_like: lambda a: Elements(np.float64(1)),
    np.zeros_like: lambda a: Elements(np.float64(0)),
    np.round: lambda a: _apply(np.rint, a),
    np.clip: lambda a, low, high: _apply(np.clip, a, low, high),
}
# By name, as they have moved from one module of SciPy's to another.
STAND_INS: dict[str, Callable[..., Any]] = {
    "apply_where": _apply_where,
    "_lazywhere": _lazywhere,
    "_lazyselect": _lazyselect,
    "asarray": _asarray,
}
