"""The jobs of a batch. A kernel finds each item's numbers, scale and proposal in a row of one table."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuint.compiler.outputs import Count, Kept, Output, Total
from gpuint.compiler.primitives import Array, Index, Table
from gpuint.compiler.trace.families import normal_quantile
from gpuint.estimation.job import Task, log_weighted
from gpuint.estimation.plan import weigh
from gpuint.estimation.sums import extremes
from gpuint.maps.base import Sample, log_normal
from gpuint.points.unit import Points, Unit

LARGEST = 1e140  # of a value in its item's scale, whose square is summed


def _rows(table: Table, number: Array, width: int) -> Array:
    return table.at((number.astype(np.uint32) * width)[:, None] + np.arange(width, dtype=np.uint32))


def _through_bell(unit: Unit, bell: Array, domain: Any) -> Sample:
    """As `TukeyNormal`, with a centre, a root and its log determinant for each point, and tails that suit most."""
    z, dim = normal_quantile(unit.u, unit.rest), domain.dim
    growth, root = 0.25 / dim**0.5 * z * z, bell[:, dim:-1].reshape(-1, dim, dim)
    y = bell[:, :dim] + np.sum(root * (z * np.exp(0.5 * growth))[:, None, :], axis=2)
    log_weight = bell[:, -1] + np.sum(0.5 * growth + np.log(1 + growth), axis=1) - log_normal(z)
    sample: Sample = domain.from_real(y).weighted(log_weight=log_weight)
    return sample


@dataclass(frozen=True)
class ItemPlan:
    """Each item has 2^`bits` streams. Its row holds the powers of two of its outputs, any bell, and its numbers."""

    points: Points
    table: Table
    bits: int
    has_bell: bool
    evaluations = 1

    def _row(self, task: Task, at: Index) -> Sequence[Array]:
        domain: Any = task.domain
        m, bell = task.integrand.form.outputs, self.has_bell * (domain.dim * (domain.dim + 1) + 1)
        row = _rows(self.table, at.stream >> self.bits, m + bell + domain.shape[0] - domain.size)
        return row[:, :m], row[:, m : m + bell], row[:, m + bell :]

    def draw(self, task: Task, at: Index) -> Sequence[Sample]:
        domain: Any = task.domain
        (unit,), (_, bell, numbers) = self.points(at, domain.dim, task.dtype), self._row(task, at)
        sample = _through_bell(unit, bell, domain.base) if self.has_bell else domain.base(unit)
        return [domain.extended(sample.weighted(unit.weight), numbers)]

    def tally(self, task: Task, samples: Sequence[Sample], at: Index) -> dict[str, Output]:
        """A value that is NaN or too large is counted as `lost`. Its item's own call then says what is wrong."""
        power = self._row(task, at)[0]
        value = weigh(task.integrand(samples[0].x), samples[0], power)[0]
        lost = ~(np.abs(value) < LARGEST)
        value = np.where(lost, 0.0, value)
        return {
            "sum": Total(value, 0.0),
            "squares": Total(value * value),
            "nonzero": Count(value),
            "lost": Total(np.any(lost, axis=1).astype(float)),
            "peak": extremes(value, at)["peak"],
        }


@dataclass(frozen=True)
class HeightPlan:
    """The logarithm of the integrand at given points. Each row holds a point, and its item's numbers."""

    table: Table
    outputs: int  # the last ones, which are f's own
    real: bool  # the point is in real coordinates; or else it is u and 1 - u
    evaluations = 1

    def draw(self, task: Task, at: Index) -> Sequence[Sample]:
        domain: Any = task.domain
        dim, width = domain.dim, domain.dim * (2 - self.real)
        row = _rows(self.table, at.index, width + domain.shape[0] - domain.size)
        point = domain.base.from_real(row[:, :dim]) if self.real else domain.base(Unit(row[:, :dim], row[:, dim:width]))
        return [domain.extended(point, row[:, width:])]

    def tally(self, task: Task, samples: Sequence[Sample], at: Index) -> dict[str, Output]:
        logs = task.integrand(samples[0].x).log_sizes(slice(-self.outputs, None))
        height = log_weighted(np.max(logs, axis=1), samples[0])
        return {"height": Kept(np.where(height < np.inf, height, -np.inf))}
