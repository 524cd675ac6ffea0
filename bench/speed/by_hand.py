"""The kernels that a CUDA programmer would write for the workloads, with cuRAND's Philox.

Each thread takes one point at a time and keeps two sums, and no diagnostics. They are compiled with the compiler's
defaults, so that products and sums fuse.
"""

import importlib.util
from pathlib import Path
from string import Template

import numpy as np

from bench.harness import Contestant
from bench.speed.loops import summary
from bench.speed.nvrtc import in_wheels
from bench.speed.workloads import ANNUITY, SLOPES, Workload

THREADS = 256  # a block
BLOCKS_A_MULTIPROCESSOR = 16

_FRAME = Template("""\
#include <curand_kernel.h>
typedef $real real;
typedef curandStatePhilox4_32_10_t Generator;

__device__ inline void four_uniforms(Generator* generator, real* u) {
  const uint4 words = curand4(generator);
  const real half = 0.5, step = 1 / 4294967296.0;
  u[0] = (words.x + half) * step, u[1] = (words.y + half) * step;
  u[2] = (words.z + half) * step, u[3] = (words.w + half) * step;
}

__device__ inline void four_normals(Generator* generator, float* z) {
  const float4 drawn = curand_normal4(generator);
  z[0] = drawn.x, z[1] = drawn.y, z[2] = drawn.z, z[3] = drawn.w;
}

__device__ inline void four_normals(Generator* generator, double* z) {
  const double2 first = curand_normal2_double(generator), second = curand_normal2_double(generator);
  z[0] = first.x, z[1] = first.y, z[2] = second.x, z[3] = second.y;
}

__device__ inline real evaluate(Generator* generator, const real* table) {$body}

extern "C" __global__ void by_hand(long long points, double* sums, const $real* table) {
  Generator generator;
  curand_init(1, blockIdx.x * blockDim.x + threadIdx.x, 0, &generator);
  double sum = 0, squares = 0;
  for (long long point = 0; point < points; point++) {
    const double value = evaluate(&generator, table);
    sum += value;
    squares += value * value;
  }
  for (int step = 16; step > 0; step /= 2) {
    sum += __shfl_down_sync(0xffffffffu, sum, step);
    squares += __shfl_down_sync(0xffffffffu, squares, step);
  }
  if (threadIdx.x % 32 == 0) {
    atomicAdd(sums, sum);
    atomicAdd(sums + 1, squares);
  }
}
""")

BODIES = {
    "gauss8": """
  real u[4], distance = 0;
  for (int group = 0; group < 2; group++) {
    four_uniforms(generator, u);
    for (int k = 0; k < 4; k++) distance += (u[k] - real(0.5)) * (u[k] - real(0.5));
  }
  return exp(-4 * distance);
""",
    "asian64": """
  real z[4], walk = 0, total = 0;
  for (int group = 0; group < 16; group++) {
    four_normals(generator, z);
    for (int k = 0; k < 4; k++) {
      walk += real(0.03 / 64) + real(0.025) * z[k];
      total += exp(walk);
    }
  }
  const real discount = 0.951229424500714;
  return discount * max(total * real(100.0 / 64) - 100, real(0));
""",
    "mbs360": """
  real z[4], walk = 0, carried = 1, value = 0;
  for (int group = 0; group < 90; group++) {
    four_normals(generator, z);
    for (int k = 0; k < 4; k++) {
      walk += real(0.02) * z[k] - real(0.0002);
      const real rate = real(0.007) * exp(walk);
      const real prepaid = real(0.01) - real(0.005) * atan(10 * rate + real(0.5));
      value += carried * (1 - prepaid + prepaid * table[4 * group + k]);
      carried *= (1 - prepaid) / (1 + rate);
    }
  }
  return value / real(1.007);
""",
    "quartic8": """
  real x[8], exponent = 0;
  four_normals(generator, x);
  four_normals(generator, x + 4);
  for (int k = 0; k < 8; k++) {
    const real square = x[k] * x[k], step = x[(k + 1) % 8] - x[k];
    exponent += real(0.25) * square - real(0.1) * square * square - step * step;
  }
  return 16 * exp(exponent);
""",
    "cos100": """
  real u[4], angle = 1;
  for (int group = 0; group < 25; group++) {
    four_uniforms(generator, u);
    for (int k = 0; k < 4; k++) angle += u[k] * table[4 * group + k];
  }
  return cos(angle);
""",
}


def source(work: Workload, dtype: str) -> str:
    """For a workload in `BODIES`, in "float64" or "float32"."""
    return _FRAME.substitute(real={"float64": "double", "float32": "float"}[dtype], body=BODIES[work.name])


def _curand() -> str | None:
    header = in_wheels("include/curand_kernel.h")
    return header and f"-I{header.parent}"


def options() -> tuple[str, ...] | None:
    """For NVRTC with no CuPy between: cuRAND's headers, and those that CuPy would add. None if either is missing."""
    curand, cupy = _curand(), importlib.util.find_spec("cupy")
    if curand is None or cupy is None or cupy.origin is None:
        return None
    return curand, f"-I{Path(cupy.origin).parent / '_core/include/cupy/_cccl/libcudacxx'}"


def words_a_coordinate(work: Workload, dtype: str) -> int:
    """Of Philox's, as cuRAND draws them."""
    return 2 if work.normal and dtype == "float64" else 1


def by_hand(work: Workload, dtype: str) -> Contestant | None:
    """On the first GPU. None for a workload that has no such kernel, or without cuRAND's headers."""
    if work.name not in BODIES or (curand := _curand()) is None:
        return None
    import cupy

    kernel = cupy.RawKernel(source(work, dtype), "by_hand", options=(curand,))
    table = cupy.asarray(ANNUITY if work.name == "mbs360" else SLOPES, dtype)
    blocks = cupy.cuda.runtime.getDeviceProperties(0)["multiProcessorCount"] * BLOCKS_A_MULTIPROCESSOR

    def run(n: int) -> tuple[float, float, float]:
        sums, points = cupy.zeros(2), max(n // (blocks * THREADS), 1)
        kernel((blocks,), (THREADS,), (np.int64(points), sums, table))
        return summary(points * blocks * THREADS, *sums.get())  # which waits for the device

    return run
