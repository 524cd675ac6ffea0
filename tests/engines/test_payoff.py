"""A kernel is compiled when the work would repay it, which counts alone decide."""

from dataclasses import replace

import numpy as np
import pytest

import gpuint
from gpuint.compiler.cache import KernelCache
from gpuint.compiler.cpu import jit
from gpuint.engines import payoff
from gpuint.run.driver import Driver
from tests.helpers import assert_covers, cube, is_traced

RUN = {"method": "mc", "seed": 1, "device": "cpu"}


def product(x):
    return np.exp(x[:, 0]) * x[:, 1]


PRODUCT = (np.e - 1) / 2


@pytest.fixture
def dear(monkeypatch):
    """Prices at which the kernel of `product` is repaid by some 10^5 to 10^6 points."""
    prices = replace(payoff.PRICES, free_for_estimate=0.0, statement=1e-4, long_kernel=10**9)
    monkeypatch.setattr(payoff, "PRICES", prices)


def test_a_dear_kernel_waits_for_a_long_run_even_if_it_is_at_hand(dear):
    short, long, again = (gpuint.integrate(product, cube(2), n=n, **RUN) for n in (40_000, 2**23, 40_000))
    assert (short.engine, long.engine, again.engine) == ("arrays", "compiled", "arrays")
    assert tuple(short) == tuple(again)
    assert "repay" in short.explain() and "repay" not in long.explain()


def test_a_tolerance_moves_on_to_the_kernel_and_resumes_to_the_same_bits(dear, tmp_path, monkeypatch):
    options = RUN | {"rtol": 7e-4}
    whole = gpuint.integrate(product, cube(2), **options)
    assert_covers(whole, PRODUCT)
    assert whole.engine == "compiled" and "NumPy did" in whole.explain()
    tick = Driver._tick
    for spent in (1, 50_000):

        def interrupt(driver, spent=spent):
            if driver.under_way and driver.run.spent >= spent:
                raise KeyboardInterrupt
            tick(driver)

        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(Driver, "_tick", interrupt)
            gpuint.integrate(product, cube(2), checkpoint=tmp_path / "run", **options)
    assert tuple(gpuint.integrate(product, cube(2), checkpoint=tmp_path / "run", **options)) == tuple(whole)


def test_a_long_trace_is_given_up_once_in_a_short_run(monkeypatch):
    monkeypatch.setattr(payoff, "PRICES", replace(payoff.PRICES, free_nodes=20))
    traced_steps = []

    def f(x):
        y = x[:, 0]
        for step in range(40):
            try:
                y = (y + x[:, 1]) / 2
            except Exception:
                pytest.fail("f saw the end of the trace")
            traced_steps.extend([step] * is_traced(x))
        return y

    result = gpuint.integrate(f, cube(2), n=100_000, **RUN)
    assert_covers(result, 0.5)
    assert result.engine == "arrays" and "repay tracing" in result.explain()
    assert traced_steps.count(0) == 1 and len(traced_steps) < 20
    assert gpuint.integrate(f, cube(2), n=2**20, **RUN).engine == "compiled"


def test_short_pilots_get_no_kernels(monkeypatch):
    def kernels():
        monkeypatch.setattr(jit, "KERNELS", KernelCache(on_disk=True))
        result = gpuint.integrate(lambda x: np.exp(-50 * (x**2).sum(axis=1)), cube(2), n=60_000, seed=1, device="cpu")
        assert_covers(result, np.pi / 200)
        return jit.KERNELS.compiled

    few = kernels()
    monkeypatch.setattr(payoff, "why_unrepaid", lambda programs, job: None)
    assert 0 < few < kernels()
