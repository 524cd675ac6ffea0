"""A test of the whole batch compiles where a point's value does not depend on it."""

import numpy as np
import pytest

from gpuint.compiler.user import UserFunction
from gpuint.errors import Untraceable
from tests.compiler.test_interpreter import interpreted

X = np.random.default_rng(0).normal(size=(200, 40))


def traced(f):
    return interpreted(UserFunction(f, "f"), X)


def nothing_to_do(x):
    ok = x[:, 0] > 0.5
    if not ok.any():
        return np.zeros(len(x))
    return ok * x[:, 1]


def masked_updates(x):
    out = np.zeros(len(x))
    for t in range(x.shape[1]):
        low, high = x[:, t] < 0, x[:, t] > 1
        if low.any():
            picked = x[low, t]
            out[low] += np.sqrt(-picked)
        if np.any(high) and not np.all(low):
            out = np.where(high, out / 2, out)
        out *= 0.9
    return out


def shortcut(x):
    return np.log(x[:, :2]).sum(1) if np.all(x[:, :2] > 0) else np.log(np.abs(x[:, :2])).sum(1)


def checked(x):
    if not np.isfinite(x).all():
        raise ValueError
    if (x > 99).any():
        raise ValueError(f"{x.max()} is too large")
    return x[:, 0]


def knocked_out(x):
    s, alive = np.full(len(x), 100.0), np.ones(len(x), bool)
    for t in range(x.shape[1]):
        s = s * np.exp(0.05 * x[:, t])
        alive &= s > 85
        if not alive.any():
            break
    return alive * np.maximum(s - 100, 0) + np.where(alive, s, 1.0)


exec("def no_source(x):\n    ok = x[:, 0] > 0\n    return ok * x[:, 1] if ok.any() else np.zeros(len(x))")


@pytest.mark.parametrize("f", [nothing_to_do, masked_updates, shortcut, checked, knocked_out, no_source])  # noqa: F821
def test_values_are_numpys(f):
    np.testing.assert_allclose(traced(f), f(X.copy()), rtol=1e-12)


def shifted(x):
    return x[:, 1] + 1 if (x[:, 0] > 0).any() else x[:, 1]


def cancelling(x):
    """The same in a batch of one point as in a large one, but not in between."""
    y = x[:, 1]
    if (x[:, 0] > 0).any():
        y = y + 1
    if (x[:, 0] > 0).any() | (x[:, 2] > 99).any():
        y = y - 1
    return y


def stops_with_the_rest(x):
    s, alive = np.zeros(len(x)), x[:, 0] > 0
    for t in range(3):
        s = s + x[:, t]
        if not alive.any():
            break
    return s + alive


def raises(x):
    if (x[:, 0] <= 0).any():
        raise ValueError
    return x[:, 1]


@pytest.mark.parametrize("f", [shifted, cancelling, stops_with_the_rest, raises])
def test_a_point_whose_value_depends_on_the_batch_is_left_to_numpy(f):
    np.testing.assert_array_equal(np.isnan(traced(f)), X[:, 0] <= 0)


def until_all_converge(x):
    y = np.ones(len(x))
    while (np.abs(y * y - 1 - x[:, 0] ** 2) > 1e-12).any():
        y = (y + (1 + x[:, 0] ** 2) / y) / 2
    return y


def until_the_largest_error_is_small(x):
    y = np.ones(len(x))
    while np.max(np.abs(y * y - 1 - x[:, 0] ** 2)) > 1e-12:
        y = (y + (1 + x[:, 0] ** 2) / y) / 2
    return y


def breaks_when_all_converge(x):
    y = np.ones(len(x))
    for _ in range(20):
        y = y - (step := (y * y - 1 - x[:, 0] ** 2) / (2 * y))
        if np.all(np.abs(step) < 1e-6):
            break
    return y


@pytest.mark.parametrize("f", [until_all_converge, until_the_largest_error_is_small, breaks_when_all_converge])
def test_a_loop_until_the_batch_has_converged_is_refused(f):
    with pytest.raises(Untraceable, match=r"while abs.*vectorized=False"):
        traced(f)
