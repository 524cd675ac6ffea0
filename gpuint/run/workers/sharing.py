"""Sharing a job's blocks among workers. How they are shared depends on the clock; the sums do not."""

import math
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Future, wait
from dataclasses import dataclass
from typing import Protocol

from gpuint.deadline import TICK
from gpuint.engines.fallback import EngineInfo, Pending
from gpuint.estimation.job import Job
from gpuint.estimation.sums import Tree

EXECUTOR_BROKE = "the executor broke, so the run ended in this process"


@dataclass(eq=False)
class Portion:
    """What has been done of a job, and by which engine."""

    tree: Tree
    info: EngineInfo | None = None


class Workers(Protocol):
    def plan(self, job: Job, left: int) -> tuple[int, int]:
        """How many pieces of this job to have under way, and how many of the `left` blocks to put in the next."""

    def submit(self, job: Job, first: int, count: int) -> Future[Pending]: ...

    def watch(self) -> None:
        """Raises if the pieces under way will never come back."""

    def at_work(self) -> list[int]:
        """The threads of this process that have a piece."""

    def close(self) -> None: ...


def fair_size(left: int, width: int, least: float) -> int:
    """The most blocks for the next piece. Pieces shrink, down to `least`, so that `width` workers finish together."""
    return max(2 * left // (3 * width), math.ceil(least))


def share(work: Sequence[tuple[Job, Portion, range]], workers: Workers, tick: Callable[[], None]) -> None:
    """Add those blocks of each job to its portion, less the first ones that it has.

    The pieces of one job follow those of the last with no wait between. `tick` is called often, and may raise.
    """
    flight: deque[tuple[Future[Pending], Portion, int]] = deque()

    def receive() -> None:
        if flight[0][0].done() or wait([flight[0][0]], TICK).done:
            future, portion, size = flight.popleft()
            sums, info = future.result()()
            portion.info = info.after(portion.info)
            portion.tree.add(sums, size)
        else:
            workers.watch()

    try:
        for job, portion, blocks in work:
            sent = portion.tree.done
            while sent < len(blocks):
                room, wanted = workers.plan(job, len(blocks) - sent)
                if len(flight) < room:
                    size = portion.tree.next_count(sent, wanted, len(blocks))
                    flight.append((workers.submit(job, blocks[sent], size), portion, size))
                    sent += size
                if len(flight) >= room:
                    receive()
                    tick()
        while flight:
            receive()
            tick()
    finally:
        for future, _, _ in flight:
            future.cancel()
