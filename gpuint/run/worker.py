"""What runs in a cluster's worker."""

import os
import pickle
import threading
import time
from collections import OrderedDict
from contextlib import closing
from dataclasses import dataclass

import cloudpickle

from gpuint import backend
from gpuint.engines.ladder import Ladder, Wishes
from gpuint.job import Job, Task
from gpuint.run.local import LocalWorkers, cores, ladders_for
from gpuint.run.sharing import share
from gpuint.stats.sums import Tree

_LOCAL_RANK = ("OMPI_COMM_WORLD_LOCAL_RANK", "MPI_LOCALRANKID", "SLURM_LOCALID")
_LOCAL_SIZE = ("OMPI_COMM_WORLD_LOCAL_SIZE", "MPI_LOCALNRANKS", "SLURM_NTASKS_PER_NODE")
_CALLS: OrderedDict[str, tuple[list[Ladder], int]] = OrderedDict()  # the latest few
_LOCK = threading.Lock()


@dataclass(frozen=True)
class Brief:
    """Goes to each worker once."""

    task: Task
    wishes: Wishes
    device: backend.Device
    threads: int | None
    neighbours: int  # pieces that may run at once on one machine, for all that the driver knows


def _from_launcher(names: tuple[str, ...], default: int) -> int:
    return next((int(os.environ[name]) for name in names if os.environ.get(name, "").isdigit()), default)


def _set_up(brief: Brief) -> tuple[list[Ladder], int]:
    gpus = backend.gpus(brief.device)
    if gpus == (0,):  # ranks on one machine take its GPUs in turn
        gpus = backend.gpus(f"cuda:{_from_launcher(_LOCAL_RANK, 0) % backend.cupy().cuda.runtime.getDeviceCount()}")
    share_of_cores = max((os.cpu_count() or 1) // _from_launcher(_LOCAL_SIZE, brief.neighbours), 1)
    return ladders_for(brief.task, brief.wishes, gpus), brief.threads or min(share_of_cores, cores())


def work(call: str, brief: bytes | None, parcel: bytes, first: int, count: int) -> bytes | None:
    """The pickled sums of some blocks, or the pickled exception. None asks for the brief."""
    try:
        with _LOCK:
            if call not in _CALLS:
                if brief is None:
                    return None
                _CALLS[call] = _set_up(pickle.loads(brief))
                if len(_CALLS) > 4:
                    _CALLS.popitem(last=False)
            workers = LocalWorkers(*_CALLS[call], watched=False)
        job: Job = pickle.loads(parcel)
        tree = Tree(min(count, job.blocks_a_stream))
        workers.plan(job, count)  # compiles, which is no part of the time for the piece
        began = time.perf_counter()
        with closing(workers):
            ran = share(job, workers, tree, first, count, lambda: None)
        return pickle.dumps((tree.result(), ran, time.perf_counter() - began))
    except Exception as error:
        pickled: bytes = cloudpickle.dumps(error)
        return pickled
