"""Forward and reverse mode (Griewank and Walther, 2008). Both copy a graph, and add the derivative to the copy."""

from collections.abc import Iterable, Iterator, Sequence
from functools import reduce
from typing import Any

import numpy as np

from gpuint import deadline
from gpuint.compiler.calculus.rules import FLAT, no_rule, partial_by, weights_in
from gpuint.compiler.ir import control
from gpuint.compiler.ir.graph import Graph, Node, needed
from gpuint.compiler.ir.ops import OPS
from gpuint.compiler.ir.references import NODE, POSITION, Origins, only_moves
from gpuint.compiler.primitives import Array
from gpuint.compiler.trace.tracer import Tracer


def _times(change: Any, factor: Any) -> Any:
    if type(factor) is int:
        return change if factor == 1 else -change
    return change * factor


class _Pass:
    """`inputs` are the nodes to differentiate by. A node is *active* if it may change smoothly with them."""

    def __init__(self, graph: Graph, root: Node, inputs: Sequence[Node]) -> None:
        self.graph = Graph(graph.real, graph.captured)
        self.graph.fixed_numbers = True
        self.nodes, self.root, self.inputs = needed([graph.nodes[0], *inputs, root]), root, inputs
        self.copies: dict[Node, Tracer] = {}
        self.active, moving = set(inputs), set(inputs)
        for node in self.nodes:
            if not moving.isdisjoint(node.args):
                moving.add(node)
                reads_active = node.op == "result" or not self.active.isdisjoint(node.args)
                if reads_active and node.dtype.kind == "f" and node.op not in FLAT:
                    self.active.add(node)

    def copy(self, node: Node) -> None:
        deadline.check()
        args = [self.copies[arg].node for arg in control.own_args(node)]
        self.copies[node] = Tracer(self.graph, control.copied(self.graph, node, args), None)

    def reference_to(self, number: float, dtype: np.dtype[Any]) -> int:
        return self.graph.literal(number, dtype).id << NODE

    def of(self, references: Array, dtype: np.dtype[Any]) -> Any:
        return Tracer.of(self.graph, references, dtype)

    def zeros(self, node: Node) -> Array:
        return np.full(node.shape, self.reference_to(0.0, node.dtype))

    def unit(self, node: Node, position: int) -> Array:
        references = self.zeros(node)
        references.flat[position] = self.reference_to(1.0, node.dtype)
        return references

    def sparse(self, value: Any, node: Node, changes: Iterable[Any]) -> Array:
        """References to a value that is linear in some changes. Of an elementwise node, it keeps their zeros."""
        if node.op not in OPS:
            return value.references
        moves = reduce(np.logical_or, [x.references != self.reference_to(0.0, x.dtype) for x in changes])
        return np.where(moves, value.references, self.reference_to(0.0, value.dtype))


class _Forward(_Pass):
    def run(self) -> Array:
        directions = [(node, position) for node in self.inputs for position in range(node.size)]
        tangents: list[dict[Node, Array]] = [{} for _ in directions]  # as references; a node that is absent has none
        for node in self.nodes:
            self.copy(node)
            for (seeded, position), known in zip(directions, tangents, strict=True) if node in self.active else ():
                tangent = self.unit(node, position) if node is seeded else self._tangent(node, known)
                if tangent is not None and (tangent != self.reference_to(0.0, node.dtype)).any():
                    known[node] = tangent
        return np.stack([self._known(self.root, known) for known in tangents])

    def _known(self, node: Node, known: dict[Node, Array]) -> Array:
        return known[node] if node in known else self.zeros(node)

    def _tangent(self, node: Node, known: dict[Node, Array]) -> Array:
        if node.op == "result":
            raise no_rule(node)
        if known.keys().isdisjoint(node.args):
            return None
        if node.op == "concat":
            return np.concatenate([np.ravel(self._known(arg, known)) for arg in node.args])
        if only_moves(node):
            return np.ravel(known[node.args[0]])[node.positions]
        changes = {k: self.of(known[arg], arg.dtype) for k, arg in enumerate(node.args) if arg in known}
        return np.broadcast_to(
            self.sparse(self._change(node, changes).cast(node.dtype), node, changes.values()), node.shape
        )

    def _change(self, node: Node, changes: dict[int, Any]) -> Any:
        args: list[Any] = [self.copies[arg] for arg in node.args]
        if node.op == "where":
            return np.where(args[0], changes.get(1, 0.0), changes.get(2, 0.0))
        if node.op in ("reduce", "scan"):
            outer, inner = weights_in(node, self.copies)
            terms, axes = _times(changes[0], inner), tuple(range(-node.attr[1], 0))
            return _times(np.sum(terms, axes) if node.op == "reduce" else np.cumsum(terms, -1), outer)
        if node.op in ("view", "matmul"):  # linear in each operand
            swapped = [[change if i == k else x for i, x in enumerate(args)] for k, change in changes.items()]
            nodes = [control.copied(self.graph, node, [x.node for x in operands]) for operands in swapped]
            return reduce(np.add, [Tracer(self.graph, each, None) for each in nodes])  # type: ignore[arg-type]
        return reduce(np.add, [_times(change, partial_by(node, k, self.copies)) for k, change in changes.items()])


class _Reverse(_Pass):
    def run(self) -> Array:
        for node in self.nodes:
            self.copy(node)
        self.origins = Origins()
        self.guards = any(node.op == "where" for node in self.active)  # the side not taken may hold NaN
        self.sources = {node.id: node for node in self.active}
        return np.array([self._gradient(k) for k in range(self.root.size)]).T.reshape(-1, *self.root.shape)

    def _gradient(self, position: int) -> Array:
        self.adjoints: dict[int, Array] = {}  # flat references, by the id of a node that computes something
        self._hand_to(self.root, self.of(self.unit(self.root, position), self.root.dtype))
        for node in reversed(self.nodes):
            if node.id in self.adjoints and node not in self.inputs:
                deadline.check()
                adjoint = self.of(self.adjoints.pop(node.id).reshape(node.shape), node.dtype)
                for arg, share in self._shares(node, adjoint):
                    self._hand_to(arg, share)
        return np.concatenate([self.adjoints.get(node.id, self.zeros(node).ravel()) for node in self.inputs])

    def _hand_to(self, arg: Node, share: Any) -> None:
        """Add to the adjoints of the elements that `arg` holds. It broadcasts against the share."""
        targets, terms = map(np.ravel, np.broadcast_arrays(self.origins[arg], share.cast(arg.dtype).references))
        live = terms != self.reference_to(0.0, arg.dtype)
        for number in dict.fromkeys((targets[live] >> NODE).tolist()):
            if number in self.sources:
                own = live & (targets >> NODE == number)
                self._accumulate(self.sources[number], targets[own] & POSITION, terms[own])

    def _accumulate(self, node: Node, positions: Array, terms: Array) -> None:
        zero, places = self.reference_to(0.0, node.dtype), positions
        if len(positions) > 1 and len(places := np.unique(positions)) < len(positions):
            order, counts = np.argsort(positions, kind="stable"), np.bincount(positions)[places]
            table = np.full((len(places), counts.max()), zero)
            table[np.arange(counts.max()) < counts[:, None]] = terms[order]
            terms = np.sum(self.of(table, node.dtype), 1).references
        else:
            places = positions
        total = self.adjoints.setdefault(node.id, np.full(node.size, zero))
        if (old := total[places] != zero).any():
            terms = terms.copy()
            terms[old] = (self.of(total[places[old]], node.dtype) + self.of(terms[old], node.dtype)).references
        total[places] = terms

    def _product(self, adjoint: Any, factor: Any) -> Any:
        product = _times(adjoint, factor)
        varies = isinstance(factor, Tracer) and factor.node.op not in ("captured", "literal")
        return np.where(adjoint == 0, 0.0, product) if self.guards and varies else product

    def _shares(self, node: Node, adjoint: Any) -> Iterator[tuple[Node, Any]]:
        if node.op == "result":
            raise no_rule(node)
        for k, arg in enumerate(node.args):
            if arg in self.active:
                share = self._share(node, k, adjoint)
                yield arg, self.of(self.sparse(share, node, [adjoint]), share.dtype)

    def _share(self, node: Node, k: int, adjoint: Any) -> Any:
        args: list[Any] = [self.copies[arg] for arg in node.args]
        if node.op == "where":
            return np.where(args[0], *((adjoint, 0.0) if k == 1 else (0.0, adjoint)))
        if node.op in ("reduce", "scan"):
            outer, inner = weights_in(node, self.copies)
            total = self._product(adjoint, outer)
            each = total[(..., *[None] * node.attr[1])] if node.op == "reduce" else _summed_back(total)
            return self._product(np.broadcast_to(each, args[0].shape), inner)
        if node.op == "matmul":
            return adjoint[..., None] * args[0][..., None, :] if k else adjoint @ args[1]
        if node.op == "view":  # a look-up, which hands its adjoint to the entry that it read
            read = sum(args[1:], node.positions)[..., None] == np.arange(args[0].size)
            return np.where(read, adjoint[..., None], 0.0).reshape(*node.shape, *args[0].shape)
        return self._product(adjoint, partial_by(node, k, self.copies))


def _summed_back(x: Any) -> Any:
    return np.cumsum(x[..., ::-1], -1)[..., ::-1]


def jacobian(graph: Graph, root: Node, inputs: Sequence[Node]) -> tuple[Tracer, Tracer, list[Node]]:
    """In a new graph: the root, its derivative by each element of the inputs along a first axis, and the inputs.

    A derivative that the graph shows to be zero is the literal 0. Raises Untraceable if an operation has no rule.
    """
    few = sum(node.size for node in inputs) <= 2 * root.size  # a reverse sweep costs about two forward ones
    mode = (_Forward if few else _Reverse)(graph, root, inputs)
    references = mode.run()
    mode.graph.faults.clear()  # of special functions in rules, which give NaN there
    return mode.copies[root], mode.of(references, root.dtype), [mode.copies[node].node for node in inputs]
