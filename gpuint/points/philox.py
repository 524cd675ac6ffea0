"""Random points: Philox4x32-10 (Salmon, Moraes, Dror and Shaw), with the index as its counter."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuint.compiler.primitives import Array, Index, grouped
from gpuint.points.unit import Unit, from_bits

_LOW = 0xFFFFFFFF


def round_keys(k0: int, k1: int) -> Array:
    return ((np.array([k0, k1]) + np.outer(range(10), [0x9E3779B9, 0xBB67AE85])) & _LOW).astype(np.uint64).ravel()


def philox(keys: Any, c0: Any, c1: Any, c2: Any, c3: Any) -> tuple[Any, ...]:
    """Four words from a counter. Each word is the low half of a uint64; the high half is junk."""
    for k in range(0, 20, 2):
        a, b = (c0 & _LOW) * 0xD2511F53, (c2 & _LOW) * 0xCD9E8D57
        c0, c1, c2, c3 = (b >> 32) ^ (c1 ^ keys[k]), b, (a >> 32) ^ (c3 ^ keys[k + 1]), a
    return c0, c1, c2, c3


def _four_axes(keys: Any, group: Any, low: Any, high: Any, number: Any, stream: Any) -> tuple[Any, ...]:
    return philox(keys, low, high, group + (number << 16), stream)


@dataclass(frozen=True)
class Random:
    keys: Array
    fill: Array
    antithetic: bool = False

    @classmethod
    def of(cls, words: Array, antithetic: bool = False) -> "Random":
        """From three random uint32."""
        return cls(round_keys(int(words[0]), int(words[1])), words[2], antithetic)

    def draw(self, at: Index, dim: int, dtype: np.dtype[Any], number: Any = 0) -> Unit:
        """Each `number` below 2^16 gives other points for the same indices."""
        stream = at.stream.astype(np.uint64)
        number = (stream & 0) + number
        words = grouped(_four_axes, 4, dim, self.keys, at.index, at.group >> 27, number, stream)
        return from_bits(words, at, self.fill + number.astype(np.uint32) * 0x632BE5AB, dtype)

    def __call__(self, at: Index, dim: int, dtype: np.dtype[Any]) -> tuple[Unit, ...]:
        return self.draw(at, dim, dtype).paired(self.antithetic)
