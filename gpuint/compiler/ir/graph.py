"""The graph: each node is a small tensor that is computed once for every point."""

import copy
import math
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuint.errors import Untraceable

MAX_NODES = 50_000  # of a kernel
MAX_RECORDED = 1_000_000  # before loops are rolled: a node takes half a kilobyte
MAX_ELEMENTS = 1 << 28  # of one node, so that positions fit in 32 bits
LINE = 64  # bytes of the cache: a vector that straddles two lines takes twice as long to load

INT32 = np.dtype(np.int32)

Shape = tuple[int, ...]
Structure = tuple[tuple[Any, ...], ...]


@dataclass(slots=True, eq=False, repr=False)
class Node:
    """`op` is a row of the operation table, or one of these.

    | op | value | attr |
    |---|---|---|
    | input | the point's stream, index, group or lane; in `rounding`, the point itself | which |
    | literal | a number that is part of the structure | the number |
    | captured, given | an array passed at launch: met while tracing, or part of the job | byte offset |
    | table | a given array of any length, which starts at the byte `args[0]` | |
    | view | `args[0].flat[positions]`, moved along by any other arguments | the positions |
    | positions | `table[args]`, where the arguments count trips or tiles | the table's shape and bytes |
    | concat | the arguments, flattened, one after another | |
    | cast, bitcast | `args[0]` as another dtype | |
    | reduce, scan | a fold over trailing axes; a running fold over the last one | operation, axes |
    | matmul | `args[0] @ args[1].T` | |
    | grouped | as in `primitives`; a last argument of `positions` lists the groups | function, values a call |
    | loop, state | as in `control` | its form; what keeps states apart |
    | put | the state `args[0]`, with `args[1]` from `args[2]` on; only as that state's next value | |
    | window | `args[0]`, which changes only with the tile `args[1]`: a trip's number over a literal | |
    | result | a state of the loop `args[0]`, after the last trip | which |
    | unfold | as in `primitives`; args are the body, its states, then the inputs | how many inputs |
    """

    id: int
    op: str
    args: tuple["Node", ...]
    shape: Shape
    dtype: np.dtype[Any]
    attr: Any
    size: int

    @property
    def positions(self) -> Any:
        return np.frombuffer(self.attr, np.int32).reshape(self.shape)

    @property
    def table(self) -> Any:
        return np.frombuffer(self.attr[1], np.int32).reshape(self.attr[0])


def identity(fold: Node) -> Any:
    """What a "reduce" or a "scan" starts with."""
    name, dtype = fold.attr[0], fold.dtype
    if name == "add" and fold.op == "scan" and dtype.kind == "f":
        return -0.0  # a running sum starts with its first term, sign and all
    if name in ("add", "multiply"):
        return int(name == "multiply")
    if dtype.kind == "f":
        return math.inf if name == "minimum" else -math.inf
    ends = (0, 1) if dtype.kind == "b" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
    return ends[name == "minimum"]


def needed(roots: Iterable[Node], reads: Callable[[Node], Iterable[Node]] = lambda node: node.args) -> list[Node]:
    """The roots and all that they read, in order of creation."""
    found = set(roots)
    pending = list(found)
    while pending:
        for arg in reads(pending.pop()):
            if arg not in found:
                found.add(arg)
                pending.append(arg)
    return sorted(found, key=lambda node: node.id)


@dataclass(frozen=True)
class Continuity:
    """As `tracer.continuous` notes it."""

    operands: list[Node]
    smooth: bool
    holds: Callable[[], bool] | None


class Arguments:
    """Arrays packed into one run of bytes, so that a kernel needs one pointer for them all."""

    def __init__(self, start: bytes | bytearray = bytes(8)) -> None:
        self.data = bytearray(start)

    def add(self, array: Any) -> int:
        self.data += bytes(-len(self.data) % (LINE if array.nbytes > LINE else 8))
        offset = len(self.data)
        self.data += array.tobytes() if array.size < 4096 else np.ascontiguousarray(array).data  # one copy, not two
        return offset

    def array(self) -> Any:
        return np.frombuffer(self.data, np.uint8)


class Graph:
    """Nodes in order of creation. Equal nodes are one node, so common subexpressions merge."""

    def __init__(self, real: np.dtype[Any], captured: Arguments | None = None) -> None:
        self.real = real  # the dtype of every float that is not widened on purpose
        self.nodes: list[Node] = []
        self.captured = captured or Arguments()
        self.faults: list[Node] = []  # conditions from `fault_if`, until a recording collects them
        self.continuous: dict[Node, Continuity] = {}
        self.fixed_numbers = False  # Python's numbers are literals, as suits a formula of gpuint's own
        self._known: dict[tuple[Any, ...], Node] = {}
        self._arrays: dict[int, tuple[Any, Any, Node]] = {}

    def node(self, op: str, args: tuple[Node, ...], shape: Shape, dtype: Any, attr: Hashable = None) -> Node:
        key = (op, tuple([a.id for a in args]), shape, dtype, attr)
        node = self._known.get(key)
        if node is None:
            size = math.prod(shape)
            if len(self.nodes) >= MAX_RECORDED:
                raise Untraceable(f"more than {MAX_RECORDED:,} operations and constants were recorded")
            if size > MAX_ELEMENTS:
                raise Untraceable(f"an array holds {size:,} numbers a point")
            args = tuple([self.nodes[i] for i in key[1]])  # a tracer may hold a node from before `restore`
            node = self._known[key] = Node(len(self.nodes), op, args, shape, dtype, attr, size)
            self.nodes.append(node)
        return node

    def constant(self, value: Any, dtype: np.dtype[Any]) -> Node:
        """A kernel argument. Equal values stay apart, as the next call may change one of them."""
        if isinstance(value, np.ndarray) and id(value) in self._arrays:
            _, seen, node = self._arrays[id(value)]
            if node.dtype == dtype and np.array_equal(seen, value):
                return node
        array = np.array(value, dtype)
        node = self.node("captured", (), array.shape, dtype, self.captured.add(array))
        if array.size > 64:  # a matrix used at every step of a loop is passed once
            self._arrays[id(value)] = (value, np.array(value), node)
        return node

    def view(self, source: Node, positions: Any, *moved: Node) -> Node:
        positions = np.asarray(positions, np.int32)
        return self.node("view", (source, *moved), positions.shape, source.dtype, positions.tobytes())

    def literal(self, number: Any, dtype: np.dtype[Any]) -> Node:
        return self.node("literal", (), (), dtype, number)

    def positions(self, table: Any, *counters: Node) -> Node:
        table = np.asarray(table, np.int32)
        return self.node("positions", counters, table.shape[len(counters) :], INT32, (table.shape, table.tobytes()))

    def moving_view(self, source: Node, table: Any, counters: Sequence[Node], *moved: Node) -> Node:
        """The view at `table[counters]`."""
        first = table[(0,) * len(counters)]
        shifts = table - first
        together = shifts.reshape(*table.shape[: len(counters)], -1)
        if (together == together[..., :1]).all():
            shifts = together[..., 0]
        return self.view(source, first, *moved, *([self.positions(shifts, *counters)] if shifts.any() else []))

    def reshape(self, node: Node, shape: Shape) -> Node:
        return node if shape == node.shape else self.view(node, np.arange(node.size).reshape(shape))

    def cast(self, node: Node, dtype: np.dtype[Any]) -> Node:
        return node if node.dtype == dtype else self.node("cast", (node,), node.shape, dtype)

    def check_size(self) -> None:
        if len(self.nodes) > MAX_NODES:
            raise Untraceable(
                f"the graph has more than {MAX_NODES:,} operations. A loop counts once if its trips do the same, "
                "and read no more than the last few trips' values"
            )

    def with_captured(self, captured: Arguments) -> "Graph":
        """The same nodes, of which there will be no more."""
        graph = copy.copy(self)
        graph.captured = captured
        return graph

    def extended(self) -> "Graph":
        """A graph that begins with these nodes. None that is added to it merges with one of them."""
        graph = Graph(self.real, self.captured)
        graph.nodes = self.nodes.copy()
        return graph

    def snapshot(self) -> dict[tuple[Any, ...], Node]:
        return self._known.copy()

    def restore(self, snapshot: dict[tuple[Any, ...], Node], captured: bytes) -> None:
        """Become another graph that began as this one does. Its nodes stand for those with the same ids."""
        self._known, self.nodes = snapshot.copy(), list(snapshot.values())
        self.captured.data += captured

    def structure(self) -> Structure:
        """Equal for two graphs that one kernel can run."""
        return tuple(self._known)
