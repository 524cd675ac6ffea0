"""Random programs give NumPy's values in a kernel, or are refused.

The long mode is `GPUINT_PROGRAMS=20000 pytest -n auto -rP tests/differential/test_programs.py -k random`.
One program in 20 more goes through the CUDA emulator.
"""

import functools
import os
import re

import numpy as np
import pytest

from gpuint.compiler.proxies import calls, operators, proxy, scalars
from gpuint.compiler.proxies.recording import Recording
from gpuint.compiler.proxies.variable import Variable
from gpuint.compiler.trace import casts, integers
from gpuint.compiler.trace.tracer import Tracer
from gpuint.engines.cuda import Gpu
from tests.differential.compare import compare, drawn
from tests.differential.grammar import Program
from tests.differential.rules import TOPICS

PROGRAMS = int(os.environ.get("GPUINT_PROGRAMS", 400))


def check(count, seed, processor=None, topic=None):
    tally = compare(drawn(count, seed, topic), processor, seed)
    print(f"{tally.programs} programs, {tally.compiled} compiled; {tally.points} points, {tally.compared} compared")
    assert not tally.differences, "\n\n".join(tally.differences)
    assert tally.compiled >= count / 2, tally.refusals
    assert tally.compared >= 0.75 * tally.points


@pytest.mark.parametrize("seed", range(PROGRAMS // 200))
def test_random_programs(seed):
    check(200, seed)


@pytest.mark.parametrize("seed", range(max(PROGRAMS // 1000, 1)))
@pytest.mark.parametrize("device", ["emulated", pytest.param("physical", marks=pytest.mark.gpu)])
def test_random_programs_in_cuda(device, seed, request):
    if device == "emulated":
        request.getfixturevalue("fake_gpu")
    check(50, 1000 + seed, Gpu(0))


@pytest.mark.parametrize("topic", TOPICS)
@pytest.mark.parametrize(
    "device", [pytest.param("cpu", marks=pytest.mark.slow), "emulated", pytest.param("physical", marks=pytest.mark.gpu)]
)
def test_random_programs_of_a_topic(device, topic, request):
    if device == "emulated":
        request.getfixturevalue("fake_gpu")
    check(PROGRAMS // (12 if device == "cpu" else 66), 2000, None if device == "cpu" else Gpu(0), topic)


PLAIN = """
v1 = x[..., 1:]; v1 *= 2; x[..., ::2] += v1[..., :1]
v1 = x.T; v1[2] = v1[0]; v1 = v1.T
v1 = x.reshape(*x.shape[:-1], 2, 3).swapaxes(-1, -2); v1[..., 0] -= 1
v1 = np.flip(x, -1); x += v1
v1 = x.astype(complex); v1.imag[..., 1] = 3; v1.real *= 2
v1 = x.copy(); v1[v1 < 0] = 0; np.negative(v1, out=x, where=x > 1)
b = x > 0; v1 = np.diff(b) + b[..., 1:] * ~b[..., :-1]; v1 ^= b[..., 1:]
b = x > 0; v1 = b @ (MATRIX > 0) + b.sum(-1, keepdims=True) - b.cumsum(-1)
k = (x > 0) * 3**39 + (x < 1) * -(2**53 + 1); v1 = k * k // 7 + k % 1000003 - (k >> 5) + (k << 9 ^ k) + k**3
k = (x > 0) * np.uint64(2**64 - 59) + (x < 1); v1 = k * k // np.uint64(10) + (k >> np.uint64(60)) + k % (k >> 3)
v1 = COUNTS[(x > 0) * 2] + 1
""".strip().splitlines()


def test_views_updates_in_place_and_whole_numbers_are_never_refused():
    tally = compare([Program(vectorized, (line,), ("x", "v1")) for line in PLAIN for vectorized in (True, False)])
    assert not tally.refusals
    assert not tally.differences, "\n\n".join(tally.differences)
    assert tally.compared == tally.points > 0


def _copy_for_view(self, twin, axis=None, view=Variable.view):
    return Variable.new(self.recording, twin.copy(), view(self, twin, axis).value, self.memory.selection)


def _scalar_in_place(self, other):
    proxy._slot.__set__(self, proxy.variable_of(self * other))
    return self


def _wrapping(key, wrapper):
    return lambda patch: patch.setitem(Tracer.handlers, key, functools.partial(wrapper, Tracer.handlers[key]))


def _drops_mode(take, a, indices, axis=None, mode="raise"):
    return take(a, indices, axis, mode="wrap")


# Each with a pattern in the programs that can show it, which saves running all the others.
PLANTED = {
    "a view is a copy": (r"= \w+\[\.\.\., [^\n]*\n[^v]*= ", lambda p: p.setattr(Variable, "view", _copy_for_view)),
    "a scalar changes in place": (
        r"u = t; t \*= 2",
        lambda p: p.setattr(proxy.Scalar, "__imul__", _scalar_in_place, raising=False),
    ),
    "take drops its mode": (r"mode='clip'", _wrapping(np.take, _drops_mode)),
    "small integers do not wrap": (
        r"\.astype\(int\)\.astype\(np\.u",
        lambda p: p.setattr(casts, "_wrapped", lambda x, _: x),
    ),
    "integers divide toward zero": (
        r"astype\(int\)|% \d+\]",
        lambda p: p.setattr(integers, "_floored", integers._truncated),
    ),
    "a refusal may be caught": (r"len\(format", lambda p: p.setattr(Recording, "close", lambda self: None)),
    "math never raises": (r"math\.", lambda p: p.setattr(scalars, "fault_if", lambda condition: None)),
    "Python divides by zero": (r"1 / float", lambda p: p.setattr(operators, "fault_if", lambda condition: None)),
    "max passes over NaN": (r"= max\(", lambda p: p.setitem(scalars.OF_ITEMS, max, _numpys_maximum)),
    "sin is off in its thirteenth digit": (r"np\.sin\(", _wrapping(np.sin, lambda sin, x: sin(x) * (1 + 1e-13))),
}


def _numpys_maximum(*items):
    return functools.reduce(lambda a, b: operators.operate(np.maximum, np.maximum, a, b), items[1:], items[0])


@functools.cache
def corpus():
    return drawn(2500, seed=10**6)


@pytest.mark.slow
def test_each_planted_fault_is_caught():
    missed = []
    for name, (pattern, plant) in PLANTED.items():
        programs = [program for program in corpus() if re.search(pattern, str(program))]
        with pytest.MonkeyPatch.context() as patch:
            plant(patch)
            calls.formula_for.cache_clear()
            if not any(compare(programs[k : k + 8]).differences for k in range(0, len(programs), 8)):
                missed.append(name)
        calls.formula_for.cache_clear()
    assert not missed
