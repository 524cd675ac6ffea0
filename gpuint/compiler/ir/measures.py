"""How long a graph takes to run, and to compile."""

from collections.abc import Collection, Iterable

from gpuint.compiler.ir.control import LoopParts, inputs_of
from gpuint.compiler.ir.graph import Node, needed
from gpuint.compiler.ir.ops import is_long

LONG = 20  # plain operations that a long one is worth
TRIPS_TO_CONVERGE = 16  # a guess, for a loop that ends early


def _trips(loop: Node) -> int:
    """One, if only a job knows."""
    count = LoopParts.of(loop).trips
    trips: int = count.attr if count.op == "literal" else 1
    return min(trips, TRIPS_TO_CONVERGE) if loop.attr.ends_early else trips


def operations(roots: Iterable[Node], known: Collection[Node] = ()) -> int:
    """Roughly, for one point: on each element, and in each trip."""
    total = 0
    for node in needed(roots, lambda node: () if node in known else inputs_of(node)):
        if node in known or node.op in ("captured", "given", "put"):
            continue
        total += node.size * (LONG if is_long(node.op) else 1)
        if node.op == "loop":
            parts = LoopParts.of(node)
            total += _trips(node) * operations(parts.nexts, set(parts.invariants))
        elif node.op == "unfold":
            total += inputs_of(node)[0].shape[0] * operations(node.args[:1])
    return total


def statements(roots: Iterable[Node]) -> int:
    """Roughly, in a kernel's text: an operation is written once, whatever its elements and trips."""
    total = 0
    for node in needed(roots):
        if node.op == "concat":
            total += len(node.args)
        elif node.op not in ("captured", "given", "literal"):
            total += LONG if is_long(node.op) else 1
    return total
