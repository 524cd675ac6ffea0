import math

import numpy as np
import pytest
from scipy import stats

import gpuint
from gpuint import Density, sample

BETA = Density(lambda x: 2 * np.log(x) + 9 * np.log1p(-x), (0, 1))
RARE = 1e-5  # a p-value that any seed would pass
METHODS = pytest.mark.parametrize("method", ["auto", "rejection", "metropolis"])


@METHODS
def test_beta(method):
    draws = sample(BETA, 20_000, method, seed=1)
    assert draws.shape == (20_000, 1)
    assert stats.kstest(draws[:, 0], stats.beta(3, 10).cdf).pvalue > RARE


@METHODS
def test_cos6(method):
    def mass(x):
        return 60 * x + 45 * np.sin(2 * x) + 9 * np.sin(4 * x) + np.sin(6 * x)

    draws = sample(Density(lambda x: 6 * np.log(np.abs(np.cos(x))), (-2.8, 2.8)), 20_000, method, seed=1)
    assert stats.kstest(draws[:, 0], lambda x: 0.5 + mass(x) / mass(2.8) / 2).pvalue > RARE


@METHODS
def test_a_correlated_normal(method):
    whiten = np.linalg.inv(np.linalg.cholesky(0.9 ** np.abs(np.subtract.outer(range(10), range(10))))).T
    density = Density(lambda x: -np.sum(((x - 2) @ whiten) ** 2, axis=1) / 2, [(-np.inf, np.inf)] * 10)
    z = (sample(density, 5000, method, seed=1) - 2) @ whiten
    assert stats.kstest(z.ravel(), "norm").pvalue > RARE
    assert stats.kstest(np.sum(z * z, axis=1), stats.chi2(10).cdf).pvalue > RARE


def test_a_users_bound_is_never_clipped():
    top = math.exp(BETA.log_density(2 / 11))
    draws = sample(BETA, 5000, proposal=stats.uniform(), bound=top, seed=1)
    assert stats.kstest(draws[:, 0], stats.beta(3, 10).cdf).pvalue > RARE
    with pytest.raises(ValueError, match="bound is too low: at x"):
        sample(BETA, 5000, proposal=stats.uniform(), bound=0.9 * top, seed=1)


def test_a_spike_found_late_gets_its_share():
    density = Density(lambda x: np.where(np.abs(x - 0.3) < 2e-5, math.log(50), 0.0), (0, 1))
    draws = sample(density, 300_000, proposal=stats.uniform(), seed=1)
    assert stats.binomtest(int(np.sum(np.abs(draws - 0.3) < 2e-5)), 300_000, 0.002 / 1.002).pvalue > RARE


def test_chains_stuck_in_two_modes_warn():
    def log_density(x):
        return np.logaddexp(*(-np.sum((x - c) ** 2, axis=1) * 500 for c in (-3, 3)))

    density = Density(log_density, [(-np.inf, np.inf)] * 4)
    with pytest.warns(gpuint.ReliabilityWarning, match="not mixed"):
        assert not gpuint.expect(lambda x: x[:, 0], density, method="metropolis", n=2**20, seed=1).reliable
    with pytest.warns(gpuint.ReliabilityWarning, match="not mixed"):
        sample(density, 100, "metropolis", seed=1)
