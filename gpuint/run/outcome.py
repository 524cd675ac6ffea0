"""From the state of a run to its `Result`."""

import math
import time
from collections.abc import Iterator
from dataclasses import replace
from functools import reduce

import numpy as np

from gpuint.diagnostics.assessment import assess
from gpuint.diagnostics.boundary_layers import doubts_of_layers
from gpuint.diagnostics.resolution import with_resolution
from gpuint.diagnostics.tails import describe
from gpuint.diagnostics.truncation import doubts_of_truncation
from gpuint.engines.fallback import MENDED, EngineInfo
from gpuint.engines.payoff import UNREPAID
from gpuint.estimation.histogram import FilledHistogram
from gpuint.estimation.reading import MAX_COV, Reading, spreads_of
from gpuint.estimation.state import MOST, Report, Run
from gpuint.maps.grid import Grid
from gpuint.numbers.fields import frozen, numbers_of
from gpuint.result import Result, Round
from gpuint.run.schedule import is_met, out_of_reach


def engine_of(run: Run) -> EngineInfo:
    """The one that did the most, with the reasons of all."""
    infos = [info for _, info in sorted(run.engines.values(), key=lambda pair: (pair[0], pair[1].engine))]
    return reduce(lambda earlier, info: info.after(earlier), infos) if infos else EngineInfo("arrays", "cpu")


def _notes_on_engine(run: Run, ran: EngineInfo) -> Iterator[str]:
    compiled = ran.engine == "compiled"
    for reason in ran.reasons:
        if reason != MENDED and not (compiled and reason in UNREPAID):
            yield f"Not the fastest engine, because {reason}."
    if compiled and any(reason in UNREPAID for reason in ran.reasons):
        yield f"NumPy did {run.engines['arrays'][0]:,} of the evaluations, in jobs too short to repay a kernel."
    if MENDED in ran.reasons:
        yield "The kernel left some points to NumPy, which computed those around them too."
    if ran.forgave:
        yield "f overflowed or was NaN at some points far out in a tail, where its mass had ended. They count as zero."
    if ran.small:
        yield "Each job was too small to repay the GPU, and ran on the CPU."


def why_short(run: Run) -> str | None:
    """Of a run that has ended by itself: why it did not meet its tolerance, or None."""
    if not (run.goal.has_tolerance and run.report) or is_met(run, last_chance=True):
        return None
    assessment, start = assess(run, run.report), f"the tolerance was not met after {run.spent:,} evaluations"
    if assessment.doubts:
        return f"{start}, as the interval is still in doubt. Pass a larger n to go on."
    if assessment.maybe_zero:
        return f"{start}: the value may be zero, and then no rtol can be met. Pass atol."
    interval = "the widest interval, of the outputs and bins," if run.goal.bins else "the interval"
    start += f": {interval} is {assessment.shortfall:.2g} times too wide"
    if assessment.at_rounding:
        return f"{start}, and that is the rounding of {run.task.dtype.name}. Loosen the tolerance."
    if out_of_reach(run):
        remedy = "Loosen it, or try another method." if run.task.summed else "Loosen it."
        return f"{start}, and 2^{math.log2(MOST):.0f} would not be enough. {remedy}"
    return f"{start}. Raise n, or loosen it."


def _histograms(run: Run, reading: Reading) -> tuple[FilledHistogram, ...]:
    form, first, filled = run.task.integrand.form, 1, []
    values, errors = (form.join(reading.absolute(numbers)) for numbers in (reading.mean, reading.stderr))
    for _, histogram in run.task.integrand.histograms:
        last = first + histogram.slots - 1
        under, over = ((frozen(values[slot]), frozen(errors[slot])) for slot in (first, last))
        inside = [frozen(each[first + 1 : last].reshape(*histogram.shape, *form.shape)) for each in (values, errors)]
        edges = tuple(map(frozen, histogram.axes))
        filled.append(FilledHistogram(edges if edges[1:] else edges[0], inside[0], inside[1], under, over))
        first = last + 1
    return tuple(filled)


def result_of(run: Run, report: Report, shortfall: str | None, began: float) -> Result:
    """`shortfall` says why the run did not converge. It comes last among the warnings."""
    form, assessment, estimate, ran = run.task.integrand.form, assess(run, report), report.estimate, engine_of(run)
    reading, doubts = assessment.reading, (*run.doubts, *assessment.doubts, *assessment.lesser_doubts)
    if run.task.summed:
        doubts += tuple(doubts_of_truncation(run, report, reading))
        doubts = doubts or tuple(doubts_of_layers(run, report, reading))
        reading, coarse = with_resolution(run, report, reading)
        doubts += tuple(coarse)
    doubts += tuple(run.failures.values())
    notes = [*run.notes, *_notes_on_engine(run, ran), describe(estimate, assessment.stats)]
    if assessment.topped:
        notes.append("A climb from the largest value found that tail to level off. The interval allows for its top.")
    if estimate.nans:
        notes.append(f"{estimate.nans:,} of {estimate.n:,} values were NaN, and counted as zero.")
    spreads = spreads_of(estimate, form, reading)
    if spreads is not None and reading.correlation is None and form.outputs <= MAX_COV:
        np.fill_diagonal(correlation := spreads.T @ spreads, 1)
        reading = replace(reading, correlation=correlation)
    with np.errstate(all="ignore"):
        return Result(
            **numbers_of(reading, form),
            confidence=run.goal.confidence,
            converged=shortfall is None,
            reliable=not doubts,
            warnings=(*doubts, shortfall) if shortfall else doubts,
            n_evals=run.spent,
            method=report.method,
            device=ran.device,
            engine=ran.engine,
            seed=run.seed,
            seconds=time.perf_counter() - began,
            history=tuple(Round(n, frozen(value), frozen(error), pilot) for n, value, error, pilot in run.history),
            grid=None if run.edges is None else Grid.on(run.task.domain, frozen(run.edges)),
            histograms=_histograms(run, reading),
            n_nan=estimate.nans,
            _notes=tuple(notes),
            _statistical=estimate.statistical,
            _by_logarithm=run.task.integrand.log,
            _spreads=spreads,
        )
