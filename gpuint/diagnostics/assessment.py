"""What an estimate is worth: its interval, the doubts about it, and how far it is from the goal."""

import math
from dataclasses import dataclass

import numpy as np

from gpuint.compiler.primitives import Array
from gpuint.diagnostics.cross_checks import falls_short
from gpuint.diagnostics.minor_outputs import minor_outputs, set_aside, with_known_zeros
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


def _sizes(mean: Array, exponent: Array, form: Form) -> Array:
    """The parts of a complex output share its size."""
    if not form.complex:
        return np.abs(mean)
    other, its_exponent = (np.roll(each, form.outputs // 2, axis=-1) for each in (mean, exponent))
    return np.hypot(mean, scaled(other, its_exponent - exponent))


@np.errstate(all="ignore")
def tolerances(goal: Goal, mean: Array, exponent: Array, form: Form) -> Array:
    """For each output, in its units of 2^exponent."""
    return np.maximum(scaled(goal.absolute, -exponent), goal.relative * _sizes(mean, exponent, form))


@np.errstate(all="ignore")
def _against(run: Run, reading: Reading) -> tuple[Array, Array]:
    """Half the interval over the tolerance, and whether that is relative to what may be zero.

    The first row is for the outputs, and any others for the slots of histograms.
    """
    goal, integrand = run.goal, run.task.integrand
    relative, absolute = goal.relative, goal.absolute
    if goal.bins:
        rows: list[Array] = [np.broadcast_arrays(relative, absolute, reading.mean[0])[:2]]
        for (rtol, atol), (_, histogram) in zip(goal.bins, integrand.histograms, strict=True):
            free, own = np.full_like(rows[0], math.inf), np.broadcast_to([[rtol], [atol]], np.shape(rows[0]))
            free[0] = 0
            rows += [free, *[own if rtol or atol else free] * (histogram.slots - 2), free]
        relative, absolute = np.stack(rows, axis=1)
    counted = slice(None if goal.bins else 1)
    exponent, half = reading.exponent[counted], reading.quantile * reading.stderr[counted]
    size = _sizes(reading.mean[counted], exponent, integrand.form)
    ratios = np.where(half == 0, 0, half / np.maximum(scaled(absolute, -exponent), relative * size))
    return ratios, (size < 2 * half) & (absolute == 0)


def meets(run: Run, reading: Reading) -> bool:
    return bool((_against(run, reading)[0] <= 1).all())


def _look_further(
    run: Run, report: Report, stats: TailStats, reading: Reading, doubts: list[str]
) -> tuple[list[str], float, bool]:
    """Look past the sample. Returns the doubts that stand, a factor on the interval, and `topped`."""
    estimate, form, top = report.estimate, run.task.integrand.form, None
    long = 8 * estimate.n > min(run.goal.n or LONG_RUN, LONG_RUN)

    def may_be_last() -> bool:
        return long or meets(run, reading)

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
    estimate, stats, aside = set_aside(
        estimate, with_known_zeros(run.task, TailStats.of(estimate, form), estimate.n), form, minor, goal.absolute
    )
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
    ratios, maybe_zero = _against(run, reading)
    short = ~(ratios <= 1) & goal.has_tolerance
    return Assessment(
        reading,
        stats,
        shortfall=float(finite_or(ratios, math.inf).max()),
        doubts=(*estimate.unsettled, *doubts),
        lesser_doubts=(*reading.doubts, *lesser, *aside),
        maybe_zero=bool((short & maybe_zero).any()),
        at_rounding=bool(
            short.any()
            and not doubts
            and np.all((reading.stderr[0] < 1.2 * reading.floor)[short[0]])
            and not short[1:].any()
        ),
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
