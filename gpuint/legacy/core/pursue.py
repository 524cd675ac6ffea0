"""How large each round is, on the way to a budget or a tolerance."""

import math
from collections.abc import Callable
from dataclasses import replace

from gpuint.legacy.core.assessment import Report
from gpuint.legacy.core.base import MOST, Run, Steps
from gpuint.legacy.core.samplers import LEAST, Sampler

FIRST_ROUND = 1 << 12
FIRST_HORIZON = 1 << 17
LONG_ROUND = 1 << 24  # shorter rounds grow in leaps, since each costs a fixed time in Python


def _toward_budget(run: Run, sampler: Sampler) -> int:
    size = sampler.spent + run.left
    while True:
        smaller = size // (sampler.growth if size > LONG_ROUND or run.goal.hurried else 16)
        if smaller < max(1.5 * sampler.spent, 128 if run.goal.hurried else FIRST_ROUND):
            return size
        size = smaller


def needed(run: Run, sampler: Sampler, report: Report, boost: float = 0.0) -> float:
    assessment = run.judge(report)
    return sampler.spent * math.pow(min(max(assessment.shortfall, 1.0), 1e30), 1 / (sampler.rate() + boost))


def _toward_tolerance(run: Run, sampler: Sampler, report: Report) -> int:
    assessment = run.judge(report)
    wanted = 1.15 * needed(run, sampler, report, boost=0.3 * (sampler.rate() > 0.5))
    leap = sampler.growth if sampler.spent >= LONG_ROUND or run.goal.hurried else 16
    return int(min(max(wanted, sampler.spent * (4 if assessment.doubts else 1.5)), sampler.spent * leap))


def pursue(run: Run, sampler: Sampler, first: int = FIRST_ROUND, ceiling: float = math.inf) -> Steps[None]:
    run.require(LEAST)
    report: Report | None = None
    run.sampler = sampler
    while True:
        goal, limit = run.goal, sampler.spent + run.left
        if not goal.has_tolerance:
            wanted = limit = _toward_budget(run, sampler)
        elif report is None:
            wanted = min(first, 128) if goal.hurried else first
        else:
            assessment, wanted = run.judge(report), _toward_tolerance(run, sampler, report)
            run.mind_doubts(report)
            limit = sampler.spent + run.left
            long_enough = goal.n is None and run.spent >= run.patience >> 5 and run.doubted_at is None
            run.hopeless = long_enough and needed(run, sampler, report, boost=0.3 * (sampler.rate() > 0.55)) > MOST
            if run.hopeless or assessment.at_rounding:
                limit = 0
            elif max(wanted, needed(run, sampler, report)) > ceiling and run.left > 2 * ceiling:
                run.sampler = None
                return
        run.round = wanted, limit
        if (yield from sampler.grow(run, wanted, limit)) and sampler.estimate:
            before = report and replace(report, before=None)
            report = Report(sampler.estimate.doubting(*sampler.doubts), before=before, transform=sampler.transform)
            run.rate = sampler.rate()
            yield report
        elif report is None:
            run.require(2 * run.left)
        else:
            yield None


def adapt_and_pursue(run: Run, prepare: Callable[[int], Steps[Sampler]]) -> Steps[None]:
    horizon = FIRST_HORIZON
    while True:
        if not run.goal.has_tolerance or run.left < 2 * horizon:
            horizon = run.left
        start = run.spent
        run.horizon, run.started = horizon, start
        sampler = yield from prepare(horizon)
        # Training hides a heavy tail from any sample much smaller than its own, so none may end a run.
        trained = run.spent - start
        yield from pursue(run, sampler, max(FIRST_ROUND, horizon // 32, trained), 8 * horizon)
        horizon *= 8
