"""The shared engine suite. A method that joins `selftest.cases` runs here on every engine and device.

On the emulated GPU, each kernel is compiled by NVRTC for four architectures, and its source is run on the host.
"""

import functools

import numpy as np
import pytest
from scipy import stats

import gpuint
from gpuint.cli.selftest import cases, mismatch
from gpuint.methods.base import Method
from tests.helpers import assert_covers, cube, quietly

BUDGET = 2**15


@functools.cache
def by_numpy(name):
    problem, method, _ = cases()[name]
    with quietly():
        return problem.solve(method=method, n=BUDGET, seed=1, engine="arrays")


def test_every_method_has_a_case():
    tested = {method if isinstance(method, str) else method.name for _, method, _ in cases().values()}
    exported = [getattr(gpuint, name) for name in gpuint.__all__]
    assert {kind.name for kind in exported if isinstance(kind, type) and issubclass(kind, Method)} <= tested


@pytest.mark.parametrize("name", cases())
def test_method(name, engine, all_architectures):
    problem, method, adapts = cases()[name]
    with quietly():
        result = problem.solve(method=method, n=BUDGET, seed=1, **engine)
    assert mismatch(problem, adapts, result, by_numpy(name)) is None
    assert (result.engine, result.device[:3]) == (engine["engine"], engine["device"][:3])
    assert BUDGET / 2 <= result.n_evals <= BUDGET or isinstance(method, gpuint.Quadrature)


def test_outputs_controls_and_histograms_in_one_pass(engine):
    def f(x):
        return np.stack([np.exp(1j * np.pi * x[:, 0]), x[:, 1] ** 2 + 0j], axis=1)

    halves = gpuint.Histogram(lambda x: x[:, 1], [0.25, 0.5, 0.6])
    options = {"control": (lambda x: x[:, 1], 0.5), "histograms": [halves], "method": "mc"}
    result = gpuint.integrate(f, cube(2), n=5000, seed=1, **options, **engine)
    assert_covers(result, np.array([2j / np.pi, 1 / 3]))
    bins = result.histograms[0]
    assert np.all(np.abs(bins.values[:, 1].real - np.diff(bins.edges**3) / 3) < 6 * bins.stderr[:, 1].real)


def test_float32(engine):
    result = gpuint.problems.get("asian12").solve(method="qmc", n=2**14, seed=1, dtype="float32", **engine)
    assert_covers(result, gpuint.problems.get("asian12").value)


def test_nan_is_reported_with_its_point(engine):
    with pytest.raises(gpuint.IntegrandError, match=r'nan at x = .*on_nan="zero"') as caught:
        gpuint.integrate(lambda x: np.sqrt(x - 0.001), (0, 1), method="mc", n=2**14, seed=1, **engine)
    assert caught.value.point < 0.001


def test_gaussian_probability(engine):
    result = gpuint.gaussian.probability(0, np.inf, 0.5 + 0.5 * np.eye(5), n=2**12, seed=1, **engine)
    assert_covers(result, 1 / 6)


def test_rejection(engine):
    density = gpuint.Density(lambda x: np.log(x), (0, 1))
    draws = gpuint.sample(density, 2000, seed=1, proposal=stats.uniform(), bound=1, **engine)
    assert stats.kstest(draws[:, 0], lambda x: x**2).pvalue > 1e-6
