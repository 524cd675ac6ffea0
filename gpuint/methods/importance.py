"""Importance sampling from a proposal that the user chooses."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuint import checks
from gpuint.compiler.primitives import Array
from gpuint.estimation.samplers import LEAST, POINT_KINDS, Sampler, sampler_on
from gpuint.estimation.state import Run
from gpuint.maps import parse
from gpuint.maps.base import Domain, Sample, shaped
from gpuint.maps.proposals import Mixture, log_sum
from gpuint.methods.base import Method
from gpuint.methods.host import log_size, random_unit
from gpuint.units import Units, labelled


def check_cover(run: Run, channels: Sequence[Domain]) -> Array:
    """Refuse proposals that cannot reach some of the integrand. Returns a point inside the domain."""
    domain = run.task.domain
    for channel in channels:
        if channel.discrete() != domain.discrete():
            raise ValueError(
                f"a proposal has points of shape {channel.shape}, and the domain of shape {domain.shape}: "
                "they must have the same coordinates, discrete or continuous alike."
            )
    with np.errstate(all="ignore"):
        x = domain(random_unit(run, max(min(1024, run.left // 8), 1), domain.dim)).x
        inside = x[np.argmax(domain.log_density(x) > -np.inf)]
        # Random points would miss a thin gap, so some are also moved to just beyond each proposal's ends.
        beyond = [
            np.where(np.arange(end.size).reshape(end.shape) == axis, end + side * (1e-9 + 1e-9 * np.abs(end)), x[:4])
            for channel in channels
            for side, end in zip((-1, 1), (np.reshape(end, domain.shape) for end in channel.bounds()), strict=True)
            for axis in np.flatnonzero(np.isfinite(end))[:16]
        ]
        x = np.concatenate([x, *beyond])
        missed = (log_sum([channel.log_density(shaped(x, channel.shape)) for channel in channels]) == -np.inf) & (
            domain.log_density(x) > -np.inf
        )
    x = x[missed][: run.left // 4]
    if len(x) and (counts := log_size(run, Sample(x.copy())) > -np.inf).any():
        raise ValueError(
            f"the proposal does not cover the domain: it never draws x = {np.ravel(x[np.argmax(counts)]).tolist()}, "
            "where the integrand is not zero. Use a wider proposal, or a narrower domain."
        )
    return inside.astype(run.task.dtype)


@dataclass(frozen=True, eq=False)
class Importance(Method):
    """The mean of f(x) p(x) / q(x) over points x from the proposal q, where p is the domain's own density.

    The proposal is any distribution that `expect` takes. It should be shaped like |f| p, with tails no lighter.
    `points` is "sobol", "strata" or "random".

    >>> import gpuint
    >>> from scipy import stats
    >>> tail = Importance(stats.expon(loc=5, scale=0.2))
    >>> r = gpuint.expect(lambda z: z > 5, gpuint.Normal(0, std=1), method=tail, rtol=1e-5, seed=1)
    >>> f"{r.value:.3e}"
    '2.867e-07'
    """

    proposal: Any
    points: str = "sobol"
    name = "importance"
    remedy = "Use a proposal with heavier tails, that is closer to the integrand."

    def __post_init__(self) -> None:
        checks.choice("points", self.points, POINT_KINDS)
        object.__setattr__(self, "proposal", parse.distribution(self.proposal, "proposal"))

    def units(self, domain: Domain) -> Units:
        return labelled("the proposal", self.proposal.units())

    def supplied(self, domain: Domain) -> list[Domain]:
        return [self.proposal]

    def sampler(self, run: Run) -> Sampler:
        run.require(2 * LEAST)
        transform = Mixture((self.proposal,), 0, np.zeros(1, run.task.dtype), check_cover(run, [self.proposal]))
        return sampler_on(self.points, transform, self.proposal.dim).fresh(run.budget)
