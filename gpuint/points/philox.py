"""Random points: Philox4x32-10 (Salmon, Moraes, Dror and Shaw), with the index as its counter."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuint.compiler.primitives import Array, Index, dealt, dealt_product, grouped
from gpuint.points.unit import Unit, from_bits


def round_keys(k0: int, k1: int) -> Array:
    return (np.array([k0, k1]) + np.outer(range(10), [0x9E3779B9, 0xBB67AE85])).astype(np.uint32).ravel()


def philox(keys: Any, c0: Any, c1: Any, c2: Any, c3: Any) -> tuple[Any, ...]:
    """Four uint32 from a counter. Each product crosses to the other pair of words, so one pair is kept `dealt`."""
    c2, c3 = dealt(c2), dealt(c3)
    for k in range(0, 20, 2):
        (a_high, a_low), (b_high, b_low) = dealt_product(c0, 0xD2511F53), dealt_product(c2, 0xCD9E8D57)
        c0, c1, c2, c3 = b_high ^ (c1 ^ keys[k]), b_low, a_high ^ (c3 ^ keys[k + 1]), a_low
    return c0, c1, dealt(c2), dealt(c3)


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

    def words(self, at: Index, dim: int, number: Any) -> Array:
        """The leading 32 bits of each coordinate. Each uint32 `number` below 2^16 gives other points."""
        low, high = at.index.astype(np.uint32), (at.group >> 27).astype(np.uint32)
        return grouped(_four_axes, 4, dim, self.keys, low, high, (at.stream & 0) + number, at.stream)

    def draw(self, at: Index, dim: int, dtype: np.dtype[Any], number: Any = 0) -> Unit:
        key = self.fill + ((at.stream & 0) + number) * 0x632BE5AB
        return from_bits(self.words(at, dim, number), at, key, dtype)

    def __call__(self, at: Index, dim: int, dtype: np.dtype[Any]) -> tuple[Unit, ...]:
        return self.draw(at, dim, dtype).paired(self.antithetic)
