"""From a graph to the loop level.

Each node gets a *stage* at which its arguments are ready. Nodes of one stage and one
shape share a loop nest, where they pass elements to each other in registers, running sums
included. An array is stored only if something reads it later or in another order.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, partial
from itertools import accumulate
from typing import Any

import numpy as np

from gpuint.compiler.ir.builder import Builder, Target
from gpuint.compiler.ir.control import LoopParts, inputs_of
from gpuint.compiler.ir.graph import Node, Shape, identity, needed
from gpuint.compiler.ir.loops import Argument, Buffer, Constants, Position, Routine
from gpuint.compiler.ir.ops import OPS, is_long
from gpuint.compiler.ir.windows import with_windows
from gpuint.compiler.math.value import Value, apply
from gpuint.compiler.outputs import Binned, Kept, Total
from gpuint.compiler.program import Program

FLOAT64 = np.dtype(float)
MAX_INLINED = 24  # long operations
_ARGUMENTS = ("captured", "given", "table", "state", "positions")
_ALONE = ("concat", "matmul", "loop", "result", "unfold")  # these write their own loops
_WAITING = {"input", "literal", "cast", "bitcast", *OPS}


def lower(program: Program, target: Target) -> Routine:
    builder, roots = Builder(target), [node for sink in program.sinks for node in sink.args]
    rewritten = dict(zip(roots, with_windows(program.graph, roots), strict=True))
    sinks, first = [], max(node.id for node in rewritten.values()) + 1
    for i, sink in enumerate(program.sinks):
        args = tuple(rewritten[node] for node in sink.args)
        sinks.append(Node(first + i, "sink", args, args[0].shape, FLOAT64, sink, args[0].size))
    _Pass(program, builder, {}, {}).run(sinks)
    return Routine(builder.inputs, builder.body)


def recurring(program: Program) -> set[str]:
    """The long operations that are best compiled once and called: in a program with many, each kind that recurs."""
    long = Counter(node.op for node in program.graph.nodes if is_long(node.op))
    return {op for op, uses in long.items() if uses > 1 and long.total() > MAX_INLINED}


def _squeeze(shape: Shape) -> Shape:
    return tuple(n for n in shape if n != 1)


def _extent(node: Node) -> Shape:
    """The shape that a node's loops run over."""
    return node.args[0].shape if node.op == "reduce" else node.shape


def _room(node: Node) -> int:
    """The elements that are written: a group is always whole."""
    return node.size + (-node.size % node.attr[1] if node.op == "grouped" else 0)


def _turn(node: Node) -> tuple[int, int]:
    """Nodes go in order of creation, and a sink straight after its values, which frees their registers."""
    return max(arg.id for arg in node.args) if node.op == "sink" else node.id, node.id


def _is_view(node: Node) -> bool:
    """Whether it is read through, and never computed. It may move as a whole with the trips of a loop."""
    return node.op == "view" and all(arg.op == "positions" and not arg.shape for arg in node.args[1:])


def _is_in_order(view: Node) -> bool:
    return bool((np.diff(view.positions.ravel()) == 1).all())


def _strides(positions: Any) -> list[int] | None:
    """The step along each axis, if the positions are evenly spaced."""
    steps = [np.diff(positions, axis=axis) for axis in range(positions.ndim)]
    if any(step.size and (step != step.flat[0]).any() for step in steps):
        return None
    return [int(step.flat[0]) if step.size else 0 for step in steps]


def _twins(nodes: Sequence[Node]) -> dict[Node, tuple[Node, Node]]:
    """Look-ups that read neighbours in an argument, as `table[i, 0]` and `table[i, 1]` do. One load serves both."""
    lookups: dict[tuple[Any, bytes], Node] = {
        (node.args, node.attr): node
        for node in nodes
        if node.op == "view" and node.args[0].op in ("captured", "given", "table")
        if sum(arg.op != "positions" for arg in node.args[1:]) == 1
    }
    twins: dict[Node, tuple[Node, Node]] = {}
    for first in lookups.values():
        second = lookups.get((first.args, (first.positions + 1).tobytes()))
        if second and first.dtype.kind == "f" and first.shape == second.shape and not {first, second} & set(twins):
            twins[first] = twins[second] = first, second
    return twins


@dataclass(frozen=True)
class _Elements:
    """An array whose elements are loaded where they are used."""

    load: Callable[[int], Value]

    def __getitem__(self, k: int) -> Value:
        return self.load(k)


class _Pass:
    """Lowers the nodes that some roots need. The body of a loop has a pass of its own."""

    def __init__(
        self, program: Program, builder: Builder, stored: dict[Node, Buffer], scalars: dict[Node, Value]
    ) -> None:
        self.program, self.builder, self.stored, self.scalars = program, builder, stored, scalars
        self.target, self.known = builder.target, {*stored, *scalars}
        self.lasts: dict[Node, list[Buffer]] = {}  # the states of each loop
        self.current: dict[Node, Value] = {}  # elements in the open loop nest
        self.in_place: set[tuple[Node, int]] = set()  # the parts of concatenations that need no copy, by their starts
        self.at: list[Value] = []
        self.base, self.alone = cache(self._base), _ALONE + ("grouped",) * self.target.groups_apart

    def _base(self, node: Node) -> Node:
        """The node itself, or the one that it merely gives another shape."""
        while node.op == "view" and len(node.args) == 1 and node.size == node.args[0].size and _is_in_order(node):
            node = node.args[0]
        return node

    @staticmethod
    def _source(node: Node) -> Node:
        """The node that holds this one's elements."""
        while _is_view(node):
            node = node.args[0]
        return node

    def _needs(self, node: Node) -> Iterable[tuple[Node, bool]]:
        """The computed nodes that this one reads, and whether it could take each element as it is made."""
        for i, arg in enumerate(inputs_of(node)):
            by_element = (
                node.op not in self.alone and not (node.op == "view" and i == 0) and not (node.op == "sink" and i)
            )
            source = self._source(arg)
            by_element &= source is self.base(arg)
            if source.op not in _ARGUMENTS and source not in self.known:
                same = _squeeze(source.shape) == _squeeze(arg.shape) == _squeeze(_extent(node))
                whole = arg.size == math.prod(_extent(node))
                ends_loop = source.op in ("reduce", *self.alone, *self.target.breaks_after)
                yield source, by_element and same and whole and not ends_loop

    def _stages(self, needs: dict[Node, list[tuple[Node, bool]]]) -> dict[Node, int]:
        """The earliest for each node.

        But what follows from the index alone, or from arrays that are stored anyway, waits for its use, and is not.
        """
        stage: dict[Node, int] = {}
        latest: dict[Node, float] = {}
        for node in sorted(needs, key=_turn):
            ready = [stage[source] + (self._loops(source) and not streams) for source, streams in needs[node]]
            stage[node] = max(ready, default=0)
            held = (source in latest or (node.size > 1 and not streams) for source, streams in needs[node])
            if node.op in _WAITING and all(held):
                latest[node] = math.inf
        for node in reversed(stage):
            if latest.get(node, math.inf) < math.inf:
                stage[node] = int(latest[node])
            for source, streams in needs[node]:
                if source in latest:
                    latest[source] = min(latest[source], stage[node] - (self._loops(source) and not streams))
        return stage

    def run(self, roots: Sequence[Node]) -> None:
        needs, pending = {}, list(roots)
        while pending:
            if (node := pending.pop()) not in needs:
                needs[node] = list(self._needs(node))
                pending += [source for source, _ in needs[node]]
        stage = self._stages(needs)
        self.results = {(node.args[0], node.attr): node for node in needs if node.op == "result"}
        nests: dict[tuple[int, bool, Any], list[Node]] = defaultdict(list)
        for node in stage:
            nest = node.id if node.op in self.alone else _squeeze(_extent(node))
            nests[stage[node], self._loops(node), nest].append(node)
        later = {
            source for node in needs for source, streams in needs[node] if not streams or stage[source] != stage[node]
        }
        self._place(later)
        for (_, _, dims), nodes in sorted(nests.items(), key=lambda item: item[0][:2]):
            if nodes[0].op in self.alone:
                getattr(self, "_" + nodes[0].op)(nodes[0])
            else:
                self._nest(nodes, dims)

    def _place(self, nodes: set[Node]) -> None:
        """Find memory for arrays. One that is part of a concatenation is written there at once, and never copied."""
        for node in sorted(nodes, key=lambda node: -node.id):
            if node not in self.stored and (node.size > 1 or node.op in self.alone):
                self.stored[node] = Buffer(node.dtype, _room(node))
            for part, start in self._parts(node) if node.op == "concat" else ():
                if part in nodes and 1 < part.size == _room(part) and part not in self.stored:
                    self.stored[part] = Buffer(part.dtype, part.size, self.stored[node], start)
                    self.in_place.add((node, start))

    def _parts(self, concat: Node) -> Iterable[tuple[Node, int]]:
        return zip(map(self.base, concat.args), accumulate((arg.size for arg in concat.args), initial=0), strict=False)

    def _loops(self, node: Node) -> bool:
        return node.op in self.alone or math.prod(_extent(node)) > 1

    # Reading

    def _position(self, start: Any, strides: Iterable[int], at: Iterable[Position]) -> Any:
        for stride, i in zip(strides, at, strict=True):
            if stride:
                term = i if stride == 1 else i * stride
                start = term if isinstance(start, int) and start == 0 else start + term
        return start

    def _flat(self, shape: Shape, at: Sequence[Position]) -> Any:
        """The position in a contiguous array. Its axes of length one are broadcast."""
        return self._position(0, [math.prod(shape[a + 1 :]) * (n > 1) for a, n in enumerate(shape)], at)

    def _locate(self, positions: Any, at: Sequence[Position]) -> Any:
        if (strides := _strides(positions)) is not None:
            return self._position(int(positions.flat[0]), strides, at)
        found = self.builder.load(Constants(positions.ravel()), self._flat(positions.shape, at))
        return found.astype(self.target.position_dtype)

    def _load(self, node: Node, position: Position, moved: Value | None = None) -> Value:
        if node in self.scalars:
            return self.scalars[node]
        if node in self.stored:
            return self.builder.load(self.stored[node], position, moved)
        if node.op == "positions":
            row = self._flat(node.table.shape, [*self._counters(node), *[0] * len(node.shape)])
            return self.builder.load(Constants(node.table.ravel()), row + position, moved)
        if _is_view(node):
            if moved is not None and _is_in_order(node):
                position = position + int(node.positions.flat[0])
            elif moved is not None:
                position, moved = 0, self.builder.load(Constants(node.positions.ravel()), position, moved)
            elif isinstance(position, int):
                position = int(node.positions.flat[position])
            else:
                position = self._locate(node.positions.ravel(), [position])
            return self._load(node.args[0], self._shifted(node, position, []), moved)
        return self.builder.load(self._argument(node), position, moved)

    def _counters(self, positions: Node) -> list[Value]:
        return [self.scalars[counter].astype(self.target.position_dtype) for counter in positions.args]

    def _entry(self, positions: Node, at: Sequence[Position]) -> Any:
        return self._locate(positions.table, [*self._counters(positions), *at[len(at) - len(positions.shape) :]])

    def _shifted(self, view: Node, position: Position, at: Sequence[Position]) -> Any:
        """A position in a view's source, moved as far as the trips of loops move it."""
        return sum((self._entry(arg, at) for arg in view.args[1:] if arg.op == "positions"), position)

    def _address(self, view: Node, at: Sequence[Position]) -> tuple[Position, Value | None]:
        """Of an element in a view's source: the part that all points share, and the rest."""
        moved = [self.element(arg, at) for arg in view.args[1:] if arg.op != "positions"]
        return self._shifted(view, self._locate(view.positions, at), at), sum(moved[1:], moved[0]) if moved else None

    def _argument(self, node: Node) -> Argument:
        if node.op == "table":
            return Argument(node.dtype, "given", self.element(node.args[0], []))
        return Argument(node.dtype, node.op, node.attr)

    def element(self, node: Node, at: Sequence[Position]) -> Value:
        """`node[at]`, with NumPy's broadcasting."""
        base, at = self.base(node), ([0] * len(node.shape) + list(at))[len(at) :]
        if base in self.current:
            return self.current[base]
        if _is_view(base):
            position = self._locate(base.positions.reshape(node.shape), at)
            return self._load(base.args[0], self._shifted(base, position, []))
        return self._load(base, self._flat(node.shape, at))

    def _here(self, shape: Shape) -> list[Position]:
        """The open loops' counters, one for each axis of the shape."""
        counters = iter(self.at)
        return [0 if n == 1 else next(counters) for n in shape]

    # Writing

    def _nest(self, nodes: list[Node], dims: Shape) -> None:
        builder = self.builder
        folds = {n: Buffer(n.dtype, 1) for n in nodes if n.op in ("reduce", "scan")}
        opens = {n: len(_squeeze(_extent(n)[: -n.attr[1]])) for n in folds}
        groups = {n: Buffer(n.dtype, n.attr[1]) for n in nodes if n.op == "grouped"}
        staged = {n: self._stage(n) for n in nodes if n.op == "sink" and n.attr.kind is Binned and dims}
        twins = _twins(nodes)

        def descend(depth: int) -> None:
            starting = [node for node in folds if opens[node] == depth]
            for node in starting:
                builder.store(folds[node], 0, builder.literal(identity(node), node.dtype))
            if depth < len(dims):
                with builder.loop(dims[depth], max((n.attr[1] for n in groups), default=1)) as i:
                    self.at.append(i)
                    descend(depth + 1)
                    self.at.pop()
            else:
                for node in nodes:
                    if node.op == "sink":
                        self._sink(node, staged.get(node))
                    elif node in twins:
                        self._load_twins(*twins[node])
                    elif (value := self._compute(node, folds.get(node) or groups.get(node))) is not None:
                        self._define(node, value)
                        self.current[node] = value
                self.current.clear()
            for node in starting:
                if node.op == "reduce":
                    self._define(node, builder.load(folds[node], 0))

        descend(0)

    def _define(self, node: Node, value: Value) -> None:
        if node.size == 1:
            self.scalars[node] = value
        elif node in self.stored:
            self.builder.store(self.stored[node], self._flat(node.shape, self._here(node.shape)), value)

    def _compute(self, node: Node, memory: Any) -> Value | None:
        builder, at = self.builder, self._here(_extent(node))
        if node.op == "input":
            return builder.input(node.attr, node.dtype)
        if node.op == "literal":
            return builder.literal(node.attr, node.dtype)
        if node.op == "view":
            return self._load(node.args[0], *self._address(node, at))
        if node.op == "grouped":
            return self._of_group(node, memory, at[0])
        if node.op in ("reduce", "scan"):
            builder.store(memory, 0, value := self._fold(node, builder.load(memory, 0), at))
            return value if node.op == "scan" else None
        args = [self.element(arg, at) for arg in node.args]
        if node.op in ("cast", "bitcast"):
            return (builder.cast if node.op == "cast" else builder.bitcast)(args[0], node.dtype)
        return builder.op(node.op, *args)

    def _fold(self, node: Node, so_far: Value, at: Sequence[Position]) -> Value:
        """A long sum takes each product unrounded, as BLAS does. NumPy adds a short one in this very order."""
        term = self.base(node.args[0])
        products = term.op == "multiply" and term.dtype.kind == "f" and term in self.current
        if products and node.attr[0] == "add" and term.size >= 8 * node.size:
            return self.builder.op("fma", *(self.element(arg, self._here(term.shape)) for arg in term.args), so_far)
        return self.builder.op(node.attr[0], so_far, self.element(node.args[0], at))

    def _load_twins(self, first: Node, second: Node) -> None:
        if first not in self.current:
            position, moved = self._address(first, self._here(first.shape))
            assert moved is not None
            values = self.builder.load_two(self._argument(first.args[0]), position, moved)
            for node, value in zip((first, second), values, strict=True):
                self._define(node, value)
                self.current[node] = value

    def _group(self, node: Node) -> Callable[[Value], Sequence[Value]]:
        """A function from a group's number to its values. What all groups share is computed here."""
        table = _Elements(lambda k: self.element(node.args[0], [k]))
        args = (self.element(x, []) for x in node.args[1:] if x.op != "positions")
        group: Callable[[Value], Sequence[Value]] = node.attr[0](table, *args)
        if (listed := node.args[-1]).op != "positions":
            return group
        return lambda k: group(self.element(listed, [k.astype(self.target.position_dtype)]).astype(np.uint32))

    def _grouped(self, node: Node) -> None:
        builder, width = self.builder, node.attr[1]
        with builder.crowded():
            group = self._group(node)
            with builder.loop(_room(node) // width) as i:
                for k, value in enumerate(group(i.astype(np.uint32))):
                    builder.store(self.stored[node], i * width + k, value)

    def _of_group(self, node: Node, memory: Buffer, i: Position) -> Value:
        """One element, in the loop that uses it. The first of each group computes them all."""
        builder, width = self.builder, node.attr[1]
        i = builder.literal(i, node.dtype) if isinstance(i, int) else i.astype(node.dtype)
        within = i & (width - 1)
        with builder.when(apply("equal", within, 0)):
            for k, value in enumerate(self._group(node)(i >> (width.bit_length() - 1))):
                builder.store(memory, k, value)
        return builder.load(memory, within.astype(self.target.position_dtype))

    def _stage(self, sink: Node) -> Buffer:
        """The values that a `Binned` adds to each of its bins."""
        values = sink.args[1]
        staged = Buffer(FLOAT64, values.size)
        self.builder.do("stage", staged, *(self.element(values, [k]) for k in range(values.size)))
        return staged

    def _sink(self, node: Node, staged: Buffer | None) -> None:
        builder, layout, sink = self.builder, self.program.layout, node.attr
        at = self._here(node.shape)
        value, position = self.element(node.args[0], at), self._flat(node.shape, at)
        if sink.kind is Kept:
            builder.do("keep", layout.kept[sink.name][0], node.size, position, value)
            return
        columns, shape = layout.columns[sink.name]
        if sink.kind is Binned:
            staged = staged or self._stage(node)
            offset = value * staged.size
            builder.pause()  # as before a scattered load
            builder.do("bin", staged, staged.size, position * math.prod(shape[1:]) + columns.start, offset)
        else:
            first = 0 if issubclass(sink.kind, Total) else layout.added
            builder.do("accumulate", sink.kind.operation, position + (columns.start - first), value)

    def _copy_elements(self, load: Callable[[Position], Value], size: int, memory: Buffer, start: Position) -> None:
        if size == 1:
            self.builder.store(memory, start, load(0))
        else:
            with self.builder.loop(size) as i:
                self.builder.store(memory, i + start, load(i))

    def _copy(self, node: Node, memory: Buffer, start: int = 0) -> None:
        self._copy_elements(partial(self._load, node), node.size, memory, start)

    def _concat(self, node: Node) -> None:
        for part, start in self._parts(node):
            if (node, start) not in self.in_place:
                self._copy(part, self.stored[node], start)

    def _matmul(self, node: Node) -> None:
        """Several sums at once, so that each element of the row is loaded once for them all."""
        builder, (rows, columns) = self.builder, node.args
        count, length = columns.shape
        width = min(self.target.accumulators, count)

        def tile(row: Position, first: Any, width: int) -> None:
            sums = [builder.cell(builder.literal(0, node.dtype)) for _ in range(width)]
            with builder.loop(length) as k:
                element = self._load(rows, k + row * length)
                for j, total in enumerate(sums):
                    factor = self.element(columns, [first + j, k])
                    builder.store(total, 0, builder.op("fma", factor, element, builder.load(total, 0)))
            for j, total in enumerate(sums):
                builder.store(self.stored[node], row * count + first + j, builder.load(total, 0))

        with builder.loop(node.size // count) as row:
            with builder.loop(count // width) as block:
                tile(row, block * width, width)
            if count % width:
                tile(row, count - count % width, count % width)

    def _body(self, roots: Sequence[Node], stored: dict[Node, Buffer], scalars: dict[Node, Value]) -> list[Buffer]:
        inner = _Pass(self.program, self.builder, self.stored | stored, self.scalars | scalars)
        fresh = [root for root in roots if root not in inner.known]
        inner.stored |= {root: Buffer(root.dtype, root.size) for root in fresh}
        inner.run(fresh)
        return [inner.stored[root] for root in roots]

    @contextmanager
    def _trips(self, parts: LoopParts) -> Iterator[tuple[Value, dict[Node, Buffer]]]:
        """Opens a loop, and gives the trip's number. With windows, it is one loop over tiles and one within each."""
        builder, count = self.builder, self.element(parts.trips, []).astype(self.target.position_dtype)
        windows = [x for x in needed(parts.nexts) if x.op == "window" and x.args[1].args[0] is parts.number]
        if not windows:
            with builder.loop(count) as i:
                yield i, {}
            return
        tile = windows[0].args[1]
        length = tile.args[1].attr
        with builder.loop(-(-parts.trips.attr // length)) as k:
            made = self._body([window.args[0] for window in windows], {}, {tile: k})
            with builder.loop(apply("minimum", count - k * length, length)) as i:
                yield k * length + i, dict(zip(windows, made, strict=True))

    def _loop(self, node: Node) -> None:
        builder, parts = self.builder, LoopParts.of(node)
        buffers = [Buffer(state.dtype, state.size) for state in parts.states]
        for k, (first, after) in enumerate(zip(parts.firsts, parts.nexts, strict=True)):
            if after.op == "put" and (node, k) in self.results:  # it may be long, so it is not copied afterwards
                buffers[k] = self.stored[self.results[node, k]]
            self._copy(first, buffers[k])
        self.lasts[node] = buffers
        with self._trips(parts) as (i, windows):
            if node.attr.ends_early:
                builder.do("leave_unless", builder.load(buffers[0], 0))
            self.scalars[parts.number] = i.astype(parts.number.dtype)
            changes = [after.args[1] if after.op == "put" else after for after in parts.nexts]
            made = self._body(changes, windows | dict(zip(parts.states, buffers, strict=True)), {})
            for after, values, buffer in zip(parts.nexts, made, buffers, strict=True):
                start = self._entry(after.args[2], []) if after.op == "put" else 0
                self._copy_elements(partial(builder.load, values), values.size, buffer, start)

    def _result(self, node: Node) -> None:
        if (last := self.lasts[node.args[0]][node.attr]) is not self.stored[node]:
            self._copy_elements(partial(self.builder.load, last), node.size, self.stored[node], 0)

    def _unfold(self, node: Node) -> None:
        builder, zero = self.builder, self.builder.literal(0, node.dtype)
        body, centre, *current = node.args[: -node.attr]
        links, *columns = inputs_of(node)
        made, total = Buffer(node.dtype, links.shape[0] + 1), self.stored[node]
        builder.store(total, 0, zero)
        with builder.loop(links.shape[0]) as k:
            states = {
                state: builder.cell(self.element(column, [k])) for state, column in zip(current, columns, strict=True)
            }
            states[centre] = dot = builder.cell(zero)
            with builder.loop(k) as j:
                link = self.element(links, [k, j])
                builder.store(dot, 0, builder.op("fma", link, builder.load(made, j), builder.load(dot, 0)))
            (result,) = self._body([body], states, {})
            builder.store(made, k, builder.load(result, 0))
            builder.store(total, 0, builder.load(total, 0) + builder.load(result, 1))
