import array
import math
from functools import partial

import numpy as np
import pandas as pd
import pytest
from astropy.units import Quantity
from scipy import stats

import gpuint
from gpuint import BrownianMotion, Density, Normal, StudentT, expect, integrate
from tests.helpers import assert_covers, quietly

INF, COV = np.inf, np.array([[1, 0.6], [0.6, 2]])
RUN = {"method": "qmc", "n": 2**14, "seed": 1}


def products(x):
    x = x.reshape(len(x), -1)
    return x[:, :, None] * x[:, None, :]


@pytest.mark.parametrize("method", ["qmc", "vegas"])
@pytest.mark.parametrize(
    ("f", "domain", "truth"),
    [
        (lambda x: np.exp(-np.abs(x).sum(axis=1)), [(-INF, INF), (0, INF), (-INF, 0), (1, 0)], 2 / math.e - 2),
        (lambda x: np.prod(x, axis=1), gpuint.Simplex(3), 1 / 720),
        (lambda x: np.exp(-x[:, 1]), [(0, INF), (lambda x: x[:, 0], INF)], 1),
        (lambda x: x[:, 1], [(0, 1), (lambda x: x[:, 0], 0)], -1 / 6),
        (lambda x: x[:, 0] ** 2, [(-1, 1), (0, lambda x: np.sqrt(1 - x[:, 0] ** 2))], math.pi / 8),
    ],
)
def test_regions(f, domain, truth, method, cpu):
    with quietly():
        assert_covers(integrate(f, domain, **RUN | cpu | {"method": method}), truth)


def test_a_volume_beyond_any_float():
    result = integrate(lambda x: np.ones(len(x)), gpuint.Simplex(300), n=64)
    assert result.log_value == pytest.approx(-math.lgamma(301))


@pytest.mark.parametrize("construction", ["auto", "pca", "bridge", "steps"])
@pytest.mark.parametrize("cov", [None, COV])
def test_brownian_covariance(construction, cov, cpu):
    times = np.cumsum(np.linspace(0, 0.1, 21))
    paths, some = BrownianMotion(times, cov, construction), [1, 7, 8, 20]
    result = expect(lambda w: products(w[:, some]), paths, **RUN | cpu | {"method": "mc"})
    assert_covers(result, np.kron(np.minimum.outer(times[some], times[some]), 1 if cov is None else cov))


@pytest.mark.parametrize(
    ("distribution", "second_moments"),
    [
        (Normal([1, 0], COV), COV + np.diag([1, 0])),
        (Normal([0, 0], [[1, 2], [2, 4]]), [[1, 2], [2, 4]]),
        (Normal([1, 1], std=[1, 2]), [[2, 1], [1, 5]]),
        (stats.multivariate_normal([0, 0], COV), COV),
        (StudentT(12, [0, 0], COV), COV * 1.2),
        ([stats.poisson(2), stats.expon()], [[6, 2], [2, 2]]),
    ],
)
def test_second_moments(distribution, second_moments, cpu):
    with quietly():
        assert_covers(expect(products, distribution, **RUN | cpu), np.array(second_moments))


@pytest.mark.parametrize(
    ("distribution", "mean", "variance"),
    [
        (Normal([0, 0], COV), [0, 0], [1, 2]),
        (Normal([0, 3], COV), [0, 3], [1, 2]),
        (BrownianMotion([0, 1, 3]), [0, 0, 0], [0, 1, 3]),
    ],
    ids=["centred", "off centre", "paths"],
)
def test_mirrored_gaussian_pairs(distribution, mean, variance, cpu):
    run = RUN | cpu | {"method": gpuint.MonteCarlo(antithetic=True)}
    with quietly():
        assert expect(lambda x: x, distribution, **run).value == pytest.approx(mean, abs=1e-13)
        assert_covers(expect(np.exp, distribution, **run), np.exp(np.add(mean, np.divide(variance, 2))))


COMMON = [
    *[stats.norm(1, 2), stats.lognorm(0.3), stats.uniform(1, 3), stats.expon(scale=2), stats.gamma(0.7), stats.t(9)],
    *[stats.beta(2, 5), stats.chi2(3), stats.weibull_min(1.5), stats.laplace(1), stats.logistic(), stats.pareto(9)],
    *[stats.poisson(4), stats.binom(10, 0.3), stats.bernoulli(0.2), stats.geom(0.3), stats.nbinom(3, 0.4)],
]


@pytest.mark.parametrize("frozen", COMMON, ids=lambda frozen: frozen.dist.name)
def test_common_distributions_compile(frozen):
    with quietly():
        result = expect(lambda x: np.stack([x, x * x], axis=1), frozen, engine="compiled", **RUN)
    assert_covers(result, np.array([frozen.mean(), frozen.var() + frozen.mean() ** 2]))


def test_any_other_goes_through_its_ppf():
    result = expect(lambda x: x, stats.cosine(0.3), **RUN | {"n": 2**17})
    assert result.engine == "arrays"
    assert_covers(result, 0.3)


@pytest.mark.parametrize("method", ["auto", "mc", "qmc", "vegas", "metropolis"])
def test_a_density_known_up_to_a_constant(method, cpu):
    density = Density(lambda x: 900 + 6 * np.log(np.abs(np.cos(x))), (-2.8, 2.8))
    with quietly():
        assert_covers(expect(np.square, density, **RUN | cpu | {"method": method, "n": 2**16}), 1.96687833866, 1e-11)


def test_the_ratio_has_the_delta_methods_error():
    # Under the density 2x, the variance is the mean of (2x)^2 (x - 2/3)^2.
    result = expect(lambda x: x, Density(np.log, (0, 1)), method="mc", n=10**5, seed=1)
    assert result.stderr**2 * 1e5 == pytest.approx(4 * (1 / 5 - 1 / 3 + 4 / 27), rel=0.03)
    assert "Effective sample size" in result.explain()


@pytest.mark.parametrize(
    "vector", [list, np.array, pd.Series, pd.Index, partial(array.array, "d"), partial(Quantity, unit="m")]
)
def test_two_vectors_could_be_corners_or_limits(vector):
    with pytest.raises(ValueError, match="could mean two things"):
        gpuint.integrate(lambda x: x.prod(axis=1), (vector([1.0, 2.0]), vector([3.0, 5.0])))


def test_corners_from_a_table():
    table = pd.DataFrame({"lower": [1, 2], "upper": [3, 5]}, index=["x", "y"])
    assert_covers(gpuint.integrate(lambda x: x.prod(axis=1), gpuint.Box(table.lower, table.upper), n=1024, seed=1), 42)
