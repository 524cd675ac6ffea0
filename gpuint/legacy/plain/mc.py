"""Plain Monte Carlo."""

from dataclasses import dataclass

from gpuint.legacy.core.base import Method, Run, Steps
from gpuint.legacy.core.pursue import pursue
from gpuint.legacy.core.samplers import RandomSampler
from gpuint.maps.base import Direct


@dataclass(frozen=True)
class MonteCarlo(Method):
    antithetic: bool = False
    name = "mc"

    def steps(self, run: Run) -> Steps[None]:
        return pursue(run, RandomSampler(Direct(), bool(self.antithetic)))
