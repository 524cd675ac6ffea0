"""The transforms that `auto` fits, and its choice among them."""

import math
from functools import partial

import numpy as np
import pytest
from scipy import stats

import gpuint
from bench.cells import problem_of
from gpuint import problems
from gpuint.estimation.samplers import SobolSampler
from gpuint.maps.base import Direct
from gpuint.maps.smoothing import Korobov, Polar, Rotation
from gpuint.methods.base import Method
from tests.helpers import assert_covers, quietly

SLOPES = np.array([0.3, -0.2, 0.1, 0.4])
AXES = np.linalg.qr(np.stack([SLOPES, np.ones(4)], axis=1))[0]
ROOT = np.eye(4) + np.tri(4) / 10


def polar(dtype):
    log_scale = math.log(2 * math.pi**2 * np.linalg.det(ROOT))
    return Polar(*(np.asarray(part, dtype) for part in (SLOPES, ROOT, 2, 1, log_scale)))


TRANSFORMS = {
    "korobov": lambda dtype: Korobov.at([True, True], Direct(), dtype.type(3e-4)),
    "korobov at some ends": lambda dtype: Korobov.at(np.eye(2, 4), Direct(), dtype.type(0)),
    "rotation": lambda dtype: Rotation.toward(AXES, 1.4, dtype),
    "polar": polar,
    "mirrored": lambda dtype: Direct(),
}


class Along(Method):
    name = "qmc"

    def __init__(self, transform):
        self.transform = transform

    def sampler(self, run):
        return SobolSampler(
            transform=TRANSFORMS[self.transform](run.task.dtype), antithetic=self.transform == "mirrored"
        )


def assert_keeps_the_integral(transform, **options):
    normal = gpuint.Normal(np.zeros(4), std=1)
    with quietly():
        result = gpuint.expect(
            lambda z: np.exp(z @ SLOPES), normal, method=Along(transform), n=2**15, seed=1, **options
        )
    assert_covers(result, math.exp(SLOPES @ SLOPES / 2))
    assert result.stderr < 0.02


@pytest.mark.parametrize("transform", TRANSFORMS)
def test_a_transform_keeps_the_integral(transform, engine):
    assert_keeps_the_integral(transform, **engine)


@pytest.mark.parametrize("transform", TRANSFORMS)
def test_a_transform_in_float32(transform):
    assert_keeps_the_integral(transform, engine="compiled", dtype="float32")


def test_a_turn_is_a_rotation_onto_its_directions():
    turned = Rotation.toward(AXES, 1.0, np.dtype(float))
    matrix = np.eye(4) + turned.along @ turned.onto
    np.testing.assert_allclose(matrix @ matrix.T, np.eye(4), atol=1e-14)
    np.testing.assert_allclose(np.abs(matrix[:2] @ AXES), np.eye(2), atol=1e-14)


def typical_error(solve, seeds=9):
    with quietly():
        return np.median([solve(seed=seed).stderr for seed in range(seeds)])


@pytest.mark.parametrize(
    ("name", "n", "gain"),
    [("asian12", 2**16, 2), ("keister25", 2**16, 10), ("watson3", 2**20, 5)],
)
def test_auto_beats_plain_sobol_points(name, n, gain):
    problem = problems.get(name)
    with quietly():
        assert_covers(problem.solve(n=n, seed=1), problem.value, problem.uncertainty)
    auto, plain = (typical_error(partial(problem.solve, method=method, n=n), 3) for method in ("auto", "qmc"))
    assert gain * auto < plain


@pytest.mark.parametrize(
    ("f", "truth"),
    [
        (lambda x: np.sum(x * x, axis=1) ** 4, stats.chi2(4).moment(4)),
        (lambda x: np.maximum(x.sum(axis=1) / 2 - 2, 0), stats.norm.pdf(2) - 2 * stats.norm.sf(2)),
    ],
    ids=["one probe is far the steepest", "no probe is in the money"],
)
def test_an_integrand_of_the_tails_gains_too(f, truth):
    solve = partial(gpuint.expect, f, gpuint.Normal(np.zeros(4), std=1), n=2**16)
    with quietly():
        assert_covers(solve(seed=1), truth)
    assert 5 * typical_error(solve) < typical_error(partial(solve, method="qmc"))


def test_a_lucky_pilot_seldom_costs_a_heavy_tailed_integrand_its_grid():
    problem = problems.get("corner8")
    with quietly():
        errors = [problem.solve(n=2**17, seed=seed).value - problem.value for seed in range(20)]
    assert np.quantile(np.abs(errors), 0.75) < 5 * typical_error(partial(problem.solve, method="vegas", n=2**17))


def test_a_kink_meets_its_tolerance_early():
    problem = problem_of("fresh-continuous")
    results = [problem.solve(n=2**20, rtol=1.46e-4, seed=seed) for seed in range(9)]
    assert np.median([result.n_evals for result in results]) < 2**18
    assert_covers(results[0], problem.value)


def test_many_peaks_do_nearly_as_well_as_under_vegas():
    solve = partial(problems.get("eggbox").solve, n=2**16)
    assert typical_error(solve, 5) < 4 * typical_error(partial(solve, method="vegas"), 5)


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
    again = gpuint.integrate(f, [limits] * 2, n=2**14, method=gpuint.Vegas(grid=first.grid, adapt=False), **options)
    assert_covers(again, truth)
    assert again.stderr < 0.003 * truth


def test_gauss_orders_that_agree_by_chance_at_a_pole():
    with quietly():
        result = gpuint.integrate(lambda x: abs(x - 0.3) ** -0.3, (0, 1), rtol=0.01, n=2**20, seed=1)
    assert_covers(result, (0.3**0.7 + 0.7**0.7) / 0.7)


def test_a_narrow_peak_is_sought_in_many_dimensions():
    centre, axes = np.linspace(0.4, 0.6, 24), np.linalg.qr(np.random.default_rng(0).normal(size=(24, 24)))[0]
    widths = np.linspace(0.01, 0.03, 24)

    def bump(x):
        return np.exp(-0.5 * np.sum(((x - centre) @ axes / widths) ** 2, axis=1))

    result, truth = gpuint.integrate(bump, [(0, 1)] * 24, n=2**18, seed=1), np.prod(math.sqrt(2 * math.pi) * widths)
    assert_covers(result, truth)
    assert result.stderr < 0.002 * truth


def test_the_outputs_furthest_from_their_tolerance_decide():
    """Plain points give the faint output exactly, but it is far below atol anyway."""

    def f(x):
        return np.stack([np.exp(-200 * np.sum((x - 0.4) ** 2, axis=1)), 1e-12 + 1e-18 * x[:, 0]], axis=1)

    with quietly():
        result = gpuint.integrate(f, [(0, 1)] * 5, atol=1e-8, n=2**22, seed=1)
    assert result.value == pytest.approx([(np.pi / 200) ** 2.5, 1e-12], abs=3e-8)
    assert result.converged and result.n_evals < 2**21
