"""Workers in this process: the CPU's threads, or one thread for each GPU."""

import contextvars
import math
import os
import queue
import threading
from concurrent import futures
from concurrent.futures import Executor, Future, wait

from gpuint import deadline
from gpuint.engines.base import Engine
from gpuint.engines.fallback import MENDED, EngineFallback, EngineInfo, EngineOptions, Pending
from gpuint.engines.payoff import UNREPAID
from gpuint.estimation.job import Job, Task
from gpuint.run.watchdog import stop_stuck_calls
from gpuint.run.workers.sharing import fair_size

# A GPU's piece is one launch, well within a watchdog's two seconds. Short pieces would starve NumPy's batches.
PIECE_SECONDS = {"cpu": 0.15, "cuda": 0.15, "arrays": 0.4}
HANDOVER_SECONDS = 4e-4  # of Python, under the GIL, for each piece that another thread takes
SHARE_SECONDS = 5e-3  # a shorter piece costs more in Python than the better balance gains
QUEUED = 8  # short pieces on a GPU before the host waits: together, no longer than one long piece


# Starting a thread costs as much as a small call. A pool serves one call at a time, so nested calls cannot deadlock.
_SPARE_POOLS: dict[int, Executor] = {}
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_SPARE_POOLS.clear)


def _borrow(size: int) -> Executor:
    # Looked up late, since importing it fails once the main thread has ended.
    return _SPARE_POOLS.pop(size, None) or futures.ThreadPoolExecutor(size, "gpuint")


def cores(pid: int = 0) -> int:
    """That a process may use; by default, this one."""
    return len(os.sched_getaffinity(pid)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def fallbacks_for(task: Task, options: EngineOptions, gpus: tuple[int, ...]) -> list[EngineFallback]:
    return [EngineFallback(task, options, gpu) for gpu in gpus] or [EngineFallback(task, options)]


def why_no_gpu(gpus: tuple[int, ...], ran: EngineInfo) -> str | None:
    """A warning, if there were GPUs and the CPU did work that was meant for them."""
    unwanted = gpus and ran.device == "cpu" and not ran.small
    reasons = [reason for reason in ran.reasons if reason != MENDED and reason not in UNREPAID]
    return f"f runs on the CPU, not the GPU: {'; '.join(reasons)}." if unwanted else None


def threads_repaid(seconds: float, most: int) -> int:
    """On k threads a job takes seconds / k + k * HANDOVER_SECONDS, which is least at this k."""
    return most if seconds >= most**2 * HANDOVER_SECONDS else max(int(math.sqrt(seconds / HANDOVER_SECONDS)), 1)


def _piece_size(job: Job, width: int, total: float | None, seconds: float, unmeasured: int) -> int:
    """Blocks in a piece of at most `seconds`, or of `unmeasured` evaluations if the job's `total` time is not known."""
    pieces = job.evaluations // unmeasured if total is None else int(total / seconds) + 1
    return -(-job.streams * job.blocks_a_stream // max(width, pieces))


class LocalWorkers:
    """`watched` workers serve a user who may interrupt them."""

    def __init__(self, fallbacks: list[EngineFallback], threads: int | None, watched: bool = True) -> None:
        self.fallbacks, self.threads, self.watched = fallbacks, threads or cores(), watched
        self._inline, self._size = True, max(self.threads, len(fallbacks))
        self._busy: list[Future[Pending]] = []
        self._at_work: set[int] = set()
        self._pool: Executor | None = None
        self._host = fallbacks[0].host and LocalWorkers([fallbacks[0].host], threads, watched)
        self._alone = False  # no other thread can be had
        self._idle: queue.SimpleQueue[EngineFallback] = queue.SimpleQueue()
        for fallback in self.fallbacks * (self.threads if len(self.fallbacks) == 1 else 1):
            self._idle.put(fallback)

    def plan(self, job: Job, left: int) -> tuple[int, int]:
        if self._host and self.fallbacks[0].is_small(job):
            return self._host.plan(job, left)
        engine = self.fallbacks[0].engine_for(job)
        total = self.fallbacks[0].seconds(engine, job)
        room, size = self._on_cpu(engine, job, total, left) if engine.device == "cpu" else self._on_gpus(job, total)
        return room, engine.piece(job, size)

    def _on_gpus(self, job: Job, total: float | None) -> tuple[int, int]:
        """One GPU needs no thread, as its launches are queued."""
        count, seconds = len(self.fallbacks), PIECE_SECONDS["cuda"]
        self._inline = count == 1 or self._alone
        room = 4 * count if not self._inline else QUEUED if (total or 0) < seconds / QUEUED else 1
        return room, _piece_size(job, count, total, seconds, unmeasured=1 << 22)

    def _on_cpu(self, engine: Engine, job: Job, total: float | None, left: int) -> tuple[int, int]:
        compiled, blocks = engine.name == "compiled", job.streams * job.blocks_a_stream
        most = self.threads if compiled or self.fallbacks[0].options.thread_safe else 1
        width = most if total is None else threads_repaid(total, most)
        hurried = not compiled and deadline.is_set()  # nothing stops a call of f, so none may be long
        seconds = PIECE_SECONDS["cpu" if compiled or hurried else "arrays"]
        size = _piece_size(job, width, total, seconds, unmeasured=1 << 5 if hurried else 1 << 12)
        if total and width > 1:
            size = min(size, fair_size(left, width, blocks * SHARE_SECONDS / total))
        # Python can interrupt its own code, but a long kernel needs another thread to wait for it.
        long_kernel = compiled and self.watched and (total or 0) >= seconds
        self._inline = self._alone or (width == 1 and not long_kernel)
        beside = not self._inline or width < most  # this job need not wait for those before it in the round
        return 4 * most if beside else 1, size

    def _work(self, job: Job, first: int, count: int) -> Pending:
        fallback = self._idle.get()
        self._at_work.add(threading.get_ident())
        try:
            return fallback.compute(job, first, count)
        finally:
            self._at_work.discard(threading.get_ident())
            self._idle.put(fallback)

    def _hand_over(self, job: Job, first: int, count: int) -> Future[Pending]:
        self._pool = self._pool or _borrow(self._size)
        self._busy = [future for future in self._busy if not future.done()]
        self._busy.append(self._pool.submit(contextvars.copy_context().run, self._work, job, first, count))
        return self._busy[-1]

    def submit(self, job: Job, first: int, count: int) -> Future[Pending]:
        if self._host and self.fallbacks[0].is_small(job):
            return self._host.submit(job, first, count)
        if not self._inline:
            try:
                return self._hand_over(job, first, count)
            except RuntimeError:  # pools take no work once the main thread has ended
                self._alone = True
        future: Future[Pending] = Future()
        future.set_result(self.fallbacks[0].compute(job, first, count, wait=False))
        return future

    def watch(self) -> None:
        """Threads cannot get lost."""

    def at_work(self) -> list[int]:
        return [*self._at_work.copy(), *(self._host.at_work() if self._host else ())]

    def close(self) -> None:
        if self._host:
            self._host.close()
        for fallback in self.fallbacks:
            fallback.cpu.stop[0] = self.watched
        if self._pool:
            stop_stuck_calls(self.at_work, lambda: not wait(self._busy, 2 * deadline.TICK).not_done)
            _SPARE_POOLS.setdefault(self._size, self._pool)
