"""Indices, masks, plain arrays and library code, as batches are really written: NumPy's values, or a useful refusal."""

import numpy as np
import pytest
from scipy import integrate, special, stats

import gpuint
from gpuint.errors import Untraceable
from tests.compiler.libraries.checks import FAULT, interpreted
from tests.helpers import assert_covers, cube

X = np.random.default_rng(0).uniform(0.02, 0.98, (60, 6))
SCOPE = {"np": np, "integrate": integrate, "special": special, "stats": stats}
SCOPE |= {"W": np.arange(1.0, 7), "A": np.cov(X.T)}


def function_of(text):
    """Statements, and then the result. A batch has the mask m, and the zeros o."""
    *statements, result = text.replace("; ", "\n").splitlines()
    start = ["n = len(x)", "m = x[..., 0] > 0.5", "o = np.zeros(n)"]
    exec("def f(x):\n " + "\n ".join([*start, *statements, f"return {result}"]), scope := dict(SCOPE))
    return scope["f"]


BATCHES = """
i = np.where(m)[0]; o[i] = x[i, 1]; o
(i,) = m.nonzero(); j = i[x[i, 1] > 0.3]; o[j] += x[j].sum(1); o
i = np.flatnonzero(m); j = np.where(x[i, 1] > 0.5)[0]; o[i[j]] = x[i][j, 2]; o
i = np.arange(n); i = i[x[i, 0] > 0.2]; i = i[x[i, 1] > 0.2]; o[i] = 1; o
r, c = np.nonzero(x > 0.5); x[r, c] *= W[c]; x
t = np.ones((m.sum(), 3)); t[:, 0] = x[m, 1]; o[m] = t.sum(1); o
s = x[m]; t = np.full(s.shape[0], 2.0); t[s[:, 1] > 0.5] = 3; o[m] = t * s.reshape(len(s), 2, 3)[:, 1, 0]; o
o[m] = x.T[:, m].sum(0) + x[m, x.argmax(1)[m]]; o
x[np.arange(n), x.argmax(1)] = 0; x[range(n), x.argmax(1)]
np.take_along_axis(x.reshape(n, 3, 2), np.argsort(x[:, ::2])[..., None], 1)
np.sort(np.tile(x, 10) * np.arange(60))[:, 25] + np.median(x, 1) + np.percentile(x, [10, 75], axis=1)[1]
f = np.tile(W, (n, 1)); f[:, 0] *= x[:, 0]; f
f = W[None].repeat(n, 0); g = f[:, 2:]; g[m] = 0; f
f = np.broadcast_to(W, x.shape).copy(); g = f; g += x; f
np.tensordot(x[:, :, None] * x[:, None], A, 2) + np.kron(x[:, :4].reshape(n, 2, 2), np.eye(2))[:, 1, 3]
np.emath.sqrt(x[:, 0] - x[:, 1]) + np.emath.log(x[:, 2] - 0.5) + np.emath.power(x[:, 3] - 0.5, 1.5)
np.c_[x[:, 0], np.ones(n), x[:, 1:3]] @ np.maximum.reduce([W[:4], W[2:]])
np.maximum.reduce([x[:, 0], x[:, 1]]) + (A[:2, :2] @ [x[:, 0], x[:, 1]])[0] + np.eye(6)[x.argmax(1), 2]
np.vectorize(lambda a, b: a**b)(x, 2) + np.apply_along_axis(lambda row: A @ row, 1, x)
integrate.simpson(x[:, :5], x=W[:5]) + integrate.cumulative_trapezoid(x, initial=0)[:, 3] + np.ptp(x, 1)
stats.gmean(x, axis=1) + stats.gmean([x[:, 0], x[:, 1]])
np.interp(x.ravel(), W / 7, W**2).reshape(x.shape)
""".strip().splitlines()
POINTS = """
e = np.eye(3); e[0, 1] = x[0]; e @ np.linalg.inv(np.diag(W[:3])) @ x[:3]
np.eye(2, dtype=complex).dot([[x[0], 1j * x[1]], [2, x[2]]]).dot([1, 1j * x[3]])
y = W.copy(); y[np.argmax(x)] = x[0]; y
x[x > 0.5].sum() + len(x[x > 0.5]) + np.max(x[x > 0.01]) + x[np.flatnonzero(x > 0.05)[0]]
np.r_[0, np.cumsum(x), 1.0] + np.linspace(x[0], x[1], 8) + np.interp(x[0], W / 7, x)
np.cross([x[0], x[1], 0], [0, 1, x[2]]) + np.block([[x[0], x[1]], [x[2], 1.0]]).sum()
""".strip().splitlines()


@pytest.mark.parametrize("text", BATCHES)
def test_a_batch(text):
    f = function_of(text)
    np.testing.assert_allclose(interpreted(f, X), f(X.copy()), rtol=1e-13)


@pytest.mark.parametrize("text", POINTS)
def test_one_point(text):
    f = function_of(text)
    np.testing.assert_allclose(interpreted(f, X, vectorized=False), [f(x) for x in X.copy()], rtol=1e-13)


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("x[:, 0] * m.sum()", "depends on the batch"),
        ("x[:, 0] if len(x[m]) == n else o", "depends on the batch"),
        ("x[:, 0] if x[m].shape == x.shape else o", "depends on the batch"),
        ("o[m] = x[: m.sum(), 0]; o", "picks points out of the batch"),
        ("o[m] = np.where(m)[0]; o", "only as an index"),
        ("o[m] = x[np.where(m)[0] - 1, 0]; o", "only as an index"),
        ("np.array([row @ row for row in x])", "vectorized=False"),
        ("x[np.argsort(x[:, 0])]", "batch axis"),
        ("x[x > 0.5].sum() + o", "np.where"),
        ("x.ravel()[::-1].reshape(x.shape)", "one by one"),
        ("t = x.ravel(); x *= 2; t.reshape(x.shape)", "shares memory"),
        ("W[0] = x[0, 0]; o", "picks points"),
        ("W[x.argmax(1)] = 1; o", "outlives the call"),
        ("t = np.arange(6.0); t[x.argmax(1)] = 1; o", "all points write into one array"),
        ("np.vectorize(lambda a: a > 0.5)(x)", "otypes"),
        ("np.fft.fft(x)", "numpy.fft.fft has no kernel: multiply by"),
    ],
)
def test_a_refusal_names_the_construct(text, reason):
    with pytest.raises(Untraceable, match=reason):
        interpreted(function_of(text), X)


def test_ties_of_an_unstable_argsort_are_left_to_numpy():
    x = np.array([[3.0, 1, 2], [1, 2, 1]])
    np.testing.assert_array_equal(interpreted(lambda x: np.argsort(x) * 1.0, x), [[1, 2, 0], [FAULT] * 3])
    np.testing.assert_array_equal(interpreted(lambda x: np.argsort(x, stable=True), x), [[1, 2, 0], [0, 2, 1]])


def test_a_whole_run():
    def f(x):
        rows = np.tile([1.0, 2.0], (len(x), 1))
        inside = np.where(x[:, 0] > 0.5)[0]
        rows[inside, 0] = np.take_along_axis(x, np.argsort(x, axis=1), 1)[inside, 1]
        return rows.sum(axis=1) + np.emath.sqrt(x[:, 0] - x[:, 1])

    result = gpuint.integrate(f, cube(2), method="qmc", n=2**14, engine="compiled", seed=1)
    assert_covers(result, 2.5 + 19 / 48 + 4 / 15 * (1 + 1j))
