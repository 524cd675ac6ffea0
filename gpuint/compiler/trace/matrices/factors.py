"""Elimination with partial pivoting, Cholesky's factor, and substitution (Golub and Van Loan, chapters 3 and 4).

LAPACK raises if a pivot is exactly zero, or not positive. Whether it is can hang on rounding, so a point is left to
NumPy as soon as a pivot is no larger than its own rounding error.
"""

from typing import Any, NamedTuple

import numpy as np

from gpuint.compiler.trace.matrices.entries import (
    Rows,
    conjugate,
    finite,
    matrix_of,
    precision,
    rows_of,
    scaled,
    size,
    squared_modulus,
    total,
)
from gpuint.compiler.trace.tracer import MIXES_ROWS, as_float, fault_if, find, lift
from gpuint.errors import Untraceable

NOISE = 32  # the rounding error of a pivot, in units in the last place of the terms that cancelled in it


class Factors(NamedTuple):
    rows: Rows  # U, and under it L without its diagonal of ones
    swaps: list[tuple[int, int, Any]]  # two rows, and whether they changed places


def _swapped(swap: Any, a: Any, b: Any) -> tuple[Any, Any]:
    return np.where(swap, b, a), np.where(swap, a, b)


def _eliminate(a: Any) -> Factors:
    rows, swaps = rows_of(a), []
    for k, top in enumerate(rows[:-1]):
        for i, row in enumerate(rows[k + 1 :], k + 1):
            swaps.append((k, i, swap := size(row[k]) > size(top[k])))
            for j in range(len(rows)):
                top[j], row[j] = _swapped(swap, top[j], row[j])
        reciprocal = np.reciprocal(np.where(top[k] == 0, 1.0, top[k]))
        for row in rows[k + 1 :]:
            row[k] = row[k] * reciprocal
            for j in range(k + 1, len(rows)):
                row[j] = row[j] - row[k] * top[j]
    return Factors(rows, swaps)


def _regular(a: Any) -> Factors:
    """The factors of a matrix that must not be singular."""
    rows, _ = factors = _eliminate(a)
    for k, row in enumerate(rows):
        cancelled = total(size(row[j]) * size(rows[j][k]) for j in range(k)) if k else 0.0
        fault_if(size(finite(row[k])) <= NOISE * float(precision(row[k]).eps) * cancelled)
    return factors


def _signed(factors: Factors, value: Any) -> Any:
    """Times the sign of the permutation."""
    odd = False
    for _, _, swap in factors.swaps:
        odd = swap ^ odd
    return np.where(odd, -value, value)


def determinant(a: Any) -> Any:
    factors = _eliminate(finite(a))
    product, *pivots = (row[k] for k, row in enumerate(factors.rows))
    singular = product == 0
    for pivot in pivots:
        underflowed = ~singular & (size(product) < float(precision(pivot).tiny))
        fault_if(underflowed & (size(pivot) > 1))  # NumPy adds logarithms, and so recovers
        product, singular = product * pivot, singular | (pivot == 0)
    return finite(_signed(factors, product)) + 0.0


def sign_and_log_determinant(a: Any) -> tuple[Any, Any]:
    factors = _regular(a)
    pivots = [row[k] for k, row in enumerate(factors.rows)]
    sign, *others = (scaled(pivot, 1 / np.abs(pivot)) if a.dtype.kind == "c" else np.sign(pivot) for pivot in pivots)
    for other in others:
        sign = sign * other
    return finite(_signed(factors, sign)), total(np.log(np.abs(pivot)) for pivot in pivots)


def _substitute(rows: Rows, sides: list[Any], lower: bool, unit: bool) -> list[Any]:
    """The rows of T^-1 B, for a triangle T of `rows`, and the rows of B."""
    found: dict[int, Any] = {}
    for i in range(len(rows)) if lower else reversed(range(len(rows))):
        rest = sides[i]
        for j, known in found.items():
            rest = rest - rows[i][j][..., None] * known
        found[i] = rest if unit else rest * finite(np.reciprocal(finite(rows[i][i])))[..., None]
    return [found[i] for i in range(len(rows))]


def _traced(a: Any, like: Any) -> Any:
    if find(a) is not None:
        return as_float(a)
    real = as_float(lift(like.graph, a.real))
    return real + 1j * a.imag if a.dtype.kind == "c" else real


def _sides(a: Any, b: Any) -> list[Any]:
    """The rows of b, whose columns may be the points of the batch."""
    b = _traced(b, a)
    if b.shape[-2] != a.shape[-1]:
        raise Untraceable(MIXES_ROWS)
    return [b[..., i, :] for i in range(b.shape[-2])]


def solve_triangular(a: Any, b: Any, lower: bool, unit: bool = False) -> Any:
    """A plain triangle, of any size, is inverted once for all points."""
    if find(a) is not None:
        return finite(np.stack(_substitute(rows_of(a), _sides(a, b), lower, unit), -2))
    if b.shape[-2] != a.shape[-1]:
        raise Untraceable(MIXES_ROWS)
    upper = np.triu(a.mT if lower else a).astype(np.result_type(a, float))
    inverse = np.linalg.inv(np.where(np.eye(a.shape[-1], dtype=bool), 1, upper) if unit else upper)
    return finite((inverse.mT if lower else inverse) @ as_float(b))


def solve(a: Any, b: Any) -> Any:
    """For a matrix b. One of the two may be plain."""
    if find(a) is None:
        from scipy.linalg import lu  # slow to import

        order, lower, upper = lu(a.astype(np.result_type(a, float)))
        forward = np.linalg.inv(lower.mT).mT @ order.mT
        return solve_triangular(upper, forward @ as_float(b), lower=False)
    (rows, swaps), sides = _regular(a), _sides(a, b)
    for k, i, swap in swaps:
        sides[k], sides[i] = _swapped(swap[..., None], sides[k], sides[i])
    sides = _substitute(rows, sides, lower=True, unit=True)
    return finite(np.stack(_substitute(rows, sides, lower=False, unit=False), -2))


def cholesky(a: Any) -> Any:
    """The lower factor, from the lower triangle."""
    rows = rows_of(a)
    zero = np.zeros_like(rows[0][0])
    for k, row in enumerate(rows):
        diagonal = row[k].real
        pivot = diagonal - total(map(squared_modulus, row[:k])) if k else diagonal
        fault_if(~(pivot > NOISE * float(precision(pivot).eps) * np.abs(diagonal)))
        row[k:] = [zero + (root := np.sqrt(pivot)), *[zero] * (len(rows) - k - 1)]
        reciprocal = 1 / root
        for below in rows[k + 1 :]:
            for j in range(k):
                below[k] = below[k] - below[j] * conjugate(row[j])
            below[k] = scaled(below[k], reciprocal)
    return matrix_of(rows)
