"""Searches and checks call f where no sample goes. It may be undefined there, but no other error of its is hidden."""

import math
import sys

import numpy as np
import pytest
from scipy import stats

import gpuint
from gpuint import Density, Normal, ReliabilityWarning, expect, integrate
from tests.helpers import assert_covers, cube, quietly

RUN = {"seed": 1, "engine": "arrays"}


def failing(f, under, error):
    """f, but it raises when a function of this name has called it."""

    def call(x):
        frame = sys._getframe()
        while frame := frame.f_back:
            if frame.f_code.co_name == under:
                raise error
        return f(x)

    return call


# The function that makes each check, what it is for, and a call that needs it.
CHECKS = {
    "doubts_of_layers": ("thin layers", integrate, np.exp, (0, 1), {"method": "mc"}),
    "doubts_of_truncation": ("out of reach", expect, np.cos, stats.gamma(2), {"method": "mc"}),
    "with_resolution": ("coarse points", expect, np.cos, Normal(1e4, std=1), {"method": "mc"}),
    "pole_along": ("poles", integrate, lambda x: x[:, 0] ** -0.3, cube(2), {"method": "mc"}),
    "_climb": ("top of the tail", integrate, lambda x: 10 + x[:, 0] ** -0.6, cube(2), {"method": "mc"}),
}


@pytest.mark.parametrize("under", CHECKS)
def test_an_error_in_a_check_is_reported_and_the_estimate_is_kept(under):
    purpose, call, f, domain, options = CHECKS[under]
    with quietly():
        sound = call(f, domain, n=2**16, **RUN | options)
    with pytest.warns(ReliabilityWarning) as caught:
        result = call(failing(f, under, KeyError("typo")), domain, n=2**16, **RUN | options)
    (message,) = (message for message in result.warnings if "KeyError('typo')" in message)
    assert purpose in message and "test_hidden_errors.py, line" in message
    assert message in [str(warning.message) for warning in caught]
    assert not result.reliable and (result.value, result.n_evals) == (sound.value, sound.n_evals)


@pytest.mark.parametrize("under", CHECKS)
@pytest.mark.parametrize("error", [ZeroDivisionError, np.linalg.LinAlgError])
def test_f_may_be_undefined_in_a_check(under, error):
    _, call, f, domain, options = CHECKS[under]
    with quietly():
        result = call(failing(f, under, error("undefined")), domain, n=2**16, **RUN | options)
    assert not any("the check for" in message for message in result.warnings)


def test_an_error_does_not_hide_a_layer():
    def f(x):
        if x.min() < 1e-8:
            raise NameError("typo")
        return 1 + 1e8 * np.exp(-1e9 * x)

    with pytest.warns(ReliabilityWarning, match=r"NameError\('typo'\)") as caught:
        assert not integrate(f, (0, 1), n=1e4, **RUN).reliable
    assert len(caught) == 1


def test_an_error_in_a_check_of_any_round_is_reported_and_costs_no_points():
    def f(x):
        return x[:, 0] ** -0.3

    broken, raised = failing(f, "pole_along", KeyError("once")), []

    def once(x):
        try:
            return (f if raised else broken)(x)
        except KeyError as error:
            raised.append(error)
            raise

    options = RUN | {"method": "mc", "rtol": 2e-3}
    with pytest.warns(ReliabilityWarning, match="once"):
        result = integrate(once, cube(2), **options)
    assert_covers(result, 1 / 0.7)
    assert result.converged and len(result.history) > 1 and not result.reliable


def bell(x):
    return np.exp(-50 * np.sum((x - 1) ** 2, axis=1))


@pytest.mark.parametrize("under", [pytest.param("is_finite", marks=pytest.mark.slow), "real_height"])
def test_an_error_in_a_search_is_raised(under):
    space = [(-np.inf, np.inf)] * 4
    with pytest.raises(KeyError, match="typo"):
        integrate(failing(bell, under, KeyError("typo")), space, n=2**16, **RUN)
    with quietly():
        result = integrate(failing(bell, under, OverflowError()), space, n=2**16, **RUN)
    assert result.value == pytest.approx((math.pi / 50) ** 2, rel=0.2)


@pytest.mark.parametrize("method", ["rejection", "metropolis"])
@pytest.mark.parametrize("error", [ValueError, KeyError])
def test_sample_raises_the_error_of_its_density(method, error):
    density = Density(failing(np.negative, "compute", error("typo")), (0, 1))
    with pytest.raises(error, match="typo"):
        gpuint.sample(density, 100, method, **RUN)


def test_an_error_on_one_point_is_shown_beside_that_on_a_batch():
    with pytest.raises(TypeError) as caught:
        integrate(lambda x: math.sin(x) * {}["typo"], (0, 1))
    assert "one point at a time, it raised KeyError('typo')" in caught.value.__notes__[0]


def test_an_error_on_the_emulated_gpu_is_shown_beside_that_on_the_host(fake_gpu):
    def f(x):
        if isinstance(x, np.ndarray):
            raise TypeError("a CuPy array is needed")
        return {}["typo"]

    with pytest.raises(TypeError) as caught:
        integrate(f, (0, 1), device="cuda")
    assert "CuPy array, it raised KeyError('typo')" in caught.value.__notes__[0]
