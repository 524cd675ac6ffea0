"""Threads, processes, Dask and MPI give the bits of a local run."""

import functools
import json
import math
import multiprocessing
import os
import re
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import gpuint
from gpuint.cli.selftest import cases
from gpuint.run.workers import remote
from gpuint.run.workers.local import HANDOVER_SECONDS, threads_repaid
from gpuint.run.workers.worker import WorkerConfig
from tests.helpers import cube, quietly

ROOT = Path(__file__).parents[2]


def bits(name, **options):
    problem, method, _ = cases()[name]
    engine = "compiled" if name in ("antithetic", "vegas strata", "metropolis") else "arrays"  # compiling is slow
    with quietly():
        result = problem.solve(method=method, n=2**15, seed=1, **{"engine": engine, "device": "cpu"} | options)
    return [result.value, result.stderr, result.n_evals]


local = functools.cache(bits)


@pytest.mark.parametrize("name", cases())
def test_threads(name, cpu, monkeypatch):
    monkeypatch.setattr("gpuint.run.workers.local.HANDOVER_SECONDS", 0)
    assert bits(name, threads=1, **cpu) == bits(name, threads=2, **cpu) == bits(name, threads=3, **cpu)


@pytest.mark.parametrize("seconds", [1e-5, 1e-3, 5e-3, 0.03, 1.0])
def test_more_threads_are_used_only_where_they_repay(seconds):
    def expected(most):
        threads = threads_repaid(seconds, most)
        return seconds / threads + threads * HANDOVER_SECONDS

    times = [expected(most) for most in range(1, 65)]
    assert times == sorted(times, reverse=True)
    assert times[-1] <= 1.25 * min(seconds / k + k * HANDOVER_SECONDS for k in range(1, 65))


@pytest.fixture(scope="module")
def client():
    from dask.distributed import Client, LocalCluster

    cluster = LocalCluster(n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)
    with cluster, Client(cluster) as client:
        yield client


def test_dask(client):
    for workers in (1, 2, 3):
        client.cluster.scale(workers)
        client.wait_for_workers(workers)
        assert {name: bits(name, executor=client) for name in cases()} == {name: local(name) for name in cases()}
    assert_survives_a_death(client, Path(client.cluster.workers[0].local_directory))


RANKS = """
import json
from mpi4py.futures import MPIPoolExecutor
from tests.run.test_workers import bits, cases
if __name__ == "__main__":
    with MPIPoolExecutor() as pool:
        print(json.dumps([pool.num_workers, {name: bits(name, executor=pool) for name in cases()}]))
"""


def mpiexec(script, ranks, folder):
    (folder / "ranks.py").write_text(script)
    launch = [Path(sys.executable).with_name("mpiexec"), "-n", str(ranks), sys.executable, "-m", "mpi4py.futures"]
    env = os.environ | {"PYTHONPATH": str(ROOT)}
    done = subprocess.run([*launch, folder / "ranks.py"], capture_output=True, text=True, timeout=300, env=env)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize("workers", [1, 2, pytest.param(3, marks=pytest.mark.slow)])
def test_mpi(workers, tmp_path):
    assert json.loads(mpiexec(RANKS, workers + 1, tmp_path)) == [workers, {name: local(name) for name in cases()}]


def test_the_manuals_mpi_script_answers_once(tmp_path):
    """It is fenced as py, since the page's python snippets run without mpiexec."""
    script = re.search(r"```py\n(.*?)```", (ROOT / "docs/clusters.md").read_text(), re.DOTALL)[1]
    [value] = re.findall(r"(\S+) \+/- ", mpiexec(script, 3, tmp_path))
    assert float(value) == pytest.approx((math.sqrt(math.pi) * math.erf(1) / 2) ** 8, rel=1e-3)


def assert_survives_a_death(executor, folder):
    driver, calls = os.getpid(), []

    def f(x):
        calls.append(1)
        if os.getpid() != driver and len(calls) > 12 and not (folder / "died").exists():
            (folder / "died").touch()
            os.kill(os.getpid(), 9)
        return np.exp(x.sum(axis=1))

    options = {"method": "mc", "n": 2**20, "seed": 1, "engine": "arrays"}
    result = gpuint.integrate(f, cube(3), executor=executor, **options)
    assert (folder / "died").exists()
    assert tuple(result) == tuple(gpuint.integrate(f, cube(3), **options))


def test_a_process_pool_that_breaks(tmp_path):
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        assert bits("qmc", executor=pool) == local("qmc")
        assert_survives_a_death(pool, tmp_path)


class Recording(ThreadPoolExecutor):
    def __init__(self):
        super().__init__(2)
        self.sizes, self.futures, self.most = [], [], 0

    def submit(self, function, *args):
        self.sizes.append(sum(len(arg) for arg in args if isinstance(arg, bytes)))
        self.futures.append(super().submit(function, *args))
        self.most = max(self.most, sum(not future.done() for future in self.futures))
        return self.futures[-1]


def test_a_large_array_travels_once_and_few_jobs_are_in_flight(monkeypatch):
    monkeypatch.setattr(remote, "PIECE_SECONDS", 1e-4)
    table = np.linspace(0, 1, 2**18)
    with Recording() as pool:
        gpuint.integrate(lambda x: table[(x * len(table)).astype(int)], (0, 1), n=2**21, method="mc", executor=pool)
    assert sum(size > table.nbytes for size in pool.sizes) == 2 < len(pool.sizes) / 10
    assert pool.most <= 6


@pytest.mark.parametrize("seconds", [0.3, 1, 20])
def test_remote_pieces_shrink_but_stay_worth_sending(seconds):
    blocks = 4096
    job = SimpleNamespace(streams=1, blocks_a_stream=blocks, evaluations=blocks)
    brief = WorkerConfig(task=None, options=None, device="cpu", threads=1, neighbours=2)
    with ThreadPoolExecutor(2) as pool:
        workers = remote.RemoteWorkers(pool, brief, spare=None)
        workers.pace = seconds / blocks
        first, last = (workers.plan(job, left)[1] * workers.pace for left in (blocks, 1))
    assert first == pytest.approx(min(seconds / 3, remote.PIECE_SECONDS), abs=workers.pace)
    assert last == pytest.approx(remote.SHARE_SECONDS, abs=workers.pace)


def test_an_exception_comes_back_as_itself():
    def f(x):
        if len(x) > 100:
            raise ZeroDivisionError("mine")
        return x

    def rarely_nan(x):
        """Too rarely for the probe, so a worker finds it. Even points expect 131; a trained grid could shun them."""
        return np.sqrt(x - 0.001)

    with ThreadPoolExecutor(2) as pool:
        with pytest.raises(ZeroDivisionError, match="mine"):
            gpuint.integrate(f, (0, 1), n=2**14, executor=pool, engine="arrays")
        with pytest.raises(gpuint.IntegrandError, match="nan at x"):
            gpuint.integrate(rarely_nan, (0, 1), method="mc", n=2**17, seed=1, executor=pool)
