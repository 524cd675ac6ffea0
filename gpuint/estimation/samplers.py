"""Samplers: an estimate by a frozen transform and a kind of points, which can be refined with more of them."""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from gpuint.compiler.primitives import Table
from gpuint.estimation.estimate import Estimate, add, pooled, sudden_fall
from gpuint.estimation.floats import finite_or
from gpuint.estimation.plan import LEAST_STREAMS, PAIRS, REPLICATES
from gpuint.estimation.state import Run, Steps, together
from gpuint.maps.base import Transform
from gpuint.points.philox import Random
from gpuint.points.sobol import Sobol
from gpuint.points.strata import MAX_CELLS, Cells, Latin, cuts_for

LEAST = 32  # evaluations, in any sampler's first round
MOST_SUMS = 1 << 16  # over the streams of a job that need not have many
POINT_KINDS = ("sobol", "strata", "random")


def floor_power(n: float) -> int:
    """The largest power of two up to n, or 0."""
    return 1 << int(n).bit_length() >> 1


def replicates_for(budget: int | None) -> int:
    """16; or from 12 to 23, so that a power of two of points in each uses nearly all of a budget."""
    return 16 if budget is None or budget < 12 else budget // floor_power(budget // 12)


def _streams(run: Run, count: int, most: int) -> int:
    """For so many indices. Several show the covariances of many outputs, at no cost but a row of sums each."""
    form = run.task.integrand.form
    streams = min(most, count, max(MOST_SUMS // form.components, LEAST_STREAMS))
    return streams if form.linked is None and form.crossed < form.outputs > 1 and streams >= LEAST_STREAMS else 1


def fresh_sobol(run: Run, transform: Transform, streams: int, antithetic: bool = False) -> Sobol:
    words = run.words(2 * streams * transform.cube(run.task.domain) + 1)
    return Sobol(words[:1], Table(words[1:]), antithetic)


@dataclass(eq=False, kw_only=True)
class Sampler:
    transform: Any = None  # unless it has several
    estimate: Estimate | None = None
    spent: int = 0
    doubts: tuple[str, ...] = ()  # about its transform, from those who chose it
    growth = 2  # of its rounds, once they are long

    @property
    def transforms(self) -> list[Transform]:
        return [self.transform]

    @property
    def repeat_cost(self) -> int:
        """The evaluations that a frozen copy takes to give the same estimate."""
        return self.spent

    @property
    def lead(self) -> float:
        """How much its gain in rate on random points is yet to grow, as a share. A lattice starts slowly."""
        return 0.0

    def grow(self, run: Run, wanted: int, limit: int) -> Steps[None]:
        """Bring `spent` up to about `wanted`, and not past `limit`, if a round fits."""
        yield from ()

    def rate(self) -> float:
        """The error is expected to fall as n^-rate."""
        return 0.5

    def fresh(self, budget: int | None) -> Self:
        """The same with no point yet, made to fit a budget."""
        return replace(self, estimate=None, spent=0)

    def frozen(self) -> Self | None:
        """A fresh one whose points will not depend on f, if there is such a one."""
        return self.fresh(None)


@dataclass(eq=False, kw_only=True)
class Deterministic(Sampler):
    """A rule. Its error is no confidence interval."""

    def rate(self) -> float:
        return math.inf  # no goal is taken to be out of its reach

    def checked(self, run: Run) -> Self:
        """Itself, if the call asks for nothing that it cannot give."""
        if run.task.integrand.control:
            raise ValueError('control needs a random method, to fit its coefficient: use method="qmc".')
        return self


@dataclass(eq=False, kw_only=True)
class Rounds(Sampler):
    """A weighted mean of independent rounds."""

    weight: float = 0.0

    def round(self, run: Run, size: int) -> Steps[Estimate]:
        """Of at most `size` evaluations, and at least half as many."""
        raise NotImplementedError

    def worth(self, estimate: Estimate) -> float:
        """A round's weight. It must not depend on the values, which would bias the mean."""
        return float(estimate.n ** (2 * self.rate()))

    def grow(self, run: Run, wanted: int, limit: int) -> Steps[None]:
        size = min(max(wanted - self.spent, LEAST), limit - self.spent)
        if size >= max(LEAST, self.spent // 16):
            more, old = (yield from self.round(run, size)), self.weight if self.estimate else 0.0
            self.spent, self.weight = self.spent + more.n, old + self.worth(more)
            share = old / self.weight
            self.estimate = add([self.estimate, more], [share, 1 - share]) if self.estimate else more


@dataclass(eq=False, kw_only=True)
class RandomSampler(Rounds):
    antithetic: bool = False
    growth = 256  # the first part of a round is an estimate too, should the run be cut short

    def round(self, run: Run, size: int) -> Steps[Estimate]:
        points, count = Random.of(run.words(3), self.antithetic), size // (1 + self.antithetic)
        streams = _streams(run, count, most=256)
        return (yield from run.measure(points, self.transform, range(count // streams), streams=streams))[0]


@dataclass(eq=False, kw_only=True)
class StrataSampler(Rounds):
    dim: int
    growth = 8  # a round cannot use the cells of those before it

    def rate(self) -> float:
        return 0.5 + 1 / self.dim

    def round(self, run: Run, size: int) -> Steps[Estimate]:
        random = Random.of(run.words(3))
        if math.log2(size // 2) >= self.dim and self.dim <= 30:
            cuts = cuts_for(size // 2 // _streams(run, size // 2, most=LEAST_STREAMS), self.dim)
            cells, points = int(cuts.prod()), Cells.of(random, cuts)
            job = run.measure(points, self.transform, range(cells), streams=size // 2 // cells, spread=PAIRS)
        else:  # no pair of points can measure what a Latin hypercube gains, but replicates can
            count = min(max(floor_power(size // replicates_for(size)), 4), MAX_CELLS)
            latin = Latin.of(random, count.bit_length() - 1, self.dim, size // count)
            job = run.measure(latin, self.transform, range(count), streams=size // count, spread=REPLICATES)
        return (yield from job)[0]


@dataclass(eq=False, kw_only=True)
class Replicates(Sampler):
    """Each round carries the same replicates on to a higher power of two. Where that does not fit, it adds some."""

    replicates: int = 16
    antithetic: bool = False
    fixed: bool = False  # the user chose the number of replicates
    points: Any = None
    may_tie = True
    fastest = 1.5  # the rate on a smooth f

    def draw(self, run: Run, streams: int) -> Any:
        """Points with that many fresh replicates."""
        raise NotImplementedError

    @property
    def count(self) -> int:
        """Of indices in each replicate."""
        return self.spent // (self.replicates * (1 + self.antithetic))

    def fresh(self, budget: int | None) -> Self:
        replicates = self.replicates if self.fixed else replicates_for(budget)
        return replace(super().fresh(budget), replicates=replicates, points=None)

    def grow(self, run: Run, wanted: int, limit: int) -> Steps[None]:
        width, done = self.replicates * (1 + self.antithetic), self.count
        count = min(max(floor_power(2 * math.ceil(wanted / width) - 1), 2 * done), floor_power(limit // width))
        if self.may_tie and not done and count >= 64 and self.transform.cube(run.task.domain) <= 2:
            yield from self._extend(run, count // 8)  # to tell a tie from a smooth f
        if count > done:
            yield from self._extend(run, count)
        elif done and not self.fixed and (more := (limit - self.spent) * self.replicates // self.spent) >= 2:
            yield from self._replicate(run, more)

    def _measure(self, run: Run, points: Any, indices: range, streams: int) -> Steps[Estimate]:
        estimate, _ = yield from run.measure(points, self.transform, indices, streams=streams, spread=REPLICATES)
        return estimate.but(may_tie=self.may_tie)

    def _extend(self, run: Run, count: int) -> Steps[None]:
        done, before = self.count, self.estimate
        self.points = self.points or self.draw(run, self.replicates)
        more = yield from self._measure(run, self.points, range(done, count), self.replicates)
        if before:
            more = add([before, more], [done / count, 1 - done / count], nested=True)
            more = more.wary_of_ties(before, sudden_fall(count / done)) if self.may_tie else more
        self.estimate, self.spent = more, more.n

    def _replicate(self, run: Run, streams: int) -> Steps[None]:
        assert self.estimate
        new = self.draw(run, streams)
        more = yield from self._measure(run, new, range(self.count), streams)
        self.points, self.spent = self.points.beside(new), self.spent + more.n
        self.estimate, self.replicates = pooled([self.estimate, more]), self.replicates + streams

    def rate(self) -> float:
        """What these points have gained on random ones so far, they are taken to go on gaining."""
        if (estimate := self.estimate) is None or self.count < 4:
            return 0.5
        with np.errstate(all="ignore"):
            gains = finite_or(estimate.scatter / estimate.variance[: estimate.components], math.inf)
        return min(0.5 + 0.5 * math.log(max(gains.min(), 1)) / math.log(self.count), self.fastest)


@dataclass(eq=False, kw_only=True)
class SobolSampler(Replicates):
    def draw(self, run: Run, streams: int) -> Sobol:
        return fresh_sobol(run, self.transform, streams, self.antithetic)


@dataclass(eq=False, kw_only=True)
class Parts(Sampler):
    """The sum of several samplers, each with a fixed share of the points."""

    parts: list[Sampler]
    shares: list[float]

    def fresh(self, budget: int | None) -> Self:
        parts = [
            part.fresh(budget and int(budget * share)) for part, share in zip(self.parts, self.shares, strict=True)
        ]
        return replace(super().fresh(budget), parts=parts)

    def frozen(self) -> Self:
        return replace(self.fresh(None), parts=[part.frozen() or part for part in self.parts])

    def grow(self, run: Run, wanted: int, limit: int) -> Steps[None]:
        wanted = min(max(wanted, math.ceil(LEAST / min(self.shares))), limit)
        yield from together(
            part.grow(run, int(wanted * share), int(limit * share))
            for part, share in zip(self.parts, self.shares, strict=True)
            if part.spent < int(wanted * share)
        )
        self.spent, estimates = sum(part.spent for part in self.parts), [p.estimate for p in self.parts if p.estimate]
        if len(estimates) == len(self.parts):
            self.estimate = add(estimates, [1.0] * len(estimates))

    def rate(self) -> float:
        return min(part.rate() for part in self.parts)

    @property
    def lead(self) -> float:
        return self.parts[0].lead

    @property
    def transforms(self) -> list[Transform]:
        return [part.transform for part in self.parts]


def sampler_on(points: str, transform: Transform, dim: int) -> Sampler:
    """For one of `POINT_KINDS`. On a line, a step or a pole lies in one cell, and a pair would often miss it."""
    if points == "sobol" or (points == "strata" and dim == 1):
        return SobolSampler(transform=transform)
    return StrataSampler(transform=transform, dim=dim) if points == "strata" else RandomSampler(transform=transform)
