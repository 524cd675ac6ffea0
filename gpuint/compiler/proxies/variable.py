"""An array or a scalar of the user's function: its traced value, its twin, and the memory that views share."""

import weakref
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.lib.array_utils import byte_bounds

from gpuint.compiler.proxies.recording import Recording, Selection
from gpuint.compiler.trace.casts import convert, held, joined, parts
from gpuint.compiler.trace.duck import BATCH
from gpuint.compiler.trace.shapes import two_rows
from gpuint.compiler.trace.tracer import MIXES_ROWS, ROW, Tracer, batch_axis, fault_if
from gpuint.errors import Untraceable

PYTHON = (bool, int, float, complex)
UNCERTAIN = "a type depends on a branch, or on what max or min chose: use floats throughout, as in max(x, 0.0)"


@dataclass(slots=True, weakref_slot=True, eq=False)
class Memory:
    selection: Selection | None
    references: Any = None  # one for each real number in the twins' memory, once there is a view
    address: int = 0  # of the twins' memory
    writes: int = 0
    frozen: bool = False  # NumPy shares it with an array in a way that depends on the point
    aliases: tuple[weakref.ref["Memory"], ...] = ()  # the same, but only for as long as these are in use
    layout: tuple[Any, int | None] = (None, None)  # the twin and batch axis of its first variable

    def may_be(self, *others: "Memory") -> None:
        """For some points, this is one of the others."""
        found = {*others, *(alias() for other in others for alias in other.aliases)}
        for other in filter(None, found - {self}):
            self.aliases += (weakref.ref(other),)
            other.aliases = (*(alias for alias in other.aliases if alias()), weakref.ref(self))
            self.frozen |= other.frozen

    def is_shared(self) -> bool:
        return self.frozen or any(alias() for alias in self.aliases)


class Variable:
    """`twin` is what NumPy has in its place for a batch of two rows, with every element 1.

    A scalar whose type depends on the point, as that of `max(x, 0)` does, has `cases`: (condition, variable) a type.
    It has `alternatives` too, as has an array made of such scalars: its twin if they are all of one type, by that type.
    """

    __slots__ = ("_value", "_writes", "alternatives", "axis", "cases", "dtype", "memory", "recording", "shape", "twin")

    def __init__(self, recording: Recording, twin: Any, value: Any, memory: Memory) -> None:
        self.recording, self.twin, self.memory = recording, twin, memory
        self.dtype: np.dtype[Any] = np.dtype(type(twin)) if type(twin) in PYTHON else twin.dtype
        self.cases: list[tuple[Any, Variable]] = []
        self.alternatives: dict[type, Any] = {}
        self._value, self._writes = value, memory.writes
        if value is not None:
            self.shape: tuple[int, ...] = value.shape
            self.axis: int | None = value.axis

    @classmethod
    def new(cls, recording: Recording, twin: Any, value: Any, selection: Selection | None = None) -> "Variable":
        """A result that shares no memory. Its value is already that of the twin's dtype."""
        if type(twin) is not np.ndarray and not isinstance(twin, (np.generic, *PYTHON)):
            raise Untraceable(f"{type(twin).__name__} is not traced")
        if two_rows(value.shape) != getattr(twin, "shape", ()):
            raise Untraceable(MIXES_ROWS)
        return cls(recording, reset(twin), value, Memory(selection))

    def view(self, twin: Any, axis: int | None = None) -> "Variable":
        """The variable for a view of this one's twin. A batch axis that is given is not looked for."""
        if twin is self.twin:
            return self
        if self.alternatives:
            raise Untraceable(UNCERTAIN)
        if twin.real.dtype != self.twin.real.dtype:
            raise Untraceable("a view as another dtype is not traced")
        self._lay_out()
        return self._window(twin, batch_axis(self._windows(twin)[0]) if axis is None else axis)

    def whole(self) -> "Variable":
        """A variable for all of this one's memory."""
        self._lay_out()
        twin, axis = self.memory.layout
        if twin is self.twin:
            return self
        return self._window(twin, axis)

    def _window(self, twin: Any, axis: int | None) -> "Variable":
        view = Variable(self.recording, twin, None, self.memory)
        view.axis, view._writes = axis, -1
        view.shape = tuple([BATCH if i == axis else n for i, n in enumerate(twin.shape)])
        return view

    @property
    def scalar(self) -> bool:
        return type(self.twin) is not np.ndarray

    @property
    def ragged(self) -> bool:
        return self.memory.selection is not None and self.memory.selection.ragged

    @property
    def value(self) -> Any:
        if self._writes != self.memory.writes:
            graph = self.recording.graph
            found = [
                Tracer.of(graph, window.copy(), held(graph, self.dtype), self.axis)
                for window in self._windows(self.twin)
            ]
            self._value, self._writes = joined(found), self.memory.writes
        return self._value

    def _lay_out(self) -> None:
        """Put the references of the memory's first variable where its twin has its numbers."""
        if (memory := self.memory).references is None:
            (memory.address, end), memory.layout = byte_bounds(self.twin), (self.twin, self.axis)
            memory.references = np.zeros((end - memory.address) // self.twin.real.itemsize, np.int64)
            for window, part in zip(self._windows(self.twin), parts(self._value), strict=True):
                window[...] = part.references

    def _windows(self, twin: Any) -> list[Any]:
        """The references of the real part, and of the imaginary part if there is one."""
        memory, size = self.memory, twin.real.itemsize
        first = (twin.__array_interface__["data"][0] - memory.address) // size
        strides = [stride // size * 8 for stride in twin.strides]
        starts = range(first, first + twin.itemsize // size)
        return [np.ndarray(twin.shape, np.int64, memory.references, 8 * start, strides) for start in starts]

    def write(self, key: Any, value: Any) -> None:
        """`self[key] = value`, for a constant key and a value of the right dtype, which broadcasts."""
        if self.alternatives:
            raise Untraceable(UNCERTAIN)
        if self.memory.is_shared():
            raise Untraceable(
                "an array is written to that shares memory with one which a branch or a traced index picked: "
                "pick a .copy()"
            )
        reset(self.twin)
        if key is ... and self.memory.references is None and value.shape == self.shape:
            self._value = value
        else:
            self._write(key, value)

    def overwrite(self, value: Any, selection: Selection | None) -> None:
        """Put in another state of the same array."""
        self._write(..., value)
        self.memory.selection = selection

    def _write(self, key: Any, value: Any) -> None:
        if self.twin.size:
            self._lay_out()
            for window, part in zip(self._windows(self.twin), parts(value), strict=True):
                window[key] = (window[key] & ROW) | (part.references & ~ROW)
            self.memory.writes += 1


def reset(twin: Any) -> Any:
    """With every element 1 again, so that no later call fails for the twin's values."""
    if type(twin) is not np.ndarray:
        return type(twin)(1)
    if twin.flags.writeable:
        twin.fill(1)
    return twin


def nested(function: Callable[[Any], Any], x: Any) -> Any:
    """Apply a function to x, or to all in its lists, tuples and dicts."""
    if type(x) is dict:
        return {name: nested(function, item) for name, item in x.items()}
    if type(x) is list:
        return [nested(function, item) for item in x]
    if issubclass(type(x), tuple):
        return getattr(x, "_make", tuple)([nested(function, item) for item in x])
    return function(x)


def leaves(x: Any) -> list[Any]:
    found: list[Any] = []
    nested(found.append, x)
    return found


def variables_in(x: Any) -> list[Variable]:
    return [leaf for leaf in leaves(x) if type(leaf) is Variable]


class Plain(np.ndarray[Any, Any]):
    """The base of subclasses that compute as a plain array does."""


class Labelled:
    """The base of stand-ins for arrays with labels, which take over an operation that they share with a proxy."""

    __slots__ = ()
    values: Any


def unlabelled(x: Any) -> Any:
    return x.values if issubclass(type(x), Labelled) else x


def twin_of(x: Any) -> Any:
    """What NumPy is given in place of an argument. It can write to no array of the user's."""
    if type(x) is Variable:
        return x.twin
    if type(x) in (np.ndarray, np.memmap) or isinstance(x, Plain):
        twin = np.asarray(x)[(*[slice(2 if n == BATCH else None) for n in x.shape], ...)]
        twin.flags.writeable = False
        return twin
    if hasattr(type(x), "__array_function__"):  # it has units, a mask, or other rules of its own
        raise Untraceable(f"{type(x).__name__} is not traced")
    return x


def value_of(x: Any) -> Any:
    return x.value if type(x) is Variable else x


def value_as(recording: Recording, x: Any, dtype: np.dtype[Any]) -> Any:
    """An argument's value after NumPy's conversion. A constant stays plain, and is a Python number if it can be."""
    if type(x) is Variable:
        if x.dtype == dtype:
            return x.value
        value = convert(recording.graph, x.value, dtype)
        if x.scalar and x.dtype.kind in "iuf" and dtype.kind in "iu" and not np.can_cast(x.dtype, dtype):
            fault_if(np.abs(x.value + 0.0 - value) >= 1)  # a scalar that does not fit raises, where an array wraps
        return value
    if type(x) is float and dtype == np.float64:
        return x
    if variables_in(x):
        return np.stack([convert(recording.graph, value_as(recording, item, dtype), dtype) for item in x])
    array = np.asarray(x, dtype)
    return array if array.ndim else array.item()
