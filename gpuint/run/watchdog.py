"""Ends a call of the user's function that never returns, as a `while` may not, once the run should be over.

The call is stopped as Ctrl-C would stop it: by an exception between two of Python's instructions. C code runs on.
"""

import ctypes
import inspect
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from types import FrameType

from gpuint.compiler.user import UserFunction
from gpuint.deadline import OutOfTime

# Seconds that one call may go on for past the timeout. More while there is no estimate that a slow f could lose.
PATIENCE, PATIENCE_AT_FIRST = 0.5, 10.0
_CALLER = inspect.getfile(UserFunction)


def _users_call(frame: FrameType | None) -> FrameType | None:
    """The outermost on a stack."""
    found = None
    while frame and (caller := frame.f_back):
        if caller.f_code.co_filename == _CALLER != frame.f_code.co_filename:
            found = frame
        frame = caller
    return found


def stop_stuck_calls(threads: Callable[[], Iterable[int]], is_over: Callable[[], bool]) -> None:
    """Until `is_over`, which waits a while: stop each of these threads that is in the same call after a wait."""
    before: dict[int, FrameType | None] = {}
    while True:
        now = {thread: _users_call(sys._current_frames().get(thread)) for thread in threads()}
        for thread, call in now.items():
            if call is not None and call is before.get(thread):
                ctypes.pythonapi.PyThreadState_SetAsyncExc(ctypes.c_ulong(thread), ctypes.py_object(OutOfTime))
        before = now
        if is_over():
            return


@contextmanager
def watching(end: float | None, patience: float, workers: Callable[[], Iterable[int]] = tuple) -> Iterator[None]:
    """This thread and the workers', from the time `end` of `time.perf_counter` on."""
    caller, left = threading.get_ident(), threading.Event()

    def watch(end: float) -> None:
        if not left.wait(min(end - time.perf_counter(), threading.TIMEOUT_MAX)):
            stop_stuck_calls(lambda: {caller, *workers()}, lambda: left.wait(patience))

    try:
        if end is not None:
            with suppress(RuntimeError):  # no thread starts once the interpreter is shutting down
                threading.Thread(target=watch, args=(end,), daemon=True).start()
        yield
    finally:
        left.set()
