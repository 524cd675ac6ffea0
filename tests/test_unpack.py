"""One argument an axis, and what a call in SciPy's style is told."""

import math

import numpy as np
import pytest
import vegas
from scipy import stats

import gpuint
from gpuint import Batch, Histogram, IntegrandError, expect, integrate
from tests.helpers import assert_covers, cube

SMALL = {"method": "qmc", "n": 4096, "seed": 1, "unpack": True}
TETRAHEDRON = [(0, 1), (0, lambda x: 1 - x), (0, lambda x, y: 1 - x - y)]


def test_axes_come_in_the_domains_order_and_then_args(cpu):
    limits = [(0, 1), (lambda x: 0, lambda x: 2 * x)]
    assert_covers(integrate(lambda x, y, a: a * x * y**2, limits, args=(3.0,), **SMALL, **cpu), 8 / 5)


def test_one_point_at_a_time(cpu):
    result = integrate(lambda x, y, z: math.fabs(z), TETRAHEDRON, vectorized=False, **SMALL | {"n": 512}, **cpu)
    assert_covers(result, 1 / 24)


@pytest.mark.parametrize(
    ("f", "domain", "truth"),
    [
        (lambda x: x, (0, 2), 2),
        (lambda x: x, [(0, 2)], 2),
        (lambda *x: x[0] * x[1] ** 2, [(0, 1), (0, 3)], 4.5),
        (np.add, cube(2), 1),
        (vegas.rbatchintegrand(lambda x, y: x * y**2), [(0, 1), (0, 3)], 4.5),
        (lambda x, y: x * y[:, 1], {"x": (0, 1), "y": [(0, 1), (0, 2)]}, 1),
        (lambda x, y, z: np.ones_like(x), TETRAHEDRON, 1 / 6),
    ],
)
def test_forms_of_functions_and_domains(f, domain, truth):
    assert_covers(integrate(f, domain, **SMALL), truth)


def test_every_function_of_a_call_is_unpacked():
    density = gpuint.Density(lambda t, u: -t, [(0, np.inf), (0, 1)])
    halves = Histogram(lambda t, u: u, [0, 0.5, 1])
    result = expect(lambda t, u: t * u, density, control=(lambda t, u: t, 1.0), histograms=[halves], **SMALL)
    assert_covers(result, 0.5)
    assert result.histograms[0].values == pytest.approx([1 / 8, 3 / 8], abs=0.02)
    assert_covers(expect(lambda z, k: z**2 * k, [stats.norm(), stats.poisson(3)], **SMALL), 3)


def test_with_a_batch_and_derivatives():
    limits = [(0, Batch([1.0, 2.0])), (0, 3)]
    result = integrate(lambda x, y, a: a * x * y**2, limits, args=(Batch([1.0, 2.0]),), grad=True, **SMALL)
    assert_covers(result, np.array([4.5, 36]))
    assert_covers(result.grad[0], np.array([4.5, 18]))


@pytest.mark.parametrize(
    ("f", "domain", "options"),
    [
        (lambda x, y: x + y, cube(2), {}),
        (lambda x, y: x + y, cube(2), {"vectorized": False}),
        (lambda p: p.prod(axis=1), [(0, 1), (0, lambda x: 1 - x)], {}),
        (lambda p: p[:, 0], [(0, 1), (0, lambda p: 1 - p[:, 0]), (0, lambda x, y: 1 - x - y)], {}),
    ],
)
def test_scipys_style_is_told_of_unpack(f, domain, options):
    with pytest.raises((TypeError, IntegrandError), match=r"unpack=True.*reverse of SciPy's"):
        integrate(f, domain, **options)


def test_what_works_in_scipy_and_needs_no_option():
    assert_covers(integrate(lambda p: p.prod(axis=1), [(0, 1), (lambda x: 0, 1)], n=4096, seed=1), 1 / 4)
    assert_covers(integrate(lambda x: x**3 / (math.exp(x) - 1), (0, np.inf), vectorized=False), math.pi**4 / 15)
    assert_covers(integrate(lambda x: np.cosh(x) * np.sinh(x) * np.exp(-np.cosh(x)), (0, np.inf)), 2 / math.e)


@pytest.mark.parametrize(
    ("f", "domain", "error", "message"),
    [
        (lambda x: x, cube(2), TypeError, r"f takes \(x\), but with unpack=True it gets 2 from the domain"),
        (lambda x, y, a: x, cube(2), TypeError, "and then 0 from args"),
        (np.sin, cube(2), TypeError, "takes 1 arguments, but with unpack=True it gets 2"),
        (lambda y, x: x, {"x": (0, 1), "y": (0, 2)}, TypeError, r"in the domain's order, \(x, y\)"),
        (lambda x, y: math.sin(x), cube(2), IntegrandError, "Each coordinate is an array.*vectorized=False"),
    ],
)
def test_bad_functions(f, domain, error, message):
    with pytest.raises(error, match=message):
        integrate(f, domain, unpack=True)


def test_an_unpacked_limit_gets_only_the_axes_before_it():
    with pytest.raises(gpuint.IntegrandError, match="only the axes before it"):
        gpuint.integrate(lambda x, y: x * y, [(0, 1), (0, lambda x, y: x)], unpack=True)
