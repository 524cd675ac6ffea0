"""Two states of a function, as one that is the first for some points and the second for the rest."""

from types import CellType
from typing import Any

import numpy as np

from gpuint.compiler.proxies.branches import heap
from gpuint.compiler.proxies.branches.heap import UNBOUND, Either, Entry, State, Watch
from gpuint.compiler.proxies.operators import LARGEST_INT, cases_of, choice
from gpuint.compiler.proxies.proxy import Array, Scalar, is_proxy, proxy_of, variable_of
from gpuint.compiler.proxies.recording import Recording
from gpuint.compiler.proxies.variable import PYTHON, Plain, Variable, twin_of
from gpuint.compiler.trace.casts import convert, joined, parts
from gpuint.compiler.trace.tracer import Tracer

FEW_ELEMENTS = 8


class Unlike(Exception):
    """Two objects make no one value."""


def is_number(x: Any) -> bool:
    """One that a kernel can hold."""
    if type(x) is int:
        return abs(x) < LARGEST_INT
    return type(x) in (Scalar, *PYTHON) or (issubclass(type(x), np.generic) and x.dtype.char in "?bBhHiIlLqQfdFD")


def is_array(x: Any) -> bool:
    if type(x) is Array:
        return not variable_of(x).alternatives
    return (type(x) is np.ndarray or issubclass(type(x), Plain)) and x.dtype.kind in "biufc"


def same(a: Any, b: Any) -> bool:
    """For good, so that two arrays with equal elements are not."""
    if type(a) is type(b) and (type(a) is str or (is_number(a) and not is_proxy(a))):
        return bool(a == b) and repr(a) == repr(b)  # a zero has a sign
    return a is b


def unwrapped(x: Any) -> Any:
    return variable_of(x) if is_proxy(x) else x


def as_variable(recording: Recording, array: Any) -> Variable:
    """A plain array must from now on stay as it is."""
    if is_proxy(array):
        return variable_of(array)
    recording.relied_on.append((array, array.tobytes()))
    variable = Variable.new(recording, twin_of(array).copy("K"), convert(recording.graph, array, array.dtype))
    variable.memory.frozen = True
    return variable


def are_tuples(a: Any, b: Any) -> bool:
    return type(a) is type(b) and (type(a) is tuple or (type(a).__base__ is tuple and hasattr(a, "_make")))


def _select(condition: Any, first: Any, second: Any) -> Any:
    """A few elements of a point's array are chosen one by one."""
    differ = np.argwhere(first.references != second.references)
    if first.axis is not None or len(differ) >= min(first.size, FEW_ELEMENTS):
        return np.where(condition, first, second)
    references = first.references.copy()
    for at in map(tuple, differ.tolist()):
        references[at] = np.where(condition, first[at], second[at]).references
    return Tracer.of(first.graph, references, first.dtype)


class _Merge:
    def __init__(self, recording: Recording, condition: Any, first: State, second: State) -> None:
        self.recording, self.condition, self.first, self.second = recording, condition, first, second
        self.made: dict[tuple[int, int], Any] = {}  # so that two names for one object stay so
        self.copied: list[Any] = []  # lists and dicts that a new one stands for

    def select(self, a: Any, b: Any) -> Any:
        return joined([_select(self.condition, *pair) for pair in zip(parts(a), parts(b), strict=True)])

    def selection(self, a: Any, b: Any) -> Any:
        if a and b and a != b:
            raise Unlike
        return a or b

    def numbers(self, a: Any, b: Any) -> Any:
        sides = (self.condition, unwrapped(a)), (~self.condition, unwrapped(b))
        cases = [(side if when is True else side & when, x) for side, number in sides for when, x in cases_of(number)]
        result = choice(self.recording, cases)
        result.memory.selection = self.selection(*(getattr(x, "memory", result.memory).selection for _, x in sides))
        return proxy_of(result)

    def arrays(self, one: Any, other: Any) -> Any:
        a, b = as_variable(self.recording, one), as_variable(self.recording, other)
        if (a.shape, a.dtype) != (b.shape, b.dtype):
            raise Unlike
        selection = self.selection(a.memory.selection, b.memory.selection)
        result = Variable.new(self.recording, a.twin.copy("K"), self.select(a.value, b.value), selection)
        result.memory.may_be(a.memory, b.memory)
        return proxy_of(result)

    def collections(self, a: Any, b: Any) -> Any:
        """Of two that were each made on their own side."""
        if id(a) in self.second or id(b) in self.first or id(a) not in self.first or id(b) not in self.second:
            raise Unlike
        if any(x is a or x is b for x in self.copied):
            raise Unlike
        self.copied += [a, b]
        items = self.contents(a, self.first[id(a)].contents, self.second[id(b)].contents)
        return list(items) if type(a) is list else dict(zip(items[::2], items[1::2], strict=True))

    def items(self, a: tuple[Any, ...], b: tuple[Any, ...]) -> tuple[Any, ...]:
        if len(a) != len(b):
            raise Unlike
        return tuple([x if x is y else self.value(x, y) for x, y in zip(a, b, strict=True)])

    def value(self, a: Any, b: Any) -> Any:
        if same(a, b):
            return a
        if (key := (id(a), id(b))) not in self.made:
            if is_number(a) and is_number(b):
                self.made[key] = self.numbers(a, b)
            elif is_array(a) and is_array(b):
                self.made[key] = self.arrays(a, b)
            elif are_tuples(a, b):
                self.made[key] = getattr(a, "_make", tuple)(self.items(a, b))
            elif type(a) is type(b) and type(a) in (list, dict):
                self.made[key] = self.collections(a, b)
            else:
                raise Unlike
        return self.made[key]

    def variable(self, a: Any, b: Any) -> Any:
        """What cannot be merged is left until the variable is read, which it may never be."""
        (bound_a, x), (bound_b, y) = _as_far_as_bound(a), _as_far_as_bound(b)
        if x is UNBOUND or y is UNBOUND:
            value = y if x is UNBOUND else x
        else:
            try:
                value = self.value(x, y)
            except Unlike:
                value = Either(self.condition, x, y)
        if bound_a is True and bound_b is True:
            return value
        return Either(np.where(self.condition, bound_a, bound_b), value, UNBOUND)

    def contents(self, place: Any, a: tuple[Any, ...], b: tuple[Any, ...]) -> tuple[Any, ...]:
        if type(place) is CellType:
            return (self.variable(a[0], b[0]),)
        if isinstance(place, dict) and not all(map(same, a[::2], b[::2])):
            raise Unlike
        if isinstance(place, heap.Global | heap.Attribute | list | dict):
            return self.items(a, b)
        raise Unlike

    def write(self) -> None:
        """Traced arrays go first, so that the values which are merged from them are up to date."""
        heap.restore(self.first | self.second)
        pairs = [(*entry, self.second[key].contents) for key, entry in self.first.items() if key in self.second]
        changed = [pair for pair in pairs if not heap.unchanged(*pair)]
        for place, a, b in changed:
            if type(place) is Variable:
                place.overwrite(self.select(a[2], b[2]), self.selection(a[1], b[1]))
        others = [Entry(place, self.contents(place, a, b)) for place, a, b in changed if type(place) is not Variable]
        heap.restore(dict(enumerate(others)))


def _as_far_as_bound(x: Any) -> tuple[Any, Any]:
    if type(x) is Either and x.second is UNBOUND:
        return x.condition, x.first
    return x is not UNBOUND, x


def merge(recording: Recording, watch: Watch, condition: Any, first: State, second: State) -> None:
    """Put the watched places in the first state where the condition holds, and in the second elsewhere.

    If no one state will do, the path that is being traced takes one of the two.
    """
    merging = _Merge(recording, condition, first, second)
    try:
        merging.write()
        if merging.copied and not watch.now().keys().isdisjoint(map(id, merging.copied)):
            raise Unlike
    except Unlike:
        reason = "a list, a dict or a plain array comes out of a branch with another length, or other kinds of items"
        heap.restore(first if recording.decide(condition, reason) else second)
