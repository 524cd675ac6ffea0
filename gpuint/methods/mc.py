"""Plain Monte Carlo."""

from dataclasses import dataclass

from gpuint import checks
from gpuint.estimation.samplers import RandomSampler, Sampler
from gpuint.estimation.state import Run
from gpuint.maps.base import Direct
from gpuint.methods.base import Method


@dataclass(frozen=True)
class MonteCarlo(Method):
    """The mean of f over independent points. The error is sd(f) / sqrt(n) in any dimension.

    With `antithetic`, each point u comes with 1 - u, which cancels the part of f that is odd about the centre.

    >>> import gpuint
    >>> r = gpuint.integrate(lambda x: 1 / (1 + x), (0, 1), method=MonteCarlo(antithetic=True), n=1e6, seed=1)
    >>> round(r.value, 3)
    0.693
    """

    antithetic: bool = False
    name = "mc"

    def __post_init__(self) -> None:
        checks.flag("antithetic", self.antithetic)

    def sampler(self, run: Run) -> Sampler:
        return RandomSampler(transform=Direct(), antithetic=bool(self.antithetic))
