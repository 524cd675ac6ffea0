"""An f that is undefined on a set of no measure, where a mesh or a search lands and a sample does not."""

import math

import numpy as np
import pytest
from scipy import stats
from scipy.special import sici, zeta

import gpuint
from gpuint import integrate
from tests.helpers import assert_covers, cube, quietly

SPACE = [(-np.inf, np.inf)] * 3


def radius(x):
    return np.sqrt(np.sum(x * x, axis=1))


@pytest.mark.parametrize(
    ("f", "limits", "truth"),
    [
        (lambda x: np.sin(x[:, 0]) / x[:, 0], [(-1, 1)] * 3, 8 * sici(1)[0]),
        (lambda x: np.log(np.abs(x[:, 0] - x[:, 1])), cube(3), -1.5),
    ],
    ids=["NaN at the centre", "infinite on the diagonal"],
)
def test_the_default_call_goes_on_without_a_rule(f, limits, truth, engine):
    result = integrate(f, limits, seed=1, **engine)
    assert_covers(result, truth)
    assert result.converged and "A rule was left out" in result.explain()


@pytest.mark.parametrize(
    ("f", "limits", "truth"),
    [
        (lambda x: np.sin(x) / x, (-1, 1), 2 * sici(1)[0]),
        (lambda x: np.log(np.abs(x)), (-1, 1), -2),
        (lambda x: np.exp(-radius(x)) / radius(x), SPACE, 4 * np.pi),
    ],
    ids=["NaN", "infinite", "Yukawa"],
)
def test_the_default_call_keeps_off_the_centre(f, limits, truth):
    result = integrate(f, limits, seed=1)
    assert_covers(result, truth)
    assert result.converged


@pytest.mark.parametrize(
    ("f", "limits", "truth", "options"),
    [
        (lambda x: math.log(abs(x)), (-1, 1), -2, {"rtol": 0.01}),
        (lambda x: math.sin(x) / float(x), (-1, 1), 2 * sici(1)[0], {"method": "laplace", "n": 2**13}),
        (lambda x: math.exp(-math.hypot(*x)) / math.hypot(*x), SPACE, 4 * np.pi, {"n": 2**16}),
    ],
    ids=["on a node", "in Laplace's search", "in auto's search"],
)
def test_f_may_raise_there(f, limits, truth, options):
    assert_covers(integrate(f, limits, vectorized=False, seed=1, **options), truth)


@pytest.mark.parametrize("seed", range(4))
def test_auto_fits_no_bell_to_a_pole(seed):
    """Its points would crowd where exp(r^2) - 1 rounds to zero."""
    with quietly():
        result = integrate(lambda x: 1 / (np.exp(radius(x) ** 2) - 1), SPACE, n=2**18, seed=seed)
    assert "the maximum is a pole" in result.explain()
    assert result.value == pytest.approx(np.pi**1.5 * zeta(1.5), rel=0.1)


def test_a_narrow_kink_is_no_pole():
    result = integrate(lambda x: np.exp(-1e5 * np.abs(x - 0.3)), (-np.inf, np.inf), n=2**17, seed=1)
    assert_covers(result, 2e-5)
    assert "laplace" in result.explain().split("Chose")[1]


@pytest.mark.parametrize("seed", range(4))
def test_nor_is_an_edge(seed):
    result = gpuint.expect(lambda x: x > 7, stats.norm(), n=2**22, rtol=1e-3, seed=seed)
    assert_covers(result, stats.norm.sf(7))


def test_a_rule_that_was_asked_for_still_fails():
    with pytest.raises(gpuint.IntegrandError, match=r"nan at x = \[0.0\]"):
        integrate(lambda x: np.sin(x) / x, (-1, 1), method=gpuint.Quadrature(order=17), n=100)


def test_a_fault_in_a_whole_region_is_still_raised():
    with pytest.raises(ValueError, match=r"math domain error|expected a nonnegative"):
        integrate(lambda x: math.sqrt(x - 0.01), (0, 1), vectorized=False, seed=1)


def test_such_a_run_resumes(tmp_path):
    def run(**options):
        return integrate(lambda x: np.log(np.abs(x)), (-1, 1), seed=1, **options)

    plain = run()
    stored, resumed = (run(checkpoint=tmp_path / "run") for _ in range(2))
    assert (plain.value, plain.n_evals) == (stored.value, stored.n_evals) == (resumed.value, resumed.n_evals)
