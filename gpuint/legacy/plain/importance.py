"""Importance sampling from a proposal that the user chooses."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuint.compiler.primitives import Array
from gpuint.legacy.core.base import Method, Run, Steps
from gpuint.legacy.core.host import log_size, random_unit
from gpuint.legacy.core.pursue import pursue
from gpuint.legacy.core.samplers import LEAST
from gpuint.legacy.plain.stratified import sampler_on
from gpuint.maps.base import Domain, Sample, shaped
from gpuint.maps.marginals import Marginals
from gpuint.maps.proposals import Mixture, log_sum


def _discrete(domain: Domain) -> list[bool]:
    return domain.discrete() if isinstance(domain, Marginals) else [False] * int(np.prod(domain.shape))


def check_cover(run: Run, channels: Sequence[Domain]) -> Array:
    domain = run.task.domain
    for channel in channels:
        if _discrete(channel) != _discrete(domain):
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
    proposal: Any
    points: str = "sobol"
    name = "importance"
    remedy = "Use a proposal with heavier tails, that is closer to the integrand."

    def steps(self, run: Run) -> Steps[None]:
        run.require(2 * LEAST)
        transform = Mixture((self.proposal,), 0, np.zeros(1, run.task.dtype), check_cover(run, [self.proposal]))
        return pursue(run, sampler_on(run, self.points, transform, self.proposal.dim, run.goal.n and run.left))
