"""Results that select, combine and format, with their errors carried through."""

import math
import pickle
from itertools import pairwise

import gvar
import numpy as np
import pint
import pytest
from matplotlib.figure import Figure

from gpuint import Batch, ReliabilityWarning, Result, integrate, plot
from tests.helpers import assert_covers, cube, quietly

N = 16384
MC = {"method": "mc", "n": N, "seed": 1, "engine": "arrays"}


def powers(x, count=2):
    return x[:, None] ** np.arange(1, count + 1)


def covariance(count):
    """Of the powers of a uniform number."""
    k = np.arange(1, count + 1)
    return 1 / (k + k[:, None] + 1) - np.outer(1 / (k + 1), 1 / (k + 1))


@pytest.fixture(scope="module")
def pair():
    return integrate(powers, (0, 1), **MC)


@pytest.mark.parametrize(
    ("function", "slopes"),
    [
        (lambda a, b: a + b, [1, 1]),
        (lambda a, b: a - b, [1, -1]),
        (lambda a, b: a * b, [1 / 3, 1 / 2]),
        (lambda a, b: a / b, [3, -4.5]),
        (lambda a, b: 1 - np.float64(2) * a + 10**20 * b / 10**20, [-2, 1]),
        (lambda a, b: 1 / a + -b, [-4, -1]),
        (lambda a, b: (a + b) - b, [1, 0]),
        (lambda a, b: sum([a, a, b]), [2, 1]),
    ],
)
def test_errors_follow_the_slopes_and_the_covariance(pair, function, slopes):
    result = function(pair[0], pair[1])
    assert_covers(result, function(1 / 2, 1 / 3))
    assert result.stderr == pytest.approx(math.sqrt(slopes @ covariance(2) @ slopes / N), rel=0.1)
    assert result.n_evals == N


def test_sums_products_and_arrays(pair):
    assert tuple(pair.sum()) == pytest.approx(tuple(pair[0] + pair[1]))
    assert tuple(pair.prod()) == pytest.approx(tuple(pair[0] * pair[1]))
    assert tuple((np.array([1, -1]) * pair).sum()) == pytest.approx(tuple(pair[0] - pair[1]))
    assert (pair[::-1] * [1, 2]).cov * N == pytest.approx(covariance(2)[::-1, ::-1] * [[1, 2], [2, 4]], rel=0.1)
    rotated = pair[0] + 1j * pair[1]
    assert rotated.stderr == pytest.approx(complex(*pair.stderr))
    assert rotated.cov == pytest.approx(pair.cov)


def test_a_result_cancels_itself_and_its_copies(pair, tmp_path):
    (made := pair / pair[0]).save(tmp_path / "made.zip")
    for copy in (made, Result.load(tmp_path / "made.zip"), pickle.loads(pickle.dumps(made))):
        assert tuple((copy - made).sum()) == (0, 0)
        assert (copy * pair[0] - pair).stderr.max() < 1e-12


def test_other_seeds_are_independent_and_equal_ones_add(pair):
    other, same = (integrate(np.square, (0, 1), **MC | {"seed": seed}) for seed in (2, 1))
    assert (pair[0] - other).stderr == pytest.approx(math.hypot(pair.stderr[0], other.stderr))
    assert (pair[0] - same).stderr == pytest.approx(pair.stderr[0] + same.stderr)
    a, b = (integrate(np.sqrt, (0, k), method="quadrature", seed=k) for k in (1, 2))
    assert (a - b).stderr == pytest.approx(a.stderr + b.stderr)


def test_runs_that_only_look_alike_do_not_cancel():
    up, down = (integrate(lambda x, sign: sign * x, (0, 1), args=(sign,), **MC) for sign in (1, -1))
    assert (up - down).stderr == pytest.approx(2 * up.stderr)
    inside, again = (integrate(lambda x: x < 0.3, (0, 1), **MC) for _ in range(2))  # as two equal counts would be
    assert (inside - again).stderr == pytest.approx(2 * inside.stderr)


def test_a_difference_below_the_rounding_of_the_covariance_keeps_an_error():
    result = integrate(lambda x: np.stack([x[:, 0], x[:, 0] + 1e-9 * x[:, 1]], axis=-1), cube(2), **MC)
    assert_covers(result[1] - result[0], 0.5e-9)


@pytest.mark.filterwarnings("ignore:in component .*heavy tails:gpuint.ReliabilityWarning")
@pytest.mark.parametrize("count", [40, 256, 300])
def test_many_outputs(count):
    result, truth = integrate(powers, (0, 1), args=(count,), **MC | {"n": 4096}), covariance(count)
    assert 0.4 < result.sum().stderr / math.sqrt(truth.sum() / result.n_evals) < 2
    assert_covers(result.sum(), np.sum(1 / np.arange(2, count + 2)))
    if count > 256:
        assert result.cov is None
        with pytest.warns(ReliabilityWarning, match="uncorrelated"):
            result.to_gvar()
    else:
        assert np.diag(result.cov) == pytest.approx(result.stderr**2)
        assert result.cov[0, 1] / result.stderr[:2].prod() == pytest.approx(15**0.5 / 4, abs=0.1)


def test_beyond_the_range_of_a_float(pair):
    tiny, tinier = (
        integrate(lambda x, k: x - k, (0, 1), args=(k,), log=True, **MC | {"seed": k}) for k in (2000, 2001)
    )
    assert_covers(tiny / tinier, math.e)
    assert (tiny * tinier).log_value == pytest.approx(2 * math.log(math.e - 1) - 4001, abs=0.05)
    for zero in (0, pair[0] - pair[0], 0 * pair[0]):
        assert ((tiny + zero).log_value, (zero + tiny).log_stderr) == pytest.approx((tiny.log_value, tiny.log_stderr))
    assert (tiny * [1, 0]).sum().log_value == pytest.approx(tiny.log_value)
    assert f"{tiny:.0e} {-1 / tiny:.0f}" == "4e-869 -2e+868"  # (e - 1) exp(-2000) is 4.43e-869
    with pytest.raises(OverflowError, match="scale the result"):
        tiny.to_gvar()


def test_arithmetic_keeps_a_batch_and_the_allowance_for_its_stopping():
    rates = np.linspace(1, 2, 40)
    batch = integrate(lambda x, a: np.exp(a * x[:, :2]), cube(8), args=(Batch(rates),), method="qmc", rtol=0.01, seed=1)
    truth = np.outer(np.expm1(rates) / rates, [1, 1])
    assert_covers((2 * batch).sum(), 2 * truth.sum(axis=0))
    assert (2 * batch).sum().stderr == pytest.approx(2 * batch.sum().stderr)
    assert (1 * batch).prod().log_stderr == pytest.approx(batch.prod().log_stderr)
    assert (2j * batch)[3].stderr == pytest.approx(2j * batch[3].stderr)
    assert_covers(batch[10:].sum(), truth[10:].sum(axis=0))
    assert not (batch - batch)[0].stderr.any()


def test_doubts_are_raised_and_passed_on(pair):
    with pytest.warns(ReliabilityWarning, match="near zero"):
        unsure = 1 / (pair[0] - pair.value[0] * 1.001)
    assert not unsure.reliable
    assert (unsure + 1).warnings == unsure.warnings
    with pytest.warns(ReliabilityWarning, match="not finite"):
        assert not (pair / 0).reliable
    with quietly():
        short = integrate(np.exp, (0, 1), rtol=1e-9, **MC)
    assert not (short + pair).converged


def test_formats_and_gvars(pair):
    result = integrate(lambda x: {"a": x, "v": powers(x)}, (0, 1), **MC)
    assert f"{pair[0]:5.1f}|{pair:.1f}|{result:.1f}" == "  0.5|[0.5 0.3]|{'a': 0.5, 'v': [0.5 0.3]}"
    assert f"{pair}" == repr(pair)
    numbers = result.to_gvar()
    assert gvar.evalcov(numbers["v"]) * N == pytest.approx(covariance(2), rel=0.1)
    assert (numbers["a"] / numbers["v"][1]).sdev == pytest.approx((result["a"] / result["v"][1]).stderr)


def test_bad_operands(pair):
    with pytest.raises(ValueError, match=r"shape \(2,\) meets shape \(3,\)"):
        pair + np.ones(3)
    with pytest.raises(TypeError, match="unsupported operand"):
        pair + "1"
    with pytest.raises(TypeError, match="no names"):
        pair["a"]
    with pytest.raises(ValueError, match="no history"):
        plot.convergence(2 * pair, Figure().subplots())
    assert pair[0].__mul__(pint.Quantity(3, "km")) is NotImplemented  # and so its unit is not dropped


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::gpuint.ReliabilityWarning")
@pytest.mark.parametrize(
    ("method", "count"), [("mc", 4), ("mc", 40), ("mc", 300), ("qmc", 4), ("qmc", 40), ("vegas", 4), ("stratified", 40)]
)
def test_sums_cover(method, count):
    """At a true rate of 95%, 200 seeds fall under 0.87 less than once in 10,000."""
    k, covered = np.arange(1, count + 1), []
    means, signs = np.expm1(k / count) * count / k, (-1) ** k
    truths = means.sum(), (signs * means).sum(), means[0] / means[-1], 2 * means[-1]

    def f(x):
        return np.exp(x[:, :1] * k / count) * 2 * x[:, 1:2] * (0.5 + x[:, 2:])

    runs = (integrate(f, cube(3), method=method, n=4096, seed=seed, engine="arrays") for seed in range(201))
    for r, other in pairwise(runs):
        made = r.sum(), (signs * r).sum(), r[0] / r[-1], r[-1] + other[-1]
        covered.append([x.interval[0] <= truth <= x.interval[1] for x, truth in zip(made, truths, strict=True)])
    assert np.mean(covered, axis=0).min() >= 0.87
