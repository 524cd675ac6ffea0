"""Rejection sampling."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gpuint.compiler.outputs import Kept, Output
from gpuint.compiler.primitives import Array, Index
from gpuint.errors import IntegrandError
from gpuint.estimation.job import Job, Task
from gpuint.estimation.state import Run, Steps
from gpuint.maps.base import Sample, Transform
from gpuint.points.philox import Random

MAX_BATCH = 1 << 21
MAX_PROPOSALS = 1 << 34


class TooFewAccepted(ValueError):
    pass


@dataclass(frozen=True)
class Proposals:
    """Keeps each log weight, and that less the log of a uniform: any bound below this accepts the proposal."""

    random: Random
    transform: Transform
    evaluations = 1

    def draw(self, task: Task, at: Index) -> Sequence[Sample]:
        return [self.transform(self.random.draw(at, self.transform.cube(task.domain), task.dtype), task.domain)]

    def tally(self, task: Task, samples: Sequence[Sample], at: Index) -> dict[str, Output]:
        (sample,) = samples
        weight = task.integrand(sample.x).log[:, 0]
        if sample.log_weight is not None:
            weight = np.where(sample.log_weight < -700, -np.inf, weight + sample.log_weight)
        if sample.weight is not None:
            weight = weight + np.log(np.abs(sample.weight))
        return {"weight": Kept(weight), "score": Kept(weight - np.log(self.random.draw(at, 1, task.dtype, 1).u[:, 0]))}


def _points(run: Run, plan: Proposals, indices: Array) -> Array:
    with np.errstate(all="ignore"):
        return plan.draw(run.task, Index.of(np.zeros(len(indices)), indices))[0].x


def reject(
    run: Run, transform: Transform, size: int, log_bound: float | None = None, most: float = MAX_PROPOSALS
) -> Steps[Array]:
    """Without a bound, the envelope is the largest weight so far, with a margin.

    When it rises, the draws so far are thinned to match, exactly as if it had been that high from the start.
    """
    bound = -math.inf if log_bound is None else log_bound
    pool: list[tuple[Proposals, Array, Array]] = []
    proposed, accepted, count = 0, 0, 1 << 14
    while accepted < size:
        plan = Proposals(Random.of(run.words(3)), transform)
        kept = (yield [Job.of(plan, 1, 0, count)])[0].kept
        proposed, highest = proposed + count, int(np.argmax(kept["weight"]))  # or the first NaN
        top = float(kept["weight"][highest])
        if not top < math.inf:
            with np.errstate(all="ignore"):
                run.task.integrand.raise_fault(_points(run, plan, np.array([highest])))
            raise IntegrandError("the density over the proposal's is NaN or infinite at a point that was proposed.")
        if top > bound + 1e-9 * (log_bound is not None):
            if log_bound is not None:
                point = np.ravel(_points(run, plan, np.array([highest]))).tolist()
                raise ValueError(
                    f"bound is too low: at x = {point} the density is "
                    f"{math.exp(min(top - bound, 700)):.6g} times the envelope. Raise it, or leave it out."
                )
            bound = top + 0.1
        pool.append((plan, np.arange(count), kept["score"]))
        pool = [(plan, indices[scores > bound], scores[scores > bound]) for plan, indices, scores in pool]
        accepted = sum(len(indices) for _, indices, _ in pool)
        needed = size * (proposed + 1) / (accepted + 1)
        if accepted < size and needed > most and proposed >= 1 << 18:
            raise TooFewAccepted(
                f"rejection accepted {accepted:,} of {proposed:,} proposals, too few to reach {size:,}. "
                'Pass a closer proposal, or method="metropolis".'
            )
        count = int(min(max(1.1 * needed - proposed, 1 << 14), 4 * proposed, MAX_BATCH))
    return np.concatenate([_points(run, plan, indices) for plan, indices, _ in pool if len(indices)])[:size]
