"""Legal but awkward code: a kernel has NumPy's values, or leaves the work to NumPy."""

import collections
import copy
import dataclasses
import math
import numbers

import numpy as np
import pytest
from scipy import special, stats

import gpuint
from gpuint.errors import Untraceable
from tests.helpers import assert_covers, compiled, cube, quietly

X = np.random.default_rng(0).normal(size=(200, 6))
TABLE = np.array([1.0, 2, 4, 8])
RUN = {"method": "qmc", "n": 2**15, "seed": 1}


def crossings(x):
    return np.diff(np.cumsum(x, axis=1) > 0, axis=1).sum(axis=1)


def clipped(x):
    return np.take(TABLE, np.floor(2 * x).astype(int), mode="clip")


def cleaned(x):
    r = np.log(x)
    np.nan_to_num(r, copy=False, nan=7.0)
    return r


def weighted(x):
    return special.logsumexp(x, axis=1, b=np.arange(6))


def narrow(x):
    return (100 * x).astype(int).astype(np.int8) * np.int8(3) + (x.astype(np.float32) - x) * 1e9


def by_type(x):
    return (
        x * isinstance(x, np.ndarray)
        + (type(x) is np.ndarray)
        + np.isscalar(x)
        + hasattr(x, "__cuda_array_interface__")
    )


def counted_in_a_closure(x):
    total = 0.0

    def add(k):
        nonlocal total
        total = total + x[:, k]

    add(0), add(3)
    return total


def rebinding(x):
    s, worst = math.exp(x[0]), 1.0
    for step in x[1:]:
        before = s
        s *= math.exp(step)
        worst = min(worst, s / before)
    return worst


def truths(x):
    return (math.sin(x[0]) > 0) + (math.sin(x[1]) > 0) + 10 * ((x[0] > 0) + (x[1] > 0))


def first_or_nan(x):
    return max(1.0, np.log(x[0])), min(np.log(x[1]), 0), 1 / np.float64(-max(x[2], 0))


def exact_sum(x):
    return math.fsum([1e20, x[0], -1e20, x[1]])


def by_scalar_type(x):
    kinds = isinstance(x[0], float), type(x[0]) is float, type(float(x[0])) is float, isinstance(x[0], numbers.Real)
    return (
        x[0] + kinds[0] + 2 * kinds[1] + 4 * kinds[2] + 8 * kinds[3] + 16 * np.isscalar(x[1]) + 32 * np.iterable(x[1])
    )


def copies(x):
    other, total = copy.deepcopy(x), np.arange(6.0)
    other *= 2
    total += x
    return other + total


@dataclasses.dataclass(frozen=True)
class Particle:
    mass: float

    def tail(self, x):
        return 0 * np.asarray(x)


class Heavy(Particle):
    @staticmethod
    def tail(x):
        return 5 * np.asarray(x)


MUON, TAU = Particle(105.0), Heavy(1777.0)
BY_PARTICLE, BY_NAME, BASE_TAIL = {MUON: 3.0}, {"muon": MUON, "sum": np.sum}, super(Heavy, TAU).tail
Pair = collections.namedtuple("Pair", "a b")


def with_objects(x):
    same = BY_NAME["muon"] is MUON, BY_NAME["sum"] is np.sum, Particle(105.0) == MUON, type(MUON) is Particle
    return TAU.tail(x) + BASE_TAIL(x) + BY_PARTICLE.get(MUON, 0) + sum(same) + getattr(with_objects, "bonus", 0)


with_objects.bonus = 7


def guarded_cast(x):
    return np.stack(Pair(x, np.where(x > 0, np.floor(np.log(x)).astype(int), 0)), axis=1)


def payoffs(x):
    gains = [max(t - 1, 0) for t in x]
    return np.array(gains) @ np.arange(6.0) + np.mean(gains) + 0.5 * np.sum(gains) + np.clip(gains[0], 0, 1)


def listed_payoffs(x):
    return [max(x[0], 0), max(x[1], 0)]


def decade(x):
    return 10 ** math.floor(math.log10(abs(x[0]))) + (-1) ** math.floor(x[1])


@pytest.mark.parametrize(
    "f", [with_objects, guarded_cast, crossings, clipped, cleaned, weighted, narrow, by_type, counted_in_a_closure]
)
def test_a_batch_has_numpys_values(f):
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(compiled(f, X), f(X.copy()), rtol=1e-13)


@pytest.mark.parametrize(
    "f", [payoffs, listed_payoffs, decade, rebinding, truths, first_or_nan, exact_sum, by_scalar_type, copies]
)
def test_one_point_has_pythons_values(f):
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(compiled(f, X, vectorized=False), [f(x) for x in X.copy()], rtol=1e-13)


def test_functions_that_share_a_variable_go_on_sharing_it():
    state = 0.0

    def remember(x):
        nonlocal state
        state = x[:, 0]

    def f(x):
        remember(x)
        return state

    np.testing.assert_array_equal(compiled(f, X), X[:, 0])


def into_a_plain_array(x):
    buffer = np.arange(6.0)
    np.add(buffer, x[0], out=buffer)
    return buffer.sum()


def behind_an_alias(x):
    alias = total = np.arange(6.0)
    total += x
    return alias.sum()


def stale_on_one_line(x):
    v = np.arange(6.0)
    v = np.add(v, x, out=v) * v
    return v


@pytest.mark.parametrize("f", [into_a_plain_array, behind_an_alias, stale_on_one_line])
def test_an_array_that_f_makes_takes_traced_values(f):
    np.testing.assert_allclose(compiled(f, X, vectorized=False), [f(x) for x in X], rtol=1e-14)


def into_a_foreign_array(x):
    alias = total = np.random.default_rng(0).random(6)
    total += x
    return alias.sum()


def raising(x):
    with np.errstate(invalid="raise"):
        return np.sqrt(x[0])


@pytest.mark.parametrize(
    ("f", "reason"),
    [
        (into_a_foreign_array, "written into a plain array"),
        (lambda x: type(stats.norm)(a=0, b=1, name="norm").pdf(x), "pdf of norm"),
        (raising, "set to raise"),
        (lambda x: x[x > 0].cumsum(), "picked by a mask"),
        (lambda x: np.mean(x, where=x > 0), "where= of mean"),
        (lambda x: special.logsumexp(x, return_sign=True)[0], "return_sign= of logsumexp"),
        (lambda x: x.astype(np.float16), "float16"),
        (lambda x: x.astype(np.float32).cumprod(), "each step to float32"),
        (lambda x: np.add.accumulate(x.astype(np.float32)), "each step to float32"),
        (lambda x: np.interp(x, [1, 0], [0, 1]), "rising order"),
        (lambda x: np.interp(x, [0, np.inf], [0, 1]), "finite knots"),
        (lambda x: stats.kstwo.pdf(x, 3), "kstwo.pdf has no kernel"),
        (lambda x: stats.rv_histogram(([1], [0, 1]), name="norm").pdf(x), "not traced"),
        (lambda x: np.array([max(x[0], 0), max(x[1], 0)]) // 0, "max or min"),
        (lambda x: float(f"{x[0]:.2f}"), "text"),
    ],
)
def test_what_a_kernel_cannot_copy_is_refused(f, reason):
    with pytest.raises(Untraceable, match=reason):
        compiled(f, X, vectorized=False)


def test_a_refusal_that_f_catches_still_ends_the_trace():
    def f(x):
        try:
            loss = [0.0, 0.5][int(x[0] < 0.005)]
        except Exception:
            loss = 0.0
        return 1 - loss

    result = gpuint.integrate(f, cube(3), vectorized=False, **RUN)
    assert_covers(result, 1 - 0.0025)
    assert "loss = [0.0, 0.5][int(x[0] < 0.005)]" in result.explain()


@pytest.mark.parametrize("on_nan", ["raise", "zero"])
def test_an_error_of_math_that_f_relies_on_is_left_to_python(on_nan):
    def f(x):
        try:
            return float(math.sqrt(x[0] - 0.004) > -1)
        except ValueError:
            return 5.0

    assert_covers(gpuint.integrate(f, cube(3), vectorized=False, on_nan=on_nan, **RUN), 0.996 + 0.02)


def test_an_error_of_math_that_f_hides_is_still_raised():
    with pytest.raises(ValueError, match=r"math domain error|expected a"):
        gpuint.integrate(lambda x: max(0.0, math.log(x[0] - 1e-4)), cube(3), vectorized=False, engine="compiled", **RUN)


def test_an_index_out_of_range_counts_only_in_rows_that_a_mask_picks():
    def f(x):
        out, inside = np.zeros(len(x)), x < 4
        out[inside] = TABLE[x[inside].astype(int)]
        return out

    assert_covers(gpuint.integrate(f, (0, 9), engine="compiled", **RUN), 15)


@pytest.mark.parametrize(
    "f",
    [
        lambda x: stats.gamma.pdf(1.0, x - 1e-4),
        lambda x: stats.lognorm.cdf(2.0, x - 1e-4),
        lambda x: stats.bernoulli.pmf(1, x + 1e-4),
        lambda x: stats.uniform.ppf(x - 1e-4),
    ],
)
def test_a_rare_parameter_out_of_range_is_nan(f):
    with quietly(), pytest.raises(gpuint.IntegrandError, match="returned nan"):
        gpuint.integrate(f, (0, 1), engine="compiled", **RUN)


def one_or_three(x):
    try:
        math.log(abs(x[0] - 0.4) - 0.001)
    except ValueError:
        return 3.0
    return 1.0


@pytest.mark.parametrize("engine", ["auto", "arrays"])
def test_a_limit_may_rely_on_an_error(engine):
    result = gpuint.integrate(
        lambda x: 1.0, [(0, 1), (0, one_or_three)], vectorized=False, engine=engine, **RUN | {"n": 2**17}
    )
    assert_covers(result, 1.004)


def test_chains_may_rely_on_an_error():
    density = gpuint.Density(lambda x: math.log(one_or_three(x)), cube(2))
    with quietly():
        result = gpuint.expect(one_or_three, density, vectorized=False, method="metropolis", n=2**16, seed=1)
    assert "left some points to NumPy" in result.explain()
    assert abs(result.value - 1.016 / 1.004) < 0.02
