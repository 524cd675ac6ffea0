"""Each special function against mpmath, and against SciPy on edge values.

A longer run measures more points, and all of them in kernels: GPUINT_POINTS=300 pytest tests/special
"""

import itertools
import os
import warnings
from functools import cache, partial

import mpmath as mp
import numpy as np
import pytest
from scipy import special

from gpuint.compiler.proxies.libraries import special as stand_ins
from gpuint.compiler.trace.complexes import Complex
from gpuint.compiler.trace.special import UFUNCS
from gpuint.compiler.trace.tracer import Tracer
from gpuint.compiler.user import Formula
from tests.compiler.test_interpreter import interpreted
from tests.helpers import compiled
from tests.special.accuracy import ROWS

# One function of each algorithm runs in a kernel, and its relatives in the interpreter, which is quicker to start.
COMPILED = set("psi betaln poch gammainc betainc gammainccinv stdtrit erfinv".split())
WHOLE_ORDERS = {"sph_harm_y": 2} | {f"spherical_{c}n": 1 for c in "jyik"}
# For a degree that is a float, SciPy sums a series for Laguerre's polynomials, and loses all digits by degree 40.
WHOLE_ORDERS |= {f"eval_{name}": 1 for name in ("hermite", "hermitenorm", "laguerre", "genlaguerre")}
EDGES = [0.0, -0.0, 1e-5, 0.25, 0.5, 1.0, 2.0, 3.5, 40.0, 1e200, np.inf, np.nan, -0.5, -1.0, -2.0, -3.5, -np.inf]


def measured_points(name):
    return np.concatenate([np.stack(region, axis=1) for region in ROWS[name].regions])


def edge_points(name):
    """A function that takes only whole orders gets only those."""
    columns = [EDGES] * len(ROWS[name].regions[0])
    if len(columns) > 3:
        columns = [EDGES[::3]] * (len(columns) - 1) + [EDGES]
    for k in range(WHOLE_ORDERS.get(name, 0)):
        columns[k] = [0.0, 1.0, 2.0, 5.0, -1.0]
    if name in ("yn", "lpmv"):  # SciPy would count up to a huge order
        columns[:-1] = [[x for x in EDGES if abs(x) < 99]] * (len(columns) - 1)
    if np.iscomplexobj(measured_points(name)):
        return np.array([[complex(*parts)] for parts in itertools.product(EDGES, EDGES)])
    return np.array(list(itertools.product(*columns)))


def by_scipy(name, x):
    """With a column for each result."""
    count = WHOLE_ORDERS.get(name, 0)
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        return np.atleast_2d(getattr(special, name)(*x.T[:count].astype(int), *x.T[count:])).T


class WithFaults(Formula):
    """The columns are a function's results, their imaginary parts, and whether the point is left to SciPy."""

    def __init__(self, name, *parameters, **keywords):
        function = getattr(special, name)
        self.function = partial(stand_ins.FORMULAS.get(function, function), *parameters, **keywords)
        self.is_complex = np.iscomplexobj(measured_points(name))

    def __call__(self, x):
        args = [x[:, k] for k in range(x.shape[1])]
        found, faulty = self.function(*([Complex(*args)] if self.is_complex else args)), x[:, 0] > np.inf
        while x.graph.faults:
            faulty = faulty | Tracer(x.graph, x.graph.faults.pop(), 0)
        results = found if isinstance(found, tuple) else [found]
        return np.stack([*(y.real for y in results), *(y.imag for y in results), faulty], axis=1)

    def values(self, x, run=interpreted):
        found = run(self, x.view(float))
        real, imag = np.hsplit(found[:, :-1], 2)
        return np.stack([real, imag], axis=-1).view(complex)[..., 0], found[:, -1] > 0


@cache
def evaluated(name):
    """At the measured points and then at the edges."""
    run = compiled if name in COMPILED or "GPUINT_POINTS" in os.environ else interpreted
    return WithFaults(name).values(np.concatenate([measured_points(name), edge_points(name)]), run)


def worst_error(name, x, found):
    row, errors = ROWS[name], []
    with mp.workdps(40):
        for point, values in zip(x.tolist(), found.tolist(), strict=True):
            args = list(map(mp.mpmathify, point))
            for value, exact in zip(values, np.atleast_1d(row.exact(*args)), strict=True):
                if abs(exact) < 1e300:
                    error = float(abs(value - exact) / max(abs(exact), row.floor(*args), 1e-290))
                    errors.append((np.nan_to_num(error, nan=np.inf), point))
    assert len(errors) > len(x) / 2
    return max(errors, key=lambda pair: pair[0])


def differences(name, x, found, faulty):
    """Each point that is not left to SciPy and has another value than SciPy's, with the two values."""
    expected = by_scipy(name, x)
    at_a_zero = (np.abs(found) < 1e-14) & (np.abs(expected) < 1e-14) & ((found == 0) | (expected == 0))
    same = np.isclose(found, expected, rtol=1e-9, atol=1e-290, equal_nan=True) | at_a_zero
    return np.column_stack([x, found, expected])[~faulty & ~same.all(axis=1)].tolist()


def test_every_formula_has_a_stated_accuracy():
    assert {function.__name__ for function in UFUNCS | stand_ins.FORMULAS | stand_ins.COMPLEX_UFUNCS} == set(ROWS)


@pytest.mark.parametrize("name", ROWS)
def test_the_stated_accuracy(name):
    x = measured_points(name)
    found, faulty = (column[: len(x)] for column in evaluated(name))
    assert not x[faulty].tolist()
    error, point = worst_error(name, x, found)
    assert error <= ROWS[name].bound, point


@pytest.mark.parametrize("name", ROWS)
def test_edge_values_are_scipys_or_are_left_to_it(name):
    x = edge_points(name)
    found, faulty = (column[-len(x) :] for column in evaluated(name))
    assert not differences(name, x, found, faulty)
