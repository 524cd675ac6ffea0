"""The best estimate of a run that is cut short. Nothing here changes a run that is not."""

import math
import time
from collections.abc import Sequence
from contextlib import AbstractContextManager, suppress
from dataclasses import replace
from functools import partial, reduce

import numpy as np

from gpuint import deadline
from gpuint.diagnostics.assessment import assess
from gpuint.diagnostics.cross_checks import falls_short
from gpuint.engines.arrays import reduce_blocks
from gpuint.engines.base import index_of
from gpuint.engines.compiled import whole_plan
from gpuint.estimation.job import Job
from gpuint.estimation.plan import REPLICATES, SumPlan
from gpuint.estimation.samplers import RandomSampler
from gpuint.estimation.state import Report, Run
from gpuint.estimation.sums import Sums, Tree
from gpuint.maps.base import Direct
from gpuint.points.philox import Random
from gpuint.run.workers.sharing import Portion

FIRST_BATCH, MOST_POINTS = 64, 1024  # of the quick estimate, which NumPy computes in one call
_TOO_EARLY = "the run was stopped before its method had an estimate, so this one rests on a few plain points."


def if_any() -> AbstractContextManager[None]:
    """For an estimate that there may be no time for, or that f may fail on, as it does on no point of the run's."""
    return suppress(Exception, deadline.OutOfTime)


def _plain_estimate(aside: Run, size: int) -> Report:
    steps = RandomSampler(transform=Direct()).round(aside, size)
    try:
        (job,) = next(steps)
        while True:
            outputs = whole_plan(aside.task, job.plan, index_of(np.array([[0, 0, size]])))
            (job,) = steps.send([Sums.of(*reduce_blocks(outputs, 1, np), streams=1)])
    except StopIteration as done:
        return Report(done.value.doubting(_TOO_EARLY), "mc")


@np.errstate(all="ignore")
def quick(run: Run, seconds: float) -> Report | None:
    """From a few random points: one call of f, or two points, and more while they fit into the time."""
    aside, report, end = Run(run.task, run.goal, run.seed + 1), None, time.perf_counter() + seconds
    size = min(FIRST_BATCH, max((run.goal.n or MOST_POINTS) // 4, 2)) if run.task.integrand.f.vectorized else 2
    most = min(MOST_POINTS, (run.goal.n or math.inf) / 16)  # it lies outside the budget
    with if_any():
        while run.task.summed and (report is None or size <= most):
            began, report = time.perf_counter(), _plain_estimate(aside, size)
            if (now := time.perf_counter()) + 4 * (now - began) > end:
                break
            size *= 4
    return report


def _of_finished_part(run: Run, job: Job, tree: Tree) -> Report | None:
    """Whole streams of a job estimate what all of it does, and so do the first of its random points."""
    plan, streams = job.plan, tree.done // tree.blocks
    if type(plan) is not SumPlan or not plan.transform.whole:
        return None
    if streams > (plan.spread == REPLICATES):
        job, sums = replace(job, streams=streams), Sums.join(tree.finished, np.concatenate, np.concatenate)
    elif type(plan.points) is Random and tree.open:
        job, sums = replace(job, stop=job.start + tree.done * job.block), reduce(Sums.then, (s for _, s in tree.open))
    else:
        return None
    return Report(plan.estimate(run.task, job, sums), run.method) if plan.review(job, sums)[0] else None


def _rank(run: Run, others: list[Report], report: Report) -> tuple[bool, bool, float]:
    assessment = assess(run, report)
    width = assessment.reading.log_error() + math.log(assessment.reading.quantile)
    return falls_short(report.estimate, [other.estimate for other in others]), bool(assessment.doubts), width


def best(run: Run, under_way: Sequence[tuple[Job, Portion]], early: Report | None) -> Report:
    """The narrowest interval among those that miss no mass and are in no doubt, if there are any."""
    reports = [*run.interim, *filter(None, (_of_finished_part(run, job, portion.tree) for job, portion in under_way))]
    if found := min(reports, key=partial(_rank, run, reports), default=None) or early or quick(run, deadline.TICK):
        return found
    raise TimeoutError("the run was stopped before it had any estimate. Allow more time.")
