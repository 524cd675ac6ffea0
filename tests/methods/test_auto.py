"""The transforms that `auto` fits, and its choice among them."""

import math

import numpy as np
import pytest
from scipy import stats

import gpuint
from bench.cells import problem_of
from gpuint import problems
from gpuint.maps.base import Direct
from gpuint.maps.smoothing import Korobov, Polar, Rotation
from gpuint.methods.base import Method
from gpuint.methods.pursue import pursue
from gpuint.methods.samplers import SobolSampler
from tests.helpers import assert_covers, quietly

SLOPES = np.array([0.3, -0.2, 0.1, 0.4])
AXES = np.linalg.qr(np.stack([SLOPES, np.ones(4)], axis=1))[0]
ROOT = np.eye(4) + np.tri(4) / 10


def shells(dtype):
    log_scale = math.log(2 * math.pi**2 * np.linalg.det(ROOT))
    return Polar(*(np.asarray(part, dtype) for part in (SLOPES, ROOT, 2, 1, log_scale)))


ROUTES = {
    "tapered": lambda dtype: SobolSampler(Korobov.at([True, True], Direct(), dtype.type(3e-4))),
    "tapered at some ends": lambda dtype: SobolSampler(Korobov.at(np.eye(2, 4), Direct(), dtype.type(0))),
    "turned": lambda dtype: SobolSampler(Rotation.toward(AXES, 1.4, dtype)),
    "shells": lambda dtype: SobolSampler(shells(dtype)),
    "mirrored": lambda dtype: SobolSampler(Direct(), antithetic=True),
}


class Along(Method):
    name = "qmc"

    def __init__(self, transform):
        self.transform = transform

    def steps(self, run):
        return pursue(run, ROUTES[self.transform](run.task.dtype))


def assert_keeps_the_integral(transform, **options):
    normal = gpuint.Normal(np.zeros(4), std=1)
    with quietly():
        result = gpuint.expect(
            lambda z: np.exp(z @ SLOPES), normal, method=Along(transform), n=2**15, seed=1, **options
        )
    assert_covers(result, math.exp(SLOPES @ SLOPES / 2))
    assert result.stderr < 0.02


@pytest.mark.parametrize("transform", ROUTES)
def test_a_route_keeps_the_integral(transform, engine):
    assert_keeps_the_integral(transform, **engine)


@pytest.mark.parametrize("transform", ROUTES)
def test_a_route_in_float32(transform):
    assert_keeps_the_integral(transform, engine="compiled", dtype="float32")


def test_a_turn_is_a_rotation_onto_its_directions():
    turned = Rotation.toward(AXES, 1.0, np.dtype(float))
    matrix = np.eye(4) + turned.along @ turned.onto
    np.testing.assert_allclose(matrix @ matrix.T, np.eye(4), atol=1e-14)
    np.testing.assert_allclose(np.abs(matrix[:2] @ AXES), np.eye(2), atol=1e-14)


@pytest.mark.parametrize(
    ("name", "n", "transform", "gain"),
    [
        ("asian12", 2**16, "Chose qmc on rotated axes", 2),
        ("keister25", 2**16, "Chose qmc in polar coordinates", 10),
        ("watson3", 2**20, "Chose qmc with tapered ends", 5),
        ("mbs360", 2**12, "mirrored pairs", 2),
    ],
)
def test_auto_finds_a_route_that_beats_plain_sobol_points(name, n, transform, gain):
    problem = problems.get(name)
    with quietly():
        result, plain = (problem.solve(method=method, n=n, seed=1) for method in ("auto", "qmc"))
    assert transform in result.explain()
    assert_covers(result, problem.value, problem.uncertainty)
    assert gain * result.stderr < plain.stderr


@pytest.mark.parametrize(
    ("f", "truth", "transform"),
    [
        (lambda x: np.sum(x * x, axis=1) ** 4, stats.chi2(4).moment(4), "in polar coordinates"),
        (lambda x: np.maximum(x.sum(axis=1) / 2 - 2, 0), stats.norm.pdf(2) - 2 * stats.norm.sf(2), "on rotated axes"),
    ],
    ids=["one probe is far the steepest", "no probe is in the money"],
)
def test_unlucky_probes_still_show_the_route(f, truth, transform):
    with quietly():
        results = [gpuint.expect(f, gpuint.Normal(np.zeros(4), std=1), n=2**16, seed=seed) for seed in range(20)]
    assert sum(f"Pilot of qmc {transform}" in result.explain() for result in results) >= 16
    assert_covers(results[0], truth)


@pytest.mark.parametrize("seed", [18, 68, 100])  # whose replicates agree by luck
def test_a_heavy_tailed_pilot_does_not_stand_in_for_a_grid(seed):
    problem = problems.get("corner8")
    with quietly():
        result = problem.solve(n=2**17, seed=seed)
    assert "Pilot of vegas" in result.explain()
    assert_covers(result, problem.value)


@pytest.mark.parametrize("seed", [58868355, 58868426, 58868480])  # whose pilots look smooth by luck
def test_a_bell_on_a_kink_does_not_stand_in_for_a_grid(seed):
    """With it, the whole budget would not meet the tolerance."""
    problem = problem_of("fresh-continuous")
    result = problem.solve(n=2**20, rtol=1.46e-4, seed=seed)
    assert result.n_evals < 2**18
    assert_covers(result, problem.value)


def test_a_race_is_run_on_what_a_search_and_training_leave():
    with quietly():
        assert problems.get("eggbox").solve(n=2**16, seed=1).method == "vegas"


@pytest.mark.parametrize("n", [2**14, 2**16])
def test_a_mode_behind_another_is_found_or_doubted(n):
    problem, fooled = problems.get("diagonal8"), 0
    for seed in range(12):
        with quietly():
            result = problem.solve(method="laplace", n=n, seed=seed)
        fooled += result.reliable and abs(result.value / problem.value - 1) > 0.1
    assert fooled <= 1


@pytest.mark.parametrize("limits", [(0, 1), (-np.inf, np.inf), (0, np.inf), (-np.inf, 1)])
@pytest.mark.parametrize("centres", [[0.4], [0.3, 0.7]])
def test_a_run_that_trains_no_grid_still_hands_one_on(limits, centres):
    def f(x):
        return sum(np.exp(-400 * np.sum((x - centre) ** 2, axis=1)) for centre in centres)

    options, truth = {"seed": 1, "engine": "arrays"}, len(centres) * np.pi / 400
    first = gpuint.integrate(f, [limits] * 2, n=2**17, **options)
    assert "no grid was trained" in first.explain()
    again = gpuint.integrate(f, [limits] * 2, n=2**14, method=gpuint.Vegas(grid=first.grid, adapt=False), **options)
    assert_covers(again, truth)
    assert again.stderr < 0.003 * truth


def test_gauss_orders_that_agree_by_chance_at_a_pole():
    with quietly():
        result = gpuint.integrate(lambda x: abs(x - 0.3) ** -0.3, (0, 1), rtol=0.01, n=2**20, seed=1)
    assert result.method != "quadrature"
    assert_covers(result, (0.3**0.7 + 0.7**0.7) / 0.7)


def test_a_narrow_peak_is_sought_in_many_dimensions():
    centre, axes = np.linspace(0.4, 0.6, 24), np.linalg.qr(np.random.default_rng(0).normal(size=(24, 24)))[0]
    widths = np.linspace(0.01, 0.03, 24)

    def bump(x):
        return np.exp(-0.5 * np.sum(((x - centre) @ axes / widths) ** 2, axis=1))

    result, truth = gpuint.integrate(bump, [(0, 1)] * 24, n=2**18, seed=1), np.prod(math.sqrt(2 * math.pi) * widths)
    assert_covers(result, truth)
    assert result.stderr < 0.002 * truth
