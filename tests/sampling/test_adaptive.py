import numpy as np
import pytest
from scipy import stats

from gpuint import Density, IntegrandError, Normal, sample

LINE, HALF_LINE = (-np.inf, np.inf), (0, np.inf)
RARE = 1e-6  # a p-value that any seed would pass


def bell(x):
    return -x * x / 2


LAWS = {
    "normal": (bell, LINE, stats.norm()),
    "far and narrow": (lambda x: bell((x - 1e6) / 1e-4), LINE, stats.norm(1e6, 1e-4)),
    "wide": (lambda x: bell(x / 1e30), LINE, stats.norm(0, 1e30)),
    "in a vast range": (bell, (-1e200, 1e200), stats.norm()),
    "with a large constant": (lambda x: bell(x) - 1e9, LINE, stats.norm()),
    "underflowing": (lambda x: np.log(np.exp(bell(x - 300))), LINE, stats.norm(300)),
    "tail": (bell, (40, np.inf), stats.truncnorm(40, np.inf)),
    "gamma": (lambda x: 2 * np.log(x) - x, HALF_LINE, stats.gamma(3)),
    "beta": (lambda x: 0.2 * np.log(x) + 9 * np.log1p(-x), (0, 1), stats.beta(1.2, 10)),
    "straight": (lambda x: 3 * x, (-np.inf, 0), stats.weibull_max(1, scale=1 / 3)),
    "flat": (np.zeros_like, (2, 5), stats.uniform(2, 3)),
    "kinked": (lambda x: -np.abs(x - 0.3), LINE, stats.laplace(0.3)),
    "gumbel": (lambda x: -x - np.exp(-x), LINE, stats.gumbel_r()),
    "smaller support": (stats.expon(7.3).logpdf, LINE, stats.expon(7.3)),
    "one column": (lambda x: bell(x[:, 0]), [LINE], stats.norm()),
    "named": (lambda x: bell(x["a"]), {"a": LINE}, stats.norm()),
}


@pytest.mark.parametrize("name", LAWS)
def test_against_the_distribution_function(name):
    log_density, domain, law = LAWS[name]
    draws = sample(Density(log_density, domain), 20_000, "ars", seed=1)
    assert draws.shape == (20_000, 1)
    assert stats.kstest(draws[:, 0], law.cdf).pvalue > RARE


def test_the_squeeze_spares_evaluations_and_the_tails_are_right():
    counts = []
    draws = sample(Density(lambda x: counts.append(len(x)) or bell(x), LINE), 500_000, "ars", seed=1)
    assert sum(counts) < 2000
    assert stats.binomtest(int(np.sum(np.abs(draws) > 3.5)), len(draws), 2 * stats.norm.sf(3.5)).pvalue > RARE


def test_a_seed_repeats_with_or_without_a_timeout():
    density = Density(bell, LINE)
    np.testing.assert_array_equal(sample(density, 9, "ars", 1), sample(density, 9, "ars", 1, timeout=1000))
    assert sample(density, 0, "ars").shape == (0, 1)


@pytest.mark.parametrize(
    ("log_density", "domain"),
    [
        (stats.cauchy.logpdf, LINE),
        (stats.t(100).logpdf, LINE),
        (stats.gamma(0.5).logpdf, HALF_LINE),
        (stats.lognorm(0.3).logpdf, HALF_LINE),
        (lambda x: np.logaddexp(bell(x + 2), bell(x - 2)), LINE),
        (lambda x: np.logaddexp(bell(x), bell(x - 200)), LINE),
        (lambda x: np.where(np.abs(x) < 0.2, -np.inf, 0), (-1, 1)),
    ],
)
def test_what_is_not_log_concave_is_refused_even_for_one_draw(log_density, domain):
    with pytest.raises(ValueError, match="not log-concave"):
        sample(Density(log_density, domain), 1, "ars", seed=1)


@pytest.mark.parametrize(
    ("log_density", "domain", "options", "message"),
    [
        (lambda x: x / 8, HALF_LINE, {}, "does not fall toward inf"),
        (np.zeros_like, LINE, {}, "does not fall toward -inf"),
        (lambda x: np.full_like(x, -np.inf), LINE, {}, "finite at none"),
        (lambda x: bell((x - 1) * 1e20), LINE, {}, "too narrow"),
        (lambda x: bell(x) + 1e14, LINE, {}, "rounding hides"),
        (bell, (1, 1), {}, "no volume"),
        (bell, [LINE] * 2, {}, "one variable"),
        (bell, Normal(0, std=1), {}, "one variable on a range"),
        (bell, LINE, {"proposal": stats.norm()}, "a proposal needs"),
        (bell, LINE, {"engine": "compiled"}, "on the host"),
        (bell, LINE, {"device": "cuda"}, "on the host"),
        (bell, LINE, {"timeout": -1}, "timeout is -1"),
    ],
)
def test_other_refusals(log_density, domain, options, message):
    with pytest.raises(ValueError, match=message):
        sample(Density(log_density, domain), 10, "ars", seed=1, **options)


def test_nan_is_reported_with_its_point():
    with pytest.raises(IntegrandError, match="log_density returned nan at x"):
        sample(Density(lambda x: np.where(x > 3, np.nan, bell(x)), LINE), 10, "ars", seed=1)


@pytest.mark.parametrize("method", ["auto", "rejection", "metropolis", "ars"])
def test_a_timeout_raises(method):
    with pytest.raises(TimeoutError, match="before 10,000,000 draws"):
        sample(Density(bell, LINE), 10**7, method, seed=1, timeout=1e-3)
