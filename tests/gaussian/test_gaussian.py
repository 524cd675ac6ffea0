import math

import numpy as np
import pytest
from scipy import special

from gpuint.gaussian import log_normalizer, moment, normalizer, probability
from tests.helpers import assert_covers

A = np.array([[1, 0.5], [0.5, 2]])


def test_known_normalizers():
    assert normalizer(A) == pytest.approx(2 * math.pi / math.sqrt(7))
    assert normalizer([[3, 1, 5, 3], [1, 5, 2, 0], [5, 2, 10, 3], [3, 0, 3, 14]]) == pytest.approx(math.pi**2 / 14)
    assert normalizer([[1, 1], [0, 2]]) == normalizer(A)
    assert normalizer([[2]], [3]) == pytest.approx(math.sqrt(math.pi / 2) * math.exp(9 / 8))


def test_the_three_forms_agree_on_a_stack():
    stack, b = np.stack([A, 3 * A]), [0.3, -1]
    expected = np.pi / np.sqrt(np.linalg.det(stack)) * np.exp(np.linalg.inv(stack) @ b @ b / 4)
    for form in ({"A": stack}, {"precision": 2 * stack}, {"cov": np.linalg.inv(2 * stack)}):
        np.testing.assert_allclose(normalizer(b=b, **form), expected)


@pytest.mark.parametrize("shape", [(2000, 2000), (3000, 1, 1), (50, 60, 3, 3), (2000, 8, 8)])
def test_against_slogdet(shape):
    root, n = np.random.default_rng(1).standard_normal(shape), shape[-1]
    matrix = root @ root.mT + np.eye(n)
    expected = (n * math.log(math.pi) - np.linalg.slogdet(matrix)[1]) / 2
    np.testing.assert_allclose(log_normalizer(matrix), expected, rtol=1e-11, atol=1e-11)


@pytest.mark.parametrize("bad", [[[1, 2], [2, 1]], [[1, 1], [1, 1]]])
def test_a_divergent_integral_is_refused(bad):
    with pytest.raises(ValueError, match="diverges"):
        normalizer(bad)
    for count in (2, 5000):
        with pytest.raises(ValueError, match=rf"A\[{count}\] is not positive definite"):
            normalizer([*[A] * count, bad, A])


@pytest.mark.parametrize("scale", [1e-3, 1e3])
def test_out_of_range_points_to_the_logarithm(scale):
    with pytest.raises(OverflowError, match="log_normalizer"):
        normalizer(scale * np.eye(400))


def test_moments():
    assert moment([4, 2], np.linalg.inv(2 * A)) == pytest.approx(144 / 343)
    assert moment([3, 0], A, mean=[2, 5]) == pytest.approx(8 + 3 * 2)
    assert moment([1, 2], A) == 0
    assert moment([4] * 6, np.ones((6, 6))) == pytest.approx(math.prod(range(1, 24, 2)))


@pytest.mark.parametrize(("d", "rho", "truth"), [(10, 0.5, 1 / 11), (100, 0.5, 1 / 101), (100, 0.3, 4.24430988855e-4)])
def test_orthants(d, rho, truth):
    result = probability(0, np.inf, rho + (1 - rho) * np.eye(d), seed=1)
    assert_covers(result, truth)
    assert result.stderr < 1e-3 * truth


@pytest.mark.parametrize(("low", "high"), [(-1, 2), (8, np.inf), (8, 8.5), (-np.inf, -60), (60, 61)])
def test_relative_accuracy_far_into_the_tails(low, high, cpu):
    """With equal correlations, the variables are independent given one common factor."""
    z = np.linspace(-120, 120, 240_001)
    a, b = sorted([abs(low), abs(high)]) if low * high > 0 else (low, high)
    above = [special.log_ndtr(z - end * 2**0.5) for end in (a, b)]
    with np.errstate(divide="ignore"):
        terms = 4 * (above[0] + np.log(-np.expm1(above[1] - above[0]))) - z * z / 2
    truth = special.logsumexp(terms) + math.log(1e-3 / math.sqrt(2 * math.pi))
    result = probability(low, high, 0.5 + 0.5 * np.eye(4), seed=1, **cpu if abs(a) < 30 else {})
    assert abs(result.log_value - truth) < 6 * result.log_stderr + 1e-9 < 0.01


def test_the_kernel_loops_over_the_variables(monkeypatch):
    monkeypatch.setattr("gpuint.compiler.ir.graph.MAX_NODES", 500)
    result = probability(0, np.inf, np.eye(40) + 1, n=2**14, seed=1, engine="compiled")
    assert_covers(result, 1 / 41)


def test_a_mean_and_an_empty_box():
    assert probability([1, -np.inf], np.inf, A, mean=[1, 7], seed=1).value == pytest.approx(0.5)
    assert probability([0, 1], 1, A).value == 0
    with pytest.raises(ValueError, match="lower is above upper"):
        probability(1, 0, A)
