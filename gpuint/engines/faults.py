"""Points that a kernel leaves to NumPy. It gives NaN there, and NumPy computes the group of points around each.

A block is mended in the same way in whichever piece it comes, so the bits do not depend on who did the work.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager
from itertools import groupby
from typing import Any

import numpy as np

from gpuint.compiler.outputs import Layout
from gpuint.compiler.primitives import GROUP, Array
from gpuint.engines import audit
from gpuint.engines.arrays import reduce_blocks
from gpuint.engines.base import ROW_BYTES, Processor, index_of
from gpuint.engines.compiled import CompiledEngine, Programs, whole_plan
from gpuint.errors import Untraceable
from gpuint.estimation.job import Blocks, Job
from gpuint.estimation.samplers import floor_power
from gpuint.estimation.sums import Sums

SURVEYED = 16  # groups of a job. If most of them have a fault, the kernel only adds to NumPy's work.
MOST_GROUPS, MOST_NUMBERS = 64, 1 << 18  # in one batch for NumPy
TOO_MANY = (
    "its kernel leaves many points to NumPy, as when f catches an error from math, casts NaN to an integer, "
    "sorts ties with no stable=True, or lets a test of the whole batch change a point's value"
)


def _lost(kept: Array) -> Array:
    """For each point of a plan that sums nothing. Minus infinity is the logarithm of a plain zero."""
    return ~(kept < np.inf).reshape(len(kept), -1).all(axis=1)


def _has_fault(sums: Sums) -> bool:
    return sums.is_broken if sums.totals else any(_lost(kept).any() for kept in sums.kept.values())


def _starts(table: Array) -> Array:
    """Of each block, in the kept arrays of them all."""
    lengths = table[:, 2] - table[:, 1]
    return np.cumsum(lengths) - lengths


def _faulty(layout: Layout, table: Array, rows: Array, kept: Mapping[str, Array]) -> Array:
    """For each block."""
    if layout.added:
        return ~np.isfinite(rows[:, : layout.added]).all(axis=1)
    return np.logical_or.reduceat(np.any([_lost(array) for array in kept.values()], axis=0), _starts(table))


class MendedEngine(CompiledEngine):
    """Each call of f on NumPy arrays is made inside `turn`, which raises once the run is over."""

    def __init__(
        self, programs: Programs, processor: Processor, picky: bool, turn: Callable[[], AbstractContextManager[Any]]
    ) -> None:
        super().__init__(programs, processor, picky)
        self.task, self.turn, self.has_mended = programs.task.uncut.forgiving, turn, False
        self._surveyed: Job | None = None

    def _by_kernel(self, job: Job, blocks: Blocks) -> tuple[Blocks, Array, dict[str, Array]]:
        kernel, given = self._kernels(job.plan)
        with self.processor.current():
            return kernel.unmerged(given, job, blocks)

    def _by_numpy(self, job: Job, groups: Array) -> tuple[Layout, Array, dict[str, Array]]:
        with self.turn(), np.errstate(all="ignore"):
            return reduce_blocks(whole_plan(self.task, job.plan, index_of(groups)), len(groups), np)

    def _survey(self, job: Job, layout: Layout) -> None:
        """Raises if most of some groups, from all over the job, have faults that NumPy has not."""
        a_stream, mendable = -(-(job.stop - job.start) // GROUP), 0
        for number in np.unique(np.arange(SURVEYED) * (job.streams * a_stream) // SURVEYED).tolist():
            start = job.start + number % a_stream * GROUP
            group = Blocks(number // a_stream, 1, start, min(start + GROUP, job.stop), GROUP)
            table = group.table()
            if _faulty(layout, table, *self._by_kernel(job, group)[1:])[0]:
                mendable += not _faulty(layout, table, *self._by_numpy(job, table)[1:])[0]
        if mendable > SURVEYED // 2:
            raise Untraceable(TOO_MANY)
        self._surveyed = job

    def _faulty_groups(self, job: Job, layout: Layout, block: Array, row: Array) -> Iterator[Array]:
        """Of a block, whose row becomes the sums of its other groups."""
        (stream, start, stop), step = block.tolist(), GROUP * max(ROW_BYTES // (8 * layout.width or 1), 1)
        row[: layout.added], row[layout.added :] = 0.0, -np.inf
        for first in range(start, stop, step):
            groups, rows, kept = self._by_kernel(job, Blocks(stream, 1, first, min(first + step, stop), GROUP))
            faulty = _faulty(layout, table := groups.table(), rows, kept)
            _add(layout, row, rows[~faulty])
            yield from table[faulty]

    def _mended(self, job: Job, blocks: Blocks) -> Sums | None:
        """None if NumPy's sums overflow too, so that the job must run again with another scaling."""
        layout = self._kernels(job.plan)[0].layout
        if self._surveyed is not job:
            self._survey(job, layout)
        blocks, rows, kept = self._by_kernel(job, blocks)
        table = blocks.table()
        origins = _starts(table) - table[:, 1]  # where each block's index 0 would be kept
        found = (
            (k, group)
            for k in np.flatnonzero(_faulty(layout, table, rows, kept)).tolist()
            for group in self._faulty_groups(job, layout, table[k], rows[k])
        )
        width = max(GROUP * self.task.domain.dim, GROUP * self.task.integrand.form.components, layout.width)
        batches = list(_batches(found, min(max(MOST_NUMBERS // width, 1), MOST_GROUPS)))
        for owners, groups in batches:
            _, more, more_kept = self._by_numpy(job, groups)
            if layout.added and (faulty := _faulty(layout, groups, more, more_kept)).any():
                with self.turn():
                    audit.fault_in(self.task, job, Blocks.spanning(groups[faulty][:1]))
                return None
            for k, row in zip(owners, more, strict=True):
                _add(layout, rows[k], row[None])
            places = (origins[owners] + groups[:, 1])[:, None] + np.arange(groups[0, 2] - groups[0, 1])
            for name, array in kept.items():
                array[places.ravel()] = more_kept[name]
            self.has_mended = True
        return Sums.of(layout, rows, kept, blocks.streams, floor_power(max(job.section * job.block // blocks.size, 1)))

    def sums(self, job: Job, blocks: Blocks) -> Callable[[], Sums]:
        started = super().sums(job, blocks)

        def wait() -> Sums:
            sums = started()
            with np.errstate(all="ignore"):
                return (self._mended(job, blocks) or sums) if _has_fault(sums) else sums

        return wait


def _add(layout: Layout, row: Array, rows: Array) -> None:
    row[: layout.added] += rows[:, : layout.added].sum(axis=0)
    row[layout.added :] = np.fmax(row[layout.added :], rows[:, layout.added :].max(axis=0, initial=-np.inf))


def _batches(found: Iterator[tuple[int, Array]], size: int) -> Iterator[tuple[list[int], Array]]:
    """Of at most `size` groups that are equally long: the blocks that they belong to, and their table."""
    for _, alike in groupby(found, lambda pair: pair[1][2] - pair[1][1]):
        owners, groups = zip(*alike, strict=True)
        for first in range(0, len(groups), size):
            yield list(owners[first : first + size]), np.array(groups[first : first + size])
