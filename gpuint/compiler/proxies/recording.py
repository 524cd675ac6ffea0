"""One call of a user's function under the tracer, and all that keeps it from being compiled."""

import sys
import weakref
from collections.abc import Callable, Iterable
from types import FrameType
from typing import Any, NamedTuple, NoReturn

import numpy as np

from gpuint.compiler.ir.graph import Graph, Node
from gpuint.compiler.trace.tracer import Tracer, fault_if, lift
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
    while frame and str(frame.f_globals.get("__package__")).startswith(str(__package__)):
        frame = frame.f_back
    return frame, frame.f_lasti if frame else 0


class Restart(BaseException):
    """The function is to be traced again, in another way."""


class Recording:
    # These are set by `branches.paths`.
    decide: Callable[[Any, str], bool]  # a condition on the path being traced, given why it must be known
    doubts: Any
    flow: Any = None  # what rewritten code calls, if code is to be rewritten
    protect: Callable[[Any], None] | None = None  # has all that an object leads to put back after the call

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self.refusal: Exception | None = None  # the first, even if the function caught it
        self.fault: Any = None  # whether a point is left to NumPy
        self.active: Any = None  # whether a point takes the branch being traced; None if all do
        self.on_a_path = False  # that only some points take
        self.restarts = False
        self.relied_on: list[tuple[Any, bytes]] = []  # plain arrays that a branch chose between, as they were
        self._stale: dict[weakref.ref[Any], tuple[int, int, int]] = {}  # by frame, instruction and line
        graph.faults.clear()

    def of_point(self, node: Node) -> Any:
        return Tracer(self.graph, node, None)

    def collect(self, within: Node | None = None) -> None:
        """Take in the faults of the last operation, as far as they lie within a mask."""
        for node in self.graph.faults:
            found = self.of_point(node) if within is None else self.of_point(node) & self.of_point(within)
            self._add_fault(self._if_active(np.any(found) if found.shape else found))
        self.graph.faults.clear()

    def _if_active(self, condition: Any) -> Any:
        return condition if self.active is None else self.active & condition

    def _add_fault(self, condition: Any) -> None:
        self.fault = condition if self.fault is None else self.fault | condition

    def leave_to_numpy(self, condition: Any = True) -> None:
        """The function raises for the active points, or for those of them that meet a condition."""
        self._add_fault(self.doubts.certain(self._if_active(lift(self.graph, condition))))

    @property
    def is_conditional(self) -> bool:
        """Whether there may be no point that gets here."""
        return self.on_a_path or self.active is not None

    def refuse(self, reason: str) -> NoReturn:
        error = Untraceable(reason)
        self.refusal = self.refusal or error
        raise error

    def restart(self) -> NoReturn:
        self.restarts = True
        raise Restart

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
        if self.restarts:
            raise Restart
        if self.refusal:
            raise self.refusal
        if any(array.tobytes() != data for array, data in self.relied_on):
            raise Untraceable("a plain array is written to after a branch chose it: choose a copy")
        for _, _, line in self._stale.values():
            raise Untraceable(f"on line {line}, a traced value is written into a plain array that is still in use")


class _Reference(weakref.ref[Any]):
    __hash__, __eq__ = object.__hash__, object.__eq__  # those of an array would not do
