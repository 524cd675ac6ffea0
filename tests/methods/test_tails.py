"""Weights with heavy tails: seeing a pole, tapering it, and widening a grid."""

import math

import numpy as np
import pytest

import gpuint
from gpuint import integrate, problems
from gpuint.maps.grid import mapped, uniform_edges, widened
from tests.helpers import assert_covers, cube, quietly

POLES = {
    "a face": (lambda x: x[:, 0] ** -0.56, cube(2)),
    "behind a constant": (lambda x: 100 + (1 - x[:, 1]) ** -0.5, cube(2)),
    "a corner": (lambda x: 1 / np.hypot(x[:, 0], 1 - x[:, 1]), cube(2)),
    "an edge": (lambda x: 1 / np.hypot(x[:, 0], x[:, 2]), cube(3)),
    "infinity": (lambda x: (1 + x) ** -1.4, (0, np.inf)),
}


@pytest.mark.parametrize("method", ["mc", "qmc", "stratified"])
@pytest.mark.parametrize("where", POLES)
def test_an_infinite_variance_at_the_boundary_is_always_seen(where, method):
    with quietly():
        results = [integrate(*POLES[where], method=method, n=2**14, seed=seed) for seed in range(20)]
    assert all(not result.reliable and "heavy tails" in result.warnings[0] for result in results)


@pytest.mark.parametrize(
    "f",
    [lambda x: x[:, 0] ** -0.3, lambda x: 1 / (0.003 + x[:, 0]), lambda x: x[:, 1] ** -0.3 + 1e-9 * x[:, 0] ** -0.6],
    ids=["finite variance", "bounded", "too faint to matter"],
)
def test_no_other_growth_is_taken_for_one(f):
    with quietly():
        results = [integrate(f, cube(2), method="mc", n=2**16, seed=seed) for seed in range(10)]
    assert not any("pole" in warning for result in results for warning in result.warnings)


def test_no_interval_is_narrower_than_a_pole_of_finite_variance_allows():
    """The point nearest to each of six poles contributes about n^-0.55, however tame a sample looks."""
    n = 2**15
    with quietly():
        results = [
            integrate(lambda x: np.sum(x**-0.45, axis=1), cube(6), method="qmc", n=n, seed=seed) for seed in range(40)
        ]
    assert min(r.interval[1] - r.value for r in results if r.reliable) > 2 * (2 * 6) ** 0.5 * n**-0.55


def test_a_pole_holds_up_a_tolerance():
    with quietly():
        result = integrate(*POLES["a corner"], method="qmc", rtol=0.02, n=2**17, seed=1)
    assert result.n_evals == 2**17 and not result.converged


@pytest.mark.parametrize("method", ["mc", "vegas"])
def test_f_may_raise_where_no_sample_goes(method):
    def f(x):
        if (np.asarray(x)[:, 0] + np.asarray(x)[:, 1] < 1e-5).any():
            raise ZeroDivisionError
        return (0.02 + x[:, 0] + x[:, 1]) ** -1.5

    with quietly():
        result = integrate(f, cube(2), method=method, n=2**14, seed=1, engine="arrays")
    assert_covers(result, 4 * (2 * 1.02**0.5 - 0.02**0.5 - 2.02**0.5))


@pytest.mark.parametrize("power", [0.35, 0.5, 0.65])
@pytest.mark.parametrize("end", [0, 1])
def test_vegas_tapers_a_pole_on_a_face(power, end):
    with quietly():
        result = integrate(
            lambda x: np.abs(end - x[:, 0]) ** -power * x[:, 1], cube(2), method="vegas", n=2**18, seed=1
        )
    assert "Chose vegas on Sobol points with tapered ends" in result.explain()
    assert_covers(result, 0.5 / (1 - power), uncertainty=end * 1e-16 ** (1 - power) / (1 - power))
    assert result.stderr < 3e-4 * result.value


def test_vegas_tapers_a_corner_where_f_would_overflow(engine):
    problem = problems.get("watson3")
    result = problem.solve(method="vegas", n=2**19, seed=1, **engine)
    assert_covers(result, problem.value)
    assert result.reliable


def test_a_pole_that_a_taper_would_only_hide_keeps_its_warning():
    with pytest.warns(gpuint.ReliabilityWarning, match="heavy tails"):
        result = integrate(lambda x: x[:, 0] ** -0.9 * x[:, 1], cube(2), method="vegas", n=2**17, seed=1)
    assert "tapered" not in result.explain()


def test_a_widened_grid_has_a_power_of_the_density():
    """Edges u^2 have the density x^-1/2, whose square root has the edges u^(4/3)."""
    u = uniform_edges(1, 4096)
    np.testing.assert_allclose(widened(u**2, 0.5), u ** (4 / 3), atol=2e-5)
    np.testing.assert_allclose(widened(u**2, 1), u**2, atol=1e-14)
    np.testing.assert_allclose(mapped(widened(u**2, 0), u), u, atol=1e-14)


def correlated_peak(x, correlation):
    precision = np.linalg.inv(np.eye(4) * (1 - correlation) + correlation) / 0.08**2
    return np.exp(-0.5 * np.sum((x - 0.5) @ precision * (x - 0.5), axis=1))


@pytest.mark.parametrize(("correlation", "widens"), [(0.0, False), (0.8, True)])
def test_vegas_widens_its_grid_for_correlated_axes(correlation, widens, engine):
    with quietly():
        result = integrate(correlated_peak, cube(4), args=(correlation,), method="vegas", n=2**18, seed=1, **engine)
    assert ("Widened the grid" in result.explain()) == widens
    determinant = (1 - correlation) ** 3 * (1 + 3 * correlation) * 0.08**8
    assert_covers(result, 4 * math.pi**2 * determinant**0.5, uncertainty=1e-11)


def test_auto_looks_for_no_mode_in_an_indicator():
    assert "mode" not in problems.get("ball6").solve(n=2**16, seed=1).explain()
