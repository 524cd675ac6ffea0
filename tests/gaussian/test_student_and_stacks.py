import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import special, stats

from gpuint.gaussian import probability
from tests.helpers import assert_covers

HALF = 0.5 + 0.5 * np.eye(3)
QUICK = {"seed": 1, "engine": "arrays"}


def log_truth(low, high, df=None, d=3):
    """For correlations of a half: given the scale and one common factor, the variables are independent."""
    low, high = (np.broadcast_to(end, d) for end in (low, high))
    z, y, log_prior = np.arange(-12, 12, 0.2)[:, None], np.zeros(1), np.zeros(1)
    if df is not None:
        y = np.arange(-45, 3, 0.05)
        log_prior = stats.chi2(df).logpdf(df * np.exp(2 * y)) + 2 * y + math.log(2 * df * 0.05)
    terms = log_prior + stats.norm.logpdf(z) + math.log(0.2)
    with np.errstate(divide="ignore"):
        for ends in zip(low, high, strict=True):
            a, b = (special.log_ndtr(z - end * np.exp(y) * 2**0.5) for end in ends)
            terms = terms + a + np.log(-np.expm1(np.minimum(b - a, 0)))
    return special.logsumexp(terms)


@pytest.mark.parametrize(("df", "limit"), [(0.05, 2), (1, -3), (4, 1e30), (300, 50), (2000, 3), (1e12, 5)])
def test_one_variable_against_the_distribution_function(df, limit):
    result = probability(1 + 2 * limit, np.inf, [[4]], mean=1, df=df, **QUICK)
    assert_covers(result, stats.t(df).sf(limit))


@pytest.mark.parametrize(
    ("low", "high", "df"), [(0, np.inf, 4), (-1, 2, 0.7), (1e4, np.inf, 3), (50, 51, 5), ([-np.inf, 8, 0], 9, 30)]
)
def test_boxes_near_and_far(low, high, df):
    result = probability(low, high, HALF, df=df, n=2**14, **QUICK)
    assert_covers(result, math.exp(log_truth(low, high, df)))
    assert result.stderr < 2e-3 * result.value


def test_infinite_df_is_normal():
    assert probability(1, 2, HALF, df=np.inf, **QUICK).value == probability(1, 2, HALF, **QUICK).value


@pytest.mark.slow
def test_student_on_every_engine(engine):
    result = probability(1, [2, np.inf, 4], HALF, df=4, n=2**12, seed=1, **engine)
    assert result.engine == engine["engine"]
    assert_covers(result, math.exp(log_truth(1, [2, np.inf, 4], 4)))


LOW = np.array([[0, 0, 0], [-np.inf, 1, -1], [4, 3, 5]])
HIGH = np.array([[np.inf] * 3, [0, 2, np.inf], [5, np.inf, 7]])


def truths(df):
    return np.exp([log_truth(low, high, df) for low, high in zip(LOW, HIGH, strict=True)])


@pytest.mark.parametrize("df", [pytest.param(None, marks=pytest.mark.slow), 4])
def test_a_stack(df, cpu):
    assert_covers(probability(LOW, HIGH, HALF, df=df, n=2**13, seed=1, **cpu), truths(df))


@pytest.mark.slow
@pytest.mark.parametrize("df", [None, 4])
def test_a_stack_on_the_emulated_gpu(df, fake_gpu):
    result = probability(LOW, HIGH, HALF, df=df, n=2**13, seed=1, engine="compiled", device="cuda")
    assert result.device == "cuda:0"
    assert_covers(result, truths(df))


def test_a_stack_on_an_executor_and_from_a_checkpoint(tmp_path):
    options = {"df": 4, "checkpoint": tmp_path / "run", **QUICK}
    with ThreadPoolExecutor(1) as executor:
        first = probability(LOW, HIGH, HALF, executor=executor, **options)
    assert_covers(first, truths(4))
    np.testing.assert_array_equal(probability(LOW, HIGH, HALF, **options).value, first.value)
    with pytest.raises(ValueError, match="checkpoint"):
        probability(LOW, HIGH, HALF, **options | {"df": 5})


@pytest.mark.parametrize("upper", [[1, 0, 2], [0, 1, 2], [0, 0]])
def test_empty_boxes_in_a_stack(upper):
    result = probability(0, np.c_[upper], [[1]], df=1, **QUICK)
    assert_covers(result, np.arctan(upper) / np.pi)
    assert result.reliable


def test_a_stack_of_means_far_into_the_tail():
    means = np.array([0.0, -5, -60])
    result = probability(0, np.inf, np.eye(2), mean=np.c_[means, means], **QUICK)
    np.testing.assert_allclose(result.log_value, 2 * special.log_ndtr(means))


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"df": 0}, "df is 0"),
        ({"df": np.nan}, "df is nan"),
        ({"df": [3, 4]}, r"df is \[3, 4\]"),
        ({"lower": np.zeros((3, 2))}, r"lower has shape \(3, 2\)"),
        ({"lower": np.zeros((0, 3))}, r"lower has shape \(0, 3\)"),
        ({"upper": np.ones((2, 2, 3))}, r"upper has shape \(2, 2, 3\)"),
        ({"lower": np.zeros((2, 3)), "upper": np.ones((4, 3))}, "2 in lower, 4 in upper"),
        ({"lower": [[0, 0, 0], [0, 0, 2]]}, "axis 2 of box 1"),
        ({"lower": np.zeros((2, 3)), "grad": True}, "grad is True"),
    ],
)
def test_bad_input(given, message):
    with pytest.raises((TypeError, ValueError), match=message):
        probability(**{"lower": 0, "upper": 1, "cov": HALF} | given)


@pytest.mark.parametrize("df", [None, 4])
@pytest.mark.parametrize("width", [2.0**-40, 2.0**-20])
def test_a_narrow_box_keeps_its_digits(width, df):
    density = (stats.norm() if df is None else stats.t(df)).pdf(1 + width / 2)
    result = probability(1, 1 + width, [[1]], df=df, n=4096, seed=1)
    assert_covers(result, width * density, uncertainty=1e-14 * width)
