"""A timeout that is not reached changes nothing. One that is reached ends the call, with the best estimate so far.

The clock here is one that only f moves, so no test depends on the machine's speed.
"""

import math
import multiprocessing
import threading
from concurrent.futures import ProcessPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest

import gpuint
from gpuint import ConvergenceWarning, deadline, integrate, problems
from gpuint.cli.selftest import cases
from gpuint.compiler.cpu import jit
from gpuint.run import driver, interim, session
from tests.helpers import assert_covers, cube, is_traced, quietly

PLANE = [(-np.inf, np.inf)] * 5


def everything(result):
    return repr((*result, result.n_evals, result.method, result.warnings, result.history))


@pytest.mark.parametrize("name", cases())
@pytest.mark.parametrize("goal", [{"n": 100_000}, {"n": 2**18, "rtol": 1e-3}])
def test_one_that_is_not_reached_changes_no_bit(name, goal):
    problem, method, _ = cases()[name]
    with quietly():
        plain, timed = (problem.solve(method=method, seed=1, timeout=t, engine="arrays", **goal) for t in (None, 3600))
    assert everything(timed) == everything(plain)


def test_a_smooth_integral_still_gets_gausss_rule():
    result = integrate(lambda x: np.exp(-np.sum(x * x, axis=1)), cube(3), rtol=1e-8, timeout=3600, seed=5)
    assert result.value == pytest.approx((math.erf(1) * math.sqrt(math.pi) / 2) ** 3, rel=1e-8)
    assert result.n_evals < 50_000


class Clock:
    __slots__ = ("now",)

    def read(self):
        return self.now


@pytest.fixture
def clock(monkeypatch):
    found = Clock()
    found.now = 0.0
    for module in (deadline, driver, interim, session):
        monkeypatch.setattr(module, "time", SimpleNamespace(perf_counter=found.read))
    return found


@pytest.mark.parametrize("method", ["auto", "laplace", "qmc", "vegas"])
def test_a_function_of_one_point_is_stopped_between_points(method, clock):
    def log_f(x):
        clock.now += 0.002
        return -float(np.sum(np.array(x.tolist()) ** 2))

    with quietly():
        result = integrate(log_f, PLANE, vectorized=False, log=True, method=method, timeout=1, seed=1)
    assert 1 <= clock.now < 1.2
    assert not result.converged and "timeout=1" in result.warnings[-1]
    assert not result.reliable or abs(result.value - math.pi**2.5) < 6 * result.stderr


@pytest.mark.parametrize("method", ["auto", "laplace", "mc", "miser"])
def test_a_slow_function_is_not_called_again(method, clock):
    calls = []

    def log_f(x):
        calls.append(clock.now)
        clock.now += 0.3
        return -np.sum(x * x, axis=1)

    with quietly():
        result = integrate(log_f, PLANE, log=True, method=method, rtol=1e-9, timeout=3, engine="arrays", seed=1)
    assert max(calls) <= 3.1 and math.isfinite(result.stderr) and not result.converged


@pytest.mark.parametrize("method", ["mc", "qmc"])
def test_the_finished_part_of_a_round_counts(method, clock, monkeypatch):
    def f(x):
        clock.now += 1e-6 * len(x)
        return np.abs(x.sum(axis=1) - 1)

    monkeypatch.setitem(gpuint.run.workers.local.PIECE_SECONDS, "cpu", 1e-4)
    with pytest.warns(ConvergenceWarning, match="timeout"):
        result = integrate(f, cube(2), method=method, n=2**20, timeout=0.8, engine="arrays", device="cpu", seed=1)
    assert_covers(result, 1 / 3)
    assert result.n_evals > 600_000
    assert result.stderr < integrate(f, cube(2), method=method, n=2**17, engine="arrays", seed=1).stderr


def test_a_run_that_was_cut_resumes_to_the_same_bits(clock, tmp_path):
    problem = problems.get("peak4")

    def f(x):
        clock.now += 0 if is_traced(x) else 1e-5 * len(x)
        return problem.f(x)

    options, cuts = {"n": 2**18, "seed": 1, "engine": "arrays", "device": "cpu"}, 0
    with quietly():
        whole = integrate(f, problem.domain, **options)
        while not (
            result := integrate(f, problem.domain, timeout=1.5, checkpoint=tmp_path / "run", **options)
        ).converged:
            cuts += 1
            assert cuts < 20
    assert cuts and everything(result) == everything(whole)


@pytest.fixture
def stuck_compiler(monkeypatch):
    """It signals that it has begun, and ends with the test."""
    begun, released, kernel = threading.Event(), threading.Event(), jit.Kernel

    def slowly(*args):
        begun.set()
        assert released.wait(60)
        return kernel(*args)

    monkeypatch.setattr(jit, "KERNELS", jit.KernelCache())
    monkeypatch.setattr(jit, "Kernel", slowly)
    yield begun
    released.set()


def test_a_timeout_does_not_wait_for_the_compiler(stuck_compiler):
    with quietly():
        result = integrate(np.exp, (0, 1), method="mc", n=1e9, timeout=0.3, seed=1)
    assert not (result.converged or result.reliable)
    assert_covers(result, math.e - 1)


def test_nor_does_ctrl_c(stuck_compiler, monkeypatch):
    def interrupt():
        if stuck_compiler.is_set() and not hasattr(interrupt, "done"):
            interrupt.done = True
            raise KeyboardInterrupt

    monkeypatch.setattr(deadline, "check", interrupt)
    with pytest.raises(KeyboardInterrupt) as caught:
        integrate(np.exp, (0, 1), method="mc", n=1e9, seed=1)
    assert_covers(caught.value.result, math.e - 1)


def test_the_time_of_an_outer_call_ends_an_inner_one(clock):
    def inner(y):
        clock.now += 0.01
        return y

    def outer(x):
        return x * integrate(inner, (0, 1), method="mc", n=64, engine="arrays", seed=1).value

    with quietly():
        result = integrate(outer, (0, 1), method="mc", n=1e9, vectorized=False, engine="arrays", timeout=5, seed=1)
    assert clock.now < 5.2 and not result.converged


def test_a_worker_that_was_forked_under_a_timeout_does_not_keep_it(clock):
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        options = {"method": "mc", "n": 2**14, "seed": 1, "engine": "arrays", "executor": pool}
        first = integrate(np.exp, (0, 1), timeout=5, **options)
        assert not pool.submit(deadline.is_set).result()
        assert tuple(integrate(np.exp, (0, 1), **options)) == tuple(first)


def test_a_timeout_adds_few_points_to_a_small_budget():
    def points_seen(**options):
        seen = []
        integrate(lambda x: seen.append(len(x)) or x, (0, 1), method="mc", n=128, engine="arrays", seed=1, **options)
        return sum(seen)

    assert points_seen(timeout=3600) <= points_seen() + 64
