"""The gradient of the height, by a reverse pass over its graph. It costs a few evaluations in place of 2d."""

from collections.abc import Callable

import numpy as np

from gpuint.compiler.calculus.modes import jacobian
from gpuint.compiler.ir.graph import Graph, needed
from gpuint.compiler.ir.interpreter import Interpreter
from gpuint.compiler.primitives import Array
from gpuint.compiler.program import tracing
from gpuint.compiler.trace.tracer import Tracer
from gpuint.errors import Untraceable
from gpuint.estimation.probe import scattered
from gpuint.estimation.state import Run
from gpuint.methods.host import OverBudget
from gpuint.methods.laplace.modes import Height, Slopes

LEAST_DIMENSION = 32  # under it, differences take less time than a trace
COST = 4  # evaluations, for one gradient (Griewank and Walther, 2008, section 4.6)
_MOST_NUMBERS = 1 << 23  # in the interpreter at once


def _traced(run: Run) -> Callable[[Array], list[Array]]:
    task, graph = run.task, Graph(np.dtype(float))
    with tracing():
        y = Tracer.input(graph, "y", (task.domain.dim,))
        height, slopes, _ = jacobian(graph, task.traced_log_size(task.domain.from_real(y)).node, [y.node])
    roots, constants = [height.node, slopes.node], {"captured": slopes.graph.captured.data}
    size = max(_MOST_NUMBERS // sum(node.size for node in needed(roots) if node.op != "captured"), 32)

    def both(y: Array) -> list[Array]:
        parts = [Interpreter({"y": y[k : k + size]}, constants).run(roots) for k in range(0, len(y), size)]
        return [np.concatenate(each) for each in zip(*parts, strict=True)]

    return both


def slopes_of(run: Run, height: Height, start: Array, last: float) -> Slopes | None:
    """As long as `run.spent` stays within `last`. None unless f is traced, and its values bear the gradient out."""
    dim = len(start)
    if dim < LEAST_DIMENSION or run.task.integrand.random or run.task.dtype != float:
        return None
    try:
        both = _traced(run)
    except Untraceable:
        return None

    def slopes(y: Array) -> Array:
        if run.spent + COST * len(y) > last:
            raise OverBudget
        run.spent += COST * len(y)
        heights, found = both(y)
        return np.where(np.isfinite(heights)[:, None], found, np.nan)

    step = 1e-5 * scattered(0, -1.0, 1.0, dim)
    (above, below), terms = height(np.array([start + step, start - step])), 2 * step * slopes(start[None])[0]
    room = 1e-4 * np.abs(terms).sum() + 1e-13 * abs(above)
    return slopes if abs(above - below - terms.sum()) <= room else None
