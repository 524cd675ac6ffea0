"""A worker's threads, on a machine of 64 cores."""

import os

import pytest

from gpuint.run.workers import launcher

FOUR_NODES = {"SLURM_NTASKS": "16", "SLURM_JOB_NUM_NODES": "4"}
UNEVEN = {"SLURM_STEP_TASKS_PER_NODE": "4(x2),2", "SLURM_TASKS_PER_NODE": "64(x3)"}
# The environment, the most workers on the machine, the worker's cores and its parent's; and the right threads.
LAYOUTS = {
    "srun pins each task": (FOUR_NODES | {"SLURM_TASKS_PER_NODE": "4(x4)"}, 15, 16, 64, 16),
    "SLURM gives only totals": (FOUR_NODES, 15, 16, 64, 16),
    "SLURM gives part of a node": ({"SLURM_TASKS_PER_NODE": "4(x4)", "SLURM_CPUS_ON_NODE": "8"}, 15, 8, 64, 2),
    "a full node of an uneven step": (UNEVEN | {"SLURM_NODEID": "1"}, 9, 64, 64, 16),
    "its last node": (UNEVEN | {"SLURM_NODEID": "2"}, 9, 64, 64, 32),
    "one task starts a pool": ({"SLURM_TASKS_PER_NODE": "1", "SLURM_CPUS_ON_NODE": "16"}, 4, 16, 16, 4),
    "ranks share allowed cores": ({"OMPI_COMM_WORLD_LOCAL_SIZE": "4"}, 15, 8, 8, 2),
    "mpiexec pins each rank": ({"MPI_LOCALNRANKS": "4"}, 15, 16, 64, 16),
    "rank 0 does no work": ({"MPI_LOCALNRANKS": "2"}, 1, 64, 64, 64),
    "a pool shares allowed cores": ({}, 4, 8, 8, 2),
    "a pool pins each worker": ({}, 4, 16, 64, 16),
    "more workers than cores": ({}, 16, 8, 8, 1),
}


@pytest.fixture
def threads(monkeypatch):
    def on_machine(environment, workers, own, parents, spawned=True):
        with monkeypatch.context() as patch:
            patch.setattr(os, "environ", environment)
            patch.setattr(os, "cpu_count", lambda: 64)
            patch.setattr(os, "getppid", lambda: 1)
            patch.setattr(os, "sched_getaffinity", lambda pid: range(parents if pid else own), raising=False)
            patch.setattr("multiprocessing.parent_process", lambda: spawned)
            return launcher.share_of_cores(workers)

    return on_machine


@pytest.mark.parametrize("name", LAYOUTS)
def test_workers_divide_the_cores_that_they_were_given(name, threads):
    *layout, right = LAYOUTS[name]
    assert threads(*layout) == right


def test_threads_of_one_process_divide_its_own_cores(threads):
    assert threads({}, workers=4, own=8, parents=64, spawned=False) == 2
