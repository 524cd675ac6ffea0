"""Workers behind an executor: processes, Dask or MPI."""

import pickle
import secrets
import threading
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Future, InvalidStateError
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import cloudpickle

from gpuint.engines.ladder import Pending
from gpuint.job import Job
from gpuint.run.local import cores
from gpuint.run.sharing import Workers, fair_size
from gpuint.run.worker import Brief, work

PIECE_SECONDS = 0.5  # long beside the few milliseconds that a scheduler takes
SHARE_SECONDS = 0.1  # a shorter piece costs the scheduler more than the better balance gains
ATTEMPTS = 4


def _size(executor: Any) -> tuple[int, int]:
    """How many pieces can run at once: in all, and on one machine."""
    client = getattr(executor, "_client", executor)
    if hasattr(client, "nthreads"):
        hosts: dict[str, int] = {}
        for address, threads in client.nthreads().items():
            hosts[address.rpartition(":")[0]] = hosts.get(address.rpartition(":")[0], 0) + threads
        return max(sum(hosts.values()), 1), max(hosts.values(), default=1)
    count = getattr(executor, "num_workers", None) or getattr(executor, "_max_workers", None) or cores()
    return count, count


class RemoteWorkers:
    """If the executor breaks for good, `spare()` takes over here, so that the run still ends with the same sums."""

    def __init__(self, executor: Any, brief: Brief, spare: Callable[[], Workers]) -> None:
        self.executor, (self.width, neighbours) = executor, _size(executor)
        self._send = partial(executor.submit, pure=False) if hasattr(executor, "nthreads") else executor.submit
        try:
            self._brief = cloudpickle.dumps(replace(brief, neighbours=neighbours))
        except Exception as error:
            raise TypeError(
                f"f cannot be sent to the executor ({error}). Open files and connections inside f."
            ) from error
        self._call, self._briefs_due = secrets.token_hex(8), self.width
        self._parcel: tuple[Job, bytes] | None = None
        self._spare, self._lock = spare, threading.Lock()
        self._local: Workers | None = None
        self.pace: float | None = None

    def plan(self, job: Job, left: int) -> tuple[int, int]:
        if self._local:
            with self._lock:
                return self._local.plan(job, left)
        if self._parcel is None or self._parcel[0] is not job:
            self._parcel, self.width = (job, cloudpickle.dumps(job)), _size(self.executor)[0]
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

        def settle(outcome: Any) -> None:
            with suppress(InvalidStateError):  # the round was given up meanwhile
                if isinstance(outcome, BaseException):
                    result.set_exception(outcome)
                else:
                    result.set_result(lambda: outcome)  # its worker has audited it

        def run_here() -> None:
            try:
                with self._lock:
                    self._local = self._local or self._spare()
                    self._local.plan(job, count)
                    sums, ran = self._local.submit(job, first, count).result()()
                settle(
                    (sums, replace(ran, reasons=(*ran.reasons, "the executor broke, so the run ended in this process")))
                )
            except Exception as error:
                settle(error)

        def receive(attempt: int, sent: Any) -> None:
            if result.cancelled():
                return
            try:
                reply = sent.result()
                outcome = reply and pickle.loads(reply)
            except BaseException as error:  # of the cluster, cancellation included: f's own come pickled
                send(attempt + 1, True) if attempt < ATTEMPTS else settle(error)
                return
            if outcome is None:
                send(attempt, True)
            elif isinstance(outcome, tuple):
                self.pace = outcome[2] / job.evaluations_in(count)
                settle(outcome[:2])
            else:
                settle(outcome)

        def send(attempt: int, with_brief: bool) -> None:
            try:
                sent = self._send(work, self._call, self._brief if with_brief else None, parcel, first, count)
            except BrokenExecutor:
                threading.Thread(target=run_here, daemon=True).start()
            except Exception as error:
                settle(error)
            else:
                result.add_done_callback(lambda _: result.cancelled() and sent.cancel())
                # Not in the executor's own thread, which may hold a lock that sending again needs.
                sent.add_done_callback(
                    lambda _: threading.Thread(target=receive, args=(attempt, sent), daemon=True).start()
                )

        self._briefs_due -= 1
        send(1, self._briefs_due >= 0)
        return result

    def close(self) -> None:
        if self._local:
            self._local.close()
