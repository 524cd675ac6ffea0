"""Whether a function may have a jump or a kink that moves through the domain as its parameters change.

The integral's derivative then has a term from that surface, which no derivative at a point shows (Glasserman, 2004,
section 7.2). Any step or corner in the graph is taken to be met, and a pole if some points lie on each side of it.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gpuint.compiler.calculus.zeros import POWERS, meeting_zeros
from gpuint.compiler.ir.graph import Graph, Node, needed
from gpuint.compiler.ir.interpreter import Interpreter

JUMPS, KINKS, SMOOTH = 0, 1, 2  # how many derivatives may be taken under the integral
_ORDERS = {"less", "less_equal", "greater", "greater_equal"}
_STEPS = {*_ORDERS, "floor", "ceil", "trunc", "rint", "fmod", "arctan2", "bitcast", "result"}
_CORNERS = {"absolute", "maximum", "minimum", "at_least", "at_most"}
_ANALYTIC = {"add", "subtract", "multiply", "divide", "negative", "exp", "log", "sqrt", "power", "sin", "cos"}


class _Analysis:
    def __init__(self, graph: Graph, root: Node, inputs: Sequence[Node], values: dict[str, Any] | None) -> None:
        self.graph, self.of_point, self.of_inputs = graph, {graph.nodes[0]}, set(inputs)
        self.orders: dict[Node, int] = {}
        self.random = np.random.default_rng(0)
        nodes = needed([root, *(x for note in graph.continuous.values() for x in note.operands)])
        for node in nodes:
            for found in (self.of_point, self.of_inputs):
                if not found.isdisjoint(node.args):
                    found.add(node)
        self.singular = meeting_zeros(graph, self.of_point & self.of_inputs, values) if values else set()
        for node in nodes:
            self.orders[node] = self._order(node)

    def _moves(self, *nodes: Node) -> bool:
        return not (self.of_point.isdisjoint(nodes) or self.of_inputs.isdisjoint(nodes))

    def _least(self, nodes: Sequence[Node]) -> int:
        return min((self.orders[node] for node in nodes), default=SMOOTH)

    def _order(self, node: Node) -> int:
        if not self._moves(node):
            return SMOOTH
        if (note := self.graph.continuous.get(node)) and (note.holds is None or note.holds()):
            return min(self._least(note.operands), SMOOTH if note.smooth else KINKS)
        if node.op == "where":
            return self._of_choice(*node.args)
        inherited = self._least(node.args)
        if node in self.singular:
            return min(inherited, KINKS) if node.op in POWERS else JUMPS
        if node.op in ("equal", "not_equal"):  # true on a surface alone, unless it tests for NaN or for a clipped value
            return SMOOTH if inherited == SMOOTH and node.args[0] is not node.args[1] else JUMPS
        if node.op == "cast" and node.args[0].dtype.kind == "f" != node.dtype.kind:
            return SMOOTH if node.dtype.kind == "b" and inherited == SMOOTH else JUMPS
        if node.op in _STEPS or (node.op == "copysign" and self._moves(node.args[1])):
            return JUMPS
        folds_extremes = node.op in ("reduce", "scan") and node.attr[0] in _CORNERS
        return min(inherited, KINKS) if node.op in (*_CORNERS, "copysign") or folds_extremes else inherited

    def _varies(self, node: Node) -> bool:
        return node in self.of_point or node in self.of_inputs

    def _values(self, nodes: Sequence[Node], known: dict[Node, Any] | None = None) -> list[Any]:
        return Interpreter({}, {"captured": self.graph.captured.data}).run(nodes, known)

    def _sides_meet(self, comparison: Node, sides: Sequence[Node]) -> bool:
        """Whether they are equal wherever the compared values are, as in `max(a - b, 0)` spelled out.

        Two analytic formulas that agree on random operands are the same (Schwartz, 1980).
        """
        other, pivot = sorted(comparison.args, key=lambda node: (self._varies(node), node.id))
        between = needed([*sides, other], lambda node: node.args if node.id > pivot.id else ())
        free = [node for node in between if self._varies(node) and (node.id <= pivot.id or not node.args)]
        rough = any(self._varies(node) and node.op not in _ANALYTIC for node in between if node not in free)
        if rough or pivot.shape != comparison.shape or any(node.dtype.kind != "f" for node in free):
            return False
        known = {node: self.random.uniform(0.5, 1.5, node.shape) for node in free}
        known[pivot] = np.broadcast_to(self._values([other], known)[0], pivot.shape)
        first, second = self._values(sides, known)
        return bool(np.allclose(first, second, rtol=1e-12, atol=0))

    def _of_choice(self, condition: Node, *sides: Node) -> int:
        if any(side.op == "captured" and np.isnan(self._values([side])[0]).all() for side in sides):
            return self._least(sides)  # no run may meet that one
        while condition.op in ("invert", "bitwise_and") and len(open_ := [*filter(self._varies, condition.args)]) == 1:
            (condition,) = open_
        if condition.op in _ORDERS and self._moves(condition) and self._sides_meet(condition, sides):
            return min(self._least([*sides, *condition.args]), KINKS)
        return self._least([condition, *sides])


def smoothness(graph: Graph, root: Node, inputs: Sequence[Node], values: dict[str, Any] | None = None) -> int:
    """JUMPS, KINKS or SMOOTH. The graph's first node is the point. `values` of all its inputs show any poles."""
    return _Analysis(graph, root, inputs, values).orders[root]
