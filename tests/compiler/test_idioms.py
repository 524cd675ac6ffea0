"""What people write compiles, and gives NumPy's values. What does not compile says why."""

import dataclasses
import functools
import math

import numpy as np
import pytest
from scipy import integrate, special, stats
from scipy.special import logsumexp
from scipy.stats import norm

import gpuint
from gpuint.compiler.cpu import jit
from gpuint.errors import Untraceable
from tests.helpers import assert_covers, compiled, cube

X = np.random.default_rng(0).uniform(0.05, 0.95, (45, 6))
A = np.random.default_rng(1).normal(size=(6, 6))
KNOTS = np.array([0.1, 0.2, 0.45, 0.5, 0.9])
FROZEN = stats.gamma(3, scale=2)
SCOPE = {
    "np": np,
    "special": special,
    "stats": stats,
    "norm": norm,
    "logsumexp": logsumexp,
    "math": math,
    "A": A,
    "KNOTS": KNOTS,
    "FROZEN": FROZEN,
}

EXPRESSIONS = """
x[..., 1] * x.T[2] + x[:, -1] ** -3 + 2 ** x[:, 0] + x[:, 3] ** 0.5 + x[:, 4] ** x[:, 5]
(x[:, 0] > 0.5) * 3 + (~(x[:, 1] < 0.2) & (x[:, 2] < 0.7) | (x[:, 3] > 0.9)) - (x > 0.5).mean(axis=1)
np.all(x < 0.9, axis=1) + np.any(x > 0.9, axis=-1)
x.reshape(len(x), 2, 3).sum(axis=(1, 2)) + x.reshape(-1, 3, 2).prod(axis=1).min(axis=1)
x.T.sum(axis=0) + np.sum(x.T[:3] * A[:3, :1], axis=0) + sum(x.T) + math.prod(x[:, j] for j in range(6))
np.std(x, axis=1, ddof=1) + x.var(1) + np.linalg.norm(x, 1, axis=1) + np.average(x, axis=1, weights=KNOTS[[0] * 6])
np.sum((x @ A) * x, axis=1) + x.dot(A[0]) + (A @ x.T)[2] + np.dot(A[1], x.T) + np.inner(x, A[2])
np.einsum("ni,ij,nj->n", x, A, x) + np.einsum("...i,...i", x, x) + np.einsum("nii->n", x[:, :4].reshape(-1, 2, 2))
(x.reshape(-1, 2, 3) @ x.reshape(-1, 3, 2)).reshape(-1, 4) + (x.reshape(-1, 2, 3) @ A[:3, :2]).reshape(-1, 4)
np.linalg.det(x[:, :4].reshape(-1, 2, 2)) + np.linalg.det(x[:, :, None] * A + np.eye(6))
np.cross(x[:, :3], x[:, 3:]) + np.tile(x[:, :1], 3) + np.repeat(x[:, :1], 3, axis=1) + np.flip(x, 1)[:, ::2]
np.hstack([np.ones((len(x), 1)), x, np.zeros_like(x[:, :2])]) + np.column_stack([x, x[:, 0], x[:, 1], x[:, 2]])
np.asarray(x, dtype=float)[:, 0] + np.array([x[:, 0], x[:, 1]]).sum(axis=0) + np.sum([x[:, 2], x[:, 3]], axis=0)
np.array([[x[:, 0], x[:, 1]], [x[:, 2], np.ones(len(x))]]).transpose(2, 0, 1)
np.interp(x, KNOTS, KNOTS**2) + np.interp(x, KNOTS, -KNOTS, left=7, right=9) + np.polyval(KNOTS, x)
KNOTS[(x * 5).astype(int)] + np.searchsorted(KNOTS, x) + np.digitize(x, KNOTS) + np.take(KNOTS, (x * 5).astype(int) - 5)
A[np.argmax(x, axis=1)] + x[np.arange(len(x)), x.argmin(axis=1)][:, None] + A[(x * 6).astype(int), 2]
np.select([x < 0.3, x < 0.6], [x, -x], 2) + np.heaviside(x - 0.5, 0) + np.round(x, 1) + (7 * x) // 2 + np.sinc(x)
np.nan_to_num(np.log(x - 0.5)) + np.trapezoid(x, dx=0.1, axis=1)[:, None] + (x * 10).astype(int) % 3
logsumexp(x, axis=1) + special.logsumexp([x[:, 0], x[:, 1]], axis=0) + special.softmax(x, axis=1)[:, 0]
special.gammaln(x) + special.gamma(x - 3) + special.betaln(x, 2) + special.logit(x)
special.log_expit(x) + special.xlog1py(x, x)
norm.cdf(x) + stats.norm.logpdf(x, loc=A[0], scale=2) + norm(1, 2).pdf(x) + norm.ppf(x)
norm.sf(x) + norm.logpdf(0.3, x, x)
FROZEN.logpdf(x - 0.2).clip(-50) + stats.t.pdf(x, 4) + stats.beta.logpdf(x, 2, 3)
stats.poisson.logpmf([[0, 1, 2, 3, 4, 5]], x)
stats.multivariate_normal.logpdf(x, A[0], A @ A.T) + stats.multivariate_normal(A[1], np.eye(6)).pdf(x)
np.exp(1j * x.sum(axis=1)) / (x[:, 0] - 0.5 + 0.1j) ** 2 + np.sqrt(x[:, 1] - 0.5 + 0j) + np.log(1j - x[:, 2])
abs(np.sum(np.exp(1j * x) * (A[0] + 1j), axis=1)) ** 2 + np.prod(1 + 1j * x, axis=1).imag + np.angle(x[:, 0] - 1j)
np.conj((x + 1j) @ A)[:, :2] + np.stack([x[:, 0], 1j * x[:, 1]], axis=1)
np.cos(x + 2j)[:, 2:4] ** 1.5 + x @ (1j * A[:, :2])
np.where(x > 0.5, 1j * x, 2).mean(axis=1) + np.tanh(x[:, 0] * (1 + 1j))
np.full(len(x), 2.5)
""".strip().splitlines()


def unpacking(x):
    a, b, c = x[:, :3].T
    return a * b - c


def accumulators(x):
    total, product = np.zeros(len(x)), np.ones_like(x[:, 0])
    for j in range(x.shape[1]):
        total += x[:, j] ** j
        product *= total
    return total + product


def path(x):
    s = np.empty((x.shape[0], 7))
    s[:, 0] = 100.0
    for t in range(6):
        s[:, t + 1] = s[:, t] * np.exp(0.1 * x[:, t])
    return s


def masked(x):
    out, inside = np.zeros(len(x)), x[:, 0] > 0.5
    out[inside] = np.log(x[inside, 1]) + x[inside][:, 2]
    out[~inside] += 2
    x[x < 0.3] = 0
    return out + x.sum(axis=1)


def shared_memory(x):
    column, before = x[:, 1], x.copy()
    x -= 0.5
    column *= 2
    x[:, 2], x[:, 3] = x[:, 3], x[:, 2]
    np.multiply(x[:, 4], 3, out=x[:, 5], where=x[:, 0] > 0)
    return x + before


def complex_buffer(x):
    z = np.zeros((len(x), 2), dtype=complex)
    z[:, 0] = x[:, 0]
    z[:, 1] += 1j * x[:, 1]
    z *= z
    return z


@dataclasses.dataclass(frozen=True)
class Model:
    centre: np.ndarray

    def residual(self, x):
        return np.asarray(x) - self.centre

    def __call__(self, x, power=2):
        return np.sum(self.residual(x) ** power, axis=1)


def any_device(x):
    xp = gpuint.backend.namespace(x)
    return xp.exp(x) @ xp.asarray(KNOTS[[0] * 6]) + xp.zeros(len(x))


FUNCTIONS = [eval(f"lambda x: {text}", SCOPE) for text in EXPRESSIONS]
FUNCTIONS += [unpacking, accumulators, path, masked, shared_memory, complex_buffer, any_device]
FUNCTIONS += [Model(A[0]), Model(A[1]).residual, functools.partial(Model(A[2]), power=3)]


def check_idiom(number, processor=None):
    with np.errstate(all="ignore"):
        expected = FUNCTIONS[number](X.copy())
    np.testing.assert_allclose(compiled(FUNCTIONS[number], X, processor), expected, rtol=1e-11, atol=1e-12)


@pytest.mark.parametrize("number", range(len(FUNCTIONS)))
def test_idiom(number):
    check_idiom(number)


def test_a_function_of_one_point():
    def f(x):
        v = np.zeros(2)
        v[0], v[1] = math.exp(x[0]), max(x[1], 0.5, x[2])
        return float(x @ A @ x) + math.log(np.sum(v), 2) + np.linalg.norm(x) + math.atan2(x[3], min(x))

    np.testing.assert_allclose(compiled(f, X, vectorized=False), [f(x) for x in X], rtol=1e-12)


@pytest.mark.parametrize(
    "text",
    [
        "x[0]",
        "x.sum(axis=0)",
        "x - x.mean()",
        "np.roll(x, 1)",
        "x[::-1]",
        "np.cumsum(x, axis=0)",
        "x * np.arange(len(x))[:, None]",
        "x.T @ x",
    ],
)
def test_operations_along_the_batch_are_never_compiled(text):
    with pytest.raises(Untraceable):
        compiled(eval(f"lambda x: {text}", SCOPE), X)


def test_what_cannot_be_traced_runs_on_arrays_and_says_where():
    def f(x):
        return special.struve(1, x) / x

    result = gpuint.integrate(f, (0, 2), method="qmc", n=2**17, seed=1)
    assert_covers(result, integrate.quad(f, 0, 2)[0])
    assert result.engine == "arrays"
    place = f"test_idioms.py, line {f.__code__.co_firstlineno + 1}"
    assert f"{place}: struve is not traced, in `return special.struve(1, x) / x`" in result.explain()
    with pytest.raises(gpuint.IntegrandError, match=r"cannot be compiled: test_idioms.py, line \d+: struve"):
        gpuint.integrate(f, (0, 2), engine="compiled")


def test_changed_constants_compile_nothing():
    """Even one that happened to equal another."""
    weights, strike = np.ones(2), 0.5

    def f(x):
        return np.maximum(x[:, 0] - strike, 0) + 0.5 * (x @ weights)

    gpuint.integrate(f, cube(2), method="qmc", n=2**16, engine="compiled", seed=1)
    before, strike, weights[0] = jit.KERNELS.compiled, 0.25, 3
    assert_covers(gpuint.integrate(f, cube(2), method="qmc", n=2**18, engine="compiled", seed=2), 0.75**2 / 2 + 1)
    assert jit.KERNELS.compiled == before


def test_tracing_patches_nothing():
    asarray = np.asarray
    compiled(Model(A[0]), X)
    assert np.asarray is asarray
    assert Model.residual.__globals__["np"] is np


def test_an_index_out_of_range_is_the_users_own_error():
    with pytest.raises(IndexError):
        gpuint.integrate(lambda x: KNOTS[(x * 5.01).astype(int)], (0, 1), method="mc", n=1e5, engine="compiled", seed=1)
