"""A few hits must not lead a method to give up on the rest of the domain."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import ndtr

import gpuint
from bench.awkward import AWKWARD
from gpuint.methods.laplace.degenerate import off_the_edge
from gpuint.methods.laplace.modes import EDGE, Mode
from gpuint.problems import Problem
from tests.helpers import assert_covers, quietly


def runs(problem, seeds, **options):
    with quietly():
        return [problem.solve(seed=seed, **options) for seed in range(seeds)]


def confidently_wrong(results, truth):
    return sum(r.reliable and abs(r.value - truth) > 6 * r.stderr for r in results)


@pytest.mark.parametrize("name", ["sorted7", "strip3"])
@pytest.mark.slow
def test_hypercubes_go_on_looking_where_they_have_seen_nothing(name):
    results = runs(AWKWARD[name], 100, method="vegas", n=2**16)
    assert confidently_wrong(results, AWKWARD[name].value) <= 4


@pytest.mark.parametrize(("name", "method"), [("largest20", "vegas"), ("largest20", "auto"), ("strip3", "auto")])
@pytest.mark.slow
def test_a_route_that_went_astray_loses_to_even_points(name, method):
    ratios = [r.value / AWKWARD[name].value for r in runs(AWKWARD[name], 15, method=method, n=2**17)]
    assert 0.5 < np.quantile(ratios, 0.3) < 1.5


@pytest.mark.slow
def test_one_hit_in_a_corner_does_not_show_that_the_other_is_empty():
    tails = Problem("", "", lambda x: np.abs(x) > 4.2, gpuint.Normal(0.0, std=1.0), 2 * ndtr(-4.2))
    assert confidently_wrong(runs(tails, 100, method="vegas", n=2**18), tails.value) <= 15


@pytest.mark.slow
def test_miser_is_no_worse_than_plain_points_on_few_hits():
    problem, n = AWKWARD["sorted7"], 2**16
    errors = np.abs([r.value - problem.value for r in runs(problem, 200, method="miser", n=n)])
    assert np.mean(errors > 2 * np.sqrt(problem.value / n)) < 0.13


def test_a_fit_at_an_edge_does_not_shrink_with_its_distance_from_it():
    def height(y):
        return np.where(y[:, 0] > 0, -y[:, 0], -np.inf)

    near = Mode(np.array([1e-7]), np.array([[1e-7]]), -1e-7, EDGE)
    assert 1e-3 < off_the_edge(height, near).root.item() < 1e-2


def along(z):
    return z.sum(axis=1) / z.shape[1] ** 0.5


@pytest.mark.parametrize(
    ("event", "dim", "truth"),
    [
        (lambda z: (along(z) > 2.5) | (along(z) < -3.2), 5, ndtr(-2.5) + ndtr(-3.2)),
        (lambda z: along(z) > 6, 30, ndtr(-6)),
        (lambda z: z[:, 0] - np.sum(z[:, 1:] ** 2, axis=1) > 3.5, 5, 2.81017e-6),  # by quadrature over the squares' sum
        (lambda z: z.max(axis=1) > 5.5, 3, 1 - ndtr(5.5) ** 3),
        (lambda z: (z[:, 0] > 4) | (np.sum((z + 0.5) ** 2, axis=1) < 0.03), 4, ndtr(-4) + stats.ncx2(4, 1).cdf(0.03)),
    ],
    ids=["two sides", "far out", "a paraboloid", "three regions", "a small region near the middle"],
)
@pytest.mark.slow
def test_the_default_call_moves_its_points_into_an_event(event, dim, truth):
    for seed in range(3):
        result = gpuint.expect(event, gpuint.Normal.standard(dim), rtol=0.05, seed=seed)
        assert_covers(result, truth)
        assert result.n_evals < 2**22


def test_an_event_on_every_engine(engine):
    result = gpuint.expect(lambda z: np.abs(along(z)) > 4.5, gpuint.Normal.standard(3), n=2**15, seed=1, **engine)
    assert_covers(result, 2 * ndtr(-4.5))
    assert result.method == "importance" and result.stderr < 0.02 * result.value
