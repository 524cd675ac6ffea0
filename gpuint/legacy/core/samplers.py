"""Samplers: an estimate along one fixed transform, which can be refined with more points."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from gpuint.compiler.primitives import Table
from gpuint.estimation.estimate import Estimate, add
from gpuint.estimation.floats import finite_or
from gpuint.estimation.plan import REPLICATES
from gpuint.legacy.core.base import Run, Steps
from gpuint.maps.base import Transform
from gpuint.points.philox import Random
from gpuint.points.sobol import Sobol

LEAST = 32  # evaluations, in any sampler's first round
REPLICATES_USUAL = 16


def floor_power(n: float) -> int:
    return 1 << int(n).bit_length() >> 1


def replicates_for(budget: int | None) -> int:
    return REPLICATES_USUAL if budget is None or budget < 12 else budget // floor_power(budget // 12)


def fresh_sobol(run: Run, transform: Transform, streams: int, antithetic: bool = False) -> Sobol:
    words = run.words(2 * streams * transform.cube(run.task.domain) + 1)
    return Sobol(words[:1], Table(words[1:]), antithetic)


class Sampler(ABC):
    growth = 2  # of its rounds, once they are long
    estimate: Estimate | None = None
    spent = 0
    transform: Any = None  # unless it has several
    doubts: tuple[str, ...] = ()  # about its transform, from those who chose it

    @abstractmethod
    def grow(self, run: Run, wanted: int, limit: int) -> Steps[bool]:
        """Bring `spent` up to about `wanted`, and not past `limit`. False if no round fits."""

    def rate(self) -> float:
        return 0.5


class Rounds(Sampler):
    weight = 0.0

    @abstractmethod
    def round(self, run: Run, size: int) -> Steps[Estimate]:
        """Of at most `size` evaluations, and at least half as many."""

    def worth(self, estimate: Estimate) -> float:
        return float(estimate.n ** (2 * self.rate()))

    def grow(self, run: Run, wanted: int, limit: int) -> Steps[bool]:
        size, before = min(max(wanted - self.spent, LEAST), limit - self.spent), run.spent
        if size < max(LEAST, self.spent // 16):
            return False
        more = yield from self.round(run, size)
        self.spent += run.spent - before
        old, self.weight = self.weight, self.weight + self.worth(more)
        self.estimate = (
            add([self.estimate, more], [old / self.weight, 1 - old / self.weight]) if self.estimate else more
        )
        return True


class RandomSampler(Rounds):
    def __init__(self, transform: Transform, antithetic: bool = False) -> None:
        self.transform, self.antithetic = transform, antithetic

    def round(self, run: Run, size: int) -> Steps[Estimate]:
        points = Random.of(run.words(3), self.antithetic)
        return (yield from run.measure(points, self.transform, range(size // (1 + self.antithetic))))[0]


class SobolSampler(Sampler):
    fixed = False

    def __init__(self, transform: Transform, replicates: int = REPLICATES_USUAL, antithetic: bool = False) -> None:
        self.transform, self.replicates, self.antithetic = transform, replicates, antithetic
        self.width = replicates * (1 + antithetic)  # evaluations for one more index in each
        self.points: Sobol | None = None

    def grow(self, run: Run, wanted: int, limit: int) -> Steps[bool]:
        done = self.spent // self.width
        count = min(
            max(floor_power(2 * math.ceil(wanted / self.width) - 1), 2 * done),
            floor_power(limit // self.width),
        )
        if count <= done:
            return False
        if not done and count >= 64 and self.transform.cube(run.task.domain) <= 2:  # to tell a tie from a smooth f
            yield from self._extend(run, count // 8)
        yield from self._extend(run, count)
        return True

    def _extend(self, run: Run, count: int) -> Steps[None]:
        done, before = self.spent // self.width, self.estimate
        self.points = self.points or fresh_sobol(run, self.transform, self.replicates, self.antithetic)
        more, _ = yield from run.measure(
            self.points, self.transform, range(done, count), streams=self.replicates, spread=REPLICATES
        )
        if before:
            smooth = math.sqrt(count / done)  # the fall that needs no tie
            more = add([before, more], [done / count, 1 - done / count], nested=True)
            more = more.wary_of_ties(before, max(10, 4 * smooth))
        self.estimate, self.spent = more, count * self.width

    def rate(self) -> float:
        estimate = self.estimate
        if estimate is None or self.spent < 4 * self.width:
            return 0.5
        with np.errstate(all="ignore"):
            gains = finite_or(estimate.scatter / estimate.variance[: estimate.components], math.inf)
        return 0.5 + min(0.5 * math.log(max(gains.min(), 1)) / math.log(self.spent / self.width), 1.0)


class Parts(Sampler):
    def __init__(self, parts: Sequence[Sampler], shares: Sequence[float]) -> None:
        self.parts, self.shares = parts, shares

    def grow(self, run: Run, wanted: int, limit: int) -> Steps[bool]:
        wanted = min(max(wanted, math.ceil(LEAST / min(self.shares))), limit)
        for part, share in zip(self.parts, self.shares, strict=True):
            if part.spent < int(wanted * share):
                yield from part.grow(run, int(wanted * share), min(int(limit * share), part.spent + run.left))
        before, self.spent = self.spent, sum(part.spent for part in self.parts)
        estimates = [part.estimate for part in self.parts if part.estimate]
        if self.spent == before or len(estimates) < len(self.parts):
            return False
        self.estimate = add(estimates, [1.0] * len(estimates))
        return True

    def rate(self) -> float:
        return min(part.rate() for part in self.parts)
