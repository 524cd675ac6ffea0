"""Evaluations a second."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import gpuint
from bench.harness import FULL, QUICK, TURNS, Contestant, Table, cores, geometric_mean, installed, over, rates, ratio
from bench.peers import vegas_run
from bench.speed import loops
from bench.speed.workloads import Workload, workloads
from gpuint import problems

METHOD = FULL.method


def ours(solve: Callable[..., gpuint.Result], **options: Any) -> Contestant:
    def run(n: int) -> tuple[float, float, float]:
        result = solve(n=n, seed=1, **{"device": "cpu", "engine": "compiled"} | options)
        return result.n_evals, result.value, result.stderr

    return run


def _contestants(work: Workload, quick: bool) -> dict[str, Contestant | None]:
    numba_loop = None
    if installed("numba") and not quick:
        from bench.speed.numba_loops import numba_loop
    return {
        "mc": ours(work.solve, method="mc"),
        "NumPy": loops.numpy_loop(work, cores()),
        "JAX": loops.jax_loop(work, cores()) if installed("jax") and not quick else None,
        "Numba": numba_loop and numba_loop(work, cores()),
        "qmc": ours(work.solve, method="qmc"),
        "qmc_quad": loops.qmc_quad(loops.on_cube(work), work.dim),
        "mc, 1 thread": ours(work.solve, method="mc", threads=1),
        "mc, 2 threads": ours(work.solve, method="mc", threads=2) if cores() > 2 else None,
        "mc, float32": ours(work.solve, method="mc", dtype="float32"),
        "arrays, 1 thread": ours(work.solve, method="mc", engine="arrays"),
        "NumPy, 1 thread": loops.numpy_loop(work, 1),
        "arrays": ours(work.solve, method="mc", engine="arrays", threads=cores()),
    }


def sampling(quick: bool) -> list[Table]:
    first, second = (
        ["mc", "NumPy", "JAX", "Numba", "qmc", "qmc_quad"],
        ["mc, 1 thread", "mc, float32", "arrays", "arrays, 1 thread", "NumPy, 1 thread"],
    )
    table = Table(
        "Compiled, float64, all cores",
        METHOD,
        ["Workload", *first, "mc / best loop", "qmc / qmc_quad", "first call, s"],
    )
    others = Table("Threads, float32 and the arrays engine", METHOD, ["Workload", *second])
    found: dict[str, list[float | None]] = {
        name: [] for name in ("mc", "qmc", "arrays", "alone", "threads", "float32", "cold")
    }
    for work in workloads():
        measured = rates(_contestants(work, quick), (work.value, work.uncertainty), QUICK if quick else FULL)
        rate = {name: pair[0] for name, pair in measured.items()}
        found["mc"].append(ratio(rate["mc"], [rate["NumPy"], rate["JAX"], rate["Numba"]]))
        found["qmc"].append(ratio(rate["qmc"], [rate["qmc_quad"]]))
        found["arrays"].append(ratio(rate["arrays"], [rate["NumPy"]]))
        found["alone"].append(ratio(rate["arrays, 1 thread"], [rate["NumPy, 1 thread"]]))
        found["threads"].append(
            ratio(rate["mc, 2 threads"] or rate["mc"], [rate["mc, 1 thread"]]) if cores() > 1 else None
        )
        found["float32"].append(ratio(rate["mc, float32"], [rate["mc"]]))
        found["cold"].append(max(measured[name][1] or 0 for name in ("mc", "qmc")))
        table.add(work.name, *(rate[name] for name in first), found["mc"][-1], found["qmc"][-1], found["cold"][-1])
        others.add(work.name, *(rate[name] for name in second))
    table.target("mc over the best loop, geometric mean", over(geometric_mean, found["mc"]), 5)
    table.target("mc over the best loop, least", over(min, found["mc"]), 2)
    table.target("qmc over qmc_quad, geometric mean", over(geometric_mean, found["qmc"]), 10)
    table.target("first call with compiling, most seconds", over(max, found["cold"]), 0.5, at_least=False)
    others.target("arrays over the NumPy loop, one thread each, least", over(min, found["alone"]), 0.9)
    others.target("arrays over the NumPy loop, all cores each, least", over(min, found["arrays"]), 0.9)
    others.target("2 threads over 1, geometric mean", over(geometric_mean, found["threads"]), 1.8)
    others.target("float32 over float64, geometric mean", over(geometric_mean, found["float32"]), 1.5)
    return [table, others]


def adaptive(quick: bool) -> Table:
    table = Table("VEGAS, training included", METHOD, ["Problem", "gpuint", "vegas", "vegas, all cores", "ratio"])
    for problem in map(problems.get, ("gauss8", "peak9", "diagonal8")):
        contestants: dict[str, Contestant | None] = {"gpuint": ours(problem.solve, method="vegas")}
        contestants |= {
            f"vegas {k}": partial(vegas_run, problem.name, seed=1, nproc=k) if k == 1 or not quick else None
            for k in (1, max(cores(), 2))
        }
        measured = rates(contestants, (problem.value, 0.02 * problem.value), QUICK if quick else FULL, start=1 << 20)
        rate = [pair[0] for pair in measured.values()]
        table.add(problem.name, *rate, ratio(rate[0], rate[1:]))
    table.target("vegas over the vegas package, least", over(min, [row[-1] for row in table.rows]), 10)
    return table


def small_calls(quick: bool) -> Table:
    table = Table(
        "A warm call of 4096 points",
        f"Milliseconds a call, with a constant changed each time; the best of {TURNS} runs.",
        ["Problem", "gpuint", "qmc_quad"],
    )
    count = 20 if quick else 200

    def gaussian(sharpness: float) -> Callable[[Any], Any]:
        return lambda x: np.exp(-sharpness * np.sum((x - 0.5) ** 2, axis=1))

    calls = [lambda f: gpuint.integrate(f, [(0, 1)] * 8, n=4096, device="cpu"), lambda f: loops.qmc_quad(f, 8)(4096)]
    times: list[list[float]] = [[], []]
    for _ in range(3 if quick else TURNS):
        for call, each in zip(calls, times, strict=True):
            began = time.perf_counter()
            for k in range(count):
                call(gaussian(4 + k / 1000))
            each.append((time.perf_counter() - began) / count * 1e3)
    table.add("gauss8", *map(min, times))
    table.target("qmc_quad's time over gpuint's", min(times[1]) / min(times[0]), 1)
    return table


def run(quick: bool) -> list[Table]:
    return [*sampling(quick), adaptive(quick), small_calls(quick)]
