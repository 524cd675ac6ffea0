"""Sums by a kernel, of values that the arrays engine found. In NumPy they take some thirty passes, under the GIL."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from gpuint.compiler.outputs import Output
from gpuint.compiler.primitives import Array, Index, Table
from gpuint.estimation.job import MAX_BLOCK, Blocks, Job, Task
from gpuint.estimation.plan import SumPlan

POOL_FROM = 1 << 18  # indices in a job, from which it repays compiling


def pools(task: Task, job: Job) -> bool:
    """Whether the job is long, and its sums need nothing but the values."""
    plain = type(job.plan) is SumPlan and not job.plan.training and not task.integrand.histograms
    return plain and job.indices >= POOL_FROM and task.integrand.form.components <= 16


def size(task: Task) -> int:
    """Indices in one pool: whole blocks, and enough that its Python counts for little."""
    return MAX_BLOCK * max(4 // task.integrand.form.components, 1)


@dataclass(frozen=True)
class Pool:
    """What `SumPlan.evaluate` gave for `length` indices from `start` on, in each stream from `stream` on."""

    plan: SumPlan
    stream: Array
    start: Array
    length: Array
    arrays: tuple[tuple[str, tuple[int, ...], Table], ...]

    @classmethod
    def of(cls, plan: SumPlan, blocks: Blocks, found: Mapping[str, Array]) -> "Pool":
        arrays = tuple((name, array.shape[1:], Table(array.ravel())) for name, array in found.items())
        where = np.uint32(blocks.stream), np.uint64(blocks.start), np.uint32(blocks.stop - blocks.start)
        return cls(plan.without_points(), *where, arrays)


def summed(task: Task, pool: Pool, at: Index) -> dict[str, Output]:
    row, found = ((at.index - pool.start).astype(np.uint32) + (at.stream - pool.stream) * pool.length)[:, None], {}
    for name, shape, table in pool.arrays:
        width = math.prod(shape)
        found[name] = table.at(row * width + np.arange(width, dtype=np.uint32)).reshape(len(row), *shape)
    return pool.plan.summed(task, found, at)
