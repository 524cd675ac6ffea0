"""The workloads as scalar loops for Numba, with prange and fastmath."""

import math
from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from bench.harness import Contestant
from bench.speed.loops import summary
from bench.speed.workloads import ANNUITY, COUNTS, COVARIATE, FIRST, LOG_FACTORIALS, SECOND, SLOPES, Workload

fast = numba.njit(fastmath=True)


@fast
def gauss8(rng: Any, x: Any) -> float:
    total = 0.0
    for _ in range(8):
        total += (rng.random() - 0.5) ** 2
    return math.exp(-4 * total)


@fast
def asian64(rng: Any, x: Any) -> float:
    log_price = total = 0.0
    for _ in range(64):
        log_price += 0.03 / 64 + 0.2 / 8 * rng.standard_normal()
        total += math.exp(log_price)
    return math.exp(-0.05) * max(100 * total / 64 - 100, 0.0)


@fast
def mbs360(rng: Any, x: Any) -> float:
    rate, carried, total = 0.007, 1 / 1.007, 0.0
    for k in range(360):
        rate *= math.exp(0.02 * rng.standard_normal() - 0.0002)
        prepaid = 0.01 - 0.005 * math.atan(10 * rate + 0.5)
        total += carried * (1 - prepaid + prepaid * ANNUITY[k])
        carried *= (1 - prepaid) / (1 + rate)
    return total


@fast
def quartic8(rng: Any, x: Any) -> float:
    for j in range(8):
        x[j] = rng.standard_normal()
    total = 0.0
    for j in range(8):
        total += 0.25 * x[j] ** 2 - 0.1 * x[j] ** 4 - (x[(j + 1) & 7] - x[j]) ** 2
    return 16 * math.exp(total)


@fast
def glmm(rng: Any, x: Any) -> float:
    for j in range(4):
        x[j] = rng.standard_normal()
    total = 0.0
    for i in range(len(COUNTS)):
        eta = 3 * COVARIATE[i] + x[FIRST[i]] + x[SECOND[i]]
        total += COUNTS[i] * eta - math.exp(eta)
    return math.exp(total - LOG_FACTORIALS)


@fast
def cos100(rng: Any, x: Any) -> float:
    total = 1.0
    for j in range(100):
        total += SLOPES[j] * rng.random()
    return math.cos(total)


@fast
def heston1000(rng: Any, x: Any) -> float:
    log_price, variance = math.log(100.0), 0.04
    for _ in range(1000):
        first = rng.standard_normal()
        second = -0.7 * first + math.sqrt(0.51) * rng.standard_normal()
        positive = max(variance, 0.0)
        step = math.sqrt(positive * 1e-3)
        log_price += (0.03 - 0.5 * positive) * 1e-3 + step * first
        variance += 1.5 * (0.04 - positive) * 1e-3 + 0.5 * step * second
    return math.exp(-0.03) * max(math.exp(log_price) - 100, 0.0)


def on_unit_cube(function: Callable[[Any], float], dim: int) -> Any:
    """For a function of one point, as gpuint gets it."""
    compiled = numba.njit(fastmath=True, inline="always")(function)

    @fast
    def point(rng: Any, x: Any) -> float:
        for j in range(dim):
            x[j] = rng.random()
        return compiled(x)

    return point


def numba_loop(work: Workload, threads: int) -> Contestant:
    return parallel_loop(globals()[work.name], threads)


def parallel_loop(point: Any, threads: int) -> Contestant:
    @numba.njit(parallel=True, fastmath=True)
    def loop(generators: Any, count: int) -> tuple[float, float]:
        total = squares = 0.0
        for thread in numba.prange(len(generators)):
            rng, x = generators[np.int64(thread)], np.empty(8)
            for _ in range(count):
                value = point(rng, x)
                total += value
                squares += value * value
        return total, squares

    # Generators far apart in memory, so that two threads do not write to one cache line.
    spaced = [np.random.Generator(np.random.SFC64(seed)) for seed in range(8 * threads)]
    generators = numba.typed.List(spaced[::8])
    return lambda n: summary(n // threads * threads, *loop(generators, n // threads))
