"""From a graph to loops.

Each node gets a *stage* at which its arguments are ready. Nodes of one stage and one
shape share a loop nest, where they pass elements to each other in registers, running sums
included. An array is stored only if something reads it later or in another order.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from itertools import accumulate
from typing import Any

import numpy as np

from gpuint.compiler.ir.graph import Node, Shape
from gpuint.compiler.ir.ops import OPS
from gpuint.compiler.math.value import Value, apply
from gpuint.compiler.outputs import Binned, Kept, Total
from gpuint.compiler.program import Program
from gpuint.compiler.writer import FLOAT64, Group, Memory, Position, Writer

_ARGUMENTS = ("captured", "given", "table", "state")
_LOOPS = ("repeat", "unfold")
_ALONE = ("concat", "matmul", *_LOOPS)  # these write their own loops
_WAITING = {"input", "literal", "cast", "bitcast", *OPS}


def lower(program: Program, writer: Writer) -> None:
    """Write the statements for one point."""
    count = len(program.graph.nodes)
    sinks = [
        Node(count + i, "sink", sink.args, sink.args[0].shape, FLOAT64, sink, sink.args[0].size)
        for i, sink in enumerate(program.sinks)
    ]
    _Pass(program, writer, {}).run(sinks)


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
    return node.op == "view" and len(node.args) == 1


def _identity(fold: Node) -> Any:
    name, dtype = fold.attr[0], fold.dtype
    if name == "add" and fold.op == "scan" and dtype.kind == "f":
        return -0.0  # a running sum starts with its first term, sign and all
    if name in ("add", "multiply"):
        return int(name == "multiply")
    if dtype.kind == "f":
        return math.inf if name == "minimum" else -math.inf
    ends = (0, 1) if dtype.kind == "b" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
    return ends[name == "minimum"]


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
        if node.op == "view" and len(node.args) == 2 and node.args[0].op in ("captured", "given", "table")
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

    def __init__(self, program: Program, writer: Writer, stored: dict[Node, Memory]) -> None:
        self.program, self.writer, self.stored = program, writer, stored
        self.scalars: dict[Node, Value] = {}
        self.current: dict[Node, Value] = {}  # elements in the open loop nest
        self.in_place: set[tuple[Node, int]] = set()  # the parts of concatenations that need no copy, by their starts
        self.at: list[Value] = []
        self.base, self.alone = cache(self._base), _ALONE + ("grouped",) * writer.groups_apart

    def _base(self, node: Node) -> Node:
        """The node itself, or the one that it merely gives another shape."""
        while (
            _is_view(node) and node.size == node.args[0].size and (node.positions.ravel() == np.arange(node.size)).all()
        ):
            node = node.args[0]
        return node

    def _needs(self, node: Node) -> Iterable[tuple[Node, bool]]:
        """The computed nodes that this one reads, and whether it could take each element as it is made."""
        for i, arg in enumerate(node.args[-node.attr :] if node.op in _LOOPS else node.args):
            by_element = (
                node.op not in self.alone and not (node.op == "view" and i == 0) and not (node.op == "sink" and i)
            )
            source = self.base(arg)
            while _is_view(source):
                source, by_element = source.args[0], False
            if source.op not in _ARGUMENTS:
                same = _squeeze(source.shape) == _squeeze(arg.shape) == _squeeze(_extent(node))
                whole = arg.size == math.prod(_extent(node))
                ends_loop = source.op in ("reduce", *self.alone, *self.writer.breaks_after)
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
                self.stored[node] = self.writer.buffer(node.dtype, _room(node))
            for part, start in self._parts(node) if node.op == "concat" else ():
                if part in nodes and 1 < part.size == _room(part) and part not in self.stored:
                    self.stored[part] = self.writer.part(self.stored[node], start)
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
        found = self.writer.load(self.writer.table(positions.ravel()), self._flat(positions.shape, at))
        return found.astype(self.writer.position_dtype)

    def _load(self, node: Node, position: Position, moved: Value | None = None) -> Value:
        if node in self.scalars:
            return self.scalars[node]
        if node in self.stored:
            return self.writer.load(self.stored[node], position, moved)
        if _is_view(node):
            if moved is not None:
                position, moved = 0, self.writer.load(self.writer.table(node.positions.ravel()), position, moved)
            elif isinstance(position, int):
                position = int(node.positions.flat[position])
            else:
                position = self._locate(node.positions.ravel(), [position])
            return self._load(node.args[0], position, moved)
        return self.writer.load(self._argument(node), position, moved)

    def _argument(self, node: Node) -> Memory:
        if node.op == "table":
            return self.writer.argument("given", self.element(node.args[0], []), node.dtype)
        return self.writer.argument(node.op, node.attr, node.dtype)

    def element(self, node: Node, at: Sequence[Position]) -> Value:
        """`node[at]`, with NumPy's broadcasting."""
        base, at = self.base(node), ([0] * len(node.shape) + list(at))[len(at) :]
        if base in self.current:
            return self.current[base]
        if _is_view(base):
            return self._load(base.args[0], self._locate(base.positions.reshape(node.shape), at))
        return self._load(base, self._flat(node.shape, at))

    def _here(self, shape: Shape) -> list[Position]:
        """The open loops' counters, one for each axis of the shape."""
        counters = iter(self.at)
        return [0 if n == 1 else next(counters) for n in shape]

    # Writing

    def _nest(self, nodes: list[Node], dims: Shape) -> None:
        writer = self.writer
        folds = {n: writer.buffer(n.dtype, 1) for n in nodes if n.op in ("reduce", "scan")}
        opens = {n: len(_squeeze(_extent(n)[: -n.attr[1]])) for n in folds}
        groups = {n: writer.buffer(n.dtype, n.attr[1]) for n in nodes if n.op == "grouped"}
        binners = {n: self._binner(n) for n in nodes if n.op == "sink" and n.attr.kind is Binned and dims}
        twins = _twins(nodes)

        def descend(depth: int) -> None:
            starting = [node for node in folds if opens[node] == depth]
            for node in starting:
                writer.store(folds[node], 0, writer.literal(_identity(node), node.dtype))
            if depth < len(dims):
                loop = writer.phased_loop if depth == len(dims) - 1 else writer.loop
                with loop(dims[depth], max((n.attr[1] for n in groups), default=1)) as i:
                    self.at.append(i)
                    descend(depth + 1)
                    self.at.pop()
            else:
                for node in nodes:
                    if node.op == "sink":
                        self._sink(node, binners.get(node))
                    elif node in twins:
                        self._load_twins(*twins[node])
                    elif (value := self._compute(node, folds.get(node) or groups.get(node))) is not None:
                        self._define(node, value)
                        self.current[node] = value
                self.current.clear()
            for node in starting:
                if node.op == "reduce":
                    self._define(node, writer.load(folds[node], 0))

        descend(0)

    def _define(self, node: Node, value: Value) -> None:
        if node.size == 1:
            self.scalars[node] = value
        elif node in self.stored:
            self.writer.store(self.stored[node], self._flat(node.shape, self._here(node.shape)), value)

    def _compute(self, node: Node, memory: Any) -> Value | None:
        writer, at = self.writer, self._here(_extent(node))
        if node.op == "input":
            return writer.input(node)
        if node.op == "literal":
            return writer.literal(node.attr, node.dtype)
        if node.op == "view":
            return self._load(node.args[0], self._locate(node.positions, at), self.element(node.args[1], at))
        if node.op == "grouped":
            return self._of_group(node, memory, at[0])
        if node.op in ("reduce", "scan"):
            writer.store(memory, 0, value := self._fold(node, writer.load(memory, 0), at))
            return value if node.op == "scan" else None
        args = [self.element(arg, at) for arg in node.args]
        if node.op in ("cast", "bitcast"):
            return (writer.cast if node.op == "cast" else writer.bitcast)(args[0], node.dtype)
        return writer.op(node.op, *args)

    def _fold(self, node: Node, so_far: Value, at: Sequence[Position]) -> Value:
        """A long sum takes each product unrounded, as BLAS does. NumPy adds a short one in this very order."""
        term = self.base(node.args[0])
        products = term.op == "multiply" and term.dtype.kind == "f" and term in self.current
        if products and node.attr[0] == "add" and term.size >= 8 * node.size:
            return self.writer.op("fma", *(self.element(arg, self._here(term.shape)) for arg in term.args), so_far)
        return self.writer.op(node.attr[0], so_far, self.element(node.args[0], at))

    def _load_twins(self, first: Node, second: Node) -> None:
        if first not in self.current:
            at, (table, moved) = self._here(first.shape), first.args
            position = self._locate(first.positions, at)
            values = self.writer.load_two(self._argument(table), position, self.element(moved, at))
            for node, value in zip((first, second), values, strict=True):
                self._define(node, value)
                self.current[node] = value

    def _group(self, node: Node) -> tuple[Group, list[Value]]:
        """The node's function, and its arguments."""
        table = _Elements(lambda k: self.element(node.args[0], [k]))
        return partial(node.attr[0], table), [self.element(arg, []) for arg in node.args[1:]]

    def _grouped(self, node: Node) -> None:
        self.writer.fill(self.stored[node], _room(node) // node.attr[1], *self._group(node))

    def _of_group(self, node: Node, memory: Memory, i: Position) -> Value:
        """One element, in the loop that uses it. The first of each group computes them all."""
        writer, width = self.writer, node.attr[1]
        i = writer.literal(i, node.dtype) if isinstance(i, int) else i.astype(node.dtype)
        within = i & (width - 1)
        with writer.when(apply("equal", within, 0)):
            function, args = self._group(node)
            for k, value in enumerate(function(*args)(i >> (width.bit_length() - 1))):
                writer.store(memory, k, value)
        return writer.load(memory, within.astype(writer.position_dtype))

    def _binner(self, node: Node) -> Callable[[Position, Value], None]:
        values = node.args[1]
        return self.writer.binner([self.writer.masked(self.element(values, [k]), 0) for k in range(values.size)])

    def _sink(self, node: Node, binner: Callable[[Position, Value], None] | None) -> None:
        writer, layout, sink = self.writer, self.program.layout, node.attr
        at = self._here(node.shape)
        value, position = self.element(node.args[0], at), self._flat(node.shape, at)
        if sink.kind is Kept:
            writer.keep(layout.kept[sink.name][0], node.size, position, value)
            return
        columns, shape = layout.columns[sink.name]
        if sink.kind is Binned:
            (binner or self._binner(node))(position * math.prod(shape[1:]) + columns.start, value)
        elif issubclass(sink.kind, Total):
            writer.gather(writer.totals, position + columns.start, sink.kind.operation, value)
        else:
            writer.gather(writer.peaks, position + (columns.start - layout.added), sink.kind.operation, value)

    def _copy(self, node: Node, memory: Memory, start: int = 0) -> None:
        if node.size == 1:
            self.writer.store(memory, start, self._load(node, 0))
        else:
            with self.writer.loop(node.size) as i:
                self.writer.store(memory, i + start, self._load(node, i))

    def _concat(self, node: Node) -> None:
        for part, start in self._parts(node):
            if (node, start) not in self.in_place:
                self._copy(part, self.stored[node], start)

    def _matmul(self, node: Node) -> None:
        """Several sums at once, so that each element of the row is loaded once for them all."""
        writer, (rows, columns) = self.writer, node.args
        count, length = columns.shape
        width = min(writer.accumulators, count)

        def tile(row: Position, first: Any, width: int) -> None:
            sums = [self._cell(writer.literal(0, node.dtype)) for _ in range(width)]
            with writer.loop(length) as k:
                element = self._load(rows, k + row * length)
                for j, total in enumerate(sums):
                    writer.store(
                        total,
                        0,
                        writer.op("fma", self.element(columns, [first + j, k]), element, writer.load(total, 0)),
                    )
            for j, total in enumerate(sums):
                writer.store(self.stored[node], row * count + first + j, writer.load(total, 0))

        with writer.loop(node.size // count) as row:
            with writer.loop(count // width) as block:
                tile(row, block * width, width)
            if count % width:
                tile(row, count - count % width, count % width)

    def _body(self, body: Node, states: dict[Node, Memory]) -> Memory:
        result = self.writer.buffer(body.dtype, body.size)
        _Pass(self.program, self.writer, states | {body: result}).run([body])
        return result

    def _cell(self, value: Value) -> Memory:
        memory = self.writer.buffer(value.dtype, 1)
        self.writer.store(memory, 0, value)
        return memory

    def _repeat(self, node: Node) -> None:
        writer, (body, before, number, count, first), state = self.writer, node.args, self.stored[node]
        self._copy(first, state)
        with writer.loop(self.element(count, []).astype(writer.position_dtype)) as i:
            result = self._body(body, {before: state, number: self._cell(i.astype(number.dtype))})
            with writer.loop(body.size) as k:
                writer.store(state, k, writer.load(result, k))

    def _unfold(self, node: Node) -> None:
        writer, (body, centre, *current), (links, *columns) = (
            self.writer,
            node.args[: -node.attr],
            node.args[-node.attr :],
        )
        made, total, zero = (
            writer.buffer(node.dtype, links.shape[0] + 1),
            self.stored[node],
            writer.literal(0, node.dtype),
        )
        writer.store(total, 0, zero)
        with writer.loop(links.shape[0]) as k:
            states = {
                state: self._cell(self.element(column, [k])) for state, column in zip(current, columns, strict=True)
            }
            states[centre] = dot = self._cell(zero)
            with writer.loop(k) as j:
                writer.store(
                    dot, 0, writer.op("fma", self.element(links, [k, j]), writer.load(made, j), writer.load(dot, 0))
                )
            result = self._body(body, states)
            writer.store(made, k, writer.load(result, 0))
            writer.store(total, 0, writer.load(total, 0) + writer.load(result, 1))
