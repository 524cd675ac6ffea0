"""The generated CUDA: real NVRTC compiles it, and the host runs it under the sanitizers."""

import re

import numpy as np
import pytest

import gpuint
from bench.speed.workloads import workloads
from gpuint import problems
from gpuint.compiler.ir.ops import OPS
from gpuint.engines.cuda import Gpu
from tests.gpu.toolchain import ARCHITECTURES, compile_cuda
from tests.helpers import compiled, cube, quietly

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


def source_of(name, **options):
    work = next(work for work in workloads() if work.name == name)
    return gpuint.kernel_source(work.over(np), work.domain, "cuda", **options)


@pytest.mark.parametrize("name", ["gauss8", "asian64"])
@pytest.mark.parametrize("architecture", ARCHITECTURES)
def test_points_stay_in_registers(name, architecture):
    kernel = compile_cuda(source_of(name), architecture)
    assert kernel.cubin_bytes > 0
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
