"""When the CPU's kernels are used, and how they end."""

import math
from dataclasses import replace

import numpy as np
import pytest

import gpuint
from gpuint import cli
from gpuint.compiler.cpu import jit
from tests.helpers import assert_covers, python

COLLECTED = """
import gc, weakref
import numpy as np, gpuint
from gpuint.compiler.cpu import jit
gc.disable()
for f in (np.sin, np.cos, np.exp, np.sqrt):
    gpuint.integrate(f, (0, 1), n=4096, method="mc", engine="compiled")
cycle = list(jit.KERNELS._kernels.values())
alive = [weakref.ref(kernel) for kernel in cycle]
cycle.append(cycle)
jit.KERNELS._kernels.clear()
del cycle
gc.collect()
print(len(alive), sum(kernel() is not None for kernel in alive))
"""


def test_kernels_in_a_cycle_can_be_collected():
    assert python(COLLECTED).stdout.split() == ["4", "0"]


@pytest.fixture
def no_fma(monkeypatch):
    ivy_bridge = replace(jit.host(), name="ivybridge", features="+avx,-avx2,-fma,-fma4,+sse2")
    monkeypatch.setattr(jit, "host", lambda: ivy_bridge)
    monkeypatch.setattr("gpuint.engines.cpu.compile_for_cpu", lambda program: pytest.fail("a kernel was compiled"))


@pytest.mark.parametrize("engine", ["auto", "arrays"])
def test_no_kernel_runs_without_a_fused_multiply_add(engine, no_fma):
    """The run is long enough for the arrays engine to borrow kernels."""
    result = gpuint.integrate(np.exp, (0, 1), n=2**21, method="mc", engine=engine, device="cpu")
    assert_covers(result, math.e - 1)
    assert result.engine == "arrays"
    assert ("no fused multiply-add" in result.explain()) == (engine == "auto")


def test_info_names_a_missing_fused_multiply_add(no_fma, capsys):
    assert cli.main(["info"]) == 0
    assert "no fused multiply-add" in capsys.readouterr().out


@pytest.mark.parametrize("features", ["+avx2,-avx512ifma,+fma,-fma4", "+avx,-fma,+fma4", "+neon,+fp-armv8", ""])
def test_other_processors_get_kernels(features, monkeypatch):
    processor = replace(jit.host(), features=features)
    monkeypatch.setattr(jit, "host", lambda: processor)
    assert jit.why_no_kernels() is None
