"""One call, from checked options to a result."""

import secrets
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from gpuint import backend, checks, deadline
from gpuint.engines.fallback import EngineOptions
from gpuint.errors import ConvergenceWarning, DeviceWarning, ReliabilityWarning
from gpuint.estimation.job import Task
from gpuint.estimation.state import Goal, Run
from gpuint.methods.base import Method
from gpuint.result import Result
from gpuint.run import watchdog
from gpuint.run.checkpoint import Checkpoint
from gpuint.run.driver import Driver
from gpuint.run.notice import FallbackNotice
from gpuint.run.outcome import engine_of
from gpuint.run.progress import Progress
from gpuint.run.workers.local import LocalWorkers, fallbacks_for, why_no_gpu
from gpuint.run.workers.sharing import Workers

SMALL_RUN = 1 << 16  # coordinates that NumPy gets through sooner than a kernel is even traced and checked


def seed_of(seed: Any) -> int | None:
    """A seed in any of its forms, as the integer that repeats it."""
    if isinstance(seed, np.random.SeedSequence):
        return int.from_bytes(seed.generate_state(4).astype("<u4").tobytes(), "little")
    if isinstance(seed, np.random.Generator):
        return int(seed.integers(1 << 63))
    if seed is not None and not isinstance(seed, int | np.integer):
        raise TypeError(f"seed is {seed!r}: pass an int, a SeedSequence or a Generator.")
    return None if seed is None else checks.whole("seed", seed, 0)


@dataclass
class Session:
    """Where and how a call runs, as opposed to what it computes."""

    seed: Any = None
    device: backend.Device = "auto"
    engine: str = "auto"
    threads: int | None = None
    timeout: float | None = None
    executor: Any = None
    checkpoint: Any = None
    progress: bool | str = "auto"
    quiet: bool = False  # the caller passes the result's warnings on

    def __post_init__(self) -> None:
        self.began, self.seed = time.perf_counter(), seed_of(self.seed)
        checks.choice("engine", self.engine, ("auto", "compiled", "arrays"))
        checks.choice("progress", self.progress, ("auto", True, False))
        self.threads = None if self.threads is None else checks.whole("threads", self.threads, 1, 4096)
        self.timeout = None if self.timeout is None else checks.number("timeout", self.timeout)
        if self.executor is not None and not hasattr(self.executor, "submit"):
            raise TypeError(f"executor is {self.executor!r}: pass a concurrent.futures.Executor or a Dask Client.")
        if (
            self.checkpoint is not None
            and not isinstance(self.checkpoint, str)
            and not hasattr(self.checkpoint, "__fspath__")
        ):
            raise TypeError(f"checkpoint is {self.checkpoint!r}: pass the path of a file.")
        if self.checkpoint is not None and Path(self.checkpoint).is_dir():
            raise ValueError(f"checkpoint is the folder {self.checkpoint}: pass the path of a file.")
        self.device = backend.requested(self.device)
        backend.names(self.device)
        self.gpus = () if self.executor is not None else backend.gpus(self.device)  # a worker finds its own

    def _workers(self, task: Task, goal: Goal) -> Workers:
        small = goal.n is not None and goal.n * task.domain.dim <= SMALL_RUN
        must_use_gpu = backend.names(self.device)[0].startswith("cuda")
        options = EngineOptions(self.engine, small, must_use_gpu, thread_safe=(self.threads or 1) > 1)
        if self.executor is None:
            return LocalWorkers(fallbacks_for(task, options, self.gpus), self.threads)
        from gpuint.run.workers.remote import RemoteWorkers
        from gpuint.run.workers.worker import WorkerConfig

        config = WorkerConfig(task, options, self.device, self.threads, 1)
        return RemoteWorkers(
            self.executor,
            config,
            lambda: LocalWorkers(fallbacks_for(task, options, backend.gpus(self.device)), self.threads),
        )

    def driver(self, task: Task, method: Method, goal: Goal) -> Driver:
        run = Run(task, goal, secrets.randbits(63) if self.seed is None else self.seed, method.remedy)
        run.method = method.name
        checkpoint = Checkpoint(self.checkpoint, run, method)
        if self.seed not in (None, run.seed):
            raise checkpoint.refuse("seed", run.seed, self.seed)
        if goal.n is not None and goal.n < run.spent:
            raise ValueError(
                f"n is {goal.n:,}, but checkpoint {self.checkpoint} holds {run.spent:,} evaluations. Raise n."
            )
        run.finished = run.finished if run.finished == goal else None
        notice = FallbackNotice(task, self.engine, expects_gpu=bool(self.gpus))
        return Driver(run, self._workers(task, goal), checkpoint, Progress(self.progress), notice)

    @contextmanager
    def in_time(self) -> Iterator[None]:
        """For a whole call, as f is tried before the run begins."""
        try:
            with watchdog.watching(self.timeout and self.began + self.timeout, watchdog.PATIENCE_AT_FIRST):
                yield
        except deadline.OutOfTime:
            deadline.check()  # the time may be that of a call around this one
            raise TimeoutError("a call of f had not returned long after the timeout. Does its loop end?") from None

    def run(self, task: Task, method: Method, goal: Goal, stacklevel: int) -> Result:
        driver = self.driver(task, method, goal)
        result = driver.drive(method, self.began, self.timeout)
        if warning := driver.run.engines and why_no_gpu(self.gpus, engine_of(driver.run)):
            warnings.warn(warning, DeviceWarning, stacklevel=stacklevel)
        for message in () if self.quiet else result.warnings:
            cut_short = not result.converged and message is result.warnings[-1]
            warnings.warn(message, ConvergenceWarning if cut_short else ReliabilityWarning, stacklevel=stacklevel)
        return result
