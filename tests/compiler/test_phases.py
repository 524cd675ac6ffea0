"""A loop that is cut into phases gives the bits of the whole one."""

import dataclasses

import numpy as np
import pytest
from scipy import special

import gpuint
from gpuint.compiler.cpu import jit, phases
from gpuint.compiler.ir.builder import Builder, Target
from gpuint.compiler.ir.loops import Buffer, Loop
from tests.helpers import compiled, cube

KNOTS = np.linspace(0, 1, 11)


def running(x):
    rate = np.exp(np.cumsum(0.1 * special.ndtri(x), axis=1))
    return np.cumprod(1 / (1 + np.arctan(rate)), axis=1) * x + np.sum(rate * x, axis=1, keepdims=True)


def masked(x):
    low, count = x < 0.4, (5 * x).astype(int)
    return np.where(low, np.exp(-2000 * x), np.log(x) * count) + np.where(low, np.sin(x), count)


def many_at_once(x):
    a, b, c = np.exp(x), np.log1p(x), np.tanh(x)
    d = special.erf(a * b)
    return np.exp(c - d) * a + special.ndtr(b) * c - d


def looked_up(x):
    return np.interp(np.interp(x, KNOTS, KNOTS**2), KNOTS, np.cos(KNOTS)) * np.exp(x)


def with_a_scalar_a_column(x):
    scale = np.arange(1.0, x.shape[1] + 1)
    return np.log(np.exp(x * scale) + x[:, :1]) * scale + x[:, ::-1]


def nested(x):
    return np.exp(-(np.log1p(np.abs(x[:, :3, None] - x[:, None, :])) ** 2)).max(axis=2)


@pytest.fixture
def both(monkeypatch):
    """The results of a call with whole loops, and with every possible cut."""
    processor = dataclasses.replace(jit.host(), instructions="AVX2", vector_bytes=32, registers=16)
    monkeypatch.setattr(jit, "host", lambda: processor)

    def run(call):
        results, loops, source = [], [], jit.source

        def counted(*args):
            text, scratch = source(*args)
            loops[-1] += text.count(" = phi ")
            return text, scratch

        monkeypatch.setattr(jit, "source", counted)
        for shortest in (np.inf, 1):
            monkeypatch.setattr(phases, "SHORTEST", shortest)
            monkeypatch.setattr(jit, "KERNELS", jit.KernelCache())
            loops.append(0)
            results.append(call())
        assert loops[1] > loops[0]
        return results

    return run


@pytest.mark.parametrize(("dim", "dtype"), [(3, np.float64), (16, np.float64), (21, np.float64), (9, np.float32)])
@pytest.mark.parametrize("f", [running, masked, many_at_once, looked_up, with_a_scalar_a_column, nested])
def test_values(f, dim, dtype, both):
    x = np.random.default_rng(0).random((70, dim)).astype(dtype)
    x[5::16, 1::4] = 1e-9  # into the rare branches
    whole, cut = both(lambda: compiled(f, x))
    np.testing.assert_array_equal(cut, whole)
    np.testing.assert_allclose(cut, f(x), rtol=300 * np.finfo(dtype).eps, atol=300 * np.finfo(dtype).eps)


def test_a_run_that_trains_a_grid(both):
    def peak(x):
        return np.exp(-9 * np.sum((x - 0.4) ** 2, axis=1))

    whole, cut = both(lambda: gpuint.integrate(peak, cube(11), method="vegas", n=2**17, seed=1, engine="compiled"))
    assert (cut.value, cut.stderr) == (whole.value, whole.stderr)


@pytest.mark.parametrize(("carried", "loops"), [(False, 2), (True, 1)])
def test_no_cut_parts_the_load_of_a_running_value_from_its_store(carried, loops, monkeypatch):
    monkeypatch.setattr(phases, "SHORTEST", 1)
    builder, dtype = Builder(Target("llvm", np.dtype(np.int64), 1)), np.dtype(float)
    first, second = Buffer(dtype, 1), Buffer(dtype, 1)
    with builder.loop(phases.TILE):
        x = builder.load(first, 0) + 1
        builder.pause()
        builder.store(first if carried else second, 0, x * x)
    assert sum(isinstance(statement, Loop) for statement in phases.cut_into_phases(builder.body)) == loops
