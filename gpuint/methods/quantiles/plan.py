"""The job behind a quantile: the weights of f's values, in bins whose edges are arguments of the kernel."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from gpuint.compiler.outputs import Binned, Output, Peak, Total
from gpuint.compiler.primitives import Array, Index, lookup, widen
from gpuint.estimation.far_tails import forgiving_terms
from gpuint.estimation.integrand import Integrand, Terms
from gpuint.estimation.job import Task
from gpuint.estimation.plan import SumPlan, weigh
from gpuint.estimation.reading import Form
from gpuint.maps.base import Sample


class Repeated(Integrand):
    """A scalar f, once for each q. The run then has an output for each, with its own tolerance and diagnostics."""

    @classmethod
    def of(cls, scalar: Integrand, shape: tuple[int, ...]) -> "Repeated":
        same = cls(*(getattr(scalar, each.name) for each in fields(scalar)))
        return replace(same, form=Form(shape))

    def __call__(self, x: Array) -> Terms:
        terms = Integrand.__call__(replace(self, form=Form(())), x)
        return Terms(terms.factor + np.zeros(self.form.outputs, terms.factor.dtype), None, terms.nans)


def _slots(edges: Array, y: Array) -> Array:
    """How many edges lie at or below each value. There are 2^k - 1 of them."""
    if isinstance(y, np.ndarray):
        return np.searchsorted(edges, y, "right")
    count = np.zeros_like(y, dtype=np.int32)
    for bit in reversed(range(int(edges.shape[0]).bit_length())):
        count = np.where(y >= lookup(edges, count + ((1 << bit) - 1)), count + (1 << bit), count)
    return count


@dataclass(frozen=True)
class BinnedValues(SumPlan):
    """Each bin sums w, w d, w d^2 and w^2, for a weight w and a value that lies d units above the bin's left edge.

    The usual sums, which feed the diagnostics, are of w times the excess over each level, or its indicator.
    """

    edges: Array = None
    unit: Array = None
    levels: Array = None
    sides: Array = None  # of the indicators' tails, or None for the excess

    def evaluate(self, task: Task, samples: Sequence[Sample]) -> dict[str, Array]:
        (sample,) = samples
        terms = forgiving_terms(task, sample) if task.forgives else task.integrand(sample.x)
        y = widen(terms.factor[:, :1])
        weight = weigh(Terms(np.ones_like(y), None, None), sample, self.scaling.power)[0]
        apart = y - self.levels
        value = np.maximum(apart, 0.0) * weight if self.sides is None else np.where(apart * self.sides > 0, weight, 0.0)
        found = {"value": value, "y": y, "weight": weight}
        return found if terms.nans is None else found | {"nans": terms.nans.astype(task.dtype)}

    def summed(self, task: Task, found: dict[str, Array], at: Index) -> dict[str, Output]:
        y, weight = found["y"][:, 0], found["weight"][:, 0]
        slot = _slots(self.edges, y)
        d = (y - lookup(self.edges, np.where(slot > 0, slot - 1, slot))) / self.unit
        columns = np.stack([weight, weight * d, weight * np.minimum(d * d, 1e100), weight * weight], axis=1)
        return super().summed(task, found, at) | {
            "ranks": Binned(slot[:, None], columns, int(self.edges.shape[0]) + 1),
            "audited": Total(found["y"], 0.0),  # rounding may move a point to another bin, so bins cannot be
            "ends": Peak(np.stack([-y, y], axis=1)),
        }
