"""What is known of f at a point, for any parameters: its value, and those derivatives that its graph gives.

A source gives shape (n, rows, m), for f's m real numbers. With P parameters, row 0 is the value, row 1 + p the
derivative by p, and row 1 + P + p P + q that by p and q.
"""

import math
from typing import Any

import numpy as np

from gpuint.compiler.calculus.modes import jacobian
from gpuint.compiler.calculus.smoothness import JUMPS, KINKS, SMOOTH, smoothness
from gpuint.compiler.ir import control
from gpuint.compiler.ir.graph import LINE, Graph, Node, needed
from gpuint.compiler.ir.interpreter import Interpreter
from gpuint.compiler.ir.references import NODE, Origins
from gpuint.compiler.ir.rolling import roll
from gpuint.compiler.mixed import Mixed
from gpuint.compiler.primitives import Array
from gpuint.compiler.program import tracing
from gpuint.compiler.proxies.entry import TracedArgument
from gpuint.compiler.trace.tracer import Tracer
from gpuint.derivatives.confirmation import leaps, misfits
from gpuint.derivatives.parameters import Parameters
from gpuint.errors import UNDEFINED, Untraceable
from gpuint.estimation.job import Task
from gpuint.estimation.probe import inner_unit

CHECKED, SEARCHED = 32, 512  # points at which derivatives are checked, and poles and leaps are looked for
MOST_NUMBERS = 1 << 18  # in those points
SEED = 32  # of those points
MAY_JUMP = "f may jump"


class Values:
    """f itself."""

    order = 0  # of the highest derivative
    has_kinks = False  # that it knows of
    zeros: Array = None  # the rows that a graph shows to be zero

    def __init__(self, task: Task, parameters: Parameters) -> None:
        self.integrand, self.parameters = task.integrand, parameters

    def with_args(self, x: Array, changed: dict[int, Any]) -> Array:
        integrand = self.integrand
        value = integrand.f.with_args(changed)(np.copy(x)).reshape(len(x), 1, -1)
        if integrand.zero_nan:
            value = np.where(np.isnan(value), -np.inf if integrand.log else 0.0, value)
        value = np.concatenate([value.real, value.imag], axis=2) if integrand.form.complex else value
        return np.copy(value.astype(x.dtype))  # f may reuse its buffer

    def __call__(self, x: Array, values: Array) -> Array:
        return self.with_args(x, self.parameters.args_at(values))


def _named(parameters: Parameters, values: Array, dtype: np.dtype[Any]) -> dict[str, Array]:
    return {f"args[{k}]": values[places].astype(dtype) for k, places in parameters.places.items()}


class Pathwise:
    """A graph from the point and the parameters to those rows."""

    def __init__(self, rows: Array, parameters: Parameters, order: int, has_kinks: bool) -> None:
        self.has_kinks = has_kinks  # at which its gradient jumps
        self.parameters, self.order, graph = parameters, order, rows.graph
        self.zeros = Origins()[rows.node] >> NODE == graph.literal(0.0, rows.dtype).id
        rolled, (root,) = roll(graph, [rows.node])
        self.nodes = needed([root])  # in order, so that a pickle of them is not deep
        self.constants = np.frombuffer(bytes(rolled.captured.data) + bytes(LINE), np.uint8)
        rolled.check_size()

    def __call__(self, x: Array, values: Array) -> Array:
        if isinstance(x, Mixed):
            return np.asarray(self(x.on_gpu.get(), values), like=x)
        inputs = _named(self.parameters, values, x.dtype)
        if isinstance(x, Tracer):
            return self._copied(x, inputs)
        (rows,) = Interpreter({"x": x, **inputs}, {"captured": self.constants}).run(self.nodes[-1:])
        return np.broadcast_to(rows, (len(x), *self.nodes[-1].shape))

    def _copied(self, x: Tracer, inputs: dict[str, Array]) -> Tracer:
        graph, copies = x.graph, dict[Node, Node]()
        start = graph.constant(self.constants, self.constants.dtype).attr
        for node in self.nodes:
            if node.op == "input":
                copies[node] = x.node if node.attr == "x" else graph.constant(inputs[node.attr], node.dtype)
            elif node.op == "captured":
                copies[node] = graph.node("captured", (), node.shape, node.dtype, start + node.attr)
            else:
                copies[node] = control.copied(graph, node, [copies[arg] for arg in control.own_args(node)])
        return Tracer(graph, copies[self.nodes[-1]], 0)


Source = Values | Pathwise


@np.errstate(all="ignore")
def checked_points(task: Task, count: int = CHECKED, margin: float = 0.02) -> Array:
    return task.domain(inner_unit(SEED, count, task.domain.dim, task.dtype, margin)).x


def _is_borne_out(task: Task, lower: Source, higher: Pathwise) -> bool:
    """At most points that show anything."""
    try:
        wrong, shown = misfits(lower, higher, higher.order, higher.parameters, checked_points(task))
    except UNDEFINED:
        return False
    return bool((wrong.sum(axis=0) <= shown.sum(axis=0) / 4).all() and (lower.order or shown.any()))


def _traced(task: Task, parameters: Parameters) -> tuple[Array, list[Node]]:
    graph = Graph(task.dtype)
    x = Tracer.input(graph, "x", task.domain.shape)
    inputs = [graph.node("input", (), at.shape, graph.real, f"args[{k}]") for k, at in parameters.places.items()]
    args = parameters.args_at(parameters.values)
    traced = {k: TracedArgument(args[k], Tracer(graph, node, None)) for k, node in zip(args, inputs, strict=True)}
    return Tracer(graph, Values(task, parameters).with_args(x, traced)[:, 0].node, None), inputs


def best_source(task: Task, parameters: Parameters) -> tuple[Source, str]:
    """That with the most derivatives that may be taken under the integral, and why it has no more."""
    source: Source = Values(task, parameters)
    if task.integrand.random or task.integrand.zero_nan:
        return source, "f draws random numbers" if task.integrand.random else "f may jump where it turns NaN"
    try:
        with tracing():
            value, inputs = _traced(task, parameters)
            width = max(math.prod(task.domain.shape), value.size * len(parameters.values) ** (1 + parameters.hessian))
            x = checked_points(task, min(max(MOST_NUMBERS // width, CHECKED), SEARCHED), 1e-4)
            known_inputs = {"x": x, **_named(parameters, parameters.values, x.dtype)}
            allowed, rows = smoothness(value.graph, value.node, inputs, known_inputs), value[None]
            for order in range(1, min(allowed, 1 + parameters.hessian) + 1):
                known, slopes, inputs = jacobian(rows.graph, rows.node, inputs)
                newest = slopes[:, -math.prod([len(slopes)] * (order - 1)) :].reshape(-1, value.size)
                rows = np.concatenate([known, newest])
                if not _is_borne_out(task, source, higher := Pathwise(rows, parameters, order, allowed == KINKS)):
                    return source, "the derivative of f's graph could not be confirmed at these args"
                if order == 1 and leaps(higher, parameters, x):
                    return source, "f has a ramp so steep that it acts as a jump"
                source = higher
    except Untraceable as error:
        return source, f"f's graph has no derivative here: {error}"
    return source, {JUMPS: MAY_JUMP, KINKS: "f may have a kink", SMOOTH: ""}[allowed]
