"""A timeout and Ctrl-C get through a call of f that never returns."""

import _thread
import math
import threading

import pytest

import gpuint
from gpuint.run import watchdog
from tests.helpers import cube, is_traced, quietly

RUN = {"vectorized": False, "method": "mc", "n": 1e11, "seed": 1, "device": "cpu"}


def endless_at_times(x, share=1e-6, stuck=lambda: None):
    """The kernel leaves such a point to NumPy."""
    try:
        math.log(x[0] - share)
    except ValueError:
        stuck()
        while not is_traced(x):
            pass
    return x[1]


@pytest.mark.parametrize("threads", [1, 2])
def test_a_timeout_gives_the_estimate_so_far(threads, monkeypatch):
    monkeypatch.setattr(watchdog, "PATIENCE", 0.05)
    with quietly():
        result = gpuint.integrate(endless_at_times, cube(2), timeout=1, threads=threads, **RUN)
    assert not result.converged and "timeout" in result.warnings[-1]
    assert abs(result.value - 0.5) < 6 * result.stderr


def test_a_timeout_ends_the_first_call_too(monkeypatch):
    monkeypatch.setattr(watchdog, "PATIENCE_AT_FIRST", 0.05)
    with pytest.raises(TimeoutError, match="had not returned"):
        gpuint.integrate(endless_at_times, cube(2), args=(1.0,), timeout=0.05, **RUN)


def test_ctrl_c_ends_a_call_in_another_thread():
    threads, once = set(), threading.Lock()

    def stuck():
        threads.add(threading.current_thread())
        if once.acquire(blocking=False):
            _thread.interrupt_main()

    with pytest.raises(KeyboardInterrupt) as caught:
        gpuint.integrate(lambda x: endless_at_times(x, 1e-7, stuck), cube(2), threads=2, **RUN)
    assert threads - {threading.main_thread()}
    assert abs(caught.value.result.value - 0.5) < 6 * caught.value.result.stderr
