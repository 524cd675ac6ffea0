"""Sharing a job's blocks among workers. How they are shared depends on the clock; the sums do not."""

import math
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import Protocol

from gpuint.engines.fallback import EngineInfo, Pending
from gpuint.estimation.job import Job
from gpuint.estimation.sums import Tree

TICK = 0.1  # seconds between looks at the clock while waiting


class Workers(Protocol):
    def plan(self, job: Job, left: int) -> tuple[int, int]:
        """How many pieces of this job to have under way, and how many of the `left` blocks to put in the next."""

    def submit(self, job: Job, first: int, count: int) -> Future[Pending]: ...

    def watch(self) -> None:
        """Raises if the pieces under way will never come back."""

    def close(self) -> None: ...


def fair_size(left: int, width: int, least: float) -> int:
    """The most blocks for the next piece. Pieces shrink, down to `least`, so that `width` workers finish together."""
    return max(2 * left // (3 * width), math.ceil(least))


def share(
    job: Job, workers: Workers, tree: Tree, first: int, count: int, tick: Callable[[], None]
) -> EngineInfo | None:
    """Add `count` blocks to the tree, less those that it has. `tick` is called often, and may raise."""
    flight: deque[tuple[Future[Pending], int]] = deque()
    sent, ran = tree.done, None
    try:
        while tree.done < count:
            while sent < count:
                room, wanted = workers.plan(job, count - sent)
                if len(flight) >= room:
                    break
                size = tree.next_count(sent, wanted, count)
                flight.append((workers.submit(job, first + sent, size), size))
                sent += size
            if flight[0][0].done() or wait([flight[0][0]], TICK).done:
                future, size = flight.popleft()
                sums, latest = future.result()()
                ran = latest.after(ran)
                tree.add(sums, size)
            else:
                workers.watch()
            if tree.done < count:
                tick()
    finally:
        for future, _ in flight:
            future.cancel()
    return ran
