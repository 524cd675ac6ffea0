"""What the next round is, from the goal and the state alone. A budget, a tolerance and a resumed run share it."""

import math
from dataclasses import dataclass, replace

from gpuint.diagnostics.assessment import assess, record
from gpuint.estimation.job import Job
from gpuint.estimation.state import MOST, Report, Run, Steps
from gpuint.methods.base import Method


@dataclass(frozen=True)
class Schedule:
    first_round: int = 1 << 12  # enough to show a tail
    leap: int = 16  # of short rounds, each of which costs a fixed time in Python
    long_round: int = 1 << 24  # from which that time is nothing, and a round grows as its sampler likes
    margin: float = 1.15  # on the size that should meet a tolerance, so that it seldom takes one more round
    outgrown: int = 8  # times the planned budget, from which adapting afresh repays the points that it drops


SCHEDULE = Schedule()


def needed(run: Run, hopeful: bool = False) -> float:
    """The size at which the sampler is expected to meet the goal. Sobol points often gain faster than they have."""
    sampler = run.sampler
    if not (run.goal.has_tolerance and run.report):
        return float(sampler.spent + (0 if run.goal.has_tolerance else run.left))
    rate = sampler.rate() + 0.3 * (hopeful and sampler.rate() > 0.5)
    return float(sampler.spent * math.pow(min(max(assess(run, run.report).shortfall, 1.0), 1e30), 1 / rate))


def out_of_reach(run: Run) -> bool:
    """Whether a run with no budget has gone on long enough to show that it would never meet its tolerance."""
    long_enough = run.goal.n is None and run.spent >= run.most_in_doubt >> 5 and run.doubted_at is None
    return long_enough and needed(run, hopeful=run.sampler.rate() > 0.55) > MOST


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
    assessment = assess(run, run.report)
    wanted = max(rules.margin * needed(run, hopeful=True), sampler.spent * (4 if assessment.doubts else 1.5))
    leap = sampler.growth if sampler.spent >= rules.long_round else rules.leap
    return int(min(wanted, sampler.spent * leap)), 0 if assessment.at_rounding or out_of_reach(run) else limit


def is_met(run: Run, last_chance: bool = False) -> bool:
    """While points remain, the round before must bear this one out, so that a lucky small variance ends nothing."""
    if not ((report := run.report) and run.goal.has_tolerance):
        return False
    assessment = assess(run, report)
    if assessment.shortfall > 1 or assessment.doubts or last_chance:
        return assessment.shortfall <= 1 and not assessment.doubts
    if report.before is None or (report.estimate.statistical and report.estimate.n < 1024):
        return False
    fastest_fall = (report.before.estimate.n / report.estimate.n) ** 1.5 * report.estimate.statistical
    return not assess(run, report.before).shortfall * fastest_fall > 1.25


def _plan(run: Run, method: Method, planned: int) -> None:
    """Adapt for that budget, or for all that is left."""
    run.planned = planned and (planned if run.goal.has_tolerance and run.left >= 2 * planned else run.left)
    run.begun, run.sampler, run.report, run.pilots, run.planned_at = True, None, None, [], run.spent
    method.begin(run)


def _grow(run: Run, wanted: int, limit: int) -> Steps[None]:
    sampler, before = run.sampler, run.report and replace(run.report, before=None)
    yield from sampler.grow(run, wanted, limit)
    run.round = None
    if sampler.estimate is None:
        run.require(2 * run.left + 1)
    elif before and before.estimate.n == sampler.estimate.n:
        run.finished = run.goal
    else:
        run.report = Report(sampler.estimate.doubting(*sampler.doubts), run.method, True, before, sampler.transform)
        record(run, run.report)


def advance(run: Run, method: Method) -> Steps[None]:
    """One round, or one decision. The run is over once `run.finished` is its goal."""
    if not run.begun:
        _plan(run, method, method.first_plan(run.task))
    elif run.sampler is None:
        run.sampler = yield from method.learn(run)
    elif run.round:
        yield from _grow(run, run.round[0], min(run.round[1], run.sampler.spent + run.left))
    elif is_met(run):
        run.finished = run.goal
    else:
        if run.report and run.goal.has_tolerance:  # while a doubt lasts, a run with no budget has little left
            assessment = assess(run, run.report)
            run.doubted_at = (run.doubted_at or run.spent) if assessment.doubts or assessment.maybe_zero else None
        (wanted, limit), larger = next_round(run), SCHEDULE.outgrown * run.planned
        if run.report and limit and max(wanted, needed(run)) > larger > 0 and run.left > 2 * larger:
            _plan(run, method, larger)
        else:
            run.round = wanted, limit


def first_job(run: Run, method: Method) -> Job:
    while not (jobs := next(advance(run, method), None)):
        pass
    return jobs[0]
