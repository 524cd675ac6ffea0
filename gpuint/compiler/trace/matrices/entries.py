"""A stack of small matrices as rows of entries, each a traced array of the stack's shape."""

import operator
from collections.abc import Iterable
from functools import reduce
from typing import Any

import numpy as np

from gpuint.compiler.trace.casts import joined, parts
from gpuint.compiler.trace.tracer import MIXES_ROWS, as_float, fault_if
from gpuint.errors import Untraceable

MAX_ORDER = 8

Rows = list[list[Any]]


def rows_of(a: Any) -> Rows:
    if a.axis is not None and a.axis >= a.ndim - 2:
        raise Untraceable(MIXES_ROWS)
    order, a = a.shape[-1], as_float(a)
    if not 1 <= order <= MAX_ORDER:
        raise Untraceable(
            f"a matrix that depends on the point is traced up to {MAX_ORDER} by {MAX_ORDER}, "
            f"and this one is {order} by {order}"
        )
    return [[a[..., i, j] for j in range(order)] for i in range(order)]


def matrix_of(rows: Rows) -> Any:
    return np.stack([np.stack(row, -1) for row in rows], -2)


def total(terms: Iterable[Any]) -> Any:
    return reduce(operator.add, terms)


def size(z: Any) -> Any:
    """|Re z| + |Im z|, by which LAPACK picks its pivots."""
    return total(map(np.abs, parts(z)))


def squared_modulus(z: Any) -> Any:
    return total(part * part for part in parts(z))


def scaled(z: Any, factor: Any) -> Any:
    """By a real factor, in half the work of a complex product."""
    return joined([part * factor for part in parts(z)])


def conjugate(z: Any) -> Any:
    return np.conj(z) if z.dtype.kind == "c" else z


def precision(z: Any) -> Any:
    return np.finfo(z.dtype)


def finite(x: Any) -> Any:
    """x. Where it is not finite, the order of LAPACK's operations decides between NaN, infinity and an error."""
    fault_if(~np.isfinite(x))
    return x
