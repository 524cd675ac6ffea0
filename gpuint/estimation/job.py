"""Jobs: what methods ask for and engines compute."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy.special import logsumexp

from gpuint.compiler.calculus.constants import constant_elements
from gpuint.compiler.ir.graph import Graph
from gpuint.compiler.outputs import Output
from gpuint.compiler.primitives import GROUP, Array, Index
from gpuint.compiler.program import tracing
from gpuint.compiler.trace.tracer import Tracer
from gpuint.errors import UNDEFINED, Untraceable
from gpuint.estimation.integrand import Integrand
from gpuint.estimation.sums import MARK, marked_group, unmarked
from gpuint.maps.base import Domain, Sample
from gpuint.units import Units

MAX_BLOCK = 1 << 16
SECTIONS = 512  # at least, in a job with more blocks than that


def log_weighted(logs: Array, sample: Sample) -> Array:
    logs = logs if sample.log_weight is None else logs + sample.log_weight
    return logs if sample.weight is None else logs + np.log(np.abs(sample.weight))


def where_defined(function: Callable[[Array], Array], x: Array, missing: Array) -> Array:
    """`function(x)`, with the row `missing` for each point at which it is undefined. Halving finds those."""
    try:
        return function(x)
    except UNDEFINED:
        if len(x) <= 1:
            return missing
        return np.concatenate([where_defined(function, half, missing) for half in np.array_split(x, 2)])


class Flag:
    is_set = False

    def set(self) -> None:
        self.is_set = True


@dataclass(frozen=True, eq=False)
class Task:
    """What stays the same through a whole call."""

    integrand: Integrand
    domain: Domain
    dtype: np.dtype[Any]
    summed: bool = True  # the result is the integral of f, so that plain points estimate it and the usual checks apply
    forgives: bool = False  # a failure of f far out in a tail. Engines turn to that once they have met one
    forgave: Flag = field(default_factory=Flag)  # which all copies share

    @property
    def is_peaked(self) -> bool:
        """Whether f must fall away from some mode, as its logarithm or an infinite region shows."""
        return self.integrand.logarithmic or not (
            self.domain.is_distribution or np.isfinite(self.domain.bounds()).all()
        )

    def units(self) -> Units:
        return {**self.domain.units(), **self.integrand.units()}

    @cached_property
    def uncut(self) -> "Task":
        """Whose functions get each batch as it is."""
        return replace(self, integrand=replace(self.integrand, any_length=True))

    @cached_property
    def forgiving(self) -> "Task":
        return replace(self, forgives=True)

    @cached_property
    def zero_components(self) -> Array:
        """Those that are zero at every point, as far as f's graph shows."""
        graph = Graph(self.dtype)
        with suppress(Untraceable), tracing():
            if (factor := self.integrand(Tracer.input(graph, "x", self.domain.shape)).factor) is not None:
                return constant_elements(graph, factor.node) == 0
        return np.zeros(self.integrand.form.components, bool)

    def _log_values(self, x: Array) -> Array:
        integrand = self.integrand
        logs = integrand(x).log_sizes(slice(-1, None) if integrand.density else slice(integrand.form.outputs))
        return logs[:, 0] if logs.shape[1] == 1 else logsumexp(2 * logs, axis=1) / 2

    def log_sizes(self, sample: Sample) -> Array:
        """The logarithm of each component's size times the weight, (n, m). It is NaN where f is undefined."""
        missing = np.full((1, self.integrand.form.components), np.nan)
        logs = where_defined(lambda x: self.integrand(x).log_sizes(slice(None)), sample.x, missing)
        return log_weighted(logs.T, sample).T.astype(float)

    def traced_log_size(self, sample: Sample) -> Array:
        return log_weighted(self._log_values(sample.x), sample)

    def log_size(self, sample: Sample) -> Array:
        """The logarithm of |f| times the weight, over all of f's outputs; under a density, of the density.

        Where f is undefined, it counts as no mass: a search may stray where f overflows, or land on its pole.
        """
        with np.errstate(all="ignore"):
            size = log_weighted(where_defined(self._log_values, sample.x, np.full(1, np.nan)), sample)
        return np.where(size < np.inf, size, -np.inf).astype(float)


class Plan(Protocol):
    """Array code from indices to sums. A plan is a tree of dataclasses, whose arrays become kernel arguments."""

    @property
    def evaluations(self) -> int:
        """Of the integrand, for each index."""

    def draw(self, task: Task, at: Index) -> Sequence[Sample]: ...

    def tally(self, task: Task, samples: Sequence[Sample], at: Index) -> dict[str, Output]: ...


class Blocks(NamedTuple):
    """The indices from `start` to `stop`, of `streams` streams from `stream` on, in blocks of `size`."""

    stream: int
    streams: int
    start: int
    stop: int
    size: int

    @classmethod
    def spanning(cls, table: Array) -> "Blocks":
        """The inverse of `table`."""
        (stream, start, end), (last, _, stop) = table[0].tolist(), table[-1].tolist()
        return cls(stream, last - stream + 1, start, stop, end - start)

    @property
    def a_stream(self) -> int:
        return -(-(self.stop - self.start) // self.size)

    @property
    def total(self) -> int:
        return self.streams * self.a_stream

    @property
    def indices(self) -> int:
        return self.streams * (self.stop - self.start)

    def table(self) -> Array:
        """A row of (stream, start, stop) for each block, one stream after another."""
        stream, block = np.divmod(np.arange(self.total), self.a_stream)
        start = self.start + block * self.size
        return np.stack([self.stream + stream, start, np.minimum(start + self.size, self.stop)], axis=1)

    def halves(self) -> tuple["Blocks", "Blocks"]:
        if half := self.streams // 2:
            return self._replace(streams=half), self._replace(stream=self.stream + half, streams=self.streams - half)
        middle = self.start + self.a_stream // 2 * self.size
        return self._replace(stop=middle), self._replace(start=middle)


class Outlook(NamedTuple):
    """What a kernel for a job's plan would be used for."""

    evaluations: int  # in the whole run, as far as can be foreseen
    adapting: bool
    by_rule: bool = False  # which often ends within a round or two


@dataclass(frozen=True, eq=False)
class Job:
    """A plan, on the indices from `start` to `stop` of each of some streams, in blocks of `block` indices."""

    plan: Plan
    streams: int
    start: int
    stop: int
    block: int
    outlook: Outlook | None = field(default=None, compare=False)  # no part of what the job is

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

    @property
    def section(self) -> int:
        """The blocks that give one peak between them, a power of two: a GPU need not send back a number for each."""
        return 1 << max((self.streams * self.blocks_a_stream // SECTIONS).bit_length() - 1, 0)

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

    def blocks(self, first: int, count: int) -> Blocks:
        """Whole streams, or part of one, counting the blocks of one stream after another."""
        stream, block = divmod(first, self.blocks_a_stream)
        start, streams = self.start + block * self.block, max(count // self.blocks_a_stream, 1)
        return Blocks(stream, streams, start, min(start + count * self.block, self.stop), self.block)
