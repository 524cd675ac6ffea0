"""Evaluations a second on a GPU. With none at hand, every row is shown as not run."""

from functools import partial
from typing import Any

from bench.harness import Table, geometric_mean, over, rates, ratio
from bench.speed import loops
from bench.speed.throughput import METHOD, ours
from bench.speed.workloads import Workload, workloads
from gpuint import backend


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


def run(quick: bool) -> list[Table]:
    reason, columns = backend.why_unusable(0), ["compiled", "float32", "arrays", "CuPy loop", "vegas with CuPy"]
    table = Table("On a GPU", METHOD + " There is no usable GPU here." * bool(reason), ["Workload", *columns])
    for work in workloads():
        call = partial(ours, work.solve, method="mc", device="cuda")
        contestants = [None] * len(columns)
        if not reason:
            peers = [loops.cupy_loop(work), partial(_vegas_with_cupy, work)]
            contestants = [call(), call(dtype="float32"), call(engine="arrays"), *peers]
        measured = rates(dict(zip(columns, contestants, strict=True)), (work.value, work.uncertainty), quick)
        table.add(work.name, *(rate for rate, _ in measured.values()))
    for column, bound in [(4, 5), (5, 50)]:
        gains = [ratio(row[1], [row[column]]) for row in table.rows]
        table.target(f"compiled over {table.columns[column]}, geometric mean", over(geometric_mean, gains), bound)
    return [table]
