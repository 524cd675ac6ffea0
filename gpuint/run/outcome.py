"""From the state of a run to its `Result`."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from gpuint.compiler.primitives import Array
from gpuint.diagnostics.assessment import Report
from gpuint.diagnostics.boundary_layers import doubts_of_layers
from gpuint.diagnostics.resolution import doubts_of_resolution
from gpuint.diagnostics.tails import describe
from gpuint.diagnostics.truncation import doubts_of_truncation
from gpuint.engines.fallback import EngineInfo
from gpuint.estimation.floats import scaled
from gpuint.estimation.histogram import FilledHistogram
from gpuint.estimation.reading import Form, Reading, read
from gpuint.maps.grid import Grid
from gpuint.methods.base import Run
from gpuint.result import Result, Round, frozen


def _whole(reading: Reading, form: Form, numbers: Array) -> Any:
    return frozen(form.join(reading.absolute(numbers[:1])[0]))


def round_of(run: Run, report: Report) -> Round:
    form = run.task.integrand.form
    reading = run.judge(report).reading if report.final else read(report.estimate, form, run.goal.confidence)
    return Round(
        run.spent, _whole(reading, form, reading.mean), _whole(reading, form, reading.stderr), not report.final
    )


def _logarithms(reading: Reading, form: Form) -> dict[str, Any]:
    parts = 1 + form.complex
    mean, stderr, exponent = (
        numbers[0].reshape(parts, *form.shape) for numbers in (reading.mean, reading.stderr, reading.exponent)
    )
    common = np.where((mean != 0) | (stderr != 0), exponent, exponent.min()).max(axis=0)
    mean, stderr = (scaled(numbers, np.minimum(exponent - common, 0)) for numbers in (mean, stderr))
    value = mean[0] + 1j * mean[1] if form.complex else mean[0]
    size = np.abs(value)
    error = np.where(size > 0, np.hypot.reduce(np.abs(mean) / size * stderr, axis=0), stderr.max(axis=0))
    ends = [np.log(np.maximum(size + side * reading.quantile * error, 0)) + common * math.log(2) for side in (-1, 0, 1)]
    return {
        "log_value": frozen(ends[1]),
        "log_stderr": frozen(np.where(size == 0, np.inf, error / size)),
        "log_interval": (frozen(ends[0]), frozen(ends[2])),
        "sign": frozen(np.where(size == 0, 0, value / size)),
    }


def _histograms(run: Run, reading: Reading) -> tuple[FilledHistogram, ...]:
    form, first, filled = run.task.integrand.form, 1, []
    values, errors = (form.join(reading.absolute(numbers)) for numbers in (reading.mean, reading.stderr))
    for _, histogram in run.task.integrand.histograms:
        last = first + histogram.slots - 1
        under, over = ((frozen(values[slot]), frozen(errors[slot])) for slot in (first, last))
        filled.append(
            FilledHistogram(
                frozen(histogram.edges), frozen(values[first + 1 : last]), frozen(errors[first + 1 : last]), under, over
            )
        )
        first = last + 1
    return tuple(filled)


def result_of(
    run: Run, report: Report, ran: EngineInfo, history: Sequence[Round], shortfall: str | None, seconds: float
) -> Result:
    """`shortfall` says why the run did not converge. It comes last among the warnings."""
    form, assessment, estimate = run.task.integrand.form, run.judge(report), report.estimate
    reading, doubts = assessment.reading, (*assessment.doubts, *assessment.lesser_doubts)
    failures = run.diagnoser.failures
    doubts += tuple(doubts_of_truncation(run.task, estimate, reading, run.method, run.tapered, failures))
    doubts = doubts or tuple(doubts_of_layers(run.task, report, reading, run.method, failures))
    doubts += tuple(doubts_of_resolution(run.task, report, reading, failures))
    doubts += failures.doubts()
    notes = [
        *run.notes,
        *(f"Not the fastest engine, because {reason}." for reason in ran.reasons),
        describe(estimate, form),
    ]
    if assessment.topped:
        notes.append("A climb from the largest value found that tail to level off. The interval allows for its top.")
    if estimate.nans:
        notes.append(f"{estimate.nans:,} of {estimate.n:,} values were NaN, and counted as zero.")
    with np.errstate(all="ignore"):
        half, errors = reading.quantile * reading.stderr, reading.absolute(reading.stderr[:1])[0]
        return Result(
            value=_whole(reading, form, reading.mean),
            stderr=_whole(reading, form, reading.stderr),
            interval=(_whole(reading, form, reading.mean - half), _whole(reading, form, reading.mean + half)),
            confidence=run.goal.confidence,
            **_logarithms(reading, form),
            cov=None if reading.correlation is None else frozen(reading.correlation * errors * errors[:, None]),
            converged=shortfall is None,
            reliable=not doubts,
            warnings=(*doubts, shortfall) if shortfall else doubts,
            n_evals=run.spent,
            method=run.method,
            device=ran.device,
            engine=ran.engine,
            seed=run.seed,
            seconds=seconds,
            history=tuple(history),
            grid=None if run.edges is None else Grid.on(run.task.domain, frozen(run.edges)),
            histograms=_histograms(run, reading),
            n_nan=estimate.nans,
            _notes=tuple(notes),
            _statistical=estimate.statistical,
        )
