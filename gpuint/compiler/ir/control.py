"""Loops in the graph. A body is made of ordinary nodes: those that depend on the loop's `state` nodes."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from gpuint.compiler.ir.graph import Graph, Node

BOOL, COUNTER = np.dtype(bool), np.dtype(np.uint32)


class LoopForm(NamedTuple):
    """The attr of a "loop" node."""

    carried: int  # how many states go from trip to trip
    ends_early: bool  # the first state is a truth value, and no state changes once it is false


class LoopParts(NamedTuple):
    """The arguments of a "loop" node, by their roles."""

    nexts: tuple[Node, ...]  # each state after a trip
    states: tuple[Node, ...]
    number: Node  # of the trip, from 0
    trips: Node  # the same for all points
    firsts: tuple[Node, ...]
    invariants: tuple[Node, ...]  # all that the body reads from outside

    @classmethod
    def of(cls, loop: Node) -> "LoopParts":
        k, args = loop.attr.carried, loop.args
        return cls(
            args[:k], args[k : 2 * k], args[2 * k], args[2 * k + 1], args[2 * k + 2 : 3 * k + 2], args[3 * k + 2 :]
        )


def inputs_of(node: Node) -> tuple[Node, ...]:
    """The arguments that are computed before the node. A loop computes its body itself."""
    if node.op == "loop":
        return node.args[2 * node.attr.carried + 1 :]
    return node.args[-node.attr :] if node.op == "unfold" else node.args


def new_state(graph: Graph, shape: tuple[int, ...], dtype: np.dtype[np.generic]) -> Node:
    return graph.node("state", (), shape, dtype, len(graph.nodes))


def _invariants(graph: Graph, nexts: Sequence[Node], states: Sequence[Node]) -> list[Node]:
    inside = {state.id for state in states}
    for node in graph.nodes[min(inside) :]:
        if any(arg.id in inside for arg in inputs_of(node)):
            inside.add(node.id)
    seen, pending = {node.id for node in nexts}, [node for node in nexts if node.id in inside]
    while pending:
        fresh = {arg.id: arg for arg in inputs_of(pending.pop()) if arg.id not in seen}
        seen.update(fresh)
        pending += [arg for arg in fresh.values() if arg.id in inside]
    return [graph.nodes[i] for i in sorted(seen - inside)]


def loop(
    graph: Graph, step: Callable[..., Sequence[Node]], firsts: Sequence[Node], count: Node, ends_early: bool = False
) -> list[Node]:
    """The states after `states = step(i, *states)` for each i below `count`. Their shapes and dtypes do not change."""
    number, states = new_state(graph, (), COUNTER), [new_state(graph, x.shape, x.dtype) for x in firsts]
    afters = step(number, *states)
    assert [(x.shape, x.dtype) for x in afters] == [(x.shape, x.dtype) for x in states]
    nexts = [graph.node("concat", (x,), (x.size,), x.dtype) for x in afters]  # copies, as all change at once
    args = (*nexts, *states, number, count, *firsts, *_invariants(graph, nexts, [number, *states]))
    whole = graph.node("loop", args, (), BOOL, LoopForm(len(states), ends_early))
    return [graph.node("result", (whole,), x.shape, x.dtype, k) for k, x in enumerate(states)]
