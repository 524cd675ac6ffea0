"""Traced reductions and running sums."""

import itertools
import math
import string
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np

from gpuint.compiler.trace.shapes import full
from gpuint.compiler.trace.tracer import BOOL, INT, MIXES_ROWS, Tracer, as_float, fault_if, find
from gpuint.errors import Untraceable

_FOLDS = {np.add: "add", np.multiply: "multiply", np.maximum: "maximum", np.minimum: "minimum"}
_LOGICAL = {np.logical_or: "add", np.logical_and: "multiply"}  # which is what they mean for booleans
_IN_TURN = (np.logaddexp, np.hypot, np.fmax, np.fmin, np.subtract, np.divide)  # of floats, and unrolled
_ALONG_BATCH = f"{MIXES_ROWS}: give it the axis of a point's own numbers, as in axis=1"


def axes_of(x: Any, axis: Any) -> tuple[int, ...]:
    if axis is None or not x.ndim:
        return tuple(range(x.ndim))
    return tuple(sorted(int(a) % x.ndim for a in np.atleast_1d(axis)))


def _prepare(ufunc: np.ufunc, x: Tracer, axes: tuple[int, ...], dtype: Any) -> tuple[str, Tracer]:
    """The operation's name, and x in the fold's dtype with the folded axes last."""
    if x.axis in axes:
        raise Untraceable(_ALONG_BATCH)
    if ufunc in _LOGICAL:
        name, x = _LOGICAL[ufunc], x.cast(BOOL)
    elif ufunc in _FOLDS:
        name = _FOLDS[ufunc]
        x = x.astype(dtype) if dtype else x.cast(INT) if x.dtype == BOOL and ufunc in (np.add, np.multiply) else x
    else:
        raise Untraceable(f"a fold of {ufunc.__name__} has no kernel: loop over the columns")
    own = [a - (x.axis is not None and a > x.axis) for a in axes]
    if own != list(range(len(x.node.shape) - len(axes), len(x.node.shape))):
        x = x.transpose([a for a in range(x.ndim) if a not in axes] + list(axes))
    return name, x


def _columns(x: Any, axes: tuple[int, ...]) -> list[Any]:
    if x.axis in axes or len(axes) != 1:
        raise Untraceable(_ALONG_BATCH)
    return list(np.moveaxis(x, axes[0], 0))


def _reduce(
    ufunc: np.ufunc,
    x: Any,
    /,
    axis: Any = 0,
    dtype: Any = None,
    out: None = None,
    keepdims: bool = False,
    initial: Any = None,
    where: Any = True,
) -> Any:
    if initial is None and where is True:
        return _plain_reduce(ufunc, x, axis, dtype, keepdims)
    if (ufunc not in _FOLDS and ufunc not in _LOGICAL) or not isinstance(x, Tracer) or find(initial) is not None:
        raise Untraceable("where= and initial= are traced for sums, products and extremes: write np.where")
    neutral = initial if ufunc.identity is None else ufunc.identity
    total = _plain_reduce(ufunc, np.where(where, x, np.array(neutral).astype(x.dtype)), axis, dtype, keepdims)
    return total if initial is None else ufunc(total, np.array(initial).astype(total.dtype))


def _plain_reduce(ufunc: np.ufunc, x: Any, axis: Any, dtype: Any, keepdims: bool) -> Any:
    axes, batch = axes_of(x, axis), x.axis
    kept = tuple(n for a, n in enumerate(x.shape) if a not in axes)
    if x.size == 0:
        result = full(x.graph, kept, ufunc.reduce(np.zeros(0, x.dtype)))
    elif ufunc in _IN_TURN and x.dtype.kind == "f":
        first = [] if ufunc.identity is None else [float(ufunc.identity)]
        result = reduce(ufunc, first + _columns(x, axes))
    else:
        name, x = _prepare(ufunc, x, axes, dtype)
        node, graph = x.node, x.graph
        shape = node.shape[: len(node.shape) - len(axes)]
        single = math.prod(shape) == node.size
        node = (
            graph.reshape(node, shape) if single else graph.node("reduce", (node,), shape, x.dtype, (name, len(axes)))
        )
        result = Tracer(graph, node, None if batch is None else batch - sum(a < batch for a in axes))
        result = result + 0.0 if single and name == "add" and x.dtype.kind == "f" else result  # a sum is never -0.0
    return np.expand_dims(result, axes) if keepdims else result


def _accumulate(ufunc: np.ufunc, x: Any, /, axis: Any = 0, dtype: Any = None) -> Any:
    if axis is None or not x.ndim:
        x, axis = x.ravel(), 0
    axis %= x.ndim
    if ufunc in _IN_TURN and x.dtype.kind == "f":
        return np.stack(list(itertools.accumulate(_columns(x, (axis,)), ufunc)), axis)
    name, moved = _prepare(ufunc, x, (axis,), dtype)
    node = moved.node
    result: Any = moved.like(
        x.graph.node("scan", (node,), node.shape, node.dtype, (name, 1)) if node.shape[-1] > 1 else node
    )
    return result if moved is x or axis == x.ndim - 1 else np.moveaxis(result, -1, axis)


def _running(ufunc: np.ufunc, a: Any, axis: Any = None, dtype: Any = None) -> Any:
    return _accumulate(ufunc, a, axis, dtype)


def _total(
    ufunc: np.ufunc,
    a: Any,
    axis: Any = None,
    dtype: Any = None,
    out: None = None,
    keepdims: bool = False,
    initial: Any = None,
    where: Any = True,
) -> Any:
    return _reduce(ufunc, a, axis, dtype, None, keepdims, initial, where)


def _whole(
    ufunc: np.ufunc,
    a: Any,
    axis: Any = None,
    out: None = None,
    keepdims: bool = False,
    initial: Any = None,
    where: Any = True,
) -> Any:
    return _reduce(ufunc, a, axis, None, None, keepdims, initial, where)


def _count(x: Any, axis: Any) -> int:
    return math.prod(x.shape[a] for a in axes_of(x, axis))


def _mean(a: Any, axis: Any = None, dtype: Any = None, out: None = None, keepdims: bool = False) -> Any:
    return np.sum(as_float(a), axis, keepdims=keepdims) / _count(a, axis)


def _var(a: Any, axis: Any = None, *, ddof: float = 0, keepdims: bool = False) -> Any:
    squares = np.abs(a - _mean(a, axis, keepdims=True)) ** 2
    return np.sum(squares, axis, keepdims=keepdims) / max(_count(a, axis) - ddof, 0)


def _std(a: Any, axis: Any = None, *, ddof: float = 0, keepdims: bool = False) -> Any:
    return np.sqrt(_var(a, axis, ddof=ddof, keepdims=keepdims))


def _norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    x, power = as_float(x), 2 if ord in (None, "fro") else ord
    if ord not in (None, "fro") and len(axes_of(x, axis)) != 1:
        raise Untraceable("of the matrix norms, only Frobenius's has a kernel")
    if power in (np.inf, -np.inf):
        return (np.max if power > 0 else np.min)(np.abs(x), axis, keepdims=keepdims)
    if power == 0:
        return np.sum(x != 0, axis, keepdims=keepdims)
    sizes = x if power == 2 and x.dtype.kind == "f" else np.abs(x)
    return np.sum(sizes**power, axis, keepdims=keepdims) ** (1 / power)


def _first_extreme(ufunc: np.ufunc, a: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
    x = a.ravel() if axis is None else np.moveaxis(a, axis, -1)
    best = (x == ufunc.reduce(x, -1, keepdims=True)) | np.isnan(x)
    first = np.min(np.where(best, np.arange(x.shape[-1]), x.shape[-1]), -1)
    return np.expand_dims(first, axes_of(a, axis)) if keepdims else first


def _average(a: Any, axis: Any = None, weights: Any = None, *, keepdims: bool = False) -> Any:
    if keepdims:
        return np.expand_dims(_average(a, axis, weights), axes_of(a, axis))
    if weights is None:
        return np.mean(a, axis)
    a, weights = as_float(a), as_float(weights)
    if np.shape(weights) != np.shape(a):
        a, axis = np.moveaxis(a, axis, -1), -1
    if np.ndim(weights) > 1 and np.shape(weights) != np.shape(a):
        raise Untraceable("average is traced for weights along one axis, or of the array's own shape")
    fault_if((total := np.sum(weights, axis)) == 0)
    return np.sum(a * weights, axis) / total


def _tensordot(a: Any, b: Any, axes: Any = 2) -> Any:
    pairs = (range(-axes, 0), range(axes)) if isinstance(axes, int | np.integer) else map(np.atleast_1d, axes)
    left, right = list(string.ascii_lowercase[: np.ndim(a)]), list(string.ascii_uppercase[: np.ndim(b)])
    for i, j in zip(*pairs, strict=True):
        right[j] = left[i]
    kept = [letter for letter in left + right if (letter in left) != (letter in right)]
    return np.einsum(f"{''.join(left)},{''.join(right)}->{''.join(kept)}", a, b)


def _convolve(a: Any, v: Any, mode: str = "full") -> Any:
    a, v = sorted([np.atleast_1d(a), np.atleast_1d(v)], key=len, reverse=True)
    if find(a, v).axis is not None:
        raise Untraceable(MIXES_ROWS)
    skipped = {"full": 0, "same": (len(v) - 1) // 2, "valid": len(v) - 1}[mode]
    count = len(a) if mode == "same" else len(a) + len(v) - 1 - 2 * skipped
    places = skipped + np.arange(count)[:, None] - np.arange(len(v))
    products = a[places % len(a)] * v
    return np.sum(np.where((places >= 0) & (places < len(a)), products, np.zeros((), products.dtype)), -1)


# Written in terms of other functions, so they serve complex arrays too.
GENERAL: dict[Any, Callable[..., Any]] = {
    np.mean: _mean,
    np.var: _var,
    np.std: _std,
    np.linalg.norm: _norm,
    np.average: _average,
    np.tensordot: _tensordot,
    np.convolve: _convolve,
    np.vdot: lambda a, b, /: np.sum(np.conj(np.ravel(a)) * np.ravel(b)),
    np.trace: lambda a, offset=0, axis1=0, axis2=1: np.sum(np.diagonal(a, offset, axis1, axis2), -1),
}


def register() -> None:
    whole: dict[Any, np.ufunc] = {np.any: np.logical_or, np.all: np.logical_and}
    whole |= {np.max: np.maximum, np.amax: np.maximum, np.min: np.minimum, np.amin: np.minimum}
    Tracer.handlers.update(GENERAL)
    Tracer.handlers.update({function: partial(_whole, ufunc) for function, ufunc in whole.items()})
    Tracer.handlers.update(
        {
            "reduce": _reduce,
            "accumulate": _accumulate,
            np.sum: partial(_total, np.add),
            np.prod: partial(_total, np.multiply),
            np.cumsum: partial(_running, np.add),
            np.cumprod: partial(_running, np.multiply),
            np.argmax: partial(_first_extreme, np.maximum),
            np.argmin: partial(_first_extreme, np.minimum),
            np.count_nonzero: lambda a, axis=None, *, keepdims=False: np.sum(a != 0, axis, keepdims=keepdims),
        }
    )
