"""Tests of the whole batch, as in `if mask.any():`, where the result for a point does not depend on them.

For a point of the mask, `mask.any()` is true. For any other it may be either, so it is taken as false, and *in doubt*.
Doubt spreads through the graph as the unknown value does in Kleene's logic, and ends where both answers give the same
number. A point whose result is in doubt is a fault. Zero times a number in doubt counts as zero.
"""

import operator
from functools import reduce
from typing import Any

import numpy as np

from gpuint.compiler.ir.control import inputs_of
from gpuint.compiler.ir.graph import Graph, Node, needed
from gpuint.compiler.ir.ops import OPS
from gpuint.compiler.trace.tracer import BOOL, Tracer, lift
from gpuint.errors import Untraceable

WHOLE_BATCH = (
    "a loop runs until the whole batch has converged, so a point's value depends on the others. Write f for one "
    "point, as in `while abs(y * y - a) > tol: y = (y + a / y) / 2`, and pass vectorized=False"
)


def _any_of(*flags: Any) -> Any:
    """None stands for no doubt at all."""
    present = [flag for flag in flags if flag is not None]
    return reduce(operator.or_, present) if present else None


def _of_point(flag: Any) -> Any:
    return np.any(flag) if flag is not None and flag.shape else flag


class Doubts:
    def __init__(self, graph: Graph) -> None:
        self.graph, self.first = graph, len(graph.nodes)
        self.tests = 0  # of the whole batch, so far
        self.loop: int | None = None  # the line of a loop that such a test ends
        self._flags: dict[Node, Any] = {}  # each broadcasts to its node
        self._done = 0  # nodes before this one have no doubt, or have had their turn

    def any(self, holds: Tracer) -> Any:
        """Whether a condition holds at any point of the batch."""
        if not self.tests:
            self._done = len(self.graph.nodes)
            self._flags = dict.fromkeys(self.graph.nodes)
        for node in self.graph.nodes[self._done :]:  # now, so that each trip of a loop has its own beside it
            self._flag(node)
        answer: Any = np.logical_or(holds, lift(self.graph, False))  # a node of its own
        self._flags[answer.node] = _any_of(~holds, self._flag(holds.node))
        self.tests, self._done = self.tests + 1, len(self.graph.nodes)
        return answer

    def certain(self, condition: Any) -> Any:
        """A condition as it is for a batch of one point."""
        if not self.tests:
            return condition
        copy = condition & lift(self.graph, True)
        self._flags[copy.node] = None
        return copy

    def of(self, values: list[Tracer]) -> Any:
        """Whether a point's values are in doubt; or None if they never are."""
        if not self.tests:
            return None
        return _any_of(*(_of_point(self._flag(x.node)) for x in values))

    def refuse_convergence(self, values: list[Tracer]) -> None:
        """Without a mask to tell them apart, points that have converged go on changing with the rest."""

        def reads(node: Node) -> tuple[Node, ...]:
            merges = node.op == "where" and self._flags.get(node.args[0]) is not None
            return () if node.id < self.first else node.args[1:] if merges else node.args

        if self.loop is not None and self.of(values) is not None:  # noqa: SIM102
            if not any(node.dtype == BOOL for node in needed([x.node for x in values], reads)):
                raise Untraceable(f"on line {self.loop}, {WHOLE_BATCH}")

    def _flag(self, root: Node) -> Any:
        for node in needed([root], lambda node: () if node in self._flags else inputs_of(node)):
            if node not in self._flags:
                self._flags[node] = self._spread(node, [self._flags[arg] for arg in inputs_of(node)])
        return self._flags[root]

    def _spread(self, node: Node, flags: list[Any]) -> Any:
        if all(flag is None for flag in flags):
            return None
        if node.op not in OPS and node.op not in ("cast", "bitcast"):
            return _any_of(*map(_of_point, flags))
        args: list[Any] = [Tracer(self.graph, arg, None) for arg in node.args]
        if node.op == "where":
            return self._of_choice(args, flags)
        doubt = _any_of(*flags)
        if node.op in ("multiply", "bitwise_and") or (node.op == "bitwise_or" and node.dtype == BOOL):
            for x, flag in zip(args, flags, strict=True):
                leaves_open = ~x if node.op == "bitwise_or" else x.cast(BOOL)
                doubt = doubt & _any_of(leaves_open, flag)
        return doubt

    def _of_choice(self, args: list[Any], flags: list[Any]) -> Any:
        condition, a, b = args
        if flags[1] is None and flags[2] is None:
            taken = None
        else:
            taken = np.where(condition, *(False if flag is None else flag for flag in flags[1:]))
        if flags[0] is None:
            return taken
        differ = (a != b) & ((a == a) | (b == b))
        return _any_of(taken, flags[0] & _any_of(differ, *flags[1:]))
