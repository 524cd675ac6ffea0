"""Random expressions, compiled at each vector width, against NumPy."""

import dataclasses
import re

import numpy as np
import pytest
from scipy import special

import gpuint
from gpuint.compiler.cpu import jit
from tests.helpers import compiled

WIDTHS = {"NEON": (16, 32), "AVX2": (32, 16), "AVX-512": (64, 32)}
MATRIX = np.random.default_rng(0).normal(size=(6, 6))
# Each takes and gives shape (n, 6). The first kind gives NumPy's very bits, so that jumps can follow it.
EXACT = """a + b; a - b; a * b; a / b; -a; abs(a); a * 0.3; 2 - a; a**2; np.sqrt(a); np.floor(a); np.rint(3 * a)
np.sign(a)
np.maximum(a, b) + 0; np.minimum(a, 0.5); np.fmax(a, b) + 0; np.where(a > b, a, 1 - b); a * (b <= 0)
np.clip(a, -1, b) + 0
(a != b) * a; np.isnan(a) + b; a % b; np.copysign(a, b + 0 * b == b); np.roll(a, 2, axis=1); a[:, ::-1]
a[:, [3, 3, 0, 5, 1, 2]]
np.cumsum(a, axis=1); np.cumprod(a, axis=1); a - b.max(axis=1, keepdims=True) + 0; a * b[:, 2:3]; a * MATRIX[0]
np.concatenate([a[:, :2], b[:, 2:]], axis=1); np.diff(a, axis=1, prepend=b[:, :1]); a + (b > 0).any(axis=1)[:, None]
np.cumsum(a.reshape(-1, 2, 3), axis=1).reshape(-1, 6); np.stack([a[:, 0], *b.T[1:]], axis=1)
a * (b > 0).sum(axis=1)[:, None]
(a[:, :, None] - b[:, None, :]).min(axis=1) + 0; np.sort(a, axis=1) + 0; np.minimum.accumulate(a, axis=1) + 0"""
ROUNDED = """np.exp(a); np.log(a); np.sin(a); np.cos(a); np.tanh(a); np.arctan2(a, abs(b)); abs(a) ** b; a**5
np.hypot(a, b); np.log1p(a)
special.erf(a); special.expit(a); special.xlogy(a, b); special.ndtri(a); abs(a) @ abs(MATRIX)
np.linalg.norm(a, axis=1); a.prod(axis=1)
np.logaddexp(abs(a), b); np.mean(a * a, axis=1); np.einsum('ni,nj->nj', abs(a), b)"""


def random_function(seed):
    rng = np.random.default_rng(seed)
    exact, rounded = ([text.strip() for text in group.replace("\n", ";").split(";")] for group in (EXACT, ROUNDED))
    lines = ["def f(x):", "    v = [x, x[:, ::-1]]"]
    for step in range(9):
        operands = f"    a, b = v[-1], v[{rng.integers(step + 2)}]"
        lines += [
            operands,
            f"    v.append({rng.choice(exact)})" if step < 8 else f"    return a, {rng.choice(rounded)}",
        ]
    scope = {"np": np, "special": special, "MATRIX": MATRIX}
    exec("\n".join(lines), scope)
    f = scope["f"]
    return lambda x: np.column_stack(f(x)), "\n".join(lines)


def points(seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(77, 6))
    odd = rng.random(x.shape) < 0.15 * (np.arange(77) % 3 == 0)[:, None]
    return np.where(odd, rng.choice([0.0, -0.0, 1, -1, np.inf, -np.inf, np.nan, 1e300, 1e-300], x.shape), x)


def check_random_expression(seed, processor=None):
    f, text = random_function(seed)
    x = points(seed)
    with np.errstate(all="ignore"):
        expected = f(x.copy())
    found = compiled(f, x, processor)
    np.testing.assert_array_equal(found[:, :6], expected[:, :6], err_msg=text)
    np.testing.assert_allclose(found[:, 6:], expected[:, 6:], rtol=1e-12, atol=1e-300, err_msg=text)


@pytest.mark.parametrize("width", WIDTHS)
@pytest.mark.parametrize("seed", range(40))
def test_random_expression(seed, width, monkeypatch):
    vector_bytes, registers = WIDTHS[width]
    instructions = jit.host().instructions if width == "AVX-512" else width  # its own run only where they exist
    processor = dataclasses.replace(
        jit.host(), instructions=instructions, vector_bytes=vector_bytes, registers=registers
    )
    monkeypatch.setattr(jit, "host", lambda: processor)
    check_random_expression(seed + 1000 * vector_bytes)


@pytest.mark.parametrize(
    ("processor", "instruction"),
    [
        (jit.Processor("aarch64-unknown-linux-gnu", "neoverse-n1", "+neon", "NEON", 16, 32), r"fmla\s+v\d+\.2d"),
        (jit.Processor("x86_64-unknown-linux-gnu", "haswell", "", "AVX2", 32, 16), r"vfmadd\d+pd.*%ymm"),
        (jit.Processor("x86_64-unknown-linux-gnu", "skylake-avx512", "", "AVX-512", 64, 32), r"vfmadd\d+pd.*%zmm"),
    ],
)
def test_each_instruction_set_gets_its_vector_code(processor, instruction, monkeypatch):
    import llvmlite.binding as llvm

    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    monkeypatch.setattr(jit, "host", lambda: processor)
    problem = gpuint.problems.get("asian12")
    module, machine = jit.assemble(gpuint.kernel_source(problem.f, problem.domain, "llvm", "vegas"), processor)
    assert re.search(instruction, machine.emit_assembly(module))


def test_only_a_long_sum_adds_its_products_unrounded():
    a, b = 1 + 2.0**-30, 1 - 2.0**-30  # their product is 1 - 2^-60, which rounds to 1
    for terms, expected in ((7, 0.0), (8, -(2.0**-60))):
        x = np.zeros((1, 2, terms))
        x[0, :, :2] = [[-1, a], [1, b]]
        assert compiled(lambda x: np.sum(x[:, 0] * x[:, 1], axis=1), x).tolist() == [expected]
