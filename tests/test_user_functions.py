"""What a user's function may be, and what it is handed."""

import math
import pickle

import cloudpickle
import numpy as np
import pytest
import vegas

import gpuint
from gpuint import Density, Histogram, Multichannel, expect, integrate
from gpuint.compiler.user import UserFunction
from tests.helpers import assert_covers, cube


class Rows(vegas.LBatchIntegrand):
    def __init__(self, scale):
        self.scale = scale

    def __call__(self, x):
        return self.scale * x[:, 0] * x[:, 1]


class Columns(vegas.RBatchIntegrand):
    def __call__(self, x):
        return 10 * x[0] * x[1]


class Scaled(vegas.BatchIntegrand):
    def __init__(self, fcn):
        self.fcn = fcn

    def __call__(self, x):
        return 10 * self.fcn(x)


class Extended(vegas.LBatchIntegrand):
    def __call__(self, x):
        return 10 * super().__call__(x)


class Marked:
    fcntype, fcn = "lbatch", staticmethod(lambda x: x[:, 0] * x[:, 1])

    def __call__(self, x):
        return 10 * self.fcn(x)


OBJECTS = {
    "rows": Rows(10),
    "columns": Columns(),
    "own fcn": Scaled(Marked.fcn),
    "super": Extended(Marked.fcn),
    "marked": Marked(),
    "wrapper": vegas.LBatchIntegrand(Rows(10)),
}


@pytest.mark.parametrize("name", OBJECTS)
def test_classes_of_vegas(name, cpu):
    assert_covers(integrate(OBJECTS[name], cube(2), n=4096, seed=1, **cpu), 2.5)


@pytest.mark.parametrize("name", OBJECTS)
def test_classes_of_vegas_reach_a_worker(name):
    copy = pickle.loads(cloudpickle.dumps(UserFunction(OBJECTS[name], "f")))
    assert copy(np.array([[2.0, 3.0]])).tolist() == [60]


def test_a_class_of_vegas_as_a_control_and_a_limit():
    result = integrate(lambda x, a: a * x[:, 0], cube(2), args=(2,), control=(Columns(), 2.5), n=4096, seed=1)
    assert_covers(result, 1)
    assert_covers(integrate(lambda x: x[:, 0], [*cube(2), (0, Columns())], n=4096, seed=1), 10 / 6)


def test_a_class_of_vegas_with_nothing_to_call():
    with pytest.raises(TypeError, match="wraps no function"):
        integrate(vegas.LBatchIntegrand(), cube(2))


def by_memory(function):
    """As C code would run it: on the array's memory, which it takes to be in C order."""

    def call(x):
        assert x.flags.c_contiguous
        return function(x)

    return call


def log_peak(x):
    return -100 * np.sum((x - 0.5) ** 2, axis=-1)


PEAKS = {
    "batch": (by_memory(lambda x: np.exp(log_peak(x))), True),
    "rbatch": (vegas.rbatchintegrand(by_memory(lambda x: np.exp(log_peak(x.T)))), True),
    "point": (by_memory(lambda x: np.exp(log_peak(x))), False),
}


@pytest.mark.parametrize("method", ["auto", "laplace"])
@pytest.mark.parametrize("layout", PEAKS)
def test_f_gets_c_order(layout, method):
    f, vectorized = PEAKS[layout]
    result = integrate(f, cube(4), method=method, vectorized=vectorized, n=2**15, seed=1, engine="arrays")
    assert_covers(result, (math.pi / 100) ** 2)


@pytest.mark.parametrize(
    "method", ["laplace", Multichannel([(by_memory(np.copy), by_memory(lambda x: 1 + 0 * x[:, 0]))])]
)
def test_the_other_functions_get_c_order(method):
    first = by_memory(lambda x: x[:, 0])
    options = {"control": (by_memory(lambda x: x[:, 1]), 0.5), "histograms": [Histogram(first, [0, 1])]}
    result = expect(
        first, Density(by_memory(log_peak), cube(3)), method=method, n=2**15, seed=1, engine="arrays", **options
    )
    assert_covers(result, 0.5)


def test_limits_get_c_order():
    region = [(0, 1), (0, 1), (0, by_memory(lambda x: 1 + x[:, 0]))]
    assert gpuint.integrate(lambda x: x[:, 1], region, n=4096, seed=1).value == pytest.approx(0.75, rel=1e-2)
