"""A long job of the arrays engine is summed by a kernel, and must give what NumPy's own sums give."""

import gc
import weakref
from collections import Counter
from types import SimpleNamespace

import numpy as np
import pytest

import gpuint
from gpuint.compiler.cpu import jit
from gpuint.compiler.primitives import Table
from gpuint.compiler.program import flatten
from gpuint.engines import arrays, pool, slices
from gpuint.engines.cpu import Cpu
from gpuint.errors import Untraceable
from tests.helpers import assert_covers, cube, quietly

OPTIONS = {"n": 70_001, "seed": 1, "method": "mc", "engine": "arrays", "device": "cpu"}
BUFFER = np.empty(1 << 14)


def product(x):
    return x[:, 0] * x[:, 1]


CASES = {
    "plain": (product, {}),
    "float32": (product, {"dtype": "float32"}),
    "replicates": (product, {"method": "qmc"}),
    "pairs": (product, {"method": "stratified"}),
    "kept spreads": (product, {"method": gpuint.Vegas(points="strata")}),
    "a reused buffer": (lambda x: np.multiply(x[:, 0], x[:, 1], out=BUFFER[: len(x)]), {}),
    "logarithms": (lambda x: 900 + np.log(product(x)), {"log": True}),
    "complex outputs": (lambda x: x * np.exp(1j * x[:, :1]), {}),
    "a control": (product, {"control": (lambda x: x[:, 0], 0.5)}),
    "NaN as zero": (lambda x: np.sqrt(x[:, 0] - 0.25), {"on_nan": "zero"}),
}


def solve(f, **options):
    with quietly():
        return gpuint.integrate(f, cube(2), **OPTIONS | options)


@pytest.mark.parametrize("name", CASES)
def test_a_kernel_sums_as_numpy_does(name, monkeypatch):
    f, options = CASES[name]
    expected, pooled, of = solve(f, **options), [], pool.Pool.of
    monkeypatch.setattr(pool, "POOL_FROM", 64)
    monkeypatch.setattr(Cpu, "batch", lambda self, width: 32)
    monkeypatch.setattr(pool.Pool, "of", lambda *args: pooled.append(args) or of(*args))
    found = solve(f, **options)
    assert pooled and (found.n_evals, found.warnings) == (expected.n_evals, expected.warnings)
    for field in ("log_value", "log_stderr") if name == "logarithms" else ("value", "stderr"):
        np.testing.assert_allclose(getattr(found, field), getattr(expected, field), rtol=1e-7)


def test_threads_call_a_quick_f_on_longer_slices_for_the_same_bits(monkeypatch):
    def longest_and_value(threads):
        seen = []
        result = solve(lambda x: seen.append(len(x)) or product(x), n=2**22, threads=threads)
        return max(seen), result.value

    monkeypatch.setattr(slices, "BRIEF_SECONDS", np.inf)
    (alone, value), (together, same) = map(longest_and_value, (1, 2))
    assert alone <= len(BUFFER) < together and value == same


def lengths_and_value(f, pace, monkeypatch):
    """On a clock that only f moves, by `pace(length)` seconds a point."""
    seen, clock = [], [0.0]

    def timed(x):
        seen.append(len(x))
        clock[0] += len(x) * pace(len(x))
        return f(x)

    monkeypatch.setattr(arrays, "time", SimpleNamespace(perf_counter=lambda: clock[0]))
    value = solve(timed, n=2**21).value
    return Counter(seen), value


def wide(length):
    return 1e-6 if length > 2000 else 9e-7


def test_f_gets_the_slices_on_which_it_is_quicker_for_the_same_bits(monkeypatch):
    short, value = lengths_and_value(product, wide, monkeypatch)
    usual, same = lengths_and_value(product, lambda length: 1 / length, monkeypatch)
    assert short[1032] > 1500 and usual[8192] > 200 and value == same
    assert 0 < usual[1032] < 40  # a clear loss ends the trial at once


def test_an_f_whose_rounding_depends_on_the_length_keeps_its_slices(monkeypatch):
    def f(x):
        return product(x) * (1 + 2e-16 * (len(x) < 2000))

    seen, value = lengths_and_value(f, wide, monkeypatch)
    quick, same = lengths_and_value(f, lambda length: 1e-9, monkeypatch)
    assert (seen[1032], quick[1032]) == (1, 0) and value == same


def test_a_packed_plan_is_freed_at_once():
    table = Table(np.zeros(8))
    values = weakref.ref(table.values)
    gc.disable()
    try:
        flatten((table,))
        del table
        assert values() is None
    finally:
        gc.enable()


def test_a_long_job_runs_without_llvmlite(monkeypatch):
    def missing():
        raise Untraceable("no llvmlite")

    monkeypatch.setattr(jit, "host", missing)
    monkeypatch.setattr(pool, "POOL_FROM", 64)
    assert_covers(solve(product), 0.25)
