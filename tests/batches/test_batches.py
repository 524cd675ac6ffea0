"""`Batch`, against closed forms."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import gpuint
from gpuint import Batch
from gpuint.batches import call
from tests.helpers import assert_covers, cube, is_traced, quietly

RNG, Z, LINE = np.random.default_rng(0), gpuint.Normal(0, std=1), (-np.inf, np.inf)
SHARPNESS = np.array([1.0, 30, 300])


def bell(x, a):
    return np.exp(-a * np.sum((x - 0.5) ** 2, axis=1))


def of_bell(a, dim):
    return (np.sqrt(np.pi / a) * special.erf(np.sqrt(a) / 2)) ** dim


def misses(interval, truth):
    return np.mean((truth < interval[0]) | (truth > interval[1]))


def test_each_engine(engine):
    result = gpuint.integrate(bell, cube(2), args=(Batch(SHARPNESS),), grad=True, n=2**13, seed=1, **engine)
    assert_covers(result, of_bell(SHARPNESS, 2))
    assert_covers(result.log_grad[0][2], -1 / 300)
    assert result.engine == engine["engine"] and "own" not in result.explain()
    assert all(2**12 <= result[i].n_evals <= 2**13 for i in range(3))


def test_peaks_in_many_places_and_of_many_widths_cover():
    """Of 2,000 true 95% intervals, 7% miss once in ten thousand times."""
    centres, widths = 3 * RNG.normal(size=(2000, 2)), 10 ** RNG.uniform(-2, 0, 2000)

    def log_f(x, centre, width):
        return -2000 - np.sum(((x - centre) / width) ** 2, axis=1) / 2

    result = gpuint.integrate(log_f, [LINE] * 2, args=(Batch(centres), Batch(widths)), log=True, grad=(1,), seed=1)
    truth = -2000 + np.log(2 * np.pi * widths**2)
    assert result.converged and (result.log_stderr < 1e-3).all()
    assert misses(result.log_interval, truth) < 0.07 > misses(result.log_grad[1].interval, 2 / widths)
    assert abs(result.prod().log_value - truth.sum()) < 5 * result.prod().log_stderr < 0.1
    assert abs(result.sum().log_value - special.logsumexp(truth)) < 5 * result.sum().log_stderr


def test_stopping_biases_no_sum():
    strikes = np.linspace(70, 130, 4000)
    d = np.log(100 / strikes) / 0.2 + 0.1
    prices = 100 * special.ndtr(d) - strikes * special.ndtr(d - 0.2)
    result = gpuint.expect(
        lambda z, k, s: np.maximum(s * np.exp(0.2 * z - 0.02) - k, 0),
        Z,
        args=(Batch(strikes), 100.0),
        grad=(1,),
        seed=1,
    )
    assert misses(result.interval, prices) < 0.07 > misses(result.grad[1].interval, special.ndtr(d))
    assert_covers(result.sum(), prices.sum(), sigmas=4)
    assert result.sum().value == pytest.approx(result.value.sum(), rel=1e-12)
    assert result.sum().stderr < 0.2 * result.stderr.sum()


def test_no_python_runs_for_each_item():
    calls = []

    def f(x, k):
        calls.append(k)
        return np.cos(k * x) + 2

    k = np.linspace(1, 20, 3000)
    result = gpuint.integrate(f, (0, Batch(k / 9)), args=(Batch(k),), rtol=1e-9, seed=1)
    assert_covers(result, np.sin(k * k / 9) / k + 2 * k / 9, sigmas=1)
    assert len(calls) < 40 and result[0].n_evals < result[-1].n_evals


def test_limits_that_are_infinite_reversed_or_equal():
    ends = np.array([-1.0, 0, 2])
    with pytest.warns(gpuint.ReliabilityWarning, match="in item 1: an axis has zero width"):
        result = gpuint.integrate(lambda x: np.exp(x @ [-1, 1]), [(Batch(ends), np.inf), (0, Batch(ends))], seed=1)
    assert_covers(result, np.exp(-ends) * np.expm1(ends))
    assert_covers(gpuint.integrate(np.exp, (-np.inf, Batch([0, 1])), seed=1), np.exp([0, 1]))
    assert_covers(gpuint.integrate(np.exp, (Batch([-np.inf, 0]), 1), seed=1), np.e - np.array([0, 1]))


def test_hard_items_among_easy_ones_get_calls_of_their_own():
    def two_peaks(x, apart):
        return np.logaddexp(-50 * np.sum((x - apart) ** 2, axis=1), -50 * np.sum((x + apart) ** 2, axis=1))

    result = gpuint.integrate(two_peaks, [LINE] * 2, args=(Batch([0.0, 0.01, 2.0]),), log=True, seed=1)
    assert_covers(result, np.full(3, 2 * np.pi / 50))
    assert "1 were hard" in result.explain()
    with pytest.warns(gpuint.ReliabilityWarning, match="in item 1: .*heavy tails"):
        result = gpuint.integrate(lambda x, p: abs(x - 0.3) ** p, (0, 1), args=(Batch([2, -0.9, 1]),), n=2**14, seed=1)
    assert [result[i].reliable for i in range(3)] == [True, False, True] and not result.reliable


def test_a_second_narrow_peak_is_not_lost(monkeypatch):
    """Starts at random alone would lose it for an item in three."""

    def f(x, centres):
        return np.exp(-np.sum((x[:, None] - centres) ** 2, axis=2) / (2 * 0.02**2)).sum(axis=1)

    monkeypatch.setattr(call, "_one_by_one", lambda *_: None)
    centres = np.random.default_rng(1).uniform(0.2, 0.8, (300, 2, 3))
    with quietly():
        result = gpuint.integrate(f, cube(3), args=(Batch(centres),), seed=1)
    trusted = np.array([result[i].converged and result[i].reliable for i in range(300)])
    assert np.sum(trusted & (result.value < 1.5 * (2 * np.pi * 0.02**2) ** 1.5)) <= 3


@pytest.mark.parametrize("step", [lambda x: x > 0, lambda x: special.expit(1e7 * x)], ids=["jump", "steep"])
def test_replicates_that_tie_at_a_step_cover(step):
    edges = np.linspace(0.1, 0.9, 2000) ** 1.1
    with quietly():
        result = gpuint.integrate(lambda x, a: step(a - x) + np.sin(x), (0, 1), args=(Batch(edges),), n=2**14, seed=1)
    assert misses(result.interval, edges + 1 - np.cos(1)) < 0.09


def test_an_item_on_a_special_case_has_its_own_derivative():
    def box_cox(x, power):
        return np.where(power == 0, np.log(x), (x**power - 1) / np.where(power == 0, 1, power))

    result = gpuint.integrate(box_cox, (1, 3), args=(Batch(np.arange(-10, 11) / 10),), grad=True, seed=1)
    assert_covers(result.grad[0][10], 1.5 * np.log(3) ** 2 - 3 * np.log(3) + 2)


def test_a_thin_layer_along_a_limit_is_resolved_or_named():
    def solve(**options):
        rates = Batch([1.0, 1e9])
        return gpuint.integrate(lambda x, a: a * np.exp(-a * x) + 0.01, (0, 1), args=(rates,), seed=1, **options)

    assert_covers(solve(), [1.01 - np.exp(-1), 1.01])
    with pytest.warns(gpuint.ReliabilityWarning, match="in item 1: .*thin layer"):
        assert_covers(solve(n=2**14)[0], 1.01 - np.exp(-1))


def test_a_slope_that_is_rarely_zero_covers():
    def put(z, strike):
        return np.maximum(strike - 100 * np.exp(0.2 * z - 0.02), 0)

    strikes = np.linspace(100, 260, 300)
    with quietly():
        result = gpuint.expect(put, Z, args=(Batch(strikes),), grad=True, seed=1)
    truth = special.ndtr(np.log(strikes / 100) / 0.2 + 0.1)
    assert misses(result.grad[0].interval, truth) < 0.1
    assert_covers(result.sum().grad[0], truth.sum())


def test_the_numbers_of_a_list_stay_pythons_own():
    result = gpuint.integrate(lambda x, n: x * n**30 * 10**-n, (0, 1), args=(Batch([2, 10]),), seed=1)
    assert_covers(result, np.array([2.0**29 / 100, 5e19]))


def test_the_derivative_over_an_empty_interval_is_zero():
    with quietly():
        result = gpuint.integrate(lambda x, a: np.exp(a * x), (0, Batch([0.0, 1])), args=(1.0,), grad=True, seed=1)
    assert_covers(result.grad[0], np.array([0, 1]))


@pytest.mark.parametrize(
    "options",
    [{"method": "vegas"}, {"method": "qmc"}, {"dtype": "float32"}, {"n": 512}, {"control": (lambda x: x[:, 0], 0.5)}],
)
def test_options(options):
    with quietly():
        result = gpuint.integrate(bell, cube(2), args=(Batch(SHARPNESS[:2]),), seed=1, engine="arrays", **options)
    assert_covers(result, of_bell(SHARPNESS[:2], 2))


def test_kinds_of_batches_and_of_outputs():
    def f(x, counts, n, on):
        return np.stack([np.sum(counts) * x**n, on * np.exp(1j * x)], axis=1)

    truth = np.array([[3 / 2, (np.exp(1j) - 1) / 1j], [3 / 3, 0]])
    for counts in ([[1, 2], [2, 1]], [np.array([1, 2]), np.array([3])], pd.DataFrame([[1, 2], [2, 1]]).to_numpy()):
        with quietly():
            result = gpuint.integrate(
                f, (0, 1), args=(Batch(counts), Batch(pd.Series([1, 2])), Batch([True, False])), seed=1
            )
        assert_covers(result, truth)
        assert_covers(result.sum(), truth.sum(axis=0))
        assert_covers(result[-1], truth[1])


def test_a_function_of_one_point_and_one_that_is_not_traced():
    def branching(x, a):
        return 1.0 if x[0] < a else x[1]

    edges = np.array([0.2, 0.7])
    assert_covers(gpuint.integrate(branching, cube(2), args=(Batch(edges),), vectorized=False, seed=1), (1 + edges) / 2)
    result = gpuint.integrate(lambda x, a: special.struve(0, a * x), (0, 1), args=(Batch(edges),), seed=1)
    assert_covers(result, special.itstruve0(edges) / edges, 1e-12)


def test_second_derivatives_across_a_kink():
    spots = np.array([90.0, 110])

    def payoff(z, s):
        return np.maximum(s * np.exp(0.2 * z - 0.02) - 100, 0)

    with quietly():  # replicates of a step in one dimension may look skewed
        result = gpuint.expect(payoff, Z, args=(Batch(spots),), hessian=True, n=2**16, seed=1)
    assert_covers(result.hess[0][0], stats.norm.pdf(np.log(spots / 100) / 0.2 + 0.1) / spots / 0.2)
    assert result[1].hess[0][0].value == result.hess[0][0].value[1]


@pytest.mark.parametrize("engine", ["arrays", "compiled"])
def test_a_failure_names_its_item(engine):
    def raising(x, a):
        return x if a < 2 else x / 0 if is_traced(x) else [][0]

    with quietly(), pytest.raises(gpuint.IntegrandError, match="returned nan") as caught:
        gpuint.integrate(lambda x, a: np.sqrt(x - a), (0, 1), args=(Batch([0, -1, 0.5]),), engine=engine)
    assert "item 2" in caught.value.__notes__[-1]
    with quietly(), pytest.raises(IndexError) as caught:
        gpuint.integrate(raising, (0, 1), args=(Batch([0, 3.0, 1]),), engine=engine)
    assert "item 1" in caught.value.__notes__[-1]


def test_an_executor_changes_no_bit_and_a_result_can_be_stored(tmp_path, capsys):
    options = {"args": (Batch(SHARPNESS),), "grad": True, "seed": 1}
    result = gpuint.integrate(bell, cube(4), progress=True, **options)
    assert "evaluations" in capsys.readouterr().err
    with ThreadPoolExecutor(2) as pool:
        np.testing.assert_array_equal(gpuint.integrate(bell, cube(4), executor=pool, **options).value, result.value)
    result.save(tmp_path / "result")
    for again in (gpuint.Result.load(tmp_path / "result"), pickle.loads(pickle.dumps(result))):
        assert repr([again, again[1], again.prod(), again.grad[0].sum()]) == repr(
            [result, result[1], result.prod(), result.grad[0].sum()]
        )


def test_a_checkpoint_keeps_the_finished_chunks(tmp_path, monkeypatch):
    seen, stop_at = [], [4.0]

    def f(x, a):
        if not is_traced(x) and len(x) >= 256:
            if a == stop_at[0]:
                raise KeyboardInterrupt
            seen.append(a)
        return bell(x, a)

    monkeypatch.setattr(call, "MOST_ITEMS", 2)
    sharpness, options = np.arange(1.0, 7), {"method": "qmc", "engine": "arrays", "seed": 1, "threads": 1}
    options["args"] = (Batch(sharpness),)
    with pytest.raises(KeyboardInterrupt):
        gpuint.integrate(f, cube(2), checkpoint=tmp_path / "run", **options)
    seen[:], stop_at[0] = [], 0.0
    resumed = gpuint.integrate(f, cube(2), checkpoint=tmp_path / "run", **options)
    assert min(seen) == 3
    np.testing.assert_array_equal(resumed.value, gpuint.integrate(f, cube(2), **options).value)
    with pytest.raises(ValueError, match="from another"):
        gpuint.integrate(f, cube(2), checkpoint=tmp_path / "run", **options | {"args": (Batch(sharpness + 1),)})


@pytest.mark.parametrize("method", ["qmc", "mc"])
def test_a_timeout_says_which_items_are_unfinished(method):
    with pytest.warns(gpuint.ConvergenceWarning, match="in item .* more"):
        result = gpuint.integrate(bell, cube(9), args=(Batch(np.ones(50)),), method=method, n=1e11, timeout=0.5, seed=1)
    assert not result.converged and not result[-1].converged and result.seconds < 5


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Batch([]), "no values"),
        (lambda: Batch(3.0), "one entry for each"),
        (lambda: gpuint.integrate(lambda x, p: x * p["a"], (0, 1), args=({"a": Batch([1, 2])},)), "itself be one"),
        (lambda: gpuint.integrate(bell, cube(1), args=(Batch([1.0, np.ones(1)]),), grad=True), "differ in shape"),
        (
            lambda: gpuint.integrate(bell, [(0, Batch([1, 2]))], args=(Batch([1, 2, 3]),)),
            r"3 in args\[0\], 2 in the upper",
        ),
        (lambda: gpuint.integrate(bell, cube(1), args=(Batch([1, 2]),), grad=(0,)), "pass a float"),
        (
            lambda: gpuint.integrate(np.exp, (0, Batch([1, 2])), histograms=[gpuint.Histogram(np.sin, [0, 1])]),
            "histograms",
        ),
        (lambda: gpuint.integrate(np.exp, (0, Batch([1, np.nan]))), "nan"),
        (lambda: gpuint.integrate(np.exp, (0, Batch([1, 2])))[2], "out of bounds"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises((TypeError, ValueError, IndexError), match=message):
        make()
