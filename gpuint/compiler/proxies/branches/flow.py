"""Branches, as rewritten code calls them. Each runs for the points that are `active`, and only their faults count."""

import math
import operator
from collections.abc import Callable, Hashable, Iterable
from functools import partial
from types import CellType
from typing import Any, NoReturn

from gpuint.compiler.proxies.branches import heap
from gpuint.compiler.proxies.branches.heap import UNBOUND, Either, Lost, State, Watch
from gpuint.compiler.proxies.branches.merge import merge
from gpuint.compiler.proxies.operators import cases_of
from gpuint.compiler.proxies.proxy import Array, Scalar, is_proxy, proxies_in, proxy_of, truth_of, variable_of
from gpuint.compiler.proxies.recording import Recording
from gpuint.compiler.proxies.variable import Variable, nested
from gpuint.errors import Untraceable

Block = Callable[..., bool | None]  # True if no point reaches its end
MAX_RECURSION = 8  # of a branch inside itself. Points that go deeper are left to NumPy
_ORDER = {"Lt": "lt", "LtE": "le", "Gt": "gt", "GtE": "ge", "Eq": "eq", "NotEq": "ne"}
_FOLDS: dict[Any, tuple[int, Any]] = {sum: (0, operator.add), math.prod: (1, operator.mul)}


class LeftToNumPy(Exception):
    """Raised for points that have a fault already."""


def is_fault(error: BaseException, recording: Recording) -> bool:
    """Whether the points that are active would raise this too. Other errors come from the proxies."""
    if recording.refusal or isinstance(error, Untraceable | RecursionError | MemoryError):
        return False
    if isinstance(error, TypeError | AttributeError):
        return "NoneType" in str(error)
    return isinstance(error, Exception | SystemExit)


def _site(*blocks: Any) -> Hashable:
    return tuple([id(getattr(block, "__code__", None)) for block in blocks])


def _assign(cell: CellType, value: Callable[[], Any]) -> None:
    cell.cell_contents = value()


def _given_that(x: Any, truth: bool) -> Any:
    """A truth value is known on each side of a branch on it."""
    return type(variable_of(x).twin)(truth) if type(x) is Scalar and variable_of(x).dtype.kind == "b" else x


class Exit:
    """The end of a function, a loop or a trip, where the points that take it wait for the rest."""

    def __init__(self, flow: "Branches", watch: Watch | None, result: CellType) -> None:
        self.flow, self.watch, self.result = flow, watch, result
        self.entered, self.rehearsal = flow.recording.active, flow.rehearsal
        self.waiting: Any = None  # which points
        self.state: State | None = None  # theirs
        self.count = 0  # of the statements that they came from
        self.taken_by_all = False

    def __call__(self, value: Any = None) -> bool:
        flow, active = self.flow, self.flow.recording.active
        self.result.cell_contents = value
        if self.watch is None or (active is self.entered and not self.count):
            self.taken_by_all = True
            return True
        flow.waiting += 1
        if self.rehearsal is flow.rehearsal:  # or else it is taken again, after the loop that is being rehearsed
            flow.check(self.watch)
            now = self.watch.now()
            if self.state is None:
                self.waiting, self.state = active, now
            else:
                merge(flow.recording, self.watch, self.waiting, self.state, now)
                self.waiting, self.state = self.waiting | active, self.watch.now()
                heap.restore(now)
            self.count += 1
        return True


class Branches:
    def __init__(self, recording: Recording, unrolled: set[Hashable]) -> None:
        self.recording, self.unrolled = recording, unrolled
        self.waiting = 0  # exits that some points have taken, while the others go on
        self.rehearsal: object = None  # stands for the innermost loop whose trip is being traced once for all
        self._open: list[Hashable] = []  # the branches whose sides are running

    def unroll(self, site: Hashable) -> NoReturn:
        """Start again, and trace each trip of this loop."""
        self.unrolled.add(site)
        self.recording.restart()

    def check(self, watch: Watch) -> None:
        if watch.hidden is not None:
            name = type(watch.hidden).__name__
            self.recording.refuse(f"a {name} is used across a branch on a point's value: put its items in a list")

    def _boolean(self, condition: Any) -> Any:
        return proxy_of(Variable.new(self.recording, True, condition))

    def narrowed(self, condition: Any) -> Any:
        return condition if self.recording.active is None else self.recording.active & condition

    def read(self, value: Any) -> Any:
        while type(value) is Either:
            if value.second is UNBOUND:
                self.recording.leave_to_numpy(~value.condition)
                value = value.first
            else:
                reason = "a variable that a branch sets is not a number, or an array of one shape and dtype"
                value = value.first if self.recording.decide(value.condition, reason) else value.second
        return self.unroll(value.site) if type(value) is Lost else value

    def error(self, make: Callable[[], Any]) -> Any:
        if not self.recording.is_conditional:
            return make()
        self.recording.leave_to_numpy()
        return LeftToNumPy()

    # Statements

    def _side(self, block: Block | None, site: Hashable, errors: list[BaseException]) -> bool:
        """Whether no point reaches its end."""
        self._open.append(site)
        try:
            if block and self._open.count(site) > MAX_RECURSION:
                raise LeftToNumPy
            return bool(block and block())
        except BaseException as error:
            if not is_fault(error, self.recording):
                raise
            self.recording.leave_to_numpy()
            errors.append(error)
            return True
        finally:
            self._open.pop()

    def branch(self, test: Any, then: Block | None, otherwise: Block | None) -> bool:
        if not is_proxy(test):
            block = then if test else otherwise
            return bool(block and block())
        return self._both(truth_of(test), then, otherwise, _site(then, otherwise))

    def _both(self, condition: Any, then: Block | None, otherwise: Block | None, site: Hashable) -> bool:
        recording, waiting, errors = self.recording, self.waiting, list[BaseException]()
        entered, ends, watch = recording.active, list[tuple[Any, State]](), Watch([then, otherwise])
        self.check(watch)
        for side, block in ((condition, then), (~condition, otherwise)):
            recording.active = self.narrowed(side)
            if not self._side(block, site, errors):
                ends.append((recording.active, watch.now() if block else watch.start))
            recording.active = entered
            if block:
                heap.restore(watch.start)
        if not ends:
            if self.waiting == waiting:
                raise errors[-1]
            return True
        if len(ends) == 2:
            merge(recording, watch, condition, ends[0][1], ends[1][1])
        else:
            heap.restore(ends[0][1])
        if self.waiting > waiting:
            recording.active = ends[0][0] | ends[1][0] if len(ends) == 2 else ends[0][0]
        return False

    def scope(self, block: Block, watch: Watch | None, result: CellType | None = None) -> bool:
        """Run `block(exit)`, and go on with all points that took the exit or reached the block's end."""
        recording, waiting, way_out = self.recording, self.waiting, Exit(self, watch, result or CellType())
        try:
            if not block(way_out):
                way_out()
        except BaseException as error:
            if way_out.state is None or not is_fault(error, recording):
                raise
            recording.leave_to_numpy()
        if way_out.state is None:
            return not way_out.taken_by_all
        heap.restore(way_out.state)
        self.waiting -= way_out.count
        recording.active = way_out.entered if self.waiting == waiting else way_out.waiting
        return False

    def function(self, body: Any, own: tuple[str, ...], returns_early: bool) -> Any:
        """The variables that are the function's own do not matter after a return."""
        result, watch = CellType(), None
        if returns_early:
            cells = zip(body.__code__.co_freevars, body.__closure__ or (), strict=True)
            watch = Watch([body, result], but=[cell for name, cell in cells if name in own])
        self.scope(body, watch, result)
        return self.read(result.cell_contents)

    # Expressions

    def choose(self, test: Any, then: Callable[[], Any], otherwise: Callable[[], Any]) -> Any:
        if not is_proxy(test):
            return then() if test else otherwise()
        result = CellType()
        sides = [partial(_assign, result, side) for side in (then, otherwise)]
        self._both(truth_of(test), sides[0], sides[1], _site(then, otherwise))
        return self.read(result.cell_contents)

    def truth(self, x: Any) -> Any:
        return self._boolean(truth_of(x)) if is_proxy(x) else bool(x)

    def decided(self, subject: Any) -> Any:
        """For `match`, with each of Python's truth values as it is on the path that is being traced."""

        def plain(x: Any) -> Any:
            return bool(x) if type(x) is Scalar and type(variable_of(x).twin) is bool else x

        return nested(plain, subject) if proxies_in(subject) else subject

    def not_(self, x: Any) -> Any:
        return self._boolean(~truth_of(x)) if is_proxy(x) else not x

    def and_(self, first: Any, second: Callable[[], Any]) -> Any:
        return self.choose(first, second, partial(_given_that, first, False))

    def or_(self, first: Any, second: Callable[[], Any]) -> Any:
        return self.choose(first, partial(_given_that, first, True), second)

    def _is(self, a: Any, b: Any) -> Any:
        if type(b) is Scalar and type(a) is bool:
            a, b = b, a
        if type(a) is Scalar and type(b) is bool:
            found = [when & (x.value == b) for when, x in cases_of(variable_of(a)) if type(x.twin) is bool]
            return bool(found) and self._boolean(found[0])
        if a is not b and b is not None and a is not None:
            for x in (a, b):
                if type(x) is Scalar or (type(x) is Array and variable_of(x).memory.is_shared()):
                    self.recording.refuse("`is` compares a value that depends on the point: write ==")
        return a is b

    def _in(self, item: Any, collection: Any) -> Any:
        if type(item) is Scalar and type(collection) in (tuple, list, set, frozenset):
            return self.call(any, [x is item or x == item for x in collection])
        return item in collection

    def compare(self, left: Any, relation: str, later: Callable[[], Any], *rest: Any) -> Any:
        right = later()
        if relation in _ORDER:
            holds = getattr(operator, _ORDER[relation])(left, right)
        else:
            holds = (self._is if relation.startswith("Is") else self._in)(left, right)
            holds = self.not_(holds) if "Not" in relation else holds
        return self.and_(holds, lambda: self.compare(right, *rest)) if rest else holds

    def call(self, function: Any, argument: Any) -> Any:
        if function is any or function is all:
            return self.fold(function, ((lambda: True, lambda x=x: x) for x in argument))
        return self.truth(argument) if function is bool else function(argument)

    def fold(self, function: Any, items: Iterable[tuple[Any, Any]]) -> Any:
        """`function(item() for test, item in items if test())`."""
        if function is any or function is all:
            settled, counts = False, self.truth if function is any else self.not_
            for test, item in items:
                settled = self.or_(settled, lambda: self.and_(test(), lambda: counts(item())))  # noqa: B023
                if settled is True:
                    break
            return settled if function is any else self.not_(settled)
        if function is not sum and function is not math.prod:
            return function(item() for test, item in items if test())
        total, combine = _FOLDS[function]
        for test, item in items:
            total = self.choose(test(), lambda: combine(total, item()), lambda: total)  # noqa: B023
        return total
