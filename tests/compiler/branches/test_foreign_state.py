"""What a branch does to a library's objects, and tests that Python makes by identity."""

import argparse
import collections
import itertools
import math
import queue

import numpy as np
import pandas as pd
import pytest
from scipy import interpolate

from gpuint.errors import Untraceable
from tests.compiler.libraries.checks import FAULT, interpreted

X = np.random.default_rng(0).random((24, 3))
PARAMETERS, SPLINE = pd.Series({"vol": 0.2}), interpolate.CubicSpline([0, 0.5, 1], [1, 3, 2])


def setting(place, key):
    return lambda thing: place(thing).__setitem__(key, 5.0)


# How to make it, to change it, and to read it.
OBJECTS = {
    "Series": (lambda: pd.Series({"a": 0.0}), setting(lambda s: s, "a"), lambda s: s["a"]),
    "longer Series": (lambda: pd.Series({"a": 0.0}), setting(lambda s: s, "b"), lambda s: s.sum()),
    "DataFrame": (lambda: pd.DataFrame({"a": [0.0]}), setting(lambda t: t.loc, (0, "a")), lambda t: t.loc[0, "a"]),
    "Polynomial": (lambda: np.polynomial.Polynomial([1.0, 2]), setting(lambda p: p.coef, 0), lambda p: p(0.5)),
    "objects": (lambda: np.array([0.0, None]), setting(lambda a: a, 0), lambda a: a[0]),
    "masked": (lambda: np.ma.array([1.0, 2]), lambda a: a.__setitem__(0, np.ma.masked), lambda a: float(a.sum())),
    "Namespace": (lambda: argparse.Namespace(a=0.0), lambda n: setattr(n, "a", 5.0), lambda n: n.a),
    "UserDict": (lambda: collections.UserDict(a=0.0), setting(lambda d: d, "a"), lambda d: d["a"]),
    "Queue": (queue.Queue, lambda q: q.put(1), lambda q: q.qsize() * 1.0),
    "Generator": (lambda: np.random.default_rng(0), lambda g: g.random(), lambda g: g.random()),
    "count": (lambda: itertools.count().__next__, lambda step: step(), lambda step: step() * 1.0),
}


def assert_exact(f):
    np.testing.assert_allclose(interpreted(f, X, vectorized=False), [f(x) for x in X.copy()], rtol=1e-13)


@pytest.mark.parametrize("name", OBJECTS)
def test_a_change_in_a_branch_reaches_only_its_points(name):
    make, change, read = OBJECTS[name]

    def f(x):
        thing = make()
        if x[0] < 0.5:
            change(thing)
        return read(thing) + x[1]

    assert_exact(f)


def test_a_branch_that_no_point_takes_leaves_a_global_alone():
    def f(x):
        if x[0] > 2:
            PARAMETERS["vol"] = 0.9
        return PARAMETERS["vol"] * x[1]

    found = interpreted(f, X, vectorized=False)
    assert PARAMETERS["vol"] == 0.2
    np.testing.assert_array_equal(found, 0.2 * X[:, 1])


def test_objects_that_are_only_read_split_no_path():
    def f(x):
        total = 0.0
        for k in range(12):
            if x[0] > k / 12:
                total += PARAMETERS["vol"] * PARAMETERS.mean() + SPLINE(x[1]) * x[2]
        return total

    assert_exact(f)


def test_match_and_is_see_pythons_truth_values():
    def matching(x):
        match float(x[0]) > 0.5, float(x[1]) > 0.5:
            case True, True:
                return 0.0
            case False, _:
                return 2.0
        return 1.0

    assert_exact(matching)
    assert_exact(lambda x: 3.0 * ((float(x[0]) > 0.5) is True))
    with pytest.raises(Untraceable, match="is True"):
        interpreted(eval("lambda x: 3.0 * ((float(x[0]) > 0.5) is True)"), X, vectorized=False)


def test_an_overflow_in_a_trip_that_no_point_reaches():
    def f(x):
        total = 0.0
        for n in range(200):
            total += (term := x[0] ** n / math.factorial(n))
            if term < 1e-12:
                break
        return total

    assert_exact(f)


def test_two_guards_by_counts():
    def f(x):
        mask, out = x[:, 0] > 0.5, np.zeros(len(x))
        if mask.sum() > 0:
            out[mask] = x[mask, 1]
        if (~mask).sum() != 0:
            out[~mask] = -1
        return out

    found = interpreted(f, X)
    assert FAULT not in found
    np.testing.assert_array_equal(found, f(X))
