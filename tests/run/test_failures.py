"""What the caller sees when a worker, a cluster or the main thread ends."""

import importlib
import math
import multiprocessing
import sys
import threading
import traceback
from concurrent.futures import Future, ProcessPoolExecutor
from functools import partial

import numpy as np
import pytest

import gpuint
from gpuint.run.workers.failure import Failure
from gpuint.run.workers.remote import RemoteWorkers
from tests.helpers import python

LOOPBACK = {"host": "127.0.0.1", "dashboard_address": None}


@pytest.fixture(scope="module")
def processes():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        yield pool


class TwoArguments(Exception):
    def __init__(self, step, reason):
        super().__init__(f"step {step}: {reason}")
        self.step = step


class OneArgument(Exception):
    def __init__(self, step):
        super().__init__(f"step {step}")


class HoldsALock(Exception):
    def __init__(self):
        self.lock = threading.Lock()


@pytest.mark.parametrize(
    "make", [lambda: KeyError(0), lambda: TwoArguments(3, "stiff"), lambda: OneArgument(3), HoldsALock]
)
def test_a_workers_exception_keeps_its_type_message_and_traceback(make, processes):
    def my_model(x):
        if len(x) > 100:
            raise make()
        return x

    with pytest.raises(type(make())) as caught:
        gpuint.integrate(my_model, (0, 1), n=2**14, engine="arrays", executor=processes)
    assert str(caught.value) == str(make())
    assert getattr(caught.value, "step", None) == getattr(make(), "step", None)
    assert "in my_model\n" in "".join(traceback.format_exception(caught.value))


def test_an_exception_that_cannot_be_pickled():
    error = Failure.of(KeyError("mine", threading.Lock())).exception()
    assert isinstance(error, RuntimeError)
    assert "KeyError: ('mine'" in str(error.__cause__)


def test_an_exception_whose_module_only_the_worker_has(tmp_path, monkeypatch):
    (tmp_path / "solver.py").write_text("class Diverged(Exception): pass")
    with monkeypatch.context() as on_the_worker:
        on_the_worker.syspath_prepend(tmp_path)
        failure = Failure.of(importlib.import_module("solver").Diverged("at step 3"))
    del sys.modules["solver"]
    error = failure.exception()
    assert "No module named 'solver'" in str(error)
    assert "solver.Diverged: at step 3" in str(error.__cause__)


@pytest.mark.parametrize("lost", ["client", "scheduler"])
@pytest.mark.parametrize("wrapped", [False, True], ids=["client", "its executor"])
def test_a_lost_dask_cluster_ends_the_call_with_a_checkpoint(lost, wrapped, tmp_path, monkeypatch):
    from dask.distributed import Client, LocalCluster

    path, seen = tmp_path / "run.ckpt", []
    solve = partial(gpuint.integrate, domain=(0, 1), method="mc", n=2**22, seed=1, engine="arrays", device="cpu")
    cluster = LocalCluster(n_workers=1, threads_per_worker=1, processes=False, protocol="tcp", **LOOPBACK)
    submit = RemoteWorkers.submit

    def submit_then_lose(workers, job, first, count):
        if job.evaluations < 2**21:
            return submit(workers, job, first, count)
        cluster.sync(cluster.workers[0].close)  # so that the piece stays under way
        future = submit(workers, job, first, count)
        (client if lost == "client" else cluster).close()
        monkeypatch.undo()
        return future

    monkeypatch.setattr(RemoteWorkers, "submit", submit_then_lose)
    with cluster, Client(cluster.scheduler_address, timeout=3) as client:
        executor = client.get_executor() if wrapped else client
        with pytest.raises(ConnectionError, match="Dask client that was closed, or has lost its scheduler"):
            solve(np.exp, executor=executor, checkpoint=path)
    resumed = solve(lambda x: seen.append(len(x)) or np.exp(x), checkpoint=path)
    assert tuple(resumed) == tuple(solve(np.exp))
    assert sum(seen) < resumed.n_evals


def test_a_client_that_closes_before_any_work_leaves_a_checkpoint(tmp_path):
    class Closing:
        status, nthreads = "running", dict

        def submit(self, *args, pure):
            self.status = "closed"
            return Future()

    with pytest.raises(ConnectionError):
        gpuint.integrate(np.exp, (0, 1), seed=7, executor=Closing(), checkpoint=tmp_path / "run.ckpt")
    assert gpuint.integrate(np.exp, (0, 1), checkpoint=tmp_path / "run.ckpt").seed == 7


AFTER_THE_MAIN_THREAD = """
import sys, threading

def integrate():
    threading.main_thread().join()
    import numpy as np, gpuint
    for method in ("mc", "vegas", "auto"):
        print(*gpuint.integrate(np.exp, (0, 1), n=2**22, method=method, threads=2, seed=1))

if sys.argv[1] == "used before":
    import gpuint
    gpuint.integrate(abs, (0, 1), n=2**22, method="mc", threads=2, seed=1)
threading.Thread(target=integrate).start()
"""


@pytest.mark.parametrize("when", ["used before", "imported after"])
def test_a_call_after_the_main_thread_has_ended(when):
    done = python(AFTER_THE_MAIN_THREAD, when)
    results = [tuple(map(float, line.split())) for line in done.stdout.splitlines()]
    assert len(results) == 3, done.stderr
    assert all(abs(value - (math.e - 1)) < 6 * stderr for value, stderr in results)
