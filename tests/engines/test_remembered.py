"""A program outlives its call, and serves only calls that it is right for."""

import numpy as np
import pytest

import gpuint
from gpuint.engines import compiled
from tests.helpers import is_traced

SQUARE = [(0, 1)] * 2


def run(f, domain=SQUARE, **options):
    return gpuint.integrate(f, domain, **{"method": "qmc", "n": 4096, "seed": 1, "engine": "compiled"} | options)


@pytest.mark.parametrize("method", ["vegas", "stratified", "auto"])
def test_f_is_traced_once_in_each_call(method, capsys):
    def f(x):
        print(end="traced" * is_traced(x))
        return np.exp(x[:, 0])

    for _ in range(2):
        run(f, method=method, n=2**15)
        assert capsys.readouterr().out == "traced"


def test_a_second_call_traces_no_plan_and_has_its_own_constants(monkeypatch):
    def f(x):
        return x @ weights + level

    weights, level = np.array([1.0, 2.0]), 3.0
    assert run(f).value == pytest.approx(4.5, 1e-3)
    monkeypatch.setattr(compiled, "trace", None)
    weights[0], level = 5.0, -1.0
    assert run(f).value == pytest.approx(2.5, 1e-3)


def first(x):
    return x[:, 0]


def binned(*edges):
    return {"histograms": [gpuint.Histogram(first, edges)]}


@pytest.mark.parametrize(
    ("one", "other"),
    [
        ({}, {"domain": [(0, 2), (0, 1)]}),
        ({}, {"log": True}),
        ({}, {"dtype": "float32"}),
        ({"f": lambda x: np.sqrt(x[:, 0] - 0.0)}, {"f": lambda x: np.sqrt(x[:, 0] - 0.5), "on_nan": "zero"}),
        ({}, {"f": lambda x: x[:, 1]}),
        ({"control": (lambda x: x[:, 1], 0.5)}, {"control": (lambda x: x[:, 0] ** 2, 1 / 3)}),
        (binned(0, 0.5, 1), binned(0, 0.25, 0.5)),
    ],
    ids=["limits", "log", "dtype", "on_nan", "f", "control", "edges"],
)
def test_a_call_is_none_the_different_for_one_before_it(one, other, monkeypatch):
    def numbers(options):
        result = run(**{"f": first} | options)
        return *result, *(histogram.values.tolist() for histogram in result.histograms)

    monkeypatch.setattr(compiled, "_REMEMBERED", {})
    alone = numbers(other)
    compiled._REMEMBERED.clear()
    numbers(one)
    assert numbers(other) == alone


def test_a_variance_is_not_taken_for_a_standard_deviation():
    """They differ by too little for the audit of a float32 kernel."""
    for spread, variance in [({"cov": [[1.004]]}, 1.004), ({"std": [1.004]}, 1.004**2)]:
        result = gpuint.expect(np.square, gpuint.Normal([0], **spread), method="qmc", n=2**18, dtype="float32", seed=1)
        assert result.value == pytest.approx([variance], rel=5e-4)
