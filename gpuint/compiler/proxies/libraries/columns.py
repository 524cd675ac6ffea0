"""pandas' tables, which stay plain, and the columns that their Series make with traced values."""

import operator
from collections.abc import Callable, Iterator
from functools import partial
from types import FunctionType, MethodType
from typing import Any, NoReturn

import numpy as np

from gpuint.compiler.proxies.foreign import Captured
from gpuint.compiler.proxies.libraries.wrapped import Wrapped, define_operators
from gpuint.compiler.proxies.proxy import guarded, proxies_in, refuse
from gpuint.compiler.proxies.variable import Labelled, leaves, nested
from gpuint.errors import Untraceable

_REWRITE = "take .to_numpy() of the table's columns first"
_KINDS = {"Series", "DataFrame", "_LocIndexer", "_iLocIndexer"}
_DTYPES = tuple(map(np.dtype, (float, np.int64, bool, complex)))  # pandas promotes the others by rules of its own
# Operators and ufuncs that pandas does not leave to NumPy, as it has its own ways with zero or with numbers as truth.
_OWN_RULES = set("floordiv floor_divide mod remainder divmod".split())
_LOGICAL = set("and_ or_ xor bitwise_and bitwise_or bitwise_xor".split())
_OPERATORS = set("add sub mul truediv pow lt le gt ge eq ne neg pos abs invert".split())
# NumPy's functions that see no labels, and those that call the method of their name.
_ON_VALUES = set(
    """average column_stack concatenate digitize dot einsum hstack inner interp norm outer polyval searchsorted select
    shape size solve stack trapezoid vstack where""".split()
)
_BY_METHOD = {"sum", "prod", "mean", "max", "min"}


def _values(x: Any) -> Any:
    if not issubclass(type(x), Labelled):
        return x
    if type(x) is Table and not (type(x.values) is Captured and x.values.dtype in _DTYPES):
        raise Untraceable(f"a table of dtype {x.values.dtype} is not traced: {_REWRITE}")
    return x.values


def _index(operands: Any) -> Any:
    """The labels that the Series and columns among these share."""
    first, *others = (x.index for x in operands if issubclass(type(x), Labelled))
    if not all(map(first.equals, others)):
        raise Untraceable(f"pandas aligns Series whose labels differ: {_REWRITE}")
    return first


def _elementwise(function: Callable[..., Any], *operands: Any) -> "Column":
    index, arrays = _index(operands), list(map(_values, operands))
    result = function(*arrays)
    logical = function.__name__ in _LOGICAL and result.dtype != bool
    if function.__name__ in _OWN_RULES or logical or result.dtype not in _DTYPES or result.shape != (len(index),):
        raise Untraceable(f"{function.__name__} of a Series is not traced for these operands: {_REWRITE}")
    return Column(result, index)


def _product(a: Any, b: Any) -> Any:
    """`a @ b`, in which a table's rows keep their labels."""
    if not issubclass(type(a), Table) or a.ndim == 1:
        _index((a, b))
        if getattr(b, "ndim", 1) == 1 or not issubclass(type(b), Table):
            return _values(a) @ _values(b)
    elif not issubclass(type(b), Labelled) and np.ndim(b) == 1:
        return Column(_values(a) @ b, a.index)
    raise Untraceable(f"the product of a DataFrame is traced with one vector on its right: {_REWRITE}")


def _operate(function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
    """A function, operator or method, with both labels and traced values among its arguments."""
    name = getattr(function, "__name__", "indexing")
    if type(function) is MethodType and name == "dot":
        return _product(Table.wrap(function.__self__), *args, **kwargs)
    if name == "matmul" and not kwargs:
        return _product(*args)
    if name in _BY_METHOD and type(args[0]) is Column:
        return getattr(args[0], name)(*args[1:], **kwargs)
    if name in _ON_VALUES and function.__module__.startswith("numpy"):
        return function(*nested(_values, args), **nested(_values, kwargs))
    if not kwargs and (isinstance(function, np.ufunc) or name in _OPERATORS | _LOGICAL):
        if any(issubclass(type(x), Table) and x.ndim != 1 for x in args):
            raise Untraceable(f"{name} of a DataFrame is not traced: {_REWRITE}")
        return _elementwise(function, *args)
    raise Untraceable(f"{name} is not traced with pandas' labels: {_REWRITE}")


def _is_traced(x: Any) -> bool:
    return type(x) is Column or (not issubclass(type(x), Labelled) and bool(proxies_in(x)))


class _Dispatching(Labelled):
    """Sends NumPy's protocols to `_forward`."""

    __slots__ = ()
    _forward: Callable[..., Any]

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **kwargs: Any) -> Any:
        return self._forward(ufunc if method == "__call__" else getattr(ufunc, method), *inputs, **kwargs)

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        return self._forward(function, *args, **kwargs)


class Pandas(Wrapped):
    """A table, or a function, method or indexer that may give one."""

    __slots__ = ()
    package = "pandas"

    @classmethod
    def serves(cls, value: Any) -> bool:
        owner = value.__self__ if type(value) is MethodType else value
        kind = owner if isinstance(owner, type) else type(owner)
        return (kind is FunctionType or kind.__name__ in _KINDS) and super().serves(value)

    @classmethod
    def wrap(cls, value: Any) -> Any:
        if type(value) is np.ndarray:
            return value.view(Captured)
        if not cls.serves(value):
            return value
        return Table(value) if type(value).__name__ in ("Series", "DataFrame") else Pandas(value)

    def _forward(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        if any(map(_is_traced, leaves((args, kwargs)))):
            return guarded(_operate, function, *args, **kwargs)
        return super()._forward(function, *args, **kwargs)


class Table(Pandas, _Dispatching):
    """A Series or a DataFrame."""

    __slots__ = ()

    def __array__(self, dtype: Any = None, copy: Any = None) -> Any:
        return np.array(self._real, dtype, copy=copy)


class Column(_Dispatching):
    """A Series whose values are traced."""

    __slots__ = ("index", "values")

    def __init__(self, values: Any, index: Any) -> None:
        self.values, self.index = values, index

    def _forward(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        in_place = function.__name__ in ("iadd", "isub", "imul", "itruediv")
        if not in_place:
            return guarded(_operate, function, *args, **kwargs)
        self.values = self._forward(getattr(operator, function.__name__[1:]), *args).values
        return self

    def _refuse(self, what: str) -> NoReturn:
        refuse(self.values, f"{what} of a Series with traced values is not traced: {_REWRITE}")

    def __getattr__(self, name: str) -> Any:
        if name in ("shape", "size", "ndim", "dtype"):
            return getattr(self.values, name)
        if name in _BY_METHOD:
            return partial(guarded, _fold, name, self.values)
        self._refuse(f".{name}")

    @property  # type: ignore[misc]
    def __class__(self) -> Any:
        return type(self.index.to_series())

    def __bool__(self) -> bool:
        self._refuse("the truth")

    def __len__(self) -> int:
        return len(self.index)

    def __iter__(self) -> Iterator[Any]:
        return (value.item() for value in self.values)

    def to_numpy(self) -> Any:
        return self.values

    def abs(self) -> Any:
        return np.abs(self)

    def dot(self, other: Any) -> Any:
        return self._forward(operator.matmul, self, other)


def _fold(name: str, values: Any, axis: Any = None, *, skipna: bool = True) -> Any:
    """pandas passes over NaN."""
    if not skipna or values.dtype.kind in "bi":
        return getattr(np, name)(values, axis)
    known = ~np.isnan(values)
    if name == "mean":
        return np.sum(np.where(known, values, 0), axis) / np.sum(known)
    neutral = {"sum": 0, "prod": 1, "max": -np.inf, "min": np.inf}[name]
    result = getattr(np, name)(np.where(known, values, neutral), axis)
    return result if name in ("sum", "prod") else np.where(np.any(known), result, np.nan)[()]


define_operators(Column)
