"""What gpuint's own array code needs beyond NumPy. Each function takes plain, device or traced arrays."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuint.compiler.ir import control
from gpuint.compiler.ir.graph import Node
from gpuint.compiler.ir.interpreter import all_groups
from gpuint.compiler.math.value import Value
from gpuint.compiler.trace import shapes
from gpuint.compiler.trace.tracer import INT, Tracer, find, lift, operate

Array = Any
GROUP = 32  # consecutive indices that are evaluated side by side: a warp, or a whole number of vectors


@dataclass(frozen=True)
class Index:
    """Which points to compute, as arrays of shape (n,): index = GROUP * group + lane."""

    stream: Array  # uint32
    index: Array  # uint64
    group: Array  # uint64
    lane: Array  # int32

    @classmethod
    def of(cls, stream: Array, index: Array) -> "Index":
        index = index.astype(np.uint64)
        return cls(stream.astype(np.uint32), index, index >> 5, (index & (GROUP - 1)).astype(np.int32))


@dataclass(frozen=True)
class Table:
    """A given vector whose length is not part of a kernel's structure."""

    values: Array
    last: Array = None  # the last position, while tracing

    def at(self, position: Array) -> Array:
        if self.last is None:
            return lookup(self.values, position)
        graph, position = self.values.graph, operate("at_most", position.astype(np.uint32), self.last)
        moved = position.astype(np.int32).node
        return position.like(graph.view(self.values.node, np.zeros(moved.shape), moved))

    def neighbours(self, position: Array) -> tuple[Array, Array]:
        """As the function of this name, for two or more values."""
        if self.last is None:
            return self.at(position), self.at(position + 1)
        return _with_next(Table(self.values, self.last - 1).at(position))


def _with_next(found: Tracer) -> tuple[Tracer, Tracer]:
    source, moved = found.node.args
    return found, found.like(found.graph.view(source, found.node.positions + 1, moved))


def lookup(table: Array, *indices: Array) -> Array:
    """`table[indices]` for indices that are in range."""
    if find(indices) is not None:
        return shapes.lookup(table, *indices)
    like = next((index for index in indices if not isinstance(index, np.ndarray | int)), None)
    table = table if like is None else np.asarray(table, like=like)
    whole_rows = len(indices) == 1 < table.ndim  # which `take` copies ten times as quickly
    return np.take(table, indices[0], axis=0) if whole_rows else table[indices]


def neighbours(table: Array, rows: Array, columns: Array) -> tuple[Array, Array]:
    """`table[rows, columns]` and `table[rows, columns + 1]`, which a kernel reads with one load."""
    if not isinstance(columns, Tracer):
        return lookup(table, rows, columns), lookup(table, rows, columns + 1)
    return _with_next(shapes.lookup(table, rows, columns, spare=1))


def widen(x: Array) -> Array:
    """As float64, also in a float32 kernel."""
    return x.cast(np.dtype(float)) if isinstance(x, Tracer) else x.astype(float, copy=False)


def _has_lanes(x: Any) -> bool:
    return isinstance(x, Value) and x.writer.target.name == "llvm" and not x.uniform


def dealt(x: Any) -> Any:
    """In a CPU kernel, x with the middle two of every four lanes swapped. Anywhere else, x."""
    return x.writer.compute("dealt", x, dtype=x.dtype) if _has_lanes(x) else x


def dealt_product(x: Any, factor: int) -> Sequence[Any]:
    """The high and the low word of a uint32 times a number, both `dealt`: they are one shuffle each in that order."""
    if _has_lanes(x):
        words: Sequence[Value] = x.writer.compute_two("dealt_product", x, factor, dtype=x.dtype)
        return words
    product = x.astype(np.uint64) * factor
    return (product >> 32).astype(np.uint32), product.astype(np.uint32)


def grouped(function: Callable[..., Any], width: int, size: int, table: Array, *args: Array) -> Array:
    """The first `size` values of `group(0)`, `group(1)`, ..., where `group = function(table, *args)`; shape (n, size).

    Each group has `width` uint32 values. `table` is a vector of them, and each argument has shape (n,).
    """
    if isinstance(table, Tracer):
        nodes = (table.node, *(arg.node for arg in args))
        return Tracer(table.graph, table.graph.node("grouped", nodes, (size,), table.dtype, (function, width)), 0)
    return all_groups(function, width, size, table, args)


def repeat(step: Callable[[Array, Array], Array], state: Array, count: Array) -> Array:
    """The state, of shape (n, k), after `state = step(state, i)` for each i below `count`."""
    if not isinstance(state, Tracer):
        for i in range(int(count)):
            state = step(state, np.uint32(i))
        return state
    graph = state.graph

    def trip(number: Node, before: Node) -> list[Node]:
        return [step(state.like(before), Tracer(graph, number, None)).cast(state.dtype).node]

    return state.like(*control.loop(graph, trip, [state.node], count.cast(INT).node))


def unfold(step: Callable[..., tuple[Array, Array]], links: Array, *columns: Array) -> Array:
    """The sum over k of t[k], where z[k], t[k] = step(links[k, :k] @ z[:k], *(c[..., k] for c in columns)).

    `links` is strictly lower triangular. The first of `columns` has shape (n, d), and the rest (d,). This
    recurrence is one loop in a kernel, where a Python loop would be traced d times over.
    """
    first = columns[0]
    if not isinstance(first, Tracer):
        z, total = np.zeros_like(first), 0.0
        for k in range(first.shape[1]):
            z[:, k], term = step(z[:, :k] @ links[k, :k], *(column[..., k] for column in columns))
            total = total + term
        return total
    graph = first.graph
    centre, *current = (control.new_state(graph, (), first.dtype) for _ in range(len(columns) + 1))
    results = step(first.like(centre), *(first.like(node) for node in current))
    arrays = (lift(graph, array).node for array in (links, *columns))
    body = graph.node("concat", tuple(result.node for result in results), (2,), first.dtype)
    return first.like(graph.node("unfold", (body, centre, *current, *arrays), (), first.dtype, len(columns) + 1))
