"""How much a function's own arithmetic rounds, by random perturbation (Vignes's CESTAC method, 1993).

Its graph is run twice by NumPy, side by side: as it is, and with each rounded result moved by a few units in the
last place. Where the function cancels, the two drift apart, as any two correct ways to compute it do.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from gpuint.compiler.ir.graph import Graph, Node, Shape
from gpuint.compiler.ir.ops import OPS
from gpuint.compiler.primitives import Array
from gpuint.compiler.trace.casts import parts
from gpuint.compiler.trace.tracer import Tracer

ULPS = 4  # the error of a kernel's elementary functions
_EXACT = {"captured", "literal", "view", "concat", "where", "negative", "absolute", "copysign", "maximum", "minimum"}
_STEPS = {"floor", "ceil", "trunc", "rint"}
_LEAD = 2  # axes before a node's own: the run, and the point


def _flat(value: Array, lead: Shape) -> Array:
    """One row for each run and point."""
    return np.broadcast_to(value, lead + value.shape[_LEAD:]).reshape(*lead, -1)


def _evaluate(graph: Graph, node: Node, args: list[Array]) -> Array:
    """A node's value from those of its arguments."""
    if node.op == "literal":
        return np.full((1, 1, *node.shape), node.attr, node.dtype)
    if node.op == "captured":
        return np.frombuffer(graph.captured.data, node.dtype, node.size, node.attr).reshape(1, 1, *node.shape)
    if node.op in ("reduce", "scan"):
        ufunc: Any = OPS[node.attr[0]].numpy
        folded = tuple(range(-node.attr[1], 0))
        return ufunc.accumulate(args[0], -1) if node.op == "scan" else ufunc.reduce(args[0], folded)
    if node.op == "matmul":
        return np.einsum("rn...k,rnjk->rn...j", *args)
    lead = np.broadcast_shapes(*(arg.shape[:_LEAD] for arg in args))
    if node.op == "concat":
        return np.concatenate([_flat(arg, lead) for arg in args], axis=-1)
    aligned = [np.expand_dims(arg, tuple(range(_LEAD, 2 * _LEAD + len(node.shape) - arg.ndim))) for arg in args]
    if node.op == "view":
        positions = node.positions[None, None] + (aligned[1] if args[1:] else 0)
        return np.take_along_axis(_flat(args[0], lead), _flat(positions, lead), -1).reshape(lead + node.shape)
    return args[0] if node.op == "cast" else OPS[node.op].numpy(*aligned)


def _drift(graph: Graph, root: Node, x: Array, rng: np.random.Generator) -> Array:
    last_use = {root: root}
    for node in reversed(graph.nodes):
        for arg in node.args if node in last_use else ():
            last_use.setdefault(arg, node)
    values: dict[Node, Array] = {}
    for node in sorted(last_use, key=lambda node: node.id):
        value = x[None] if node.op == "input" else _evaluate(graph, node, [values[arg] for arg in node.args])
        value = value.astype(node.dtype, copy=False)
        if node.dtype.kind != "f" or node.op in _STEPS:
            value = value[:1]  # both runs take the same side of a jump, so that none passes for rounding
        elif node.op not in _EXACT:
            noise = rng.uniform(-ULPS, ULPS, value.shape[1:]) * np.finfo(node.dtype).eps
            value = np.stack([value[0], value[-1] * (1 + noise).astype(node.dtype)])
        values[node] = value
        for arg in {arg for arg in node.args if last_use[arg] is node}:
            del values[arg]
    drift = values[root][-1].astype(float) - values[root][0]
    return np.broadcast_to(np.where(np.isfinite(drift), drift, 0.0), (len(x), *root.shape))


def rounding_error(function: Callable[[Array], Array], x: Array, rng: np.random.Generator) -> Array:
    """A random draw of the error in `function(x)`, for a function that can be traced.

    It is NumPy's error, not a float32 kernel's: only what NumPy rounds to single precision is moved by that much.
    """
    graph = Graph(np.dtype(float))
    value = function(Tracer(graph, graph.node("input", (), x.shape[1:], x.dtype, "x"), 0))
    real, *imag = (_drift(graph, part.node, x, rng) for part in parts(value))
    return real + 1j * imag[0] if imag else real
