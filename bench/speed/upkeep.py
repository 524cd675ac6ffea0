"""What the diagnostics cost a kernel, and whether memory grows over many different graphs."""

from collections.abc import Callable
from functools import partial
from typing import Any
from unittest.mock import patch

import numpy as np

import gpuint
from bench.harness import Table, best_seconds
from bench.speed.workloads import Workload, workloads
from gpuint.api.task import task_of
from gpuint.api.tolerances import goal_of
from gpuint.compiler.cpu import jit
from gpuint.engines.compiled import Kernels, Programs, whole_plan
from gpuint.engines.cpu import Cpu
from gpuint.estimation.state import Run
from gpuint.maps import parse
from gpuint.methods.names import method_for
from gpuint.run.schedule import first_job

DIAGNOSTICS = ("nonzero", "peak", "trough")


def _without_diagnostics(*args: Any) -> dict[str, Any]:
    return {name: output for name, output in whole_plan(*args).items() if name not in DIAGNOSTICS}


def _slowdown(work: Workload, method: str, copies: int, turns: int) -> float:
    task = task_of(work.over(np), parse.plain(work.domain))
    plan = first_job(Run(task, goal_of(1 << 20, None, None, 0.95), 0), method_for(method)).plan
    blocks = np.array([[0, 0, (1 << 21) // max(work.dim, 8) // 32 * 32]])

    def compiled_anew(function: Any) -> Callable[[], Any]:
        with patch.object(jit, "KERNELS", jit.KernelCache()):
            kernel, given = Kernels(Programs(task, function), Cpu())(plan)
            run = partial(kernel.rows, given, blocks)
            run()
        return run

    def turn(start: int) -> list[float]:
        """At a rare address, scratch memory slows a kernel by up to half. The allocator would keep to one."""
        with patch.object(jit, "aligned", lambda size: memory[start : start + size]):
            return [best_seconds(run, 1) for run in runs]

    runs = [compiled_anew(function) for function in [whole_plan, _without_diagnostics] * copies]
    memory = jit.aligned(2 << 24)
    times = np.array([turn(start) for start in np.random.default_rng(0).integers(1 << 18, size=turns) * 64])
    return 100 * (float(np.median(times[:, ::2] / times[:, 1::2], axis=0).mean()) - 1)


def diagnostics(quick: bool) -> Table:
    method = (
        "Per cent more time in a compiled kernel with them than without, on one thread; the median of 100 turns, "
        "each with its scratch memory elsewhere. "
        "It is the mean over 10 copies of both kernels, since a copy's place in memory moves its time by some 2%."
    )
    copies, turns = (1, 3) if quick else (10, 100)
    table = Table("The cost of the diagnostics", method, ["Workload", "mc", "qmc"])
    for work in workloads():
        table.add(work.name, *(_slowdown(work, method, copies, turns) for method in ("mc", "qmc")))
    table.target("most, %", max(max(row[1:]) for row in table.rows), 5, at_least=False)
    return table


def _spelt(number: int, x: Any) -> Any:
    """Each number gives another graph: its binary digits choose the operations."""
    for digit in f"{number:b}":
        x = x + 0.5 if digit == "1" else x * 0.5
    return x


def graphs(quick: bool) -> Table:
    import psutil

    count, before = 50 if quick else 10_000, jit.KERNELS.compiled
    method = "One process, in which each call has a graph of its own."
    table = Table("Memory over changing graphs", method, ["Calls", "Kernels compiled", "MiB resident"])
    for k in range(1, count + 1):
        gpuint.integrate(partial(_spelt, k), (0, 1), n=64, method="mc", engine="compiled", device="cpu")
        if k % (count // 5) == 0:
            table.add(k, jit.KERNELS.compiled - before, psutil.Process().memory_info().rss / 2**20)
    return table


def run(quick: bool) -> list[Table]:
    return [diagnostics(quick), graphs(quick)]
