"""The choice of engine: the fastest that can run a job, and gives NumPy's answer."""

import math
import threading
import time
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from gpuint.compiler.cpu.jit import why_no_kernels
from gpuint.engines import audit, payoff
from gpuint.engines.arrays import ArraysEngine
from gpuint.engines.base import Engine, Processor
from gpuint.engines.compiled import CompiledEngine, WholePrograms
from gpuint.engines.cpu import Cpu
from gpuint.engines.cuda import Gpu
from gpuint.engines.cupy_arrays import CupyEngine
from gpuint.engines.faults import MendedEngine
from gpuint.errors import DeviceError, IntegrandError, Untraceable
from gpuint.estimation.job import Blocks, Job, Task
from gpuint.estimation.sums import Sums

TINY_JOB = 1024  # coordinates that NumPy finishes before a kernel is traced
# Below these, one core is done before a GPU's launches and the wait for them would repay.
SMALL_FOR_GPU = {"compiled": 5_000_000, "arrays": 1 << 16}  # operations in a job; coordinates in its batch
BRIEF_SECONDS = 5e-4  # of a piece, below which Python may have taken most of them
MENDED = "the kernel left a few points to NumPy"  # among an `EngineInfo`'s reasons


@dataclass(frozen=True)
class EngineOptions:
    engine: str = "auto"
    small: bool = False  # the whole run would not repay compiling
    must_use_gpu: bool = False
    thread_safe: bool = False


@dataclass(frozen=True)
class EngineInfo:
    """Which engine did some work, and why no faster one did."""

    engine: str
    device: str
    reasons: tuple[str, ...] = ()
    small: bool = False  # all of it ran on the CPU, as too small for the GPU at hand
    forgave: bool = False  # f failed far out in a tail, and counted as zero there

    def after(self, earlier: "EngineInfo | None") -> "EngineInfo":
        """With the devices and the reasons of other work. Beside any other, small work is not worth a mention."""
        if earlier is None or earlier == self:
            return self
        forgave = self.forgave or earlier.forgave
        if earlier.small != self.small:
            return replace(earlier if self.small else self, forgave=forgave)
        devices = {*self.device.split(","), *(earlier.device.split(",") if earlier.engine == self.engine else ())}
        reasons = tuple(dict.fromkeys(earlier.reasons + self.reasons))
        return EngineInfo(self.engine, ",".join(sorted(devices)), reasons, self.small, forgave)


Piece = tuple[Sums, EngineInfo]
Pending = Callable[[], Piece]  # hands a piece over, once its engine has passed the audit


def _work(engine: Engine, job: Job) -> int:
    """A kernel's operations, so that its pace carries over to other plans; or else evaluations."""
    return engine.operations(job) if isinstance(engine, CompiledEngine) else job.evaluations


def _stopwatch(engine: Engine) -> Callable[[], float]:
    """A CPU's kernel is timed without its thread's waits for a core or the GIL, which would call for more threads."""
    began, used = time.perf_counter(), time.thread_time()
    if engine.name == "compiled" and engine.device == "cpu":  # on Windows, a thread's clock ticks every 16 ms
        return lambda: min(time.perf_counter() - began, time.thread_time() - used or math.inf)
    return lambda: time.perf_counter() - began


class EngineFallback:
    """Steps down from compiled to arrays, and from a GPU to the CPU, and never back up."""

    def __init__(
        self, task: Task, options: EngineOptions, gpu: int | None = None, beside: "EngineFallback | None" = None
    ) -> None:
        """One that stands `beside` a GPU's takes its small jobs."""
        self.task, self.options, self.cpu, self._small = task, options, Cpu(), beside is not None
        self.programs: WholePrograms = beside.programs if beside else WholePrograms(task)
        self.host = None if gpu is None or options.must_use_gpu else EngineFallback(task, options, beside=self)
        self.plain = ArraysEngine(task, self.cpu, options.thread_safe)
        self.plain.is_traced = self._has_waited
        self.reasons: tuple[str, ...] = ()
        self.engines: list[Engine] = []
        self._paces: dict[Engine, float] = {}  # seconds for each unit of `_work`
        self._lock = threading.RLock()
        processors: list[Processor] = [] if gpu is None else [Gpu(gpu)]
        for processor in processors if options.must_use_gpu else [*processors, self.cpu]:
            if options.engine != "arrays":
                self.engines.append(MendedEngine(self.programs, processor, options.engine == "auto", self._turn))
                self._paces[self.engines[-1]] = 2e-10 if processor is self.cpu else 1e-11  # until one is measured
            if options.engine != "compiled":
                self.engines.append(self.plain if processor is self.cpu else CupyEngine(task, processor))
        self._auditors = {engine: audit.Auditor(task.uncut.forgiving, engine) for engine in self.engines}
        while self.engines[0].name == "compiled":
            if task.integrand.random:
                self._step_down(self.engines[0], "f gives different values for the same points")
            elif options.small and options.engine == "auto" and gpu is None:
                self._step_down(self.engines[0], payoff.SMALL)
            else:
                break

    @contextmanager
    def _turn(self) -> Iterator[None]:
        """At calling f on NumPy arrays."""
        with self.plain.turns:
            if self.cpu.stop[0]:
                raise InterruptedError
            yield

    def _step_down(self, engine: Engine, reason: str) -> None:
        with self._lock:
            if engine is self.engines[0]:
                if len(self.engines) == 1:
                    if self.options.engine == "compiled":
                        raise IntegrandError(f'f cannot be compiled: {reason}. Rewrite that, or pass engine="auto".')
                    raise DeviceError(f'f cannot run on {engine.device}: {reason}. Rewrite that, or pass device="cpu".')
                self.engines, self.reasons = self.engines[1:], tuple(dict.fromkeys([*self.reasons, reason]))

    def is_small(self, job: Job) -> bool:
        """Whether the job would not repay the GPU. Counts decide, so that the bits never vary."""
        engine = self.engines[0]
        if engine.device == "cpu":
            return False
        if engine.name == "arrays" or self.options.small:
            return job.indices * self.task.domain.dim <= SMALL_FOR_GPU["arrays"]
        with self._on_trial(engine):
            return bool(self._why_wait(job)) or _work(engine, job) < SMALL_FOR_GPU["compiled"]
        return self.is_small(job)

    def _why_wait(self, job: Job) -> str | None:
        """If this job is not worth a kernel, though a later one may be."""
        return payoff.why_unrepaid(self.programs, job) if self.options.engine == "auto" else None

    def _has_waited(self, job: Job) -> bool:
        """Of a job that NumPy does: whether that is for want of a return, and not for want of a kernel."""
        return self.engines[0].name == "compiled" and not self._is_tiny(job)

    def _info(self, engine: Engine, job: Job) -> EngineInfo:
        reasons = self.reasons
        if engine is self.plain and self._has_waited(job) and (reason := self._why_wait(job)):
            reasons += (reason,)
        if isinstance(engine, MendedEngine) and engine.has_mended:
            reasons += (MENDED,)
        return EngineInfo(engine.name, engine.device, reasons, self._small, self.task.forgave.is_set)

    def _is_tiny(self, job: Job) -> bool:
        return job.evaluations * self.task.domain.dim <= TINY_JOB

    def engine_for(self, job: Job) -> Engine:
        """The engine, made ready."""
        while True:
            engine = self.engines[0]
            free_choice = self.options.engine == "auto" and engine.device == "cpu"
            if free_choice and (engine is self.plain or self._is_tiny(job)):
                return self.plain
            try:
                if free_choice and (reason := why_no_kernels()):
                    raise Untraceable(reason)
                if free_choice and self._why_wait(job):
                    return self.plain
                engine.prepare(job)
            except Untraceable as error:
                self._step_down(engine, str(error))
            else:
                return engine

    def seconds(self, engine: Engine, job: Job) -> float | None:
        """That one thread or one GPU is expected to take, if anything is known."""
        return self._paces[engine] * _work(engine, job) if self._paces.get(engine) else None

    def _note_pace(self, engine: Engine, work: float, seconds: float) -> None:
        """A brief piece can only show that a kernel is quicker than was thought."""
        if engine.name == "compiled" and seconds < BRIEF_SECONDS:
            seconds = min(seconds, work * self._paces[engine])
        self._paces[engine] = seconds / work

    @contextmanager
    def _on_trial(self, engine: Engine) -> Iterator[None]:
        try:
            yield
        except Untraceable as error:
            if engine is self.plain:
                raise
            self._step_down(engine, str(error))

    def _audit(self, engine: Engine, job: Job, structure: Hashable, blocks: Blocks, sums: Sums) -> None:
        """Of a block whose sums are not finite, a group with a kept NaN, and the group that contributed most."""
        task, checkable = self.task.forgiving, engine is not self.plain and not self.task.integrand.random
        with self._lock, self._turn(), self._on_trial(engine), engine.processor.current():
            broken = sums.is_broken and audit.broken_block(job, engine, blocks)
            unlike, nan = broken and not audit.fault_in(task, job, broken), audit.nan_group(job, blocks, sums)
            if checkable and (unlike or (nan and not audit.agrees(task, job, engine, np.array([nan])))):
                raise Untraceable(f"the {engine.name} engine met NaN or infinity where NumPy does not")
            in_use = checkable and engine is self.engines[0]
            if in_use and not self._auditors[engine].passes(job, structure, blocks, sums):
                raise Untraceable(f"the {engine.name} engine's values differ from those of f on NumPy arrays")

    def compute(self, job: Job, first: int, count: int, wait: bool = True) -> Pending:
        """Some blocks: whole streams, or one subtree of a stream. Without `wait`, a GPU may still be at them."""
        blocks, engine = job.blocks(first, count), self.engine_for(job)
        with self._on_trial(engine):
            structure, work = engine.prepare(job), _work(engine, job) * blocks.indices / job.indices
            elapsed, started = _stopwatch(engine), engine.sums(job, blocks)

            @cache
            def sums() -> Sums:
                found = started()
                self._note_pace(engine, work, elapsed())
                if self.cpu.stop[0]:
                    raise InterruptedError
                return found

            check = cache(lambda: self._audit(engine, job, structure, blocks, sums()))
            if wait or engine.device == "cpu":
                sums()
                if self._lock.acquire(blocking=False):  # else another thread is auditing, and this one has better to do
                    try:
                        check()
                    finally:
                        self._lock.release()

            def audited() -> Piece:
                with self._on_trial(engine):
                    check()
                if engine not in (self.engines[0], self.plain):
                    return self.compute(job, first, count)()
                return sums(), self._info(engine, job)

            return audited
        return self.compute(job, first, count)
