"""Plain arrays that a function makes, such as `np.eye(3)`, and then writes traced values into.

An array stays plain for as long as it can, so that any library can work on it. A write of a traced value ends the
trace, and notes where the array was made. In the next trace, what is made there is traced from the start.
"""

import sys
from collections.abc import Callable, Hashable
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import wraps
from typing import Any

import numpy as np

from gpuint.compiler.proxies.proxy import traced
from gpuint.compiler.proxies.variable import Variable, twin_of
from gpuint.compiler.trace.casts import convert


@dataclass
class _Attempts:
    function: Callable[[Any], Any]
    points: Any = None
    written: set[Hashable] = field(default_factory=set)  # the origins of arrays that must be traced

    def __call__(self, points: Any) -> Any:
        self.points = points
        return self.function(points)


_ATTEMPTS: ContextVar[_Attempts | None] = ContextVar("attempts", default=None)


def retraced(record: Callable[..., Any]) -> Callable[..., Any]:
    """`record(function, ...)`, again after each failure that found another array to trace."""

    @wraps(record)
    def until_settled(function: Callable[[Any], Any], *args: Any, **kwargs: Any) -> Any:
        token = _ATTEMPTS.set(attempts := _Attempts(function))
        try:
            while True:
                known = len(attempts.written)
                try:
                    return record(attempts, *args, **kwargs)
                except Exception:
                    if len(attempts.written) == known:
                        raise
        finally:
            _ATTEMPTS.reset(token)

    return until_settled


def _origin() -> Hashable:
    """The instruction that the user's code is at."""
    frame = sys._getframe()
    while frame.f_back and str(frame.f_globals.get("__name__")).startswith("gpuint.compiler"):
        frame = frame.f_back
    return frame.f_code.co_filename, frame.f_lineno, frame.f_lasti


def _constant(points: Variable, array: Any) -> Variable:
    value = convert(points.recording.graph, array, array.dtype)
    return Variable.new(points.recording, twin_of(array).copy("K"), value)


def new(array: Any) -> Any:
    """A `Plain` array that shares no memory, with its origin noted; or a traced one in its place."""
    if (attempts := _ATTEMPTS.get()) is None or array.dtype.kind not in "biufc":
        return array
    array.origin = _origin()
    return traced(_constant, attempts.points, np.array(array)) if array.origin in attempts.written else array


def note_write(array: Any) -> None:
    """A traced value is on its way into this array, or into the one that it is a view of."""
    while issubclass(type(array), np.ndarray) and not hasattr(array, "origin"):
        array = array.base
    if issubclass(type(array), np.ndarray) and (attempts := _ATTEMPTS.get()):
        attempts.written.add(array.origin)
