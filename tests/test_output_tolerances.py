"""A tolerance for each output, and outputs that are too small to hold up a run."""

import numpy as np
import pytest
from scipy.special import ndtr

import gpuint
from gpuint import Batch, ReliabilityWarning, expect, integrate
from tests.helpers import assert_covers, cube

MC = {"method": "mc", "seed": 1, "engine": "arrays"}


def named(x):
    return {"xy": x[:, 0] * x[:, 1], "x": x}


def half(result):
    return (result.interval[1] - result.interval[0]) / 2


def test_each_output_meets_its_own_tolerance():
    """Plain Monte Carlo needs (1.96 sd / tolerance)^2 points for the tightest."""
    result = integrate(named, cube(2), rtol={"xy": 0.05}, atol={"x": [0.1, 0.005]}, **MC)
    assert half(result["xy"]) <= 0.05 * result.value["xy"]
    assert np.all(half(result["x"]) <= [0.1, 0.005])
    assert 1.96**2 / 12 / 0.005**2 * 0.8 < result.n_evals < 1.96**2 / 12 / 0.005**2 * 4


def test_a_tolerance_follows_a_complex_output():
    result = integrate(lambda x: x * (1 + 10j), cube(2), atol=[1, 0.03], **MC)
    assert half(result[1]).imag <= 0.03


def test_in_a_batch():
    result = integrate(lambda x, a: a * (x > 0.3), cube(2), args=(Batch([1.0, 2.0]),), rtol=[0.1, 1e-3], seed=1)
    assert np.all(half(result) <= np.multiply([0.1, 1e-3], result.value))
    assert_covers(result, np.outer([1, 2], [0.7, 0.7]))


def test_an_infinite_tolerance_leaves_out_a_value_of_zero():
    def f(x):
        return np.stack([x, x - 0.5], axis=-1)

    for options in (MC, {"method": "quadrature"}):
        assert integrate(f, (0, 1), rtol=[0.01, np.inf], **options).n_evals < 100_000


def test_a_checkpoint_goes_on_to_a_tighter_tolerance(tmp_path):
    options = MC | {"checkpoint": tmp_path / "run.zip"}
    integrate(named, cube(2), atol={"xy": 0.01, "x": np.inf}, **options)
    assert half(integrate(named, cube(2), atol={"xy": 0.003, "x": np.inf}, **options)["xy"]) <= 0.003


@pytest.mark.filterwarnings("ignore:in component .*no point was non-zero:gpuint.ReliabilityWarning")
def test_options_far_out_of_the_money_do_not_hold_up_a_surface():
    strikes, years = np.arange(70.0, 131, 5)[:, None], np.array([1 / 12, 0.25, 0.5, 1, 2])
    width, discount = 0.2 * np.sqrt(years), np.exp(-0.03 * years)

    def payoffs(z):
        return discount * np.maximum(100 * np.exp(0.01 * years + width * z[:, :, None]) - strikes, 0)

    result = expect(payoffs, gpuint.Normal.standard(1), atol=0.01, method="qmc", seed=1, engine="arrays")
    d = np.log(100 / (strikes * discount)) / width + width / 2
    assert np.abs(result.value - (100 * ndtr(d) - strikes * discount * ndtr(d - width))).max() < 0.03
    assert result.n_evals <= 1 << 20


def test_an_exposure_that_is_zero_at_maturity_is_no_doubt():
    t = np.arange(1, 11) / 2
    result = expect(lambda w: np.maximum(0.01 * w * (5 - t), 0), gpuint.BrownianMotion(t), atol=1e-4, seed=1)
    assert result.reliable
    assert_covers(result, 0.01 * (5 - t) * np.sqrt(t / (2 * np.pi)))


@pytest.mark.parametrize(
    ("f", "label"),
    [(lambda x: {"x": x, "never": x > 2}, "'never'"), (lambda x: np.stack([x, x > 2], axis=-1), r"\[1\]")],
)
def test_an_output_that_no_point_hit_is_named_and_holds_up_nothing(f, label):
    with pytest.warns(ReliabilityWarning, match=f"in component {label}, no point was non-zero"):
        result = integrate(f, (0, 1), rtol=0.01, **MC)
    assert result.converged
    assert result.n_evals < 1 << 21


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rtol": {"xy": 0.1}}, r"no run can meet for output 'x'\[0\]"),
        ({"rtol": {"xy": 0.1}, "n": 4096}, r"no run can meet for output 'x'\[0\]"),
        ({"rtol": {"y": 0.1}}, r"use the names of f's outputs, \['xy', 'x'\]"),
        ({"atol": {"xy": 1, "x": [1, 1, 1]}}, r"atol\['x'\] has shape \(3,\)"),
        ({"atol": [1, -1, 1]}, "not negative"),
        ({"atol": [1, np.nan, 1]}, "atol holds nan"),
    ],
)
def test_bad_tolerances(options, message):
    with pytest.raises(ValueError, match=message):
        integrate(named, cube(2), **options)
