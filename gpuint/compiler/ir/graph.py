"""The graph: each node is a small tensor that is computed once for every point."""

import math
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuint.errors import Untraceable

MAX_NODES = 50_000
MAX_ELEMENTS = 1 << 28  # of one node, so that positions fit in 32 bits
LINE = 64  # bytes of the cache: a vector that straddles two lines takes twice as long to load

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
    | view | `args[0].flat[positions]`, moved along by `args[1]` if there is one | the positions |
    | concat | the arguments, flattened, one after another | |
    | cast, bitcast | `args[0]` as another dtype | |
    | reduce, scan | a fold over trailing axes; a running fold over the last one | operation, axes |
    | matmul | `args[0] @ args[1].T` | |
    | grouped | as in `primitives` | function, values a call |
    | loop, state | as in `control` | its form; what keeps states apart |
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
        self._known: dict[tuple[Any, ...], Node] = {}
        self._arrays: dict[int, tuple[Any, Any, Node]] = {}

    def node(self, op: str, args: tuple[Node, ...], shape: Shape, dtype: Any, attr: Hashable = None) -> Node:
        key = (op, tuple([a.id for a in args]), shape, dtype, attr)
        node = self._known.get(key)
        if node is None:
            size = math.prod(shape)
            if len(self.nodes) >= MAX_NODES:
                raise Untraceable(f"the graph has more than {MAX_NODES:,} operations")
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

    def reshape(self, node: Node, shape: Shape) -> Node:
        return node if shape == node.shape else self.view(node, np.arange(node.size).reshape(shape))

    def cast(self, node: Node, dtype: np.dtype[Any]) -> Node:
        return node if node.dtype == dtype else self.node("cast", (node,), node.shape, dtype)

    def snapshot(self) -> dict[tuple[Any, ...], Node]:
        return self._known.copy()

    def restore(self, snapshot: dict[tuple[Any, ...], Node], captured: bytes) -> None:
        """Become another graph that began as this one does. Its nodes stand for those with the same ids."""
        self._known, self.nodes = snapshot.copy(), list(snapshot.values())
        self.captured.data += captured

    def structure(self) -> Structure:
        """Equal for two graphs that one kernel can run."""
        return tuple(self._known)
