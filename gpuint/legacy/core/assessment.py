"""What an estimate is worth: its interval, the doubts about it, and how far it is from the goal."""

import math
import weakref
from dataclasses import dataclass, field
from functools import lru_cache, partial

import numpy as np

from gpuint.compiler.primitives import Array
from gpuint.estimation.estimate import Estimate
from gpuint.estimation.floats import finite_or, scaled
from gpuint.estimation.job import Task
from gpuint.estimation.reading import Form, Reading, read
from gpuint.legacy.core.cross_checks import falls_short
from gpuint.legacy.core.failures import FailedChecks
from gpuint.legacy.core.poles import Poles
from gpuint.legacy.core.subset_simulation import looms, widening
from gpuint.legacy.core.tails import TailStats, diagnose, few_small_cells, luck, still_heavy
from gpuint.maps.base import Transform

LONG_RUN = 1 << 24  # evaluations, beside an eighth of which a climb takes little time


@dataclass(frozen=True)
class Goal:
    n: int | None
    rtol: float | None
    atol: float | None
    confidence: float
    hurried: bool = False  # there is a timeout, so estimates should come early and often

    @property
    def has_tolerance(self) -> bool:
        return self.rtol is not None or self.atol is not None


@dataclass(frozen=True)
class Report:
    estimate: Estimate
    final: bool = True  # False for a pilot, which may not end the run
    before: "Report | None" = None  # the same estimator's, one round earlier
    transform: Transform | None = field(default=None, compare=False)  # that all its points took


@dataclass(frozen=True)
class Assessment:
    reading: Reading
    shortfall: float  # half the interval over the tolerance, in the worst component
    doubts: tuple[str, ...]  # that more points may settle
    lesser_doubts: tuple[str, ...]
    maybe_zero: bool  # a component that the tolerance is relative to
    at_rounding: bool  # more points would not help
    topped: bool  # a tail that looks heavy was found to level off


def _against(goal: Goal, reading: Reading, form: Form) -> tuple[Array, Array]:
    size, exponent, half = np.abs(reading.mean[0]), reading.exponent[0], reading.quantile * reading.stderr[0]
    with np.errstate(all="ignore"):
        if form.complex:
            size = np.hypot(size, np.ldexp(np.roll(size, len(size) // 2), np.roll(exponent, len(size) // 2) - exponent))
        absolute = scaled(goal.atol or 0.0, -exponent)
        ratios = np.where(half == 0, 0, half / np.maximum(absolute, (goal.rtol or 0) * size))
    return ratios, (size < 2 * half) & (absolute == 0)


class Diagnoser:
    def __init__(self, task: Task) -> None:
        self.form = task.integrand.form
        self.remedy, self.failures = "", FailedChecks()
        self.witnesses: list[Estimate] = []  # of pilots, which the estimate must not fall short of
        # With no cycle, since reports hold their jobs' tables, which must not wait for the garbage collector.
        self.assessment = lru_cache(maxsize=8)(partial(Diagnoser._assess, weakref.proxy(self)))
        self._poles = Poles(task, self.failures)
        self._widening, self._looms = (lru_cache(maxsize=2)(partial(f, task, self.failures)) for f in (widening, looms))

    def _may_be_last(self, report: Report, goal: Goal, reading: Reading) -> bool:
        long = 8 * report.estimate.n > min(goal.n or LONG_RUN, LONG_RUN)
        return long or bool((_against(goal, reading, self.form)[0] <= 1).all())

    def _probe(
        self, report: Report, goal: Goal, stats: TailStats, reading: Reading, doubts: list[str]
    ) -> tuple[list[str], float, bool]:
        if not report.transform:
            return doubts, 0, False
        estimate, remedy = report.estimate, self.remedy
        may_climb, top = partial(self._may_be_last, report, goal, reading), None
        if doubts:
            only_the_tail = may_climb() and not diagnose(estimate, self.form, stats, remedy, topped=True)[0]
            if not (only_the_tail and (top := self._widening(estimate))):
                return doubts, 0, False
        pole = self._poles.along(report.transform, estimate.n, stats, reading)
        if doubts := pole.doubts(remedy):
            return doubts, 0, False
        if few_small_cells(stats) and may_climb() and self._looms(estimate):
            return [f"a few points lie at the foot of a high peak that the rest have missed. {remedy}"], 0, False
        return [], max(pole.error, top or 0), bool(top)

    def _assess(self, report: Report, goal: Goal) -> Assessment:
        estimate, form, remedy = report.estimate, self.form, self.remedy
        stats = TailStats.of(estimate, form)
        most_df, wider = stats.most_df(estimate.n), luck(estimate, stats)
        reading = read(estimate, form, goal.confidence, most_df, wider)
        doubts, lesser = diagnose(estimate, form, stats, remedy)
        if not doubts and report.before and still_heavy(stats) and self.assessment(report.before, goal).doubts:
            doubts.append(f"heavy tails: the variance may be infinite, and the interval too narrow. {remedy}")
        doubts, needed, topped = self._probe(report, goal, stats, reading, doubts)
        if needed > wider:
            reading = read(estimate, form, goal.confidence, most_df, needed)
        earlier = [report.before.estimate] if report.before and estimate.statistical else []
        if report.final and falls_short(estimate, self.witnesses + earlier):
            doubts.append(
                f"an earlier round saw more of the integral than the last: a peak may have been lost. {remedy}"
            )
        ratios, maybe_zero = _against(goal, reading, form)
        short = ~(ratios <= 1) & goal.has_tolerance
        return Assessment(
            reading,
            shortfall=float(finite_or(ratios, math.inf).max()),
            doubts=(*estimate.unsettled, *doubts),
            lesser_doubts=(*reading.doubts, *lesser),
            maybe_zero=bool((short & maybe_zero).any()),
            at_rounding=bool(short.any() and (reading.stderr[0] < 1.2 * reading.floor)[short].all() and not doubts),
            topped=topped and not doubts,
        )
