"""The eigenvalues of a Hermitian matrix by Jacobi's rotations, in the parallel order of Brent and Luk (1985).

A round rotates disjoint pairs of rows and columns, and then renumbers them, so that one round's code serves all.
"""

from functools import reduce
from itertools import combinations
from typing import Any

import numpy as np

from gpuint.compiler.trace.casts import joined, parts
from gpuint.compiler.trace.iteration import while_loop
from gpuint.compiler.trace.matrices.entries import (
    conjugate,
    finite,
    precision,
    rows_of,
    scaled,
    size,
    squared_modulus,
    total,
)
from gpuint.compiler.trace.tracer import elementwise

MAX_SWEEPS = 30  # convergence is quadratic, and takes about 7 at order 8


class _Hermitian:
    """Its real diagonal, and the entries under that."""

    def __init__(self, diagonal: list[Any], below: list[Any]) -> None:
        self.diagonal = diagonal
        self.below = dict(zip(combinations(range(len(diagonal)), 2), below, strict=True))

    def __getitem__(self, key: tuple[int, int]) -> Any:
        i, j = key
        return self.below[j, i] if i > j else conjugate(self.below[i, j])

    def __setitem__(self, key: tuple[int, int], value: Any) -> None:
        self.below[min(key), max(key)] = value if key[0] > key[1] else conjugate(value)

    def numbers(self) -> list[Any]:
        return [*self.diagonal, *(part for entry in self.below.values() for part in parts(entry))]

    def like(self, numbers: Any) -> "_Hermitian":
        """The inverse of `numbers`."""
        rest = iter(numbers)
        diagonal = [next(rest) for _ in self.diagonal]
        return _Hermitian(diagonal, [joined([next(rest) for _ in parts(entry)]) for entry in self.below.values()])

    def renumbered(self, old: list[int]) -> "_Hermitian":
        return _Hermitian([self.diagonal[i] for i in old], [self[old[i], old[j]] for j, i in self.below])

    def rotate(self, p: int, q: int) -> None:
        """By the smaller angle that makes entry (p, q) zero."""
        entry, gap = self[p, q], (self.diagonal[q] - self.diagonal[p]) * 0.5
        coupling, floor = squared_modulus(entry), float(precision(gap).tiny)  # the floor keeps 0 / 0 away
        ratio = 1 / (gap + np.copysign(np.sqrt(gap * gap + coupling + floor), gap))
        self.diagonal[p] = self.diagonal[p] - coupling * ratio
        self.diagonal[q] = self.diagonal[q] + coupling * ratio
        tangent = scaled(entry, ratio)
        cosine = 1 / np.sqrt(1 + squared_modulus(tangent))
        sine, self[p, q] = scaled(tangent, cosine), np.zeros_like(entry)
        for k in sorted(set(range(len(self.diagonal))) - {p, q}):
            left, right = self[k, p], self[k, q]
            self[k, p] = scaled(left, cosine) - conjugate(sine) * right
            self[k, q] = scaled(right, cosine) + sine * left

    def is_coupled(self) -> Any:
        """Whether the rest could move the smallest eigenvalue by its last digit. The largest entry was 1 at first."""
        eps = float(precision(self.diagonal[0]).eps)
        smallest = reduce(lambda a, b: elementwise("at_most", a, b), map(np.abs, self.diagonal))
        return total(map(size, self.below.values())) > eps * (smallest + eps)


def _round(matrix: _Hermitian) -> _Hermitian:
    """Of a round-robin tournament: an odd number of seats turn, and the last one stays if the order is even."""
    order = len(matrix.diagonal)
    turning = order - 1 + order % 2
    for p in range(turning // 2):
        matrix.rotate(p, turning - 1 - p)
    if turning < order:
        matrix.rotate(turning // 2, turning)
    return matrix.renumbered([*range(1, turning), 0, *range(turning, order)])


def _diagonalised(matrix: _Hermitian) -> _Hermitian:
    if len(matrix.diagonal) <= 2:
        return _round(matrix)

    def step(_: Any, *numbers: Any) -> list[Any]:
        after = _round(matrix.like(numbers))
        return [after.is_coupled(), *after.numbers()]

    return matrix.like(while_loop(step, matrix.is_coupled(), matrix.numbers(), MAX_SWEEPS * len(matrix.diagonal)))


def eigenvalues(a: Any) -> Any:
    """In rising order, from the lower triangle."""
    rows = rows_of(a)
    pairs = combinations(range(len(rows)), 2)
    matrix = _Hermitian([row[k].real for k, row in enumerate(rows)], [rows[i][j] for j, i in pairs])
    largest = finite(reduce(np.maximum, map(np.abs, matrix.numbers()), float(precision(rows[0][0]).tiny)))
    shrink = 1 / largest  # so that no square overflows
    values = _diagonalised(matrix.like([number * shrink for number in matrix.numbers()])).diagonal
    return finite(np.sort(np.stack([value * largest for value in values], -1)))
