"""Reading a plain table at a traced index, and finding the interval that holds a point."""

from collections.abc import Callable
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

from gpuint.compiler.trace.tracer import INT32, Tracer, elementwise
from gpuint.errors import Untraceable

# A graph passes an array once if it meets the same object again, as in each step of a loop. It keeps that object alive.
_BY_CONTENT: WeakValueDictionary[bytes, Any] = WeakValueDictionary()


def interned(table: Any) -> Any:
    """The flat float64 array with these numbers."""
    data = np.asarray(table, float).tobytes()
    return _BY_CONTENT.setdefault(data, np.frombuffer(data))


def reader(table: Any, like: Any) -> Callable[[Any, Any], Any]:
    """`read(index, offsets)`, which is `table[np.add.outer(index, offsets)]` for a flat table. No bound is checked.

    The indices are traced int32 if `like` is traced, and plain if not.
    """
    if not isinstance(like, Tracer):
        return lambda index, offsets: table[index + offsets]
    graph, source = like.graph, like.graph.constant(table, like.graph.real)

    def read(index: Tracer, offsets: Any) -> Tracer:
        node, trailing = index.node, np.shape(offsets)
        moved = graph.reshape(node, node.shape + (1,) * len(trailing)) if node.shape else node
        return index.like(graph.view(source, np.broadcast_to(offsets, node.shape + trailing), moved))

    return read


def rising(knots: Any) -> Any:
    knots = np.asarray(knots, float)
    if not np.isfinite(knots).all() or (knots[1:] < knots[:-1]).any():
        raise Untraceable("an interpolant is traced for finite knots in order")
    return knots


def just_above(edges: Any) -> Any:
    """Edges that a point reaches where it has passed these."""
    return np.nextafter(rising(edges), np.inf)


def _rounded_up(edges: Any, dtype: np.dtype[Any]) -> Any:
    """So that a float32 compares with each as it would with the float64."""
    near = edges.astype(dtype)
    return near if dtype == edges.dtype else np.where(near < edges, np.nextafter(near, np.inf), near)


def _even_spacing(edges: Any) -> tuple[float, float] | None:
    """An origin and a scale with which edge j, in its own precision, rounds down to j."""
    if len(edges) < 8:  # bisection is as quick
        return None
    with np.errstate(all="ignore"):
        step = (edges[-1] - edges[0]) / (len(edges) - 1)
        origin, scale = edges[0] - step / 2, 1 / step
        even = (np.floor((edges - origin) * scale) == np.arange(len(edges))).all()
    return (float(origin), float(scale)) if even else None


def _by_arithmetic(edges: Any, x: Any, origin: float, scale: float) -> Any:
    """The guess never falls as x rises, and is right at each edge. So one comparison makes it exact."""
    guess = (x - origin) * scale
    guess = elementwise("at_most", np.where(guess > 0.0, guess, 0.0), len(edges) - 1).cast(INT32)
    return guess + (x >= reader(interned(edges), x)(guess, 0)).cast(INT32)


def _by_bisection(edges: Any, x: Any) -> Any:
    steps = len(edges).bit_length()
    padded = np.concatenate([edges, np.full((1 << steps) - len(edges), np.inf)])
    read, count = reader(interned(padded), x), np.zeros_like(x, dtype=INT32)
    for step in (1 << bit for bit in reversed(range(steps))):
        count = np.where(x >= read(count, step - 1), count + step, count)
    return elementwise("at_most", count, len(edges))


def interval(edges: Any, x: Any) -> Any:
    """How many of the edges are at or below x. For NaN it is any count."""
    if not isinstance(x, Tracer):
        return np.searchsorted(edges, x, "right")
    edges = _rounded_up(edges, x.dtype)
    spacing = _even_spacing(edges)
    return _by_arithmetic(edges, x, *spacing) if spacing else _by_bisection(edges, x)
