"""A long job of the arrays engine is summed by a kernel, and must give what NumPy's own sums give."""

import numpy as np
import pytest

import gpuint
from gpuint.compiler import jit
from gpuint.engines import pool
from gpuint.engines.cpu import Cpu
from gpuint.errors import Untraceable
from tests.helpers import assert_covers, cube, quietly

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
        return gpuint.integrate(f, cube(2), **{"n": 70_001, "seed": 1, "method": "mc", "engine": "arrays"} | options)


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


def test_a_long_job_runs_without_llvmlite(monkeypatch):
    def missing():
        raise Untraceable("no llvmlite")

    monkeypatch.setattr(jit, "host", missing)
    monkeypatch.setattr(pool, "POOL_FROM", 64)
    assert_covers(solve(product), 0.25)
