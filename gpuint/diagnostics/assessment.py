"""What an estimate is worth: its interval, the doubts about it, and how far it is from the goal."""

import math
from dataclasses import dataclass

import numpy as np

from gpuint.compiler.primitives import Array
from gpuint.diagnostics.cross_checks import falls_short
from gpuint.diagnostics.minor_outputs import minor_outputs, set_aside
from gpuint.diagnostics.poles import pole_along
from gpuint.diagnostics.subset_simulation import looms, widening
from gpuint.diagnostics.tails import TailStats, diagnose, few_small_cells, luck, still_heavy
from gpuint.estimation.floats import finite_or, scaled
from gpuint.estimation.reading import Form, Reading, read
from gpuint.estimation.state import Goal, Report, Run

LONG_RUN = 1 << 24  # evaluations, beside an eighth of which a climb takes little time


@dataclass(frozen=True)
class Assessment:
    reading: Reading
    stats: TailStats
    shortfall: float  # half the interval over the tolerance, in the worst component
    doubts: tuple[str, ...]  # that more points may settle
    lesser_doubts: tuple[str, ...]
    maybe_zero: bool  # a component that the tolerance is relative to
    at_rounding: bool  # more points would not help
    topped: bool  # a tail that looks heavy was found to level off


def tolerances(goal: Goal, mean: Array, exponent: Array, form: Form) -> Array:
    """For each output, in its units of 2^exponent. The parts of a complex one share its size."""
    size, half = np.abs(mean), len(mean) // 2
    with np.errstate(all="ignore"):
        if form.complex:
            size = np.hypot(size, scaled(np.roll(size, half), np.roll(exponent, half) - exponent))
        return np.maximum(scaled(goal.atol or 0.0, -exponent), (goal.rtol or 0) * size)


def _against(goal: Goal, reading: Reading, form: Form) -> tuple[Array, Array]:
    """For each output: half the interval over the tolerance, and whether that is relative to what may be zero."""
    allowed, half = tolerances(goal, reading.mean[0], reading.exponent[0], form), reading.quantile * reading.stderr[0]
    with np.errstate(all="ignore"):
        ratios = np.where(half == 0, 0, half / allowed)
    return ratios, (allowed < 2 * half * (goal.rtol or 0)) & (not goal.atol)


def meets(goal: Goal, reading: Reading, form: Form) -> bool:
    return bool((_against(goal, reading, form)[0] <= 1).all())


def _look_further(
    run: Run, report: Report, stats: TailStats, reading: Reading, doubts: list[str]
) -> tuple[list[str], float, bool]:
    """Look past the sample. Returns the doubts that stand, a factor on the interval, and `topped`."""
    estimate, form, top = report.estimate, run.task.integrand.form, None
    long = 8 * estimate.n > min(run.goal.n or LONG_RUN, LONG_RUN)

    def may_be_last() -> bool:
        return long or meets(run.goal, reading, form)

    if not (report.transform and estimate.statistical):
        return doubts, 0, False
    if doubts:
        only_the_tail = may_be_last() and not diagnose(estimate, form, stats, run.remedy, topped=True)[0]
        if not (only_the_tail and (top := widening(run, estimate, stats))):
            return doubts, 0, False
    pole = pole_along(run, report.transform, estimate.n, stats, reading)
    if doubts := pole.doubts(run.remedy):
        return doubts, 0, False
    if few_small_cells(stats) and may_be_last() and looms(run, estimate, stats):
        return [f"a few points lie at the foot of a high peak that the rest have missed. {run.remedy}"], 0, False
    return [], max(pole.error, top or 0), bool(top)


def _assess(run: Run, report: Report) -> Assessment:
    estimate, form, goal, remedy = report.estimate, run.task.integrand.form, run.goal, run.remedy
    earlier = [report.before.estimate] if report.before and estimate.statistical else []
    witnesses = run.pilots + earlier if report.final else []
    minor = minor_outputs(goal, form, [estimate, *witnesses]) & estimate.statistical
    estimate, stats, aside = set_aside(estimate, TailStats.of(estimate, form), form, minor, goal.atol or 0)
    most_df, wider = stats.most_df(estimate.n), luck(estimate, stats)
    reading = read(estimate, form, goal.confidence, most_df, wider)
    doubts, lesser = diagnose(estimate, form, stats, remedy)
    if not doubts and report.before and still_heavy(stats) and assess(run, report.before).doubts:
        doubts.append(f"heavy tails: the variance may be infinite, and the interval too narrow. {remedy}")
    doubts, needed, topped = _look_further(run, report, stats, reading, doubts)
    if needed > wider:
        reading = read(estimate, form, goal.confidence, most_df, needed)
    if falls_short(estimate, witnesses, ~minor):
        doubts.append(f"an earlier round saw more of the integral than the last: a peak may have been lost. {remedy}")
    ratios, maybe_zero = _against(goal, reading, form)
    short = ~(ratios <= 1) & goal.has_tolerance
    return Assessment(
        reading,
        stats,
        shortfall=float(finite_or(ratios, math.inf).max()),
        doubts=(*estimate.unsettled, *doubts),
        lesser_doubts=(*reading.doubts, *lesser, *aside),
        maybe_zero=bool((short & maybe_zero).any()),
        at_rounding=bool(short.any() and (reading.stderr[0] < 1.2 * reading.floor)[short].all() and not doubts),
        topped=topped and not doubts,
    )


def assess(run: Run, report: Report) -> Assessment:
    """It follows from the state alone, so it is the same in a run that was resumed."""
    known, key = run.assessed.setdefault(report.estimate, {}), (report.final, report.before is None)
    if key not in known:
        known[key] = _assess(run, report)
    assessment: Assessment = known[key]
    return assessment


def record(run: Run, *reports: Report) -> None:
    """Those of one round, in case the run is cut short. The first goes into the history."""
    first, form = reports[0], run.task.integrand.form
    run.interim = [*(each for each in run.interim if each.final and not first.final), *reports]
    decides = first.final and run.goal.has_tolerance  # any other is assessed only if something comes to rest on it
    reading = assess(run, first).reading if decides else read(first.estimate, form, run.goal.confidence)
    run.history.append(
        (run.spent, reading.whole(reading.mean, form), reading.whole(reading.stderr, form), not first.final)
    )
