"""Quantiles and tail means."""

from dataclasses import dataclass

import numpy as np

from gpuint.estimation.samplers import Sampler
from gpuint.estimation.state import Run
from gpuint.methods.base import Method
from gpuint.methods.quantiles.ladder import Ladder
from gpuint.methods.quantiles.sampler import QuantileSampler

LEAST = 1024  # evaluations: a pilot, and some replicates of each part


@dataclass(frozen=True)
class Quantiles(Method):
    """For a task whose integrand is `Repeated`."""

    q: tuple[float, ...]
    mean: bool
    name = "importance"
    remedy = "Pass a larger n, or check that the tail of f has a mean."

    def begin(self, run: Run) -> None:
        if run.left < LEAST:
            raise ValueError(f"n is {run.goal.n:,}, and a quantile needs at least {LEAST:,}. Raise n.")

    def sampler(self, run: Run) -> Sampler:
        ladder = Ladder(run, q := np.array(self.q))
        proposal = ladder.proposal((1,) if self.mean else (1, -1))
        if (parts := len(proposal.shares)) > 1:
            run.notes.append(f"{run.spent:,} evaluations moved a mixture of {parts} normals toward the tail.")
        else:
            run.method = "qmc"
        return QuantileSampler(q=q, mean=self.mean, proposal=proposal, windows=ladder.windows, span=ladder.span)
