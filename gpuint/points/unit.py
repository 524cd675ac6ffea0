"""From random bits to coordinates strictly inside (0, 1)."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from gpuint.compiler.primitives import Array, Index
from gpuint.compiler.trace.tracer import operate

_ONE = 0x3FF << 52  # the bits of 1.0
_STEP = (127 - 31) << 23  # and of 2^-31 in float32


@dataclass(frozen=True)
class Unit:
    """Points u of shape (n, d). `rest` is 1 - u, as precise near 1 as u is near 0, for maps with two tails."""

    u: Array
    rest: Array
    weight: Array = None
    raw: bool = False  # straight from bits, and so certain to be strictly inside
    fine: bool = False  # a domain is to place them from the nearer limit

    def cast(self, dtype: np.dtype[Any]) -> "Unit":
        return Unit(self.u.astype(dtype), self.rest.astype(dtype), self.weight.astype(dtype), self.raw, self.fine)

    def paired(self, antithetic: bool) -> tuple["Unit", ...]:
        """These points, and if `antithetic` their mirror images too."""
        return (self, Unit(self.rest, self.u, self.weight, self.raw)) if antithetic else (self,)


class Points(Protocol):
    def __call__(self, at: Index, dim: int, dtype: np.dtype[Any]) -> tuple[Unit, ...]:
        """The point, or the pair of points, of each index."""


def near_sides(signs: Array, near: Array, inside: Array, dtype: np.dtype[Any]) -> Unit:
    """For each row of `signs`, a point `near` to 0 on the axes with -1 and to 1 on those with 1, and else `inside`."""
    u, rest = (
        np.select([signs == -k, signs == k], [near, 1 - near], x).reshape(-1, len(inside)).astype(dtype)
        for k, x in ((1, inside), (-1, 1 - inside))
    )
    return Unit(u, rest)


def mix(x: Array) -> Array:
    """A bijection of uint32 in which every bit affects every other."""
    x = (x ^ (x >> 16)) * 0x9E3779B1
    x = (x ^ (x >> 15)) * 0x85EBCA77
    return x ^ (x >> 16)


def from_bits(words: Array, at: Index, key: Array, dtype: np.dtype[Any]) -> Unit:
    """`words`, (n, d) of uint32, lead. A hash of the index fills the rest, so that no tail is cut off."""
    start = mix(at.stream + (at.group >> 27).astype(np.uint32) * 0x632BE5AB + key) + (at.group.astype(np.uint32) << 5)
    fill = (start + at.lane.astype(np.uint32)) * 0x9E3779B9
    salt = mix(np.arange(1, words.shape[1] + 1, dtype=np.uint32))  # two coordinates are as seldom equal as can be
    if dtype == np.float64:
        low = ((fill >> 12).astype(np.uint64) | _ONE)[:, None] ^ (salt >> 12).astype(np.uint64)
        u = (words.astype(np.uint64) << 20 | low).view(np.float64) - (1 - 2.0**-53)
        return Unit(u, 1 - u, raw=True)
    high = (words >> 1).astype(np.int32)
    low = (((fill >> 9) | _STEP)[:, None] ^ (salt >> 9)).view(np.float32) - (2.0**-31 - 2.0**-55)
    u = operate("fma", high.astype(dtype), 2.0**-31, low)
    rest = operate("fma", (high ^ 0x7FFFFFFF).astype(dtype), 2.0**-31, 2.0**-31 - low)
    return Unit(operate("at_most", u, 1 - 2.0**-24), operate("at_most", rest, 1 - 2.0**-24), raw=True)


def digits(number: Array, step: Array, strides: Array, bases: Array) -> Array:
    """The digits, (n, d), of numbers in a mixed radix, with no division. See `radix`."""
    fraction = ((number * step + (step >> 1)) >> 32).astype(np.uint32)
    return (((fraction[:, None] * strides).astype(np.uint64) * bases.astype(np.uint64)) >> 32).astype(np.int32)


def radix(bases: Array) -> tuple[Array, Array, Array]:
    """The arguments of `digits` for these bases, whose product is at most 2^30."""
    products = np.cumprod(bases, dtype=np.uint64)
    return (
        np.uint64((2**64 - 1) // int(products[-1])),
        (products // bases.astype(np.uint64)).astype(np.uint32),
        bases.astype(np.uint32),
    )
