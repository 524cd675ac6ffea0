"""Reading and writing by traced integers, with the rules of NumPy's advanced indexing."""

import math
from typing import Any

import numpy as np

from gpuint.compiler.trace.complexes import Complex
from gpuint.compiler.trace.duck import BATCH, Duck
from gpuint.compiler.trace.shapes import full, lookup, spread
from gpuint.compiler.trace.tracer import BOOL, INT, MIXES_ROWS, PICKS_ROWS, Tracer, fault_if, find, lift
from gpuint.errors import Untraceable


def _checked(index: Tracer, length: int) -> Any:
    """As NumPy indexes: negative indices count from the end, and those out of range are left to its IndexError."""
    signed: Any = index.cast(INT)
    wrapped = np.where(signed < 0, signed + length, signed)
    fault_if(wrapped.astype(np.uint64) >= length)
    return wrapped


def is_rows(part: Any) -> bool:
    """Whether an index is `np.arange(len(x))`, perhaps with more axes of length one."""
    if not (isinstance(part, np.ndarray) and part.size == BATCH and part.dtype.kind in "iu"):
        return False
    return bool((part.ravel() == np.arange(BATCH)).all())


def is_basic(part: Any) -> bool:
    """Whether a part of a key makes axes of its own, where integers and arrays share theirs."""
    return part is None or part is ... or type(part) is slice


def written_out(parts: tuple[Any, ...], ndim: int) -> list[Any]:
    """A key with a part for each axis. Its ellipsis stands for no axis, but still keeps indices apart."""
    parts = parts if any(part is ... for part in parts) else (*parts, ...)
    gap = [slice(None)] * (ndim + 1 - sum(part is not None for part in parts))
    return [each for part in parts for each in ([*gap, ...] if part is ... else [part])]


def place_of_indices(key: list[Any]) -> int:
    """How many axes of the result come before those that the indices make, which lead unless they stand together."""
    indexed = [i for i, part in enumerate(key) if not is_basic(part)]
    together = indexed[-1] - indexed[0] == len(indexed) - 1
    return sum(part is not ... for part in key[: indexed[0]]) if together else 0


def _positions(array: Tracer, parts: tuple[Any, ...]) -> Any:
    """For each element of `array[parts]`, its position among those of its own point."""
    graph, shape = array.graph, [1 if i == array.axis else n for i, n in enumerate(array.shape)]
    key, offset = written_out(parts, array.ndim), lift(graph, 0)
    for axis, i in enumerate([i for i, part in enumerate(key) if part is not None and part is not ...]):
        if axis == array.axis and not is_rows(key[i]):
            raise Untraceable(f"{PICKS_ROWS}: for an element of each row, write x[np.arange(len(x)), k]")
        if is_basic(key[i]):
            continue
        index = np.asarray(key[i]) if find(key[i]) is None else lift(graph, key[i])
        if index.dtype == BOOL:
            raise Untraceable("a traced index is mixed with a mask: apply one after the other")
        if axis == array.axis:
            offset = offset + full(graph, index.shape, 0)
        elif isinstance(index, Tracer) or BATCH in index.shape:
            offset = offset + _checked(lift(graph, index), shape[axis]) * math.prod(shape[axis + 1 :])
        else:
            continue
        key[i] = np.zeros((1,) * index.ndim, int)
    trailing = sum(part is None or type(part) is slice for part in key) - place_of_indices(key)
    return offset[(..., *[None] * trailing)] + np.arange(math.prod(shape)).reshape(shape)[tuple(key)]


def _flat(array: Tracer) -> Any:
    """The elements of one point."""
    return Tracer(array.graph, array.graph.reshape(array.node, (array.node.size,)), None)


def pick(array: Any, parts: tuple[Any, ...]) -> Any:
    """`array[parts]` for integers, traced or not, and slices. The batch's own index is `np.arange(len(x))`."""
    if array.dtype.kind == "c":
        return Complex(pick(array.real, parts), pick(array.imag, parts))
    array = lift(find(array, parts).graph, array)
    while isinstance(parts[-1], slice) and parts[-1] == slice(None) and not any(part is ... for part in parts):
        parts = parts[:-1]
    if array.axis is None and all(type(k) is int or (isinstance(k, Tracer) and k.dtype != BOOL) for k in parts):
        pairs = zip(parts, array.shape, strict=False)
        return lookup(array, *[k if type(k) is int else _checked(k, length) for k, length in pairs])
    return lookup(_flat(array), _positions(array, parts))


def put(array: Any, parts: tuple[Any, ...], value: Any) -> Any:
    """The array after `array[parts] = value`, for a key of `pick`. Of several values for one place, the last stays."""
    if array.dtype.kind == "c":
        return Complex(put(array.real, parts, value.real), put(array.imag, parts, value.imag))
    positions = _positions(array, parts)
    if (positions.axis is None) != (array.axis is None):
        raise Untraceable("all points write into one array: give it a row for each, as in a[np.arange(len(x)), k] = v")
    value = value[(0,) * (value.ndim - positions.ndim)]
    values: Any = spread(array.graph, value, positions.shape)
    if values.shape != positions.shape:
        raise Untraceable(MIXES_ROWS)
    old, values = _flat(array), _flat(values)
    hits = np.arange(len(old))[:, None] == _flat(positions)
    if len(values) == 1:
        new: Any = np.where(hits[:, 0], values, old)
    else:
        last = np.max(np.where(hits, np.arange(len(values)), -1), -1)
        new = np.where(last < 0, old, lookup(values, last))
    return array.like(array.graph.reshape(new.node, array.node.shape))


def along_axis(shape: tuple[int, ...], indices: Any, axis: int) -> tuple[Any, ...]:
    """The key of `np.take_along_axis`."""
    grid = np.indices(shape, sparse=True)
    return tuple([indices if i == axis % len(shape) else grid[i] for i in range(len(shape))])


def _take_along_axis(arr: Any, indices: Any, axis: int | None = -1) -> Any:
    arr = arr.ravel() if axis is None else arr
    return pick(arr, along_axis(arr.shape, indices, axis or 0))


def _take(a: Any, indices: Any, axis: int | None = None, out: None = None, mode: str = "raise") -> Any:
    table: Any = a if isinstance(a, Duck) else np.asarray(a)
    if isinstance(table, Tracer | Complex) and table.axis is not None and (axis is None or axis % a.ndim == a.axis):
        raise Untraceable(PICKS_ROWS)
    table, axis = (table.ravel(), 0) if axis is None else (table, axis % table.ndim)
    before, length = [slice(None)] * axis, table.shape[axis]
    if find(indices) is None:
        return table[(*before, np.take(np.arange(length), indices, mode=mode))]  # type: ignore[call-overload]
    within = {"raise": lambda k: k, "clip": lambda k: np.clip(k, 0, length - 1), "wrap": lambda k: k % length}
    return pick(table, (*before, within[mode](indices.astype(INT))))


def register() -> None:
    for kind in (Tracer, Complex):
        kind.handlers.update({"getitem": pick, np.take: _take, np.take_along_axis: _take_along_axis})
