"""Python's control flow on a point's value gives Python's values, or leaves the point to Python."""

import importlib
import linecache
import math
import sys
import warnings

import numpy as np
import pytest

import gpuint
from gpuint.compiler.ir.graph import Graph, needed
from gpuint.compiler.trace.tracer import Tracer
from gpuint.compiler.user import UserFunction
from gpuint.engines.cuda import Gpu
from gpuint.errors import Untraceable
from tests.compiler.branches.pointwise import CASES, TABLE
from tests.compiler.test_interpreter import interpreted
from tests.helpers import assert_covers, compiled, cube

X = np.random.default_rng(0).normal(size=(200, 3))


def traced(f, x=X):
    return interpreted(lambda x: _real(UserFunction(f, "f", vectorized=False)(x)), x)


def _real(value):
    return np.stack([value.real, value.imag], -1) if value.dtype.kind == "c" else value


def by_python(f, x=X):
    return _real(np.array([f(point) for point in x.copy()]))


@pytest.mark.parametrize("name", CASES)
def test_values_are_pythons(name):
    table = TABLE.copy()
    np.testing.assert_allclose(traced(CASES[name]), by_python(CASES[name]), rtol=1e-12, atol=1e-15)
    np.testing.assert_array_equal(TABLE, table)


@pytest.mark.parametrize("device", ["cpu", "emulated"])
def test_kernels_agree(device, request):
    if device == "emulated":
        request.getfixturevalue("fake_gpu")
    names = "chain_of_ifs newton series bisection nested_whiles arrays_in_a_while writes_in_a_branch unreached_errors"
    functions = [CASES[name] for name in names.split()]

    def f(x):
        return [function(x.copy()) for function in functions]

    found = compiled(f, X, Gpu(0) if device == "emulated" else None, vectorized=False)
    np.testing.assert_allclose(found, by_python(f), rtol=1e-12, atol=1e-15)


def nodes(f, dim=3):
    graph = Graph(np.dtype(float))
    x = Tracer(graph, graph.node("input", (), (dim,), graph.real, "x"), 0)
    return needed([UserFunction(f, "f", vectorized=False)(x).node])


def barrier(z):
    s = 100.0
    for t in range(len(z)):
        s *= math.exp(0.02 * z[t])
        if s < 80:
            return 0.0
        if s > 130:
            break
    return max(s - 100, 0.0)


def test_a_barrier_grows_in_proportion_to_its_steps():
    assert len(nodes(barrier, 250)) < 5.5 * len(nodes(barrier, 50))
    z = np.random.default_rng(1).normal(size=(50, 250))
    np.testing.assert_allclose(traced(barrier, z), by_python(barrier, z), rtol=1e-11)


@pytest.mark.parametrize("name", ["newton", "series", "bisection", "arrays_in_a_while"])
def test_an_iteration_is_one_loop(name):
    assert [node.op for node in nodes(CASES[name])].count("loop") == 1


def raises(x):
    if x[0] > 1:
        raise KeyError("too far")
    return x[1]


def out_of_domain(x):
    return math.sqrt(1 - x[0]) if x[0] > 0 else 0.0


def in_a_later_trip(x):
    y = x[0] + 9
    while y > 5:
        y = y - 1 + 0 * math.sqrt(abs(y - 7.5) - 0.5 * (x[0] > 1))
    return y


def never_set(x):
    if x[0] <= 1:
        y = 1.0
    return y


def returns_nothing(x):
    if x[0] <= 1:
        return 1.0


def never_ends(x):
    while x[0] > 1:
        x[1] += 1
    return x[1]


def never_ends_at_all(x):
    if x[0] > 1:
        while True:
            pass
    return x[1]


def warns(x):
    if x[0] > 1:
        warnings.warn("far out", stacklevel=1)
    return x[1]


@pytest.mark.parametrize(
    "f", [raises, out_of_domain, in_a_later_trip, never_set, returns_nothing, never_ends, never_ends_at_all, warns]
)
def test_only_the_points_that_go_wrong_are_left_to_python(f, monkeypatch):
    monkeypatch.setattr("gpuint.compiler.proxies.branches.loops.MAX_TRIPS", 50)
    np.testing.assert_array_equal(np.isnan(traced(f)), X[:, 0] > 1)


def test_an_error_in_a_rare_branch_reaches_the_user():
    def f(x):
        if x[0] > 0.9999:
            raise KeyError("rare")
        return x[0] if x[1] > 0.5 else 0

    options = {"vectorized": False, "engine": "compiled", "method": "mc", "n": 1 << 18, "seed": 1}
    with pytest.raises(KeyError, match="rare"):
        gpuint.integrate(f, cube(2), **options)
    result = gpuint.integrate(f, [(0, 0.5), (0, 1)], **options)
    assert result.engine == "compiled"
    assert_covers(result, 1 / 16)


def test_a_file_that_has_changed_is_not_believed(tmp_path, monkeypatch):
    file = tmp_path / "edited_model.py"
    file.write_text("def f(x):\n    return 1.0 if x[0] > 0 else 2.0\n")
    monkeypatch.syspath_prepend(tmp_path)
    f = importlib.import_module("edited_model").f
    del sys.modules["edited_model"]
    file.write_text("def f(x):\n    return 1.0 if x[0] > 0 else 3.0\n")
    linecache.checkcache()
    np.testing.assert_array_equal(traced(f), np.where(X[:, 0] > 0, 1, 2))


def test_too_many_paths_are_refused():
    exec("def f(x):\n    while x[0] < 9: x[0] += 1\n    return x[0]", scope := {})
    with pytest.raises(Untraceable, match=r"too many paths.*source"):
        traced(scope["f"])
