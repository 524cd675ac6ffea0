"""A Python loop becomes a loop of the graph, which has the values of the trips that were recorded."""

import numpy as np
import pytest

import gpuint
from gpuint.compiler.ir import measures, periods, rolling, windows
from gpuint.compiler.ir.graph import Graph
from gpuint.compiler.ir.interpreter import Interpreter
from gpuint.compiler.trace.iteration import while_loop
from gpuint.compiler.trace.tracer import Tracer
from gpuint.compiler.user import UserFunction
from tests.compiler import looping
from tests.differential.test_programs import PROGRAMS
from tests.helpers import quietly

EVERY = [*looping.BATCHED, looping.one_point]


def user_function(f):
    return UserFunction(f, "f", vectorized=f is not looping.one_point)


def recorded(function, dim):
    graph = Graph(np.dtype(float))
    return graph, [function(Tracer(graph, graph.node("input", (), (dim,), graph.real, "x"), 0)).node]


def values(graph, roots, x):
    with np.errstate(all="ignore"):
        return Interpreter({"x": x}, {"captured": graph.captured.data}).run(roots)[0]


def normals(dim):
    return np.random.default_rng(dim).normal(size=(5, dim))


def loops_in(graph):
    return sum(node.op == "loop" for node in graph.nodes)


@pytest.fixture
def eager(monkeypatch):
    """The shortest loops are rolled too, and read the shortest arrays by windows."""
    for module in (periods, rolling):
        monkeypatch.setattr(module, "LEAST_SAVED", 2)
    monkeypatch.setattr(rolling, "_REMEMBERED", {})
    monkeypatch.setattr(windows, "SHORTEST", 8)


@pytest.mark.parametrize("f", EVERY)
def test_a_rolled_loop_has_numpys_values_and_does_not_grow(f, eager):
    function, sizes = user_function(f), []
    for dim in (20, 30) if f is looping.local_volatility else (40, 80):
        graph, roots = rolling.roll(*recorded(function, dim))
        sizes.append(measures.statements(roots))
        np.testing.assert_allclose(values(graph, roots, normals(dim)), function(normals(dim)), rtol=1e-12)
    assert sizes[1] < 1.2 * sizes[0]


def test_the_cost_counts_every_trip():
    graph, roots = recorded(user_function(looping.heston), 200)
    assert 0.9 < measures.operations(rolling.roll(graph, roots)[1]) / measures.operations(roots) < 2


def test_a_later_call_has_its_own_constants():
    for rate in (0.0, 0.5):  # with the first, each is the same in all trips

        def f(z, rate=rate):
            return sum(z[:, i] * (1 + rate * i) for i in range(150))

        graph, roots = rolling.roll(*recorded(user_function(f), 150))
        assert loops_in(graph) == 1
        np.testing.assert_array_equal(values(graph, roots, normals(150)), f(normals(150)))


def test_loops_that_end_early_are_rolled_around_and_within(eager):
    def f(x):
        def step(i, y):
            for k in range(9):
                y = 0.9 * y + 0.01 * x[:, k]
            return y > 1, y

        total = x[:, 0]
        for k in range(12):
            total = total + while_loop(step, total == total, [np.abs(total) + 9 * x[:, k] ** 2], 99)[0]
        return total

    graph, roots = recorded(f, 12)
    rolled = rolling.roll(graph, roots)
    assert measures.statements(rolled[1]) < measures.statements(roots) / 3
    np.testing.assert_array_equal(values(*rolled, normals(12)), values(graph, roots, normals(12)))


def random_loop(rng):
    """Its trips read earlier ones, some are unlike the rest, and some of their values are read afterwards."""

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    def number():
        index = pick("i", "2 * i + 1", "39 - i", "i * i % 11", "i // 3", "3", "i + j", "j")
        earlier = pick("-1", "-2", "-3", "0", "i // 2", "-1 - i % 2")
        whole = pick("y[:, i + 1 :].sum(axis=1)", "y[:, : i + 1].max(axis=1)", "y[:, i]", "y[:, j]", "m[:, i, 1]")
        return pick("a", "b", "a", "b", f"z[:, {index}]", f"w[:, {index}]", f"seen[{earlier}]", whole)

    def line():
        value = f"{number()} {pick('+', '-', '*')} {pick(number(), number(), '0.5', '(i + j)')}"
        return pick(
            f"a = np.sin({value})",
            f"b = np.sin({value})",
            f"a, b = b, {value}",
            f"seen.append({value})",
            f"y[:, {pick('i', '0', 'j')}] = {value}",
            f"y[:, i:] = np.cumsum(y[:, i:] * ({value})[:, None], axis=1) / 9",
            f"y = np.roll(y, 1, axis=1) * np.cos({value})[:, None]",
            "c = m[:, i:, : i + 2]; c[:] = np.sin(c + y[:, i:, None]); a = a + c.min(axis=(1, 2))",
            f"if i {pick('% 3 == 0', '== 7', '> 5', '% 2')}: a = {value}",
            f"for j in range({pick('5', 'i', '2')}): b = np.cos(b + {value})",
        )

    start = "a, b, j, y, w, seen = z[:, 0], z[:, 1], 0, z[:, :20].copy(), np.exp(z), list(z.T[:20])"
    start += "; m = y[:, :, None] * y[:, None]"
    body = "".join(f"\n        {line()}" for _ in range(rng.integers(1, 5)))
    end = pick("seen[-2:]", "seen", "seen[::4]", "y.T", "m[:, 3].T")
    loop = f"for i in range({rng.integers(4, 19)}):{body}"
    return f"def f(z):\n    {start}\n    {loop}\n    return np.stack([a, b, *{end}], 1)"


def test_random_loops_keep_their_values(eager):
    rng, rolled, x = np.random.default_rng(0), 0, normals(40)
    for _ in range(PROGRAMS // 8):
        exec(text := random_loop(rng), scope := {"np": np})
        graph, roots = rolling.roll(*recorded(user_function(scope["f"]), 40))
        rolled += loops_in(graph) > 0
        for found in (roots, windows.with_windows(graph, roots)):
            np.testing.assert_allclose(values(graph, found, x), scope["f"](x.copy()), 1e-7, 1e-9, err_msg=text)
    assert rolled > PROGRAMS // 24


def assert_numpys_sums(f, domain, method, device):
    with quietly():
        found, expected = (
            gpuint.expect(f, domain, n=64, seed=1, method=method, engine=engine, device=where).value
            for engine, where in (("compiled", device), ("arrays", "cpu"))
        )
    np.testing.assert_allclose(found, expected, rtol=1e-10, atol=1e-12)


@pytest.mark.parametrize(
    ("method", "functions"),
    [("mc", looping.BATCHED[:-1]), ("qmc", [looping.heston, looping.backwards, looping.nested])],
    ids=["mc", "qmc"],
)
def test_kernels_with_loops_give_numpys_sums(method, functions, eager):
    def f(z):
        return np.stack([each(z[:, 52 * k : 52 * (k + 1)]) for k, each in enumerate(functions)], axis=1)

    assert_numpys_sums(f, gpuint.Normal.standard(52 * len(functions)), method, "cpu")


def test_more_coordinates_than_a_gpu_thread_could_store(fake_gpu):
    def f(z):
        total = 0.0
        for i in range(211):  # a prime, so that the last window overlaps the one before it
            total = total * z[:, 21 * i] + z[:, 21 * i + 2]
        return np.stack([total, looping.stored_path(z[:, :70]), looping.libor(z[:, :60])], axis=1)

    assert_numpys_sums(f, gpuint.Normal.standard(4500), "mc", "cuda")


def test_the_limit_is_on_the_rolled_graph(monkeypatch):
    def scrambled(z):
        for k in np.random.default_rng(0).integers(3, size=900):
            z = (np.sin, np.cos, np.tanh)[k](z)
        return z[:, 0]

    monkeypatch.setattr("gpuint.compiler.ir.graph.MAX_NODES", 800)
    assert gpuint.kernel_source(looping.heston, gpuint.Normal.standard(200), "cuda")
    with pytest.raises(gpuint.IntegrandError, match="more than 800 operations"):
        gpuint.kernel_source(scrambled, gpuint.Normal.standard(2), "cuda")
