"""Quantities of astropy and pint: pure numbers are converted, one unit is named, and mixed units are refused."""

import math

import astropy.units
import numpy as np
import pandas as pd
import pint
import pytest
from scipy import stats

import gpuint
from gpuint import Box, BrownianMotion, Density, Histogram, Normal, StudentT, expect, gaussian, integrate
from tests.helpers import assert_covers, python

pytestmark = pytest.mark.filterwarnings("error")
QUANTITIES = {"astropy": astropy.units.Quantity, "pint": pint.UnitRegistry().Quantity}
SMALL = {"n": 2048, "seed": 1, "method": "qmc"}


@pytest.fixture(params=QUANTITIES)
def q(request):
    return lambda value, unit: QUANTITIES[request.param](np.array(value, float)[()], unit)


def x0(x):
    return x.reshape(len(x), -1)[:, 0]


def square(x):
    return x0(x) ** 2


def log_bell(x):
    return -0.5 * (x - 2) ** 2


def with_method(method):
    return integrate(square, (0, 3), **SMALL | {"method": method, "n": 2**13}).value


# Each takes `a` and `b`, which give a number its unit and its square's.
CALLS = {
    "pair": (lambda a, b: integrate(square, (a(1), b(3)), **SMALL).value, 26 / 3),
    "pairs": (lambda a, b: integrate(square, [(0, a(3)), (b(1), b(2))], **SMALL).value, 9),
    "box": (lambda a, b: integrate(square, Box(a([1, 1]), b([3, 2])), **SMALL).value, 26 / 3),
    "columns": (
        lambda a, b: integrate(square, Box(*(pd.Series(end, dtype=object) for end in ([a(1)], [b(3)]))), **SMALL).value,
        26 / 3,
    ),
    "nested": (lambda a, b: integrate(x0, [(0, a(3)), (0, lambda x: b(x0(x)))], **SMALL).value, 9),
    "values": (lambda a, b: integrate(lambda x: b(x**2), (0, a(3)), **SMALL).value, 9),
    "some values": (
        lambda a, b: (
            integrate(lambda x: 0 if x < 1 else a(x) if x < 2 else b(x), (0, 4), vectorized=False, **SMALL).value
        ),
        7.5,
    ),
    "std": (lambda a, b: expect(square, Normal(a(1), std=b(2)), **SMALL).value, 5),
    "cov": (lambda a, b: expect(square, Normal(a([1]), b([[4]], 2)), **SMALL).value, 5),
    "t": (lambda a, b: expect(square, StudentT(10, a([1]), b([[4]], 2)), **SMALL).value, 6),
    "times": (lambda a, b: expect(square, BrownianMotion([a(2), b(3)]), **SMALL).value, 2),
    "marginal": (lambda a, b: expect(x0, stats.gamma(2, a(1), scale=b(3)), **SMALL).value, 7),
    "marginals": (lambda a, b: expect(x0, [stats.norm(a(1)), stats.norm(b(3))], **SMALL).value, 1),
    "edges": (
        lambda a, b: integrate(x0, (0, a(4)), histograms=[Histogram(x0, b([0, 2]))], **SMALL).histograms[0].values[0],
        2,
    ),
    "control": (lambda a, b: expect(square, Normal(a(1), std=a(2)), control=(x0, b(1)), **SMALL).value, 5),
    "atol": (lambda a, b: expect(x0, Normal(a(1), std=a(2)), atol=b(0.01), **SMALL).value, 1),
    "proposal": (lambda a, b: with_method(gpuint.Importance(stats.uniform(a(-1), b(4)))), 9),
    "channels": (
        lambda a, b: with_method(
            gpuint.Multichannel([Normal(a(1), std=a(2)), (lambda u: b(3 * u), lambda x: 0 * x + 1 / 3)])
        ),
        9,
    ),
    "start": (
        lambda a, b: (
            integrate(log_bell, (-np.inf, a(20)), log=True, method=gpuint.Laplace(b(1)), n=2**13, seed=1).value
        ),
        math.tau**0.5,
    ),
    "approximation": (lambda a, b: gpuint.laplace_approximation(log_bell, (-np.inf, a(20)), b(1)).mode, 2),
    "draws": (lambda a, b: gpuint.sample(Density(log_bell, (a(1), b(3))), 10**4, seed=1, engine="arrays").mean(), 2),
    "moment": (lambda a, b: gaussian.moment([2], b([[4]], 2), a([1])), 5),
    "normalizer": (lambda a, b: gaussian.normalizer(b([[1]], -2), a([2], -1)), math.pi**0.5 * math.e),
    "probability": (lambda a, b: gaussian.probability(-np.inf, a(2), b([[4]], 2), n=256).value, stats.norm.cdf(1)),
}


def given_in(q, unit, factor=1.0):
    return lambda value, power=1: np.multiply(value, factor**power) * q(1, unit) ** power


@pytest.mark.parametrize("name", CALLS)
def test_one_unit_keeps_the_number_and_is_named_once(name, q):
    call, truth = CALLS[name]
    with pytest.warns(UserWarning, match="Units are dropped.*(km|kilometer)") as caught:
        assert call(given_in(q, "km"), given_in(q, "km")) == pytest.approx(truth, rel=0.02)
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize("name", CALLS)
def test_pure_numbers_are_converted(name, q):
    call, truth = CALLS[name]
    assert call(given_in(q, "m/km", 1000), given_in(q, "cm/m", 100)) == pytest.approx(truth, rel=0.02)


@pytest.mark.parametrize("name", CALLS)
def test_mixed_units_are_refused(name, q):
    with pytest.raises(ValueError, match=r"mixed units.*Convert"):
        CALLS[name][0](given_in(q, "km"), given_in(q, "m", 1000))


@pytest.mark.parametrize(
    "table",
    [
        lambda x: stats.rv_discrete(values=(x, [0.5, 0.5])),
        lambda x: stats.rv_histogram(([7], x)),
        lambda x: stats.rv_histogram(([7], x))(),
    ],
    ids=["values", "histogram", "frozen"],
)
def test_the_unit_of_a_tabulated_distribution(table):
    q = astropy.units.Quantity
    assert_covers(expect(x0, table(q([1000, 3000], "m/km")), **SMALL | {"method": "mc"}), 2)
    with pytest.warns(UserWarning, match="Units are dropped.*km"):
        assert_covers(expect(x0, table(q([1, 3], "km")), **SMALL | {"method": "mc"}), 2)
    with pytest.raises(ValueError, match="convert it to radians"):
        expect(x0, table(q([1, 3], "deg")))


def test_a_bare_number_beside_a_quantity_is_a_mix(q):
    with pytest.raises(ValueError, match="lower with no unit"):
        Box(1, q(2, "m"))
    with pytest.raises(gpuint.IntegrandError, match="with no unit"):
        integrate(lambda x: 1.0 if x < 0.5 else q(x, "m"), (0, 1), vectorized=False)


def test_a_rate_must_be_in_the_unit_of_the_limits(q):
    with pytest.raises(ValueError, match="mixed units"):
        integrate(lambda x: q(x, "1/m"), q([0, 1], "km"))
    with pytest.raises(ValueError, match="mixed units"):
        integrate(lambda x: q(x[:, 0], "1/m**2"), [q([0, 1], "km")] * 2)


def test_different_things_may_have_different_units(q):
    with pytest.warns(UserWarning, match="domain in s.*, the value of f in k"):
        assert_covers(integrate(lambda x: q(x, "kg"), q([0, 2], "s"), **SMALL), 2)


def test_angles_must_be_in_radians(q):
    assert_covers(integrate(np.sin, q([0, math.pi / 2], "rad"), **SMALL), 1)
    for call in (lambda: integrate(np.sin, q([0, 90], "deg")), lambda: integrate(lambda x: q(x, "deg"), (0, 1))):
        with pytest.raises(ValueError, match=r"is in deg.*convert it to radians"):
            call()


def test_what_can_have_no_unit_refuses_one(q):
    with pytest.raises(ValueError, match=r"rtol is in .*pure number"):
        integrate(np.sin, (0, 1), rtol=q(1, "m"))


@pytest.mark.parametrize("vectorized", [True, False])
def test_values_with_a_unit_are_right_on_every_engine(q, engine, vectorized):
    per_metre = q(0.5, "m/km")

    def depth(x):
        return np.ones_like(x) * per_metre if vectorized else per_metre

    options = SMALL | {"vectorized": vectorized}
    if engine == {"engine": "arrays", "device": "cpu"}:
        assert integrate(
            depth, (0, 1000), **options | {"engine": "auto", "device": "cpu", "n": 2**17 if vectorized else 2048}
        ).value == pytest.approx(0.5)
    else:
        with pytest.raises((gpuint.IntegrandError, gpuint.DeviceError), match="units"):
            integrate(depth, (0, 1000), **options | engine)


def test_neither_library_is_imported():
    script = "import sys, gpuint; gpuint.integrate(abs, (0, 1), n=64); print({'astropy', 'pint'} & set(sys.modules))"
    assert python(script).stdout.strip() == "set()"
