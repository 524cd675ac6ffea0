"""Traced functions that create, index, reshape and join arrays."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np

from gpuint.compiler.duck import BATCH, Duck
from gpuint.compiler.tracer import INT32, MIXES_ROWS, Tracer, align, elementwise, find, lift, rearrange
from gpuint.errors import Untraceable

# These move the elements of their first argument; the joining ones, of a list of arrays.
MOVING = """transpose swapaxes moveaxis roll flip squeeze expand_dims repeat tile diagonal delete ravel split
array_split hsplit atleast_1d atleast_2d fliplr""".split()
JOINING = "concatenate stack hstack vstack dstack column_stack".split()


def _move(function: Callable[..., Any], array: Any, *args: Any, **kwargs: Any) -> Any:
    return rearrange(lambda found: function(found[0], *args, **kwargs), [array])


def _join(function: Callable[..., Any], arrays: Any, *args: Any, **kwargs: Any) -> Any:
    return rearrange(lambda found: function(found, *args, **kwargs), list(arrays))


def _two_rows(shape: Any) -> list[int]:
    return [2 if n == BATCH else n for n in np.atleast_1d(shape).tolist()]


def _broadcast_to(array: Tracer, shape: Any) -> Any:
    if array.axis is None and BATCH in np.atleast_1d(shape):
        return np.where(full(array.graph, shape, True), array, array)
    return _move(np.broadcast_to, array, _two_rows(shape))


def full(graph: Any, shape: Any, value: Any, dtype: Any = None) -> Any:
    """`np.full`. A shape that holds the batch's length gets a batch axis."""
    if np.dtype(dtype).kind == "c" or np.iscomplexobj(value):
        result = full(graph, shape, np.real(value), float) + 0j
        result.imag[...] = np.imag(value)
        return result
    shape = tuple(np.atleast_1d(shape).tolist())
    axis = shape.index(BATCH) if BATCH in shape else None
    value = lift(graph, value) if dtype is None else lift(graph, value).astype(dtype)
    if value.shape:
        return np.copy(np.broadcast_to(value, shape))
    own = shape if axis is None else shape[:axis] + shape[axis + 1 :]
    return Tracer(graph, graph.view(value.node, np.zeros(own)) if own else value.node, axis)


def _full_like(array: Any, fill_value: Any, dtype: Any = None, shape: Any = None) -> Any:
    graph = find(array, fill_value).graph
    return full(graph, array.shape if shape is None else shape, fill_value, dtype or array.dtype)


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
    """As NumPy indexes: negative indices count from the end. NaN stands for its IndexError."""
    inside, wrapped = True, []
    for index, length in zip(indices, table.shape, strict=False):
        if isinstance(index, Tracer):
            index = np.where(index < 0, index + length, index)
            inside = inside & (index >= 0) & (index < length)
        elif not isinstance(index, int | np.integer):
            raise Untraceable("a traced index is mixed with a slice or an array")
        wrapped.append(index)
    found = lookup(table, *wrapped)
    if found.dtype.kind != "f":
        found = found.astype(float)
    return np.where(inside[(..., *[None] * (table.ndim - len(indices)))], found, np.nan)  # type: ignore[index]


def _take_along_axis(array: Any, indices: Any, axis: int = -1) -> Any:
    if not (isinstance(array, Tracer) and array.axis == 0 and array.ndim == 2 and axis in (1, -1)):
        raise Untraceable("take_along_axis is traced along the second of two axes only")
    return _checked_lookup(Tracer(array.graph, array.node, None), indices)


def _is_rows(part: Any) -> bool:
    return isinstance(part, np.ndarray) and part.shape == (BATCH,) and bool((part == np.arange(BATCH)).all())


def _masked(array: Any, parts: tuple[Any, ...]) -> tuple[Any, Any] | None:
    """For `array[mask, ...]`: the part of the array that the mask chooses from, and the mask shaped to match."""
    mask = parts[0]
    if not (isinstance(mask, Tracer) and mask.dtype.kind == "b" and find(parts[1:]) is None):
        return None
    rows = array[(*[slice(None)] * mask.ndim, *parts[1:])]
    return rows, mask[(..., *[None] * (rows.ndim - mask.ndim))]


def _getitem(array: Any, parts: tuple[Any, ...]) -> Any:
    # All rows are kept, since no row can affect another. Assignment through the mask drops the rest.
    if masked := _masked(array, parts):
        return np.copy(masked[0])
    if len(parts) == 2 and _is_rows(parts[0]):
        return _take_along_axis(array, parts[1])
    return _checked_lookup(array, *parts)


def _setitem(array: Any, parts: tuple[Any, ...], value: Any) -> None:
    masked = _masked(array, parts)
    if masked is None:
        raise Untraceable("an assignment goes through a traced index that is not a mask")
    rows, mask = masked
    array[(*[slice(None)] * parts[0].ndim, *parts[1:])] = np.where(mask, value, rows)


def _take(array: Any, indices: Any, axis: int | None = None) -> Any:
    if not isinstance(indices, Duck):
        return _move(np.take, array, indices, axis)
    if axis != 0 and np.ndim(array) != 1:
        raise Untraceable("take with traced indices is traced along the first axis only")
    return _checked_lookup(array if isinstance(array, Duck) else np.asarray(array), indices)


def _diff(x: Any, n: int = 1, axis: int = -1, prepend: Any = None, append: Any = None) -> Any:
    if axis % x.ndim == x.axis:
        raise Untraceable(MIXES_ROWS)
    before = (slice(None),) * (axis % x.ndim)
    ends = [
        end if end is None or np.ndim(end) else np.full_like(x[(*before, slice(1))], end) for end in (prepend, append)
    ]
    if any(end is not None for end in ends):
        x = np.concatenate([part for part in (ends[0], x, ends[1]) if part is not None], axis)
    for _ in range(n):
        x = x[(*before, slice(1, None))] - x[(*before, slice(-1))]
    return x


# Written in terms of other functions, so they serve complex arrays too.
GENERAL: dict[Any, Callable[..., Any]] = {
    np.shape: lambda x: x.shape,
    np.ndim: lambda x: x.ndim,
    np.size: lambda x, axis=None: x.size if axis is None else x.shape[axis],
    np.real: lambda x: x.real,
    np.imag: lambda x: x.imag,
    np.iscomplexobj: lambda x: x.dtype.kind == "c",
    np.isrealobj: lambda x: x.dtype.kind != "c",
    np.full_like: _full_like,
    np.ones_like: lambda x, *args, **kwargs: _full_like(x, 1, *args, **kwargs),
    **dict.fromkeys([np.zeros_like, np.empty_like], lambda x, *args, **kwargs: _full_like(x, 0, *args, **kwargs)),
    np.append: lambda x, values, axis=None: np.concatenate([x, values], axis),
    np.diff: _diff,
}

REARRANGING: dict[Any, Callable[..., Any]] = {
    **{getattr(np, name): partial(_move, getattr(np, name)) for name in MOVING},
    **{getattr(np, name): partial(_join, getattr(np, name)) for name in JOINING},
    np.reshape: lambda x, shape: _move(np.reshape, x, _two_rows(shape)),
    np.broadcast_to: _broadcast_to,
    np.copy: lambda x: x.like(x.node),
    np.take: _take,
}


def register() -> None:
    indexing: dict[Any, Any] = {"getitem": _getitem, "setitem": _setitem, np.take_along_axis: _take_along_axis}
    Tracer.handlers.update(GENERAL | REARRANGING | indexing)
