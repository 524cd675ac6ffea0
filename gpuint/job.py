"""Jobs: what methods ask for and engines compute."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from gpuint.compiler.outputs import Output
from gpuint.compiler.primitives import GROUP, Array, Index
from gpuint.integrand import Integrand
from gpuint.maps.base import Domain, Sample

MAX_BLOCK = 1 << 16


@dataclass(frozen=True, eq=False)
class Task:
    """What stays the same through a whole call."""

    integrand: Integrand
    domain: Domain
    dtype: np.dtype[Any]


class Plan(Protocol):
    """Array code from indices to sums. A plan is a tree of dataclasses, whose arrays become kernel arguments."""

    @property
    def evaluations(self) -> int:
        """Of the integrand, for each index."""

    def draw(self, task: Task, at: Index) -> Sequence[Sample]: ...

    def tally(self, task: Task, samples: Sequence[Sample], at: Index) -> dict[str, Output]: ...


@dataclass(frozen=True, eq=False)
class Job:
    """A plan, on the indices from `start` to `stop` of each of some streams, in blocks of `block` indices."""

    plan: Plan
    streams: int
    start: int
    stop: int
    block: int

    @classmethod
    def of(cls, plan: Plan, streams: int, start: int, stop: int, smallest: int = GROUP) -> "Job":
        """With about 256 blocks: enough to share out, and for their peaks to show the tail."""
        wanted = min(max(streams * (stop - start) // 256, smallest), MAX_BLOCK)
        return cls(plan, streams, start, stop, 1 << (wanted.bit_length() - 1))

    @property
    def indices(self) -> int:
        return self.streams * (self.stop - self.start)

    @property
    def evaluations(self) -> int:
        return self.indices * self.plan.evaluations

    @property
    def blocks_a_stream(self) -> int:
        return -(-(self.stop - self.start) // self.block)

    def evaluations_in(self, blocks: int) -> float:
        """On average."""
        return self.evaluations * blocks / (self.streams * self.blocks_a_stream)

    def blocks(self, first: int, count: int) -> Array:
        """Rows of (stream, start, stop), counting the blocks of one stream after another."""
        stream, block = np.divmod(np.arange(first, first + count), self.blocks_a_stream)
        start = self.start + block * self.block
        return np.stack([stream, start, np.minimum(start + self.block, self.stop)], axis=1)
