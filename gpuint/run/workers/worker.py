"""What runs in a cluster's worker."""

import pickle
import threading
import time
from collections import OrderedDict
from contextlib import closing
from dataclasses import dataclass

from gpuint import backend
from gpuint.engines.fallback import EngineFallback, EngineInfo, EngineOptions
from gpuint.estimation.job import Job, Task
from gpuint.estimation.sums import Sums, Tree
from gpuint.run.workers import launcher
from gpuint.run.workers.failure import Failure
from gpuint.run.workers.local import LocalWorkers, fallbacks_for, why_no_gpu
from gpuint.run.workers.sharing import Portion, share


@dataclass(frozen=True)
class WorkerConfig:
    """Goes to each worker once."""

    task: Task
    options: EngineOptions
    device: backend.Device
    threads: int | None
    neighbours: int  # pieces that may run at once on one machine, for all that the driver knows


@dataclass(frozen=True)
class Reply:
    sums: Sums
    ran: EngineInfo
    seconds: float
    warning: str | None  # that a GPU was expected to do the work


@dataclass(frozen=True)
class _Call:
    fallbacks: list[EngineFallback]
    threads: int
    gpus: tuple[int, ...]
    warning: str | None


_CALLS: OrderedDict[str, _Call] = OrderedDict()  # the latest few
_LOCK = threading.Lock()


def _set_up(config: WorkerConfig) -> _Call:
    gpus, warning = backend.choose(config.device, launcher.local_rank())
    threads = config.threads or launcher.share_of_cores(config.neighbours)
    return _Call(fallbacks_for(config.task, config.options, gpus), threads, gpus, warning)


def work(name: str, config: bytes | None, parcel: bytes, first: int, count: int) -> bytes | None:
    """The pickled `Reply` for some blocks, or a pickled `Failure`. None asks for the config."""
    try:
        with _LOCK:
            if name not in _CALLS:
                if config is None:
                    return None
                _CALLS[name] = _set_up(pickle.loads(config))
                if len(_CALLS) > 4:
                    _CALLS.popitem(last=False)
            call = _CALLS[name]
        workers = LocalWorkers(call.fallbacks, call.threads, watched=False)
        job: Job = pickle.loads(parcel)
        portion = Portion(Tree(min(count, job.blocks_a_stream), section=job.section))
        workers.plan(job, count)  # compiles, which is no part of the time for the piece
        began = time.perf_counter()
        with closing(workers):
            share([(job, portion, range(first, first + count))], workers, lambda: None)
        assert portion.info is not None
        warning = call.warning or why_no_gpu(call.gpus, portion.info)
        return pickle.dumps(Reply(portion.tree.result(), portion.info, time.perf_counter() - began, warning))
    except Exception as error:
        return pickle.dumps(Failure.of(error))
