"""Jobs: what methods ask for and engines compute."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from scipy.special import logsumexp

from gpuint.compiler.outputs import Output
from gpuint.compiler.primitives import GROUP, Array, Index
from gpuint.errors import UNDEFINED
from gpuint.estimation.integrand import Integrand
from gpuint.estimation.sums import MARK, marked_group, unmarked
from gpuint.maps.base import Domain, Sample
from gpuint.units import Units

MAX_BLOCK = 1 << 16


@dataclass(frozen=True, eq=False)
class Task:
    """What stays the same through a whole call."""

    integrand: Integrand
    domain: Domain
    dtype: np.dtype[Any]

    def units(self) -> Units:
        return {**self.domain.units(), **self.integrand.units()}

    def _log_values(self, x: Array) -> Array:
        integrand = self.integrand
        try:
            terms = integrand(x)
        except UNDEFINED:  # halving finds the points to blame
            if len(x) <= 1:
                return np.full(1, np.nan)
            return np.concatenate([self._log_values(half) for half in np.array_split(x, 2)])
        logs: Array = 0 if terms.factor is None else np.log(np.abs(terms.factor))
        logs = logs + (0 if terms.log is None else terms.log)
        logs = logs[:, -1:] if integrand.density else logs[:, : integrand.form.outputs]
        return logs[:, 0] if logs.shape[1] == 1 else logsumexp(2 * logs, axis=1) / 2

    def log_size(self, sample: Sample) -> Array:
        """The logarithm of |f| times the weight, over all of f's outputs; under a density, of the density.

        Where f is undefined, it counts as no mass: a search may stray where f overflows, or land on its pole.
        """
        with np.errstate(all="ignore"):
            size = (
                self._log_values(sample.x)
                + (0 if sample.log_weight is None else sample.log_weight)
                + (0 if sample.weight is None else np.log(np.abs(sample.weight)))
            )
        return np.where(size < np.inf, size, -np.inf).astype(float)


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

    def around(self, peaks: Array, laps: int | None = None) -> Index:
        """The indices that may have given the largest of the streams' peaks: a group for each lap of the mark."""
        sizes, marks = unmarked(peaks)
        stream = int(np.argmax(sizes))
        groups = np.arange(marked_group(marks[stream], self.start), self.stop, (MARK + 1) * GROUP)[:laps]
        indices = np.clip(groups[:, None] + np.arange(GROUP), self.start, self.stop - 1).ravel()
        return Index.of(np.full(len(indices), stream), indices)

    def blocks(self, first: int, count: int) -> Array:
        """Rows of (stream, start, stop), counting the blocks of one stream after another."""
        stream, block = np.divmod(np.arange(first, first + count), self.blocks_a_stream)
        start = self.start + block * self.block
        return np.stack([stream, start, np.minimum(start + self.block, self.stop)], axis=1)
