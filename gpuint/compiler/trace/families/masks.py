"""Choices between formulas. A condition that is a constant is decided here, and costs a kernel nothing."""

from collections.abc import Callable
from typing import Any

import numpy as np

from gpuint.compiler.trace.tracer import Tracer, fault_if, find
from gpuint.errors import Untraceable

_PLAIN = np.ndarray, np.generic, float, int


def is_plain(*values: Any) -> bool:
    """Whether none is traced, or on a GPU."""
    return all(isinstance(value, _PLAIN) for value in values)


def weak(x: Any) -> Any:
    """A single constant as a Python number, which does not widen a float32 array."""
    return x.item() if isinstance(x, np.ndarray | np.generic) and x.ndim == 0 else x


def _always(condition: Any) -> bool:
    return is_plain(condition) and bool(np.asarray(condition).all())


def _never(condition: Any) -> bool:
    return is_plain(condition) and not np.asarray(condition).any()


def all_of(*conditions: Any) -> Any:
    if any(map(_never, conditions)):
        return np.False_
    found, *others = [condition for condition in conditions if not _always(condition)] or [np.True_]
    for other in others:
        found = found & other
    return found


def any_of(*conditions: Any) -> Any:
    if any(map(_always, conditions)):
        return np.True_
    found, *others = [condition for condition in conditions if not _never(condition)] or [np.False_]
    for other in others:
        found = found | other
    return found


def choose(condition: Any, chosen: Any, other: Any) -> Any:
    """`np.where`, whose result may lack axes along which it would not change."""
    if _always(condition):
        return chosen
    return other if _never(condition) else np.where(condition, weak(chosen), weak(other))


def within(condition: Any, formula: Callable[..., Any], *args: Any) -> Any:
    """`formula(*args)`, whose values and faults count only where the condition holds."""
    if _never(condition):
        return np.float64(np.nan)
    if (traced := find(condition, args)) is None or _always(condition):
        return formula(*args)
    graph, earlier = traced.graph, len(traced.graph.faults)
    result = formula(*args)
    mask = Tracer(graph, condition.node, None) if isinstance(condition, Tracer) else condition
    graph.faults[earlier:] = [(Tracer(graph, node, None) & mask).node for node in graph.faults[earlier:]]
    return result


def leave_if(condition: Any, reason: str) -> None:
    """As `fault_if`. A condition on constants, or on a GPU's arrays, ends the trace."""
    if isinstance(condition, Tracer):
        fault_if(condition)
    elif np.any(condition):
        raise Untraceable(reason)


def spread(x: Any, *operands: Any) -> Any:
    """With all the axes of the operands, and traced or on a GPU if one of them is."""
    for operand in operands:
        lacks_axes = np.broadcast_shapes(np.shape(x), np.shape(operand)) != np.shape(x)
        if lacks_axes or (is_plain(x) and not is_plain(operand)):
            x = np.where(operand == 0, x, x)
    return x
