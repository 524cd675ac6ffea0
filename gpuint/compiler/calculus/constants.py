"""The elements of a graph's value that are the same at every point, as those of w * (5 - t) are where t is 5."""

import numpy as np

from gpuint.compiler.ir.graph import Graph, Node, needed
from gpuint.compiler.ir.interpreter import Array, Interpreter
from gpuint.compiler.ir.ops import OPS

_PASSING_NAN = ("captured", "literal", "concat")
_ENDED_BY_ZERO = ("multiply", "bitwise_and")


def _elementwise(plain: Interpreter, node: Node, args: list[Array]) -> Array:
    typed = [np.nan_to_num(x).astype(arg.dtype) for x, arg in zip(args, node.args, strict=True)]
    value = np.asarray(plain.evaluate(node, typed)).astype(node.dtype)
    known = ~np.isnan(np.broadcast_arrays(*args, value)[:-1])
    if node.op == "where":
        return np.where(known[0], np.where(*args), np.where(args[1] == args[2], args[1], np.nan))
    ends = node.op in _ENDED_BY_ZERO and (args[0] == 0) | (args[1] == 0)
    return np.where(known.all(axis=0) | ends, value, np.nan)


@np.errstate(all="ignore")
def constant_elements(graph: Graph, root: Node) -> Array:
    """Their values, and NaN for all others. A product with zero counts as zero, as f is finite."""
    plain, values = Interpreter({}, {"captured": graph.captured.data}), dict[Node, Array]()
    for node in sorted(needed([root]), key=lambda node: node.id):
        args = [values[arg] for arg in node.args]
        is_sum = node.op in ("reduce", "scan") and node.attr[0] == "add"
        if node.op in OPS or node.op == "cast":
            values[node] = _elementwise(plain, node, args)
        elif node.op in _PASSING_NAN or is_sum or (node.op == "view" and len(args) == 1):
            values[node] = np.asarray(plain.evaluate(node, args), float)
        else:
            values[node] = np.full(node.shape, np.nan)
    return values[root]
