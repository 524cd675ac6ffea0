"""What every engine provides."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from gpuint.backend import to_host
from gpuint.compiler.outputs import Layout
from gpuint.compiler.primitives import GROUP, Array, Index
from gpuint.compiler.program import Program
from gpuint.estimation.job import Job


@dataclass(frozen=True)
class Rows:
    """One row of sums for each block, and the kept arrays of all their points, on the host."""

    layout: Layout
    rows: Array
    kept: dict[str, Array]

    @classmethod
    def fetched(cls, layout: Layout, rows: Array, kept: dict[str, Array]) -> "Rows":
        return cls(layout, to_host(rows), {name: to_host(array) for name, array in kept.items()})


Launch = Callable[[Array, Array, int], tuple[Array, Array]]  # (given, blocks, capacity) to (rows, kept bytes)


class Processor(Protocol):
    """The CPU, or one GPU."""

    device: str
    xp: Any
    blas_wins: int  # multiplications a point in one matrix product, from which a library does it better

    def load(self, program: Program) -> Launch: ...

    def current(self) -> Any:
        """A context in which new arrays are made on this processor."""

    def batch(self, width: int) -> int:
        """How many points of `width` numbers each to evaluate at once."""


class Engine(Protocol):
    name: str
    device: str
    processor: Processor

    def prepare(self, job: Job) -> Hashable:
        """Get ready, and return the structure of the job's plan. Raises Untraceable if this engine cannot run it."""

    def rows(self, job: Job, blocks: Array) -> Rows: ...


def index_of(blocks: Array, xp: Any = np) -> Index:
    """Every index of blocks that are equally long."""
    length = int(blocks[0, 2] - blocks[0, 1])
    on_device = xp.asarray(blocks)
    index = (on_device[:, 1:2] + xp.arange(length)).ravel()
    return Index.of(np.repeat(on_device[:, 0], length), index)


def with_slots(blocks: Array) -> tuple[Array, int, Array]:
    """The blocks as a kernel takes them, room for their kept values, and where the points lie in it (None: all of it).

    A kernel writes whole groups, so ragged blocks leave gaps.
    """
    if len(blocks) == 1 and not (blocks[0, 1] | blocks[0, 2]) % GROUP:  # each batch of the arrays engine
        stream, start, stop = blocks[0].tolist()
        return np.array([[stream, start, stop, 0]], np.uint64), stop - start, None
    _, start, stop = blocks.T
    skipped = start % GROUP
    room = -(-(stop - start + skipped) // GROUP) * GROUP
    ends = np.cumsum(room)
    table = np.column_stack([blocks, ends - room]).astype(np.uint64)
    lengths = stop - start
    if (room == lengths).all():
        return table, int(ends[-1]), None
    return table, int(ends[-1]), (ends - room + skipped - (np.cumsum(lengths) - lengths), lengths)


def compact(kept: dict[str, Array], gaps: Array) -> dict[str, Array]:
    """Kept arrays without the gaps that `with_slots` left."""
    if gaps is None or not kept:
        return kept
    places = np.repeat(*gaps) + np.arange(gaps[1].sum())
    return {name: array[places] for name, array in kept.items()}
