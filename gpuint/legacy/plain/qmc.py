"""Quasi-Monte Carlo."""

from dataclasses import dataclass

from gpuint.legacy.core.base import Method, Run, Steps
from gpuint.legacy.core.pursue import pursue
from gpuint.legacy.core.samplers import SobolSampler, replicates_for
from gpuint.maps.base import Direct


@dataclass(frozen=True)
class QMC(Method):
    replicates: int | None = None
    name = "qmc"

    def steps(self, run: Run) -> Steps[None]:
        replicates = int(self.replicates or replicates_for(run.goal.n))
        run.require(replicates)
        sampler = SobolSampler(Direct(), replicates)
        sampler.fixed = self.replicates is not None
        return pursue(run, sampler)
