"""Stratified sampling."""

import math
from dataclasses import dataclass

from gpuint.estimation.estimate import Estimate
from gpuint.estimation.plan import PAIRS, REPLICATES
from gpuint.legacy.core.base import Method, Run, Steps
from gpuint.legacy.core.pursue import pursue
from gpuint.legacy.core.samplers import RandomSampler, Rounds, Sampler, SobolSampler, floor_power, replicates_for
from gpuint.maps.base import Direct, Transform
from gpuint.points.philox import Random
from gpuint.points.strata import MAX_CELLS, Cells, Latin, cuts_for


class StrataSampler(Rounds):
    growth = 8  # a round cannot use the cells of those before it

    def __init__(self, transform: Transform, dim: int) -> None:
        self.transform, self.dim = transform, dim

    def rate(self) -> float:
        return 0.5 + 1 / self.dim

    def round(self, run: Run, size: int) -> Steps[Estimate]:
        random = Random.of(run.words(3))
        if math.log2(size // 2) >= self.dim and self.dim <= 30:
            cuts = cuts_for(size // 2, self.dim)
            cells = int(cuts.prod())
            job = run.measure(
                Cells.of(random, cuts), self.transform, range(cells), streams=size // 2 // cells, spread=PAIRS
            )
        else:  # no pair of points can measure what a Latin hypercube gains, but replicates can
            count = min(max(floor_power(size // replicates_for(size)), 4), MAX_CELLS)
            points = Latin.of(random, count.bit_length() - 1, self.dim, size // count)
            job = run.measure(points, self.transform, range(count), streams=size // count, spread=REPLICATES)
        return (yield from job)[0]


POINT_KINDS = ("sobol", "strata", "random")


def sampler_on(run: Run, points: str, transform: Transform, dim: int, budget: int | None) -> Sampler:
    if points == "sobol" or (points == "strata" and dim == 1):
        return SobolSampler(transform, replicates_for(budget))
    return StrataSampler(transform, dim) if points == "strata" else RandomSampler(transform)


@dataclass(frozen=True)
class Stratified(Method):
    name = "stratified"

    def steps(self, run: Run) -> Steps[None]:
        return pursue(run, sampler_on(run, "strata", Direct(), run.task.domain.dim, run.goal.n))
