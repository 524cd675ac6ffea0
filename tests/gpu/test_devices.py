"""The Python side of the GPU path, against the strict stand-in, and against real CuPy with no driver."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from scipy import integrate, special

import gpuint
from gpuint import backend, cli
from gpuint.engines import cuda, fallback
from gpuint.run.workers import local
from tests.gpu import fake_cupy
from tests.helpers import assert_covers, cube, python

SMALL = {"method": "mc", "n": 4096, "seed": 1}
MU, TABLE = np.array([0.2, 0.7]), np.array([1.0, 2.0, 4.0])


@pytest.fixture
def any_job_repays_a_gpu(monkeypatch):
    monkeypatch.delenv("GPUINT_DEVICE")
    monkeypatch.setattr(fallback, "SMALL_FOR_GPU", dict.fromkeys(fallback.SMALL_FOR_GPU, 0))


def product(x):
    return x[:, 0] * x[:, 1]


def on_cpu(f, **options):
    return gpuint.integrate(f, cube(2), device="cpu", engine="arrays", **SMALL | options)


def test_the_stand_in_is_strict(fake_gpu):
    kernel = fake_cupy.RawKernel('extern "C" __global__ void k(double* x, float a) { x[0] = a; }', "k")
    x = fake_cupy.zeros(4)
    for args in [(np.zeros(1), np.float32(1)), (x, 1.0), (x, np.float64(1)), (x[::2], np.float32(1))]:
        with pytest.raises(TypeError):
            kernel((1,), (1,), args)
    with fake_cupy.Device(1), pytest.raises(ValueError, match="device"):
        kernel((1,), (1,), (x, np.float32(1)))
    with pytest.raises(TypeError):
        x - np.zeros(4)
    with pytest.raises(AttributeError):
        fake_cupy.piecewise_that_cupy_lacks  # noqa: B018
    with pytest.raises(TypeError):
        fake_cupy.zeros(3, like=x)  # NumPy's argument, and not CuPy's
    kernel((1,), (1,), (x, np.float32(3)))
    assert x.get()[0] == 3


def test_auto_takes_the_gpu_for_jobs_that_repay_it(fake_gpu, monkeypatch):
    monkeypatch.delenv("GPUINT_DEVICE")
    small = gpuint.integrate(product, cube(2), **SMALL)
    assert small.device == "cpu" and "too small to repay the GPU" in small.explain()
    assert not any(kernel == "kernel" for _, kernel, _ in fake_gpu.launches)
    result = gpuint.integrate(product, cube(2), **SMALL | {"n": 2**18})
    assert (result.device, result.engine) == ("cuda:0", "compiled") and "too small" not in result.explain()
    assert result.value == pytest.approx(on_cpu(product, n=2**18).value, rel=1e-12)
    assert backend.get() is backend.namespace(fake_cupy.zeros(1)) is fake_cupy


def test_one_transfer_a_round_and_no_second_compile(fake_gpu, monkeypatch):
    monkeypatch.setitem(local.PIECE_SECONDS, "cuda", 1e3)  # the emulator would outlast a watchdog

    def run(n, shift):
        before = fake_gpu.downloads
        result = gpuint.integrate(lambda x: product(x) + shift, cube(2), device="cuda", **SMALL | {"n": n})
        return fake_gpu.downloads - before, len(result.history)

    run(4096, 0.1)
    short, long = run(4096, 0.2), run(2**16, 0.3)
    assert long[0] - short[0] == long[1] - short[1] > 0
    assert cuda.KERNELS.compiled == 1


@pytest.mark.parametrize("name", ["compiled", "arrays"])
def test_two_devices_share_a_round(name, fake_gpu, monkeypatch):
    monkeypatch.setattr(cuda.Gpu, "batch", lambda self, width: 1024)
    one = gpuint.integrate(product, cube(2), device="cuda:1", engine=name, **SMALL)
    fake_gpu.launches.clear()
    two = gpuint.integrate(product, cube(2), device=["cuda:0", "cuda:1"], engine=name, **SMALL)
    assert {device for device, kernel, _ in fake_gpu.launches if kernel == "kernel"} == {0, 1}
    assert (one.device, two.device, one.value) == ("cuda:1", "cuda:0,cuda:1", two.value)


def test_bins_too_large_for_shared_memory(fake_gpu):
    fine = {"histograms": [gpuint.Histogram(product, np.linspace(0, 1, 4001))], "n": 500}
    found = gpuint.integrate(product, cube(2), device="cuda", engine="compiled", **SMALL | fine)
    np.testing.assert_allclose(found.histograms[0].values, on_cpu(product, **fine).histograms[0].values, rtol=1e-12)


def test_a_point_too_large_for_a_thread_runs_on_arrays(fake_gpu):
    result = gpuint.integrate(lambda x: x[:, :1] + np.arange(3000), cube(2), device="cuda", **SMALL | {"n": 64})
    assert (result.engine, result.device) == ("arrays", "cuda:0")
    assert "thread's memory" in result.explain()


def filled(x):
    s = np.zeros((len(x), 2))
    s[:, 0], s[:, 1] = np.asarray(x)[:, 0], special.logsumexp(x - MU, axis=1)
    a, b = s.T
    return np.array([a, b]).sum(axis=0) + TABLE[(3 * a).astype(int)] * np.where(x > MU, x, MU).max(axis=1)


@pytest.mark.parametrize("f", [lambda x: np.sum((x - MU) ** 2 * [1, 2], axis=1), lambda x: x @ MU, filled])
def test_numpy_code_with_host_arrays_runs_on_cupy(f, fake_gpu):
    result = gpuint.integrate(f, cube(2), device="cuda", engine="arrays", **SMALL)
    assert result.device == "cuda:0"
    assert result.value == pytest.approx(on_cpu(f).value, rel=1e-12)


def test_a_function_with_its_own_raw_kernel(fake_gpu):
    code = 'extern "C" __global__ void own(const double* x, double* y, long long n) {\n'
    code += "for (long long i = threadIdx.x; i < n; i += blockDim.x) y[i] = x[2 * i] * x[2 * i + 1]; }"
    kernel = fake_cupy.RawKernel(code, "own")

    def f(x):
        y = fake_cupy.empty(len(x))
        kernel((1,), (32,), (fake_cupy.ascontiguousarray(x), y, np.int64(len(x))))
        return y

    result = gpuint.integrate(f, cube(2), device="cuda", **SMALL)
    assert (result.engine, result.device) == ("arrays", "cuda:0")
    assert result.value == pytest.approx(on_cpu(product).value, rel=1e-12)


def test_batches_halve_when_memory_runs_out(fake_gpu, monkeypatch):
    monkeypatch.setattr(cuda, "LEAST_BUFFER", dict.fromkeys(cuda.LEAST_BUFFER, 0))
    sizes = []

    def f(x):
        sizes.append(len(x) * backend.on_device(x))
        return product(x)

    fake_gpu.largest_array = 20_000
    result = gpuint.integrate(f, cube(2), device="cuda", engine="arrays", **SMALL)
    assert 0 < max(sizes) <= 1024
    assert result.value == pytest.approx(on_cpu(product).value, rel=1e-12)


@pytest.mark.parametrize("vectorized", [True, False])
def test_a_function_for_the_host_alone(vectorized, fake_gpu, any_job_repays_a_gpu):
    with pytest.warns(gpuint.DeviceWarning, match="runs on the CPU"):
        result = gpuint.integrate(special.itstruve0, (0, 1), vectorized=vectorized, **SMALL)
    assert_covers(result, integrate.quad(special.itstruve0, 0, 1)[0])
    with pytest.raises(gpuint.DeviceError, match=r"cannot run on cuda:0.*device=\"cpu\""):
        gpuint.integrate(special.itstruve0, (0, 1), device="cuda", vectorized=vectorized, **SMALL)


def test_a_gpu_that_is_not_there(fake_gpu):
    with pytest.raises(gpuint.DeviceError, match="no GPU number 2"):
        gpuint.integrate(np.exp, (0, 1), device="cuda:2")


def test_a_gpu_before_sm_70_fills_bins_on_arrays(fake_gpu):
    fake_gpu.capability = {"major": 6, "minor": 1}
    halves = {"histograms": [gpuint.Histogram(product, [0, 0.5, 1])]}
    assert gpuint.integrate(product, cube(2), device="cuda", **SMALL).engine == "compiled"
    result = gpuint.integrate(product, cube(2), device="cuda", **SMALL | halves)
    assert_covers(result, 0.25)
    assert (result.engine, result.device) == ("arrays", "cuda:0")
    assert "need sm_70 or newer, and cuda:0 is sm_61" in result.explain()
    assert not any("__match_any_sync" in source for source in fake_gpu.sources)
    with pytest.raises(gpuint.IntegrandError, match="sm_70"):
        gpuint.integrate(product, cube(2), device="cuda", engine="compiled", method="vegas", n=2**14)


@pytest.mark.parametrize("device", ["auto", "cuda"])
def test_a_rank_touches_its_own_gpu_alone(device, fake_gpu, any_job_repays_a_gpu, monkeypatch):
    monkeypatch.setenv("SLURM_LOCALID", "3")
    with ThreadPoolExecutor(1) as pool:
        result = gpuint.integrate(product, cube(2), device=device, executor=pool, **SMALL)
    assert result.device == "cuda:1"
    assert {number for number, *_ in fake_gpu.launches} == {1}


def test_a_worker_whose_gpu_cannot_run_f_warns_the_caller(fake_gpu, any_job_repays_a_gpu):
    with ThreadPoolExecutor(2) as pool, pytest.warns(gpuint.DeviceWarning, match="worker, f runs on the CPU") as seen:
        gpuint.integrate(special.itstruve0, (0, 1), executor=pool, **SMALL)
    assert len(seen) == 1


def test_normalizers_stay_on_the_device(fake_gpu):
    matrices = fake_cupy.asarray([[[1, 0.5], [0.5, 2]], [[1, 0], [0, 1]]])
    found = gpuint.gaussian.normalizer(matrices, np.zeros(2))
    np.testing.assert_allclose(found.get(), [2 * np.pi / 7**0.5, np.pi])
    with pytest.raises(ValueError, match="not positive definite"):
        gpuint.gaussian.normalizer(fake_cupy.asarray([[1, 2], [2, 1]]))


def test_info_lists_the_devices(fake_gpu, capsys):
    assert cli.main(["info"]) == 0
    assert "cuda:1: Stand-in, sm_75, 8 GiB; ready" in capsys.readouterr().out


def test_real_cupy_with_no_driver():
    script = """
import multiprocessing, numpy as np, pytest, gpuint, cupy
from concurrent import futures
with pytest.warns(gpuint.DeviceWarning, match="CuPy is installed but cannot run"):
    assert gpuint.integrate(np.exp, (0, 1)).device == "cpu"
with pytest.raises(gpuint.DeviceError, match="cuda.*pip install"):
    gpuint.integrate(np.exp, (0, 1), device="cuda")
with futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
    with pytest.warns(gpuint.DeviceWarning, match="on a worker, CuPy is installed but cannot run"):
        assert gpuint.integrate(np.exp, (0, 1), executor=pool).device == "cpu"
"""
    assert not python(script, env=os.environ | {"GPUINT_DEVICE": "", "CUDA_VISIBLE_DEVICES": ""}).stderr


def test_no_cupy_is_silent(monkeypatch, recwarn):
    monkeypatch.setitem(sys.modules, "cupy", None)
    monkeypatch.delenv("GPUINT_DEVICE")
    backend.why_unusable.cache_clear()
    assert gpuint.integrate(np.exp, (0, 1)).device == "cpu"
    assert not recwarn
    backend.why_unusable.cache_clear()


def test_hadolint():
    dockerfile = Path(__file__).parents[2] / "Dockerfile.cuda"
    done = subprocess.run([Path(sys.executable).with_name("hadolint"), dockerfile], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout
