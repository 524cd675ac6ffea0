"""A loop that each element leaves when it is done."""

import numpy as np
import pytest

from gpuint.compiler.trace.iteration import while_loop
from gpuint.compiler.trace.tracer import Tracer, fault_if
from gpuint.engines.cuda import Gpu
from tests.compiler.test_interpreter import interpreted
from tests.helpers import compiled

X = np.random.default_rng(0).uniform(1, 1000, size=(70, 3))


class Own:
    """A function on tracers, with NaN where it has a fault."""

    def __init__(self, function):
        self.function = function

    def __call__(self, x):
        value = self.function(x)
        for node in x.graph.faults:
            value = np.where(Tracer(x.graph, node, 0)[:, None], np.nan, value)
        return value


@pytest.fixture(params=["interpreter", "cpu", "emulated"])
def run(request, monkeypatch):
    if request.param == "interpreter":
        return lambda f, x: interpreted(Own(f), x)
    monkeypatch.setattr("tests.helpers.UserFunction", lambda f, name: Own(f))
    if request.param == "emulated":
        request.getfixturevalue("fake_gpu")
    return lambda f, x: compiled(f, x, Gpu(0) if request.param == "emulated" else None)


def halvings(x, limit=100):
    return while_loop(lambda i, y, k: (y / 2 >= 1, y / 2, i + 1), x >= 1, [x, 0], limit)[1].astype(float)


def test_each_element_takes_its_own_number_of_trips(run):
    np.testing.assert_array_equal(run(halvings, X), np.floor(np.log2(X)) + 1)


def test_a_point_that_is_not_done_in_time_has_a_fault(run):
    found = run(lambda x: halvings(x, 9), X)
    np.testing.assert_array_equal(np.isnan(found).all(axis=1), (X >= 512).any(axis=1))


def test_a_fault_counts_on_the_trips_that_a_point_takes(run):
    def step(i, y):
        fault_if((y > 100) & (y < 150))
        return y > 400, y - 400

    found = run(lambda x: while_loop(step, x[:, :1] > 0, [x[:, :1]], 9)[0], X)
    np.testing.assert_array_equal(np.isnan(found[:, 0]), (X[:, 0] % 400 > 100) & (X[:, 0] % 400 < 150))


def test_loops_nest_and_read_the_values_around_them(run):
    def f(x):
        scale = np.sqrt(x[:, ::-1])
        return while_loop(lambda i, total: (i < 2, total + halvings(scale * (i + 1)) + x), x > 0, [0.0], 9)[0]

    expected = 3 * X + sum(np.floor(np.log2(np.sqrt(X[:, ::-1]) * k)) + 1 for k in (1, 2, 3))
    np.testing.assert_allclose(run(f, X), expected, rtol=1e-14)
