"""Random points that are spread over cells of the cube."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuint.compiler.primitives import Array, Index, Table
from gpuint.points.philox import Random
from gpuint.points.unit import Unit, digits, mix, radix

MAX_CELLS = 1 << 30


def cuts_for(cells: int, dim: int) -> Array:
    """How many parts to cut each axis into: as equal as can be, with a product of at most `cells`."""
    cells = max(1, min(cells, MAX_CELLS))
    base = int(cells ** (1 / dim) + 1e-9)
    base -= base**dim > cells
    cuts, count = np.full(dim, base), base**dim
    for axis in range(dim):
        if (count := count // base * (base + 1)) > cells:
            break
        cuts[axis] += 1
    return cuts


def _within(unit: Unit, cell: Array, cuts: Array, weight: Array = None) -> Unit:
    cell, cuts = cell.astype(unit.u.dtype), cuts.astype(np.int32).astype(unit.u.dtype)
    return Unit((cell + unit.u) / cuts, ((cuts - 1 - cell) + unit.rest) / cuts, weight)


@dataclass(frozen=True)
class Cells:
    """Each index is two points in one cell, whose difference measures the variance there.

    Index i takes cell i, or, where some cells get more pairs than others, the cell `owners[i]`.
    """

    random: Random
    radix: tuple[Array, Array, Array]
    owners: Table | None = None
    weights: Table | None = None  # of each cell's pairs
    each: int = 2  # one point an index, where no variance is needed

    @classmethod
    def of(cls, random: Random, cuts: Array, pairs: Array = None, each: int = 2) -> "Cells":
        if pairs is None:
            return cls(random, radix(cuts))
        owners = np.repeat(np.arange(len(pairs), dtype=np.uint32), pairs)
        return cls(random, radix(cuts), Table(owners), Table(len(owners) / len(pairs) / pairs), each)

    def __call__(self, at: Index, dim: int, dtype: np.dtype[Any]) -> tuple[Unit, ...]:
        cell = at.index if self.owners is None else self.owners.at(at.index).astype(np.uint64)
        weight = self.weights and self.weights.at(cell).astype(dtype)
        corner = digits(cell, *self.radix)
        return tuple(
            _within(self.random.draw(at, dim, dtype, k), corner, self.radix[2], weight) for k in range(self.each)
        )


@dataclass(frozen=True)
class Boxes:
    """As `Cells`, for cells of any sizes: `bounds` holds the lower ends, widths and upper gaps of each."""

    random: Random
    owners: Table
    weights: Table
    bounds: Table

    @classmethod
    def of(cls, random: Random, lower: Array, upper: Array, pairs: Array) -> "Boxes":
        owners = np.repeat(np.arange(len(pairs), dtype=np.uint32), pairs)
        weights = np.prod(upper - lower, axis=1) * len(owners) / pairs
        return cls(
            random, Table(owners), Table(weights), Table(np.stack([lower, upper - lower, 1 - upper], -1).ravel())
        )

    def __call__(self, at: Index, dim: int, dtype: np.dtype[Any]) -> tuple[Unit, ...]:
        box = self.owners.at(at.index)
        where = (box * (3 * dim))[:, None] + np.arange(0, 3 * dim, 3, dtype=np.uint32)
        lower, width, gap = (self.bounds.at(where + k).astype(dtype) for k in range(3))
        units, weight = [self.random.draw(at, dim, dtype, k) for k in range(2)], self.weights.at(box).astype(dtype)
        return tuple(Unit(lower + width * unit.u, gap + width * unit.rest, weight) for unit in units)


@dataclass(frozen=True)
class Latin:
    """2^bits points a stream: one in each cell that halving the first `bits` axes makes, and a Latin hypercube."""

    random: Random
    bits: Array  # uint32, at least 2
    halved: Array  # for each axis, the bit of the index that chooses its half, or 0

    @classmethod
    def of(cls, random: Random, bits: int, dim: int) -> "Latin":
        return cls(
            random, np.uint32(bits), np.array([(axis < bits) << min(axis, 31) for axis in range(dim)], np.uint32)
        )

    def __call__(self, at: Index, dim: int, dtype: np.dtype[Any]) -> tuple[Unit, ...]:
        count = 1 << self.bits
        index = at.index.astype(np.uint32)[:, None]
        key = mix(mix(at.stream + self.random.fill)[:, None] + np.arange(dim, dtype=np.uint32))
        slot = index
        for _ in range(3):  # each step permutes the numbers below `count`
            key = mix(key + 0x9E3779B9)
            slot = (slot * (key | 1)) & (count - 1)
            slot = (slot ^ (slot >> (self.bits >> 1))) + (key >> 2)
        cell = np.where(self.halved != 0, (index & self.halved) != 0, slot & (count - 1)).astype(np.int32)
        return (_within(self.random.draw(at, dim, dtype), cell, np.where(self.halved != 0, 2, count)),)
