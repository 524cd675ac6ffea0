"""The audit allows the rounding of f's own arithmetic, and no more."""

import numpy as np
import pytest
from scipy import special

import gpuint
from gpuint.compiler.cpu import jit
from gpuint.compiler.rounding import rounding_error
from gpuint.compiler.user import UserFunction
from gpuint.engines.cpu import CpuKernel
from tests.compiler.test_idioms import FUNCTIONS, X
from tests.helpers import assert_covers, is_traced, quietly

NORMALS = gpuint.Normal.standard(12)


def call(z, spot):
    return np.exp(-0.03) * np.maximum(spot * np.exp(0.01 + 0.2 * z.sum(1) / 12**0.5) - 100, 0)


def bumped_gamma(z):
    return call(z, 101.0) - 2 * call(z, 100.0) + call(z, 99.0)


def black_scholes(spot):
    d = (np.log(spot / 100) + 0.05) / 0.2
    return spot * special.ndtr(d) - 100 * np.exp(-0.03) * special.ndtr(d - 0.2)


GAMMA = black_scholes(101) - 2 * black_scholes(100) + black_scholes(99)


@pytest.mark.parametrize("seed", range(10))
def test_a_finite_difference_stays_compiled(seed):
    assert_covers(gpuint.expect(bumped_gamma, NORMALS, method="qmc", n=2**16, engine="compiled", seed=seed), GAMMA)


def test_a_finite_difference_stays_compiled_on_an_emulated_gpu(fake_gpu):
    result = gpuint.expect(bumped_gamma, NORMALS, method="qmc", n=2**14, engine="compiled", device="cuda", seed=1)
    assert_covers(result, GAMMA)


def test_a_function_that_is_all_rounding_stays_compiled():
    def f(x):
        return np.exp(x) * np.exp(-x) - 1

    with quietly():  # it may be zero at every point
        result = gpuint.integrate(f, (0, 1), method="mc", n=2**14, engine="compiled", seed=1)
    assert abs(result.value) < 1e-15


def test_a_small_fault_in_a_function_that_cancels_is_still_caught():
    def f(z):
        return bumped_gamma(z) + 1e-5 * is_traced(z)

    with pytest.raises(gpuint.IntegrandError, match="values differ"):
        gpuint.expect(f, NORMALS, method="qmc", n=2**16, engine="compiled", seed=1)


def test_the_rounding_error_grows_with_what_cancels():
    rng, eps = np.random.default_rng(1), np.finfo(float).eps
    error = rounding_error(UserFunction(lambda x: (x + 1e6) - 1e6, "f"), X, rng)
    assert 1e6 * eps < error.std() < 4e6 * eps


@pytest.mark.parametrize("number", range(len(FUNCTIONS)))
def test_no_jump_or_table_passes_for_rounding(number):
    with np.errstate(all="ignore"):
        error = rounding_error(UserFunction(FUNCTIONS[number], "f"), X, np.random.default_rng(1))
        value = FUNCTIONS[number](X.copy())
    assert error.shape == value.shape
    assert (np.abs(error) < 1e-9 * (1 + np.abs(value))).all()


def test_a_float32_kernel_gets_no_room_that_numpy_in_float64_does_not_need():
    def f(x):
        return (1 + x @ np.full(2, 0.05) / 3e7) ** 3e7

    result = gpuint.integrate(f, [(0, 1)] * 2, dtype="float32", method="qmc", n=2**17, seed=1)
    assert_covers(result, (np.expm1(0.05) / 0.05) ** 2)


def peak(x, fault=0.0):
    return np.exp(-30 * np.sum((x - 0.5) ** 2, axis=1)) + fault * is_traced(x)


def by_two_kernels(f=peak, **options):
    """One trains a grid, and the other samples through it."""
    options = {"n": 2**15, "engine": "compiled", "seed": 1} | options
    return gpuint.integrate(f, [(0, 1)] * 2, method=gpuint.Vegas("sobol"), **options)


def test_a_wrong_trace_is_caught_in_kernels_that_have_passed():
    by_two_kernels(args=(0.0,))
    compiled = jit.KERNELS.compiled
    with pytest.raises(gpuint.IntegrandError, match="values differ"):
        by_two_kernels(args=(1e-2,))
    assert jit.KERNELS.compiled == compiled


def test_a_wrong_kernel_is_caught_in_every_call_after_a_right_one(monkeypatch):
    def spoilt(self, given, table, rows=CpuKernel.rows):
        found, kept = rows(self, given, table)
        return found * (1 if "bins" in self.layout.columns else 1.01), kept

    monkeypatch.setattr(CpuKernel, "rows", spoilt)
    for _ in range(2):
        with pytest.raises(gpuint.IntegrandError, match="values differ"):
            by_two_kernels()
