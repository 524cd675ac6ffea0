"""Multilevel estimates, against closed forms."""

import re
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import stats

import gpuint
from bench.multilevel import CALL, correction, cost_of, paths, single_level_costs
from gpuint.api.multilevel import multilevel
from gpuint.api.multilevel.bias import Moments, bias_of
from tests.helpers import assert_covers, quietly

ARRAYS = {"engine": "arrays", "seed": 1}


def normal(level):
    return gpuint.Normal.standard(2)


def series(z, level, ratio=0.5):
    """Its means are ratio^level, which sum to 1 / (1 - ratio)."""
    return ratio**level * (1 + z[:, 0] + z[:, 0] * z[:, 1])


def half(result):
    return (result.interval[1] - result.interval[0]) / 2


def sizes(result):
    return [int(n.replace(",", "")) for n in re.findall(r"^ +\d+ +([\d,]+) ", result.explain(), re.MULTILINE)]


@pytest.mark.parametrize("method", ["auto", "mc", gpuint.QMC(12), gpuint.MonteCarlo(antithetic=True)], ids=str)
def test_a_call_by_eulers_steps_has_black_and_scholess_price(method):
    r = multilevel(correction, paths, atol=0.15, method=method, **ARRAYS)
    assert_covers(r, CALL)
    assert r.converged and r.reliable and half(r) <= 0.15
    assert sum(sizes(r)) == r.n_evals and sizes(r)[0] >= sizes(r)[-1]


def test_every_engine_sums_the_series(engine):
    r = multilevel(series, normal, rtol=0.3, max_level=3, n=1024, seed=1, **engine)
    assert_covers(r, 2)
    assert r.engine == engine["engine"] and r.device.startswith(engine["device"])


@pytest.mark.parametrize("ratio", [0.5, 0.7, -0.5, 0.1])
def test_the_interval_allows_for_the_levels_that_were_left_out(ratio):
    r = multilevel(lambda z, level: ratio**level + 0 * z[:, 0], normal, atol=0.1, **ARRAYS)
    assert r.value == pytest.approx((1 - ratio ** len(sizes(r))) / (1 - ratio))
    assert abs(r.value - 1 / (1 - ratio)) <= half(r) <= 0.1
    assert half(2 * r + 1) == pytest.approx(2 * half(r))


def test_a_correction_that_vanishes_by_chance_hides_no_bias():
    levels = [Moments(*np.array([[mean], [0], [15], [rms], [0]])) for mean, rms in [(0.4, 4), (0.2, 2), (0, 1)]]
    assert 0.1 <= bias_of(levels).allowed[0] <= 0.15  # 0.05 + 0.025 + ...


def test_outputs_have_names_shapes_and_tolerances_of_their_own(tmp_path):
    def f(z, level, scales):
        return {"a": series(z, level), "b": series(z, level, 0.25)[:, None] * scales}

    r = multilevel(f, normal, args=(np.array([3.0, 6.0]),), atol={"a": 0.1, "b": [0.5, 0.02]}, **ARRAYS)
    assert_covers(r["a"], 2)
    assert_covers(r["b"], np.array([4, 8]))
    assert half(r["a"]) <= 0.1 and half(r["b"])[1] <= 0.02 and r.cov.shape == (3, 3)
    r.save(tmp_path / "r")
    assert half(gpuint.Result.load(tmp_path / "r")["a"]) == pytest.approx(half(r["a"]))


def test_corrections_that_are_rounding_alone_need_not_fall():
    def f(w, level):
        fine, coarse = (np.diff(path, axis=1).sum(axis=1) ** 2 for path in (w, w[:, ::2]))
        return fine - coarse if level else fine

    r = multilevel(f, paths, rtol=0.01, **ARRAYS)
    assert_covers(r, 1)
    assert len(sizes(r)) == 4


def test_an_infinite_tolerance_leaves_an_output_out_but_flagged():
    def f(z, level):
        return {"falls": series(z, level), "stays": series(z, level, 1.0)}

    with pytest.warns(gpuint.ReliabilityWarning, match="of output 'stays'"):
        assert multilevel(f, normal, atol={"falls": 0.2, "stays": np.inf}, **ARRAYS).converged


def test_complex_and_tiny_values():
    r = multilevel(lambda z, level: (1e-200 + 2e-200j) * series(z, level), normal, rtol=0.05, **ARRAYS)
    assert r.converged and abs(r.value * 1e200 - (2 + 4j)) < 0.5


def test_one_point_at_a_time():
    r = multilevel(lambda x, level: x / 4**level, lambda _: stats.expon(), vectorized=False, n=4096, **ARRAYS)
    assert_covers(r, 4 / 3)


@pytest.mark.parametrize("n", [2000, 30_000])
def test_a_budget_is_kept_and_half_of_it_spent(n):
    r = multilevel(series, normal, n=n, **ARRAYS)
    assert n / 2 <= r.n_evals <= n and r.converged
    assert_covers(r, 2)


def test_points_go_where_they_are_cheap():
    dear, cheap = (
        sizes(multilevel(series, normal, method="mc", atol=0.1, cost=cost, **ARRAYS))
        for cost in (lambda level: 1e4 if level == 1 else 1, lambda level: 1 if level == 1 else 1e4)
    )
    assert dear[1] < cheap[1]


def test_fine_values_in_place_of_corrections_are_flagged():
    with pytest.warns(gpuint.ConvergenceWarning), pytest.warns(gpuint.ReliabilityWarning, match="not seen to fall"):
        r = multilevel(series, normal, args=(1.0,), **ARRAYS)
    assert not r.reliable and not r.converged and len(sizes(r)) == 8


@pytest.mark.parametrize(
    ("distribution", "options", "message"),
    [
        (normal, {"max_level": 4, "atol": 1e-3}, "level 4 is too biased, and max_level is 4"),
        (normal, {"n": 20_000, "atol": 1e-4}, "the tolerance was not met"),
        (normal, {"atol": 1e-7, "method": "mc", "cost": lambda level: 1e4, "max_level": 40}, "would not be enough"),
        (lambda level: gpuint.Normal.standard([2, 2, 2, 256][level]), {"atol": 1e-3}, "21,201 dimensions"),
    ],
)
def test_a_tolerance_out_of_reach_is_flagged_and_the_interval_stays_true(distribution, options, message):
    with pytest.warns(gpuint.ConvergenceWarning, match=message):
        r = multilevel(series, distribution, **options, **ARRAYS)
    assert not r.converged and r.reliable
    assert_covers(r, 2)


def test_a_value_of_zero_asks_for_atol():
    with pytest.warns(gpuint.ConvergenceWarning, match="Pass atol"):
        multilevel(lambda z, level: z[:, 0] / 2**level, normal, method="mc", cost=lambda level: 1e4, **ARRAYS)


def test_a_doubt_about_a_level_names_it():
    def f(z, level):
        return np.where(z[:, 0] > 30, 1.0, 0.0) if level == 1 else series(z, level)

    with pytest.warns(gpuint.ReliabilityWarning, match="at level 1, "):
        assert not multilevel(f, normal, n=20_000, **ARRAYS).reliable


def test_a_timeout_before_the_bias_is_known_is_flagged():
    def slow(level):
        time.sleep(0.3 * (level == 1))
        return normal(level)

    with quietly():
        r = multilevel(series, slow, timeout=0.2, **ARRAYS)
    assert not r.converged and not r.reliable
    assert "too soon to estimate the bias" in r.warnings[-2] and "timeout=0.2" in r.warnings[-1]


def test_a_seed_repeats_the_bits_whoever_does_the_work(capsys):
    first = multilevel(series, normal, atol=0.2, engine="arrays")
    with ThreadPoolExecutor(2) as pool:
        for options in ({"executor": pool}, {"timeout": 1000}, {"progress": True}):
            again = multilevel(series, normal, atol=0.2, engine="arrays", seed=first.seed, **options)
            assert again.interval == first.interval
    assert "evaluations" in capsys.readouterr().err


@pytest.mark.parametrize("method", ["qmc", "mc"])
def test_an_interrupted_call_resumes_to_the_same_bits(tmp_path, method):
    class Counter:
        seen, limit = 0, np.inf

    def f(z, level):
        Counter.seen += len(z)
        if Counter.seen > Counter.limit:
            Counter.limit = np.inf
            raise KeyboardInterrupt
        return series(z, level)

    options = {"atol": {"qmc": 0.01, "mc": 0.05}[method], "method": method, "engine": "arrays"}
    whole = multilevel(f, normal, seed=5, **options)
    Counter.seen, Counter.limit, options["checkpoint"] = 0, 0.7 * whole.n_evals, tmp_path / "run"
    with pytest.raises(KeyboardInterrupt) as stopped:
        multilevel(f, normal, seed=5, **options)
    assert not stopped.value.result.converged and stopped.value.result.method.startswith("multilevel")
    resumed = multilevel(f, normal, **options)
    assert (resumed.interval, resumed.n_evals, resumed.seed) == (whole.interval, whole.n_evals, 5)


def test_a_checkpoint_serves_a_tighter_tolerance_and_no_other_call(tmp_path):
    options = {"checkpoint": tmp_path / "run", **ARRAYS}
    multilevel(series, normal, atol=0.2, **options)
    assert half(multilevel(series, normal, atol=0.1, **options)) <= 0.1 and (tmp_path / "run.level3").exists()
    with pytest.raises(ValueError, match="is from another"):
        multilevel(lambda z, level: series(z, level, 0.25), normal, **options)
    with pytest.raises(ValueError, match=r"holds [\d,]+ evaluations"):
        multilevel(series, normal, n=1000, **options)


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"f": 3}, TypeError, "f is 3"),
        ({"f": lambda z: z[:, 0]}, TypeError, r"f\(z, level\)"),
        ({"f": lambda z, level: z[:, : level + 1]}, gpuint.IntegrandError, "at level 1"),
        ({"distribution": normal(0)}, TypeError, "a function of the level"),
        ({"distribution": stats.norm}, TypeError, "a function of the level"),
        ({"distribution": lambda level: [(0, 1)]}, TypeError, r"distribution\(0\)"),
        ({"method": "vegas"}, ValueError, "multilevel takes"),
        ({"args": 0.5}, TypeError, "pass a tuple"),
        ({"args": (gpuint.Batch([0.1, 0.2]),)}, ValueError, "no Batch"),
        ({"n": 100}, ValueError, "at least 256"),
        ({"rtol": 0}, ValueError, "no run can meet"),
        ({"min_level": 2}, ValueError, "min_level is 2"),
        ({"min_level": 6, "max_level": 5}, ValueError, "max_level is 5"),
        ({"cost": 2}, TypeError, "cost is 2"),
        ({"cost": lambda level: level}, ValueError, r"cost\(0\) is 0"),
        ({"log": True}, TypeError, "log"),
    ],
)
def test_bad_input_is_refused(changes, error, message):
    with pytest.raises(error, match=message):
        multilevel(**{"f": series, "distribution": normal, **ARRAYS, **changes})


@pytest.mark.slow
def test_it_costs_under_a_tenth_of_a_single_level():
    (single,) = single_level_costs((0.01,))
    assert cost_of(multilevel(correction, paths, atol=0.01, seed=1))[1] < single / 10


def maximum(w, level):
    """Its bias falls only as the root of the step, and is most of the error."""
    return w.max(axis=1) - w[:, ::2].max(axis=1) if level else w.max(axis=1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("f", "truth", "method", "atol"),
    [(correction, CALL, "qmc", 0.15), (correction, CALL, "mc", 0.3), (maximum, np.sqrt(2 / np.pi), "qmc", 0.2)],
    ids=["call-qmc", "call-mc", "maximum"],
)
def test_intervals_cover_at_the_nominal_rate(f, truth, method, atol):
    """Fewer than 175 of 200 would have a chance of about 1e-5 at 95%."""
    with quietly():
        results = [multilevel(f, paths, atol=atol, method=method, engine="arrays", seed=s) for s in range(200)]
    assert sum(r.interval[0] <= truth <= r.interval[1] for r in results) >= 175
    assert sum(r.converged and r.reliable for r in results) >= 180
