"""A pass that makes a long array where a loop reads it, a window at a time, so that it is never stored.

It is loop tiling with the producer fused in, as by `compute_at` in Halide (Ragan-Kelley and others, 2013). It serves
arrays whose elements can be computed one by one, as a point's coordinates can.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from gpuint.compiler.ir import control
from gpuint.compiler.ir.graph import Graph, Node, needed
from gpuint.compiler.ir.ops import OPS

Array = Any
WINDOW = 32  # elements, about: enough for the loops that make them to run at full speed
SHORTEST = 2 * WINDOW  # elements of an array that is worth it
LONGEST_STORED = 1024  # elements of an array that is stored, if the alternative is to make it twice
_MOST_STEPS = 100  # which Python's stack has room for
_ELEMENTWISE = {"cast", "bitcast", *OPS}
_SHARED = ("captured", "given", "table")


def _spread(node: Node, shape: tuple[int, ...]) -> Array:
    """The position in a node of each element of the shape that it is broadcast to."""
    return np.broadcast_to(np.arange(node.size).reshape(node.shape), shape).ravel()


class _Windows:
    """Makes the elements `positions[t]` of a node, in tile t. Without a `tile`, there is one row."""

    def __init__(self, graph: Graph, tile: Node | None) -> None:
        self.graph, self.tile = graph, tile
        self._made: dict[tuple[Node, bytes], Node] = {}

    def view(self, source: Node, positions: Array, *moved: Node) -> Node:
        if self.tile is None:
            return self.graph.view(source, positions[0], *moved)
        return self.graph.moving_view(source, positions, [self.tile], *moved)

    def of(self, node: Node, positions: Array) -> Node:
        if node.size == 1:
            return self.graph.reshape(node, ())
        if (key := (node, positions.tobytes())) not in self._made:
            self._made[key] = self._make(node, positions)
        return self._made[key]

    def _make(self, node: Node, positions: Array) -> Node:
        if node.op == "grouped":
            return self._groups(node, positions)
        if node.op == "view" and len(node.args) == 1:
            return self.of(node.args[0], node.positions.ravel()[positions])
        if node.op == "view":
            moved = (self.of(arg, _spread(arg, node.shape)[positions]) for arg in node.args[1:])
            return self.view(node.args[0], node.positions.ravel()[positions], *moved)
        if node.op not in _ELEMENTWISE:
            return self.view(node, positions)
        args = tuple(self.of(arg, _spread(arg, node.shape)[positions]) for arg in node.args)
        return self.graph.node(node.op, args, np.broadcast_shapes(*(arg.shape for arg in args)), node.dtype)

    def _groups(self, node: Node, positions: Array) -> Node:
        width = node.attr[1]
        numbers, places = _distinct(positions // width)
        listed = self.graph.positions(numbers, self.tile) if self.tile else self.graph.positions(numbers[0])
        groups = self.graph.node("grouped", (*node.args, listed), (listed.size * width,), node.dtype, node.attr)
        return self.view(groups, places * width + positions % width)


def _distinct(rows: Array) -> tuple[Array, Array]:
    """Each row's distinct numbers, padded with the largest, and where its own are among those."""
    found = [np.unique(row, return_inverse=True) for row in rows]
    slots = np.arange(max(len(numbers) for numbers, _ in found))
    return np.array([numbers.take(slots, mode="clip") for numbers, _ in found]), np.array([at for _, at in found])


def _counters(view: Node) -> list[Node]:
    """Of the loops that move a view, if nothing else does. The outermost is first."""
    if view.op != "view" or any(arg.op != "positions" for arg in view.args[1:]):
        return []
    return sorted({counter for arg in view.args[1:] for counter in arg.args}, key=lambda node: node.id)


def _read(view: Node) -> Array:
    """The positions that it reads, with a leading axis for each of its counters."""
    counters, total = _counters(view), view.positions
    for arg in view.args[1:]:
        order = np.argsort([counter.id for counter in arg.args])
        table = arg.table.transpose(*order, *range(len(order), arg.table.ndim))
        absent = [k for k, counter in enumerate(counters) if counter not in arg.args]
        broadcast = range(len(counters), len(counters) + len(view.shape) - len(arg.shape))
        total = total + np.expand_dims(table, (*absent, *broadcast))
    return total


def _separable(nodes: Sequence[Node]) -> set[Node]:
    """Those whose elements can each be made alone, in a few steps, from numbers and from shared arrays."""
    steps: dict[Node, int] = {}
    for node in nodes:
        if node.op in (*_SHARED, "grouped", "literal") or node.size == 1:
            steps[node] = 0
        elif node.op == "view" or node.op in _ELEMENTWISE:
            steps[node] = 1 + max(steps.get(arg, _MOST_STEPS) for arg in node.args)
    return {node for node, count in steps.items() if count <= _MOST_STEPS}


class _Pass:
    def __init__(self, graph: Graph, roots: Sequence[Node]) -> None:
        self.nodes, self.roots = needed(roots), roots
        self.graph, self.copies = Graph(graph.real, graph.captured), dict[Node, Node]()
        self.readers: dict[Node, list[Node]] = defaultdict(list)
        for node in self.nodes:
            for arg in set(control.own_args(node)):
                self.readers[arg].append(node)
        loops = [node for node in self.nodes if node.op == "loop" and not node.attr.ends_early]
        self.numbers = {control.LoopParts.of(loop).number for loop in loops}
        self.waiting: dict[Node, tuple[Node, Array]] = {}  # for a view: its window, and what it reads there
        self.separable = _separable(self.nodes)
        self.sources = {node for node in self.nodes if self._pays(node)}

    def _moving(self, source: Node) -> list[Node]:
        """Views that move with the trips of a loop that begins after the source is made."""
        outermost = {view: counters[0] for view in self.readers[source] if (counters := _counters(view))}
        return [view for view, number in outermost.items() if number in self.numbers and source.id < number.id]

    def _picking(self, source: Node) -> list[Node]:
        """Views of a few elements, as the trips that were left out of a loop have."""
        return [x for x in self.readers[source] if x.op == "view" and len(x.args) == 1 and x.size < SHORTEST]

    def _pays(self, node: Node) -> bool:
        if node.size < SHORTEST or node.op in _SHARED or not (moving := self._moving(node)):
            return False
        if node not in self.separable or not any(x.size > 1 and x.op in _ELEMENTWISE for x in needed([node])):
            return False
        whole = node in self.roots or len(self.readers[node]) > len(moving) + len(self._picking(node))
        made = sum(np.unique(_read(view)).size for view in moving)
        made_again = whole or len({_counters(view)[0] for view in moving}) > 1 < made / node.size
        return node.size > LONGEST_STORED or not made_again

    def _pick(self, source: Node) -> None:
        """All of them at once, so that the kernel has one more copy of the code and not one for each."""
        if views := self._picking(source):
            wanted = np.unique(np.concatenate([view.positions.ravel() for view in views]))
            picked = self._window(source, wanted[None], None)
            for view in views:
                self.copies[view] = self.graph.view(picked, np.searchsorted(wanted, view.positions))

    def _window(self, source: Node, positions: Array, tile: Node | None) -> Node:
        made = _Windows(self.graph, tile).of(self.copies[source], positions)
        return self.graph.view(made, np.zeros(positions.shape[1])) if not made.shape else made

    def _tile(self, source: Node, number: Node) -> None:
        graph, views = self.graph, [view for view in self._moving(source) if _counters(view)[0] is number]
        reads = [_read(view) for view in views]
        rows = np.concatenate([read.reshape(len(read), -1) for read in reads], axis=1)
        trips, length = len(rows), self._tile_length(number)
        starts = np.minimum(np.arange(0, trips, length), trips - length)  # the last reaches back, to be as long
        wanted, places = _distinct(rows[starts[:, None] + np.arange(length)].reshape(len(starts), -1))
        tiles = np.arange(trips) // length
        places = places.reshape(len(starts), length, -1)[tiles, np.arange(trips) - starts[tiles]]
        counter = self.copies[number]
        tile = graph.node("quotient", (counter, graph.literal(length, counter.dtype)), (), counter.dtype)
        made = graph.node("concat", (self._window(source, wanted, tile),), wanted.shape[1:], source.dtype)
        window = graph.node("window", (made, tile), made.shape, made.dtype)
        parts = np.split(places, np.cumsum([read[0].size for read in reads])[:-1], axis=1)
        for view, read, part in zip(views, reads, parts, strict=True):
            self.waiting[view] = window, part.reshape(read.shape)

    def _tile_length(self, number: Node) -> int:
        """In trips, for all the windows of a loop. A multiple of four keeps groups whole."""
        reads = [_read(x) for source in self.sources for x in self._moving(source) if _counters(x)[0] is number]
        trips, each = len(reads[0]), sum(read[0].size for read in reads)
        return min(WINDOW // each // 4 * 4 or (4 if each <= WINDOW else 1), trips)

    def run(self) -> list[Node]:
        for node in self.nodes:
            source = node.args[0] if node.op == "view" else None
            if source in self.sources and node not in self.waiting and node in self._moving(source):
                self._tile(source, _counters(node)[0])
            if node in self.waiting:
                self.copies[node] = self._in_window(node, *self.waiting[node])
            elif node not in self.copies:
                self.copies[node] = control.copied(self.graph, node, [self.copies[x] for x in control.own_args(node)])
            if node in self.sources:
                self._pick(node)
        return [self.copies[root] for root in self.roots]

    def _in_window(self, view: Node, window: Node, places: Array) -> Node:
        counters = [self.copies[counter] for counter in _counters(view)]
        return self.graph.moving_view(window, places, counters)


def with_windows(graph: Graph, roots: Sequence[Node]) -> Sequence[Node]:
    """Nodes with the same values. They may be another graph's, which has the same captured arrays."""
    if not any(node.op == "positions" for node in graph.nodes):
        return roots
    rewrite = _Pass(graph, roots)
    return rewrite.run() if rewrite.sources else roots
