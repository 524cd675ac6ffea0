"""All items as one task. Its points are *extended*: after the coordinates come the item's numbers, and which it is."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gpuint.batches.marks import Batch, item_of
from gpuint.compiler.primitives import Array
from gpuint.compiler.proxies.entry import TracedArgument
from gpuint.compiler.trace.tracer import Tracer
from gpuint.compiler.user import Formula, UserFunction
from gpuint.errors import Untraceable
from gpuint.estimation.job import Task
from gpuint.maps.base import Domain, Sample, shaped
from gpuint.maps.box import Box
from gpuint.points.unit import Unit


class ItemDomain(Domain):
    """`base`, and a row of `numbers` for each item. Where limits vary, each item moves and scales a box."""

    def __init__(self, base: Domain, batches: Sequence[Array], limits: Array) -> None:
        self.moves, columns = limits is not None, [values.reshape(len(values), -1) for values in batches]
        self.factors, self.exponents = (np.full(len(limits if self.moves else columns[0]), x) for x in base.volume)
        if self.moves:
            lower, upper = limits[..., 0], limits[..., 1]
            finite = np.isfinite(limits[0]).all(axis=1)
            origin, step = (
                np.where(np.isfinite(lower), lower, np.where(np.isfinite(upper), upper, 0)),
                np.ones_like(lower),
            )
            step[:, finite] = upper[:, finite] - lower[:, finite]
            ends = np.where(finite[:, None], [0.0, 1.0], limits[0] - origin[0, :, None])
            base, columns = Box(*ends.T.reshape(2, *base.shape)), [origin, step, *columns]
            mantissas, exponents = np.frexp(step)
            self.factors, self.exponents = (
                base.volume[0] * mantissas.prod(axis=1),
                base.volume[1] + exponents.sum(axis=1),
            )
        self.base, self.columns, self.dim = base, columns, base.dim
        self.size = math.prod(base.shape)
        self.shape = (self.size + sum(each.shape[1] for each in columns) + 1,)

    def rows(self, items: Array) -> Array:
        return np.concatenate([*(each[items] for each in self.columns), items[:, None]], axis=1, dtype=float)

    def extended(self, sample: Sample, rows: Array) -> Sample:
        return replace(sample, x=np.concatenate([sample.x.reshape(len(sample.x), -1), rows], axis=1))

    def __call__(self, unit: Unit) -> Sample:
        """For probes: each point is another item's."""
        items = np.linspace(0, len(self.factors) - 1, len(unit.u)).astype(int)
        return self.extended(self.base(unit), self.rows(items))

    def split(self, x: Array) -> tuple[Array, Array]:
        """The item's own point, and the rest."""
        point, rest, size = x[:, : self.size], x[:, self.size :], self.size
        if self.moves:
            point, rest = rest[:, :size] + rest[:, size : 2 * size] * point, rest[:, 2 * size :]
        return shaped(np.copy(point), self.base.shape), rest

    def numbers(self) -> list[Any]:
        return [self.base, *self.columns]


class ItemFunction(Formula):
    """f on extended points. In a batch's place among the args, it takes None, or a number to add to each item's."""

    def __init__(self, f: UserFunction, domain: ItemDomain, batches: dict[int, Batch]) -> None:
        self.f, self.domain, self.batches = f, domain, batches

    def __call__(self, x: Array, *args: Any) -> Array:
        if not isinstance(x, np.ndarray | Tracer):
            raise Untraceable("a batch whose f is not compiled runs on the host")
        (point, rest), given = self.domain.split(x), dict(enumerate(args))
        if isinstance(x, Tracer):
            return self.f.with_args(given | self._traced(rest, args))(point)
        starts = np.flatnonzero(np.diff(rest[:, -1], prepend=-1))
        parts = zip(rest[starts, -1].astype(int).tolist(), np.split(point, starts[1:]), strict=True)
        return np.concatenate([np.array(self._of_item(i, part, given)) for i, part in parts])

    def _traced(self, rest: Tracer, args: Sequence[Any]) -> dict[int, TracedArgument]:
        found, start = {}, 0
        for k, batch in self.batches.items():
            columns = slice(start, start := start + batch.values[0].size)
            value: Any = Tracer(rest.graph, rest[:, columns].node, None)
            value, more = value.reshape(batch.values.shape[1:]), args[k]
            found[k] = TracedArgument(
                item_of(batch, 0), value if more is None else value + getattr(more, "value", more)
            )
        return found

    def _of_item(self, i: int, point: Array, given: dict[int, Any]) -> Array:
        own = {k: item_of(batch, i) for k, batch in self.batches.items()}
        own |= {k: own[k] + given[k] for k in own if given[k] is not None}
        try:
            return self.f.with_args(given | own)(point)
        except Exception as error:
            error.add_note(f"That was in item {i} of the batch.")
            raise


def extended_task(first: Task, args: Sequence[Any], limits: Array) -> Task:
    """From the task of the first item."""
    batches = {k: arg for k, arg in enumerate(args) if isinstance(arg, Batch)}
    domain, f = ItemDomain(first.domain, [each.values for each in batches.values()], limits), first.integrand.f
    shared = tuple(None if k in batches else arg for k, arg in enumerate(args))
    function = UserFunction(ItemFunction(f, domain, batches), f.name, shared)
    return Task(replace(first.integrand, f=function, any_length=True), domain, first.dtype)
