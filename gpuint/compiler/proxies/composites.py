"""NumPy's functions that are written on proxies, because they ask for a dtype, write in place, or call back."""

import operator
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np

from gpuint.compiler.proxies import calls
from gpuint.compiler.proxies.proxy import COMPOSITES, is_proxy, proxies_in, shape_of, traced, variable_of
from gpuint.compiler.proxies.variable import Variable, variables_in
from gpuint.compiler.trace import indices, sorting
from gpuint.compiler.trace.duck import BATCH
from gpuint.compiler.trace.indices import along_axis, is_basic
from gpuint.compiler.trace.shapes import two_rows
from gpuint.errors import Untraceable


def stacked(x: Any) -> Any:
    """Nested lists of traced or GPU arrays, as one array."""
    return np.stack([stacked(item) for item in x]) if issubclass(type(x), list | tuple) else x


def _array(
    object: Any, dtype: Any = None, *, copy: Any = True, order: Any = "K", subok: bool = False, ndmin: int = 0
) -> Any:
    x = stacked(object)
    return (x if dtype is None else x.astype(dtype))[(*[None] * (ndmin - x.ndim), ...)]


def _asarray(a: Any, dtype: Any = None, order: Any = None, *, copy: Any = None) -> Any:
    return _array(a, dtype)


# The values alone: the twins mind copies and the order in memory.
CONVERSIONS: dict[Any, Callable[..., Any]] = {
    np.array: _array,
    np.asarray: _asarray,
    np.asanyarray: _asarray,
    np.ascontiguousarray: lambda a, dtype=None: _array(a, dtype, ndmin=1),
}


def as_array(x: Any, **kwargs: Any) -> Any:
    """`np.asarray`, also for proxies."""
    if not proxies_in(x):
        return np.asarray(x, **kwargs)
    return traced(calls.call, "asarray", np.asarray, _asarray, (x,), kwargs)


def _filled_like(a: Any, fill: Any, dtype: Any, order: str, shape: Any) -> Variable:
    shape = calls.plain_lengths(shape)
    like = partial(np.empty_like, dtype=dtype, order=order, shape=None if shape is None else two_rows(shape))
    twin, variables = calls.ask(like, (a,)), variables_in((a, fill))
    selection = calls.selection_of(variables, (a, fill)) if shape is None else None
    return calls.filled(variables[0].recording, twin, a.shape if shape is None else shape, fill, selection)


def _full_like(
    a: Any, fill_value: Any, dtype: Any = None, order: str = "K", subok: bool = True, shape: Any = None
) -> Any:
    return traced(_filled_like, a, fill_value, dtype, order, shape)


def _like(fill: int) -> Callable[..., Any]:
    return lambda a, /, dtype=None, order="K", subok=True, shape=None: _full_like(a, fill, dtype, order, subok, shape)


def _nan_to_num(x: Any, copy: bool = True, nan: float = 0.0, posinf: Any = None, neginf: Any = None) -> Any:
    x = as_array(x, copy=copy)
    for part in [x.real, x.imag] if x.dtype.kind == "c" else [x] if x.dtype.kind == "f" else []:
        largest = np.finfo(part.dtype).max
        fills = nan, largest if posinf is None else posinf, -largest if neginf is None else neginf
        for mask, fill in zip((np.isnan(part), part == np.inf, part == -np.inf), fills, strict=True):
            np.positive(fill, out=part, where=mask)
    return x if variable_of(x).shape else x[()]


def _piecewise(x: Any, condlist: Any, funclist: Any, *args: Any, **kw: Any) -> Any:
    x = as_array(x)
    masks = [as_array(mask, dtype=bool) for mask in (condlist if type(condlist) in (list, tuple) else [condlist])]
    if len(funclist) == len(masks) + 1:
        masks.append(~reduce(operator.or_, masks))
    y = np.zeros_like(x)
    for mask, piece in zip(masks, funclist, strict=True):
        y[mask] = piece(x[mask], *args, **kw) if callable(piece) else piece
    return y


def _trapezoid(y: Any, x: Any = None, dx: Any = 1.0, axis: int = -1) -> Any:
    y = np.moveaxis(as_array(y), axis, -1)
    if x is not None:
        x = as_array(x)
        dx = np.diff(x if x.ndim == 1 else np.moveaxis(x, axis, -1))
    elif np.ndim(dx):
        raise Untraceable("trapezoid is traced for one step dx, or for points x")
    return np.sum(dx * (y[..., 1:] + y[..., :-1]) / 2.0, -1)


def _outer(ufunc: np.ufunc, a: Any, b: Any, /) -> Any:
    a, b = as_array(a), as_array(b)
    return ufunc(a[(..., *[None] * b.ndim)], b)


def _at(ufunc: np.ufunc, a: Any, key: Any, b: Any, /) -> None:
    """Where each point has one index, no element is met twice."""
    parts = [as_array(part) for part in np.index_exp[key] if not is_basic(part)]
    if any((shape_of(part) if is_proxy(part) else part.shape) not in ((), (BATCH,)) for part in parts):
        raise Untraceable(f"{ufunc.__name__}.at is traced for one index a point: loop over the columns")
    a[key] = ufunc(a[key], b)


def _put_along_axis(arr: Any, indices: Any, values: Any, axis: int) -> None:
    shape = shape_of(arr) if is_proxy(arr) else arr.shape
    arr[along_axis(shape, indices, axis)] = values


def _copyto(dst: Any, src: Any, casting: Any = "same_kind", where: Any = True) -> None:
    traced(lambda args: calls.ask(lambda a, b, mask: np.copyto(a.copy(), b, casting, mask), args), (dst, src, where))
    dst[...] = np.where(where, as_array(src, dtype=dst.dtype), dst)


def _putmask(a: Any, /, mask: Any, values: Any) -> None:
    if np.shape(mask) != np.shape(a) or np.shape(values) not in ((), np.shape(a)):
        raise Untraceable("putmask is traced for a mask and values of the array's shape: write np.where")
    _copyto(a, values, "safe", mask != 0)


def _fill_diagonal(a: Any, val: Any) -> None:
    if a.ndim != 2 or BATCH in shape_of(a) or np.shape(val) not in ((), (min(a.shape),)):
        raise Untraceable("fill_diagonal is traced for one point's matrix: write a[:, i, i] with i = np.arange(m)")
    a[np.diag_indices(min(a.shape))] = val


def _broadcast_arrays(*args: Any) -> Any:
    arrays = list(map(as_array, args))
    shape = np.broadcast_shapes(*[shape_of(x) if is_proxy(x) else x.shape for x in arrays])
    return tuple([x if is_proxy(x) and shape_of(x) == shape else np.broadcast_to(x, shape) for x in arrays])


def _meshgrid(*xi: Any, indexing: str = "xy") -> Any:
    axes = list(range(len(xi)))
    if {"xy": len(xi) > 1, "ij": False}[indexing]:
        axes[:2] = 1, 0
    lines = [
        np.moveaxis(np.ravel(x)[(..., *[None] * (len(xi) - 1))], 0, axis) for x, axis in zip(xi, axes, strict=True)
    ]
    return tuple([x.copy() for x in _broadcast_arrays(*lines)])


def _of_twins(function: Callable[..., Any]) -> Callable[..., Any]:
    """For a question about dtypes."""
    return lambda *arrays: traced(lambda args: calls.ask(function, args), arrays)


_FUNCTIONS: dict[Any, Callable[..., Any]] = {
    np.ndim: lambda a: len(shape_of(a)),
    np.iscomplexobj: _of_twins(np.iscomplexobj),
    np.isrealobj: _of_twins(np.isrealobj),
    np.result_type: _of_twins(np.result_type),
    np.full_like: _full_like,
    np.ones_like: _like(1),
    np.zeros_like: _like(0),
    np.empty_like: _like(0),
    np.nan_to_num: _nan_to_num,
    np.piecewise: _piecewise,
    np.trapezoid: _trapezoid,
    np.put_along_axis: _put_along_axis,
    np.copyto: _copyto,
    np.putmask: _putmask,
    np.fill_diagonal: _fill_diagonal,
    np.broadcast_arrays: _broadcast_arrays,
    np.meshgrid: _meshgrid,
    "outer": _outer,
    "at": _at,
}


def register() -> None:
    indices.register()
    sorting.register()
    COMPOSITES.update(_FUNCTIONS)
