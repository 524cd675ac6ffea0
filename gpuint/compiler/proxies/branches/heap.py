"""All that a piece of a user's code can change, found by following references: to be read, and to be put back."""

import array
import gc
import inspect
import operator
import random
from collections import deque
from collections.abc import Hashable, Iterable, Iterator
from functools import lru_cache, partial
from itertools import chain
from types import (
    BuiltinMethodType,
    CellType,
    CodeType,
    FunctionType,
    MemberDescriptorType,
    MethodType,
    MethodWrapperType,
    ModuleType,
    SimpleNamespace,
)
from typing import Any, NamedTuple

import numpy as np

from gpuint.compiler.proxies.branches.origins import is_installed, is_library
from gpuint.compiler.proxies.branches.source import codes_in
from gpuint.compiler.proxies.libraries.wrapped import Wrapped
from gpuint.compiler.proxies.proxy import Array, Scalar, variable_of
from gpuint.compiler.proxies.standins import Module
from gpuint.compiler.proxies.variable import Variable

UNBOUND: Any = object()  # in a variable that has no value
_ATOMS = {int, float, complex, bool, str, bytes, range, type(None), Scalar, np.float64, np.int64, np.bool_}
_HOLDERS = (tuple, frozenset, slice, partial, MethodType, property, staticmethod, classmethod, SimpleNamespace)
_HOLDERS += (type({}.keys()), type({}.values()), type({}.items()))  # type: ignore[assignment]
_OF_PYTHON = {"__annotations__", "__dataclass_fields__", "__dict__", "__doc__", "__module__", "__weakref__"}
_COLLECTIONS = (list, dict, set, deque, bytearray, array.array)
_HIDING = (Iterator, np.random.Generator, np.random.RandomState, random.Random)
_STATELESS = ("builtins", "gpuint", "scipy.stats", "logging", "weakref", "_")  # as far as f's value goes


class Either:
    """What a variable holds after a merge of two objects that make no one value."""

    __slots__ = ("condition", "first", "second")

    def __init__(self, condition: Any, first: Any, second: Any) -> None:
        self.condition, self.first, self.second = condition, first, second


class Lost:
    """What a variable holds that the loop at `site` changes, and cannot carry."""

    def __init__(self, site: Hashable) -> None:
        self.site = site


class Attribute(NamedTuple):
    """Of a class, or in a slot."""

    owner: Any
    name: str


class Global(NamedTuple):
    namespace: dict[str, Any]
    name: str


class Entry(NamedTuple):
    """A place is a cell, a name, a collection, a plain array, or the variable for all of a traced array."""

    place: Any
    contents: tuple[Any, ...]


State = dict[Hashable, Entry]


@lru_cache(1024)
def names_in(code: CodeType) -> tuple[str, ...]:
    """Of the globals and attributes that it may use."""
    return tuple(dict.fromkeys(name for each in codes_in(code) for name in each.co_names))


def _contents(place: Any) -> tuple[Any, ...]:
    if type(place) is CellType:
        return (UNBOUND if place == CellType() else place.cell_contents,)
    if type(place) is Global:
        return (place.namespace.get(place.name, UNBOUND),)
    if type(place) is Attribute:
        return (inspect.getattr_static(*place) if isinstance(place.owner, type) else getattr(*place, UNBOUND),)
    if type(place) is Variable:
        return place.memory.references.tobytes(), place.memory.selection, place.value
    if isinstance(place, np.ndarray):
        return tuple(place.flat) if place.dtype.hasobject else (place.tobytes(),)
    return tuple(chain(*place.items()) if isinstance(place, dict) else place)


def _put(place: Any, contents: tuple[Any, ...]) -> None:
    if type(place) is CellType:
        place.cell_contents = contents[0]
        if contents[0] is UNBOUND:
            del place.cell_contents
    elif type(place) is Global:
        place.namespace[place.name] = contents[0]
        if contents[0] is UNBOUND:
            del place.namespace[place.name]
    elif type(place) is Attribute:
        delattr(*place) if contents[0] is UNBOUND else setattr(*place, contents[0])
    elif type(place) is Variable:
        place.overwrite(contents[2], contents[1])
    elif isinstance(place, np.ndarray):
        flat = np.fromiter(contents, object) if place.dtype.hasobject else np.frombuffer(contents[0], place.dtype)
        np.asarray(place)[...] = flat.reshape(place.shape)
    elif isinstance(place, dict | set):
        place.clear()
        place.update(dict(zip(contents[::2], contents[1::2], strict=True)) if isinstance(place, dict) else contents)
    else:
        while place:
            place.pop()
        place.extend(contents)


def unchanged(place: Any, one: tuple[Any, ...], other: tuple[Any, ...]) -> bool:
    of_numbers = isinstance(place, np.ndarray) and not place.dtype.hasobject
    if of_numbers or isinstance(place, Variable | bytearray | array.array):
        return one[:2] == other[:2] if type(place) is Variable else one == other
    return len(one) == len(other) and all(map(operator.is_, one, other))


def restore(state: State) -> None:
    for place, contents in state.values():
        if not unchanged(place, _contents(place), contents):
            _put(place, contents)


def _globals(namespace: dict[str, Any], names: tuple[str, ...], seen: set[int]) -> Iterator[Global]:
    """Those with these names, here and in the user's modules among them."""
    seen.add(id(namespace))
    for name in names:
        yield Global(namespace, name)
        module: Any = namespace.get(name)
        if issubclass(type(module), Module | ModuleType) and id(vars(module)) not in seen:
            real = vars(module).get("_real", module)
            if not is_library(real.__name__):
                yield from _globals(vars(module), names, seen)


def _state_of(x: Any) -> list[Any]:
    """Of a library's object, such as a Series. What it fills in as it is read, such as a cache, is no part of it."""
    own = getattr(x, "__dict__", None)
    parts = [part for part in gc.get_referents(x) if type(part) is tuple or not isinstance(part, (*_COLLECTIONS, type))]
    if type(own) is not dict:
        return parts
    if not any(name.startswith("_") for name in own):
        return [own, *parts]
    lasting = [name for name, part in own.items() if part is not None and not (name[0] == "_" and type(part) is dict)]
    return [*(Global(own, name) for name in lasting), *parts]


def _members(x: Any) -> Iterable[Any]:
    """What an object leads to, apart from its contents. No library's code or module is looked into."""
    kind = type(x)
    if kind is FunctionType:
        if is_library(x.__globals__.get("__name__")) or is_installed(x.__globals__):
            return (x.__closure__ or ()) if x.__globals__.get("__package__") == __package__ else ()
        names = _globals(x.__globals__, names_in(x.__code__), set())
        return [*(x.__closure__ or ()), *names, x.__defaults__, x.__kwdefaults__, vars(x)]
    if kind is Either:
        return x.first, x.second
    if kind in (BuiltinMethodType, MethodWrapperType):
        return (x.__self__,)
    if issubclass(kind, type):
        own = [base for base in x.__mro__ if not is_library(base.__module__)]
        return [Attribute(base, name) for base in own for name in vars(base) if name not in _OF_PYTHON]
    if not is_library(kind.__module__):
        members = [pair for base in kind.__mro__ if "__slots__" in vars(base) for pair in vars(base).items()]
        slots = [Attribute(x, name) for name, member in members if type(member) is MemberDescriptorType]
        return [*slots, getattr(x, "__dict__", None), *gc.get_referents(x)]
    if issubclass(kind, _HOLDERS):
        return gc.get_referents(x)
    if issubclass(kind, Wrapped):
        return (x._real,)
    return () if kind is np.ndarray or kind.__module__.startswith(_STATELESS) else _state_of(x)


def _is_place(x: Any) -> bool:
    kind = type(x)
    if issubclass(kind, np.ndarray):
        return x.flags.writeable and (x.dtype == object or not x.dtype.hasobject)
    return kind in (CellType, Global, Attribute, Variable) or issubclass(kind, _COLLECTIONS)


def key_of(x: Any) -> Hashable:
    if type(x) in (Global, Attribute):
        return id(x[0]), x.name
    return id(x.memory if type(x) is Variable else x)


class Watch:
    """The places that some objects lead to now, in the state that they have."""

    def __init__(self, roots: Iterable[Any], but: Iterable[Any] = ()) -> None:
        self._iterator: Any = None
        self._ignored = set(map(id, but))
        self.start = self._read(list(roots))
        self.hidden = self._iterator  # its state can be neither read nor put back

    def now(self) -> State:
        """Of those places, and of all that they have come to lead to."""
        return self._read([entry.place for entry in self.start.values()])

    def _read(self, pending: list[Any]) -> State:
        state: State = {}
        seen: dict[Hashable, Any] = {}
        while pending:
            if type(x := pending.pop()) in _ATOMS:
                continue
            x = variable_of(x).whole() if type(x) is Array else x
            if (key := key_of(x)) in seen:
                continue
            seen[key] = x
            if _is_place(x):
                contents = _contents(x)
                if key not in self._ignored:
                    state[key] = Entry(x, contents)
                if type(x) is not Variable and not _ATOMS.issuperset(map(type, contents)):
                    pending += contents
                if type(x) in (Global, Attribute):
                    continue
            elif issubclass(type(x), _HIDING) and not hasattr(x, "fileno"):
                self._iterator = x
            pending += _members(x)
        return state
