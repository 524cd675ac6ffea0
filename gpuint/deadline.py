"""The time at which a call must stop. Long work looks at it between its steps, and is none the different for it."""

import contextvars
import math
import os
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager
from typing import TypeVar

T = TypeVar("T")
TICK = 0.05  # seconds between looks at the clock while waiting
_END = contextvars.ContextVar("end", default=math.inf)
if hasattr(os, "register_at_fork"):  # a pool's worker outlives the call during which it was forked
    os.register_at_fork(after_in_child=lambda: _END.set(math.inf))


class OutOfTime(BaseException):
    """Like KeyboardInterrupt, it passes the handlers of a user's function."""


def check() -> None:
    if time.perf_counter() > _END.get():
        raise OutOfTime


def is_set() -> bool:
    return _END.get() < math.inf


@contextmanager
def until(end: float) -> Iterator[None]:
    """A time on the clock of `time.perf_counter`. A call inside another's integrand has the earlier of the two."""
    token = _END.set(min(end, _END.get()))
    try:
        yield
    finally:
        _END.reset(token)


@contextmanager
def lifted() -> Iterator[None]:
    """For a call that has the time that is left as its own timeout, and ends with an estimate."""
    token = _END.set(math.inf)
    try:
        yield
    finally:
        _END.reset(token)


def in_thread(function: Callable[[], T], daemon: bool) -> Future[T]:
    future: Future[T] = Future()

    def call() -> None:
        try:
            future.set_result(function())
        except BaseException as error:  # Dask's cancellations are no Exception
            future.set_exception(error)

    threading.Thread(target=call, daemon=daemon).start()
    return future


def interruptibly(function: Callable[[], T]) -> T:
    """For a long call into C. If the wait is given up, the call runs on, and the interpreter waits for it at exit."""
    try:
        future = in_thread(function, daemon=False)
    except RuntimeError:  # no thread starts once the interpreter is shutting down
        return function()
    while not wait([future], TICK).done:
        check()
    return future.result()
