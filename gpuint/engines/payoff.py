"""Whether tracing and compiling would repay their time.

The seconds here are estimates from counts, fitted on one core of an x86 server. No clock and no cache has a say, so a
seed gives the same bits in a first call, in a later one, and in one that is resumed.
"""

import math
from dataclasses import dataclass

from gpuint.engines.compiled import WholePrograms
from gpuint.engines.cpu import Cpu
from gpuint.estimation.job import Job, Task


@dataclass(frozen=True)
class Prices:
    statement: float = 6e-4  # to compile, in a short kernel
    long_kernel: int = 2500  # statements, at which each costs twice that: LLVM's time grows with their square
    node: float = 1e-4  # to trace, and to copy into a plan's graph
    operation: float = 2.5e-10  # that a kernel saves on a point, for each unit of `Program.cost`
    element: float = 6e-10  # of one NumPy call on an array of f's
    call: float = 7e-7  # that call's fixed time
    one_point: float = 80  # times slower than a batch, under vectorized=False
    # What is spent with no thought of a return, as the cache on disk makes it a cost of the first call alone.
    free_nodes: int = 5000
    free_for_estimate: float = 0.4
    free_for_adapting: float = 0.25  # less, as `auto` has several such kernels
    audit: float = 1e-3  # of a kernel that is at hand: NumPy is no slower on less work than this
    few_nodes: int = 1 << 17  # of a rule, which NumPy takes some milliseconds over


PRICES = Prices()
SMALL = "the run is too small to repay compiling"
SHORT_JOB = "its pilots were too short to repay compiling"
LONG_TRACE = 'f has too many operations to repay tracing in a run of this size. engine="compiled" overrides that'
LONG_KERNEL = 'its kernel is too long to repay compiling in a run of this size. engine="compiled" overrides that'
UNREPAID = SMALL, SHORT_JOB, LONG_TRACE, LONG_KERNEL


def _slowness(task: Task) -> float:
    return 1 if task.integrand.f.vectorized else PRICES.one_point


def _repays_any_trace(task: Task, evaluations: int) -> bool:
    """Tracing and NumPy both take a time for each operation, so the length of f makes no difference."""
    a_point = PRICES.element + PRICES.call / Cpu().batch(task.domain.dim)
    return evaluations * a_point * _slowness(task) >= PRICES.node


def why_unrepaid(programs: WholePrograms, job: Job) -> str | None:
    """If the job is better left to NumPy. Raises Untraceable, if it comes to tracing and f is refused."""
    if job.outlook is None:
        return None
    task, (evaluations, adapting, by_rule) = programs.task, job.outlook
    if by_rule and evaluations * _slowness(task) <= PRICES.few_nodes:
        return SMALL
    if not programs.traces_within(math.inf if _repays_any_trace(task, evaluations) else PRICES.free_nodes):
        return LONG_TRACE
    traced = programs(job.plan)
    saved = evaluations * traced.cost * PRICES.operation * _slowness(task)
    if adapting and saved < PRICES.audit:
        return SHORT_JOB
    price = traced.size * PRICES.statement * (1 + traced.size / PRICES.long_kernel)
    free = PRICES.free_for_adapting if adapting else PRICES.free_for_estimate
    return LONG_KERNEL if price > free + saved else None
