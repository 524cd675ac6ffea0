"""The arrays engine: a plan's own code, called on NumPy or CuPy batches."""

import math
import threading
import time
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import nullcontext
from functools import partial
from typing import Any

import numpy as np

from gpuint.backend import to_host
from gpuint.compiler.cpu.jit import why_no_kernels
from gpuint.compiler.mixed import upload, wrap
from gpuint.compiler.outputs import Binned, Count, Kept, Layout, Output, Total, Trough
from gpuint.compiler.primitives import Array, Index
from gpuint.compiler.program import flatten
from gpuint.engines import pool
from gpuint.engines.base import ROW_BYTES, Processor, index_of
from gpuint.engines.compiled import Kernels, Programs
from gpuint.engines.slices import Slicer, sliced
from gpuint.errors import Untraceable
from gpuint.estimation.job import Blocks, Job, Plan, Task
from gpuint.estimation.plan import SumPlan
from gpuint.estimation.sums import Sums
from gpuint.maps.base import Direct, Sample

FILL_FROM = 1 << 17  # coordinates in a job, from which a kernel draws them
DRAWN = 1 << 16  # coordinates that a pool draws at a time, unless f takes more: they stay in the cache


def _samples(task: Task, plan: Plan, at: Index) -> dict[str, Output]:
    drawn = enumerate(plan.draw(task, at))
    return {
        f"{k} {name}": Kept(value) for k, sample in drawn for name, value in vars(sample).items() if value is not None
    }


def _on_device(fields: Any) -> Any:
    return type(fields)(*wrap(upload(list(vars(fields).values()))))


def reduce_blocks(outputs: Mapping[str, Output], count: int, xp: Any) -> tuple[Layout, Array, dict[str, Array]]:
    """Rows for `count` equal blocks of the points."""
    layout = Layout(outputs)
    rows, kept = xp.empty((count, layout.width)), {}
    for name, output in outputs.items():
        values = upload(output.values) if xp is not np else output.values
        if isinstance(output, Kept):
            kept[name] = values.copy()
            continue
        columns, shape = layout.columns[name]
        if isinstance(output, Binned):  # on the host, as a GPU's bincount adds in any order
            bins, values = np.clip(to_host(output.bins), 0, output.size - 1), to_host(values)
            table = np.arange(len(bins))[:, None] // (len(bins) // count) * shape[0] + np.arange(shape[0])
            places, size = (table * output.size + bins).ravel(), count * shape[0] * output.size
            sums = [np.bincount(places, np.repeat(values[:, k], shape[0]), size) for k in range(shape[2])]
            rows[:, columns] = xp.asarray(np.stack(sums, axis=1).reshape(count, -1))
        else:
            values = values.reshape(count, -1, math.prod(shape))
            if isinstance(output, Count | Trough):
                values = values != 0 if isinstance(output, Count) else -values
            rows[:, columns] = values.sum(axis=1, dtype=float) if isinstance(output, Total) else values.max(axis=1)
    return layout, rows, kept


def _joined(parts: Sequence[Mapping[str, Array]], xp: Any) -> dict[str, Array]:
    return {name: xp.concatenate([part[name] for part in parts]) for name in parts[0]}


def _batches(blocks: Array, size: int, one_stream: bool = False) -> Iterator[tuple[int, Array]]:
    """Runs of equally long blocks, in any streams or in one, or parts of one long block. And where each starts."""
    kinds, first = np.stack([blocks[:, 2] - blocks[:, 1], blocks[:, 0] * one_stream], axis=1).tolist(), 0
    while first < len(blocks):
        length, count = kinds[first][0], 1
        if length > size:
            stream, start, stop = blocks[first].tolist()
            yield from ((first, np.array([[stream, i, min(i + size, stop)]])) for i in range(start, stop, size))
        else:
            while (count + 1) * length <= size and kinds[first + count : first + count + 1] == [kinds[first]]:
                count += 1
            yield first, blocks[first : first + count]
        first += count


def _row_bytes(task: Task, job: Job) -> int:
    """A bound on the sums of one block."""
    form, training = task.integrand.form, getattr(job.plan, "training", None)
    slots = (
        sum(histogram.slots * histogram.count for _, histogram in task.integrand.histograms) * 2 * (2 + form.anchors)
    )
    return 8 * (form.components * (5 + form.crossed + slots) + (2 * training.bins * task.domain.dim if training else 0))


class ArraysEngine:
    name = "arrays"

    def __init__(self, task: Task, processor: Processor, thread_safe: bool = False) -> None:
        self.task, self.processor, self.device, self.xp = task, processor, processor.device, processor.xp
        self.turns: Any = nullcontext() if thread_safe else threading.RLock()
        self._fill: Kernels | None = Kernels(Programs(task, _samples), processor, picky=self.xp is np)
        self._fill_checked, self._sums = False, Kernels(Programs(task, pool.summed), processor)
        form = task.integrand.form
        width = max(task.domain.dim, form.components * max(form.crossed, 1))
        with processor.current():
            self._batch = 1 << (processor.batch(width).bit_length() - 1)
        self._at_once = 4 if width <= 4 else 2 if width <= 8 else 1  # the most batches in a draw for a pool
        self._slicer = Slicer(self._batch, thread_safe)
        self.is_traced: Callable[[Job], bool] = lambda job: False  # then f is NumPy's code, which any length suits

    def _task_for(self, job: Job, samples: Sequence[Sample]) -> Task:
        """The lengths that this engine chooses are few, so f gets those as they are."""
        chosen = self._slicer.length, min(self._slicer.usual, self._batch)
        return self.task.uncut if len(samples[0].x) in chosen or self.is_traced(job) else self.task

    def _filled(self, plan: Plan, blocks: Array) -> Sequence[Sample] | None:
        if (fill := self._fill) is None:
            return None
        try:
            kernel, given = fill(plan)
        except Untraceable:
            self._fill = None
            return None
        kept = kernel.kept(given, blocks)
        fixed = self.task.domain.fixed and getattr(plan, "transform", Direct()).fixed
        if not fixed and any(bool((array != array).any()) for array in kept.values()):
            return None  # a user's function in the map has left a point to NumPy
        fields: dict[str, dict[str, Array]] = {}
        for key, array in kept.items():
            number, name = key.split()
            fields.setdefault(number, {})[name] = array
        samples = [Sample(**each) for each in fields.values()]
        if not self._fill_checked:  # a map may hold a user's function
            few = np.minimum(blocks[:1], [blocks[0, 0], blocks[0, 1], blocks[0, 1] + 8])
            expected = plan.draw(self.task, index_of(few))[0].x
            found = to_host(samples[0].x[: len(expected)])
            if not np.allclose(
                found, expected, rtol=0, atol=1e3 * np.finfo(self.task.dtype).eps ** 0.75 * np.abs(expected).max()
            ):
                self._fill = None
                return None
            self._fill_checked = True
        return samples

    def _draw(self, job: Job, blocks: Array, on_host: Index | None = None) -> Sequence[Sample]:
        by_kernel = self.xp is not np or (job.indices * self.task.domain.dim >= FILL_FROM and not why_no_kernels())
        samples = self._filled(job.plan, blocks) if by_kernel else None
        samples = samples or job.plan.draw(self.task, on_host or index_of(blocks))
        return samples if self.xp is np else [_on_device(sample) for sample in samples]

    def _evaluate(self, job: Job, blocks: Array) -> tuple[Layout, Array, dict[str, Array]]:
        on_host = index_of(blocks) if self.xp is np else None
        at = on_host or _on_device(index_of(blocks, self.xp))
        samples = self._draw(job, blocks, on_host)
        return reduce_blocks(job.plan.tally(self._task_for(job, samples), samples, at), len(blocks), self.xp)

    def _same_bits(self, job: Job, block: Array, found: Mapping[str, Array], first: int) -> bool:
        """Whether f gives the start of a block what it gave from `first` on, in a short slice. BLAS often does not."""
        plan: Any = job.plan
        again = plan.evaluate(self.task.uncut, next(sliced(self._draw(job, block), self._slicer.short)))
        return all(x.tobytes() == found[name][first : first + len(x)].tobytes() for name, x in again.items())

    def _pool(self, job: Job, blocks: Array) -> tuple[Layout, Array, dict[str, Array]]:
        """Blocks that follow one another in a stream, whose batches are summed together."""
        plan: Any = job.plan
        found: dict[str, Array] = {}
        (stream, origin, _), count, done = blocks[0].tolist(), int(blocks[-1, 2] - blocks[0, 1]), 0
        while done < count:
            first, length, most = done, self._slicer.length, self._at_once * self._batch
            size = min(max(length, self._slicer.usual, DRAWN >> (self.task.domain.dim - 1).bit_length()), most)
            block = np.array([[stream, origin + done, origin + min(done + size, count)]])
            drawn, began = self._draw(job, block), time.perf_counter()
            for samples in sliced(drawn, length):
                stop = done + len(samples[0].x)
                for name, array in plan.evaluate(self._task_for(job, samples), samples).items():
                    if name not in found:
                        found[name] = np.empty((count, *array.shape[1:]), array.dtype)
                    found[name][done:stop] = array
                done = stop
            if done - first >= length:
                pace = (time.perf_counter() - began) / (done - first)
                self._slicer.note(length, pace, partial(self._same_bits, job, block, found, first))
        kernel: Any
        kernel, given = self._sums(pool.Pool.of(plan, Blocks.spanning(blocks), found))
        return kernel.layout, *kernel.rows(given, blocks)

    def _attempt(self, job: Job, whole: Blocks) -> Callable[[], Sums]:
        blocks = whole.table()
        batches: Iterator[tuple[int, Array]]
        order: Array = None
        if self.xp is np and pool.pools(self.task, job) and not why_no_kernels():
            evaluate, batches = self._pool, _batches(blocks, pool.size(self.task), one_stream=True)
        else:
            if (
                self.xp is np and type(job.plan) is SumPlan and not job.plan.keep
            ):  # each stream may end in a short block
                order = np.argsort(blocks[:, 1] - blocks[:, 2], kind="stable")
                blocks = blocks[order]
            evaluate, batches = self._evaluate, _batches(blocks, self._batch, one_stream=self.xp is not np)
        rows, kept = None, []
        for first, batch in batches:
            layout, more, more_kept = evaluate(job, batch)
            if rows is None:
                rows = self.xp.zeros((len(blocks), layout.width))
                rows[:, layout.added :] = -np.inf
            part, added = rows[first : first + len(batch)], layout.added
            part[:, :added] += more[:, :added]
            part[:, added:] = self.xp.fmax(part[:, added:], more[:, added:])
            kept.append(more_kept)
        rows = to_host(rows) if order is None else to_host(rows)[np.argsort(order)]
        on_host = {name: to_host(array) for name, array in _joined(kept, self.xp).items()}
        sums = Sums.of(layout, rows, on_host, whole.streams, job.section)
        return lambda: sums

    def prepare(self, job: Job) -> Hashable:
        return None if self.xp is np else flatten(job.plan)[0]

    def piece(self, job: Job, wanted: int) -> int:
        return max(min(wanted, ROW_BYTES // _row_bytes(self.task, job)), 1)

    def sums(self, job: Job, blocks: Blocks) -> Callable[[], Sums]:
        """To forgive costs a copy of the points, so that begins once f has failed."""
        forgives = self.task.forgives

        def again() -> Sums:
            self.task = self.task.forgiving
            return self._started(job, blocks)()

        try:
            started = self._started(job, blocks)
        except ArithmeticError:
            if forgives:
                raise
            return again
        return lambda: again() if (sums := started()).is_broken and not forgives else sums

    def _started(self, job: Job, blocks: Blocks) -> Callable[[], Sums]:
        with self.turns, self.processor.current(), np.errstate(all="ignore"):
            while True:
                try:
                    return self._attempt(job, blocks)
                except MemoryError:  # nothing of the failed attempt was kept
                    if self._batch == 1:
                        raise
                    self._batch //= 2
