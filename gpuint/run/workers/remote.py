"""Workers behind an executor: processes, Dask or MPI."""

import pickle
import secrets
import threading
import warnings
from collections import Counter
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Future, InvalidStateError, wait
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, NoReturn

from gpuint.deadline import TICK, in_thread
from gpuint.engines.fallback import Pending, Piece
from gpuint.errors import DeviceWarning
from gpuint.estimation.job import Job
from gpuint.maps.marginals import pickling
from gpuint.run.workers.failure import Failure
from gpuint.run.workers.local import cores
from gpuint.run.workers.sharing import EXECUTOR_BROKE, Workers, fair_size
from gpuint.run.workers.worker import Reply, WorkerConfig, work

PIECE_SECONDS = 0.5  # long beside the few milliseconds that a scheduler takes
SHARE_SECONDS = 0.1  # a shorter piece costs the scheduler more than the better balance gains
ATTEMPTS = 4


def _aside(function: Callable[..., Any], *args: Any) -> Future[Any]:
    """Call it in a thread that nobody need wait for: a call to a Dask client that closes meanwhile may never return."""
    return in_thread(partial(function, *args), daemon=True)


class RemoteWorkers:
    """If a pool breaks for good, `spare()` takes over here, so that the run still ends with the same sums.

    If Dask's scheduler is lost, the call ends: one process would be no stand-in for a cluster.
    """

    def __init__(self, executor: Any, config: WorkerConfig, spare: Callable[[], Workers]) -> None:
        client = getattr(executor, "_client", executor)
        self.executor, self._dask = executor, client if hasattr(client, "nthreads") else None
        self.width, neighbours = self._size()
        self._send = partial(executor.submit, pure=False) if hasattr(executor, "nthreads") else executor.submit
        try:
            self._config = pickling.dumps(replace(config, neighbours=neighbours))
        except Exception as error:
            raise TypeError(
                f"f cannot be sent to the executor ({error}). Open files and connections inside f."
            ) from error
        self._call, self._configs_due = secrets.token_hex(8), self.width
        self._parcel: tuple[Job, bytes] | None = None
        self._spare, self._lock = spare, threading.Lock()
        self._local: Workers | None = None
        self._warned: set[str] = set()
        self.pace: float | None = None

    def watch(self) -> None:
        """A client closes itself when it cannot reach its scheduler again, and then calls nothing back."""
        if self._dask is not None and self._dask.status in ("closing", "closed"):
            raise ConnectionError(
                "executor is a Dask client that was closed, or has lost its scheduler. "
                "Repeat the call with a new one; with checkpoint=, it resumes."
            )

    def _raise(self, error: BaseException) -> NoReturn:
        """The cluster's error, or the loss that lies behind it."""
        try:
            raise error
        finally:
            self.watch()

    def _size(self) -> tuple[int, int]:
        """How many pieces can run at once: in all, and on one machine."""
        if self._dask is None:
            count = getattr(self.executor, "num_workers", None) or getattr(self.executor, "_max_workers", 0) or cores()
            return count, count
        answer = _aside(self._dask.nthreads)
        while not wait([answer], TICK).done:
            self.watch()
        if error := answer.exception():
            self._raise(error)
        hosts: Counter[str] = Counter()
        for address, threads in answer.result().items():
            hosts[address.rpartition(":")[0]] += threads
        return max(hosts.total(), 1), max(hosts.values(), default=1)

    def _accept(self, reply: Reply) -> Piece:
        """In the caller's thread. The worker has audited the piece."""
        if reply.warning and reply.warning not in self._warned:
            self._warned.add(reply.warning)
            warnings.warn(f"on a worker, {reply.warning}", DeviceWarning, stacklevel=2)
        return reply.sums, reply.ran

    def plan(self, job: Job, left: int) -> tuple[int, int]:
        if self._local:
            with self._lock:
                return self._local.plan(job, left)
        if self._parcel is None or self._parcel[0] is not job:
            self._parcel, self.width = (job, pickling.dumps(job)), self._size()[0]
        total = (self.pace or 0) * job.evaluations
        blocks = job.streams * job.blocks_a_stream
        size = -(-blocks // max(self.width, int(total / PIECE_SECONDS)))
        if total:
            size = min(size, fair_size(left, self.width, blocks * SHARE_SECONDS / total))
        return 3 * self.width, size

    def submit(self, job: Job, first: int, count: int) -> Future[Pending]:
        result: Future[Pending] = Future()
        assert self._parcel is not None
        parcel = self._parcel[1]

        def settle(outcome: Pending | Exception) -> None:
            with suppress(InvalidStateError):  # the round was given up meanwhile
                if isinstance(outcome, Exception):
                    result.set_exception(outcome)
                else:
                    result.set_result(outcome)

        def run_here() -> None:
            try:
                with self._lock:
                    self._local = self._local or self._spare()
                    self._local.plan(job, count)
                    sums, ran = self._local.submit(job, first, count).result()()
                ran = replace(ran, reasons=(*ran.reasons, EXECUTOR_BROKE))
                settle(lambda: (sums, ran))
            except Exception as error:
                settle(error)

        def receive(attempt: int, sent: Any) -> None:
            if result.cancelled():
                return
            try:
                pickled = sent.result()
                reply = pickled and pickle.loads(pickled)
                if isinstance(reply, Failure):
                    return settle(reply.exception())
            except BaseException as error:  # of the cluster, cancellation included: f's own come pickled
                return send(attempt + 1, True) if attempt < ATTEMPTS else settle(partial(self._raise, error))
            if reply is None:
                return send(attempt, True)
            self.pace = reply.seconds / job.evaluations_in(count)
            settle(partial(self._accept, reply))

        def send(attempt: int, with_config: bool) -> None:
            try:
                sent = self._send(work, self._call, self._config if with_config else None, parcel, first, count)
                # Not in the executor's own thread, which may hold a lock that sending again needs.
                sent.add_done_callback(lambda _: _aside(receive, attempt, sent))
            except BrokenExecutor:
                _aside(run_here)
            except Exception as error:
                settle(partial(self._raise, error))
            else:
                cancel = sent.cancel if self._dask is None else partial(_aside, sent.cancel)
                result.add_done_callback(lambda _: result.cancelled() and cancel())

        self._configs_due -= 1
        send(1, self._configs_due >= 0)
        return result

    def at_work(self) -> list[int]:
        return self._local.at_work() if self._local else []

    def close(self) -> None:
        if self._local:
            self._local.close()
