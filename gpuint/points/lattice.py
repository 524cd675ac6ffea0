"""An extensible rank-1 lattice: point i is the radical inverse of i times a vector, plus a stream's shift, modulo 1."""

import math
from dataclasses import dataclass, replace
from functools import cache
from importlib.resources import files
from typing import Any

import numpy as np

from gpuint.compiler.primitives import Array, Index, Table
from gpuint.compiler.trace.tracer import operate
from gpuint.points.unit import Unit, mix

WORDS = 3  # for each stream and axis: two of the shift, and one of the warp
WARP = 1 / 16  # the most that a warp changes the weight by, in root mean square


@cache
def generating_vector(dim: int) -> Array:
    """From `tools/build_lattice.py`. Past its end the components are random, which is good on average."""
    with files(__package__).joinpath("lattice.npy").open("rb") as file:
        built = np.load(file)[:dim]
    return np.append(built, mix(np.arange(len(built), dim, dtype=np.uint32)) | 1)


def _fraction(words: Array) -> Array:
    """The leading 52 bits of uint64, as a float strictly inside (0, 1) that 1 less it does not round."""
    return (words >> 12 | 0x3FF << 52).view(np.float64) - (1 - 2.0**-53)


@dataclass(frozen=True)
class ShiftedLattice:
    """Each stream also warps each axis a little, in its own way.

    Shifts alone would leave a step along an axis at the same place among the points of every stream. One time in
    eight, their sums would then agree and all be wrong.
    """

    words: Table
    fold: str  # "tent"; "none", for what is periodic; or "flat", for what vanishes at the faces

    def beside(self, more: "ShiftedLattice") -> "ShiftedLattice":
        return replace(self, words=Table(np.append(self.words.values, more.words.values)))

    def __call__(self, at: Index, dim: int, dtype: np.dtype[Any]) -> tuple[Unit, ...]:
        where = (at.stream * (WORDS * dim))[:, None] + np.arange(0, WORDS * dim, WORDS, dtype=np.uint32)
        high, low, warp = (self.words.at(where + k) for k in range(WORDS))
        # Past 2^32 points, a stream goes on with a new shift.
        high = high + mix((at.group >> 27).astype(np.uint32))[:, None] * warp
        high = high + operate("reverse_bits", at.index.astype(np.uint32))[:, None] * generating_vector(dim)
        u = _fraction(high.astype(np.uint64) << 32 | low.astype(np.uint64))
        rest, size = 1 - u, warp.astype(np.int32).astype(float) * (WARP * 2.0**-31 / math.sqrt(dim))
        if self.fold == "tent":
            u, rest = 2 * np.minimum(u, rest), np.abs(rest - u)
        if self.fold == "none":
            angle = 2 * math.pi * np.minimum(u, rest)
            bend, slope = np.copysign(np.sin(angle), rest - u) / (2 * math.pi), np.cos(angle)
        else:
            bend, slope = u * rest, rest - u
        return (Unit(u + size * bend, rest - size * bend, np.prod(1 + size * slope, axis=1), fine=True).cast(dtype),)
