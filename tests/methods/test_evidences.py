"""Posteriors that a Gaussian at the mode fits badly, and integrands that fail far out in a tail."""

import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import special, stats

from gpuint import IntegrandError, ReliabilityWarning, integrate
from tests.helpers import assert_covers, quietly

INF = np.inf
FORGIVEN = "far out in a tail, where its mass had ended"


def space(dim):
    return [(-INF, INF)] * dim


@pytest.mark.parametrize("method", ["auto", "laplace"])
@pytest.mark.parametrize(("dim", "freedom"), [(2, 1.0), (5, 3.0), (10, 5.0)])
@pytest.mark.slow
def test_the_normaliser_of_students_t(dim, freedom, method):
    """With a proposal of lighter tails, nearly every estimate is low."""

    def log_f(x):
        return -(freedom + dim) / 2 * np.log1p(np.sum(x * x, axis=1) / freedom)

    truth = math.lgamma(freedom / 2) - math.lgamma((freedom + dim) / 2) + dim / 2 * math.log(freedom * np.pi)
    results = [integrate(log_f, space(dim), log=True, method=method, n=2**15, seed=seed) for seed in range(8)]
    assert abs(np.mean([(r.log_value - truth) / r.log_stderr for r in results])) < 2
    assert max(r.log_stderr for r in results) < 1e-3


def test_many_skewed_groups():
    counts = np.arange(120) % 3

    def log_f(b):
        return np.sum((counts + 0.5) * b - np.exp(b), axis=1)

    result = integrate(log_f, space(120), log=True, seed=1)
    assert abs(result.log_value - special.gammaln(counts + 0.5).sum()) < 6 * result.log_stderr < 0.003
    assert result.n_evals < 2**19


def test_the_shapes_of_the_axes_on_every_engine(engine):
    shapes = np.array([0.6, 2, 9])
    result = integrate(
        lambda x: np.sum((shapes - 1) * np.log(x) - x, axis=1), [(0, INF)] * 3, log=True, n=2**15, **engine
    )
    assert_covers(result, special.gamma(shapes).prod())
    assert "Chose laplace with the shape of each axis" in result.explain()


@pytest.mark.slow
def test_a_weak_narrow_resonance_beside_a_broad_one():
    peaks = np.array([[1, 0.6, 0.115], [0.01, 9.6, 3e-4]]).T

    def f(s):
        return np.sum(peaks[0] * peaks[2] / ((s[:, None] - peaks[1]) ** 2 + peaks[2] ** 2), axis=1)

    truth = peaks[0] @ (np.arctan((25 - peaks[1]) / peaks[2]) + np.arctan(peaks[1] / peaks[2]))
    assert integrate(f, (0, 25)).value == pytest.approx(truth, rel=1e-3)
    for seed in range(4):
        result = integrate(f, (0, 25), method="laplace", n=2**17, seed=seed)
        assert "Found 2 modes" in result.explain() and result.value == pytest.approx(truth, rel=2e-3)


def test_a_small_ring_on_a_large_one():
    r = 1e-9

    def log_f(p):
        large = -0.5 * ((np.hypot(p[:, 0], p[:, 1]) - r) / (0.2 * r)) ** 2 - math.log(0.2 * r)
        small = -0.5 * ((np.hypot(p[:, 0] + r, p[:, 1]) - r / 20) / (0.01 * r)) ** 2 - math.log(0.01 * r)
        return np.logaddexp(large, small + math.log(20))

    with quietly():
        result = integrate(log_f, [(-1, 1)] * 2, log=True, n=2**18, seed=1, engine="arrays")
    assert result.value == pytest.approx(2 * (2 * np.pi) ** 1.5 * r, rel=0.02)


def test_a_funnel_is_named_with_its_remedy():
    """Rubin's eight schools, centred. With the effects and their mean integrated out, one axis is left."""
    y, sd = np.array([28, 8, -3, 7, -1, 1, 18, 12.0]), np.array([15, 10, 16, 11, 9, 11, 10, 18.0])

    def log_joint(x):
        mu, tau, theta = x[:, :1], x[:, 1:2], x[:, 2:]
        groups = -0.5 * ((theta - mu) / tau) ** 2 - np.log(tau) - 0.5 * ((y - theta) / sd) ** 2
        return groups.sum(axis=1) - mu[:, 0] ** 2 / 50 - np.log1p(tau[:, 0] ** 2 / 25)

    tau = np.linspace(0.05, 99.95, 1000)
    marginal = [stats.multivariate_normal(cov=25 + np.diag(sd**2 + t * t)).pdf(y) / (1 + t * t / 25) for t in tau]
    truth = math.log(0.1 * sum(marginal) * 5 * sd.prod()) + 8.5 * math.log(2 * np.pi)
    with pytest.warns(ReliabilityWarning) as caught:
        result = integrate(log_joint, [(-INF, INF), (0, INF), *space(8)], log=True, n=2**19, seed=1, engine="arrays")
    assert "non-centred" in str(caught[0].message) and abs(result.log_value - truth) < 1


def test_no_message_advises_log_where_it_is_set():
    with pytest.raises(IntegrandError, match="subtract a constant") as caught:
        integrate(lambda x: 1e21 * (1 + x), (0, 1), log=True, method="qmc")
    assert "log=True" not in str(caught.value)


def test_infinity_times_zero_far_out(engine):
    result = integrate(
        lambda x: np.cosh(x) * np.sinh(x) * np.exp(-np.cosh(x)), (0, INF), method="qmc", n=2**14, **engine
    )
    assert_covers(result, 2 / math.e)
    assert FORGIVEN in result.explain()


def test_a_logarithm_that_overflows_far_out(cpu):
    counts = np.array([3.0, 8, 20])
    result = integrate(lambda b: stats.poisson.logpmf(counts, np.exp(b)).sum(axis=1), space(3), log=True, **cpu)
    assert_covers(result, 1 / counts.prod())


def test_math_that_raises_far_out_on_an_executor():
    with ThreadPoolExecutor(1) as pool:
        options = {"method": "qmc", "n": 2**13, "vectorized": False, "executor": pool}
        result = integrate(lambda x: x**3 / (math.exp(x) - 1), (0, INF), **options)
    assert_covers(result, np.pi**4 / 15)
    assert FORGIVEN in result.explain()


@pytest.mark.parametrize(
    ("f", "limits"),
    [
        (lambda x: np.sqrt(9 - x) * np.exp(-x), (0, INF)),
        (lambda x: np.exp(-x * x) * np.sqrt(x), (-INF, INF)),
        (lambda x: np.exp(-x * x) + np.exp(2000 - (x - 300) ** 2), (0, INF)),
        (lambda x: np.exp(x) / np.exp(x) / (1 + x * x), (0, INF)),
        (lambda x: np.where(x < 1, 0, np.nan), (0, INF)),
        (lambda x: np.exp(-200 * x) * np.sqrt(0.9 - x), (0, 1)),
    ],
    ids=["at an edge", "on one side", "on a far peak", "in a heavy tail", "all that is not zero", "in a finite box"],
)
def test_a_failure_where_there_may_be_mass_still_raises(f, limits, cpu):
    with pytest.raises(IntegrandError, match=r"f returned (nan|inf)"):
        integrate(f, limits, method="qmc", n=2**15, seed=1, **cpu)
