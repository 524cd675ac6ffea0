"""A climb from the largest value tells the flank of a peak from a tail with no variance."""

import math
import traceback

import numpy as np
import pytest
from scipy.special import ndtr

from bench.awkward import AWKWARD
from gpuint import MonteCarlo, Vegas, integrate, problems
from gpuint.diagnostics.subset_simulation import _Climbers
from tests.helpers import cube, quietly

WHERE = 0.3137


def resonance(width):
    """A Breit-Wigner peak on a constant, and its integral over the cube."""
    mass = math.atan(WHERE / width) + math.atan((1 - WHERE) / width)
    return lambda x: 1 + 0.05 * width / ((x[:, 0] - WHERE) ** 2 + width**2), 1 + 0.05 * mass


def runs(f, seeds=20, **options):
    with quietly():
        return [integrate(f, cube(3), seed=seed, **options) for seed in range(seeds)]


def climbed(result):
    return "A climb" in result.explain()


def holds(result, truth):
    return result.interval[0] <= truth <= result.interval[1]


def test_each_level_is_four_times_as_rare():
    """With a height that is its own rarity, the floor shows how rare a level is."""

    def height(z):
        return ndtr(-3.2) / ndtr(-z[:, 0])

    climbers = _Climbers(np.array([3.2, 0, 0]), height, 0.5, np.geomspace(1e-3, 1, 4096))
    for _ in range(5):
        climbers.ascend(40)
    # Each level's logarithm has a standard error of (3 / 4096)^0.5, so five have 0.06.
    assert abs(math.log(climbers.floor / (0.5 * 4**5))) < 6 * 0.06


@pytest.mark.parametrize("method", ["qmc", MonteCarlo(), MonteCarlo(antithetic=True)], ids=str)
@pytest.mark.parametrize("sign", [1, -1])
def test_a_bounded_peak_is_cleared_and_covered(method, sign):
    def f(x):
        return sign * (30 + 4e5 / (1 + 60 * np.sum(x, axis=1)) ** 4)

    # The third difference of -1 / (6 t), over 60^3
    truth = sign * (30 + 4e5 / (6 * 60**3) * (1 - 3 / 61 + 3 / 121 - 1 / 181))
    results = [result for result in runs(f, method=method, n=2**20) if climbed(result)]
    assert len(results) >= 5 and all(result.reliable for result in results)
    assert sum(not holds(result, truth) for result in results) <= 4


@pytest.mark.parametrize(("method", "dtype"), [("qmc", "float32"), ("stratified", "float64")])
@pytest.mark.slow
def test_corner8_meets_a_tolerance(method, dtype, engine):
    problem = problems.get("corner8")
    result = problem.solve(method=method, rtol=0.05, n=2**21, seed=1, dtype=dtype, **engine)
    assert result.converged and result.reliable and abs(result.value / problem.value - 1) < 0.1


@pytest.mark.parametrize("method", ["mc", "qmc", "stratified", "vegas", "miser"])
def test_a_pole_inside_the_domain_is_not_cleared(method):
    results = runs(lambda x: 20 + np.abs(x[:, 0] - WHERE) ** -0.7, method=method, n=2**17)
    assert not any(map(climbed, results)) and sum(not result.reliable for result in results) >= 8


@pytest.mark.slow
def test_nor_is_a_ridge_that_was_only_partly_learnt():
    f, truth = resonance(1e-7)
    assert sum(climbed(r) and not holds(r, truth) for r in runs(f, 100, method="miser", n=2**14)) <= 3


@pytest.mark.parametrize("method", ["stratified", "miser"])
def test_pairs_that_graze_a_peak_do_not_pass_for_a_step(method):
    f, truth = resonance(1e-7)
    results = runs(f, 40, method=method, n=2**12)
    assert sum(result.reliable and not holds(result, truth) for result in results) <= 6
    assert any("foot of a high peak" in warning for result in results for warning in result.warnings)


@pytest.mark.slow
def test_a_climb_that_ends_on_the_flank_of_a_spike_warns():
    """About one run in 6 grazes it so lightly that its top stays out of the climb's reach."""
    problem = AWKWARD["spike8"]
    with quietly():
        results = [problem.solve(method="miser", n=2**12, seed=seed) for seed in range(200)]
    assert sum(result.reliable and not holds(result, problem.value) for result in results) <= 24


@pytest.mark.parametrize("method", ["miser", Vegas(points="strata")], ids=["miser", "vegas"])
def test_a_step_has_no_peak_behind_it(method):
    with quietly():
        results = [integrate(lambda x: x + (x < WHERE), (0, 1), method=method, n=2**13, seed=s) for s in range(10)]
    assert not any("foot" in warning for result in results for warning in result.warnings)


def test_a_climb_costs_a_small_share_of_the_evaluations():
    (f, _), seen = resonance(1e-3), []

    def counted(x):
        seen.append(len(x))
        return f(x)

    results = runs(counted, method="qmc", n=2**12, engine="arrays")
    assert any(map(climbed, results)) and sum(seen) / 20 < 2**12 * (1 + 2 / 32) + 100


def test_an_f_that_fails_on_the_way_up_keeps_its_warning():
    f, _ = resonance(1e-3)

    def fragile(x):
        if any("subset_simulation" in frame.f_code.co_filename for frame, _ in traceback.walk_stack(None)):
            raise RuntimeError
        return f(x)

    plain, failed = (runs(each, method="qmc", n=2**12, engine="arrays") for each in (f, fragile))
    assert any(map(climbed, plain)) and all(not b.reliable for a, b in zip(plain, failed, strict=True) if climbed(a))
