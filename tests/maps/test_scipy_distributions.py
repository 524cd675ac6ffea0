"""Every kind of distribution in `scipy.stats`, wherever one is taken."""

import math
import multiprocessing
import pickle
from concurrent.futures import ProcessPoolExecutor

import mpmath
import numpy as np
import pytest
from scipy import stats
from scipy.special import log_ndtr, poch, zeta

import gpuint
from gpuint import Density, Importance, Multichannel, expect, integrate
from gpuint.compiler.primitives import Table
from gpuint.maps.base import digest
from gpuint.maps.marginals import Marginals
from gpuint.maps.marginals.laws import law_of
from gpuint.points.unit import Unit
from tests.helpers import assert_covers, kept_by_kernel, quietly

RUN = {"method": "mc", "n": 2**13, "seed": 1}
N = stats.Normal


class InverseSquare(stats.rv_discrete):
    def _pmf(self, k):
        return 6 / (math.pi * k) ** 2


class Counts(stats.rv_discrete):
    """Poisson's, as it is in a book: NaN far out."""

    def _pmf(self, k, mu):
        return np.exp(-mu) * mu**k / np.vectorize(lambda k: float(mpmath.factorial(k)))(k)


class Ramp(stats.rv_continuous):
    """With a constructor of its own, so it cannot be frozen."""

    def __init__(self, top):
        super().__init__(a=0, b=top)

    def _cdf(self, x):
        return (x / self.b) ** 2

    def _ppf(self, q):
        return self.b * np.sqrt(q)


class Parabola:
    __make_distribution_version__ = "1.16.0"
    parameters, support = {"top": (0, np.inf)}, (0, "top")

    def pdf(self, x, *, top):
        return 3 * x**2 / top**3


def made(family, **parameters):
    return stats.make_distribution(family)(**parameters)


def hazard(z):
    return math.exp(-z * z / 2 - log_ndtr(-z)) / math.tau**0.5


# Each with its mean and variance.
LAWS = {
    "Normal": (lambda: N(mu=1, sigma=2), 1, 4),
    "standard": (N, 0, 1),
    "Uniform": (lambda: stats.Uniform(a=1, b=4), 2.5, 0.75),
    "Logistic": (stats.Logistic, 0, math.pi**2 / 3),
    "Binomial": (lambda: stats.Binomial(n=10, p=0.3), 3, 2.1),
    "made": (lambda: made(stats.gamma, a=3), 3, 3),
    "made with no isf": (lambda: made(stats.truncexpon, b=50), 1, 1),
    "made with a ppf alone": (lambda: made(stats.powerlaw, a=2), 2 / 3, 1 / 18),
    "made discrete": (lambda: made(stats.poisson, mu=3), 3, 3),
    "made from a pmf": (lambda: made(stats.betabinom, n=10, a=2, b=3), 4, 6),
    "made with two tails": (lambda: made(stats.skellam, mu1=2, mu2=3), -1, 5),
    "made from a pdf": (lambda: made(Parabola(), top=2), 1.5, 0.15),
    "shifted": (lambda: 1 - 2 * made(stats.gamma, a=3), -5, 12),
    "shifted with no isf": (lambda: 2 * made(stats.arcsine) + 1, 2, 0.5),
    "truncated": (lambda: stats.truncate(N(mu=1, sigma=2), lb=1), 1 + 2 * hazard(0), 4 - 8 / math.pi),
    "truncated far up": (lambda: stats.truncate(N(), lb=10), hazard(10), 1 + hazard(10) * (10 - hazard(10))),
    "truncated far down": (lambda: stats.truncate(N(), ub=-40), -hazard(40), 1 + hazard(40) * (40 - hazard(40))),
    "mixed": (lambda: stats.Mixture([N(mu=-2, sigma=1), N(mu=2, sigma=2)], weights=[0.25, 0.75]), 1, 6.25),
    "exp": (lambda: stats.exp(N(mu=1, sigma=0.2)), math.exp(1.02), math.expm1(0.04) * math.exp(2.04)),
    "folded": (lambda: abs(stats.Uniform(a=-2, b=2)), 1, 1 / 3),
    "order": (lambda: stats.order_statistic(stats.Uniform(a=0, b=1), r=2, n=4), 0.4, 0.04),
    "histogram": (lambda: stats.rv_histogram(([1, 0, 3], [0, 1, 2, 3]), name="norm"), 2, 5 / 6),
    "values": (lambda: stats.rv_discrete(values=([2.1, 0.1, 7], [0.75, 0.25, 0])), 1.6, 0.75),
    "unfrozen": (lambda: stats.expon, 1, 1),
    "own constructor": (lambda: Ramp(3), 2, 0.5),
    "own pmf": (lambda: Counts()(30, loc=0.1), 30.1, 30),
    "poisson_binom": (lambda: stats.poisson_binom([0.2, 0.5, 0.9], loc=1), 2.6, 0.5),
    "long poisson_binom": (lambda: stats.poisson_binom([0.2, 0.5] * 50), 35, 20.5),
    "zipf": (lambda: stats.zipf(6), zeta(5) / zeta(6), zeta(4) / zeta(6) - (zeta(5) / zeta(6)) ** 2),
    "wide betabinom": (lambda: stats.betabinom(10**5, 1, 1), 5e4, ((10**5 + 1) ** 2 - 1) / 12),
    "yulesimon": (lambda: stats.yulesimon(6), 1.2, 0.36),
}


def moments(mean):
    return lambda x: np.stack([x, (x - mean) ** 2], axis=1)


@pytest.mark.parametrize("name", LAWS)
def test_mean_and_variance(name):
    make, mean, variance = LAWS[name]
    with quietly():
        result = expect(moments(mean), make(), **RUN)
    assert_covers(result, np.array([mean, variance]))
    assert not any("the check for" in message for message in result.warnings)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_tables_and_formulas_run_on_every_engine(engine, dtype):
    names = ["Normal", "Uniform", "Binomial", "shifted", "mixed", "values", "poisson_binom", "zipf"]
    with quietly():
        result = expect(lambda x: x, [LAWS[name][0]() for name in names], dtype=dtype, **RUN | engine)
    assert_covers(result, np.array([LAWS[name][1] for name in names]))


PRIORS = [
    *[stats.halfnorm(1, 2), stats.halfcauchy(scale=5), stats.truncnorm(0, 3), stats.truncnorm(40, np.inf)],
    *[stats.exponnorm(1.5), stats.invgauss(0.5), stats.skewnorm(4), stats.vonmises(2, 1), stats.f(3, 7)],
    *[stats.triang(0.3), stats.genextreme(-0.2), stats.genpareto(0.2), stats.gamma(0.1), stats.geom(1e-5)],
    stats.randint(0, 10**6),
]


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_kernel_draws_scipys_quantiles(dtype):
    u, marginals = (np.array([2**-9, 2**-3, 0.5, 0.875, 1 - 2**-9]) + 2**-20).astype(dtype), Marginals(PRIORS)

    def function(table, at):
        shares = table.at(at.index)[:, None] + np.zeros(len(PRIORS), dtype)
        return {"x": marginals(Unit(shares, 1 - shares)).x}

    found = kept_by_kernel(function, Table(u), [0, 0, len(u)], dtype)["x"]
    expected = np.transpose([prior.ppf(u.astype(float)) for prior in PRIORS])
    np.testing.assert_allclose(found, expected, rtol=1e-9 if dtype == "float64" else 1e-4)


@pytest.mark.parametrize(("alpha", "how"), [((2, 0.5, 4), "compiled"), ((0.1, 0.05), "arrays")])
def test_dirichlet(alpha, how):
    """The moment of order 0.01 sees whether a small coordinate is rounded to 0."""
    law = stats.dirichlet(alpha)
    with quietly():
        result = expect(lambda x: np.hstack([x, x**0.01]), law, engine=how, device="cpu", **RUN)
    assert_covers(result, np.append(law.mean(), poch(alpha, 0.01) / poch(sum(alpha), 0.01)))


@pytest.mark.parametrize("name", LAWS)
def test_a_pickle_is_the_same_distribution(name):
    law, u = law_of(LAWS[name][0]()), np.array([[0.1], [0.6], [0.7], [0.95]])
    copy, x = pickle.loads(pickle.dumps(law)), law.place(u, 1 - u)
    assert np.array_equal(copy.place(u, 1 - u), x)
    assert np.array_equal(copy.log_density(x), law.log_density(x))


def test_workers_draw_from_the_same_distributions():
    names = ["truncated", "made", "poisson_binom", "histogram"]
    proposal = [stats.truncate(N(mu=1, sigma=3), lb=0), made(stats.gamma, a=2.5), stats.Binomial(n=4, p=0.6)]
    options = RUN | {"method": Importance([*proposal, stats.Uniform(a=0, b=3)]), "engine": "arrays"}
    laws = [LAWS[name][0]() for name in names]
    with quietly(), ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        there, here = (expect(lambda x: x, laws, executor=executor, **options) for executor in (pool, None))
    assert np.array_equal(there.value, here.value)
    assert_covers(there, np.array([LAWS[name][1] for name in names]))


@pytest.mark.parametrize("a", [1.2, 2, 3])
def test_zipf_has_its_whole_tail(a):
    """By Hurwitz's zeta function, the mass above k."""
    rest = np.geomspace(0.9, 1e-40, 500)
    k = law_of(stats.zipf(a)).place(1 - rest, rest)
    assert (zeta(a, k + 1) / zeta(a) <= rest * (1 + 1e-9)).all() and (zeta(a, k) / zeta(a) > rest * (1 - 1e-9)).all()


@pytest.mark.parametrize(
    ("law", "truth"),
    [
        (stats.zipf(3), zeta(4) / zeta(3)),
        (stats.zipf(1.1), zeta(2.1) / zeta(1.1)),
        (made(stats.zipf, a=3), zeta(4) / zeta(3)),
        (InverseSquare(a=1), zeta(3) / zeta(2)),
        (stats.betanbinom(1, 1, 1, loc=1), zeta(2) - 1),  # 1 / (k (k + 1))
        (stats.yulesimon(1), zeta(2) - 1),
    ],
    ids=["zipf", "no mean", "made", "own", "betanbinom", "yulesimon"],
)
def test_heavy_discrete_tails(law, truth, tmp_path):
    result = expect(lambda k: 1 / k, law, checkpoint=tmp_path / "run", **RUN)
    assert_covers(result, truth)
    assert result.reliable


@pytest.mark.parametrize("frozen", [stats.yulesimon(1.5), stats.skellam(4e9, 4e9 + 1e4)], ids=["one tail", "two"])
def test_a_search_finds_the_quantile(frozen):
    u = np.array([1e-6, 0.01, 0.3, 0.5001, 0.77, 0.9999])
    k = law_of(frozen).place(u, 1 - u)
    assert (frozen.cdf(k) >= u).all() and (frozen.cdf(k - 1) < u).all()


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_atoms_that_are_not_whole_have_a_proposal(dtype, cpu):
    even = stats.rv_discrete(values=([0.1, 2.1, 5.3], [1 / 3] * 3))
    assert_covers(
        expect(lambda x: x, LAWS["values"][0](), dtype=dtype, **RUN | cpu | {"method": Importance(even)}), 1.6
    )


@pytest.mark.parametrize("name", ["Normal", "mixed", "shifted with no isf", "histogram", "own constructor"])
@pytest.mark.parametrize("role", [Importance, lambda law: Multichannel([law, stats.uniform(2, 1)])])
def test_as_a_proposal(name, role):
    method = role(LAWS[name][0]())
    assert_covers(integrate(np.square, (2, 2.5), **RUN | {"method": method}), (2.5**3 - 8) / 3)


def test_two_unfrozen_marginals_are_no_transform_and_density():
    method = Multichannel([[stats.expon, stats.expon]])
    result = integrate(lambda x: np.exp(-2 * x.sum(axis=1)), [(0, np.inf)] * 2, **RUN | {"method": method})
    assert_covers(result, 0.25)


@pytest.mark.parametrize("name", ["Uniform", "mixed", "histogram"])
def test_draws(name):
    x = gpuint.sample(Density(np.log, (2, 3)), 2000, seed=1, proposal=LAWS[name][0](), engine="arrays")
    assert stats.kstest(x[:, 0], lambda x: (x**2 - 4) / 5).pvalue > 1e-6


def test_as_a_prior():
    prior = 2 * N() + 1
    assert_covers(expect(lambda x: x, Density(lambda x: -((x - 6) ** 2) / 2, prior), n=2**14, seed=1), 5)
    start = {"method": gpuint.Laplace(3), "n": 2**14, "seed": 1, "log": True}
    assert_covers(expect(lambda x: -((x - 6) ** 2) / 2, prior, **start), math.exp(-2.5) / 5**0.5)


@pytest.mark.parametrize(
    "make",
    [
        lambda p: N(mu=p, sigma=1),
        lambda p: stats.Mixture([N(), N(mu=3, sigma=1)], weights=[p, 1 - p]),
        lambda p: stats.Binomial(n=1, p=p),
        lambda p: stats.rv_histogram(([p, 1 - p], [0, 1, 2])),
        lambda p: stats.poisson_binom([p] * 100),
    ],
    ids=["Normal", "mixed", "Binomial", "histogram", "poisson_binom"],
)
def test_a_checkpoint_knows_its_distribution(make, tmp_path):
    options = RUN | {"checkpoint": tmp_path / "run"}
    first, again = (expect(np.cos, make(0.3), **options) for _ in range(2))
    assert first.value == again.value
    with pytest.raises(ValueError, match="another domain"):
        expect(np.cos, make(0.31), **options)


@pytest.mark.parametrize("frozen", [stats.t(5), stats.poisson(3, 1), stats.zipf(2, 1), stats.betabinom(9, 1, 1)])
def test_stored_files_name_a_frozen_distribution_by_its_ppf(frozen):
    assert digest([frozen.ppf([0.003, 0.1, 0.3, 0.55, 0.8, 0.997])]) in Marginals(frozen).signature()


class Half(InverseSquare):
    def _pmf(self, k):
        return super()._pmf(k) / 2


@pytest.mark.parametrize(
    ("given", "error", "message"),
    [
        (stats.gamma, TypeError, r"freeze it, as in gamma\(a\)"),
        (N, TypeError, "with its parameters"),
        (N(mu=[0, 1], sigma=1), ValueError, "a list of distributions"),
        (N(mu=0, sigma=-1), ValueError, "valid numbers"),
        (stats.poisson_binom([[0.2, 0.5], [0.1, 0.3]]), ValueError, "a list of distributions"),
        ([N(), (0, 1)], TypeError, r"distribution\[1\] is \(0, 1\)"),
        (Half(a=1), ValueError, r"sum to 0\.4999"),
    ],
)
def test_refusals(given, error, message):
    with pytest.raises(error, match=message):
        expect(np.cos, given)


@pytest.mark.parametrize("given", [N(), Ramp(1), [stats.expon, stats.expon]])
def test_a_distribution_is_no_region(given):
    with pytest.raises(TypeError, match="call expect"):
        integrate(np.cos, given)
