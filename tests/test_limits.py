"""Limits, memory, threads and forks."""

import gc
import multiprocessing
import sys
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import gpuint
from gpuint.compiler.cpu import jit
from tests.helpers import assert_covers, cube, python

CAPPED = """
import functools, os, resource, warnings
os.environ["OPENBLAS_NUM_THREADS"] = os.environ["MALLOC_ARENA_MAX"] = "1"
resource.setrlimit(resource.RLIMIT_AS, (2 << 30, 2 << 30))
import numpy as np, pytest
from gpuint import integrate, Histogram, IntegrandError
integrate = functools.partial(integrate, seed=1)
warnings.simplefilter("ignore")
def near(result, truth):
    assert np.all(np.abs(result.value - truth) <= 8 * result.stderr), result
"""
UNDER_A_CAP = {
    "dimension": """
for engine, method in [("compiled", "qmc"), ("arrays", "mc"), ("compiled", "vegas")]:
    near(integrate(lambda x: x.mean(axis=1), [(0, 1)] * 21201, n=1024, engine=engine, method=method, threads=2), 0.5)
with pytest.raises(ValueError, match="21,202 dimensions"):
    integrate(lambda x: x[:, 0], [(0, 1)] * 21202)
""",
    "outputs": """
k = np.arange(100_000)
for engine in ("compiled", "arrays"):
    result = integrate(lambda x: x[:, None] ** k, (0, 1), n=96, engine=engine, threads=2)
    assert result.cov is None and np.all(np.abs(result.value - 1 / (k + 1))[:9] < 8 * result.stderr[:9])
with pytest.raises(IntegrandError, match="numbers a point"):
    integrate(lambda x: np.ones((len(x), 2**20 + 1)), (0, 1))
with pytest.raises(ValueError, match="sums"):
    integrate(lambda x: x[:, None] ** k, (0, 1), histograms=[Histogram(np.sin, np.arange(99))])
""",
    "graph": """
def long(x):
    for k in np.random.default_rng(0).integers(3, size=26_000):  # trips with no period
        x = (np.multiply, np.divide, np.minimum)[k](x, 1.0)
    return x
result = integrate(long, (0, 1), n=2**16 + 1, method="mc")
near(result, 0.5)
assert result.engine == "arrays" and "too many operations" in result.explain()
with pytest.raises(IntegrandError, match="more than 50,000 operations"):
    integrate(long, (0, 1), engine="compiled")
""",
}


@pytest.mark.parametrize("limit", UNDER_A_CAP if sys.platform == "linux" else [])
@pytest.mark.slow
def test_limits_within_two_gibibytes(limit):
    python(CAPPED + UNDER_A_CAP[limit])


@pytest.mark.parametrize("scale", [1e3, -1e3, 1e300, np.inf])
def test_an_index_out_of_range_is_numpys_error(scale):
    table = np.arange(10.0)
    with pytest.raises(IndexError):
        gpuint.integrate(lambda x: table[np.where(x > 0.999, scale, 1).astype(int)], (0, 1), n=2**17, method="mc")


def power(k):
    return gpuint.integrate(lambda x: x[:, 0] ** k, cube(2), method="vegas", n=2**16, seed=k, engine="compiled").value


def test_calls_from_several_threads():
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(power, [2, 3] * 4)) == [power(2), power(3)] * 4


def test_an_integrand_that_calls_gpuint():
    def inner(y):
        return gpuint.integrate(lambda x: x * y, (0, 1), n=2**11, engine="compiled", seed=1).value

    assert_covers(gpuint.integrate(inner, (0, 1), vectorized=False, n=64, method="qmc", seed=1), 0.25)


@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize("how", {"fork"} & set(multiprocessing.get_all_start_methods()))
def test_a_call_in_a_forked_child(how):
    before = gpuint.integrate(np.exp, (0, 1), n=2**22, method="mc", threads=2).n_evals, power(2)
    with multiprocessing.get_context(how).Pool(1) as pool:
        assert pool.map_async(power, [2, 5]).get(120) == [before[1], power(5)]


def test_old_kernels_are_let_go(monkeypatch):
    monkeypatch.setattr(jit, "KERNELS", jit.KernelCache(size=2))
    alive = weakref.WeakSet()
    for d in range(1, 7):
        gpuint.integrate(lambda x: x[:, 0], cube(d), n=64, method="mc", engine="compiled")
        alive.update(jit.KERNELS._kernels.values())
    gc.collect()
    assert (jit.KERNELS.compiled, len(alive)) == (6, 2)
