"""Random points that are spread over cells of the cube."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuint.compiler.primitives import GROUP, Array, Index, Table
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


def _within(unit: Unit, cell: Array, cuts: Array) -> tuple[Array, Array]:
    """The distances from both ends of an axis, in cells."""
    cell = cell.astype(unit.u.dtype)
    return cell + unit.u, (cuts - 1 - cell) + unit.rest


def _popcount(x: Array) -> Array:
    x = x - ((x >> 1) & 0x55555555)
    x = (x & 0x33333333) + ((x >> 2) & 0x33333333)
    return (((x + (x >> 4)) & 0x0F0F0F0F) * 0x01010101) >> 24


@dataclass(frozen=True)
class Owners:
    """Shares the indices out among cells, in order. A kernel finds an index's cell as a rank in a bit vector."""

    starts: Table  # a bit for each index, set where a cell after the first starts, in a word for each group
    before: Table  # the bits that are set in earlier words

    @classmethod
    def of(cls, counts: Array) -> "Owners":
        """For that many indices in each cell, which is at least one."""
        ends = np.cumsum(counts)
        flags = np.zeros(-(-int(ends[-1]) // GROUP) * GROUP, bool)
        flags[ends[:-1]] = True
        starts = np.packbits(flags, bitorder="little").view("<u4")
        new = np.bitwise_count(starts)
        return cls(Table(starts), Table(np.cumsum(new, dtype=np.uint32) - new))

    def at(self, at: Index) -> Array:
        return self.before.at(at.group) + _popcount(self.starts.at(at.group) << (GROUP - 1 - at.lane).astype(np.uint32))


@dataclass(frozen=True)
class Cells:
    """Each index is two points in one cell, whose difference measures the variance there.

    Index i takes cell i, or, where some cells get more pairs than others, the cell that `owners` gives it.
    """

    random: Random
    radix: tuple[Array, Array, Array]
    owners: Owners | None = None
    weights: Table | None = None  # of each cell's pairs
    each: int = 2  # one point an index, where no variance is needed

    @classmethod
    def of(cls, random: Random, cuts: Array, pairs: Array = None, each: int = 2) -> "Cells":
        if pairs is None:
            return cls(random, radix(cuts))
        return cls(random, radix(cuts), Owners.of(pairs), Table(pairs.sum() / len(pairs) / pairs), each)

    def __call__(self, at: Index, dim: int, dtype: np.dtype[Any]) -> tuple[Unit, ...]:
        cell = at.index if self.owners is None else self.owners.at(at).astype(np.uint64)
        weight = self.weights and self.weights.at(cell).astype(dtype)
        corner, cuts = digits(cell, *self.radix), self.radix[2].astype(np.int32).astype(dtype)
        places = (_within(self.random.draw(at, dim, dtype, k), corner, cuts) for k in range(self.each))
        return tuple(Unit(u / cuts, rest / cuts, weight) for u, rest in places)


@dataclass(frozen=True)
class Boxes:
    """As `Cells`, for cells of any sizes: `bounds` holds the lower and the upper end of each, axis by axis."""

    random: Random
    owners: Owners
    weights: Table
    bounds: Table

    @classmethod
    def of(cls, random: Random, lower: Array, upper: Array, pairs: Array) -> "Boxes":
        weights = np.prod(upper - lower, axis=1) * pairs.sum() / pairs
        return cls(random, Owners.of(pairs), Table(weights), Table(np.stack([lower, upper], -1).ravel()))

    def __call__(self, at: Index, dim: int, dtype: np.dtype[Any]) -> tuple[Unit, ...]:
        box = self.owners.at(at)
        where = (box * (2 * dim))[:, None] + np.arange(0, 2 * dim, 2, dtype=np.uint32)
        lower, upper = (end.astype(dtype) for end in self.bounds.neighbours(where))
        width, gap = upper - lower, 1 - upper
        units, weight = [self.random.draw(at, dim, dtype, k) for k in range(2)], self.weights.at(box).astype(dtype)
        return tuple(Unit(lower + width * unit.u, gap + width * unit.rest, weight) for unit in units)


@dataclass(frozen=True)
class Latin:
    """2^bits points a stream: one in each cell that halving the first `bits` axes makes, and a Latin hypercube."""

    random: Random
    bits: Array  # uint32, at least 2
    halved: Array  # for each axis, the bit of the index that chooses its half, or 0
    cuts: Array
    widths: Array  # their inverses, which are exact
    keys: Table  # three uint32 for each stream and axis

    @classmethod
    def of(cls, random: Random, bits: int, dim: int, streams: int) -> "Latin":
        halved = np.array([(axis < bits) << min(axis, 31) for axis in range(dim)], np.uint32)
        key = mix(mix(np.arange(streams, dtype=np.uint32) + random.fill)[:, None] + np.arange(dim, dtype=np.uint32))
        keys = np.stack([key := mix(key + 0x9E3779B9) for _ in range(3)], axis=-1)
        cuts = np.where(halved, 2.0, 1 << bits)
        return cls(random, np.uint32(bits), halved, cuts, 1 / cuts, Table(keys.ravel()))

    def __call__(self, at: Index, dim: int, dtype: np.dtype[Any]) -> tuple[Unit, ...]:
        count = 1 << self.bits
        index = at.index.astype(np.uint32)[:, None]
        slot, where = index, (at.stream * (3 * dim))[:, None] + np.arange(0, 3 * dim, 3, dtype=np.uint32)
        for k in range(3):  # each step permutes the numbers below `count`
            key = self.keys.at(where + k)
            slot = (slot * (key | 1)) & (count - 1)
            slot = (slot ^ (slot >> (self.bits >> 1))) + (key >> 2)
        cell = np.where(self.halved != 0, (index & self.halved) != 0, slot & (count - 1)).astype(np.int32)
        places = _within(self.random.draw(at, dim, dtype), cell, self.cuts.astype(dtype))
        return (Unit(*(place * self.widths.astype(dtype) for place in places)),)
