"""How large each round is, on the way to a budget or a tolerance."""

import math
from collections.abc import Callable
from dataclasses import replace

from gpuint.diagnostics.assessment import Report
from gpuint.methods.base import MOST, Run, Steps
from gpuint.methods.samplers import LEAST, Sampler

FIRST_ROUND = 1 << 12
FIRST_HORIZON = 1 << 17
LONG_ROUND = 1 << 24  # shorter rounds grow in leaps, since each costs a fixed time in Python


def _toward_budget(run: Run, sampler: Sampler) -> int:
    """Rounds are counted back from the budget, so that the last one ends on it."""
    size = sampler.spent + run.left
    while True:
        smaller = size // (sampler.growth if size > LONG_ROUND or run.goal.hurried else 16)
        if smaller < max(1.5 * sampler.spent, 128 if run.goal.hurried else FIRST_ROUND):
            return size
        size = smaller


def needed(run: Run, sampler: Sampler, report: Report, boost: float = 0.0) -> float:
    """The evaluations at which the sampler is expected to meet the tolerance, if its rate were higher by `boost`."""
    assessment = run.judge(report)
    return sampler.spent * math.pow(min(max(assessment.shortfall, 1.0), 1e30), 1 / (sampler.rate() + boost))


def _toward_tolerance(run: Run, sampler: Sampler, report: Report) -> int:
    assessment = run.judge(report)
    wanted = 1.15 * needed(run, sampler, report, boost=0.3 * (sampler.rate() > 0.5))
    leap = sampler.growth if sampler.spent >= LONG_ROUND or run.goal.hurried else 16
    return int(min(max(wanted, sampler.spent * (4 if assessment.doubts else 1.5)), sampler.spent * leap))


def pursue(run: Run, sampler: Sampler, first: int = FIRST_ROUND, ceiling: float = math.inf) -> Steps[None]:
    """Refine the sampler for as long as the driver asks. Returns only if it would need more than `ceiling`."""
    run.require(LEAST)
    report: Report | None = None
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
                return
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
    """`prepare(horizon)` trains for a run of that many evaluations. With a tolerance the length is not known
    beforehand, so the horizon starts short, and grows whenever the sampler proves to need far more."""
    horizon = FIRST_HORIZON
    while True:
        if not run.goal.has_tolerance or run.left < 2 * horizon:
            horizon = run.left
        start = run.spent
        sampler = yield from prepare(horizon)
        # Training hides a heavy tail from any sample much smaller than its own, so none may end a run.
        trained = run.spent - start if run.edition > 1 else 0
        yield from pursue(run, sampler, max(FIRST_ROUND, horizon // 32, trained), 8 * horizon)
        horizon *= 8
