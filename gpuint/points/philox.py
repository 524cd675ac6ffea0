"""Random points: Philox4x32-10 (Salmon, Moraes, Dror and Shaw), with the index as its counter."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuint.compiler.primitives import Array, Index, dealt, dealt_product, grouped
from gpuint.points.unit import Unit, from_bits

_A, _B = 0xD2511F53, 0xCD9E8D57


def round_keys(k0: int, k1: int) -> Array:
    return (np.array([k0, k1]) + np.outer(range(10), [0x9E3779B9, 0xBB67AE85])).astype(np.uint32).ravel()


def _two_rounds(word: Any, mask: Any, first: int, second: int) -> tuple[Any, ...]:
    high, low = dealt_product(word, first)
    return low, *dealt_product(high ^ mask, second)


def philox(keys: Any, c0: Any, c1: Any, c3: Any) -> Callable[[Any], tuple[Any, ...]]:
    """Four uint32 from a counter, as a function of its word c2. Half of the first two rounds does not depend on that.

    Each product crosses to the other pair of words, so one pair is kept `dealt`.
    """
    early_a, high_b, low_b = _two_rounds(c0, dealt(c3) ^ keys[1], _A, _B)

    def words(c2: Any) -> tuple[Any, ...]:
        early_b, high_a, low_a = _two_rounds(dealt(c2), c1 ^ keys[0], _B, _A)
        w0, w1, w2, w3 = high_b ^ (early_b ^ keys[2]), low_b, early_a ^ (high_a ^ keys[3]), low_a
        for k in range(4, 20, 2):
            (a_high, a_low), (b_high, b_low) = dealt_product(w0, _A), dealt_product(w2, _B)
            w0, w1, w2, w3 = b_high ^ (w1 ^ keys[k]), b_low, a_high ^ (w3 ^ keys[k + 1]), a_low
        return w0, w1, dealt(w2), dealt(w3)

    return words


def _four_axes(keys: Any, low: Any, high: Any, number: Any, stream: Any) -> Callable[[Any], tuple[Any, ...]]:
    words = philox(keys, low, high, stream)
    return lambda group: words(group + (number << 16))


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
