"""What a graph means, in plain NumPy. It is the oracle for the passes and the back ends, and is not meant to be quick.

A node's value has the node's shape, after any leading axes that the inputs have. Those number the points.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuint.compiler.ir.control import LoopParts, inputs_of
from gpuint.compiler.ir.graph import Node, Shape
from gpuint.compiler.ir.ops import OPS

Array = Any


def _leading(node: Node, value: Array) -> Shape:
    shape: Shape = value.shape[: value.ndim - len(node.shape)]
    return shape


def _aligned(node: Node, value: Array, rank: int) -> Array:
    """With `rank` axes of its own, so that it broadcasts as it did for one point."""
    return value.reshape(_leading(node, value) + (1,) * (rank - len(node.shape)) + node.shape)


def _rows(node: Node, value: Array, lead: Shape) -> Array:
    """Flat, for each point."""
    return np.broadcast_to(value, lead + node.shape).reshape(*lead, node.size)


def _last_uses(roots: Sequence[Node], known: Mapping[Node, Array]) -> dict[Node, int]:
    """Each node that the roots need, and the id of its last reader."""
    last_use, pending = dict.fromkeys(roots, -1), list(roots)
    while pending:
        node = pending.pop()
        for arg in () if node in known else inputs_of(node):
            if arg not in last_use:
                pending.append(arg)
            last_use[arg] = max(last_use.get(arg, -1), node.id)
    return last_use


@dataclass(frozen=True)
class Interpreter:
    inputs: Mapping[str, Array]
    arguments: Mapping[str, Any]  # the "captured" and the "given" bytes
    adjust: Callable[[Node, Array], Array] = lambda node, value: value  # sees each value, and may change it

    def run(self, roots: Sequence[Node], states: Mapping[Node, Array] | None = None) -> list[Array]:
        values = dict(states or {})
        last_use = _last_uses(roots, values)
        for node in sorted(last_use.keys() - values.keys(), key=lambda node: node.id):
            value = self.evaluate(node, [values[arg] for arg in inputs_of(node)])
            if node.op != "loop":  # whose value is the list of its states
                value = self.adjust(node, np.asarray(value).astype(node.dtype, copy=False))
            values[node] = value
            for arg in set(inputs_of(node)):
                if last_use[arg] == node.id and arg not in roots:
                    del values[arg]
        return [values[root] for root in roots]

    def evaluate(self, node: Node, args: list[Array]) -> Array:
        if node.op in OPS:
            rank = len(node.shape)
            return OPS[node.op].numpy(*(_aligned(arg, x, rank) for arg, x in zip(node.args, args, strict=True)))
        return getattr(self, "_" + node.op)(node, *args)

    def _input(self, node: Node) -> Array:
        return self.inputs[node.attr]

    def _literal(self, node: Node) -> Array:
        return np.full(node.shape, node.attr, node.dtype)

    def _captured(self, node: Node) -> Array:
        return np.frombuffer(self.arguments[node.op], node.dtype, node.size, node.attr).reshape(node.shape)

    _given = _captured

    def _table(self, node: Node, start: Array) -> Array:
        """Up to the end of the arguments, as the node does not know its length."""
        given = self.arguments["given"]
        return np.frombuffer(given, node.dtype, (len(given) - int(start)) // node.dtype.itemsize, int(start))

    def _cast(self, node: Node, x: Array) -> Array:
        return x

    def _bitcast(self, node: Node, x: Array) -> Array:
        return x.view(node.dtype)

    def _view(self, node: Node, source: Array, *moved: Array) -> Array:
        positions = node.positions
        for arg, by in zip(node.args[1:], moved, strict=True):
            positions = positions + _aligned(arg, by, len(node.shape))
        if node.args[0].op == "table":
            return source[positions]
        lead = np.broadcast_shapes(_leading(node.args[0], source), _leading(node, positions))
        taken = np.take_along_axis(_rows(node.args[0], source, lead), _rows(node, positions, lead), -1)
        return taken.reshape(lead + node.shape)

    def _positions(self, node: Node, *counters: Array) -> Array:
        return node.table[tuple(counter.flat[0] for counter in counters)]

    def _window(self, node: Node, made: Array, tile: Array) -> Array:
        return made

    def _put(self, node: Node, state: Array, values: Array, start: Array) -> Array:
        after = _rows(node, state, np.broadcast_shapes(state.shape[:-1], values.shape[:-1])).copy()
        after[..., start.flat[0] : start.flat[0] + values.shape[-1]] = values
        return after

    def _concat(self, node: Node, *parts: Array) -> Array:
        lead = np.broadcast_shapes(*map(_leading, node.args, parts))
        return np.concatenate([_rows(arg, part, lead) for arg, part in zip(node.args, parts, strict=True)], axis=-1)

    def _reduce(self, node: Node, x: Array) -> Array:
        ufunc: Any = OPS[node.attr[0]].numpy
        return ufunc.reduce(x, tuple(range(-node.attr[1], 0)))

    def _scan(self, node: Node, x: Array) -> Array:
        ufunc: Any = OPS[node.attr[0]].numpy
        return ufunc.accumulate(x, -1)

    def _matmul(self, node: Node, rows: Array, columns: Array) -> Array:
        length = node.args[0].shape[-1]
        rows = rows.reshape(*_leading(node.args[0], rows), -1, length)
        product = np.einsum("...ik,...jk->...ij", rows, columns)
        return product.reshape(product.shape[:-2] + node.shape)

    def _grouped(self, node: Node, table: Array, *args: Array) -> Array:
        function, width = node.attr
        if node.args[-1].op == "positions":
            return all_groups(function, width, node.size, table, args[:-1], args[-1])
        return all_groups(function, width, node.size, table, args)

    def _loop(self, node: Node, count: Array, *inputs: Array) -> list[Array]:
        parts, states = LoopParts.of(node), list(inputs[: node.attr.carried])
        invariants = dict(zip(parts.invariants, inputs[len(states) :], strict=True))
        for i in range(int(count.flat[0])):
            if node.attr.ends_early and not states[0].any():
                break
            known = dict(zip(parts.states, states, strict=True)) | {parts.number: np.array(i, parts.number.dtype)}
            rows = self.run(parts.nexts, invariants | known)
            states = [row.reshape(row.shape[:-1] + x.shape) for row, x in zip(rows, parts.states, strict=True)]
        return states

    def _result(self, node: Node, states: list[Array]) -> Array:
        return states[node.attr]

    def _unfold(self, node: Node, links: Array, *columns: Array) -> Array:
        body, centre, *current = node.args[: -node.attr]
        made: list[Array] = []
        total = zero = np.zeros((), node.dtype)
        for k in range(len(links)):
            states = {state: column[..., k] for state, column in zip(current, columns, strict=True)}
            states[centre] = np.asarray(sum((links[k, j] * z for j, z in enumerate(made)), zero))
            (result,) = self.run([body], states)
            made.append(result[..., 0])
            total = total + result[..., 1]
        return total


def all_groups(
    function: Callable[..., Any], width: int, size: int, table: Array, args: Sequence[Array], numbers: Array = None
) -> Array:
    """The first `size` values of `group(0)`, `group(1)`, ..., where `group = function(table, *args)`."""
    group = function(table, *(arg[..., None] for arg in args))
    numbers = np.arange(-(-size // width)) if numbers is None else numbers
    values = np.stack(group(numbers.astype(np.uint32)), axis=-1)
    return values.reshape(*values.shape[:-2], -1)[..., :size]
