"""How much a function's own arithmetic rounds, by random perturbation (Vignes's CESTAC method, 1993).

Its graph is run twice by NumPy, side by side: as it is, and with each rounded result moved by a few units in the
last place. Where the function cancels, the two drift apart, as any two correct ways to compute it do.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from gpuint.compiler.ir.graph import Graph, Node
from gpuint.compiler.ir.interpreter import Interpreter
from gpuint.compiler.primitives import Array
from gpuint.compiler.trace.casts import parts
from gpuint.compiler.trace.tracer import Tracer

ULPS = 4  # the error of a kernel's elementary functions
_EXACT = set("captured literal view concat result where negative absolute copysign maximum minimum".split())
_STEPS = {"floor", "ceil", "trunc", "rint"}
_LEAD = 2  # axes before a node's own: the run, and the point


def _perturb(rng: np.random.Generator, node: Node, value: Array) -> Array:
    value = value.reshape((1,) * (_LEAD + len(node.shape) - value.ndim) + value.shape)
    if node.dtype.kind != "f" or node.op in _STEPS:
        return value[:1]  # both runs take the same side of a jump, so that none passes for rounding
    if node.op in _EXACT:
        return value
    noise = rng.uniform(-ULPS, ULPS, value.shape[1:]) * np.finfo(node.dtype).eps
    return np.stack([value[0], value[-1] * (1 + noise).astype(node.dtype)])


def _drift(graph: Graph, root: Node, x: Array, rng: np.random.Generator) -> Array:
    (runs,) = Interpreter({"x": x}, {"captured": graph.captured.data}, partial(_perturb, rng)).run([root])
    drift = runs[-1].astype(float) - runs[0]
    return np.broadcast_to(np.where(np.isfinite(drift), drift, 0.0), (len(x), *root.shape))


def rounding_error(function: Callable[[Array], Array], x: Array, rng: np.random.Generator) -> Array:
    """A random draw of the error in `function(x)`, for a function that can be traced.

    It is NumPy's error, not a float32 kernel's: only what NumPy rounds to single precision is moved by that much.
    """
    graph = Graph(np.dtype(float))
    value = function(Tracer.input(graph, "x", x.shape[1:], x.dtype))
    real, *imag = (_drift(graph, part.node, x, rng) for part in parts(value))
    return real + 1j * imag[0] if imag else real
