"""The arrays engine on a GPU: a kernel draws a batch, CuPy evaluates f on it, and a kernel sums the values."""

from collections.abc import Callable, Iterator

from gpuint.compiler.mixed import upload
from gpuint.engines import pool
from gpuint.engines.arrays import ArraysEngine
from gpuint.engines.base import Processor
from gpuint.engines.compiled import Kernels, Programs
from gpuint.errors import Untraceable
from gpuint.estimation.job import Blocks, Job, Task
from gpuint.estimation.plan import SumPlan
from gpuint.estimation.samplers import floor_power
from gpuint.estimation.sums import Sums, Tree


class CupyEngine(ArraysEngine):
    """The batches of a job have the same shapes in every run, as CuPy's rounding may depend on them."""

    def __init__(self, task: Task, processor: Processor) -> None:
        super().__init__(task, processor)
        self._summing: Kernels | None = Kernels(Programs(task, pool.summed, self.xp), processor)

    def piece(self, job: Job, wanted: int) -> int:
        """Whole batches."""
        batch = self._batch // (job.stop - job.start) * job.blocks_a_stream or max(self._batch // job.block, 1)
        return max(super().piece(job, wanted) // batch, 1) * batch

    def _batches(self, blocks: Blocks) -> Iterator[Blocks]:
        """Whole streams, or subtrees of one."""
        last, length = blocks.stream + blocks.streams, floor_power(self._batch // blocks.size) * blocks.size
        streams = max(length // (blocks.stop - blocks.start), 1)
        for stream in range(blocks.stream, last, streams):
            for start in range(blocks.start, blocks.stop, length):
                stop = min(start + length, blocks.stop)
                yield Blocks(stream, min(streams, last - stream), start, stop, blocks.size)

    def _start(self, summing: Kernels, job: Job, plan: SumPlan, batch: Blocks) -> Callable[[], Sums]:
        samples = self._draw(job, batch._replace(size=batch.stop - batch.start).table())
        found = {name: upload(array) for name, array in plan.evaluate(self.task, samples).items()}
        kernel, given = summing(pool.Pool.of(plan, batch, found))
        return kernel.sums(given, job, batch)

    def _attempt(self, job: Job, blocks: Blocks) -> Callable[[], Sums]:
        plan, summing = job.plan, self._summing
        if not (summing and isinstance(plan, SumPlan) and blocks.size <= self._batch):
            return super()._attempt(job, blocks)
        try:
            started = [(self._start(summing, job, plan, batch), batch.total) for batch in self._batches(blocks)]
        except Untraceable:  # if f itself is at fault, this raises again
            self._summing = None
            return super()._attempt(job, blocks)

        def wait() -> Sums:
            tree = Tree(blocks.a_stream, section=job.section)
            for sums, count in started:
                tree.add(sums(), count)
            return tree.result()

        return wait
