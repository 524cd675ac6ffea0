"""Quasi-Monte Carlo."""

from dataclasses import dataclass

from gpuint import checks
from gpuint.estimation.samplers import Sampler, SobolSampler, replicates_for
from gpuint.estimation.state import Run
from gpuint.maps.base import Direct
from gpuint.methods.base import Method


@dataclass(frozen=True)
class QMC(Method):
    """The mean of f over scrambled Sobol points, with a Student-t interval over independent replicates.

    The error falls as fast as n^-1.5 for a smooth f in a few dimensions, and is about that of random
    points at worst. Each replicate has a power of two of points. By default there are 16, or, with
    a budget, as many from 12 to 23 as use it best. Fewer give a smaller error that is less well known.

    >>> import numpy as np, gpuint
    >>> r = gpuint.integrate(np.exp, (0, 1), method=QMC(replicates=8), n=2**16, seed=1)
    >>> round(r.value, 5)
    1.71828
    """

    replicates: int | None = None
    name = "qmc"

    def __post_init__(self) -> None:
        if self.replicates is not None:
            checks.whole("replicates", self.replicates, 2, 4096)

    def sampler(self, run: Run) -> Sampler:
        replicates = int(self.replicates or replicates_for(run.budget))
        run.require(replicates)
        return SobolSampler(transform=Direct(), replicates=replicates, fixed=self.replicates is not None)
