"""Where a kernel keeps a point's arrays."""

import re

import numpy as np
import pytest

import gpuint
from gpuint.compiler.cpu import jit
from gpuint.compiler.primitives import neighbours
from tests.helpers import compiled, kept_by_kernel

X = np.random.default_rng(0).normal(size=(45, 5))


def shared_parts(x):
    a, b = x + 1, x * x
    first, second = np.copy(np.hstack([a, b, a])), np.copy(np.hstack([b, x[:, :1], a]))
    return np.hstack([first[:, ::-1] - a.sum(axis=1)[:, None], second, np.hstack([first, -second])[:, 3::2]])


def boolean_parts(x):
    both = np.copy(np.hstack([x > 0, np.cumsum(x, axis=1) < 1]))
    return np.hstack([both, ~both])[:, ::-1] * 1.0


def overwritten_part(x):
    a = x - 2
    whole = np.copy(np.hstack([a, x]))
    a[:, 1] = 7
    whole[:, 3] = 9
    return np.hstack([whole, a])


@pytest.mark.parametrize("f", [shared_parts, boolean_parts, overwritten_part])
def test_parts_of_a_concatenation_keep_their_own_values(f):
    np.testing.assert_array_equal(compiled(f, X), f(X.copy()))


def test_a_bridge_stores_its_path_once():
    """With its normals. Copying it at each level of the bridge took over twice as much."""
    text = gpuint.kernel_source(lambda w: w.sum(axis=1), gpuint.BrownianMotion(np.arange(1, 257)), "cuda")
    assert 256 <= sum(map(int, re.findall(r"double m\d+\[(\d+)\];", text))) < 2.2 * 256


@pytest.mark.parametrize("dim", [1, 2, 5, 8])
def test_a_last_group_of_random_words_has_room(dim, monkeypatch):
    """The scratch memory is followed by a guard."""
    guards, aligned = [], jit.aligned

    def guarded(size):
        memory = aligned(size + 1024)
        guards.append(memory[size:])
        guards[-1][:] = 7
        return memory[:size]

    monkeypatch.setattr(jit, "aligned", guarded)
    gpuint.integrate(lambda x: x.sum(axis=1), [(0, 1)] * dim, method="mc", n=999, engine="compiled", seed=1)
    assert guards
    assert (np.array(guards) == 7).all()


def test_neighbours_stay_inside_their_table():
    table = np.arange(12.0).reshape(3, 4)

    def pairs(table, at):
        columns = at.lane[:, None] - np.ones(3, np.int32)
        return dict(zip("ab", neighbours(table, np.arange(3), columns), strict=True))

    found = kept_by_kernel(pairs, table, [0, 0, 6], float)
    np.testing.assert_array_equal(found["a"], table.T[[2, 0, 1, 2, 2, 2]])
    np.testing.assert_array_equal(found["b"], found["a"] + 1)
