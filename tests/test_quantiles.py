"""Quantiles and tail means, against closed forms."""

import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import integrate, optimize, stats

import gpuint
from gpuint import quantile, tail_mean
from tests.helpers import assert_covers, quietly

NORMAL, STANDARD, LOGNORMAL = gpuint.Normal(0, std=1), gpuint.Normal.standard, stats.lognorm(1)
CALLS = pytest.mark.parametrize("call", [quantile, tail_mean])
COUNTS, BARRIER = np.arange(251), stats.norm.ppf(0.01)


def of_law(law, q):
    v = law.ppf(q)
    return {quantile: v, tail_mean: v + integrate.quad(law.sf, v, np.inf, epsabs=0)[0] / (1 - q)}


def of_atoms(atoms, chances, q):
    v = atoms[np.searchsorted(np.cumsum(chances), q)]
    return {quantile: v, tail_mean: v + np.maximum(atoms - v, 0) @ chances / (1 - q)}


def of_lognormal(q):
    z = stats.norm.ppf(q)
    return {quantile: np.exp(z), tail_mean: np.exp(0.5) * stats.norm.cdf(1 - z) / (1 - np.asarray(q))}


def defaults(z):
    return (0.2**0.5 * z[:, :1] + 0.8**0.5 * z[:, 1:] < BARRIER).sum(axis=1)


def law_of_defaults():
    """A mixture of binomials over the common factor."""
    factor, weights = np.polynomial.hermite_e.hermegauss(120)
    chance = stats.norm.cdf((BARRIER - 0.2**0.5 * factor) / 0.8**0.5)
    return weights @ stats.binom.pmf(COUNTS, 250, chance[:, None]) / weights.sum()


def total(x):
    return x.sum(axis=1)


def zero_or_excess():
    return {quantile: 0, tail_mean: (stats.norm.pdf(3.5) - 3.5 * stats.norm.sf(3.5)) / 0.01}


# f, the distribution, q, and the two answers
CASES = {
    "lognormal": (np.exp, NORMAL, 0.999, of_lognormal(0.999)),
    "median": (np.exp, NORMAL, 0.5, of_lognormal(0.5)),
    "ten factors": (lambda x: np.exp(total(x) / 10**0.5), STANDARD(10), 0.999, of_lognormal(0.999)),
    "lower tail": (total, [stats.expon()] * 3, 0.001, of_law(stats.gamma(3), 0.001)),
    "two regions": (lambda x: np.abs(total(x)) / 2**0.5, STANDARD(2), 0.999, of_law(stats.halfnorm(), 0.999)),
    "every direction": (lambda x: total(x * x), STANDARD(20), 0.999, of_law(stats.chi2(20), 0.999)),
    "one in a billion": (lambda x: total(x) / 2, STANDARD(4), 1 - 1e-9, of_law(stats.norm(), 1 - 1e-9)),
    "student": (lambda x: x, stats.t(3), 0.99, of_law(stats.t(3), 0.99)),
    "tenths": (
        lambda x: total(0.1 * x),
        [stats.poisson(2)] * 3,
        0.99,
        of_atoms(0.1 * COUNTS, stats.poisson(6).pmf(COUNTS), 0.99),
    ),
    "mostly zero": (lambda x: np.maximum(x - 3.5, 0), NORMAL, 0.99, zero_or_excess()),
}


@CALLS
@pytest.mark.parametrize("case", CASES)
def test_closed_forms(case, call):
    f, distribution, q, truths = CASES[case]
    result = call(f, distribution, q, n=2**15, seed=1, engine="arrays")
    assert_covers(result, truths[call])
    assert result.stderr <= 0.01 * abs(truths[call])
    assert 2**14 <= result.n_evals <= 2**15


@pytest.mark.slow
@CALLS
@pytest.mark.parametrize("case", CASES)
def test_intervals_cover(case, call, record_property):
    f, distribution, q, truths = CASES[case]
    with quietly():
        results = [call(f, distribution, q, n=2**14, seed=seed, engine="arrays") for seed in range(200)]
    covered = sum(r.interval[0] <= truths[call] <= r.interval[1] for r in results)
    record_property("covered", int(covered))
    assert covered >= stats.binom(200, 0.95).ppf(1e-4)
    assert sum(r.reliable for r in results) >= 180


@pytest.mark.slow
@CALLS
def test_intervals_cover_where_a_tolerance_ends_the_run(call):
    f, distribution, q, truths = CASES["ten factors"]
    results = [call(f, distribution, q, rtol=3e-3, seed=seed, engine="arrays") for seed in range(200)]
    assert sum(r.interval[0] <= truths[call] <= r.interval[1] for r in results) >= stats.binom(200, 0.95).ppf(1e-4)


def test_the_credit_portfolio():
    truths = of_atoms(COUNTS, law_of_defaults(), 0.999)
    result = quantile(defaults, STANDARD(251), 0.999, n=2**16, seed=1, engine="arrays")
    assert result.value == truths[quantile] == 38
    assert result.interval == pytest.approx((38, 38), rel=1e-12)
    assert_covers(tail_mean(defaults, STANDARD(251), 0.999, n=2**14, seed=1, engine="arrays"), truths[tail_mean])


@pytest.mark.parametrize("case", ["lognormal", "ten factors"])
def test_it_needs_under_a_tenth_of_plain_monte_carlo(case):
    f, distribution, q, truths = CASES[case]
    result = quantile(f, distribution, q, rtol=3e-3, seed=1, engine="arrays")
    assert_covers(result, truths[quantile])
    assert result.n_evals < 0.1 * q * (1 - q) / (LOGNORMAL.pdf(truths[quantile]) * result.stderr) ** 2


@CALLS
def test_q_may_be_an_array_with_a_tolerance_for_each(call):
    q, rtol = np.array([[0.001, 0.5], [0.99, 0.9999]]), np.array([[1e-2, 1e-2], [1e-3, 1e-2]])
    result = call(np.exp, NORMAL, q, rtol=rtol, seed=1, engine="arrays")
    assert_covers(result, truth := of_lognormal(q)[call])
    assert np.all(result.interval[1] - result.value <= rtol * result.value)
    assert_covers(result[1, 1] - result[1, 0], truth[1, 1] - truth[1, 0])


def test_a_tail_far_beyond_the_plain_points():
    result = quantile(lambda x: x, NORMAL, 1e-30, n=2**16, seed=1, engine="arrays")
    assert_covers(result, stats.norm.ppf(1e-30))
    assert result.stderr < 0.01


def test_a_region_that_matters_only_far_out():
    """The second input overtakes the first beyond 3.7, where no rung on the way has led."""
    result = quantile(lambda x: np.maximum(x[:, 0], 10 * x[:, 1] - 33), STANDARD(2), 0.9999, seed=1, engine="arrays")
    assert_covers(result, optimize.brentq(lambda v: stats.norm.cdf(v) * stats.norm.cdf(v / 10 + 3.3) - 0.9999, 3, 6))


def test_many_levels():
    q = np.linspace(0.02, 0.98, 49)
    assert_covers(quantile(lambda x: x, NORMAL, q, n=2**15, seed=1, engine="arrays"), stats.norm.ppf(q), sigmas=7)


@pytest.mark.parametrize(("shift", "scale"), [(1e8, 1), (0, 1e-200), (0, 1e200), (-30, 1)])
@CALLS
def test_any_place_and_scale(call, shift, scale):
    result = call(lambda x: shift + scale * np.exp(x), NORMAL, 0.99, n=2**13, seed=1, engine="arrays")
    assert_covers(result, shift + scale * of_lognormal(0.99)[call])
    assert result.stderr < 0.1 * scale


@CALLS
def test_a_constant(call):
    result = call(lambda x: 0 * x + np.pi, NORMAL, [0.1, 0.99], seed=1)
    assert result.value == pytest.approx(np.pi, rel=1e-13)


@CALLS
def test_a_cap(call):
    assert_covers(call(lambda x: np.minimum(x, 2.5), NORMAL, 0.999, seed=1), 2.5)


def test_a_floor_is_not_taken_for_the_last_atom():
    def loss(x):
        return 1 + 1e6 * (x > 4.5)

    with quietly():
        assert_covers(tail_mean(loss, NORMAL, 0.5, rtol=0.3, n=2**24, seed=1), 1 + 2e6 * stats.norm.sf(4.5))
    with pytest.warns(gpuint.ReliabilityWarning):
        tail_mean(loss, NORMAL, 0.5, n=2**12, seed=1)


@pytest.mark.parametrize("seed", [3, 31])
def test_an_atom_that_rests_on_few_points_is_right_or_flagged(seed):
    with quietly():
        result = quantile(lambda x: 1.0 * (x[:, 0] > 4.5), STANDARD(10), 1 - 1e-6, n=2**15, seed=seed)
    assert result.interval[1] >= 1 or not result.reliable


def test_nearby_quantiles_do_not_share_all_their_error():
    for seed in range(4):
        result = quantile(lambda x: x, NORMAL, [0.9, 0.9001], n=2**14, seed=seed, engine="arrays")
        assert_covers(result[1] - result[0], stats.norm.ppf(0.9001) - stats.norm.ppf(0.9))


def test_the_interval_holds_both_atoms_between_which_q_falls():
    die = stats.randint(1, 7)
    result = quantile(lambda x: x, die, 0.5, n=2**13, seed=1, engine="arrays")
    assert result.value in (3, 4)
    assert result.interval[0] <= 3 < 4 <= result.interval[1]
    assert_covers(tail_mean(lambda x: x, die, 0.5, n=2**13, seed=1, engine="arrays"), 5)
    with pytest.warns(gpuint.ConvergenceWarning):
        assert "between two values" in quantile(lambda x: x, die, 0.5, rtol=0.1, seed=1, engine="arrays").explain()


def test_a_tail_with_no_mean_is_flagged():
    with pytest.warns(gpuint.ReliabilityWarning):
        assert not tail_mean(lambda x: x, stats.pareto(0.8), 0.99, n=2**16, seed=1, engine="arrays").reliable


def test_a_tail_that_was_not_reached_is_flagged():
    with pytest.warns(gpuint.ReliabilityWarning, match="too few points"):
        assert not quantile(lambda x: x > 30, NORMAL, 1 - 1e-12, n=2**12, seed=1, engine="arrays").reliable


@pytest.mark.parametrize("call", [pytest.param(quantile, marks=pytest.mark.slow), tail_mean])
def test_every_engine(call, engine):
    result = call(lambda x: np.exp(total(x) / 2**0.5), STANDARD(2), 0.999, n=2**12, seed=1, **engine)
    assert (result.engine, result.device[:3]) == (engine["engine"], engine["device"][:3])
    assert_covers(result, of_lognormal(0.999)[call])


def test_single_precision(cpu):
    result = quantile(np.exp, NORMAL, 0.999, n=2**14, seed=1, dtype="float32", **cpu)
    assert_covers(result, of_lognormal(0.999)[quantile])


def test_an_executor_gives_the_same_bits():
    options = {"n": 2**14, "seed": 1, "engine": "arrays"}
    with ThreadPoolExecutor(2) as pool:
        shared = tail_mean(np.exp, NORMAL, 0.99, executor=pool, **options)
    assert tuple(shared) == tuple(tail_mean(np.exp, NORMAL, 0.99, **options))


@pytest.mark.parametrize("stop", [5_000, 40_000])
def test_an_interrupted_run_resumes_to_the_same_bits(tmp_path, stop):
    class Interrupting:
        seen, stop = 0, np.inf

        def __call__(self, x):
            self.seen += len(x) if type(x) is np.ndarray else 0
            if self.seen > self.stop:
                self.stop = np.inf
                raise KeyboardInterrupt
            return np.exp(x)

    f, options = Interrupting(), {"n": 2**17, "seed": 1, "engine": "arrays"}
    f.stop, path = stop, tmp_path / "run"
    with pytest.raises(KeyboardInterrupt):
        quantile(f, NORMAL, 0.999, checkpoint=path, **options)
    resumed = quantile(f, NORMAL, 0.999, checkpoint=path, **options)
    assert tuple(resumed) == tuple(quantile(f, NORMAL, 0.999, **options))
    for call, q in ((quantile, 0.99), (tail_mean, 0.999)):
        with pytest.raises(ValueError, match="another method"):
            call(f, NORMAL, q, checkpoint=path, **options)


def test_a_timeout_gives_the_last_round(tmp_path):
    options = {"seed": 1, "engine": "arrays", "checkpoint": tmp_path / "run"}
    quantile(np.exp, NORMAL, 0.999, n=2**13, **options)  # so that there is one, however slow the machine
    with pytest.warns(gpuint.ConvergenceWarning, match="timeout"):
        result = quantile(np.exp, NORMAL, 0.999, n=2**40, timeout=0.1, **options)
    assert_covers(result, of_lognormal(0.999)[quantile])


@pytest.mark.slow
def test_memory_does_not_hold_the_values():
    quantile(np.exp, NORMAL, 0.9, n=2**12, seed=1, engine="compiled")
    tracemalloc.start()
    try:
        quantile(np.exp, NORMAL, 0.9, n=2**24, seed=1, engine="compiled")
        assert tracemalloc.get_traced_memory()[1] < 2**24 * 8 / 3
    finally:
        tracemalloc.stop()


def test_inputs_as_in_expect(tmp_path):
    options, truth = {"n": 2**12, "seed": 1, "engine": "arrays"}, stats.norm.ppf(0.99, scale=5)
    named = {"a": stats.norm(), "b": stats.norm()}
    assert_covers(quantile(lambda x, k: 3 * x["a"] + k * x["b"], named, 0.99, args=(4,), **options), truth)
    assert_covers(quantile(lambda a, b: 3 * a + 4 * b, STANDARD(2), 0.99, unpack=True, **options), truth)
    assert_covers(result := quantile(lambda x: 5 * float(x), NORMAL, 0.99, vectorized=False, **options), truth)
    result.save(tmp_path / "result")
    assert gpuint.Result.load(tmp_path / "result").interval == result.interval


@pytest.mark.parametrize("edge", [0, -3.9])  # which the pilot meets, and which only a job does
def test_nan_is_refused_or_counted_as_zero(edge, cpu):
    def f(x):
        return np.where(x < edge, np.nan, x)

    with pytest.raises(gpuint.IntegrandError, match="returned nan"):
        quantile(f, NORMAL, 0.8, n=2**16, seed=1, **cpu)
    result = quantile(f, NORMAL, 0.8, n=2**16, seed=1, on_nan="zero", **cpu)
    assert_covers(result, stats.norm.ppf(0.8))
    assert result.n_nan


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        *(({"q": q}, ValueError, "q h") for q in (0, 1, 99, np.nan, [], [0.5, -1], np.full(129, 0.5))),
        ({"q": "0.9"}, TypeError, "q is"),
        ({"q": gpuint.Batch([0.9, 0.99])}, ValueError, "no Batch"),
        ({"args": (gpuint.Batch([1, 2]),)}, ValueError, "no Batch"),
        ({"n": 100}, ValueError, "at least 1,024"),
        ({"rtol": [0.1, 0.1]}, ValueError, "rtol has shape"),
        *(({name: True}, TypeError, f"no option {name}") for name in ("log", "control", "histograms", "grad", "tol")),
        ({"distribution": (0, 1)}, TypeError, "distribution is"),
        ({"distribution": gpuint.Density(lambda x: -x * x, (-1, 1))}, TypeError, "Density"),
        ({"f": lambda x: np.stack([x, x], axis=1)}, gpuint.IntegrandError, "one real number"),
        ({"f": lambda x: 1j * x}, gpuint.IntegrandError, "complex"),
        ({"f": lambda x: {"a": x}}, gpuint.IntegrandError, "a dict"),
    ],
)
def test_bad_input(changes, error, message):
    with pytest.raises(error, match=message):
        quantile(**{"f": np.exp, "distribution": NORMAL, "q": 0.9} | changes)
