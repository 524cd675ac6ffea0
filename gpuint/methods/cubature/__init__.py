"""Globally adaptive cubature."""

from dataclasses import dataclass

from gpuint.estimation.samplers import Sampler
from gpuint.estimation.state import Run
from gpuint.methods.base import Method
from gpuint.methods.cubature.rules import MAX_DIMENSION, rule_for
from gpuint.methods.cubature.sampler import CubatureSampler


@dataclass(frozen=True)
class Cubature(Method):
    """Applies a rule to boxes, and halves those with the largest errors, all of a round in one job.

    The rule is Gauss and Kronrod's on each axis in up to 3 dimensions, and Genz and Malik's in up to 16. It suits a
    function that is smooth but for a few peaks, or for kinks and steps along the axes. The error is the sum of the
    boxes' own, which come from the highest terms of the polynomial through their nodes. It is no confidence interval.

    >>> import numpy as np, gpuint
    >>> r = gpuint.integrate(lambda x: np.sqrt(np.abs(x - 0.36)), (0, 1), method="cubature", rtol=1e-10)
    >>> round(r.value, 10)
    0.4853333333
    """

    name = "cubature"
    remedy = 'Try method="auto".'

    def begin(self, run: Run) -> None:
        if (dim := run.task.domain.dim) > MAX_DIMENSION:
            raise ValueError(f'method "cubature" takes up to {MAX_DIMENSION} dimensions, not {dim}: use method="qmc".')
        run.require(len(rule_for(dim).nodes))

    def sampler(self, run: Run) -> Sampler:
        return CubatureSampler.of(run).checked(run)
