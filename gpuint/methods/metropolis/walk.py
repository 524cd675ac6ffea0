"""Random-walk Metropolis chains as a plan: each index is one chain, and a job takes it some steps on."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from gpuint.compiler.outputs import Kept, Output
from gpuint.compiler.primitives import Array, Index, Table, repeat
from gpuint.compiler.trace.families import normal_quantile
from gpuint.estimation.job import Task
from gpuint.maps.base import Sample
from gpuint.points.philox import Random


def log_target(task: Task, y: Array) -> tuple[Array, Array]:
    """The points that real coordinates stand for, and the logarithm of the density there."""
    sample, density = task.domain.from_real(y), task.integrand.density
    assert density is not None
    height = density(np.copy(sample.x)).astype(y.dtype)
    if sample.log_weight is not None:
        height = np.where(sample.log_weight < -700, -np.inf, height + sample.log_weight)
    return sample.x, height if sample.weight is None else height + np.log(np.abs(sample.weight))


@dataclass(frozen=True)
class Walk:
    """Kept: each chain's position and height; then its sums of acceptances, and of what is `watched` less
    `centre` and its square. The coordinates and the height are always watched, and f if `measures`."""

    random: Random
    states: Table  # each chain's position and height
    root: Array  # a step is root @ z
    centre: Array
    steps: Array
    measures: bool

    @property
    def evaluations(self) -> int:
        return int(self.steps)

    def draw(self, task: Task, at: Index) -> Sequence[Sample]:
        width = task.domain.dim + 1
        state = self.states.at((at.index.astype(np.uint32) * width)[:, None] + np.arange(width, dtype=np.uint32))
        return [Sample(state)]

    def tally(self, task: Task, samples: Sequence[Sample], at: Index) -> dict[str, Output]:
        dim, start = task.domain.dim, samples[0].x

        def step(state: Array, number: Array) -> Array:
            unit = self.random.draw(at, dim + 1, task.dtype, number.astype(np.uint32))
            y = state[:, :dim] + normal_quantile(unit.u[:, :dim], unit.rest[:, :dim]) @ self.root.T
            height = log_target(task, y)[1]
            # A NaN height is accepted, and then stays, so that it is reported.
            accepted = (
                ~(np.log(unit.u[:, dim]) >= height - state[:, dim]) & (height != -np.inf) & ~np.isnan(state[:, dim])
            )
            here = np.where(accepted[:, None], np.concatenate([y, height[:, None]], axis=1), state[:, : dim + 1])
            watched = here
            if self.measures:
                value = replace(task.integrand, density=None)(task.domain.from_real(here[:, :dim]).x).values()
                watched = np.concatenate([here, value.astype(here.dtype)], axis=1)
            watched = watched - self.centre
            gains = np.concatenate([accepted[:, None].astype(here.dtype), watched, watched * watched], axis=1)
            return np.concatenate([here, state[:, dim + 1 :] + gains], axis=1)

        zeros = np.zeros_like(start[:, :1]) + np.zeros(1 + 2 * self.centre.shape[0], task.dtype)
        return {"chains": Kept(repeat(step, np.concatenate([start, zeros], axis=1), self.steps))}
