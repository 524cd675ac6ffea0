"""The traced array: a value that never changes. A user's function sees it through `proxies`.

A tracer is a node, plus the place of the batch axis among the node's axes. It is also an array of
*references*, one for each element: which node, and where in it. NumPy itself does all indexing,
reshaping and joining, on the references, so that these behave exactly as on numbers.
"""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import numpy as np

from gpuint.compiler.ir.graph import Continuity, Graph, Node, Shape
from gpuint.compiler.ir.ops import OPS
from gpuint.compiler.ir.references import gather, own_references
from gpuint.compiler.trace.duck import BATCH, Duck
from gpuint.errors import Untraceable

BOOL, INT, INT32 = np.dtype(bool), np.dtype(np.int64), np.dtype(np.int32)

# The bit of a reference that tells its row. The batch axis has two rows, so that it can be found again.
ROW = 1 << 32
MIXES_ROWS = "the operation runs along the batch axis"
PICKS_ROWS = "an index picks points out of the batch"


class Tracer(Duck):
    """`axis` is None for a value with no batch axis: a constant, or one point of an unvectorised function."""

    __slots__ = ("_node", "_references", "axis", "dtype", "graph", "shape")
    handlers: ClassVar[dict[Any, Callable[..., Any]]] = {}

    def __init__(self, graph: Graph, node: Node, axis: int | None) -> None:
        self.graph, self.axis, self.dtype = graph, axis, node.dtype
        self.shape = node.shape if axis is None else (*node.shape[:axis], BATCH, *node.shape[axis:])
        self._node: Node | None = node
        self._references: Any = None

    @classmethod
    def input(cls, graph: Graph, name: str, shape: tuple[int, ...], dtype: Any = None) -> "Tracer":
        """A batch of points of this shape."""
        return cls(graph, graph.node("input", (), shape, graph.real if dtype is None else np.dtype(dtype), name), 0)

    @classmethod
    def of(cls, graph: Graph, references: Any, dtype: np.dtype[Any], axis: int | None = None) -> "Tracer":
        self = cls.__new__(cls)
        self._references = references = np.asarray(references)
        axis = batch_axis(references) if axis is None else axis
        self.graph, self.axis, self.dtype, self._node = graph, axis, dtype, None
        self.shape = tuple([BATCH if i == axis else n for i, n in enumerate(references.shape)])
        return self

    @property
    def node(self) -> Node:
        if self._node is None:
            row = self._references if self.axis is None else self._references[(slice(None),) * self.axis + (0,)]
            self._node = gather(self.graph, row, self.dtype)
        return self._node

    @property
    def references(self) -> Any:
        if self._references is None:
            row = own_references(self.node)
            self._references = row if self.axis is None else np.stack([row, row + ROW], self.axis)
        return self._references

    @property
    def real(self) -> "Tracer":
        return self

    @property
    def imag(self) -> Any:
        return np.zeros_like(self)

    def __repr__(self) -> str:
        return f"<traced {self.dtype} array of shape {self.shape}>"

    def like(self, node: Node) -> "Tracer":
        return Tracer(self.graph, node, self.axis)

    def cast(self, dtype: np.dtype[Any]) -> "Tracer":
        return self if dtype == self.dtype else self.like(self.graph.cast(self.node, dtype))

    def astype(self, dtype: Any, copy: bool = True) -> Any:
        return self.cast(computed_as(self.graph, np.dtype(dtype)))

    def view(self, dtype: Any) -> "Tracer":
        if np.dtype(dtype).itemsize != self.dtype.itemsize or self.dtype == BOOL:
            raise Untraceable("a view changes the size of the elements")
        return self.like(self.graph.node("bitcast", (self.node,), self.node.shape, np.dtype(dtype)))

    def __getitem__(self, key: Any) -> Any:
        parts = key if isinstance(key, tuple) else (key,)
        if any(isinstance(part, Duck) for part in parts):
            return self.handlers["getitem"](self, parts)
        if self.axis == 0 and keeps_rows(parts):
            return Tracer.of(self.graph, self.references[key], self.dtype, 0)
        found = Tracer.of(self.graph, self.references[key], self.dtype)
        if self.axis is not None and found.axis is None and found.size:
            raise Untraceable(PICKS_ROWS)
        return found


def keeps_rows(parts: tuple[Any, ...]) -> bool:
    """Whether an index is a plain `[:, ...]`, which leaves the first axis as and where it is."""
    basic = all(part is None or part is ... or type(part) in (int, slice) for part in parts)
    return basic and parts[:1] == (slice(None),)


def batch_axis(references: Any) -> int | None:
    if not (references & ROW).any():
        return None
    for axis, length in enumerate(references.shape):
        if length == 2 and (np.diff(references, axis=axis) == ROW).all():
            return axis
    raise Untraceable(MIXES_ROWS)


def computed_as(graph: Graph, dtype: np.dtype[Any]) -> np.dtype[Any]:
    """The dtype in which a kernel holds numbers of this one."""
    if dtype.kind == "f":
        return graph.real
    if dtype.kind not in "biu":
        raise Untraceable(f"arrays of dtype {dtype} are not traced")
    return dtype if dtype.kind == "b" or dtype.itemsize >= 4 else INT


def find(*values: Any) -> Any:
    """The first traced array among these values and the lists in them, or None."""
    for value in values:
        found = find(*value) if isinstance(value, list | tuple) else value
        if isinstance(found, Duck):
            return found
    return None


def fault_if(condition: Any) -> None:
    """Leave the points at which a traced condition holds to NumPy: there it raises, or does what no kernel copies."""
    if isinstance(condition, Tracer):
        condition.graph.faults.append(condition.node)


def continuous(result: Any, *operands: Any, smooth: bool = False, holds: Callable[[], bool] | None = None) -> Any:
    """The result, noted to have no jump in those operands, or no kink either, whatever branches compute it.

    `holds` is a condition on that which takes work, and is asked only by those who read the note.
    """
    nodes = [x.node for x in operands if isinstance(x, Tracer)]
    if isinstance(result, Tracer) and all(node.id < result.node.id for node in nodes):
        result.graph.continuous[result.node] = Continuity(nodes, smooth, holds)
    return result


def as_float(x: Any) -> Any:
    return x.astype(float) if isinstance(x, Tracer) and x.dtype.kind != "f" else x


def _number(graph: Graph, value: float, dtype: np.dtype[Any]) -> Node:
    """Unsigned numbers are masks and shifts, which a compiler should see. A user's others are arguments."""
    if dtype.kind == "u":
        return graph.literal(int(dtype.type(value)), dtype)
    if graph.fixed_numbers and repr(value) not in ("-0.0", "nan"):  # as a key, one is 0.0 and the other equals nothing
        return graph.literal(dtype.type(value).item(), dtype)
    return graph.node("captured", (), (), dtype, graph.captured.add(dtype.type(value)))


def lift(graph: Graph, value: Any, dtype: np.dtype[Any] | None = None) -> Tracer:
    """Any operand as a tracer. `dtype` is for constants."""
    if isinstance(value, Tracer):
        if value.graph is not graph:
            raise Untraceable("a traced array was kept from an earlier call")
        return value
    if isinstance(value, list | tuple) and find(value) is not None:
        stacked: Tracer = rearrange(np.stack, [lift(graph, item) for item in value])
        return stacked
    if type(value) in (int, float) and dtype is not None:
        return Tracer(graph, _number(graph, value, dtype), None)
    array, axis = np.asarray(value), None
    if BATCH in array.shape:  # made by something like np.ones(len(x))
        axis = array.shape.index(BATCH)
        row = array.take([0], axis)
        if not ((array == row) | (array != array)).all():
            raise Untraceable("an array of the batch's length, with a value of its own for each row, is used")
        array = row.squeeze(axis)
    return Tracer(graph, graph.constant(array, dtype or computed_as(graph, array.dtype)), axis)


def promote(graph: Graph, operands: Sequence[Any]) -> np.dtype[Any]:
    """NumPy's rules, except that a constant never widens a float."""
    traced = {x.dtype for x in operands if isinstance(x, Tracer)}
    floats = [dtype for dtype in traced if dtype.kind == "f"]
    plain = [x if type(x) in (int, float, bool) else np.asarray(x).dtype for x in operands if not isinstance(x, Tracer)]
    if floats:
        return max(floats, key=lambda dtype: dtype.itemsize)
    return computed_as(graph, np.result_type(*traced, *plain))


def align(operands: Sequence[Tracer]) -> tuple[list[Node], Shape, int | None]:
    """The operands' nodes, and the shape and batch axis that they broadcast to."""
    places = {len(x.shape) - x.axis for x in operands if x.axis is not None}
    if len(places) > 1:
        raise Untraceable(MIXES_ROWS)
    place = places.pop() if places else None
    nodes = [x.node for x in operands]
    for i, x in enumerate(operands):
        if x.axis is None and place is not None and len(x.shape) >= place:
            if x.shape[-place] != 1:
                raise Untraceable(MIXES_ROWS)
            nodes[i] = x.graph.reshape(x.node, x.shape[:-place] + x.shape[len(x.shape) - place + 1 :])
    shapes = {node.shape for node in nodes} - {()}
    shape = shapes.pop() if len(shapes) == 1 else np.broadcast_shapes(*shapes)
    return nodes, shape, None if place is None else len(shape) + 1 - place


def _alike(operands: Sequence[Any]) -> Tracer | None:
    """The first tracer, if the other operands are just like it or are numbers that it absorbs: the usual case."""
    first, has_float = None, False
    for x in operands:
        if type(x) is Tracer:
            if first is None:
                first = x
            elif x.shape != first.shape or x.axis != first.axis or x.dtype != first.dtype or x.graph is not first.graph:
                return None
        elif type(x) is float:
            has_float = True
        elif type(x) is not int:
            return None
    return first if first is not None and first.dtype.kind in ("f" if has_float else "fiu") else None


def elementwise(name: str, *operands: Any) -> Tracer:
    """Apply a row of the operation table."""
    op = OPS[name]
    if name != "where" and (alike := _alike(operands)) is not None and alike.dtype.kind in op.kinds:
        graph, dtype = alike.graph, alike.dtype
        args = tuple([x.node if type(x) is Tracer else _number(graph, x, dtype) for x in operands])
        return Tracer(graph, graph.node(name, args, alike.node.shape, BOOL if op.boolean else dtype), alike.axis)
    graph = find(*operands).graph
    operands = tuple([lift(graph, x) if isinstance(x, list | tuple) else x for x in operands])
    masks = [lift(graph, operands[0]).cast(BOOL)] if name == "where" else []
    numbers = operands[len(masks) :]
    dtype = promote(graph, numbers)
    if dtype.kind not in op.kinds:
        if op.kinds[0] == "u" or dtype.kind == "f":
            raise Untraceable(f"{name} of {dtype} is not traced")
        dtype = graph.real if op.kinds[0] == "f" else INT
    nodes, shape, axis = align(masks + [lift(graph, x, dtype).cast(dtype) for x in numbers])
    return Tracer(graph, graph.node(name, tuple(nodes), shape, BOOL if op.boolean else dtype), axis)


def operate(name: str, *operands: Any) -> Any:
    """A row of the operation table, on plain, device or traced arrays."""
    return OPS[name].numpy(*operands) if find(*operands) is None else elementwise(name, *operands)


def rearrange(function: Callable[[list[Any]], Any], arrays: Sequence[Any]) -> Any:
    """Apply a function that moves the elements of some arrays about, and computes nothing."""
    graph = find(arrays).graph
    arrays = [lift(graph, x) if isinstance(x, list | tuple) else x for x in arrays]
    dtype = promote(graph, arrays)
    tracers = [lift(graph, x, dtype).cast(dtype) for x in arrays]
    batched = any(x.axis is not None for x in tracers)

    def wrap(references: Any) -> Tracer:
        result = Tracer.of(graph, references, dtype)
        if batched and result.axis is None and result.size:
            raise Untraceable(MIXES_ROWS)
        return result

    moved = function([x.references for x in tracers])
    return [wrap(part) for part in moved] if isinstance(moved, list | tuple) else wrap(moved)
