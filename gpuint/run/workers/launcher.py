"""A worker's place on its machine, as its launcher tells it: mpiexec, srun or a parent process."""

import multiprocessing
import os
import re

from gpuint.run.workers.local import cores


def _told(*names: str) -> int | None:
    return next((int(os.environ[name]) for name in names if os.environ.get(name, "").isdigit()), None)


def local_rank() -> int:
    return _told("OMPI_COMM_WORLD_LOCAL_RANK", "MPI_LOCALRANKID", "SLURM_LOCALID") or 0


def _slurm_tasks() -> list[int]:
    """On each node, if SLURM runs this process. It writes [4, 4, 4, 3] as "4(x3),3"."""
    if layout := os.environ.get("SLURM_STEP_TASKS_PER_NODE") or os.environ.get("SLURM_TASKS_PER_NODE"):
        runs = re.findall(r"(\d+)(?:\(x(\d+)\))?", layout)
        return [int(tasks) for tasks, nodes in runs for _ in range(int(nodes or 1))]
    nodes = _told("SLURM_JOB_NUM_NODES", "SLURM_NNODES") or 1
    tasks = _told("SLURM_NTASKS_PER_NODE") or -(-(_told("SLURM_NTASKS") or 0) // nodes)
    return [tasks] * nodes


def share_of_cores(workers: int) -> int:
    """The threads for one worker, of at most `workers` on this machine.

    It is the launcher's cores that are divided: a worker's own may be pinned to it alone, or be everyone's.
    """
    tasks = _slurm_tasks()
    if ranks := _told("OMPI_COMM_WORLD_LOCAL_SIZE", "MPI_LOCALNRANKS"):
        shared = cores(os.getppid())
    elif sum(tasks) >= workers:  # with fewer tasks than workers, it is a task that started them
        ranks = tasks[(_told("SLURM_NODEID") or 0) % len(tasks)]
        shared = _told("SLURM_CPUS_ON_NODE") or os.cpu_count() or 1
    else:
        shared = cores(os.getppid() if multiprocessing.parent_process() else 0)
    return max(min(shared // min(ranks or workers, workers), cores()), 1)
