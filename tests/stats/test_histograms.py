import numpy as np
import pytest
from scipy import stats

import gpuint
from gpuint import Histogram, integrate, problems
from tests.helpers import cube, quietly

METHODS = ["mc", gpuint.MonteCarlo(True), "qmc", "stratified", "vegas", "miser", "auto", "laplace", "quadrature"]


def test_radial_bins_follow_the_chi_distribution():
    problem, edges = problems.get("peak4"), np.linspace(0.02, 0.3, 101)
    radius = Histogram(lambda x: np.linalg.norm(x - 0.5, axis=1), edges)
    filled = problem.solve(method="vegas", n=2**20, seed=1, histograms=[radius]).histograms[0]
    pulls = (filled.values - (np.pi / 100) ** 2 * np.diff(stats.chi(4, scale=200**-0.5).cdf(edges))) / filled.stderr
    assert np.abs(pulls).max() < 8
    assert 0.6 < pulls.std() < 1.6


@pytest.mark.parametrize("method", METHODS, ids=str)
def test_bins_add_up_and_leave_the_total_alone(method, cpu):
    wanted = [Histogram(lambda x: x[:, 0], [0.1, 0.2, 0.7]), Histogram(lambda x: x[:, 1], np.linspace(0, 1, 5))]
    with quietly():
        plain, result = (
            integrate(lambda x: 2 * x[:, 0], cube(2), method=method, n=2**15, seed=1, histograms=h, **cpu)
            for h in ([], wanted)
        )
    assert (result.value, result.stderr) == (plain.value, plain.stderr)
    for filled, truth in zip(result.histograms, ([0.03, 0.45], 0.25), strict=True):
        assert filled.values.sum() + filled.underflow[0] + filled.overflow[0] == pytest.approx(result.value, rel=1e-12)
        assert method == "quadrature" or np.all(np.abs(filled.values - truth) <= 6 * filled.stderr + 1e-14)


@pytest.mark.parametrize("method", [*METHODS[:2], "stratified"], ids=str)
def test_a_bin_has_the_error_of_its_own_integral(method):
    options = {"method": method, "n": 4096, "seed": 1}
    with quietly():
        filled = integrate(np.exp, (0, 1), histograms=[Histogram(np.sin, [0.2, 0.6])], **options).histograms[0]
        alone = integrate(lambda x: np.exp(x) * (np.sin(x) >= 0.2) * (np.sin(x) < 0.6), (0, 1), **options)
    assert (filled.values[0], filled.stderr[0]) == pytest.approx((alone.value, alone.stderr), rel=1e-6)


def test_replicates_that_tie_at_an_edge_keep_an_error():
    edges = np.sort(np.random.default_rng(1).random(200))
    filled = integrate(np.exp, (0, 1), method="qmc", n=2**18, seed=1, histograms=[Histogram(np.abs, edges)]).histograms[
        0
    ]
    assert np.all(np.abs(filled.values - np.diff(np.exp(edges))) < 8 * filled.stderr)


def test_a_nan_observable_is_an_error(cpu):
    with pytest.raises(gpuint.IntegrandError, match="observable returned nan"):
        integrate(np.exp, (0, 1), histograms=[Histogram(lambda x: np.log(x - 0.01), [0, 1])], **cpu)
