"""Random points: Philox4x32-10 (Salmon, Moraes, Dror and Shaw), with the index as its counter."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuint.compiler.primitives import Array, Index, grouped
from gpuint.points.unit import Unit, from_bits

_LOW = 0xFFFFFFFF


def philox(c0: Any, c1: Any, c2: Any, c3: Any, k0: Any, k1: Any) -> tuple[Any, ...]:
    """Four words from a counter and a key. Each word is the low half of a uint64; the high half is junk."""
    for _ in range(10):
        a, b = (c0 & _LOW) * 0xD2511F53, (c2 & _LOW) * 0xCD9E8D57
        c0, c1, c2, c3 = (b >> 32) ^ c1 ^ k0, b, (a >> 32) ^ c3 ^ k1, a
        k0, k1 = k0 + 0x9E3779B9, k1 + 0xBB67AE85
    return c0, c1, c2, c3


def _axes(group: Any, low: Any, high: Any, stream: Any, k0: Any, k1: Any) -> tuple[Any, ...]:
    return philox(low, high, group, stream, k0, k1)


@dataclass(frozen=True)
class Random:
    key: Array  # three uint32
    antithetic: bool = False

    def draw(self, at: Index, dim: int, dtype: np.dtype[Any], number: Any = 0) -> Unit:
        """Each `number` gives other points for the same indices."""
        key = self.key.astype(np.uint64)
        words = grouped(_axes, 4, dim, at.index, at.group >> 27, at.stream.astype(np.uint64), key[0] + number, key[1])
        return from_bits(words, at, (key[2] + number).astype(np.uint32), dtype)

    def __call__(self, at: Index, dim: int, dtype: np.dtype[Any]) -> tuple[Unit, ...]:
        unit = self.draw(at, dim, dtype)
        return (unit, unit.mirrored()) if self.antithetic else (unit,)
