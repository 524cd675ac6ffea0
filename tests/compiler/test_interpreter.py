"""The interpreter gives NumPy's values, and the CPU's kernels give the interpreter's."""

import dataclasses

import numpy as np
import pytest

from gpuint.compiler.cpu import jit, phases
from gpuint.compiler.outputs import Kept
from gpuint.compiler.primitives import Table, repeat, unfold
from gpuint.compiler.program import flatten, trace
from gpuint.compiler.trace.tracer import lift
from gpuint.compiler.user import UserFunction
from gpuint.engines.cpu import Cpu
from tests.compiler import oracle
from tests.compiler.test_expressions import points, random_function

X = np.random.default_rng(0).normal(size=(9, 4))


def interpreted(f, x):
    size, table = np.uint32(x.shape[1]), Table(x.ravel())

    def function(table, at):
        return {"f": Kept(f(table.at((at.index.astype(np.uint32) * size)[:, None] + np.arange(size, dtype="u4"))))}

    program = trace(function, table, x.dtype)
    return oracle.interpreted(program, flatten(table)[1], program.sinks[0].args, 0, len(x))[0]


@pytest.mark.parametrize("seed", range(40))
def test_random_expression(seed):
    (f, text), x = random_function(seed), points(seed)
    with np.errstate(all="ignore"):
        expected = f(x.copy())
    found = interpreted(UserFunction(f, "f"), x)
    np.testing.assert_allclose(found, expected, rtol=1e-12, atol=1e-300, err_msg=text)


def test_a_loop_sees_its_state_its_number_and_the_values_around_it():
    def f(x):
        return repeat(lambda state, i: state * x + i.astype(float), x, lift(x.graph, 3))

    np.testing.assert_allclose(interpreted(f, X), (X * X * X + 1) * X + 2, rtol=1e-14)


def test_a_recurrence_solves_a_triangular_system():
    links = np.tril(np.arange(16.0).reshape(4, 4) / 10, -1)
    found = interpreted(lambda x: unfold(lambda dot, b: (dot + b, (dot + b) ** 2), links, x), X)
    np.testing.assert_allclose(found, np.sum(np.linalg.solve(np.eye(4) - links, X.T) ** 2, axis=0), rtol=1e-13)


@pytest.mark.parametrize("cut", [False, True], ids=["this processor", "narrow vectors, and every possible phase"])
@pytest.mark.parametrize("call", oracle.CALLS)
def test_kernels_of_each_method(call, cut, monkeypatch):
    if cut:
        processor = dataclasses.replace(jit.host(), instructions="AVX2", vector_bytes=32, registers=16)
        monkeypatch.setattr(jit, "host", lambda: processor)
        monkeypatch.setattr(jit, "KERNELS", jit.KernelCache())
        monkeypatch.setattr(phases, "SHORTEST", 1)
    oracle.assert_kernels_agree_with_the_interpreter(call, Cpu(), monkeypatch)
