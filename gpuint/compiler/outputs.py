"""What a kernel makes of per-point arrays. Each block of points yields one row of float64 numbers."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from gpuint.compiler.primitives import Array


@dataclass(frozen=True)
class Total:
    """The sum of `values`, of shape (n, ...).

    Two engines should agree on it, up to `noise` a point and to rounding. None makes no such promise.
    """

    values: Array
    noise: Array = None
    operation: ClassVar[str] = "add"  # of the table, which takes in one more value


class Count(Total):
    """How many of `values` are not zero."""

    operation = "count"


@dataclass(frozen=True)
class Peak:
    """The largest of `values`, of shape (n, ...). NaN is passed over."""

    values: Array
    operation: ClassVar[str] = "at_least"


class Trough(Peak):
    """Minus the least of `values`."""

    operation = "trough"


@dataclass(frozen=True)
class Binned:
    """For each column of `bins`, (n, m), and each bin below `size`: the sum of `values`, (n, k)."""

    bins: Array
    values: Array
    size: int
    noise: Array = None


@dataclass(frozen=True)
class Kept:
    """`values` themselves, point by point."""

    values: Array


Output = Total | Peak | Binned | Kept


class Layout:
    """Where each output lies. A row holds totals, then bins, then peaks."""

    def __init__(self, outputs: Mapping[str, Output]) -> None:
        self.columns: dict[str, tuple[slice, tuple[int, ...]]] = {}
        self.width = 0
        self.totals = self._place(outputs, Total)
        self.added = self._place(outputs, Binned)
        self._place(outputs, Peak)
        # Kept arrays lie one after another. Each starts at its offset times the number of points.
        self.kept: dict[str, tuple[int, tuple[int, ...], np.dtype[Any]]] = {}
        self.kept_bytes = 0
        for name, output in outputs.items():
            if isinstance(output, Kept):
                shape, dtype = output.values.shape[1:], output.values.dtype
                self.kept[name] = (self.kept_bytes, shape, dtype)
                self.kept_bytes += math.prod(shape) * dtype.itemsize

    def _place(self, outputs: Mapping[str, Output], kind: type) -> int:
        for name, output in outputs.items():
            if isinstance(output, kind):
                shape = output.values.shape[1:]
                if isinstance(output, Binned):
                    shape = (output.bins.shape[1], output.size, *shape)
                self.columns[name] = (slice(self.width, self.width + math.prod(shape)), shape)
                self.width += math.prod(shape)
        return self.width

    def unpack(self, rows: Array, name: str) -> Array:
        columns, shape = self.columns[name]
        return rows[..., columns].reshape(*rows.shape[:-1], *shape)

    def unpack_kept(self, memory: Array, points: int) -> dict[str, Array]:
        return {
            name: memory[offset * points : (offset + math.prod(shape) * dtype.itemsize) * points]
            .view(dtype)
            .reshape(points, *shape)
            for name, (offset, shape, dtype) in self.kept.items()
        }
