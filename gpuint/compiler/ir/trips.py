"""One loop from the trips that were recorded of it, by anti-unification (Plotkin, 1970).

The recorded nodes form a table, with a row for each trip. Each column becomes one node of the body. Each element that
a column reads is looked at in every trip, and is one of three things. It was made in the same trip, always by the same
column. Or it was made before the loop, and is picked by the trip's number. Or it was made in an earlier trip, and is
carried: the trip before reads it, by these same rules. Trips that fit none of them are `Irregular`.

Arrays that shrink or grow get their largest shape. Folds pass over the padding, and nothing else reads it.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gpuint.compiler.ir import control
from gpuint.compiler.ir.graph import INT32, Graph, Node, Shape, identity
from gpuint.compiler.ir.ops import OPS
from gpuint.compiler.ir.references import NODE, POSITION, Origins, gather, only_moves, own_references

Array = Any
Column = Sequence[Node]

LONGEST_LAG = 16  # trips that a value is carried for
MOST_PADDING = 4  # times the elements that are used
_ELEMENTWISE = {"cast", "bitcast", "scan", *OPS}
_EARLIER, _CARRIED, _CONSTANT, _SCATTERED, _FROM_NODE = -1, -2, -3, -4, -5  # beside the columns, which count from 0


class Irregular(Exception):
    """These trips are unlike the rest. `together` of them at a time might be alike."""

    def __init__(self, trips: Array, together: int = 0) -> None:
        self.trips, self.together = trips, together


def _alike(rows: Array) -> None:
    rows = np.reshape(rows, (len(rows), -1))
    if len(odd := np.flatnonzero((rows != rows[len(rows) // 2]).any(axis=1))):
        raise Irregular(odd)


def _shapes(column: Column) -> Array:
    """A row for each trip, or one for all."""
    shapes = [node.shape for node in column]
    if len(set(shapes)) == 1:
        return np.array(shapes[:1], int)
    _alike([len(shape) for shape in shapes])
    return np.array(shapes)


def _largest(shapes: Array) -> Shape:
    return tuple(shapes.max(axis=0).tolist())


def _padded(array: Array, shape: Shape) -> Array:
    """With its last elements over again."""
    return array[np.ix_(*(np.minimum(np.arange(n), own - 1) for n, own in zip(shape, array.shape, strict=True)))]


class Body:
    """Adds the loop to the graph of the recorded nodes. `places` has each node's number in the table, by its id."""

    def __init__(self, graph: Graph, origins: Origins, places: Array, recorded: Sequence[Node], period: int) -> None:
        self.graph, self.origins, self.places = graph, origins, places
        self.period, self.trips = period, len(recorded) // period
        self.number = control.new_state(graph, (), control.COUNTER)
        self.states: list[Node] = []
        self.firsts: list[Node] = []
        self.nexts: dict[Node, Node] = {}
        self._carried: dict[bytes, Node] = {}
        self._pending: list[tuple[Node, Array, int]] = []
        self._shapes: list[Array] = []
        self.nodes: list[Node] = []
        for k in range(period):
            self._shapes.append(_shapes(column := recorded[k::period]))
            self.nodes.append(self._unified(column, self._shapes[k]))
        for state, references, lag in self._pending:  # which grows meanwhile
            self.nexts[state] = self._elements(references, state.dtype, lag)
        loops = [control.LoopParts.of(node) for node in self.nodes if node.op == "loop"]
        if {node for node in self.nodes if node.op == "state"} != {x for p in loops for x in (p.number, *p.states)}:
            raise Irregular(np.arange(self.trips))

    # Columns

    def _unified(self, column: Column, shapes: Array) -> Node:
        first, graph, shape = column[0], self.graph, _largest(shapes)
        operands = list(zip(*map(control.own_args, column), strict=True))
        if len(shapes) > 1 and self.trips * np.prod(shape) > MOST_PADDING * shapes.prod(axis=1).sum():
            _alike(shapes)
        if first.op in _ELEMENTWISE:
            args = [self._operand(nodes, shapes) for nodes in operands]
        elif first.op == "reduce":
            args = [self._folded(operands[0], first.attr[1], identity(first))]
        elif first.op == "matmul":
            if len(shapes) > 1 and any(x.shape != x.args[0].shape[:-1] + x.args[1].shape[:1] for x in column):
                _alike(shapes)
            args = [self._folded(nodes, 1, 0) for nodes in operands]
        else:
            for each in (shapes, *map(_shapes, operands)):
                _alike(each)
            args = [self._operand(nodes) for nodes in operands]
        if first.op == "view":
            return self._by_trip(args[0], np.stack([node.positions for node in column]), *args[1:])
        if first.op == "positions":
            return graph.positions(np.stack([node.table for node in column]), self.number, *args)
        return control.copied(graph, first, args, shape)

    def _folded(self, nodes: Column, axes: int, nothing: float) -> Node:
        """An operand whose last axes are folded, with `nothing` as their padding."""
        graph, shapes, whole = self.graph, _shapes(nodes), self._operand(nodes)
        for axis in range(-axes, 0):
            if (lengths := shapes[:, axis]).min() < lengths.max():
                along = graph.positions(np.indices(whole.shape)[axis])
                used = graph.node("less", (along, graph.positions(lengths, self.number)), whole.shape, control.BOOL)
                whole = graph.node(
                    "where", (used, whole, graph.literal(nothing, whole.dtype)), whole.shape, whole.dtype
                )
        return whole

    def _operand(self, nodes: Column, spread_to: Array = None) -> Node:
        """What is `nodes[t]` in trip t. If its shape changes, it is first broadcast to `spread_to`."""
        first, shapes, ids = nodes[0], _shapes(nodes), np.array([node.id for node in nodes])
        wanted = shapes if spread_to is None or len(shapes) == 1 else spread_to
        whole = not any(map(only_moves, nodes))
        trip, column = np.divmod(self.places[ids], self.period)
        if whole and (ids == first.id).all() and trip[0] < 0:
            return first
        if whole and (trip == np.arange(self.trips)).all() and np.array_equal(shapes, wanted):
            _alike(column)
            made: Node = self.nodes[column[0]]
            return made
        if first.op == "loop" or 0 in shapes:
            raise Irregular(np.flatnonzero([node.op == "loop" or not node.size for node in nodes]))
        if len(shapes) > 1:
            each, shape = np.broadcast_to(wanted, (self.trips, wanted.shape[1])), _largest(wanted)
            rows = [_padded(np.broadcast_to(self.origins[x], own), shape) for x, own in zip(nodes, each, strict=True)]
        elif whole:
            rows = np.add.outer(ids << NODE, np.arange(first.size).reshape(first.shape))
        else:
            rows = [self.origins[node] for node in nodes]
        return self._elements(np.asarray(rows), first.dtype)

    # Elements

    def _by_trip(self, source: Node, positions: Array, *moved: Node) -> Node:
        """A view with a row of positions for each trip. What the last trips hand on is never read, and needs none."""
        positions = _padded(positions, (self.trips, *positions.shape[1:]))
        if not moved and (positions == positions[0]).all():
            return gather(self.graph, positions[0] + (source.id << NODE), source.dtype)
        return self.graph.moving_view(source, positions, [self.number], *moved)

    def _kinds(self, references: Array) -> Array:
        """Where each element comes from, which has to be the same in every trip."""
        ids = references >> NODE
        trip, column = np.divmod(self.places[ids], self.period)
        kinds = np.where(trip == np.arange(len(ids))[:, None], column, _EARLIER)
        _alike(kinds)
        sources, which = np.unique(ids, return_inverse=True)
        captured = np.array([self.graph.nodes[i].op == "captured" for i in sources.tolist()])[which.reshape(ids.shape)]
        cases = [kinds[0] != _EARLIER, (trip >= 0).any(axis=0), (ids == ids[0]).all(axis=0), captured.all(axis=0)]
        return np.select(cases, [kinds[0], _CARRIED, _FROM_NODE - ids[0], _CONSTANT], _SCATTERED)

    def _elements(self, references: Array, dtype: np.dtype[Any], lag: int = 0) -> Node:
        """What is `references[t]` in trip t."""
        rows = references.reshape(len(references), -1)
        kinds = self._kinds(rows)
        if (kinds == kinds[0]).all():
            return self._of_one_kind(int(kinds[0]), references, dtype, lag)
        joined = np.empty(len(kinds), np.int64)
        for kind in np.unique(kinds).tolist():
            joined[kinds == kind] = own_references(self._of_one_kind(kind, rows[:, kinds == kind], dtype, lag))
        return gather(self.graph, joined.reshape(references.shape[1:]), dtype)

    def _of_one_kind(self, kind: int, references: Array, dtype: np.dtype[Any], lag: int) -> Node:
        graph, positions = self.graph, references & POSITION
        if kind >= 0:
            trips = np.arange(len(positions)).reshape(-1, *[1] * (positions.ndim - 1))
            return self._by_trip(self.nodes[kind], self._in_padded(kind, trips, positions))
        if kind == _CARRIED:
            return self._carry(references, dtype, lag)
        if kind == _CONSTANT:  # they stay where they lie, so that a later call's constants serve as they are
            every = graph.node("captured", (), (len(graph.captured.data) // dtype.itemsize,), dtype, 0)
            ids, which = np.unique(references >> NODE, return_inverse=True)
            starts = np.array([graph.nodes[i].attr for i in ids.tolist()]) // dtype.itemsize
            return self._by_trip(every, starts[which.reshape(positions.shape)] + positions)
        if kind == _SCATTERED:
            pool, which = np.unique(references, return_inverse=True)
            return self._by_trip(gather(graph, pool, dtype), which.reshape(positions.shape))
        return self._by_trip(graph.nodes[_FROM_NODE - kind], positions)

    def _in_padded(self, column: int, trips: Array, positions: Array) -> Array:
        """Positions in some trips' nodes, as positions in the body's node."""
        shapes, found, stride = self._shapes[column], 0, 1
        if len(shapes) == 1:
            return positions
        for axis in reversed(range(shapes.shape[1])):
            positions, along = np.divmod(positions, shapes[trips, axis])
            found, stride = found + along * stride, stride * self.nodes[column].shape[axis]
        return found

    # States

    def _state(self, first: Node) -> Node:
        self.firsts.append(first)
        self.states.append(control.new_state(self.graph, first.shape, first.dtype))
        return self.states[-1]

    def _blank(self, shape: Shape, dtype: np.dtype[Any]) -> Node:
        return self._state(self.graph.view(self.graph.literal(0, dtype), np.zeros(shape)))

    def _carry(self, references: Array, dtype: np.dtype[Any], lag: int) -> Node:
        if lag == LONGEST_LAG:
            made = self.places[references[-1] >> NODE].max() // self.period
            raise Irregular(np.arange(self.trips), self.trips - 1 - made)
        if (key := references.tobytes() + bytes([lag])) not in self._carried:
            self._carried[key] = self._state(gather(self.graph, references[0], dtype))
            self._pending.append((self._carried[key], references[1:], lag + 1))
        return self.graph.reshape(self._carried[key], references.shape[1:])

    def _kept(self, column: int, trips: Array, positions: Array) -> tuple[Node, Array]:
        """A state that ends up with these elements of a column, which are sorted by trip, and where they are in it."""
        graph, node, positions = self.graph, self.nodes[column], self._in_padded(column, trips, positions)
        if trips[0] == self.trips - 1:
            state = next((x for x, after in self.nexts.items() if after is node), None)
            self.nexts[state := state or self._blank(node.shape, node.dtype)] = node
            return state, positions
        kept, starts, row, counts = np.unique(trips, return_index=True, return_inverse=True, return_counts=True)
        width, within = int(counts.max()), np.arange(len(trips)) - starts[row]
        picks = np.zeros((len(kept) + 1, width), int)
        picks[row, within] = positions
        picks[-1] = picks[-2]
        rows = np.searchsorted(kept, np.arange(self.trips))  # any other trip writes where a later one will, or last
        state = self._blank((int(rows[-1] + 1) * width,), node.dtype)
        self.nexts[state] = control.put(
            graph, state, self._by_trip(node, picks[rows]), graph.positions(rows * width, self.number)
        )
        return state, row * width + within

    def close(self, read_later: Array) -> Array:
        """Make the loop. For sorted references to recorded elements, gives references to its results."""
        trips, columns = np.divmod(self.places[read_later >> NODE], self.period)
        found, kept = np.empty_like(read_later), []
        for column in np.unique(columns).tolist():
            if self.nodes[column].op == "loop":
                raise Irregular(np.arange(self.trips))
            own = columns == column
            state, found[own] = self._kept(column, trips[own], read_later[own] & POSITION)
            kept.append((own, self.states.index(state)))
        nexts, count = [self.nexts[state] for state in self.states], self.graph.literal(self.trips, INT32)
        results = control.close(self.graph, nexts, self.states, self.number, count, self.firsts)
        for own, k in kept:
            found[own] += results[k].id << NODE
        return found
