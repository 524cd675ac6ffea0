"""Rates on a GPU beside its peers, and the share of a call that is spent in kernels. With no GPU, no row is run."""

import time
from collections.abc import Callable
from functools import partial
from statistics import median
from typing import Any
from unittest.mock import patch

import gpuint
from bench.harness import BRIEF, FULL, QUICK, Contestant, Effort, Table, geometric_mean, over, rates, ratio
from bench.speed import loops
from bench.speed.by_hand import by_hand
from bench.speed.launches import BINS, MC, STRATA, long_calls
from bench.speed.throughput import ours
from bench.speed.workloads import Workload, workloads
from gpuint import backend, problems
from gpuint.engines.cuda import Gpu

OURS = ("compiled", "float32", "qmc", "arrays")
PEERS = ("by hand", "by hand, float32", "JAX", "CuPy loop", "vegas with CuPy")
TARGETS = [  # of one column over another: for the geometric mean, and for the least
    ("compiled", "by hand", 1.2, 0.9),
    ("float32", "by hand, float32", 1, None),
    ("compiled", "JAX", 5, None),
    ("compiled", "CuPy loop", 18, None),
    ("arrays", "CuPy loop", None, 0.9),
    ("compiled", "vegas with CuPy", 50, None),
]
WITH_A_TOLERANCE = ("gauss8", "peak9", "ball6", "asian50", "mbs360", "glmm")


def _vegas_with_cupy(work: Workload, n: int) -> tuple[float, float, float]:
    import cupy
    import vegas
    from cupyx.scipy.special import ndtri

    f = work.over(cupy)

    @vegas.lbatchintegrand
    def batch(u: Any) -> Any:
        return f(ndtri(cupy.asarray(u)) if work.normal else cupy.asarray(u)).get()

    integrator = vegas.Integrator([[0, 1]] * work.dim, min_neval_batch=(1 << 23) // work.dim, gpu_pad=True)
    result = integrator(batch, nitn=2, neval=n // 2, adapt=False)
    return result.sum_neval, result.mean, result.sdev


def _contestants(work: Workload, effort: Effort) -> list[Contestant | None]:
    call = partial(ours, work.solve, method="mc", device="cuda")
    return [
        *(call(**options) for options in ({}, {"dtype": "float32"}, {"method": "qmc"}, {"engine": "arrays"})),
        *(by_hand(work, dtype) for dtype in ("float64", "float32")),
        loops.jax_gpu_loop(work),
        loops.cupy_loop(work),
        partial(_vegas_with_cupy, work) if effort is FULL else None,
    ]


def _rates(effort: Effort, usable: bool) -> Table:
    columns = [*OURS, *PEERS]
    table, found = Table("Whole calls on a GPU", effort.method, ["Workload", *columns]), []
    for work in workloads():
        contestants = dict(zip(columns, _contestants(work, effort), strict=True)) if usable else dict.fromkeys(columns)
        measured = rates(contestants, (work.value, work.uncertainty), effort)
        found.append({name: rate for name, (rate, _) in measured.items()})
        table.add(work.name, *found[-1].values())
    for name, peer, *bounds in TARGETS:
        gains = [ratio(row[name], [row[peer]]) for row in found]
        for label, summary, bound in zip(("geometric mean", "least"), (geometric_mean, min), bounds, strict=True):
            if bound:
                table.target(f"{name} over {peer}, {label}", over(summary, gains), bound)
    return table


def _seconds(call: Callable[[], gpuint.Result], truth: float, turns: int) -> tuple[float, gpuint.Result]:
    """The median of warm calls, each of which ends with a wait for the device."""
    times = []
    for _ in range(1 + turns):
        began, result = time.perf_counter(), call()
        times.append(time.perf_counter() - began)
        if abs(result.value - truth) > 8 * result.stderr + 1e-4 * abs(truth):
            raise AssertionError(f"{result} is not {truth}")
    return median(times[1:]), result


def _kernel_seconds(call: Callable[[], Any]) -> float:
    """Between CUDA events around each launch, in a call of its own, as the events take time too."""
    cuda, spans, load = backend.cupy().cuda, [], Gpu.load

    def timed(launch: Callable[..., None], *arguments: Any) -> None:
        spans.append((cuda.Event(), cuda.Event()))
        spans[-1][0].record()
        launch(*arguments)
        spans[-1][1].record()

    def load_timed(gpu: Gpu, program: Any) -> Any:
        kernel = load(gpu, program)
        kernel.function = partial(timed, kernel.function)
        return kernel

    with patch.object(Gpu, "load", load_timed):
        call()
    return sum(cuda.get_elapsed_time(*span) for span in spans) / 1e3


def _long_calls(effort: Effort, usable: bool) -> Table:
    method = (
        f"Warm calls on gauss8, training included; the median of {effort.turns}. The merge counts as no kernel time."
    )
    table = Table("Long calls", method, ["Call", "Seconds", "Million a second", "Relative error", "Share in kernels"])
    truth = problems.get("gauss8").value
    for name, call in long_calls().items():
        if usable:
            seconds, result = _seconds(call := partial(call, seed=1, device="cuda"), truth, effort.turns)
            table.add(
                name, seconds, result.n_evals / seconds / 1e6, result.stderr / truth, _kernel_seconds(call) / seconds
            )
        else:
            table.add(name, *[None] * 4)
    rate, share = ({row[0]: row[column] for row in table.rows} for column in (2, 4))
    table.target("vegas with strata over mc", ratio(rate[STRATA], [rate[MC]]), 0.25)
    table.target("mc with 100 bins over mc", ratio(rate[BINS], [rate[MC]]), 0.7)
    table.target("share in kernels from 2^30 points, least", over(min, (share[n] for n in share if "^3" in n)), 0.85)
    return table


def _default_calls(effort: Effort, usable: bool) -> Table:
    method = f"Milliseconds of a warm default call, with the GPU at hand and without; the median of {effort.turns}."
    table = Table("auto with a tolerance", method, ["Problem", 'device="auto"', 'device="cpu"'])
    for problem in map(problems.get, WITH_A_TOLERANCE):
        calls = [partial(problem.solve, seed=1, device=device) for device in ("auto", "cpu")]
        table.add(problem.name, *(1e3 * _seconds(c, problem.value, effort.turns)[0] if usable else None for c in calls))
    table.target(
        "the CPU's time over the GPU's, least", over(min, (ratio(cpu, [gpu]) for _, gpu, cpu in table.rows)), 1
    )
    return table


def run(quick: bool, brief: bool = False) -> list[Table]:
    effort, reason = QUICK if quick else BRIEF if brief else FULL, backend.why_unusable(0)
    tables = [part(effort, not reason) for part in (_rates, _long_calls, _default_calls)]
    if reason:
        tables[0].method += " There is no usable GPU here."
    else:
        tables[0].method += f" On one {backend.cupy().cuda.runtime.getDeviceProperties(0)['name'].decode()}."
    return tables
