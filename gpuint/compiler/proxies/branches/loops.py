"""Loops that points leave one by one.

Trips run as Python runs them, until some points leave. The next trip is then *rehearsed* on the states of a loop in the
graph, which takes each point to the start of its last trip. That one runs outside the loop, where exits are as usual.
"""

import itertools
import operator
from collections.abc import Callable, Hashable, Sized
from functools import partial
from types import CellType
from typing import Any, NamedTuple, NoReturn

import numpy as np

from gpuint import deadline
from gpuint.compiler.proxies.branches import heap
from gpuint.compiler.proxies.branches.carried import Carried
from gpuint.compiler.proxies.branches.doubt import WHOLE_BATCH, Doubts
from gpuint.compiler.proxies.branches.flow import Block, Branches, LeftToNumPy
from gpuint.compiler.proxies.branches.heap import Watch
from gpuint.compiler.proxies.proxy import is_proxy, truth_of, variable_of
from gpuint.compiler.proxies.recording import Recording
from gpuint.compiler.trace.iteration import while_loop
from gpuint.compiler.trace.tracer import fault_if
from gpuint.errors import Untraceable

# A point that needs more trips is left to NumPy, which can be interrupted.
MAX_TRIPS = 20_000
MAX_UNROLLED = 300  # for a loop with no end in sight that cannot be traced once for all
FEW_TRIPS = 4  # a loop in the graph holds its body three times


class Span(NamedTuple):
    """A range whose loop may be traced once for all."""

    start: Any
    stop: Any
    step: int


class _Trips(NamedTuple):
    remain: Callable[[], Any]
    item: Callable[[], Any]
    rolls: bool  # all that they remember is in variables
    bounded: bool  # there is a last one, for all points


class _Wider(BaseException):
    """A trip changes more than the loop carries."""


def _counting(span: Span, counter: CellType) -> _Trips:
    def item() -> Any:
        counter.cell_contents = (value := counter.cell_contents) + span.step
        return value

    counter.cell_contents, before = span.start, operator.lt if span.step > 0 else operator.gt
    return _Trips(lambda: before(counter.cell_contents, span.stop), item, True, not any(map(is_proxy, span)))


def _iterating(items: Any) -> _Trips:
    iterator, ahead = iter(items), list[Any]()

    def remain() -> bool:
        ahead.extend(itertools.islice(iterator, 1))
        return bool(ahead)

    return _Trips(remain, ahead.pop, False, isinstance(items, Sized | zip | enumerate | reversed))


class Flow(Branches):
    """All that rewritten code calls."""

    def __init__(self, recording: Recording, doubts: Doubts, unrolled: set[Hashable]) -> None:
        super().__init__(recording, unrolled)
        self.doubts = doubts

    def span(self, function: Any, may_roll: bool, *bounds: Any) -> Any:
        """`range(*bounds)`, at the head of a loop."""
        traced = [variable_of(bound) for bound in bounds[:2] if is_proxy(bound)]
        if function is not range or any(x.shape or x.alternatives or x.dtype.kind not in "iu" for x in traced):
            return function(*bounds)
        plain = range(*[0 if is_proxy(bound) and i < 2 else bound for i, bound in enumerate(bounds)])
        if not traced:
            return Span(plain.start, plain.stop, plain.step) if may_roll and plain[FEW_TRIPS:] else plain
        start, stop = (0, bounds[0]) if len(bounds) == 1 else bounds[:2]
        start = operator.index(start) if not is_proxy(start) else start.item() if hasattr(start, "item") else start
        return Span(start, stop, plain.step)

    def for_(self, head: Callable[[], Any], body: Any, orelse: Block | None, breaks: bool, continues: bool) -> bool:
        items, counter = head(), CellType()
        trips = _counting(items, counter) if type(items) is Span else _iterating(items)
        return self._loop(trips, [head, body, counter], orelse, breaks, continues)

    def while_(self, test: Callable[[], Any], body: Any, orelse: Block | None, breaks: bool, continues: bool) -> bool:
        return self._loop(_Trips(test, lambda: None, True, False), [test, body], orelse, breaks, continues)

    def _loop(self, trips: _Trips, roots: list[Any], orelse: Block | None, breaks: bool, continues: bool) -> bool:
        body = roots[1]

        def trip(on_break: Any, on_end: Any) -> bool:
            if self._leaves_unless(trips.remain(), on_end):
                return True
            rest = partial(body, trips.item(), on_break)
            return self.scope(rest, Watch([rest])) if continues else bool(rest(None))

        def whole(on_break: Any) -> bool:
            watch = Watch(roots) if trips.rolls else None
            left = self.scope(lambda on_end: self._repeat(partial(trip, on_break, on_end), trips, body, watch), watch)
            return left or bool(orelse and orelse())

        return self.scope(whole, Watch([*roots, orelse])) if breaks else whole(None)

    def _leaves_unless(self, test: Any, way_out: Block) -> bool:
        if not is_proxy(test):
            return not test and bool(way_out())
        condition = truth_of(test)
        self.recording.active, staying = self.narrowed(~condition), self.narrowed(condition)
        way_out()
        self.recording.active = staying
        return False

    def _repeat(self, trip: Callable[[], bool], trips: _Trips, body: Any, watch: Watch | None) -> bool:
        partings, site = 0, body.__code__
        for count in itertools.count():
            deadline.check()
            waiting, tests = self.waiting, self.doubts.tests
            if trip():
                break
            if self.waiting > waiting:
                partings += 1
                if self.doubts.tests > tests:
                    if not trips.bounded:
                        raise Untraceable(WHOLE_BATCH)
                    self.doubts.loop = site.co_firstlineno
                elif watch and site not in self.unrolled and watch.hidden is None:
                    return self._roll(trip, watch, site)
            if not trips.bounded and self.recording.active is not None:  # noqa: SIM102
                if partings > MAX_UNROLLED or count > MAX_TRIPS:
                    self.recording.leave_to_numpy()
                    raise LeftToNumPy
        return True

    def _roll(self, trip: Callable[[], bool], watch: Watch, site: Hashable) -> bool:
        recording = self.recording
        carried = Carried(recording, watch.now(), site)
        entered = recording.active if recording.fault is None else recording.active & ~recording.fault
        while True:
            try:
                rehearse = partial(self._rehearse, trip, Watch(place for place, _ in carried.start.values()), carried)
                _, *lasts = while_loop(rehearse, entered, [entered, *carried.flatten(carried.start)], MAX_TRIPS)
                break
            except _Wider:
                heap.restore(carried.start)
            except Exception:
                self.unroll(site)
        recording.collect()
        carried.write(lasts, inside=False)
        fault = recording.fault  # the loop has met those of the last trip
        try:
            trip()
        finally:
            recording.fault = fault
        return True

    def _rehearse(
        self, trip: Callable[[], bool], watch: Watch, carried: Carried, number: Any, going: Any, *values: Any
    ) -> list[Any]:
        def undecidable(condition: Any, reason: str) -> NoReturn:
            self.unroll(carried.site)

        recording, tests = self.recording, self.doubts.tests
        outside = recording.active, recording.fault, recording.decide, self.waiting, self.rehearsal
        recording.active, recording.fault, recording.decide, self.rehearsal = going, None, undecidable, object()
        try:
            carried.write(list(values), inside=True)
            before = watch.now()
            if trip():
                onward, nexts = going & False, list(values)
            elif carried.widen(before, after := watch.now()):
                raise _Wider
            else:
                onward, nexts = recording.active, carried.flatten(after)
            if recording.refusal or self.doubts.tests > tests:
                self.unroll(carried.site)
            if recording.fault is not None:
                fault_if(recording.fault)
                onward = onward & ~recording.fault
            return [onward, onward, *(np.where(onward, *pair) for pair in zip(nexts, values, strict=True))]
        finally:
            recording.active, recording.fault, recording.decide, self.waiting, self.rehearsal = outside
