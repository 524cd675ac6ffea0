"""Adaptive cubature, the tanh-sinh rule, and the digits that they give the default call."""

import math
from itertools import product

import numpy as np
import pytest
from scipy import stats
from scipy.special import gamma, k0, zeta

import gpuint
from bench import rules
from bench.features import FEATURES
from gpuint import ConvergenceWarning, Quadrature, ReliabilityWarning, integrate
from gpuint.methods.cubature.rules import kronrod, rule_for
from tests.helpers import cube, quietly

INF = np.inf


def assert_bounds(result, truth, rtol):
    for part in (np.real, np.imag):
        assert np.all(np.abs(part(result.value - truth)) <= part(result.stderr) + 4e-16 * np.abs(truth))
    assert np.all(np.abs(result.stderr) <= 1.5 * rtol * np.abs(truth)) and result.converged and result.reliable


def test_kronrods_nodes_are_the_published_ones():
    nodes, weights = kronrod(10)  # Piessens et al., QUADPACK (1983)
    np.testing.assert_allclose([nodes[-1], weights[-1]], [0.995657163025808, 0.011694638867372], rtol=0, atol=2e-15)


@pytest.mark.parametrize(("dim", "degree"), [(1, 31), (2, 31), (4, 7), (6, 7)])
def test_a_rule_is_exact_to_its_degree(dim, degree):
    rule = rule_for(dim)
    for powers in product(range(0, degree + 2, 1 + degree // 8), repeat=min(dim, 3)):
        found = rule.weights @ np.prod((2 * rule.nodes[:, : len(powers)] - 1) ** np.array(powers), axis=1)
        error = abs(found - math.prod((1 - p % 2) / (1 + p) for p in powers))
        assert error < 1e-14 or sum(powers) > degree
        assert error > 1e-13 or max(powers) != degree + 1 or sum(powers) > degree + 1


def test_vectors_complex_numbers_and_infinite_limits(engine):
    k = np.array([0.0, 1, 3])
    result = integrate(lambda x: np.exp((1j * k - 1) * x[:, None]), (0, INF), method="cubature", rtol=1e-10, **engine)
    assert_bounds(result, 1 / (1 - 1j * k), 1e-10)
    assert "no confidence interval" in repr(result)


@pytest.mark.parametrize(
    ("f", "domain", "truth", "options"),
    [
        (lambda x: np.exp(-np.sum(x * x, axis=1)), [(-INF, INF), (0, -INF)], -np.pi / 2, {}),
        (lambda x: np.exp(x.sum(axis=1)), cube(5), (math.e - 1) ** 5, {}),
        (lambda x: x[:, 0] * x[:, 1], [(0, 1), (0, lambda x: 1 - x[:, 0])], 1 / 24, {}),
        (lambda x: x[:, 0], gpuint.Simplex(2), 1 / 6, {}),
        (lambda x: -700 - np.abs(x - 0.3), (-INF, INF), 2 * math.exp(-700), {"log": True}),
        (lambda x: math.sqrt(x), (0, 1), 2 / 3, {"vectorized": False}),
    ],
)
def test_domains(f, domain, truth, options):
    assert_bounds(integrate(f, domain, method="cubature", rtol=1e-8, **options), truth, 1e-8)


@pytest.mark.parametrize(
    ("distribution", "truth"),
    [
        (gpuint.Normal(0, std=1), stats.norm.pdf(1) - stats.norm.sf(1)),
        (stats.expon(), 1 / math.e),
        (stats.poisson(2), 1 + math.exp(-2)),
        (gpuint.Density(lambda x: 500 - x, (0, INF)), 1 / math.e),
    ],
)
def test_distributions(distribution, truth):
    assert_bounds(
        gpuint.expect(lambda x: np.maximum(x - 1, 0), distribution, method="cubature", rtol=1e-8), truth, 1e-8
    )


def test_a_step_between_a_face_and_the_nearest_node_is_seen():
    assert_bounds(integrate(lambda x: x > 0.5 + 2e-5, (0, 1), method="cubature", rtol=1e-9), 0.5 - 2e-5, 1e-9)


def test_a_peak_that_only_its_logarithm_shows_is_in_doubt():
    with pytest.warns(ReliabilityWarning, match="all but missed the peak"):
        integrate(lambda x: -1e14 * (x - 0.5 - 1e-7) ** 2, (0, 1), log=True, method="cubature")


def test_the_noise_of_f_ends_a_run():
    with pytest.warns(ConvergenceWarning, match="rounding"):
        result = integrate(lambda x: np.cos(1000 * x), (0, 1), method="cubature", rtol=1e-15)
    assert abs(result.value - math.sin(1000) / 1000) < result.stderr < 1e-10 and result.n_evals < 10**5


def test_its_regions_serve_derivatives_and_batches():
    result = integrate(lambda x, a: np.abs(x - 0.3) ** a, (0, 1), args=(2.5,), method="cubature", rtol=1e-9, grad=True)
    slope = sum(b**3.5 * (math.log(b) / 3.5 - 3.5**-2) for b in (0.3, 0.7))
    assert result.grad[0].value == pytest.approx(slope, rel=1e-7)
    batch = integrate(np.sqrt, (0, gpuint.Batch([1.0, 4.0])), method="cubature", rtol=1e-9)
    assert_bounds(batch.sum(), 6, 1e-9)
    assert batch.sum().stderr == pytest.approx(batch.stderr.sum())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"domain": cube(17)}, "up to 16 dimensions"),
        ({"n": 100}, "needs at least 529"),
        ({"control": (lambda x: x[:, 1], 0.5)}, "control needs a random method"),
        ({"histograms": [gpuint.Histogram(lambda x: x[:, 0], [0, 1])]}, "histograms are not filled"),
    ],
)
def test_what_cubature_refuses(options, message):
    with pytest.raises(ValueError, match=message):
        integrate(lambda x: x[:, 0], **{"domain": cube(2)} | options, method="cubature")


LINES = [
    (lambda x: x**-0.9, (0, 1), 10),
    (lambda x: (-x) ** -0.5, (-1, 0), 2),
    (lambda x: np.log(x) * np.log(1 - x), (0, 1), 2 - np.pi**2 / 6),
    (lambda x: np.log(3 - x), (2, 3), -1),
    (lambda x: x**-0.7 * np.exp(-x), (0, INF), gamma(0.3)),
    (lambda x: x**3 / (np.exp(x) - 1), (0, INF), np.pi**4 / 15),
    (lambda x: (1 + x * x) ** -0.75, (-INF, INF), math.sqrt(np.pi) * gamma(0.25) / gamma(0.75)),
    (lambda t: t * k0(t) ** 4, (0, INF), 7 * zeta(3) / 8),  # Bailey, Borwein and Crandall (2006)
]


@pytest.mark.parametrize("method", ["auto", Quadrature("tanh-sinh")], ids=["auto", "tanh-sinh"])
@pytest.mark.parametrize(("f", "limits", "truth"), LINES)
def test_twelve_digits_with_singular_or_infinite_ends(f, limits, truth, method):
    result = integrate(f, limits, method=method, rtol=1e-12)
    assert_bounds(result, truth, 1e-12)
    assert result.n_evals < 10**4 and result.engine == "arrays"


@pytest.mark.parametrize("method", ["auto", "cubature", Quadrature("tanh-sinh")], ids=["auto", "cubature", "tanh-sinh"])
def test_the_error_includes_mass_beyond_the_last_float(method):
    with pytest.warns(ConvergenceWarning, match="rounding"):
        result = integrate(lambda x: (1 - x) ** -0.5, (0, 1), method=method, rtol=1e-12)
    assert abs(result.value - 2) < result.stderr < 1e-5


def ising(t):
    return 2 / (1 + np.cumprod(t, axis=1).sum(axis=1)) / (1 + np.cumprod(t[:, ::-1], axis=1).sum(axis=1))


@pytest.mark.parametrize(
    ("f", "dim", "truth", "rtol"),
    [
        (lambda x: np.cos(1 + 1.8 * x.sum(axis=1)), 5, math.cos(5.5) * (math.sin(0.9) / 0.9) ** 5, 1e-10),
        (lambda x: (1 + x.sum(axis=1)) ** -6.0, 5, 1 / 720, 1e-10),
        (ising, 3, 7 * zeta(3) / 12, 1e-10),
        (lambda x: 1 / (1 - x.prod(axis=1)), 3, zeta(3), 1e-9),
        (lambda x: np.log(x[:, 0]) * np.log(x[:, 1]) / (1 + x.prod(axis=1)), 3, 15 / 16 * zeta(5), 1e-9),
        (lambda x: 1 / np.sqrt(np.sum(x * x, axis=1)), 3, 1.5 * math.log(2 + math.sqrt(3)) - np.pi / 4, 1e-9),
    ],
    ids=["oscillatory", "corner peak", "Ising C4", "zeta(3)", "logarithms", "1/r"],
)
def test_many_digits_by_the_default_call(f, dim, truth, rtol):
    assert_bounds(integrate(f, cube(dim), rtol=rtol, n=2**24), truth, rtol)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_a_smooth_integral_takes_one_job_with_no_kernel(dim):
    result = integrate(lambda x: np.exp(x.sum(axis=1)), cube(dim), rtol=1e-8)
    assert (result.engine, [each.pilot for each in result.history]) == ("arrays", [False])


@pytest.mark.parametrize("feature", FEATURES)
@pytest.mark.parametrize("name", ["auto", "cubature", "tanh-sinh"])
def test_the_error_of_a_rule_bounds_the_truth(name, feature):
    with quietly():
        assert rules.silent_misses(name, 1, feature, range(12)) <= 25
