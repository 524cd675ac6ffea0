"""Traced products of vectors and matrices."""

import string
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np

from gpuint.compiler.trace.duck import Duck
from gpuint.compiler.trace.tracer import Tracer, fault_if, find, lift
from gpuint.errors import Untraceable


def _array(x: Any) -> Any:
    return x if isinstance(x, Duck) else np.asarray(x) if find(x) is None else np.stack(list(map(_array, x)))


def _matmul(a: Any, b: Any, /) -> Any:
    product = _product(_array(a), _array(b))
    if product.dtype.kind == "c":
        fault_if(~np.isfinite(product))  # BLAS decides between NaN and infinity
    return product


def _product(a: Any, b: Any) -> Any:
    if b.ndim == 1:
        return np.sum(a * b, -1)
    if a.ndim == 1:
        return np.sum(np.swapaxes(b, -1, -2) * a, -1)
    if _is_dense(a, b):
        return _dense(a, b.T)
    if _is_dense(np.swapaxes(b, -1, -2), np.swapaxes(a, -1, -2)):
        return np.swapaxes(_dense(np.swapaxes(b, -1, -2), a), -1, -2)
    return np.sum(a[..., :, None, :] * np.swapaxes(b, -1, -2)[..., None, :, :], -1)


def _is_dense(rows: Any, matrix: Any) -> bool:
    """Whether this is real rows times one matrix for all points, which has a kernel of its own."""
    if not (isinstance(rows, Tracer) and rows.dtype.kind == "f" and rows.axis != rows.ndim - 1):
        return False
    return bool(
        matrix.ndim == 2
        and matrix.dtype.kind != "c"
        and getattr(matrix, "axis", None) is None
        and min(matrix.shape) > 1
    )


def _dense(rows: Tracer, columns: Any) -> Tracer:
    graph, node = rows.graph, rows.node
    other = lift(graph, columns, rows.dtype).cast(rows.dtype)
    if other.axis is not None or other.shape[1] != node.shape[-1]:
        raise Untraceable(f"matmul of shapes {rows.shape} and {other.shape[::-1]}")
    return rows.like(graph.node("matmul", (node, other.node), (*node.shape[:-1], other.shape[0]), rows.dtype))


def _dot(a: Any, b: Any) -> Any:
    a, b = _array(a), _array(b)
    if b.ndim > 2:
        raise Untraceable("dot with a second operand of more than two axes is not traced")
    return a @ b if a.ndim and b.ndim else a * b


def _inner(a: Any, b: Any, /) -> Any:
    a, b = _array(a), _array(b)
    return _dot(a, b.T if a.ndim else b)


def _einsum(subscripts: str, /, *operands: Any, optimize: Any = False) -> Any:
    inputs, arrow, output = subscripts.replace(" ", "").partition("->")
    terms, arrays = inputs.split(","), [_array(x) for x in operands]
    spare = "".join(c for c in string.ascii_letters if c not in subscripts)
    widths = [x.ndim - len(term) + 3 if "..." in term else 0 for term, x in zip(terms, arrays, strict=True)]
    dots = spare[: max(widths)]
    terms = [term.replace("...", dots[len(dots) - width :]) for term, width in zip(terms, widths, strict=True)]
    once = "".join(sorted(c for c in inputs if c.isalpha() and inputs.count(c) == 1))
    output = (output if arrow else "..." + once).replace("...", dots)
    order = output + "".join(sorted(set("".join(terms)) - set(output)))

    def spread(term: str, x: Any) -> Any:
        for letter in sorted(set(term)):
            while term.count(letter) > 1:
                x = np.diagonal(x, 0, term.index(letter), term.index(letter, term.index(letter) + 1))
                term = term.replace(letter, "", 2) + letter
        x = x.transpose([term.index(c) for c in order if c in term])
        return x[tuple(slice(None) if c in term else None for c in order)]

    product = reduce(np.multiply, map(spread, terms, arrays))
    return np.sum(product, tuple(range(len(output), len(order)))) if order != output else product


def _cross(a: Any, b: Any, *, axis: int = -1) -> Any:
    a, b = np.moveaxis(_array(a), axis, -1), np.moveaxis(_array(b), axis, -1)
    if a.shape[-1] != 3 or b.shape[-1] != 3:
        raise Untraceable("cross is traced in three dimensions only")
    parts = [a[..., i] * b[..., j] - a[..., j] * b[..., i] for i, j in ((1, 2), (2, 0), (0, 1))]
    return np.stack(parts, axis)


# Written in terms of other functions, so they serve complex arrays too.
GENERAL: dict[Any, Callable[..., Any]] = {
    np.matmul: _matmul,
    np.dot: _dot,
    np.inner: _inner,
    np.vecdot: lambda a, b, /: np.sum(np.conj(a) * b, -1),
    np.outer: lambda a, b: np.ravel(_array(a))[:, None] * np.ravel(_array(b)),
    np.einsum: _einsum,
    np.cross: _cross,
}


def register() -> None:
    Tracer.handlers.update(GENERAL)
