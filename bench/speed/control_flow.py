"""A time loop, and a scalar function with branches: their rates beside Numba's, and the time to compile the loop."""

import math
import multiprocessing
import os
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy.integrate import quad

import gpuint
from bench.harness import BRIEF, FULL, QUICK, Table, cores, installed, rates, ratio
from bench.speed.throughput import ours
from gpuint.compiler.cpu import jit

# Heston's formula gives this value; the uncertainty stands for the bias of 1,000 Euler steps.
HESTON_VALUE = 8.80266, 0.002


def heston(z: Any) -> Any:
    steps = z.shape[1] // 2
    dt, x, v = 1 / steps, np.full(len(z), np.log(100.0)), np.full(len(z), 0.04)
    for i in range(steps):
        z1 = z[:, 2 * i]
        z2 = -0.7 * z1 + np.sqrt(0.51) * z[:, 2 * i + 1]
        vp = np.maximum(v, 0)
        x += (0.03 - 0.5 * vp) * dt + np.sqrt(vp * dt) * z1
        v += 1.5 * (0.04 - vp) * dt + 0.5 * np.sqrt(vp * dt) * z2
    return np.exp(-0.03) * np.maximum(np.exp(x) - 100, 0)


def shells(x: Any) -> float:
    """A cut, two regions, and a choice within one."""
    r2 = x[0] ** 2 + x[1] ** 2 + x[2] ** 2
    if r2 > 1:
        return 0.0
    r = math.sqrt(r2)
    if r < 0.5:
        return math.exp(-r2)
    if x[3] < r:
        return math.log(1 + r)
    return math.cos(r)


def _shells_value() -> float:
    inner = quad(lambda r: r * r * math.exp(-r * r), 0, 0.5)[0]
    outer = quad(lambda r: r * r * (r * math.log(1 + r) + (1 - r) * math.cos(r)), 0.5, 1)[0]
    return math.pi / 2 * (inner + outer)


def _heston_call(steps: int) -> Callable[..., gpuint.Result]:
    return partial(gpuint.expect, heston, gpuint.Normal.standard(2 * steps), device="cpu")


def throughput(quick: bool) -> Table:
    table = Table("Loops and branches, by mc on all cores", FULL.method, ["Workload", "gpuint", "Numba", "ratio"])
    peers = [None, None]
    if installed("numba") and not quick:
        from bench.speed import numba_loops

        points = numba_loops.heston1000, numba_loops.on_unit_cube(shells, 4)
        peers = [numba_loops.parallel_loop(point, cores()) for point in points]
    workloads = [
        ("Heston, 1,000 steps", _heston_call(1000), HESTON_VALUE, 3),
        ("branches", partial(gpuint.integrate, shells, [(0, 1)] * 4, vectorized=False), (_shells_value(), 0), 1),
    ]
    for (name, solve, truth, bound), peer in zip(workloads, peers, strict=True):
        found = rates({"gpuint": ours(solve, method="mc"), "Numba": peer}, truth, QUICK if quick else FULL)
        table.add(name, found["gpuint"][0], found["Numba"][0], ratio(found["gpuint"][0], [found["Numba"][0]]))
        table.target(f"{name}, over Numba's rate", table.rows[-1][-1], bound)
    if not quick:  # every call traces every trip, which is most of a short run's time
        found = rates({"gpuint": ours(workloads[0][1], method="mc"), "Numba": peers[0]}, HESTON_VALUE, BRIEF, 1 << 20)
        pair = found["gpuint"][0], found["Numba"][0]
        table.add(f"Heston, in {BRIEF.turns} runs of 2^20 paths", *pair, ratio(pair[0], pair[1:]))
    return table


def _first_call(steps: int, engine: str) -> tuple[float, float]:
    """Its seconds, and those of them from the traced programs to machine code."""
    os.environ["GPUINT_CACHE"], compiling, build = "", [], jit.Kernel.__init__

    def timed(*args: Any) -> None:
        began = time.perf_counter()
        build(*args)
        compiling.append(time.perf_counter() - began)

    jit.Kernel.__init__ = timed
    return _heston_call(steps)(n=1 << 16, method="mc", seed=1, engine=engine).seconds, sum(compiling)


def first_calls(quick: bool) -> Table:
    repeats = 1 if quick else 3
    method = (
        f"Seconds for 2^16 paths by mc, in a new process with no cache on disk; the best of {repeats}, to 1,000 steps."
    )
    table = Table("Heston's first call", method, ["Steps", "compiled", "of which compiling", "auto", "arrays"])

    def best(steps: int, engine: str) -> tuple[float, float]:
        return min(pool.apply(_first_call, (steps, engine)) for _ in range(repeats if steps <= 1000 else 1))

    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for steps in (50, 1000) if quick else (50, 1000, 10_000):
            compiled, auto = best(steps, "compiled"), best(steps, "auto")
            arrays = best(steps, "arrays") if steps <= 1000 else [None]  # it would take minutes
            table.add(steps, *compiled, auto[0], arrays[0])
    short, long = table.rows[:2]
    table.target("compiling 1,000 steps over compiling 50", long[2] / short[2], 2, at_least=False)
    table.target("the first call of arrays over that of auto, at 1,000 steps", long[4] / long[3], 1)
    return table


def run(quick: bool) -> list[Table]:
    return [throughput(quick), first_calls(quick)]
