"""Stratified sampling."""

import math
from dataclasses import dataclass

from gpuint.estimation.estimate import Estimate
from gpuint.estimation.plan import PAIRS, REPLICATES
from gpuint.maps.base import Direct, Transform
from gpuint.methods.base import Method, Run, Steps
from gpuint.methods.pursue import pursue
from gpuint.methods.samplers import RandomSampler, Rounds, Sampler, SobolSampler, floor_power, replicates_for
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
    """For one of `POINT_KINDS`. On a line, a step or a pole lies in one cell, and a pair would often miss it."""
    if points == "sobol" or (points == "strata" and dim == 1 and run.edition > 1):
        return SobolSampler(transform, replicates_for(budget))
    return StrataSampler(transform, dim) if points == "strata" else RandomSampler(transform)


@dataclass(frozen=True)
class Stratified(Method):
    """Two random points in each of n/2 equal cells. Their differences give the variance within cells.

    The error falls as n^-(1/2 + 1/d) for a smooth f. If the budget cannot cut every axis, the first
    axes are halved and the rest form a Latin hypercube, in replicates. In one dimension, Sobol
    replicates put one point in each cell.

    >>> import gpuint
    >>> r = gpuint.integrate(lambda x: x[:, 0] * x[:, 1], [(0, 1)] * 2, method="stratified", n=1e5, seed=1)
    >>> round(r.value, 4)
    0.25
    """

    name = "stratified"

    def steps(self, run: Run) -> Steps[None]:
        return pursue(run, sampler_on(run, "strata", Direct(), run.task.domain.dim, run.goal.n))
