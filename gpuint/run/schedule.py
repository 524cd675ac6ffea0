"""What the next round is, from the goal and the state alone. A budget, a tolerance and a resumed run share it."""

import math
from dataclasses import dataclass, replace

from gpuint.diagnostics.assessment import assess, record
from gpuint.estimation.job import Job, Outlook
from gpuint.estimation.state import MOST, Report, Run, Steps
from gpuint.methods.base import Method
from gpuint.points.regions import RegionNodes
from gpuint.points.tensor import Tensor


@dataclass(frozen=True)
class Schedule:
    first_round: int = 1 << 12  # enough to show a tail
    least_to_stop: int = 1 << 10  # points, below which a variance is too poorly known to end a run early
    leap: int = 16  # of short rounds, each of which costs a fixed time in Python
    long_round: int = 1 << 24  # from which that time is nothing, and a round grows as its sampler likes
    margin: float = 1.15  # on the size that should meet a tolerance, so that it seldom takes one more round
    hope: float = 0.3  # on the rate of Sobol points, which gain faster in their next round than they have so far
    fastest_rate: float = 1.5  # of Sobol points on a smooth f: an error that falls faster is luck
    next_plan: int = 8  # times the last, once a tolerance proves to need more than that
    larger_budget: int = 4  # times the plan, from which adapting afresh repays the points that it drops
    training: int = 4  # a plan over this is about what one kernel of training serves


SCHEDULE = Schedule()
NO_ROUND = 0, 0


def needed(run: Run, hopeful: bool = False) -> float:
    """The size at which the sampler is expected to meet the goal."""
    sampler = run.sampler
    if not (run.goal.has_tolerance and run.report):
        return float(sampler.spent + run.left)
    rate = sampler.rate() + (SCHEDULE.hope if hopeful and sampler.rate() > 0.5 else 0)
    return float(sampler.spent * math.pow(min(max(assess(run, run.report).shortfall, 1.0), 1e30), 1 / rate))


def out_of_reach(run: Run) -> bool:
    """Whether a run with no budget has gone on long enough to show that it would never meet its tolerance."""
    long_enough = run.goal.n is None and run.spent >= run.most_in_doubt // 32 and run.doubted_at is None
    return long_enough and needed(run, hopeful=run.sampler.rate() > 0.55) > MOST  # less is a random rate, by luck


def next_round(run: Run) -> tuple[int, int]:
    """The sampler's size after it: as wanted, and at most."""
    sampler, rules = run.sampler, SCHEDULE
    limit = sampler.spent + run.left
    if not run.goal.has_tolerance:  # counted back from the budget, so that the last round ends on it
        least = max(2 * sampler.spent, rules.first_round)
        while (smaller := limit // (sampler.growth if limit > rules.long_round else rules.leap)) >= least:
            limit = smaller
        return limit, limit
    if run.report is None:  # training hides a heavy tail from any sample much smaller than its own
        return max(rules.first_round, run.planned // 32, run.spent - run.planned_at), limit
    if (assessment := assess(run, run.report)).at_rounding or out_of_reach(run):
        return NO_ROUND
    wanted = max(rules.margin * needed(run, hopeful=True), sampler.spent * (4 if assessment.doubts else 1.5))
    leap = sampler.growth if sampler.spent >= rules.long_round else rules.leap
    return int(min(wanted, sampler.spent * leap)), limit


def outlook(run: Run, job: Job) -> Outlook:
    """From the state alone, so that a resumed run has the same. `sample` has no sampler, and counts as estimating."""
    if isinstance(getattr(job.plan, "points", None), Tensor | RegionNodes):
        return Outlook(run.spent + job.evaluations, adapting=False, by_rule=True)
    if run.sampler is None and run.planned_for is not None:
        repeated = getattr(job.plan, "training", None) or job.plan.evaluations > 2  # a grid's rounds; a chain's steps
        return Outlook(max(job.evaluations, run.planned // SCHEDULE.training if repeated else 0), adapting=True)
    if run.sampler is None:
        return Outlook(run.spent + job.evaluations, adapting=False)
    foreseen = run.round[0] if run.round and run.goal.has_tolerance else needed(run)
    return Outlook(max(job.evaluations, int(foreseen)), adapting=False)


def is_met(run: Run, last_chance: bool = False) -> bool:
    """While points remain, the round before must bear this one out, so that a lucky small variance ends nothing."""
    if not ((report := run.report) and run.goal.has_tolerance):
        return False
    assessment, estimate = assess(run, report), report.estimate
    if assessment.shortfall > 1 or assessment.doubts or last_chance:
        return assessment.shortfall <= 1 and not assessment.doubts
    if report.before is None or not estimate.statistical:
        return report.before is not None
    fastest_fall = (report.before.estimate.n / estimate.n) ** SCHEDULE.fastest_rate
    return estimate.n >= SCHEDULE.least_to_stop and not assess(run, report.before).shortfall * fastest_fall > 1.25


def _has_outgrown(run: Run, wanted: int) -> bool:
    """Whether the goal needs far more than the method adapted for, and enough is left to make up for a new start."""
    if not (run.planned and run.report and run.left > 3 * max(run.sampler.spent, run.planned)):
        return False
    factor = SCHEDULE.next_plan if run.goal.has_tolerance else SCHEDULE.larger_budget
    return max(wanted, needed(run)) > factor * run.planned


def _plan(run: Run, method: Method, planned: int) -> None:
    """Adapt for that many evaluations; or for all that is left, if that is the goal or is little more."""
    run.planned_for, run.planned_at, run.planned = run.goal, run.spent, planned
    if planned and not (run.goal.has_tolerance and run.left >= 2 * planned):
        run.planned = run.left
    run.sampler, run.round, run.report, run.pilots = None, None, None, []
    method.begin(run)


def _grow(run: Run, wanted: int, limit: int) -> Steps[None]:
    sampler, before = run.sampler, run.report and replace(run.report, before=None)
    yield from sampler.grow(run, wanted, min(limit, sampler.spent + run.left))
    run.round = None
    if sampler.estimate is None:
        raise ValueError(f'n is {run.goal.n:,}, too few for one round of method "{run.method}" here. Raise n.')
    if before and before.estimate.n == sampler.estimate.n:
        run.finished = run.goal
    else:
        run.report = Report(sampler.estimate.doubting(*sampler.doubts), run.method, True, before, sampler.transform)
        record(run, run.report)


def advance(run: Run, method: Method) -> Steps[None]:
    """One round, or one decision. The run is over once `run.finished` is its goal."""
    if run.planned_for is None or (run.planned and not run.report and run.planned_for != run.goal):
        _plan(run, method, method.first_plan(run.task))
    elif run.sampler is None:
        run.sampler = yield from method.learn(run)
        run.frozen_at = run.draws, run.left
    elif is_met(run):
        run.finished = run.goal
    elif run.round:
        yield from _grow(run, *run.round)
    else:
        if run.report and run.goal.has_tolerance:  # while a doubt lasts, a run with no budget has little left
            assessment = assess(run, run.report)
            run.doubted_at = (run.doubted_at or run.spent) if assessment.doubts or assessment.maybe_zero else None
        if (sizes := next_round(run)) == NO_ROUND and run.report:
            run.finished = run.goal
        elif _has_outgrown(run, sizes[0]):
            _plan(run, method, SCHEDULE.next_plan * run.planned)
        else:
            run.round = sizes


def first_job(run: Run, method: Method) -> Job:
    while not (jobs := next(advance(run, method), None)):
        pass
    return jobs[0]
