"""Traced functions that create, index, reshape and join arrays."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np

from gpuint.compiler.trace.duck import BATCH, Duck
from gpuint.compiler.trace.tracer import (
    BOOL,
    INT,
    INT32,
    MIXES_ROWS,
    Tracer,
    align,
    elementwise,
    fault_if,
    find,
    lift,
    rearrange,
)
from gpuint.errors import Untraceable

# These move the elements of their first argument, and their other arguments only say where to.
MOVING = "transpose swapaxes moveaxis flip fliplr squeeze expand_dims tile diagonal hsplit".split()


def _move(function: Callable[..., Any], array: Any, /, *args: Any, **kwargs: Any) -> Any:
    return rearrange(lambda found: function(found[0], *args, **kwargs), [array])


def _move_along(function: Callable[..., Any], array: Any, how: Any, axis: Any, **kwargs: Any) -> Any:
    """For a function that counts along an axis: the two rows of the references could not show it a batch."""
    if array.axis is not None and (axis is None or array.axis in np.mod(axis, array.ndim).flat):
        raise Untraceable(MIXES_ROWS)
    return _move(function, array, how, axis, **kwargs)


def _join(function: Callable[..., Any], arrays: Any, *axis: Any) -> Any:
    return rearrange(lambda found: function(found, *axis), list(arrays))


def two_rows(shape: Any) -> tuple[int, ...]:
    """A shape, with two rows in place of the batch."""
    return tuple([2 if n == BATCH else n for n in (shape if type(shape) is tuple else np.atleast_1d(shape).tolist())])


def _reshape(a: Any, shape: Any, order: str = "C", *, copy: Any = None) -> Any:
    if order not in ("C", "F"):
        raise Untraceable(f"order={order!r} is not traced")
    return _move(np.reshape, a, two_rows(shape), order=order)


def _broadcast_to(array: Tracer, shape: Any) -> Any:
    if array.axis is None and BATCH in np.atleast_1d(shape):
        return np.where(full(array.graph, shape, True), array, array)
    return _move(np.broadcast_to, array, two_rows(shape))


def full(graph: Any, shape: Any, value: Any, dtype: Any = None) -> Any:
    """`np.full`, for a real value. A shape that holds the batch's length gets a batch axis."""
    shape = tuple(np.atleast_1d(shape).tolist())
    axis = shape.index(BATCH) if BATCH in shape else None
    value = lift(graph, value) if dtype is None else lift(graph, value).astype(dtype)
    if value.shape:
        return np.broadcast_to(value, shape)
    own = shape if axis is None else shape[:axis] + shape[axis + 1 :]
    return Tracer(graph, graph.view(value.node, np.zeros(own)) if own else value.node, axis)


def _full_like(a: Any, fill_value: Any, dtype: Any = None) -> Any:
    return full(a.graph, a.shape, fill_value, dtype or a.dtype)


def lookup(table: Any, *indices: Any, spare: int = 0) -> Tracer:
    """`table[indices]`, where some indices are traced.

    Those are clamped, so that no read is out of bounds, and stay `spare` elements short of the end.
    """
    graph = find(indices).graph
    table = lift(graph, table)
    if table.axis is not None:
        raise Untraceable("a traced index is used on a traced array (np.take_along_axis is traced)")
    strides = [int(np.prod(table.shape[i + 1 :])) for i in range(len(indices))]
    fixed, moved = np.zeros((), int), []
    for index, length, stride in zip(indices, table.shape, strides, strict=False):
        if isinstance(index, Tracer):
            source = index.node.args[0] if index.node.op == "view" and len(index.node.args) == 1 else index.node
            if not (source.op == "input" and source.attr == "lane" and length >= 32):  # a lane is one plain load
                index = elementwise("at_most", index.cast(np.dtype(np.uint32)), length - 1 - spare)
                index = (index if stride == 1 else index * stride).cast(INT32)
            moved.append(index)
        else:
            fixed = fixed + np.arange(length)[index] * stride
    trailing = table.shape[len(indices) :]
    widen = (..., *[None] * len(trailing))
    offset = reduce(np.add, moved)
    offset = offset[widen] if trailing and offset.ndim > 1 else offset
    place = offset.axis
    if offset.node.size > 1 or offset.ndim > 1 or fixed.ndim:
        probe = Tracer(graph, graph.node("literal", (), (*fixed.shape, *trailing), INT32, 0), None)
        (node, _), shape, place = align([offset, probe])
    else:
        node, shape = offset.node, trailing
    positions = (fixed[widen] + np.arange(strides[-1]).reshape(trailing)).astype(np.int32)
    return Tracer(graph, graph.view(table.node, np.broadcast_to(positions, shape), node), place)


def _checked_lookup(table: Any, *indices: Any) -> Any:
    """As NumPy indexes: negative indices count from the end, and those out of range are left to its IndexError."""
    wrapped = []
    for index, length in zip(indices, table.shape, strict=False):
        if isinstance(index, Tracer) and index.dtype != BOOL:
            index = index.cast(INT)
            index = np.where(index < 0, index + length, index)
            fault_if(index.astype(np.uint64) >= length)
        elif type(index) is bool or not isinstance(index, int | np.integer):
            raise Untraceable("a traced index is mixed with a slice, an array or a mask")
        wrapped.append(index)
    return lookup(table, *wrapped)


def _take_along_axis(arr: Any, indices: Any, axis: int = -1) -> Any:
    if not (isinstance(arr, Tracer) and arr.axis == 0 and arr.ndim == 2 and axis in (1, -1)):
        raise Untraceable("take_along_axis is traced along the second of two axes only")
    if not (isinstance(indices, Tracer) and indices.axis == 0):
        raise Untraceable("take_along_axis is traced for indices that have a row for each point")
    return _checked_lookup(Tracer(arr.graph, arr.node, None), indices)


def _is_rows(part: Any) -> bool:
    return isinstance(part, np.ndarray) and part.shape == (BATCH,) and bool((part == np.arange(BATCH)).all())


def _getitem(array: Any, parts: tuple[Any, ...]) -> Any:
    if len(parts) == 2 and _is_rows(parts[0]) and parts[1].shape == (BATCH,):
        return _take_along_axis(array, parts[1])
    while isinstance(parts[-1], slice) and parts[-1] == slice(None):
        parts = parts[:-1]
    return _checked_lookup(array, *parts)


def _take(a: Any, indices: Any, axis: int | None = None, out: None = None, mode: str = "raise") -> Any:
    if find(indices) is None:
        return _move_along(np.take, a, indices, axis, mode=mode)
    table: Any = a if isinstance(a, Duck) else np.asarray(a)
    table = table.ravel() if axis is None else table
    if (axis or 0) % table.ndim:
        raise Untraceable("take with traced indices is traced along the first axis only")
    indices = indices.astype(INT)
    within = {"raise": lambda k: k, "clip": lambda k: np.clip(k, 0, len(table) - 1), "wrap": lambda k: k % len(table)}
    return _checked_lookup(table, within[mode](indices))


def _diff(a: Any, n: int = 1, axis: int = -1, prepend: Any = None, append: Any = None) -> Any:
    if axis % a.ndim == a.axis:
        raise Untraceable(MIXES_ROWS)
    before = (slice(None),) * (axis % a.ndim)
    for end, place in ((prepend, 0), (append, 1)):
        if end is not None:
            end = end if np.ndim(end) else np.where(full(a.graph, a[(*before, slice(1))].shape, True), end, end)
            a = np.concatenate([a, end] if place else [end, a], axis)
    for _ in range(n):
        a = (np.not_equal if a.dtype == BOOL else np.subtract)(a[(*before, slice(1, None))], a[(*before, slice(-1))])
    return a


# Written in terms of other functions, so they serve complex arrays too.
GENERAL: dict[Any, Callable[..., Any]] = {
    np.shape: lambda a: a.shape,
    np.ndim: lambda a: a.ndim,
    np.real: lambda val: val.real,
    np.imag: lambda val: val.imag,
    np.iscomplexobj: lambda x: x.dtype.kind == "c",
    np.append: lambda arr, values, axis=None: np.concatenate([arr, values], axis),
    np.diff: _diff,
}

REARRANGING: dict[Any, Callable[..., Any]] = {
    **{getattr(np, name): partial(_move, getattr(np, name)) for name in MOVING},
    np.roll: lambda a, shift, axis=None: _move_along(np.roll, a, shift, axis),
    np.repeat: lambda a, repeats, axis=None: _move_along(np.repeat, a, repeats, axis),
    np.delete: lambda arr, obj, axis=None: _move_along(np.delete, arr, obj, axis),
    np.split: lambda ary, indices_or_sections, axis=0: _move_along(np.split, ary, indices_or_sections, axis),
    np.array_split: lambda ary, indices_or_sections, axis=0: _move_along(
        np.array_split, ary, indices_or_sections, axis
    ),
    np.atleast_1d: lambda array, /: _move(np.atleast_1d, array),
    np.atleast_2d: lambda array, /: _move(np.atleast_2d, array),
    np.concatenate: lambda arrays, /, axis=0: _join(np.concatenate, arrays, axis),
    np.stack: lambda arrays, axis=0: _join(np.stack, arrays, axis),
    np.hstack: lambda tup: _join(np.hstack, tup),
    np.vstack: lambda tup: _join(np.vstack, tup),
    np.dstack: lambda tup: _join(np.dstack, tup),
    np.column_stack: lambda tup: _join(np.column_stack, tup),
    np.copy: lambda a, order="K": a.like(a.node),
    np.reshape: _reshape,
    np.ravel: lambda a, order="C": _reshape(a, -1, order),
    np.broadcast_to: _broadcast_to,
    np.take: _take,
}


def register() -> None:
    own: dict[Any, Any] = {
        "getitem": _getitem,
        np.take_along_axis: _take_along_axis,
        np.full_like: _full_like,
        np.ones_like: lambda a, dtype=None: _full_like(a, 1, dtype),
        np.zeros_like: lambda a, dtype=None: _full_like(a, 0, dtype),
    }
    Tracer.handlers.update(GENERAL | REARRANGING | own)
