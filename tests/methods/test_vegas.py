import math

import numpy as np
import pytest
import vegas

import gpuint
from gpuint import Vegas, integrate, problems
from gpuint.api.task import task_of
from gpuint.engines.base import index_of
from gpuint.engines.fallback import EngineFallback, EngineOptions
from gpuint.estimation.job import Job
from gpuint.estimation.plan import SumPlan, Training
from gpuint.estimation.scaling import Scaling
from gpuint.maps.base import Direct
from gpuint.maps.grid import GridTransform, mapped, refined
from gpuint.points.philox import Random
from gpuint.problems.physics import CENTRES
from tests.helpers import assert_covers, cube, kept_by_kernel, quietly

PEAK = problems.get("peak4")


def test_a_kernels_bins_refine_the_grid_as_the_raw_samples_do(engine):
    task, n = task_of(problems.get("gauss8").f, gpuint.Box([0] * 8, [1] * 8)), 4096
    edges, points = np.tile(np.linspace(0, 1, 17) ** 1.3, (8, 1)), Random.of(np.arange(3, dtype=np.uint32))
    scaling, training = Scaling(np.zeros(1), np.zeros(1), np.ones(1)), Training(np.ones(1), np.float64(1), 16)
    job = Job(SumPlan(points, GridTransform.of(edges, Direct(), task.dtype), scaling, training=training), 1, 0, n, 1024)
    fallback = EngineFallback(task, EngineOptions(engine["engine"]), 0 if engine["device"] == "cuda" else None)
    squares = fallback.compute(job, 0, 4)()[0].totals["bins"][0, :, :, 1]

    y, theirs = points.draw(index_of(np.array([[0, 0, n]])), 8, task.dtype).u.copy(), vegas.AdaptiveMap(edges)
    theirs.add_training_data(y, (theirs.jac(y) * task.integrand.f(theirs(y))) ** 2)
    theirs.adapt(alpha=1.5)
    counts = np.array([np.bincount((16 * axis).astype(int)) for axis in y.T])
    np.testing.assert_allclose(mapped(edges, refined(squares / counts, 1.5)), theirs.extract_grid(), rtol=1e-11)


@pytest.mark.parametrize(("dim", "dtype"), [(3, float), (21, float), (1000, float), (1001, float), (21, "float32")])
def test_a_grid_maps_and_weighs_as_the_vegas_package_does(dim, dtype):
    edges = np.linspace(0, 1, 9) ** np.random.default_rng(0).uniform(0.3, 9, (dim, 1))
    transform, box = GridTransform.of(edges, Direct(), np.dtype(dtype)), gpuint.Box([0] * dim, [1] * dim)

    def draw(plan, at):
        unit = plan[0].draw(at, dim, np.dtype(dtype))
        sample = plan[1](unit, box)
        return {"u": unit.u, "x": sample.x, "log_jacobian": sample.log_jacobian}

    found = kept_by_kernel(draw, (Random.of(np.arange(3, dtype=np.uint32)), transform), [0, 0, 64], dtype)
    u, theirs, error = found["u"].astype(float), vegas.AdaptiveMap(edges), 30 * np.finfo(dtype).eps
    np.testing.assert_allclose(found["x"], theirs(u), rtol=error)
    np.testing.assert_allclose(found["log_jacobian"], np.log(theirs.jac1d(u)).sum(axis=1), atol=4 * dim * error)


@pytest.mark.parametrize("method", ["vegas", "auto"])
@pytest.mark.parametrize(
    ("name", "n", "accuracy"),
    [("peak9", 2**19, 1e-3), ("diagonal4", 2**19, 3e-3), ("quartic8", 2**21, 0.01)],
)
def test_hard_integrals(name, n, accuracy, method):
    problem = problems.get(name)
    with quietly():
        result = problem.solve(method=method, n=n, seed=1)
    assert_covers(result, problem.value)
    assert result.stderr < accuracy * problem.value


def test_a_corner_that_even_points_miss():
    with quietly():
        result = problems.get("ball20").solve(method="vegas", n=2**22, seed=1)
    assert result.value == pytest.approx(problems.get("ball20").value, rel=0.25)
    assert "started from the lowest corner" in result.explain()


def test_none_of_three_narrow_peaks_is_lost():
    problem = problems.get("diagonal8")
    with quietly():
        for seed in range(4):
            assert problem.solve(method="vegas", n=2**20, seed=seed).value == pytest.approx(problem.value, rel=0.1)


@pytest.mark.parametrize("points", ["sobol", "strata"])
def test_complex_outputs_in_logarithms_under_a_distribution(points, cpu):
    def log_f(z):
        return -900 + z[:, :1] * np.array([2, 1 + 1j])

    with quietly():
        result = gpuint.expect(log_f, gpuint.Normal.standard(2), log=True, method=Vegas(points), n=2**16, seed=1, **cpu)
    assert np.all(np.abs(result.log_value - [-898, -900]) < 6 * result.log_stderr)
    assert result.sign == pytest.approx([1, np.exp(1j)], abs=0.05)


def test_adapting_to_one_component():
    def two_peaks(x):
        return np.exp(-200 * np.sum((x[:, None, :] - [[0.3], [0.7]]) ** 2, axis=2))

    with quietly():
        both, first = (integrate(two_peaks, cube(3), method=Vegas(component=c), n=2**18, seed=1) for c in (None, 0))
    assert_covers(both, (math.pi / 200) ** 1.5)
    assert first.stderr[0] < both.stderr[0] < 0.003 * both.value[0]
    assert both.stderr[1] < 0.003 * both.value[1]


def test_a_grid_is_reused_saved_and_converted(tmp_path):
    PEAK.solve(method="vegas", n=2**17, seed=1).grid.save(tmp_path / "grid")
    grid = gpuint.Grid.load(tmp_path / "grid")
    for start in (grid, grid.to_vegas()):
        with quietly():
            again = PEAK.solve(method=Vegas("sobol", grid=start, adapt=False), n=4096, seed=2)
        assert_covers(again, PEAK.value)
        assert again.stderr < 0.01 * PEAK.value
        np.testing.assert_allclose(again.grid.edges, grid.edges, atol=1e-14)
        with pytest.raises(ValueError, match="another domain"):
            integrate(PEAK.f, [(0, 2)] * 4, method=Vegas(grid=start))
    theirs = vegas.Integrator(grid.to_vegas())(vegas.lbatchintegrand(PEAK.f), nitn=1, neval=4096, adapt=False)
    assert theirs.sdev < 0.02 * PEAK.value


def test_auto_is_repeatable_and_says_what_it_tried():
    first, second = (problems.get("corner8").solve(n=2**19, seed=1) for _ in range(2))
    assert (first.value, first.method) == (second.value, "vegas")
    assert all(words in first.explain() for words in ("Pilot of qmc", "Pilot of vegas", "Chose vegas"))


def test_auto_trains_on_a_peak_that_its_first_pilot_barely_sees():
    problem = problems.get("peak9")
    for seed in range(3):
        assert_covers(problem.solve(rtol=1e-3, seed=seed), problem.value)


def near_the_peaks(dim):
    return gpuint.Multichannel([gpuint.Normal(np.full(dim, c + 0.02), std=0.2 / 2**0.5) for c in CENTRES])


def test_channels_near_three_peaks(cpu):
    problem = problems.get("diagonal8")
    with quietly():
        result = problem.solve(method=near_the_peaks(8), n=2**17, seed=1, **cpu)
    assert_covers(result, problem.value)
    assert result.stderr < 0.005 * problem.value


@pytest.mark.slow
def test_a_channel_claims_no_part_of_the_next_peak_that_its_grid_avoids():
    problem = problems.get("diagonal8")
    with quietly():
        values = np.array([problem.solve(method=near_the_peaks(8), n=2**16, seed=k).value for k in range(48)])
    assert np.mean(np.abs(values / problem.value - 1) < 1e-3) > 2 / 3


def test_a_users_channel_and_learnt_weights(cpu):
    root = (np.square, lambda x: 0.5 / np.sqrt(x))
    method = gpuint.Multichannel([root, (lambda u: u, np.ones_like)])
    result = integrate(lambda x: 1 / np.sqrt(x) + 0.1, (0, 1), method=method, n=2**16, seed=1, **cpu)
    assert_covers(result, 2.1)
    assert result.stderr < 1e-4
    assert float(result.explain().split("Channel weights [")[1].split(",")[0]) > 0.55
