"""The signs that a kernel gathers and the values that it keeps, in blocks whose ends are ragged."""

from dataclasses import replace

import numpy as np
import pytest

from gpuint.api.task import task_of
from gpuint.compiler.cpu import jit
from gpuint.compiler.outputs import Count, Kept, Peak, Trough
from gpuint.compiler.primitives import lookup
from gpuint.engines.arrays import reduce_blocks
from gpuint.engines.base import index_of
from gpuint.engines.compiled import Kernels, Programs
from gpuint.engines.cpu import Cpu
from gpuint.maps import parse

VALUES = np.random.default_rng(0).normal(size=(300, 3))
VALUES[::7, 1], VALUES[5::11, 1], VALUES[:, 2] = 0.0, -0.0, 0.0
BLOCKS = np.array([[0, 3, 100], [0, 101, 198], [0, 203, 300]])


def signs(values, at):
    taken = lookup(values, at.index.astype(np.uint32))
    return {"count": Count(taken), "peak": Peak(taken), "trough": Trough(taken)}


def rows_and_kept(function):
    kernel, given = Kernels(Programs(task_of(np.exp, parse.plain((0, 1))), function), Cpu())(np.zeros(1))
    return kernel.rows(given, BLOCKS)


def by_kernel(values):
    return rows_and_kept(lambda task, plan, at: signs(values, at))[0]


def expected(values):
    parts = [values[start:stop] for _, start, stop in BLOCKS]
    return [[*np.count_nonzero(x, axis=0), *np.nanmax(x, axis=0), *-np.nanmin(x, axis=0)] for x in parts]


def test_in_numpy():
    np.testing.assert_array_equal(reduce_blocks(signs(VALUES, index_of(BLOCKS)), 3, np)[1], expected(VALUES))


@pytest.mark.parametrize("plain", [False, True], ids=["this processor's forms", "the plain forms"])
def test_in_a_kernel_which_passes_over_nan(plain, monkeypatch):
    if plain:
        processor = replace(jit.host(), instructions="other")
        monkeypatch.setattr(jit, "host", lambda: processor)
    values = VALUES.copy()
    values[::5, 0] = np.nan
    np.testing.assert_array_equal(by_kernel(values), expected(values))


@pytest.mark.parametrize("dtype", [np.float64, np.float32, np.int32, bool])
@pytest.mark.parametrize("size", [1, 2, 3, 7, 8, 9, 21])
def test_kept_values_come_back_point_by_point(size, dtype):
    values = np.random.default_rng(size).integers(2 if dtype is bool else 10**6, size=(300, size)).astype(dtype)

    def kept(task, plan, at):
        return {"values": Kept(lookup(values, at.index.astype(np.uint32)))}

    found = rows_and_kept(kept)[1]["values"]
    np.testing.assert_array_equal(found, np.concatenate([values[start:stop] for _, start, stop in BLOCKS]))
