"""The two calls: what they take, what they refuse, and what they return."""

import math
import pickle
import re
import time

import numpy as np
import pytest
import vegas
from scipy import stats

import gpuint
from gpuint import Box, BrownianMotion, Normal, expect, integrate, problems
from gpuint.compiler.cpu import jit
from tests.helpers import assert_covers, cube, is_traced, python, quietly


def total(x):
    return x.sum(axis=1)


@pytest.mark.parametrize("method", ["mc", "qmc"])
@pytest.mark.parametrize("name", [name for name in problems.names() if not problems.get(name).needs])
def test_catalogue(name, method, cpu):
    problem = problems.get(name)
    hard = name in ("orthant100", "watson3", "oscillator8", "quartic8")
    n = 2**17 if hard else 2**12 if name.startswith(("mbs", "asian250")) else 2**16
    with quietly():
        result = problem.solve(method=method, n=n, seed=1, **cpu)
    assert result.engine == cpu["engine"]
    assert_covers(result, problem.value, problem.uncertainty, sigmas=5)


def test_import_is_light():
    loaded = python("import gpuint, sys; print(*sys.modules)").stdout.split()
    assert not {"llvmlite", "cupy", "vegas", "scipy.stats", "matplotlib", "dask", "tqdm"} & set(loaded)


def test_missing_packages_say_what_to_install():
    script = """
import sys
sys.modules.update(dict.fromkeys(["llvmlite", "matplotlib", "cupy", "dask", "distributed"]))
import numpy as np, pytest, gpuint
result = gpuint.integrate(np.exp, (0, 1), method="vegas", n=2**17, device="auto")
assert result.engine == "arrays" and "pip install llvmlite" in result.explain()
for call, error, advice in [
    (lambda: gpuint.integrate(np.exp, (0, 1), engine="compiled"), gpuint.IntegrandError, "pip install llvmlite"),
    (lambda: gpuint.plot.convergence(result), ImportError, "pip install matplotlib"),
    (lambda: gpuint.integrate(np.exp, (0, 1), device="cuda"), gpuint.DeviceError, "pip install"),
]:
    with pytest.raises(error, match=advice):
        call()
"""
    python(script)


def test_a_changed_strike_changes_the_answer_and_compiles_nothing():
    def price(strike):
        call = expect(lambda z: np.maximum(z - strike, 0), Normal(0, std=1), n=2**16, method="qmc", engine="compiled")
        assert_covers(call, stats.norm.pdf(strike) - strike * stats.norm.sf(strike), sigmas=8)

    price(0.0)
    before = jit.KERNELS.compiled
    for strike in (1.0, 0.5, 2):
        price(strike)
    assert jit.KERNELS.compiled == before


def test_what_cannot_be_traced_runs_on_arrays_and_says_why():
    def f(x):
        return np.fft.fft(x)[:, 0].real

    result = integrate(f, cube(3), n=2**16, method="qmc", seed=1)
    assert_covers(result, 1.5)
    assert result.engine == "arrays"
    assert "test_api.py, line" in result.explain() and "fft has no kernel" in result.explain()
    with pytest.raises(gpuint.IntegrandError, match=r"cannot be compiled: .*fft"):
        integrate(f, cube(3), engine="compiled")


@pytest.mark.parametrize("threads", [1, 4])
def test_a_function_that_traces_wrongly_is_caught(threads, monkeypatch):
    def f(x):  # on a tracer it takes the other branch, where only rare points differ
        if is_traced(x):
            return (x > 0.999) * 2.0
        time.sleep(0.002)  # other threads finish their pieces during the audit
        return (x > 0.999) * 1.0

    monkeypatch.setattr("gpuint.run.workers.local.HANDOVER_SECONDS", 0)
    run = {"method": "mc", "n": 2**18, "seed": 1, "threads": threads}
    result = integrate(f, (0, 1), **run)
    assert result.engine == "arrays"
    assert result.value == integrate(f, (0, 1), engine="arrays", **run).value
    assert_covers(result, 0.001)


def test_an_integrand_with_its_own_random_numbers():
    rng = np.random.default_rng(1)
    result = integrate(lambda x: x + rng.standard_normal(len(x)), (0, 1), n=2**17, seed=1)
    assert result.engine == "arrays"
    assert_covers(result, 0.5)


def test_args_and_one_point_at_a_time(cpu):
    result = integrate(lambda x, a: math.exp(a * x[0]) * x[1], cube(2), args=(2,), vectorized=False, n=2048, **cpu)
    assert_covers(result, (math.e**2 - 1) / 4, sigmas=8)


@pytest.mark.parametrize(
    "f",
    [vegas.lbatchintegrand(lambda x: x[:, 0] * x[:, 1] ** 2), vegas.rbatchintegrand(lambda x: x[0] * x[1] ** 2)],
    ids=["lbatch", "rbatch"],
)
def test_vegas_decorators(f, cpu):
    assert_covers(integrate(f, cube(2), n=4096, seed=1, **cpu), 1 / 6)


def test_array_outputs_and_their_covariance(cpu):
    result = integrate(lambda x: np.stack([x, x**2], axis=1)[:, None], (0, 1), method="mc", n=10**5, seed=1, **cpu)
    assert_covers(result, np.array([[1 / 2, 1 / 3]]))
    np.testing.assert_allclose(result.cov * 1e5, [[1 / 12, 1 / 12], [1 / 12, 4 / 45]], rtol=0.03)


@pytest.mark.parametrize("seed", [7, np.random.SeedSequence(7), np.random.default_rng(7), None])
def test_the_recorded_seed_repeats_the_run(seed):
    state = np.random.get_state()[1].copy()
    first = integrate(total, cube(3), n=1000, seed=seed)
    assert integrate(total, cube(3), n=1000, seed=first.seed).value == first.value
    assert integrate(total, cube(3), n=1000, seed=first.seed + 1).value != first.value
    assert (np.random.get_state()[1] == state).all()


def test_each_process_draws_its_own_default_seed():
    script = "import numpy as np, gpuint; print(gpuint.integrate(np.exp, (0, 1), n=64).seed)"
    assert python(script).stdout != python(script).stdout


@pytest.mark.parametrize("method", ["auto", "mc", "qmc", "stratified", "vegas", "miser", "laplace"])
def test_tolerances(method):
    problem = problems.get("gauss8")
    result = problem.solve(method=method, rtol=2e-3, seed=1)
    assert result.converged
    assert result.interval[1] - result.value <= 2e-3 * result.value
    assert_covers(result, problem.value)


def test_an_integral_of_zero_needs_atol():
    def odd(x):
        return np.sin(7 * (total(x) - 2))

    with pytest.warns(gpuint.ConvergenceWarning, match="may be zero.*atol"):
        assert not integrate(odd, cube(4), rtol=1e-3, method="mc", n=2**18, seed=1).converged
    assert integrate(odd, cube(4), atol=1e-3, seed=1).converged


def test_a_hopeless_tolerance_stops():
    with pytest.warns(gpuint.ConvergenceWarning, match=r"2\^40 would not be enough"):
        integrate(total, cube(2), method="mc", rtol=1e-12, seed=1)


def test_timeout_returns_the_estimate_so_far():
    with pytest.warns(gpuint.ConvergenceWarning, match="timeout"):
        result = integrate(total, cube(4), method="mc", n=2**50, timeout=0.2, seed=1)
    assert not result.converged
    assert_covers(result, 2)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"method": "sobol"}, ValueError, "method is 'sobol': use one of 'auto', 'mc'"),
        ({"n": 2.5}, ValueError, "n is 2.5"),
        ({"n": "many"}, TypeError, "n is 'many'"),
        ({"n": 2**63}, ValueError, "n is"),
        ({"rtol": -1}, ValueError, "rtol is -1"),
        ({"rtol": 0}, ValueError, "no run can meet"),
        ({"confidence": 95}, ValueError, "confidence is 95"),
        ({"timeout": 0}, ValueError, "timeout is 0"),
        ({"dtype": "float16"}, ValueError, "dtype is"),
        ({"device": "gpu"}, ValueError, "device is 'gpu'"),
        ({"engine": "jit"}, ValueError, "engine is 'jit'"),
        ({"threads": 0}, ValueError, "threads is 0"),
        ({"seed": 1.5}, TypeError, "seed is 1.5"),
        ({"args": 3}, TypeError, r"args=\(value,\)"),
        ({"on_nan": "skip"}, ValueError, "on_nan is"),
        ({"control": total}, TypeError, "control is"),
        ({"histograms": [3]}, TypeError, "histograms is"),
        ({"executor": 4}, TypeError, "executor is 4"),
        ({"method": "metropolis"}, ValueError, "Density"),
    ],
)
def test_bad_options(options, error, message):
    with pytest.raises(error, match=message):
        integrate(total, cube(2), **options)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: integrate(total, [(0, np.nan)]), ValueError, "holds nan"),
        (lambda: integrate(total, ([0, 0], [1, 1])), ValueError, r"Box\(\[0, 0\], \[1, 1\]\)"),
        (lambda: integrate(total, []), ValueError, "domain is"),
        (lambda: integrate(total, Normal.standard(2)), TypeError, "call expect"),
        (lambda: expect(total, cube(2)), TypeError, "call integrate"),
        (lambda: integrate(3, (0, 1)), TypeError, "f is 3"),
        (lambda: integrate(lambda x: None, (0, 1)), gpuint.IntegrandError, "returned None"),
        (lambda: integrate(lambda x: x[0], cube(3)), gpuint.IntegrandError, r"shape \(3,\).*x\[:, 0\], not x\[0\]"),
        (lambda: integrate(lambda x: np.exp(1e4 * x), (0, 1)), gpuint.IntegrandError, "inf at x = .*log=True"),
        (lambda: Normal([0, 0], [[1, 2], [2, 1]]), ValueError, "not positive semi-definite"),
        (lambda: Normal(0, 0.2), ValueError, "std="),
        (lambda: BrownianMotion([1, 0.5]), ValueError, "increases"),
        (lambda: Box([0, 0], [1, 1, 1]), ValueError, "shapes"),
        (lambda: gpuint.kernel_source(total, cube(2), "ptx"), ValueError, "target is"),
    ],
)
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_the_functions_own_exception_comes_through(cpu):
    def f(x):
        raise KeyError("mine")

    with pytest.raises(KeyError, match="mine"):
        integrate(f, (0, 1), **cpu)


def test_result_prints_unpacks_and_pickles():
    result = integrate(total, cube(2), method="mc", n=10**4, seed=1, confidence=0.99)
    value, stderr = result
    assert float(result) == value
    assert result.interval[1] - value == pytest.approx(stats.t.ppf(0.995, 9999) * stderr)
    assert repr(result).startswith(f"{value:.4f} +/- {stderr:.4f}   99% interval [")
    assert "<table>" in result._repr_html_()
    assert repr(pickle.loads(pickle.dumps(result))) == repr(result)
    with pytest.raises(AttributeError):
        result.value = 0


def test_a_result_beyond_a_float_prints_its_logarithm():
    result = integrate(lambda x: 2000 + x, (0, 1), log=True, n=4096, seed=1)
    assert "log 2000.54" in repr(result)
    with pytest.raises(OverflowError, match="log_value"):
        float(result)


def test_llvm_source_is_vector_code():
    assert re.search(r"fadd <\d+ x double>", gpuint.kernel_source(total, cube(2), "llvm", "qmc"))
