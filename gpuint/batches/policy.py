"""What f's graph says of a batch: which outputs may jump or be zero, and whose derivatives can be trusted."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpuint.compiler.calculus.smoothness import JUMPS, smoothness
from gpuint.compiler.ir.graph import Graph
from gpuint.compiler.primitives import Array
from gpuint.compiler.program import tracing
from gpuint.compiler.trace.tracer import Tracer
from gpuint.derivatives.columns import Columns
from gpuint.derivatives.confirmation import misfits
from gpuint.derivatives.sources import SEED
from gpuint.errors import Untraceable
from gpuint.estimation.job import Task
from gpuint.estimation.probe import inner_unit
from gpuint.estimation.state import Goal

CHECKED = 4  # points for each item


def _may_jump(task: Task) -> bool:
    graph = Graph(task.dtype)
    try:
        with tracing():
            x = Tracer.input(graph, "x", task.domain.shape)
            return smoothness(graph, task.integrand(x).values().node, [x.node]) == JUMPS
    except Untraceable:
        return False  # ties still show as a sudden fall of the error


@dataclass(frozen=True)
class Policy:
    """What a batch's rounds are to do."""

    goal: Goal
    adapts: bool
    own: int  # f's outputs, which come last. Any before them are derivatives.
    complex: bool
    kinked: bool  # so that its derivatives jump, which no rule's error allows for
    zero: Array  # the outputs that may well be zero at all points
    steps: Array  # those that may jump, so that replicates can tie by chance

    @classmethod
    def of(cls, first: Task, goal: Goal, adapts: bool, columns: Columns | None) -> "Policy":
        """An item's own numbers may take a parameter out of a smooth f, and a complex f may have no imaginary part."""
        form, kinked = first.integrand.form, bool(columns and columns.source.has_kinks)
        own = np.zeros(form.outputs, bool)
        zeros = [own | columns.is_zero(by) | (not kinked) for by in columns.derivatives] if columns else []
        zero = np.concatenate([*zeros, own | (form.complex & (np.arange(form.outputs) >= form.outputs // 2))])
        steps = (kinked & (np.arange(len(zero)) < len(zero) - form.outputs)) | _may_jump(first)
        return cls(goal, adapts, form.outputs, form.complex, kinked, zero, steps)


def confirmed(domain: Any, columns: Columns, items: Array) -> Array:
    """Those items whose values bear out their derivatives. One may sit on a special case that the rest avoid."""
    source, points = columns.source, domain.base(inner_unit(SEED, CHECKED, domain.dim, np.dtype(float)))
    points = replace(points, x=points.x[np.tile(np.arange(CHECKED), len(items))])
    x, fits = domain.extended(points, domain.rows(items.repeat(CHECKED))).x, np.ones(len(items), bool)
    for order in range(1, source.order + 1):
        found = misfits(source, source, order, source.parameters, x)
        wrong, shown = (each.reshape(len(items), CHECKED, -1).sum(axis=1) for each in found)
        fits &= (wrong <= shown / 4).all(axis=1)
    return items[fits]
