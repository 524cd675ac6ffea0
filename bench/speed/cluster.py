"""Dask workers beside local threads, the cost of a job, and a very long run."""

import math
import pickle
from functools import partial
from typing import Any

import gpuint
from bench.harness import Table, best_seconds, installed
from bench.speed.growth import measure
from gpuint import problems


def holds_the_gil(x: Any) -> float:
    return sum(math.erf(x[0] * k) for k in range(200))


class _Weighing:
    """A Dask client that notes the sizes of its last job and reply."""

    def __init__(self, client: Any) -> None:
        self.client, self.nthreads = client, client.nthreads

    def submit(self, *args: Any, **kwargs: Any) -> Any:
        self.sent, self.reply = len(pickle.dumps(args)), self.client.submit(*args, **kwargs)
        return self.reply


def _dask(table: Table, seconds: float) -> None:
    from dask.distributed import Client, LocalCluster

    solve = partial(problems.get("asian50").solve, method="mc", seed=1, device="cpu")
    slow = partial(gpuint.integrate, holds_the_gil, [(0, 1)], vectorized=False, engine="arrays", **solve.keywords)
    n = int((1 << 21) * seconds / best_seconds(partial(solve, n=1 << 21, threads=2), 2))
    few = int(4096 * seconds / 2 / best_seconds(partial(slow, n=4096), 2))
    with LocalCluster(n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster:
        client = Client(cluster)
        slow(n=4096, executor=client)
        one = slow(n=few, executor=client).seconds
        cluster.scale(2)
        client.wait_for_workers(2)
        solve(n=1 << 21, executor=(weighing := _Weighing(client)), threads=1)
        slow(n=4096, executor=client)
        two, remote = slow(n=few, executor=client).seconds, solve(n=n, executor=client, threads=1).seconds
        table.add("a job's bytes, out and back", f"{weighing.sent}, {len(weighing.reply.result())}")
        burst = best_seconds(lambda: client.gather([client.submit(abs, k, pure=False) for k in range(300)]), 3)
        table.add("milliseconds a task, in a burst of empty ones", burst / 300 * 1e3)
        client.close()
    local = solve(n=n, threads=2).seconds
    table.add("asian50: seconds on 2 threads, and on 2 Dask workers", f"{local:.3g}, {remote:.3g}")
    table.add("a function that holds the GIL: seconds on 1 and 2 workers", f"{one:.3g}, {two:.3g}")
    table.target("2 Dask workers over 2 threads", local / remote, 0.85)
    table.target("2 Dask workers over 1, with the GIL held", one / two, 1.8)


def run(quick: bool) -> list[Table]:
    table = Table("Clusters and long runs", "Worker processes of one thread, on loopback; one run each.", ["", "Value"])
    if installed("distributed"):
        _dask(table, 1 if quick else 20)
    else:
        table.add("Dask", None)
    short, long = (measure(2, n, "mc", 1) for n in (1 << 24, 1 << 26 if quick else (1 << 33) + (1 << 30)))
    table.add("MiB above imports: 2^24 points, and over 2^33", f"{short[2]:.3g}, {long[2]:.3g}")
    table.target("memory for over 2^33 points", long[2] / short[2], 1.1, at_least=False)
    return [table]
