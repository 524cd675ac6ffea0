"""Each inlined function against mpmath, and against NumPy on special values."""

import dataclasses

import mpmath as mp
import numpy as np
import pytest
from scipy import special

from gpuint.compiler.cpu import jit
from gpuint.compiler.ir.ops import OPS, is_long
from tests.helpers import compiled

mp.mp.dps = 40
RNG = np.random.default_rng(0)
COUNT = 500


@pytest.fixture(autouse=True)
def same_points_in_any_order_of_tests():
    RNG.bit_generator.state = np.random.PCG64(0).state


def between(low, high):
    return lambda dtype: RNG.uniform(low, high, COUNT)


def sizes(signed=False, top=None, bottom=0.0):
    """Of every magnitude."""

    def draw(dtype):
        info = np.finfo(dtype)
        low, high = max(bottom, float(info.smallest_subnormal)), top or float(info.max) / 2
        x = np.exp(RNG.uniform(np.log(low), np.log(high), COUNT))
        return x * RNG.choice([-1, 1], COUNT) if signed else x

    return draw


def exponents(dtype):
    return RNG.uniform(-1.05, 1, COUNT) * np.log(float(np.finfo(dtype).max))


def quantile(p):
    return (
        mp.findroot(lambda z: mp.log(mp.ncdf(z)) - mp.log(p), special.ndtri(float(p))) if p < 0.5 else -quantile(1 - p)
    )


EVERYWHERE = [between(-3, 3), sizes(signed=True)]
SMALL = [between(-1, 1), sizes(signed=True, top=1)]
GROWING = [*SMALL, between(-30, 30), exponents]
CASES = {
    "exp": (mp.exp, GROWING),
    "exp2": (lambda x: 2**x, GROWING),
    "expm1": (mp.expm1, GROWING),
    "sinh": (mp.sinh, GROWING),
    "cosh": (mp.cosh, GROWING),
    "tanh": (mp.tanh, GROWING),
    "log": (mp.log, [between(0.5, 2), sizes()]),
    "log2": (lambda x: mp.log(x, 2), [between(0.5, 2), sizes()]),
    "log10": (mp.log10, [between(0.5, 2), sizes()]),
    "log1p": (mp.log1p, [*SMALL, sizes()]),
    "cbrt": (lambda x: mp.sign(x) * mp.cbrt(abs(x)), EVERYWHERE),
    "sin": (mp.sin, [*EVERYWHERE, between(-3e4, 3e4), between(-1e9, 1e9)]),
    "cos": (mp.cos, [*EVERYWHERE, between(-3e4, 3e4), between(-1e9, 1e9)]),
    "tan": (mp.tan, [*EVERYWHERE, between(-3e4, 3e4)]),
    "arcsin": (mp.asin, SMALL),
    "arccos": (mp.acos, SMALL),
    "arctan": (mp.atan, [*EVERYWHERE, between(0.1, 0.4), between(3, 20)]),
    "arcsinh": (mp.asinh, EVERYWHERE),
    "arccosh": (mp.acosh, [between(1, 3), lambda dtype: 1 + sizes()(dtype)]),
    "arctanh": (mp.atanh, SMALL),
    "erf": (mp.erf, [*SMALL, between(-7, 7)]),
    "erfc": (mp.erfc, [*SMALL, between(-6, 27)]),
    "erfcx": (lambda x: mp.exp(x * x) * mp.erfc(x), [*SMALL, between(-9, 1000)]),
    "ndtr": (mp.ncdf, [*SMALL, between(-38, 9)]),
    "log_ndtr": (
        lambda x: mp.log(mp.ncdf(x)) if x < 0 else mp.log1p(-mp.ncdf(-x)),
        [*SMALL, between(-1000, 0), between(-10, 12)],
    ),
    "ndtri": (quantile, [between(0, 1), between(0, 0.001), lambda _: 2 ** RNG.uniform(-17, -1, COUNT), sizes(top=0.4)]),
    "gammaln": (mp.loggamma, [between(0, 12), sizes(top=1e30, bottom=1e-308)]),  # under which SciPy overflows
    "hypot": (mp.hypot, EVERYWHERE),
    "arctan2": (mp.atan2, EVERYWHERE),
    "fmod": (lambda x, y: mp.sign(x) * mp.fmod(abs(x), abs(y)), [between(-1e4, 1e4), between(-3, 3)]),
    "power": (mp.power, [between(0, 15)]),
}
# The bounds that docs/tracing.md states, in units in the last place. That of gammaln is relative to max(1, value).
LOOSER = {"tan": 5, "erfc": 6, "erfcx": 6, "ndtr": 6, "log_ndtr": 7, "gammaln": 40}


def test_every_inlined_function_is_covered():
    assert {name for name in OPS if is_long(name)} - set(CASES) == {"normal_quantile"}  # which ndtri is built on


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("name", CASES)
def test_error_in_ulp(name, dtype, processor=None):
    (exact, ranges), ufunc = CASES[name], OPS[name].numpy
    x = np.stack([np.concatenate([draw(dtype) for draw in ranges]) for _ in range(ufunc.nin)], axis=1).astype(dtype)
    x = x[x.all(axis=1)]
    worst = 0.0
    for args, found in zip(x.tolist(), compiled(lambda x: ufunc(*x.T), x, processor).tolist(), strict=True):
        truth = exact(*map(mp.mpf, args))
        if abs(truth) < float(np.finfo(dtype).max):
            unit = float(np.spacing(dtype(max(abs(truth), name == "gammaln"))))
            worst = max(worst, float(abs(found - truth) / unit), key=lambda error: np.inf if np.isnan(error) else error)
    assert worst <= LOOSER.get(name, 4)


def test_power_over_its_whole_range():
    x = np.exp(RNG.uniform(-3, 3, 2000))
    y = RNG.uniform(-700, 700, 2000) / np.log(x)
    truth = [mp.power(a, b) for a, b in zip(x.tolist(), y.tolist(), strict=True)]
    found = compiled(lambda x: x[:, 0] ** x[:, 1], np.stack([x, y], axis=1))
    assert max(abs(a - b) / np.spacing(float(b)) for a, b in zip(found.tolist(), truth, strict=True)) <= 32


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("name", CASES)
def test_special_values(name, dtype, processor=None):
    info, ufunc = np.finfo(dtype), OPS[name].numpy
    values = np.array([0, 1, 0.5, 2, 3, 2.5, 1000, info.max, info.tiny, np.inf, np.nan], dtype)
    x = np.stack(np.meshgrid(*[np.concatenate([values, -values])] * ufunc.nin), axis=-1).reshape(-1, ufunc.nin)
    with np.errstate(all="ignore"):
        expected = ufunc(*x.T)
    found = compiled(lambda x: ufunc(*x.T), x, processor)
    np.testing.assert_allclose(found, expected, rtol=64 * info.eps, atol=info.tiny)
    zeros = (expected == 0) & (found == 0)
    np.testing.assert_array_equal(np.signbit(found[zeros]), np.signbit(expected[zeros]))


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("name", ["exp", "ndtri", "arctan"])
def test_the_forms_for_processors_without_avx512(name, dtype, monkeypatch):
    processor = dataclasses.replace(jit.host(), instructions="AVX2", vector_bytes=32, registers=16)
    monkeypatch.setattr(jit, "host", lambda: processor)
    test_error_in_ulp(name, dtype)
    test_special_values(name, dtype)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_the_quantile_where_its_pieces_meet(dtype, processor=None):
    tails = np.outer(2.0 ** -np.arange(2, 22), 1 + np.arange(17) / 16).ravel()
    tails = np.append(tails, np.exp([-6.25, -16]) / 2)  # where the polynomials in log(4u(1 - u)) meet
    halfway = np.outer(2.0 ** -np.arange(2, 18), 1 + (np.arange(512) + 0.5) / 512).ravel()  # farthest from a node
    roots = (1 - np.sqrt(1 - 2 * tails)) / 2  # where u (1 - u) is such a number
    steps = 1 + np.arange(-4, 5) * np.finfo(dtype).eps
    u = np.outer(np.concatenate([tails, halfway, 1 - halfway, roots, 1 - roots]), steps).astype(dtype).ravel()
    found = compiled(lambda x: special.ndtri(x[:, 0]), u[:, None], processor)
    np.testing.assert_allclose(found, special.ndtri(u.astype(float)), rtol=6 * np.finfo(dtype).eps)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_exp_near_the_ends_of_the_floats(dtype, processor=None):
    info = np.finfo(dtype)
    x = np.outer([-1, 1], np.linspace(-3, 40, 4001) - np.log(float(info.tiny))).ravel().astype(dtype)
    with np.errstate(all="ignore"):
        expected = np.array([float(mp.exp(each)) for each in x.tolist()]).astype(dtype)
    found = compiled(lambda x: np.exp(x[:, 0]), x[:, None], processor)
    np.testing.assert_allclose(found, expected, rtol=2 * info.eps, atol=info.smallest_subnormal)
