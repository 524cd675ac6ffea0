"""The compiled engines: one fused kernel for a plan, on the CPU or on a GPU."""

import threading
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from typing import Any

from gpuint.compiler.outputs import Layout, Output
from gpuint.compiler.primitives import Array, Index
from gpuint.compiler.program import flatten, trace
from gpuint.engines.base import Launch, Processor, Rows, compact, with_slots
from gpuint.errors import Untraceable
from gpuint.estimation.job import Job, Plan, Task


def whole_plan(task: Task, plan: Plan, at: Index) -> dict[str, Output]:
    return plan.tally(task, plan.draw(task, at), at)


@dataclass(frozen=True)
class _Ready:
    layout: Layout
    launch: Launch
    given: Array


class Kernels:
    """Traces `function(task, plan, index)` once for each structure of plan that a call meets."""

    def __init__(
        self,
        task: Task,
        processor: Processor,
        function: Callable[[Task, Any, Index], Mapping[str, Output]],
        picky: bool = False,
    ) -> None:
        self.task, self.processor, self.function, self.picky = task, processor, function, picky
        self._loaded: dict[Hashable, tuple[Layout, Launch]] = {}
        self._last: tuple[Any, Hashable, _Ready] | None = None
        self._lock, self.cost = threading.Lock(), 0

    def prepare(self, plan: Any) -> tuple[Hashable, _Ready]:
        with self._lock:
            if self._last is None or self._last[0] is not plan:
                structure, given = flatten(plan)
                if structure not in self._loaded:
                    program = trace(lambda traced, at: self.function(self.task, traced, at), plan, self.task.dtype)
                    if self.picky and program.largest_product() >= self.processor.blas_wins:
                        raise Untraceable("a large matrix product rules the cost, and BLAS does that best")
                    self.cost = program.cost()
                    self._loaded[structure] = program.layout, self.processor.load(program)
                self._last = plan, structure, _Ready(*self._loaded[structure], self.processor.xp.asarray(given))
            return self._last[1:]

    def run(self, plan: Any, blocks: Array) -> tuple[Layout, Array, dict[str, Array]]:
        """The rows and kept arrays, still on the processor."""
        _, ready = self.prepare(plan)
        table, capacity, gaps = with_slots(blocks)
        rows, memory = ready.launch(ready.given, table, capacity)
        return ready.layout, rows, compact(ready.layout.unpack_kept(memory, capacity), gaps)


class CompiledEngine:
    name = "compiled"

    def __init__(self, task: Task, processor: Processor, picky: bool) -> None:
        self.processor, self.device = processor, processor.device
        self.kernels = Kernels(task, processor, whole_plan, picky)

    def prepare(self, job: Job) -> Hashable:
        with self.processor.current():
            return self.kernels.prepare(job.plan)[0]

    def rows(self, job: Job, blocks: Array) -> Rows:
        with self.processor.current():
            return Rows.fetched(*self.kernels.run(job.plan, blocks))
