"""Traced functions that create, reshape and join arrays, and the look-up in a table."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np

from gpuint.compiler.trace.duck import BATCH, Duck
from gpuint.compiler.trace.tracer import (
    BOOL,
    INT32,
    MIXES_ROWS,
    Tracer,
    align,
    elementwise,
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
        raise Untraceable(f"order={order!r} is not traced: write 'C' or 'F'")
    return _move(np.reshape, a, two_rows(shape), order=order)


def _broadcast_to(array: Tracer, shape: Any) -> Any:
    if array.axis is None and BATCH in np.atleast_1d(shape):
        return spread(array.graph, array, shape)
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
        raise Untraceable("a table is looked up in that has a row for each point")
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


def spread(graph: Any, value: Any, shape: Any) -> Any:
    """`np.broadcast_to`, for any operand."""
    return np.where(full(graph, shape, True), value, value)


def _with_length(a: Any, axis: int, length: int) -> tuple[int, ...]:
    if axis == getattr(a, "axis", None):
        raise Untraceable(MIXES_ROWS)
    return (*a.shape[:axis], length, *a.shape[axis + 1 :])


def _insert(arr: Any, obj: Any, values: Any, axis: int | None = None) -> Any:
    if not isinstance(obj, int | np.integer):
        raise Untraceable("insert is traced at one constant place: write np.concatenate")
    graph, arr = find(arr, values).graph, arr if isinstance(arr, Duck) else np.asarray(arr)
    arr, axis = (arr.ravel(), 0) if axis is None else (arr, axis % arr.ndim)
    values = values if isinstance(values, Duck) else np.asarray(values, arr.dtype)
    values = np.moveaxis(_with_axes(values, arr.ndim), 0, axis)
    before, new = (slice(None),) * axis, spread(graph, values, _with_length(arr, axis, values.shape[axis]))
    return np.concatenate([arr[(*before, slice(obj))], new, arr[(*before, slice(obj, None))]], axis)


def _pad(array: Any, pad_width: Any, mode: str = "constant", *, constant_values: Any = 0) -> Any:
    if mode not in ("constant", "edge", "wrap", "reflect", "symmetric") or np.ndim(constant_values):
        raise Untraceable("pad is traced for one constant, or for a mode that repeats elements: write np.concatenate")
    for axis, widths in enumerate(np.broadcast_to(pad_width, (array.ndim, 2)).tolist()):
        if any(widths) and mode == "constant":
            fill = np.array(constant_values).astype(array.dtype)
            left, right = (spread(array.graph, fill, _with_length(array, axis, width)) for width in widths)
            array = np.concatenate([left, array, right], axis)
        elif any(widths):
            array = np.take(array, np.pad(np.arange(array.shape[axis]), widths, mode), axis)  # type: ignore[call-overload]
    return array


def _diag(v: Any, k: int = 0) -> Any:
    if v.axis is not None:
        raise Untraceable(f"{MIXES_ROWS}: for a diagonal matrix a point, write v[:, :, None] * np.eye(m)")
    if v.ndim == 2:
        return np.diagonal(v, k)
    places = np.diag(np.arange(1, len(v) + 1), k)
    return np.where(places > 0, v[places - 1], np.zeros((), v.dtype))


def _triangle(function: Any, m: Any, k: int = 0) -> Any:
    if m.axis is not None and m.axis >= m.ndim - 2:
        raise Untraceable(MIXES_ROWS)
    return np.where(function(np.ones(m.shape[-2:], bool), k), m, np.zeros((), m.dtype))


def _with_axes(x: Any, ndim: int) -> Any:
    """With leading axes of length one."""
    x = x if isinstance(x, Duck) else np.asarray(x)
    return x[(*[None] * (ndim - x.ndim), ...)]


def _kron(a: Any, b: Any) -> Any:
    a, b = _with_axes(a, np.ndim(b)), _with_axes(b, np.ndim(a))
    products = a[(slice(None), None) * a.ndim] * b[(None, slice(None)) * b.ndim]
    if products.axis is not None and a.shape[products.axis // 2] * b.shape[products.axis // 2] != BATCH:
        raise Untraceable(MIXES_ROWS)
    return products.reshape(tuple(np.multiply(a.shape, b.shape).tolist()))


def _block(arrays: Any) -> Any:
    def measure(x: Any) -> tuple[int, int]:
        """How deep the lists go, and the most axes of an array in them."""
        if type(x) is not list:
            return 0, np.ndim(x)
        depths, ranks = zip(*map(measure, x), strict=True)
        return depths[0] + 1, max(ranks)

    def join(x: Any, depth: int) -> Any:
        return np.concatenate([join(item, depth - 1) for item in x], -depth) if depth else _with_axes(x, ndim)

    depth, rank = measure(arrays)
    ndim = max(depth, rank)
    return join(arrays, depth)


def _linspace(start: Any, stop: Any, num: int = 50, endpoint: bool = True, *, axis: int = 0) -> Any:
    if num < 2:
        raise Untraceable("linspace is traced for two or more numbers")
    step = (stop * 1.0 - start) / (num - endpoint)
    counts = np.arange(num).reshape(-1, *[1] * step.ndim)
    values = counts * step + start
    return np.moveaxis(np.where(counts == num - 1, stop, values) if endpoint else values, 0, axis)


def _diff(a: Any, n: int = 1, axis: int = -1, prepend: Any = None, append: Any = None) -> Any:
    if axis % a.ndim == a.axis:
        raise Untraceable(MIXES_ROWS)
    before = (slice(None),) * (axis % a.ndim)
    for end, place in ((prepend, 0), (append, 1)):
        if end is not None:
            end = end if np.ndim(end) else spread(a.graph, end, a[(*before, slice(1))].shape)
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
    np.insert: _insert,
    np.pad: _pad,
    np.diag: _diag,
    np.triu: partial(_triangle, np.triu),
    np.tril: partial(_triangle, np.tril),
    np.kron: _kron,
    np.block: _block,
    np.linspace: _linspace,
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
}


def register() -> None:
    own: dict[Any, Any] = {
        np.full_like: _full_like,
        np.ones_like: lambda a, dtype=None: _full_like(a, 1, dtype),
        np.zeros_like: lambda a, dtype=None: _full_like(a, 0, dtype),
    }
    Tracer.handlers.update(GENERAL | REARRANGING | own)
