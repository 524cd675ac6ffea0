"""Tracing a function into a program, whose arguments can change without a new kernel."""

import linecache
import traceback
from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np

from gpuint import errors
from gpuint.compiler.ir import measures
from gpuint.compiler.ir.graph import Arguments, Graph, Node
from gpuint.compiler.ir.rolling import roll
from gpuint.compiler.outputs import Binned, Layout, Output
from gpuint.compiler.primitives import Index, Table
from gpuint.compiler.proxies import composites
from gpuint.compiler.trace import complexes, folds, linear, piecewise, shapes, ufuncs
from gpuint.compiler.trace.tracer import INT32, Tracer
from gpuint.errors import Untraceable

for _module in (ufuncs, shapes, folds, linear, piecewise, complexes, composites):
    _module.register()

T = TypeVar("T")
_REMEMBERED: dict[Hashable, tuple[Any, bytes, Any]] = {}
INPUTS = {"stream": np.uint32, "index": np.uint64, "group": np.uint64, "lane": np.int32}
_SHORT = 1000  # nodes, of which points and sums alone have some hundreds
_LIBRARIES = tuple(str(Path(file).parent) for file in (np.__file__, errors.__file__))


@dataclass(frozen=True)
class Sink:
    kind: type
    name: str
    args: tuple[Node, ...]  # the values; for Binned, the bins first


@dataclass(frozen=True, eq=False)
class Program:
    graph: Graph
    sinks: tuple[Sink, ...]
    layout: Layout

    def structure(self) -> Hashable:
        sinks = tuple((sink.kind, *(node.id for node in sink.args)) for sink in self.sinks)
        return self.graph.structure(), sinks, tuple(shape for _, shape in self.layout.columns.values())

    def with_captured(self, data: bytes | bytearray) -> "Program":
        return replace(self, graph=self.graph.with_captured(Arguments(data)))

    def cost(self, without: type | None = None) -> int:
        """Roughly, operations a point, with every trip of a loop: of all outputs but one kind."""
        roots = [node for sink in self.sinks if sink.kind is not without for node in sink.args]
        return measures.operations(roots) + self.largest_product()

    def size(self) -> int:
        """Roughly, statements in the kernel's text, which the time to compile it grows with."""
        return measures.statements(node for sink in self.sinks for node in sink.args)

    def largest_product(self) -> int:
        """Multiplications a point in the largest matrix product."""
        return max((n.size * n.args[0].shape[-1] for n in self.graph.nodes if n.op == "matmul"), default=0)


class _Name(NamedTuple):
    """Of a tracer, in any graph of the same structure."""

    node: int
    axis: int | None


def _map(tree: Any, leaf: Callable[[Any], Any]) -> Any:
    """A copy of nested sequences, dicts and dataclasses, with `leaf` applied to everything else in them."""
    if type(tree) in (tuple, list):
        return tuple([_map(item, leaf) for item in tree])
    if type(tree) is dict:
        return {name: _map(item, leaf) for name, item in tree.items()}
    if hasattr(tree, "__dataclass_fields__") and not (isinstance(tree, Table) and tree.last is None):
        return type(tree)(*[_map(value, leaf) for value in vars(tree).values()])
    return leaf(tree)


def _pack(item: Any, given: Arguments, tables: list[tuple[int, Any]]) -> Any:
    """No closure, as one that calls itself would hold these arrays until the garbage collector came."""
    if isinstance(item, np.ndarray | np.generic):
        return given.add(item), item.shape, item.dtype
    if isinstance(item, tuple):
        return tuple([_pack(part, given, tables) for part in item])
    if isinstance(item, Table):
        tables.append((given.add(np.zeros(2, np.uint64)), item.values))
        return Table, item.values.dtype
    if hasattr(item, "__dataclass_fields__"):
        return type(item), *_pack(tuple(vars(item).values()), given, tables)
    return item


def flatten(tree: Any, xp: Any = np) -> tuple[Hashable, Any]:
    """The structure of a tree, and its NumPy arrays and scalars packed for a kernel, in an array of `xp`."""
    given, tables = Arguments(), list[tuple[int, Any]]()
    structure = _pack(tree, given, tables)
    parts = [given.array()]
    for header, values in tables:  # last, so that their lengths move nothing else
        parts.append(np.zeros(-sum(map(len, parts)) % 8, np.uint8))
        parts[0][header : header + 16].view(np.uint32)[::2] = sum(map(len, parts)), len(values) - 1
        parts.append(xp.ascontiguousarray(xp.asarray(values)).view(np.uint8))
    return structure, xp.concatenate([xp.asarray(part) for part in parts if len(part)])  # which lets go of the GIL


def _lift_tree(graph: Graph, tree: Any) -> Any:
    given = Arguments()

    def argument(array: Any) -> Tracer:
        return Tracer(graph, graph.node("given", (), array.shape, array.dtype, given.add(array)), None)

    def leaf(item: Any) -> Any:
        if isinstance(item, Table):
            start, last = argument(np.uint32(0)), argument(np.uint32(0))
            return Table(start.like(graph.node("table", (start.node,), (2,), item.values.dtype)), last)
        return argument(item) if isinstance(item, np.ndarray | np.generic) else item

    return _map(tree, leaf)


def remembered(function: Callable[..., T], *args: Any, key: Hashable = None) -> T:
    """`function(*args)`, for a pure function. On a graph that it has met before, its nodes are reused.

    A closure needs a `key`, which stands for it and for all that it holds.
    """
    if not any(type(x) is Tracer or (type(x) is Index and type(x.index) is Tracer) for x in args):
        return function(*args)
    graphs: list[Graph] = []

    def name(x: Any) -> Any:
        if not isinstance(x, Tracer):
            return x
        graphs.append(x.graph)
        return _Name(x.node.id, x.axis)

    names = _map(args, name)
    if len((graph := graphs[0]).nodes) > 2000:
        return function(*args)
    start = len(graph.captured.data)
    key = (key or function, graph.real, graph.structure(), start, names)
    if (found := _REMEMBERED.get(key)) is None:
        result = _map(function(*args), name)
        found = graph.snapshot(), bytes(graph.captured.data[start:]), result
        if len(_REMEMBERED) >= 64:
            _REMEMBERED.clear()
        if len(found[1]) < 1 << 20:
            _REMEMBERED[key] = found
    else:
        graph.restore(*found[:2])
    restored: T = _map(found[2], lambda x: Tracer(graph, graph.nodes[x.node], x.axis) if type(x) is _Name else x)
    return restored


def _blame(error: Exception) -> str:
    """The last line outside gpuint and NumPy that led to the error, the reason, and that line's text."""
    reason = str(error) if isinstance(error, Untraceable) else f"{type(error).__name__}: {error}"
    frames = [(frame.f_code.co_filename, line) for frame, line in traceback.walk_tb(error.__traceback__)]
    outside = [frame for frame in frames if not frame[0].startswith(_LIBRARIES)]
    own = [frame for frame in outside if "site-packages" not in frame[0]]
    if not outside:
        return reason
    file, line = (own or outside)[-1]
    text = linecache.getline(file, line).strip()
    return f"{Path(file).name}, line {line}: {reason}" + (f", in `{text}`" if text else "")


@contextmanager
def tracing() -> Iterator[None]:
    """Any error becomes `Untraceable`: whatever fails on tracers may yet work on numbers."""
    try:
        with np.errstate(all="ignore"):
            yield
    except Exception as error:
        raise Untraceable(_blame(error)) from error


def _rolled(program: Program) -> Program:
    """For the loops of functions that were not traced on their own."""
    roots = [node for sink in program.sinks for node in sink.args]
    graph, rolled = roll(program.graph, roots)
    new = dict(zip(roots, rolled, strict=True))
    sinks = tuple(replace(sink, args=tuple(new[node] for node in sink.args)) for sink in program.sinks)
    return Program(graph, sinks, program.layout)


def trace(
    function: Callable[[Any, Index], Mapping[str, Output]],
    tree: Any,
    real: np.dtype[Any],
    captured: Arguments | None = None,
) -> Program:
    """Trace `function(tree, index)`. The tree's NumPy arrays become arguments, in the order of `flatten`."""
    graph = Graph(real, captured)
    inputs = {name: Tracer.input(graph, name, (), dtype) for name, dtype in INPUTS.items()}
    with tracing():
        outputs, sinks = function(_lift_tree(graph, tree), Index(**inputs)), []
        for name, output in outputs.items():
            arrays = [output.values]
            if isinstance(output, Binned):
                arrays.insert(0, np.minimum(output.bins.astype(np.uint32), output.size - 1).astype(INT32))
            if not all(isinstance(x, Tracer) and x.axis == 0 for x in arrays):
                raise Untraceable("the result does not have one row a point")
            sinks.append(Sink(type(output), name, tuple(graph.nodes[x.node.id] for x in arrays)))
    program = Program(graph, tuple(sinks), Layout(outputs))
    program = _rolled(program) if len(graph.nodes) > _SHORT else program
    program.graph.check_size()
    return program
