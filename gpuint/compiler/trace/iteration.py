"""Loops on traced arrays, whose bodies are traced once."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from gpuint.compiler.ir import control
from gpuint.compiler.ir.graph import Graph, Node
from gpuint.compiler.trace.tracer import BOOL, INT, Tracer, fault_if, find, lift


def _shaped(value: Any, like: Tracer) -> Tracer:
    shaped: Tracer = np.broadcast_to(lift(like.graph, value, like.dtype).cast(like.dtype), like.shape)  # type: ignore[assignment]
    return shaped


def _any(graph: Graph, conditions: Sequence[Node]) -> Any:
    """For each point."""
    found: Any = lift(graph, False)
    for node in conditions:
        condition: Any = Tracer(graph, node, None)
        found = found | (np.any(condition) if node.shape else condition)
    return found


def while_loop(step: Callable[..., Sequence[Any]], going: Any, state: Sequence[Any], limit: int) -> list[Any]:
    """The state after `going, *state = step(i, *state)` for i = 0, 1, ..., for each element as long as it is `going`.

    `going` broadcasts against each array of the state, which keeps its shape and dtype. One of them is traced. A point
    that is still going after `limit` trips is left to NumPy, and so is one at which a trip has a fault.
    """
    graph = find(going, state).graph
    going = lift(graph, going).cast(BOOL)
    before: list[Any] = [going, *(np.where(going, x, x) for x in (lift(graph, x) for x in state))]
    earlier, graph.faults = graph.faults, []

    def trip(number: Node, on: Node, faulty: Node, *nodes: Node) -> list[Node]:
        going, *state = (x.like(node) for x, node in zip(before, nodes, strict=True))
        after = step(Tracer(graph, number, None).cast(INT), *state)
        kept: list[Any] = [
            np.where(going, _shaped(new, old), old) for new, old in zip(after, [going, *state], strict=True)
        ]
        fault = _any(graph, [faulty]) | (_any(graph, [on]) & _any(graph, graph.faults))
        return [x.node for x in (_any(graph, [kept[0].node]), fault, *kept)]

    firsts = [x.node for x in (_any(graph, [going.node]), _any(graph, []), *before)]
    unfinished, faulty, _, *lasts = control.loop(graph, trip, firsts, graph.node("literal", (), (), INT, limit), True)
    graph.faults = earlier
    fault_if(_any(graph, [unfinished, faulty]))
    return [x.like(node) for x, node in zip(before[1:], lasts, strict=True)]
