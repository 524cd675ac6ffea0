import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np

import gpuint
from gpuint.api.task import task_of
from gpuint.engines.fallback import EngineFallback, EngineOptions
from gpuint.estimation.job import Job
from gpuint.estimation.plan import SumPlan
from gpuint.estimation.scaling import Scaling
from gpuint.maps.base import Direct
from gpuint.points.philox import Random
from tests.helpers import is_traced


def test_a_piece_made_during_an_audit_waits_for_its_verdict():
    auditing, go_on = threading.Event(), threading.Event()

    def f(x):
        if is_traced(x):
            return 2 * x
        auditing.set()
        go_on.wait()
        return x

    go_on.set()
    fallback = EngineFallback(task_of(f, gpuint.Box(0, 1)), EngineOptions())
    chain = SumPlan(Random.of(np.arange(3, dtype=np.uint32)), Direct(), Scaling(np.zeros(1), np.zeros(1), np.ones(1)))
    job = Job(chain, 1, 0, 4096, 2048)
    assert fallback.engine_for(job).name == "compiled"
    auditing.clear()
    go_on.clear()
    with ThreadPoolExecutor(1) as pool:
        first = pool.submit(fallback.compute, job, 0, 1)
        assert auditing.wait(60)
        threading.Timer(0.2, go_on.set).start()
        second = fallback.compute(job, 1, 1)
        assert second()[1].engine == first.result()()[1].engine == "arrays"
