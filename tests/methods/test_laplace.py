import math

import numpy as np
import pytest
from scipy import optimize, special, stats

import gpuint
from gpuint import Laplace, integrate, laplace_approximation, problems
from tests.helpers import assert_covers, is_traced, quietly

LINE, GLMM, LOG_TAU = (-np.inf, np.inf), problems.get("glmm"), math.log(2 * math.pi)


def test_the_approximation_for_a_mixed_model():
    assert laplace_approximation(GLMM.f, GLMM.domain).log_value == pytest.approx(-68.4865688, abs=1e-6)


def test_the_approximation_cut_to_an_interval():
    fit = laplace_approximation(stats.gamma(3, scale=4).logpdf, (7, 9))
    assert (fit.mode, fit.value) == pytest.approx((8, 0.134633704), rel=2e-7)


@pytest.mark.parametrize("exact", [False, True])
def test_scales_that_differ_by_a_million(exact):
    scales, centre = np.array([1e-3, 1, 1e3]), np.array([0.01, -3, 5000])
    cov = (0.5 + 0.5 * np.eye(3)) * np.outer(scales, scales)
    precision = np.linalg.inv(cov)
    given = {"gradient": lambda x: precision @ (centre - x), "hessian": lambda x: -precision} if exact else {}
    fit = laplace_approximation(
        lambda x: -np.sum((x - centre) @ precision * (x - centre), axis=1) / 2, [LINE] * 3, **given
    )
    np.testing.assert_allclose(fit.mode, centre, rtol=1e-6)
    np.testing.assert_allclose(fit.cov, cov, rtol=1e-5)
    assert fit.log_value == pytest.approx(np.linalg.slogdet(2 * np.pi * cov)[1] / 2, abs=1e-5)


@pytest.mark.parametrize(
    ("log_f", "domain", "message"),
    [
        (lambda x: -(x[:, 0] ** 2), [LINE] * 2, "flat"),
        (lambda x: x[:, 1] ** 2 - x[:, 0] ** 2, [LINE] * 2, "does not hold"),
        (lambda x: -np.abs(x - 1), LINE, "kink"),
        (lambda x: -(x**4), LINE, "flat"),
        (lambda x: -x, (0, np.inf), "boundary"),
    ],
)
def test_what_is_no_smooth_peak_is_refused(log_f, domain, message):
    with pytest.raises(ValueError, match=message):
        laplace_approximation(log_f, domain)


def two_modes(x):
    return np.logaddexp(-np.sum((x - 4) ** 2, axis=1) / 2, -np.sum((x + 4) ** 2, axis=1) * 2)


def test_a_second_mode_warns_or_is_mixed_in():
    with pytest.warns(gpuint.ReliabilityWarning, match="another mode"):
        laplace_approximation(two_modes, [LINE] * 2)
    assert_covers(integrate(two_modes, [LINE] * 2, log=True, method="laplace", n=2**16, seed=1), 2.5 * math.pi)


def log_bell(x, centre, std):
    return -np.sum((x - centre) ** 2, axis=1) / (2 * std**2) - x.shape[1] * math.log(std * math.sqrt(2 * math.pi))


def test_a_light_tailed_mode_leaves_a_heavy_tail_to_its_neighbour():
    def f(x):
        return np.prod(2 / (np.pi * (1 + (x + 2) ** 2) ** 2), axis=1) + np.exp(log_bell(x, 2, 0.7))

    result = integrate(f, [LINE] * 3, method="laplace", n=2**17, seed=1)
    assert_covers(result, 2)
    assert result.reliable and result.stderr < 5e-4


@pytest.mark.parametrize(
    "modes", [[(-2.3, 1), (0, 1), (2.3, 1)], [(0, 1), (np.array([6, -6, 6, 0]), 0.7)]], ids=["in a row", "far out"]
)
def test_modes_away_from_the_highest_scouts_are_found(modes):
    def log_f(x):
        return special.logsumexp([log_bell(x, *mode) for mode in modes], axis=0)

    for seed in range(5):
        result = integrate(log_f, [LINE] * 4, log=True, method="laplace", n=2**17, seed=seed, engine="arrays")
        assert result.value == pytest.approx(len(modes), rel=0.01)


def test_the_approximation_from_a_start_that_no_scout_comes_near():
    def log_f(x):
        return np.where(np.abs(x - 5e5) < 20, -((x - 5e5) ** 2) / 2, -np.inf)

    assert laplace_approximation(log_f, LINE, x0=5e5 + 1).log_value == pytest.approx(LOG_TAU / 2, abs=1e-5)


@pytest.mark.parametrize(
    ("log_f", "domain", "truth"),
    [
        (lambda x: -np.abs(x - 1), LINE, 2),
        (lambda x: -x, (0, np.inf), 1),
        (lambda x: -np.log1p(x * x), LINE, math.pi),
        (lambda x: x - np.exp(x), LINE, 1),
        (lambda x: -((x * x - 1) ** 2), LINE, math.pi / 2 * (special.ive(-0.25, 0.5) + special.ive(0.25, 0.5))),
    ],
    ids=["kink", "boundary", "heavy", "skewed", "saddle at the start"],
)
def test_sampling_copes_with_them(log_f, domain, truth):
    result = integrate(log_f, domain, log=True, method="laplace", n=2**16, seed=1)
    assert_covers(result, truth)
    assert result.stderr < 1e-3 * truth


def test_spread_on_a_mixed_model():
    logs = [GLMM.solve(method="laplace", n=2**17, seed=seed).log_value for seed in range(30)]
    assert np.std(logs, ddof=1) < 6e-5
    assert abs(np.mean(logs) + 68.4797199932) < 5 * stats.sem(logs)


@pytest.mark.parametrize("points", ["sobol", "strata", "random"])
def test_a_fit_can_be_passed_back(points):
    method = Laplace(laplace_approximation(GLMM.f, GLMM.domain), points=points)
    assert_covers(GLMM.solve(method=method, n=2**13, seed=1), GLMM.value)


def test_a_marginal_likelihood_can_be_maximised():
    counts = np.array([0, 1, 3, 9, 2, 14])

    def log_terms(u, theta):
        eta = theta[0] + theta[1] * u
        return counts * eta - np.exp(eta)

    def sampled(theta):
        options = {"args": (theta,), "log": True, "method": "laplace", "n": 2**15, "seed": 1, "engine": "compiled"}
        return -gpuint.expect(lambda *a: log_terms(*a).sum(axis=1), gpuint.Normal.standard(6), **options).log_value

    nodes, weights = special.roots_hermitenorm(200)
    exact = optimize.minimize(lambda t: -np.log(weights @ np.exp(log_terms(nodes[:, None], t))).sum(), [1, 1]).x
    with quietly():
        sampled(np.ones(2))
        before = gpuint.compiler.cpu.jit.KERNELS.compiled
        found = optimize.minimize(sampled, [1, 1], options={"eps": 1e-5, "gtol": 1e-3}).x
    np.testing.assert_allclose(found, exact, atol=0.01)
    assert gpuint.compiler.cpu.jit.KERNELS.compiled == before


def test_an_integrand_of_size_1e_minus_400():
    result = integrate(lambda x: -400 * math.log(10) - np.sum((x - 3) ** 2, axis=1) / 2, [LINE] * 4, log=True)
    assert result.log_value == pytest.approx(-400 * math.log(10) + 2 * LOG_TAU, abs=3e-3)


def test_a_correlated_gaussian_in_200_dimensions():
    cov = 0.8 ** np.abs(np.subtract.outer(range(200), range(200)))
    precision = np.linalg.inv(cov)
    result = integrate(lambda x: -np.sum((x - 1) @ precision * (x - 1), axis=1) / 2, [LINE] * 200, log=True)
    assert result.log_value == pytest.approx(100 * LOG_TAU + 199 / 2 * math.log(0.36), abs=3e-3)


@pytest.mark.parametrize("method", ["auto", "laplace"])
@pytest.mark.parametrize(("dim", "ratio", "share"), [(1, 1e5, 0.02), (4, 100, 0.1), (8, 30, 0.5), (20, 1000, 0.98)])
def test_a_slab_under_a_spike(dim, ratio, share, method):
    def log_f(x):
        square = np.sum(x * x, axis=1)
        spike, slab = np.log(1 - share) - square / 2, np.log(share) - square / 2 / ratio**2 - dim * np.log(ratio)
        return np.logaddexp(spike, slab) - dim / 2 * np.log(2 * np.pi)

    result = gpuint.integrate(log_f, [(-np.inf, np.inf)] * dim, log=True, method=method, n=2**17, seed=1)
    assert_covers(result, 1)
    assert result.stderr < 2e-3


@pytest.mark.parametrize("traced", [True, False])
def test_a_fit_in_many_dimensions_uses_the_gradient_of_the_graph(traced):
    """Differences of values take 10,000 evaluations for each Hessian."""
    dim, rng, seen = 100, np.random.default_rng(0), []
    root, centre = 2 * np.eye(dim) + rng.normal(size=(dim, dim)) / 10, rng.normal(size=dim)

    def log_f(x):
        if not is_traced(x):
            seen.append(len(x))
        elif not traced:
            raise TypeError
        return -np.sum(((x - centre) @ root) ** 2, axis=1) / 2

    result = integrate(log_f, [LINE] * dim, log=True, method="laplace", n=2**18, seed=1)
    assert abs(result.log_value - dim * LOG_TAU / 2 + np.linalg.slogdet(root)[1]) < 6 * result.log_stderr < 0.05
    assert (max(seen) < dim * (dim - 1) / 2) == traced
