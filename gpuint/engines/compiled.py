"""The compiled engines: one fused kernel for a plan, on the CPU or on a GPU."""

import threading
from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np

from gpuint.compiler.outputs import Output
from gpuint.compiler.primitives import Array, Index
from gpuint.compiler.program import Program, flatten, trace
from gpuint.engines.base import Kernel, Processor
from gpuint.errors import Untraceable
from gpuint.estimation.job import Blocks, Job, Plan, Task
from gpuint.estimation.sums import Sums


def whole_plan(task: Task, plan: Plan, at: Index) -> dict[str, Output]:
    return plan.tally(task, plan.draw(task, at), at)


class Traced(NamedTuple):
    structure: Hashable
    program: Program
    cost: int
    given: Array


class Programs:
    """Traces `function(task, plan, index)` once for each structure of plan that a call meets, for any processor.

    With CuPy as `xp`, the plan's tables may lie on a GPU, and it is packed there.
    """

    def __init__(self, task: Task, function: Callable[[Task, Any, Index], Mapping[str, Output]], xp: Any = np) -> None:
        self.task, self.function, self.xp = task, function, xp
        self._traced: dict[Hashable, tuple[Program, int]] = {}
        self._last: tuple[Any, Traced] | None = None
        self._lock = threading.Lock()

    def __call__(self, plan: Any) -> Traced:
        with self._lock:
            if self._last is None or self._last[0] is not plan:
                structure, given = flatten(plan, self.xp)
                if structure not in self._traced:
                    program = trace(lambda traced, at: self.function(self.task, traced, at), plan, self.task.dtype)
                    self._traced[structure] = program, program.cost()
                self._last = plan, Traced(structure, *self._traced[structure], given)
            return self._last[1]


class Kernels:
    """Those programs on one processor."""

    def __init__(self, programs: Programs, processor: Processor, picky: bool = False) -> None:
        self.programs, self.processor, self.picky = programs, processor, picky
        self._loaded: dict[Program, Kernel] = {}
        self._lock = threading.Lock()

    def __call__(self, plan: Any) -> tuple[Kernel, Array]:
        """The plan's kernel, and what to give it."""
        _, program, _, given = self.programs(plan)
        with self._lock:
            if program not in self._loaded:
                if self.picky and program.largest_product() >= self.processor.blas_wins:
                    raise Untraceable("a large matrix product rules the cost, and BLAS does that best")
                with self.processor.current():
                    self._loaded[program] = self.processor.load(program)
            return self._loaded[program], given


class CompiledEngine:
    name = "compiled"

    def __init__(self, programs: Programs, processor: Processor, picky: bool) -> None:
        self.programs, self.processor, self.device = programs, processor, processor.device
        self._kernels = Kernels(programs, processor, picky)

    def prepare(self, job: Job) -> Hashable:
        self._kernels(job.plan)
        return self.programs(job.plan).structure

    def grain(self, job: Job) -> int:
        return 1

    def sums(self, job: Job, blocks: Blocks) -> Callable[[], Sums]:
        kernel, given = self._kernels(job.plan)
        with self.processor.current():
            return kernel.sums(given, job, blocks)
