"""The choice of engine: the fastest that can run a job, and gives NumPy's answer."""

import threading
import time
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from gpuint.compiler.cpu.jit import why_no_kernels
from gpuint.compiler.primitives import Array
from gpuint.engines import audit
from gpuint.engines.arrays import ArraysEngine
from gpuint.engines.base import Engine, Processor
from gpuint.engines.compiled import CompiledEngine
from gpuint.engines.cpu import Cpu
from gpuint.engines.cuda import Gpu
from gpuint.errors import DeviceError, IntegrandError, Untraceable
from gpuint.estimation.job import Job, Task
from gpuint.estimation.sums import Sums

TINY_JOB = 1024  # coordinates that NumPy finishes before a kernel is traced
_LEFT_TO_NUMPY = (
    "the {} engine met NaN or infinity where NumPy does not, as when f catches an error from math, "
    "casts NaN to an integer, or overflows a complex function"
)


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

    def after(self, earlier: "EngineInfo | None") -> "EngineInfo":
        """With the devices and the reasons of other work."""
        if earlier is None or earlier == self:
            return self
        devices = {*self.device.split(","), *(earlier.device.split(",") if earlier.engine == self.engine else ())}
        return EngineInfo(self.engine, ",".join(sorted(devices)), tuple(dict.fromkeys(earlier.reasons + self.reasons)))


Piece = tuple[Sums, EngineInfo]
Pending = Callable[[], Piece]  # hands a piece over, once its engine has passed the audit


class EngineFallback:
    """Steps down from compiled to arrays, and from a GPU to the CPU, and never back up."""

    def __init__(self, task: Task, options: EngineOptions, gpu: int | None = None) -> None:
        self.task, self.options, self.cpu = task, options, Cpu()
        self.plain = ArraysEngine(task, self.cpu, options.thread_safe)
        self.reasons: tuple[str, ...] = ()
        self.engines: list[Engine] = []
        self.pace: float | None = None  # seconds an evaluation, in the last piece
        self._audited: dict[Hashable, bool] = {}  # whether a point that counted was among those checked
        self._lock = threading.RLock()
        processors: list[Processor] = [] if gpu is None else [Gpu(gpu)]
        for processor in processors if options.must_use_gpu else [*processors, self.cpu]:
            if options.engine != "arrays":
                self.engines.append(CompiledEngine(task, processor, picky=options.engine == "auto"))
            if options.engine != "compiled":
                self.engines.append(self.plain if processor is self.cpu else ArraysEngine(task, processor))
        while self.engines[0].name == "compiled":
            if task.integrand.random:
                self._step_down(self.engines[0], "f gives different values for the same points")
            elif options.small and options.engine == "auto" and gpu is None:
                self._step_down(self.engines[0], "the run is too small to repay compiling")
            else:
                break

    def _step_down(self, engine: Engine, reason: str) -> None:
        with self._lock:
            if engine is self.engines[0]:
                if len(self.engines) == 1:
                    if self.options.engine == "compiled":
                        raise IntegrandError(f'f cannot be compiled: {reason}. Rewrite that, or pass engine="auto".')
                    raise DeviceError(f'f cannot run on {engine.device}: {reason}. Rewrite that, or pass device="cpu".')
                self.engines, self.reasons = self.engines[1:], tuple(dict.fromkeys([*self.reasons, reason]))
                self._audited, self.pace = {}, None

    def engine_for(self, job: Job) -> Engine:
        """The engine, made ready."""
        while True:
            engine = self.engines[0]
            free_choice = self.options.engine == "auto" and engine.device == "cpu"
            if free_choice and (engine is self.plain or job.evaluations * self.task.domain.dim <= TINY_JOB):
                return self.plain
            try:
                if free_choice and (reason := why_no_kernels()):
                    raise Untraceable(reason)
                engine.prepare(job)
            except Untraceable as error:
                self._step_down(engine, str(error))
            else:
                if self.pace is None and isinstance(engine, CompiledEngine):
                    seconds = engine.kernels.cost * (2e-10 if engine.device == "cpu" else 1e-11)
                    self.pace = seconds / job.plan.evaluations
                return engine

    @contextmanager
    def _on_trial(self, engine: Engine) -> Iterator[None]:
        try:
            yield
        except Untraceable as error:
            if engine is self.plain:
                raise
            self._step_down(engine, str(error))

    def _audit(self, engine: Engine, job: Job, bad: Array, nan: list[int] | None, top: list[int] | None) -> None:
        """Of the blocks whose sums are not finite, a group with a kept NaN, and the group that contributed most."""
        checkable = engine is not self.plain and not self.task.integrand.random
        with self._lock, self._on_trial(engine), engine.processor.current():
            unlike = len(bad) and not audit.fault_in(self.task, job, bad[0])
            if checkable and (unlike or (nan and not audit.agrees(self.task, job, engine, np.array([nan])))):
                raise Untraceable(_LEFT_TO_NUMPY.format(engine.name))
            if not checkable or engine is not self.engines[0]:
                return
            structure = engine.prepare(job)
            if self._audited.get(structure):
                return
            if top or structure not in self._audited:
                for check in audit.spot_checks(job, top, engine.device != "cpu"):
                    if not audit.agrees(self.task, job, engine, check):
                        raise Untraceable(f"the {engine.name} engine's values differ from those of f on NumPy arrays")
            self._audited[structure] = top is not None

    def compute(self, job: Job, first: int, count: int) -> Pending:
        """Some blocks, which are whole streams or one subtree of a stream."""
        blocks, engine = job.blocks(first, count), self.engine_for(job)
        with self._on_trial(engine):
            began = time.perf_counter()
            found = engine.rows(job, blocks)
            self.pace = (time.perf_counter() - began) / job.evaluations_in(count)
            if self.cpu.stop[0]:
                raise InterruptedError
            bad = blocks[~np.isfinite(found.rows[:, : found.layout.added]).all(axis=1)]
            top = None if self._audited.get(engine.prepare(job)) else audit.top_group(job, blocks, found)
            sums = Sums.of(found.layout, found.rows, found.kept, max(count // job.blocks_a_stream, 1))
            check = cache(partial(self._audit, engine, job, bad, audit.nan_group(job, blocks, found), top))
            if self._lock.acquire(blocking=False):  # else another thread is auditing, and this one has better to do
                try:
                    check()
                finally:
                    self._lock.release()

            def audited() -> Piece:
                check()
                if engine is not self.engine_for(job):
                    return self.compute(job, first, count)()
                return sums, EngineInfo(engine.name, engine.device, self.reasons)

            return audited
        return self.compute(job, first, count)
