"""Kernels on the CPU."""

from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import numpy as np

from gpuint.compiler.cpu.jit import aligned, compile_for_cpu
from gpuint.compiler.primitives import GROUP, Array
from gpuint.compiler.program import Program
from gpuint.engines.base import ROW_BYTES
from gpuint.estimation.job import Blocks, Job
from gpuint.estimation.sums import Sums

# Freeing one large block teaches glibc to keep blocks of this size, which spares every batch its page faults.
np.empty(24 << 20, np.uint8)


def with_slots(table: Array) -> tuple[Array, int, Array]:
    """The blocks as a kernel takes them, room for their kept values, and where the points lie in it (None: all of it).

    A kernel writes whole groups, so ragged blocks leave gaps.
    """
    if len(table) == 1 and not (table[0, 1] | table[0, 2]) % GROUP:  # each batch of the arrays engine
        stream, start, stop = table[0].tolist()
        return np.array([[stream, start, stop, 0]], np.uint64), stop - start, None
    _, start, stop = table.T
    skipped = start % GROUP
    room = -(-(stop - start + skipped) // GROUP) * GROUP
    ends = np.cumsum(room)
    slots = np.column_stack([table, ends - room]).astype(np.uint64)
    lengths = stop - start
    if (room == lengths).all():
        return slots, int(ends[-1]), None
    return slots, int(ends[-1]), (ends - room + skipped - (np.cumsum(lengths) - lengths), lengths)


def compact(kept: dict[str, Array], gaps: Array) -> dict[str, Array]:
    if gaps is None or not kept:
        return kept
    places = np.repeat(*gaps) + np.arange(gaps[1].sum())
    return {name: array[places] for name, array in kept.items()}


class CpuKernel:
    def __init__(self, program: Program, stop: Array) -> None:
        self.layout, self.function, self.stop = program.layout, compile_for_cpu(program), stop
        packed = program.graph.captured.array()
        self.captured = aligned(len(packed))
        self.captured[:] = packed

    def rows(self, given: Array, table: Array) -> tuple[Array, dict[str, Array]]:
        """One row of sums for each (stream, start, stop), and the kept arrays of all their points."""
        layout, (slots, capacity, gaps) = self.layout, with_slots(table)
        rows, memory = np.zeros((len(table), layout.width)), aligned(capacity * layout.kept_bytes)
        self.function(self.captured, given, slots, rows, memory, capacity, self.stop)
        return rows, compact(layout.unpack_kept(memory, capacity), gaps)

    def kept(self, given: Array, table: Array) -> dict[str, Array]:
        return self.rows(given, table)[1]

    def most_blocks(self, job: Job) -> int:
        return ROW_BYTES // (8 * self.layout.width or 1)

    def sums(self, given: Array, job: Job, blocks: Blocks) -> Callable[[], Sums]:
        sums = Sums.of(self.layout, *self.rows(given, blocks.table()), blocks.streams, job.section)
        return lambda: sums

    def unmerged(self, given: Array, job: Job, blocks: Blocks) -> tuple[Blocks, Array, dict[str, Array]]:
        return blocks, *self.rows(given, blocks.table())


class Cpu:
    device = "cpu"
    xp: Any = np
    blas_wins = 1 << 19

    def __init__(self) -> None:
        self.stop = np.zeros(1, np.int32)  # running kernels return at once when this is set

    def load(self, program: Program) -> CpuKernel:
        return CpuKernel(program, self.stop)

    def current(self) -> Any:
        return nullcontext()

    def batch(self, width: int) -> int:
        """A few arrays of this size stay in the cache."""
        return min(max(min((1 << 18) // width, 1 << 14), 8 * GROUP), max((1 << 21) // width, 1))
