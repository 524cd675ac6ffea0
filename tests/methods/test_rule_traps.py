"""Integrands on which a rule's own error would be false, under the default call."""

import math

import numpy as np
import pytest
from scipy import stats

from gpuint import IntegrandError, Normal, Quadrature, ReliabilityWarning, expect, integrate
from tests.helpers import assert_covers, cube, quietly

INF = np.inf
BLACK_SCHOLES = 100 * stats.norm.cdf(math.log(2) / 0.2 + 0.1) - 50 * stats.norm.cdf(math.log(2) / 0.2 - 0.1)
TRAPS = {
    "a foot under atol": (np.exp, (-1e6, 0), {"atol": 1e-6}, 1),
    "a narrow peak under atol": (stats.norm(0.3, 1e-4).pdf, (0, 1), {"atol": 1e-6}, 1),
    "a logarithm under atol": (stats.norm(0.3, 1e-4).logpdf, (0, 1), {"atol": 1e-6, "log": True}, 1),
    "a kink near a face": (lambda x: np.maximum(x[:, 0] - 0.02, 0), cube(5), {"rtol": 1e-6}, 0.98**2 / 2),
    "a layer": (lambda x: 1 + 1e6 * np.exp(-1e6 * x), (0, 1), {"rtol": 1e-4}, 2),
    "a layer at an upper limit": (lambda x: 1 + 1e9 * np.exp(1e9 * x), (-1, 0), {"rtol": 1e-4}, 2),
    "a layer in a square": (lambda x: 1 + 1e5 * np.exp(-1e5 * x[:, 1]), cube(2), {"rtol": 1e-4}, 2),
    "a small disc": (lambda x: 1 + 9 * (np.sum((x - [0.31, 0.62]) ** 2, 1) < 1e-4), cube(2), {}, 1 + 9e-4 * np.pi),
    "a far, narrow peak": (stats.norm(0.3, 1e-5).logpdf, (0, 1), {"rtol": 1e-3, "log": True}, 1),
    "orders that agree by chance": (
        lambda x: np.exp(x.sum(axis=1)),
        cube(2),
        {"rtol": 1e-6, "method": Quadrature("tanh-sinh")},
        (np.e - 1) ** 2,
    ),
}


@pytest.mark.parametrize("name", TRAPS)
def test_the_error_is_true(name):
    f, domain, options, truth = TRAPS[name]
    result = integrate(f, domain, seed=1, **options)
    assert_covers(result, truth)
    assert result.reliable and result.converged


def test_a_kink_beyond_hermites_first_nodes_is_seen():
    result = expect(
        lambda z: np.maximum(100 * np.exp(0.2 * z[:, 0] - 0.02) - 50, 0), Normal.standard(4), rtol=1e-6, seed=1
    )
    assert_covers(result, BLACK_SCHOLES)


def test_nan_behind_a_cut_is_no_overflow():
    with pytest.raises(IntegrandError, match="nan"):
        integrate(lambda x: np.where(abs(x) > 6, np.log(x) / x**2, 0.0), (-INF, INF), rtol=1e-2, seed=1)
    with pytest.raises(IntegrandError, match="nan"):
        expect(lambda z: np.where(abs(z) > 5.2, np.sqrt(z), 0.0), stats.norm(), rtol=1e-2, seed=1)


@pytest.mark.parametrize("method", ["auto", Quadrature("tanh-sinh")])
@pytest.mark.parametrize(("f", "domain"), [(lambda x: 1 / x, (0, 1)), (lambda x: 1 / (1 + x), (0, INF))])
def test_a_divergent_integral_is_flagged(f, domain, method):
    with quietly(), pytest.warns(ReliabilityWarning):
        assert not integrate(f, domain, method=method, rtol=1e-3, n=2**18, seed=1).reliable


def test_the_derivative_across_a_jump_is_not_left_to_a_rule():
    result = integrate(lambda x, a: 1.0 * (x > a), (0, 1), args=(0.3,), grad=True, rtol=1e-5, seed=1)
    assert_covers(result.grad[0], -1)
    assert result.grad[0].stderr < 0.01
