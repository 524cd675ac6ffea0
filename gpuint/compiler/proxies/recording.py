"""One call of a user's function under the tracer, and all that keeps it from being compiled."""

import sys
import weakref
from collections.abc import Iterable
from types import FrameType
from typing import Any, NamedTuple

import numpy as np

from gpuint.compiler.ir.graph import Graph, Node
from gpuint.compiler.trace.tracer import Tracer, fault_if
from gpuint.errors import Untraceable


class Selection(NamedTuple):
    """The part of an array that exists after `x[mask]`. A kernel computes the rest too, and never uses it."""

    mask: Node | None  # None for all of it
    ragged: bool = False  # the mask picks elements, not whole rows, so the shape is not known


ALL = Selection(None)
_STORE_BYTES = 8  # of bytecode, at most, from the operator of `a += x` to the instruction that stores its result


def _place() -> tuple[FrameType | None, int]:
    """The frame and the instruction that the user's code is at."""
    frame: FrameType | None = sys._getframe()
    while frame and frame.f_globals.get("__package__") == __package__:
        frame = frame.f_back
    return frame, frame.f_lasti if frame else 0


class Recording:
    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self.refusal: Exception | None = None  # the first, even if the function caught it
        self.fault: Any = None  # whether a point is left to NumPy
        self._stale: dict[weakref.ref[Any], tuple[int, int, int]] = {}  # by frame, instruction and line
        graph.faults.clear()

    def of_point(self, node: Node) -> Any:
        return Tracer(self.graph, node, None)

    def collect(self, within: Node | None = None) -> None:
        """Take in the faults of the last operation, as far as they lie within a mask."""
        for node in self.graph.faults:
            found = self.of_point(node) if within is None else self.of_point(node) & self.of_point(within)
            found = np.any(found) if found.shape else found
            self.fault = found if self.fault is None else self.fault | found
        self.graph.faults.clear()

    def common(self, selections: Iterable[Selection | None]) -> Selection | None:
        """The selection that arrays must share to be combined. None fits any."""
        first, *others = dict.fromkeys(filter(None, selections)) or [None]
        for other in others:
            assert first is not None and other is not None
            if first.ragged != other.ragged:
                raise Untraceable("elements picked by a mask are combined with whole rows")
            one, another = (True if mask is None else self.of_point(mask) for mask in (first.mask, other.mask))
            fault_if(one != another)
            self.collect()
        return first

    def narrowed(self, selection: Selection | None, mask: Tracer, ragged: bool) -> Selection:
        within: Any = self.of_point(mask.node)
        if selection and selection.mask:
            within = within & self.of_point(selection.mask)
        return Selection(within.node, ragged)

    def replaces(self, array: Any) -> None:
        """A plain array cannot hold traced values. But if it dies as `total += x` rebinds the name, no one can tell."""

        def died(reference: weakref.ref[Any]) -> None:
            (frame, now), (written_in, then, _) = _place(), self._stale[reference]
            if id(frame) == written_in and 0 <= now - then <= _STORE_BYTES:
                del self._stale[reference]

        while isinstance(array.base, np.ndarray):
            array = array.base
        frame, instruction = _place()
        self._stale[_Reference(array, died)] = id(frame), instruction, frame.f_lineno if frame else 0

    def close(self) -> None:
        if self.refusal:
            raise self.refusal
        for _, _, line in self._stale.values():
            raise Untraceable(f"on line {line}, a traced value is written into a plain array that is still in use")


class _Reference(weakref.ref[Any]):
    __hash__, __eq__ = object.__hash__, object.__eq__  # those of an array would not do
