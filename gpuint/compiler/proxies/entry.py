"""From gpuint's tracers to a user's function, and back."""

import operator
from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np

from gpuint.compiler.proxies.arrays.plain import retraced
from gpuint.compiler.proxies.branches.paths import Explorer, Outcome
from gpuint.compiler.proxies.calls import RAGGED
from gpuint.compiler.proxies.composites import as_array
from gpuint.compiler.proxies.proxy import is_proxy, proxy_of, variable_of
from gpuint.compiler.proxies.recording import ALL, Recording
from gpuint.compiler.proxies.variable import Variable, twin_of
from gpuint.compiler.trace import shapes
from gpuint.compiler.trace.casts import convert, joined, parts
from gpuint.compiler.trace.tracer import MIXES_ROWS, Tracer
from gpuint.errors import Untraceable


class TracedArgument(NamedTuple):
    """One of f's `args` whose value is in the graph. `like` is a float, an array, or a list or tuple of floats."""

    like: Any
    value: Tracer

    def proxy(self, points: Any) -> Any:
        recording, like = variable_of(points).recording, self.like
        if type(like) in (list, tuple):
            return type(like)(TracedArgument(item, self.value[k]).proxy(points) for k, item in enumerate(like))
        value = convert(recording.graph, self.value, np.asarray(like).dtype)
        return proxy_of(Variable.new(recording, np.array(like) if type(like) is np.ndarray else like, value))


def _value(recording: Recording, result: Any) -> Any:
    if result is None:
        raise TypeError("f returned NoneType")
    if not is_proxy(result):
        twin_of(result)  # which refuses units and masks
        return convert(recording.graph, np.asarray(result), np.asarray(result).dtype)
    variable = variable_of(result)
    if variable.recording is not recording:
        raise Untraceable("a traced array was kept from an earlier call")
    if variable.ragged:
        raise Untraceable(RAGGED)
    recording.common([ALL, variable.memory.selection])
    return variable.value


def _run(function: Callable[[Any], Any], x: Tracer, vectorized: bool, recording: Recording) -> Any:
    points = convert(x.graph, x if vectorized else Tracer(x.graph, x.node, None), x.dtype)
    twin = np.ones(shapes.two_rows(points.shape), x.dtype)[()]
    result = function(proxy_of(Variable.new(recording, twin, points, ALL if vectorized else None)))
    result = as_array(result) if issubclass(type(result), list | tuple) else result
    recording.close()
    return _value(recording, result)


def _joined(outcomes: list[Outcome]) -> tuple[Any, list[Any]]:
    """The value on all paths, and the faults."""
    returning = [outcome for outcome in outcomes if outcome.value is not None]
    if not returning:
        raise Untraceable("f raises on every path")
    value = returning[-1].value
    for outcome in reversed(returning[:-1]):
        if outcome.value.shape != value.shape:
            raise Untraceable("the shape of f's value depends on a branch: return the same shape from each")
        value = np.where(outcome.condition, outcome.value, value)
    faults = [
        fault if condition is None or found is None else condition & fault
        for condition, found, fault in outcomes
        if fault is not None
    ]
    return value, faults


@retraced
def record(function: Callable[[Any], Any], x: Tracer, vectorized: bool, at_fault: float) -> Any:
    """`function(x)` on proxies, for the batch or for one point. Its values are `at_fault` where NumPy must decide."""
    graph, explorer = x.graph, Explorer(x.graph, partial(_run, function, x, vectorized))
    value, faults = _joined(explorer.outcomes())
    found = parts(value)
    explorer.doubts.refuse_convergence(found)
    if (doubt := explorer.doubts.of([*found, *faults])) is not None:
        faults.append(doubt)
    if not vectorized:
        if found[0].axis is not None:
            raise Untraceable(MIXES_ROWS)
        found = [Tracer(graph, part.node, 0) for part in found]
    if faults and found[0].axis == 0:  # any other shape is refused by the caller
        fault = Tracer(graph, reduce(operator.or_, faults).node, 0)[(..., *[None] * (found[0].ndim - 1))]
        found = [np.where(fault, at_fault, part) for part in found]
    return joined(found)
