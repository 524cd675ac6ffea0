"""Where a quotient, a logarithm or a root meets a zero. There (a - x) / |a - x| jumps, and sqrt((a - x)^2) bends."""

from collections.abc import Collection, Sequence
from functools import cache, partial
from typing import Any

from gpuint.compiler.ir.graph import Graph, Node, needed
from gpuint.compiler.ir.interpreter import Interpreter

POWERS = "sqrt", "cbrt", "power"
_SINGULAR_IN = dict.fromkeys(["log", "log2", "log10", *POWERS], 0) | {"divide": 1}  # which operand
_MOST_NUMBERS = 1 << 22


def _factors(interpreter: Interpreter, node: Node) -> Sequence[Node]:
    """The operands whose zeros are its own. Those of a sum of several squares form no surface, and do not count."""
    if node.op == "add" and node.args[1].op in ("captured", "literal") and not interpreter.run(node.args[1:])[0].any():
        return node.args[:1]  # as np.sum begins
    if node.op in ("multiply", "concat") or (node.op == "reduce" and node.args[0].size == node.size):
        return node.args
    return node.args[:1] if node.op in ("absolute", "negative", "cast", "view", "divide", *POWERS) else ()


def meeting_zeros(graph: Graph, moving: Collection[Node], inputs: dict[str, Any]) -> set[Node]:
    """Of the moving nodes, those whose operand has a moving factor that changes sign among the points "x"."""
    captured = {"captured": graph.captured.data}
    factors = cache(partial(_factors, Interpreter({}, captured)))
    operands = {node: node.args[_SINGULAR_IN[node.op]] for node in moving if node.op in _SINGULAR_IN}
    chain = [node for node in needed(operands.values(), factors) if node in moving]
    if not (ends := [node for node in chain if not factors(node)]):
        return set()
    count = max(_MOST_NUMBERS // sum(node.size for node in ends), 32)
    values = Interpreter(inputs | {"x": inputs["x"][:count]}, captured).run(ends)
    zero = {node for node, x in zip(ends, values, strict=True) if ((x < 0).any(axis=0) & (x > 0).any(axis=0)).any()}
    for node in chain:
        if not zero.isdisjoint(factors(node)):
            zero.add(node)
    return {node for node, operand in operands.items() if operand in zero}
