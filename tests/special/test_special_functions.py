"""Each special function against mpmath, and against SciPy on edge values.

A longer run measures more points, and all of them in kernels: GPUINT_POINTS=300 pytest tests/special
"""

import itertools
import os
import warnings
from functools import cache

import mpmath as mp
import numpy as np
import pytest
from scipy import special

from gpuint.compiler.trace import special as formulas
from gpuint.compiler.trace.tracer import Tracer
from gpuint.compiler.user import Formula
from tests.compiler.test_interpreter import interpreted
from tests.helpers import compiled
from tests.special.accuracy import ROWS

# One function of each algorithm runs in a kernel, and its relatives in the interpreter, which is quicker to start.
COMPILED = set("psi betaln poch gammainc betainc gammainccinv stdtrit erfinv".split())
EDGES = [0.0, -0.0, 1e-5, 0.25, 0.5, 1.0, 2.0, 3.5, 40.0, 1e200, np.inf, np.nan, -0.5, -1.0, -2.0, -3.5, -np.inf]


def measured_points(name):
    return np.concatenate([np.stack(region, axis=1) for region in ROWS[name].regions])


def edge_points(name):
    return np.array(list(itertools.product(EDGES, repeat=len(ROWS[name].regions[0]))))


def by_scipy(name, x):
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        return getattr(special, name)(*x.T)


class WithFaults(Formula):
    """The columns are a function's value, and whether the point is left to SciPy."""

    def __init__(self, name):
        self.function = getattr(special, name)

    def __call__(self, x):
        value, faulty = self.function(*(x[:, k] for k in range(x.shape[1]))), x[:, 0] > np.inf
        while x.graph.faults:
            faulty = faulty | Tracer(x.graph, x.graph.faults.pop(), 0)
        return np.stack([value, faulty], axis=1)


@cache
def evaluated(name):
    """`WithFaults` at the measured points and then at the edges."""
    run = compiled if name in COMPILED or "GPUINT_POINTS" in os.environ else interpreted
    found = run(WithFaults(name), np.concatenate([measured_points(name), edge_points(name)]))
    return found[:, 0], found[:, 1] > 0


def worst_error(name, x, found):
    row, errors = ROWS[name], []
    with mp.workdps(40):
        for point, value in zip(x.tolist(), found.tolist(), strict=True):
            args = list(map(mp.mpmathify, point))
            exact = row.exact(*args)
            if abs(exact) < 1e300:
                error = float(abs(value - exact) / max(abs(exact), row.floor(*args), 1e-300))
                errors.append((np.nan_to_num(error, nan=np.inf), point))
    assert len(errors) > len(x) / 2
    return max(errors, key=lambda pair: pair[0])


def test_every_formula_has_a_stated_accuracy():
    assert {function.__name__ for function in formulas.UFUNCS} == set(ROWS)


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
    expected = by_scipy(name, x)
    differs = ~faulty & ~np.isclose(found, expected, rtol=1e-9, atol=1e-300, equal_nan=True)
    assert not np.column_stack([x, found, expected])[differs].tolist()
