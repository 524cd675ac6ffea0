"""Loops in the graph. A body is made of ordinary nodes: those that depend on the loop's `state` nodes."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from gpuint.compiler.ir.graph import Graph, Node, Shape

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
    return close(graph, afters, states, number, count, firsts, ends_early)


def _flat_copy(graph: Graph, node: Node) -> Node:
    return node if node.op in ("concat", "put") else graph.node("concat", (node,), (node.size,), node.dtype)


def put(graph: Graph, state: Node, values: Node, start: Node) -> Node:
    """The next value of a vector that a loop fills, and does not read."""
    return graph.node("put", (state, _flat_copy(graph, values), start), state.shape, state.dtype)


def _loop_node(graph: Graph, args: Sequence[Node], form: LoopForm) -> Node:
    nexts = [_flat_copy(graph, x) for x in args[: form.carried]]  # as all change at once
    invariants = _invariants(graph, nexts, args[form.carried : 2 * form.carried + 1])
    return graph.node("loop", (*nexts, *args[form.carried :], *invariants), (), BOOL, form)


def close(
    graph: Graph,
    nexts: Sequence[Node],
    states: Sequence[Node],
    number: Node,
    count: Node,
    firsts: Sequence[Node],
    ends_early: bool = False,
) -> list[Node]:
    """The results of a loop whose body is already in the graph."""
    whole = _loop_node(graph, (*nexts, *states, number, count, *firsts), LoopForm(len(states), ends_early))
    return [graph.node("result", (whole,), x.shape, x.dtype, k) for k, x in enumerate(states)]


def own_args(node: Node) -> tuple[Node, ...]:
    """The arguments, but for a loop's invariants, which follow from the rest."""
    return node.args[: 3 * node.attr.carried + 2] if node.op == "loop" else node.args


def copied(graph: Graph, node: Node, args: Sequence[Node], shape: Shape | None = None) -> Node:
    """The same operation, with these as its `own_args`."""
    if node.op == "state":
        return new_state(graph, node.shape, node.dtype)
    if node.op == "loop":
        return _loop_node(graph, args, node.attr)
    if node.op == "put":
        return put(graph, *args)
    return graph.node(node.op, tuple(args), node.shape if shape is None else shape, node.dtype, node.attr)
