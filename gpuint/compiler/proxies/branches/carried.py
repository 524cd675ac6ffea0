"""The part of a function's state that changes from trip to trip, as a list of traced arrays."""

from collections.abc import Hashable, Iterator
from types import CellType
from typing import Any, NamedTuple

import numpy as np

from gpuint.compiler.proxies.branches import heap
from gpuint.compiler.proxies.branches.heap import Entry, Lost, State
from gpuint.compiler.proxies.branches.merge import Unlike, are_tuples, as_variable, is_array, is_number, same, unwrapped
from gpuint.compiler.proxies.operators import cases_of, choice
from gpuint.compiler.proxies.proxy import proxy_of
from gpuint.compiler.proxies.recording import Recording
from gpuint.compiler.proxies.variable import Memory, Variable, twin_of, value_as
from gpuint.compiler.trace.casts import convert, joined, parts
from gpuint.compiler.trace.tracer import lift

# The form of a value is one of these, None if it never changes, or a tuple of forms.
ARRAY, ELEMENTS, LOST = "another array of the same kind", "the elements of a traced array", "nothing that is carried"
_VALUE = 2  # the place of the elements in a traced array's contents


class Number(NamedTuple):
    kinds: frozenset[type]

    @property
    def ordered(self) -> list[type]:
        return sorted(self.kinds, key=repr)


def _cases(number: Any) -> dict[type, tuple[Any, Any]]:
    return {type(twin_of(x)): (when, x) for when, x in cases_of(unwrapped(number))}


def _widened(form: Any, old: Any, new: Any) -> Any:
    if form is LOST or same(old, new):
        return form
    if is_number(old) and is_number(new):
        return Number(frozenset([*_cases(old), *_cases(new)]))
    if is_array(old) and is_array(new) and (old.shape, old.dtype) == (new.shape, new.dtype):
        return ARRAY
    if are_tuples(old, new) and len(old) == len(new):
        forms = tuple(map(_widened, form or [None] * len(old), old, new))
        return LOST if LOST in forms else forms
    return LOST


class Carried:
    def __init__(self, recording: Recording, start: State, site: Hashable) -> None:
        self.recording, self.start, self.site = recording, start, site
        self.forms: dict[tuple[Hashable, int], Any] = {}  # by place, and position in its contents
        self.memories: list[Memory] = []  # of the arrays that a carried variable may stand for

    def widen(self, before: State, after: State) -> bool:
        """Take in what a trip changed. Whether that was anything new."""
        known = self.forms.copy()
        for key in self.start:
            (place, old), new = before[key], after[key].contents
            if heap.unchanged(place, old, new):
                continue
            if type(place) is Variable and old[1] == new[1]:
                self.forms[key, _VALUE] = ELEMENTS
                continue
            if len(old) != len(new) or not isinstance(place, CellType | heap.Global | list | dict):
                raise Unlike
            for i, pair in enumerate(zip(old, new, strict=True)):
                if (form := _widened(self.forms.get((key, i)), *pair)) is not None:
                    self.forms[key, i] = form
                    if (form is LOST and type(place) is not CellType) or (isinstance(place, dict) and i % 2 == 0):
                        raise Unlike
        return self.forms != known

    def flatten(self, state: State) -> list[Any]:
        return [x for (key, i), form in self.forms.items() for x in self._flat(form, state[key].contents[i])]

    def _flat(self, form: Any, value: Any) -> Iterator[Any]:
        graph = self.recording.graph
        if type(form) is Number:
            cases = _cases(value)
            for kind in form.ordered:
                when, x = cases.get(kind, (False, 0))
                yield from parts(convert(graph, value_as(self.recording, x, np.dtype(kind)), np.dtype(kind)))
                yield from [lift(graph, when)] if len(form.kinds) > 1 else []
        elif type(form) is tuple:
            for pair in zip(form, value, strict=True):
                yield from self._flat(*pair)
        elif form is ELEMENTS:
            yield from parts(value)
        elif form is ARRAY:
            variable = as_variable(self.recording, value)
            if self.forms.get((heap.key_of(variable), _VALUE)):  # it is written to under another name
                raise Unlike
            self.memories.append(variable.memory)
            yield from parts(variable.value)

    def write(self, values: list[Any], inside: bool) -> None:
        """Put the state at the start in place, with these values for what is carried."""
        given, contents = iter(values), {key: list(self.start[key].contents) for key, _ in self.forms}
        for (key, i), form in self.forms.items():
            contents[key][i] = self._built(form, contents[key][i], given, inside)
            if form is ELEMENTS:
                contents[key][0] = None  # unlike any references
        heap.restore(self.start | {key: Entry(self.start[key].place, tuple(items)) for key, items in contents.items()})

    def _built(self, form: Any, first: Any, given: Iterator[Any], inside: bool) -> Any:
        def taken(dtype: Any) -> Any:
            return joined([next(given) for _ in range(1 + (np.dtype(dtype).kind == "c"))])

        if type(form) is Number:
            cases = []
            for kind in form.ordered:
                variable = Variable.new(self.recording, kind(1), taken(kind))
                cases.append((next(given) if len(form.kinds) > 1 else True, variable))
            return proxy_of(choice(self.recording, cases) if cases[1:] else variable)
        if type(form) is tuple:
            items = [self._built(*pair, given, inside) for pair in zip(form, first, strict=True)]
            return getattr(first, "_make", tuple)(items)
        if form is ARRAY:
            like = as_variable(self.recording, first)
            variable = Variable.new(self.recording, like.twin.copy("K"), taken(like.dtype), like.memory.selection)
            if inside:
                variable.memory.frozen = True
            else:
                variable.memory.may_be(*self.memories)
            return proxy_of(variable)
        return taken(first.dtype) if form is ELEMENTS else Lost(self.site) if form is LOST else first
