"""The generated CUDA: real NVRTC compiles it, and the host runs it under the sanitizers."""

import re

import numpy as np
import pytest
from scipy import special

import gpuint
from bench.speed import by_hand
from bench.speed.kernels import instructions_a_point
from bench.speed.workloads import workloads
from gpuint import problems
from gpuint.compiler.cuda.formulas import FORMULAS
from gpuint.compiler.ir.ops import OPS
from gpuint.compiler.trace.families import normal_quantile
from gpuint.engines.cuda import Gpu
from tests.compiler import oracle, test_maths
from tests.gpu.toolchain import ARCHITECTURES, compile_cuda
from tests.helpers import compiled, cube, kept_by_kernel, quietly

GPU = {"device": "cuda", "engine": "compiled", "seed": 1}


@pytest.mark.parametrize("name", problems.names())
def test_catalogue_kernel_compiles_and_gives_numpys_sums(name, fake_gpu):
    fake_gpu.architectures = ARCHITECTURES
    with quietly():
        found, expected = (
            problems.get(name).solve(method="mc", n=700, **GPU | other)
            for other in ({}, {"device": "cpu", "engine": "arrays"})
        )
    assert found.device == "cuda:0"
    assert (found.value, found.stderr) == pytest.approx((expected.value, expected.stderr), rel=1e-9, abs=0)


@pytest.mark.parametrize("call", oracle.CALLS)
def test_kernels_of_each_method_give_the_interpreters_values(call, fake_gpu, monkeypatch):
    oracle.assert_kernels_agree_with_the_interpreter(call, Gpu(0), monkeypatch)


def workload(name):
    return next(work for work in workloads() if work.name == name)


def source_of(name, **options):
    work = workload(name)
    return gpuint.kernel_source(work.over(np), work.domain, "cuda", **options)


@pytest.mark.parametrize("name", ["gauss8", "asian64"])
@pytest.mark.parametrize("architecture", ARCHITECTURES)
def test_points_stay_in_registers(name, architecture):
    kernel = compile_cuda(source_of(name), architecture)
    assert kernel.cubin
    assert (kernel.spills, kernel.stack) == (0, 0)


@pytest.mark.parametrize("method", ["mc", "qmc"])
def test_float32_does_no_float64_work_for_each_coordinate(method):
    def count(d):
        source = gpuint.kernel_source(
            lambda z: np.exp(np.sin(z).sum(axis=1)), gpuint.Normal.standard(d), "cuda", method, "float32"
        )
        ptx = compile_cuda(source, "sm_80").ptx
        assert not re.search(r"\b(div|rem)\.[su]64", ptx)
        return len(re.findall(r"\b(?:add|sub|fma|div|sqrt)\.rn\.f64", ptx))

    assert count(4) == count(8)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_every_function_in_the_table(dtype, fake_gpu):
    ufuncs = [op.numpy for op in OPS.values() if isinstance(op.numpy, np.ufunc) and "f" in op.kinds]
    x = np.array([0.3, 0.9, 1.7, -0.4, -2.5, 0.0, 6.0, np.inf, -np.inf, np.nan], dtype)

    def f(x):
        return np.stack([ufunc(*[x, 0.7 * x + 0.2][: ufunc.nin]) * 1.0 for ufunc in ufuncs], axis=1)

    with np.errstate(all="ignore"):
        expected = f(x)
    np.testing.assert_allclose(compiled(f, x, Gpu(0)), expected, rtol=200 * np.finfo(dtype).eps)


@pytest.mark.parametrize(("name", "code"), [key for key in FORMULAS if key[0] in test_maths.CASES])
def test_our_own_functions_against_mpmath(name, code, fake_gpu):
    dtype = np.dtype(code).type
    test_maths.test_error_in_ulp(name, dtype, Gpu(0))
    test_maths.test_special_values(name, dtype, Gpu(0))


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_our_own_functions_at_their_seams(dtype, fake_gpu):
    test_maths.test_the_quantile_where_its_pieces_meet(dtype, Gpu(0))
    test_maths.test_exp_near_the_ends_of_the_floats(dtype, Gpu(0))


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_both_tails_of_the_normal_reach_the_least_float(dtype, fake_gpu):
    tails = np.geomspace(float(np.finfo(dtype).tiny), 0.25, 500).astype(dtype)

    def both(tails, at):
        tail = tails[at.index.astype(np.int32)]
        return {"lower": normal_quantile(tail, 1 - tail), "upper": normal_quantile(1 - tail, tail + 0)}

    found, expected = kept_by_kernel(both, tails, [0, 0, 500], dtype, Gpu(0)), special.ndtri(tails.astype(float))
    np.testing.assert_allclose([found["lower"], -found["upper"]], [expected] * 2, rtol=4 * np.finfo(dtype).eps)


@pytest.mark.parametrize("start", [0, 31, 2**32 - 100])
@pytest.mark.parametrize("length", [1, 97, 300])
def test_each_point_of_a_ragged_run_is_visited(start, length, fake_gpu):
    found = kept_by_kernel(lambda _, at: {"index": at.index}, np.zeros(1), [0, start, start + length], float, Gpu(0))
    np.testing.assert_array_equal(found["index"], start + np.arange(length))


def test_a_long_unrolled_loop_calls_one_copy_of_exp(fake_gpu):
    def f(x):
        for _ in range(30):
            x = np.exp(-x)
        return x

    assert gpuint.kernel_source(f, (0, 1), "cuda").count("fma(") < 30
    x = np.linspace(0, 3, 40)
    np.testing.assert_allclose(compiled(f, x, Gpu(0)), f(x), rtol=1e-14)


def with_bins(**options):
    bins = gpuint.Histogram(lambda x: x[:, 0], np.linspace(0, 1, 4))
    return gpuint.integrate(lambda x: x[:, 0] * x[:, 1], cube(2), method="mc", n=99, histograms=[bins], **GPU | options)


def plain(**options):
    return gpuint.integrate(lambda x: x[:, 0] * x[:, 1], cube(2), method="mc", n=99, **GPU | options)


@pytest.mark.parametrize("sanitizer", ["address,undefined", "thread"])
@pytest.mark.parametrize("call", [plain, with_bins])
def test_sanitizers_find_nothing(sanitizer, call, fake_gpu):
    fake_gpu.sanitizer = sanitizer
    assert call().value == pytest.approx(call(device="cpu", engine="arrays").value, rel=1e-12)


@pytest.mark.parametrize(
    ("sanitizer", "call", "right", "wrong", "report"),
    [
        ("thread", plain, "= x;\n  __syncthreads();", "= x;", "data race"),
        ("thread", plain, "? *a : b;\n    }\n    __syncthreads();", "? *a : b;\n    }", "data race"),
        ("address,undefined", plain, "(long long)blockIdx.x *", "(blockIdx.x + 1) *", "heap-buffer-overflow"),
        (
            None,
            plain,
            "  __shared__ double warps",
            "  if (threadIdx.x == 5) return;\n  __shared__ double warps",
            "dead",
        ),
    ],
    ids=["a dropped barrier", "one in the merge", "an overrun", "an early return"],
)
def test_planted_faults_are_caught(sanitizer, call, right, wrong, report, fake_gpu):
    fake_gpu.sanitizer, fake_gpu.tamper = sanitizer, lambda source: source.replace(right, wrong)
    with pytest.raises(RuntimeError, match=report):
        call()


@pytest.mark.parametrize(("right", "wrong"), [("int warp = 1;", "int warp = 2;"), ("? *a + b", "? *a")])
def test_a_kernel_that_sums_wrongly_is_not_trusted(right, wrong, fake_gpu):
    fake_gpu.tamper = lambda source: source.replace(right, wrong)
    with pytest.raises(gpuint.DeviceError, match="differ"):
        gpuint.integrate(np.exp, (0, 1), method="mc", n=4096, seed=1, device="cuda")


def test_a_kernel_that_nvrtc_refuses_falls_back(fake_gpu):
    fake_gpu.tamper = lambda source: source.replace("constexpr int THREADS", "uint32_t THREADS")
    result = gpuint.integrate(np.exp, (0, 1), method="mc", n=4096, seed=1, device="cuda")
    assert (result.engine, result.device) == ("arrays", "cuda:0")
    assert "NVRTC refused" in result.explain()


# In cuRAND's place on the host: SplitMix64, and the emulator's normal quantile.
CURAND = """
struct curandStatePhilox4_32_10_t { unsigned long long state; };
struct uint4 { unsigned x, y, z, w; };
struct float4 { float x, y, z, w; };
struct double2 { double x, y; };
template <class T> T max(T a, T b) { return a > b ? a : b; }
void curand_init(int, unsigned long long thread, int, auto* g) { g->state = thread << 32; }
unsigned word(auto* g) {
  unsigned long long z = g->state += 0x9e3779b97f4a7c15;
  z = (z ^ z >> 30) * 0xbf58476d1ce4e5b9;
  return (z ^ z >> 27) * 0x94d049bb133111eb >> 32;
}
float normal(auto* g) { return normcdfinv((word(g) + 0.5) / 4294967296.0); }
uint4 curand4(auto* g) { return {word(g), word(g), word(g), word(g)}; }
float4 curand_normal4(auto* g) { return {normal(g), normal(g), normal(g), normal(g)}; }
double2 curand_normal2_double(auto* g) { return {normal(g), normal(g)}; }
"""


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("name", by_hand.BODIES)
def test_a_hand_written_kernel_gives_its_workloads_value(name, dtype, fake_gpu, monkeypatch):
    monkeypatch.setattr(by_hand, "_curand", lambda: "-I.")
    fake_gpu.architectures, fake_gpu.capability = (), {"multiProcessorCount": 1}
    fake_gpu.tamper = lambda source: source.replace("#include <curand_kernel.h>", CURAND)
    work = workload(name)
    _, value, error = by_hand.by_hand(work, dtype)((1 << 20) // work.dim)
    assert abs(value - work.value) < 5 * np.hypot(error, work.uncertainty) < 0.3 * abs(work.value)


def test_instructions_are_counted_once_for_each_trip():
    def sass(*lines):
        return "\n".join(line if line.endswith(":") else f"    /*0000*/ {line} ;" for line in lines)

    philox = ["IMAD.WIDE.U32 R0, R1, -0x2daee0ad, RZ"] * 18
    steps = [".L_x_1:", *philox, "CALL.REL.NOINC `(tail)", "@P0 BRA `(.L_x_1)"]  # 20 instructions, and four words
    kernel = sass("NOP", ".L_x_0:", "NOP", *steps, "NOP", "@P1 BRA `(.L_x_0)", "EXIT", "tail:", "NOP", "RET")
    assert instructions_a_point(kernel, 40) == 3 + 10 * 20
    assert instructions_a_point(sass(*steps), 4) == 20
    with pytest.raises(ValueError, match="one loop over points"):
        instructions_a_point(sass(*steps), 8)
