"""Stratified sampling."""

from dataclasses import dataclass

from gpuint.estimation.samplers import Sampler, sampler_on
from gpuint.estimation.state import Run
from gpuint.maps.base import Direct
from gpuint.methods.base import Method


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

    def sampler(self, run: Run) -> Sampler:
        return sampler_on("strata", Direct(), run.task.domain.dim).fresh(run.budget)
