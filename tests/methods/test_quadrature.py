import math

import numpy as np
import pytest

import gpuint
from gpuint import Quadrature, integrate
from tests.helpers import cube, quietly


def expsum(rule, order, d, **options):
    return integrate(lambda x: np.exp(x.sum(axis=1)), [(-1, 1)] * d, method=Quadrature(rule, order), **options).value


def test_known_sums(cpu):
    midpoint, gauss = (
        integrate(np.exp, (0, 1), method=Quadrature(*r), **cpu) for r in [("midpoint", 10), ("gauss", 3)]
    )
    assert midpoint.value == pytest.approx(1.7175660865, abs=1e-10)
    assert 1 - gauss.value / (math.e - 1) == pytest.approx(4.796e-7, rel=1e-3)
    for d, value, error in [(2, 5.506013515, 2.511e-7), (5, 71.136612879, 6.278e-7)]:
        assert expsum("midpoint", 10, d, **cpu) == pytest.approx(value, abs=1e-9)
        assert 1 - expsum("gauss", 4, d, **cpu) / (math.e - 1 / math.e) ** d == pytest.approx(error, rel=1e-3)


@pytest.mark.parametrize(("rule", "order"), [("riemann", 1), ("midpoint", 2), ("trapezoid", 2), ("simpson", 4)])
def test_order_of_convergence(rule, order):
    coarse, fine = (expsum(rule, nodes, 2) - (math.e - 1 / math.e) ** 2 for nodes in (32, 64))
    assert math.log2(coarse / fine) == pytest.approx(order, abs=0.05)


@pytest.mark.parametrize("nodes", [2, 5])
def test_gauss_is_exact_to_its_degree(nodes):
    k = np.array([2 * nodes - 2, 2 * nodes])
    legendre = integrate(lambda x: x[:, None] ** k, (-1, 1), method=Quadrature(order=nodes))
    hermite = gpuint.expect(lambda x: x[:, None] ** k, gpuint.Normal(0, std=1), method=Quadrature(order=nodes))
    assert np.isclose(legendre.value, 2 / (k + 1), rtol=1e-12).tolist() == [True, False]
    assert np.isclose(hermite.value, [math.prod(range(1, j, 2)) for j in k], rtol=1e-12).tolist() == [True, False]


def test_infinite_limits_and_what_the_error_means():
    result = integrate(lambda x: np.exp(-(x**2)), (-np.inf, np.inf), method="quadrature", rtol=1e-9)
    assert abs(result.value - math.sqrt(math.pi)) <= result.stderr < 2e-9
    assert "no confidence interval" in repr(result)


def test_a_mesh_beyond_the_budget():
    with pytest.raises(ValueError, match=r'10\^20 points.*method="qmc"'):
        integrate(lambda x: x[:, 0], cube(20), method=Quadrature(order=10))


def test_auto_takes_a_rule_for_a_smooth_function():
    result = integrate(np.sin, (0, 10), rtol=1e-12, seed=1)
    assert result.value == pytest.approx(1 - math.cos(10), rel=1e-12)
    assert (result.method, result.converged) == ("cubature", True)
    assert result.n_evals < 2000


@pytest.mark.parametrize(
    ("f", "truth"),
    [
        (lambda x: x > 0.501, 0.499),
        (lambda x: 1 + 100 * (np.abs(x - 0.5) < 0.005), 2),
        (lambda x: np.abs(x - 0.3), 0.29),
    ],
)
def test_auto_is_not_fooled_by_what_the_nodes_miss(f, truth):
    with quietly():
        result = integrate(f, (0, 1), rtol=1e-4, seed=1)
    assert abs(result.value - truth) < 6 * result.stderr
