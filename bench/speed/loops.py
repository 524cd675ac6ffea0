"""The hand-written Monte Carlo loops that gpuint is measured against."""

import math
import os
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import reduce
from typing import Any

import numpy as np

from bench.harness import Contestant, installed
from bench.speed.workloads import Workload


def summary(count: int, total: float, squares: float) -> tuple[float, float, float]:
    mean = float(total) / count
    return count, mean, math.sqrt(max(float(squares) / count - mean**2, 0) / count)


def tuned(loop: Callable[[int], Contestant], chunks: list[int], n: int) -> Contestant:
    """The loop with whichever chunk size is quickest."""

    def pace(contestant: Contestant) -> float:
        contestant(n)
        began = time.perf_counter()
        return contestant(n)[0] / (time.perf_counter() - began)

    chosen: list[Contestant] = []

    def run(count: int) -> tuple[float, float, float]:
        chosen[:] = chosen or [max(map(loop, chunks), key=pace)]
        return chosen[0](count)

    return run


def chunk_sizes(work: Workload) -> list[int]:
    return [
        1 << int(math.log2(numbers / max(work.dim, 50 * (work.name == "glmm"))))
        for numbers in (1 << 14, 1 << 16, 1 << 18)
    ]


def numpy_loop(work: Workload, threads: int) -> Contestant:
    f = work.over(np)

    def loop(chunk: int) -> Contestant:
        def part(seed: int, chunks: int) -> Any:
            rng, sums = np.random.Generator(np.random.SFC64(seed)), np.zeros(2)
            for _ in range(chunks):
                values = f((rng.standard_normal if work.normal else rng.random)((chunk, work.dim)))
                sums += values.sum(), values @ values
            return sums

        def run(n: int) -> tuple[float, float, float]:
            chunks = max(n // chunk // threads, 1)
            with ThreadPoolExecutor(threads) as pool:
                return summary(chunks * chunk * threads, *sum(pool.map(part, range(threads), [chunks] * threads)))

        return run

    return tuned(loop, chunk_sizes(work), 8 * chunk_sizes(work)[-1])


def double_jax() -> Any:
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # or it takes most of a GPU's memory
    import jax

    jax.config.update("jax_enable_x64", True)
    return jax


def jax_gpu_loop(work: Workload) -> Contestant | None:
    if not installed("jax") or (jax := double_jax()).default_backend() != "gpu":
        return None
    f, draw = work.over(jax.numpy), jax.random.normal if work.normal else jax.random.uniform
    chunk = (1 << 27) // work.dim

    @jax.jit
    def more(sums: Any, seed: int) -> Any:
        values = f(draw(jax.random.key(seed), (chunk, work.dim)))
        return sums + jax.numpy.stack([values.sum(), (values * values).sum()])

    def run(n: int) -> tuple[float, float, float]:
        chunks = max(n // chunk, 1)
        return summary(chunks * chunk, *np.asarray(reduce(more, range(chunks), np.zeros(2))))

    return run


def jax_loop(work: Workload, threads: int) -> Contestant:
    jax = double_jax()
    cpu = jax.devices("cpu")[0]  # a computation follows its argument
    f, draw = work.over(jax.numpy), jax.random.normal if work.normal else jax.random.uniform

    def loop(chunk: int) -> Contestant:
        def step(sums: Any, key: Any) -> Any:
            values = f(draw(key, (chunk, work.dim)))
            return sums + jax.numpy.array([values.sum(), values @ values]), None

        scan = jax.jit(
            lambda seed: jax.lax.scan(step, jax.numpy.zeros(2), jax.random.split(jax.random.key(seed), 8))[0]
        )

        def run(n: int) -> tuple[float, float, float]:
            calls = max(n // (8 * chunk), 1)
            with ThreadPoolExecutor(threads) as pool:
                return summary(
                    calls * 8 * chunk,
                    *sum(pool.map(lambda seed: np.asarray(scan(jax.device_put(seed, cpu))), range(calls))),
                )

        return run

    return tuned(loop, chunk_sizes(work)[1:], 16 * chunk_sizes(work)[-1])


def cupy_loop(work: Workload) -> Contestant:
    import cupy

    f, chunk = work.over(cupy), (1 << 24) // work.dim

    def run(n: int) -> tuple[float, float, float]:
        rng, sums, chunks = cupy.random.default_rng(0), cupy.zeros(2), max(n // chunk, 1)
        for _ in range(chunks):
            values = f((rng.standard_normal if work.normal else rng.random)((chunk, work.dim)))
            sums += cupy.stack([values.sum(), (values * values).sum()])
        return summary(chunks * chunk, *sums.get())  # which waits for the device

    return run


def qmc_quad(f: Callable[[Any], Any], dim: int, seed: int = 0, most: int = 1 << 22) -> Contestant:
    """Eight estimates, or more if they would not fit in memory. f takes points of the unit cube, one a row."""
    from scipy import integrate, stats

    def run(n: int) -> tuple[float, float, float]:
        points = min(n // 8, 1 << int(math.log2(most / dim)))
        sobol = stats.qmc.Sobol(dim, seed=seed)
        found = integrate.qmc_quad(
            lambda x: f(np.atleast_2d(x.T)), [0] * dim, [1] * dim, n_estimates=n // points, n_points=points, qrng=sobol
        )
        return n, found.integral, found.standard_error

    return run


def on_cube(work: Workload) -> Callable[[Any], Any]:
    from scipy.special import ndtri

    f = work.over(np)
    return (lambda u: f(ndtri(np.clip(u, 2.0**-31, 1 - 2.0**-31)))) if work.normal else f
