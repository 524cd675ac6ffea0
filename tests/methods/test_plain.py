"""Monte Carlo, strata, QMC, MISER and control variates."""

import math
import re

import numpy as np
import pytest
from scipy import stats

import gpuint
from gpuint import integrate, problems
from gpuint.problems import finance
from gpuint.problems.general import gaussian_mass
from tests.helpers import assert_covers, cube, quietly


def errors(f, d, truth, method, n, seeds=24):
    with quietly():
        results = [integrate(f, cube(d), method=method, n=n, seed=seed) for seed in range(seeds)]
    return tuple(np.sqrt(np.mean(np.square([(r.value - truth, r.stderr) for r in results]), axis=0)))


@pytest.mark.parametrize(("antithetic", "variance"), [(False, 9.8e-6), (True, 5.9e-7)])
def test_variance_of_the_mean(antithetic, variance):
    result = integrate(lambda x: 1 / (1 + x), (0, 1), method=gpuint.MonteCarlo(antithetic), n=2000, seed=1)
    assert result.stderr**2 == pytest.approx(variance, rel=0.2)
    assert_covers(result, math.log(2))


@pytest.mark.parametrize(("method", "low", "high"), [("mc", 0.25, 0.75), ("stratified", 0.75, 1.25), ("qmc", 1.1, 1.8)])
def test_order_of_convergence(method, low, high):
    coarse, fine = (errors(lambda x: np.exp(x.sum(axis=1)), 2, (math.e - 1) ** 2, method, n)[0] for n in (2**10, 2**16))
    assert low < math.log(coarse / fine, 2**6) < high


@pytest.mark.parametrize(("d", "n"), [(1, 77), (3, 1000), (12, 1000), (60, 1000)])
def test_strata_have_an_honest_variance(d, n):
    true, reported = errors(lambda x: np.exp(x.mean(axis=1)), d, (d * math.expm1(1 / d)) ** d, "stratified", n, 150)
    assert abs(math.log(true / reported)) < 5 / math.sqrt(2 * 150)


def test_miser_beats_plain_points_on_a_narrow_peak():
    centre = np.array([0.3, 0.62, 0.81])
    truth = math.prod(gaussian_mass(400, c) for c in centre)
    variance = math.prod(gaussian_mass(800, c) for c in centre) - truth**2
    true, reported = errors(lambda x: np.exp(-400 * np.sum((x - centre) ** 2, axis=1)), 3, truth, "miser", 2**18, 8)
    assert 3 * max(true, reported) < math.sqrt(variance / 2**18)


@pytest.mark.parametrize("axis", [0, 31, 32, 39])
@pytest.mark.slow
def test_miser_cuts_the_one_axis_of_forty_that_matters(axis, engine):
    """With no cut along it, the error would be sqrt(1 / 12 / n) or more."""
    result = integrate(lambda x: x[:, axis], cube(40), method="miser", n=2**14, seed=1, **engine)
    assert result.stderr < math.sqrt(1 / 12 / 2**14) / 3
    assert_covers(result, 0.5)


@pytest.mark.parametrize("method", ["miser", "vegas"])
def test_no_run_stops_on_fewer_points_than_its_training_took(method):
    """On so few, a heavy tail like watson3's goes unseen."""
    result = problems.get("gauss8").solve(method=method, rtol=0.1, seed=1)
    counted = re.search(r"rests on ([\d,]+) evaluations", result.explain())[1]
    assert int(counted.replace(",", "")) >= result.n_evals / 2


@pytest.mark.slow
def test_a_doubt_about_heavy_tails_does_not_lapse_by_luck():
    """The variance is infinite, yet about one run in 40 ends on a round that alone would raise no doubt."""
    with quietly():
        runs = [integrate(lambda x: x**-0.5, (0, 1), method="mc", rtol=0.05, n=2**18, seed=s) for s in range(600)]
    held = [run for run in runs if any("the interval too narrow" in warning for warning in run.warnings)]
    assert held
    assert all(run.n_evals == 2**18 and not run.converged and not run.reliable for run in held)


def test_the_geometric_control_cuts_the_error_twenty_times(cpu):
    problem, t = problems.get("asian50"), np.arange(1, 51) / 50
    drift, sigma = finance.RATE - finance.VOLATILITY**2 / 2, finance.VOLATILITY

    def geometric(w):
        return np.maximum(100 * np.exp(np.sum(drift * t + sigma * w, axis=1) / 51) - 100, 0)

    mean, variance = math.log(100) + drift * t.sum() / 51, sigma**2 * np.minimum.outer(t, t).sum() / 51**2
    control = geometric, finance.lognormal_call(mean, variance, 100)
    plain, controlled = (problem.solve(method="mc", n=2**15, seed=1, control=c, **cpu) for c in (None, control))
    assert_covers(controlled, problem.value)
    assert plain.stderr > 20 * controlled.stderr


@pytest.mark.parametrize("method", ["mc", "qmc", "stratified"])
def test_a_fitted_control_keeps_the_coverage(method):
    options = {"control": (lambda x: x[:, 0] + x[:, 1], 1.0), "method": method, "n": 512}
    with quietly():
        results = [integrate(lambda x: np.exp(x.sum(axis=1)), cube(2), seed=s, **options) for s in range(300)]
    assert abs(np.mean([r.interval[0] < (math.e - 1) ** 2 < r.interval[1] for r in results]) - 0.95) < 4.5 * 0.0126


def test_a_wrong_known_value_warns():
    with pytest.warns(gpuint.ReliabilityWarning, match="from its known value"):
        integrate(np.exp, (0, 1), control=(lambda x: x, 0.6), method="mc", n=4096, seed=1)


@pytest.mark.parametrize("points", ["sobol", "strata", "random"])
def test_a_tail_by_a_shifted_exponential(points, cpu):
    method = gpuint.Importance(stats.expon(5, 0.2), points)
    result = problems.get("tail5").solve(method=method, rtol=1e-4, seed=1, **cpu)
    assert_covers(result, problems.get("tail5").value)
    assert result.converged


def test_a_proposal_with_light_tails_warns():
    with pytest.warns(gpuint.ReliabilityWarning, match="heavier tails"):
        narrow = gpuint.Importance(gpuint.Normal(0, std=0.3))
        gpuint.expect(np.square, gpuint.Normal(0, std=1), method=narrow, n=2**16, seed=1)
