"""Sobol points with a nested scramble. Each stream is an independent replicate."""

from dataclasses import dataclass, replace
from functools import cache, lru_cache
from importlib.resources import files
from typing import Any

import numpy as np

from gpuint.compiler.primitives import Array, Index, Table, lookup
from gpuint.compiler.trace.tracer import operate
from gpuint.points.unit import Unit, from_bits, mix

_PIECE = 7  # bits of the index that one table covers


@cache
def _joe_kuo() -> tuple[Array, Array]:
    with files(__package__).joinpath("joe_kuo.npz").open("rb") as file, np.load(file) as data:
        return data["polynomials"], data["initial"]


def direction_numbers(dim: int) -> Array:
    """Shape (32, dim): the point at index 2^k, times 2^32."""
    polynomials, initial = (table[:dim].astype(np.int64) for table in _joe_kuo())
    degree, axes = np.frexp(polynomials)[1] - 1, np.arange(dim)
    m = np.ones((32, dim), np.int64)
    for k in range(32):
        following = m[k - degree, axes]
        for j in range(1, min(k, degree.max()) + 1):
            following = following ^ (((polynomials >> np.maximum(degree - j, 0)) & (j <= degree)) * m[k - j] << j)
        m[k, 1:] = np.where(k < degree, initial[:, min(k, initial.shape[1] - 1)], following)[1:]
    return (m << (31 - np.arange(32))[:, None]).astype(np.uint32)


@lru_cache(maxsize=4)
def _tables(dim: int) -> tuple[Array, list[Array]]:
    """The XORs of every subset of a few direction numbers, with their bits reversed for the scramble."""
    numbers = operate("reverse_bits", direction_numbers(dim))

    def subsets(rows: Array) -> Array:
        table = np.zeros((1, dim), np.uint32)
        for row in rows:
            table = np.concatenate([table, table ^ row])
        return table

    return subsets(numbers[:5]).T.copy(), [subsets(numbers[k : k + _PIECE]) for k in range(5, 32, _PIECE)]


def reversed_points(at: Index, dim: int) -> Array:
    """Unscrambled coordinates, first binary digit in the lowest bit. A group of indices shares all but one look-up."""
    lanes, tables = _tables(dim)
    group, base = at.group.astype(np.uint32), 0
    for k, table in enumerate(tables):
        base = lookup(table, (group >> (_PIECE * k)) & (len(table) - 1)) ^ base
    return base ^ lookup(lanes, np.arange(dim), at.lane[:, None])


def scramble(x: Array, offset: Array, factor: Array) -> Array:
    """Owen's scramble as a hash, after Laine and Karras: a sum or a product carries upward only,
    so each digit is flipped by a function of the digits before it."""
    x = x ^ (x * 0x6A09E666)
    x = (x + offset) * (factor | 1)
    x = x ^ (x * 0xBB67AE86)
    return x ^ (x * 0x3C6EF372)


@dataclass(frozen=True)
class Sobol:
    key: Array  # one uint32
    scrambles: Table  # two uint32 for each stream and axis
    antithetic: bool = False

    def beside(self, more: "Sobol") -> "Sobol":
        """With the streams of both."""
        return replace(more, scrambles=Table(np.append(self.scrambles.values, more.scrambles.values)))

    def __call__(self, at: Index, dim: int, dtype: np.dtype[Any]) -> tuple[Unit, ...]:
        where = (at.stream * (2 * dim))[:, None] + np.arange(0, 2 * dim, 2, dtype=np.uint32)
        # Past 2^32 points, a stream goes on with a new scramble, which is one more replicate.
        lap = mix((at.group >> 27).astype(np.uint32))[:, None]
        offset, factor = self.scrambles.at(where), self.scrambles.at(where + 1)
        words = scramble(reversed_points(at, dim), offset + lap * factor, factor ^ lap)
        return from_bits(operate("reverse_bits", words), at, self.key[0], dtype).paired(self.antithetic)
