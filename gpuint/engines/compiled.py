"""The compiled engines: one fused kernel for a plan, on the CPU or on a GPU."""

import math
import threading
from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from gpuint.compiler.ir.graph import Arguments, Graph, Node
from gpuint.compiler.outputs import Output
from gpuint.compiler.primitives import Array, Index
from gpuint.compiler.program import Program, flatten, trace, tracing
from gpuint.compiler.user import TracedFunction, UserFunction
from gpuint.engines.base import Kernel, Processor
from gpuint.errors import Untraceable
from gpuint.estimation.job import Blocks, Job, Plan, Task
from gpuint.estimation.plan import SumPlan
from gpuint.estimation.sums import Sums

_REMEMBERED: dict[Hashable, tuple[Program, int, int]] = {}  # with the user's constants left out; cost and size
_MOST_REMEMBERED, _MOST_BYTES = 64, 1 << 20
FOR_BLAS = "a large matrix product rules the cost, and BLAS does that best"


def whole_plan(task: Task, plan: Plan, at: Index) -> dict[str, Output]:
    return plan.tally(task, plan.draw(task, at), at)


def has_fixed_maps(task: Task, plan: Plan) -> bool:
    """Whether it is a sum whose points pass through no function of the user's on their way to f."""
    return isinstance(plan, SumPlan) and task.domain.fixed and plan.transform.fixed


class Traced(NamedTuple):
    structure: Hashable
    program: Program
    cost: int
    size: int
    given: Array


class Programs:
    """Traces `function(task, plan, index)` once for each structure of plan that a call meets, for any processor.

    With CuPy as `xp`, the plan's tables may lie on a GPU, and it is packed there.
    """

    def __init__(self, task: Task, function: Callable[[Task, Any, Index], Mapping[str, Output]], xp: Any = np) -> None:
        self.task, self.function, self.xp = task, function, xp
        self._traced: dict[Hashable, tuple[Program, int, int]] = {}
        self._last: tuple[Any, Traced] | None = None
        self._lock = threading.Lock()

    def _trace(self, plan: Any, structure: Hashable) -> tuple[Program, int, int]:
        program = trace(partial(self.function, self.task), plan, self.task.dtype)
        return program, program.cost(), program.size()

    def __call__(self, plan: Any) -> Traced:
        with self._lock:
            if self._last is None or self._last[0] is not plan:
                structure, given = flatten(plan, self.xp)
                if structure not in self._traced:
                    self._traced[structure] = self._trace(plan, structure)
                self._last = plan, Traced(structure, *self._traced[structure], given)
            return self._last[1]


class _TooLong(BaseException):
    """It passes the handlers of a user's function."""


class _BoundedGraph(Graph):
    """Gives up a trace that outgrows `most` nodes."""

    most, longest = math.inf, 0

    def node(self, *args: Any, **kwargs: Any) -> Node:
        if len(self.nodes) > self.longest:
            self.longest = len(self.nodes)
            if self.longest > self.most:
                raise _TooLong
        return super().node(*args, **kwargs)


class _TracedTask:
    """A task whose functions have been traced. That is done in every call, as their globals may have changed."""

    def __init__(self, task: Task, most_nodes: float = math.inf) -> None:
        constants, self.nodes = Arguments(), 0

        def traced(function: UserFunction) -> TracedFunction:
            graph = _BoundedGraph(task.dtype, constants)
            graph.most = most_nodes - self.nodes
            found = TracedFunction(function, graph, task.domain.shape)
            self.nodes, graph.most = self.nodes + graph.longest, math.inf
            return found

        with tracing():
            integrand = task.integrand.wrapped(traced)
        self.task, self.constants = replace(task, integrand=integrand), constants.data
        self.functions = [g for g in integrand.functions() if isinstance(g, TracedFunction)]

    @cached_property
    def key(self) -> Hashable:
        """With a `fixed` domain: all that a program takes from the task, but for the values of the constants."""
        task, integrand = self.task, self.task.integrand
        edges = tuple(tuple(axis.tobytes() for axis in histogram.axes) for _, histogram in integrand.histograms)
        options = task.dtype, integrand.form, integrand.log, integrand.zero_nan, edges
        return task.domain.key(), options, len(self.constants), *(g.structure() for g in self.functions)


class WholePrograms(Programs):
    """Those of `whole_plan`. Where the maps are fixed, an earlier call's program serves with this call's constants."""

    def __init__(self, task: Task) -> None:
        super().__init__(task, whole_plan)
        self._traced_task: _TracedTask | None = None
        self._outgrown = 0.0  # the most nodes that have proved too few

    def traces_within(self, nodes: float) -> bool:
        """Whether the task's functions take at most so many. If they take more, no more time than that is lost."""
        with self._lock:
            if self._traced_task is None and nodes > self._outgrown:
                try:
                    self._traced_task = _TracedTask(self.task, nodes)
                except _TooLong:
                    self._outgrown = nodes
            return self._traced_task is not None and self._traced_task.nodes <= nodes

    def _trace(self, plan: Any, structure: Hashable) -> tuple[Program, int, int]:
        own = self._traced_task = self._traced_task or _TracedTask(self.task)
        key = (own.key, structure) if has_fixed_maps(self.task, plan) else None
        if found := _REMEMBERED.get(key):
            program, cost, size = found
            return program.with_captured(own.constants + program.graph.captured.data), cost, size
        program = trace(partial(whole_plan, own.task), plan, self.task.dtype, Arguments(own.constants))
        cost, size, rest = program.cost(), program.size(), program.graph.captured.data[len(own.constants) :]
        if key and len(rest) < _MOST_BYTES and not any(g.retraced for g in own.functions):
            if len(_REMEMBERED) >= _MOST_REMEMBERED:
                _REMEMBERED.clear()
            _REMEMBERED[key] = program.with_captured(rest), cost, size
        return program, cost, size


class Kernels:
    """Those programs on one processor."""

    def __init__(self, programs: Programs, processor: Processor, picky: bool = False) -> None:
        self.programs, self.processor, self.picky = programs, processor, picky
        self._loaded: dict[Program, Kernel] = {}
        self._lock = threading.Lock()

    def __call__(self, plan: Any) -> tuple[Kernel, Array]:
        """The plan's kernel, and what to give it."""
        _, program, _, _, given = self.programs(plan)
        with self._lock:
            if program not in self._loaded:
                if self.picky and program.largest_product() >= self.processor.blas_wins:
                    raise Untraceable(FOR_BLAS)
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

    def operations(self, job: Job) -> int:
        return job.evaluations * self.programs(job.plan).cost

    def piece(self, job: Job, wanted: int) -> int:
        return max(min(wanted, self._kernels(job.plan)[0].most_blocks(job)), 1)

    def sums(self, job: Job, blocks: Blocks) -> Callable[[], Sums]:
        kernel, given = self._kernels(job.plan)
        with self.processor.current():
            return kernel.sums(given, job, blocks)
