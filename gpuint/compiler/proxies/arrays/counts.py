"""What is asked about the part of an array that a mask picks: where it lies, how long it is, and its sum."""

import math
import operator
from collections.abc import Callable
from functools import partial
from typing import Any, NoReturn

import numpy as np

from gpuint.compiler.proxies import calls, indexing
from gpuint.compiler.proxies.proxy import is_proxy, refuse, shape_of, traced, variable_of
from gpuint.compiler.proxies.variable import Variable
from gpuint.compiler.trace.casts import convert
from gpuint.compiler.trace.duck import BATCH, Length
from gpuint.compiler.trace.tracer import BOOL, Tracer, fault_if
from gpuint.errors import Untraceable

_HANGS_ON_BATCH = (
    "the number of points that a mask picks depends on the batch: it is traced as an array's length, or beside 0"
)


class Count(Length):
    """How many of the batch's points, or of their elements, a mask picks. Only the first can be an array's length."""

    def __init__(self, mask: Any, of_rows: bool) -> None:
        self._mask, self._of_rows = mask, of_rows

    def _refuse(self, *args: Any, **kwargs: Any) -> NoReturn:
        refuse(self._mask, _HANGS_ON_BATCH)

    def __index__(self) -> int:
        return BATCH if self._of_rows else self._refuse()

    def __bool__(self) -> bool:
        return bool(np.any(self._mask))

    def __repr__(self) -> str:
        return "<traced count>"

    def _rows(self) -> Any:
        return variable_of(self._mask).value.node if self._of_rows else self

    def _compare(self, relation: Callable[[Any, Any], bool], other: Any) -> Any:
        if type(other) is Count and self._rows() is other._rows():
            return relation(0, 0)
        if type(other) is not int or other > 1 or relation(1, other) != relation(2, other):
            self._refuse()
        if relation(0, other) == relation(1, other):
            return relation(0, other)
        return np.any(self._mask) if relation(1, other) else ~np.any(self._mask)


def _comparison(relation: Callable[[Any, Any], bool]) -> Callable[[Count, Any], Any]:
    return lambda count, other: count._compare(relation, other)


for _name in "lt le gt ge eq ne".split():
    setattr(Count, f"__{_name}__", _comparison(getattr(operator, _name)))
for _name in "add sub mul truediv floordiv mod pow".split():
    setattr(Count, f"__{_name}__", Count._refuse)
    setattr(Count, f"__r{_name}__", Count._refuse)
for _name in "float neg array array_ufunc".split():
    setattr(Count, f"__{_name}__", Count._refuse)


def _mask_of(picked: Variable) -> Any:
    """The mask that picked an array, for one point; or None."""
    selection = picked.memory.selection
    return picked.recording.of_point(selection.mask) if selection and selection.mask else None


def _rows_of(picked: Variable) -> Variable:
    """Whether a row has a part in an array."""
    mask = _mask_of(picked)
    rows: Any = np.any(mask) if mask.shape else mask
    return Variable.new(picked.recording, np.ones(2, bool), Tracer(picked.recording.graph, rows.node, 0))


def _number_of(picked: Variable, elements: bool) -> Variable:
    mask = _mask_of(picked)
    return Variable.new(picked.recording, 1, np.sum(np.broadcast_to(mask, picked.shape) if elements else mask))


def _is_picked(a: Any) -> bool:
    selection = variable_of(a).memory.selection
    return selection is not None and selection.mask is not None


def shape(a: Any) -> tuple[Any, ...]:
    """`np.shape`."""
    if not _is_picked(a):
        return shape_of(a)
    return tuple([Count(traced(_rows_of, a), True) if n == BATCH else n for n in shape_of(a)])


def size(a: Any, axis: int | None = None) -> Any:
    """`np.size`."""
    variable = variable_of(a)
    if axis is not None:
        return shape(a)[axis]
    if variable.ragged and variable.axis is None:
        return traced(_number_of, a, True)
    if _is_picked(a) and variable.axis is not None and 0 not in variable.shape:
        return Count(traced(_rows_of, a), not variable.ragged and math.prod(variable.shape) == BATCH)
    return math.prod(shape_of(a))


def length(a: Any, /) -> Any:
    """`len`."""
    if not (is_proxy(a) and _is_picked(a) and variable_of(a).shape):
        return len(a)
    if not variable_of(a).ragged:
        return shape(a)[0]
    return traced(_number_of, a, False) if variable_of(a).axis is None else Count(traced(_rows_of, a), False)


def _by_formula(function: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    return traced(calls.call, function.__name__, function, calls.formula_for(function), args, kwargs)


def _nonzero(a: Any) -> Any:
    return traced(indexing.nonzero, a)


def _where(condition: Any, /, *choices: Any) -> Any:
    return _by_formula(np.where, condition, *choices) if choices else _nonzero(condition)


def _folded(function: Callable[..., Any], picked: Variable) -> Variable:
    """A fold of the elements that a mask picks from one point's array. Others take a value that changes nothing."""
    recording, twin = picked.recording, function(picked.twin)
    if picked.dtype.kind == "c" and function in (np.max, np.min):
        raise Untraceable(f"{function.__name__} of complex numbers is not traced")
    mask, values = np.broadcast_to(_mask_of(picked), picked.shape), convert(recording.graph, picked.value, twin.dtype)
    if function in (np.max, np.min):
        fault_if(~np.any(mask))
        total = function(np.where(mask, values, values.ravel()[np.argmax(mask)]))
    elif function is np.prod:
        total = np.prod(np.where(mask, values, 1))
    else:
        total = np.sum(np.where(mask, values, 0))
    total = total / np.sum(mask) if function is np.mean else total
    recording.collect()
    return Variable.new(recording, twin, convert(recording.graph, total, twin.dtype))


def _fold(function: Callable[..., Any], a: Any, *args: Any, **kwargs: Any) -> Any:
    if is_proxy(a) and not args and not kwargs:
        variable = variable_of(a)
        counts = function is np.count_nonzero or (function is np.sum and variable.dtype == BOOL)
        if counts and variable.axis is not None and not variable.ragged:
            return length(_nonzero(a)[0])
        if variable.ragged and variable.axis is None and function is not np.count_nonzero:
            return traced(_folded, function, a)
    return _by_formula(function, a, *args, **kwargs)


FUNCTIONS: dict[Any, Callable[..., Any]] = {
    np.shape: shape,
    np.size: size,
    np.where: _where,
    np.nonzero: _nonzero,
    np.flatnonzero: lambda a: _nonzero(a if a.ndim == 1 else np.ravel(a))[0],
    **{function: partial(_fold, function) for function in (np.sum, np.prod, np.mean, np.max, np.min, np.count_nonzero)},
}
