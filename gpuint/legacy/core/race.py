"""Choosing among samplers by pilot runs, whose points stay out of the estimate."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np

from gpuint.compiler.primitives import Array
from gpuint.estimation.estimate import Estimate
from gpuint.estimation.floats import finite_or, within
from gpuint.legacy.core.assessment import Report
from gpuint.legacy.core.base import Run, Steps
from gpuint.legacy.core.cross_checks import falls_short, outweighed
from gpuint.legacy.core.samplers import Sampler, SobolSampler, replicates_for
from gpuint.maps.base import Transform

SCOUTED = 8  # hits
GAIN = 12  # of Sobol points on a smooth f


@dataclass
class Contender:
    method: str
    label: str
    sampler: Callable[[int | None], Sampler]  # a fresh one, for a budget
    edges: Array = None
    for_rough: bool = False  # cannot win where Sobol points gain much on random ones
    handicap: float = 1.0  # by which its pilot's error is multiplied
    trial: Sampler | None = None  # a pilot that goes on from race to race, so that a doubt once seen is kept

    @classmethod
    def sobol(
        cls, method: str, label: str, transform: Transform, antithetic: bool = False, edges: Array = None
    ) -> "Contender":
        return cls(method, label, lambda n: SobolSampler(transform, replicates_for(n), antithetic), edges)

    def warm_up(self, run: Run, size: int, most: int) -> Steps[None]:
        self.trial = self.trial or self.sampler(None)
        if 2 * self.trial.spent < size:
            yield from self.trial.grow(run, size, self.trial.spent + most)

    def hits(self) -> float:
        return self.trial.estimate.nonzero.max() if self.trial and self.trial.estimate else 0

    def scout(self, run: Run, horizon: int) -> Steps[None]:
        for share in (160, 40, 10):
            if self.hits() < SCOUTED:
                yield from self.warm_up(run, horizon // share, run.left // 4)


def first_lap(run: Run, horizon: int) -> int:
    return max(horizon // 128, 512, min(horizon // 32, 2048))


def _log_errors(run: Run, trials: Sequence[Sampler], reports: Sequence[Report], length: float, missing: Array) -> Array:
    # Sobol points gain least on random ones where a map has already done most, but go on gaining as fast there.
    rows, best_rate = [], max(trial.rate() for trial in trials)
    for trial, report in zip(trials, reports, strict=True):
        reading = run.judge(report).reading
        rate = min(best_rate, trial.rate() + 3 * (trial.rate() - 0.5))
        error = np.maximum(reading.stderr[0] * min(trial.spent / length, 1) ** rate, reading.floor)
        rows.append(np.log(finite_or(error, 1e300) + 1e-300) + math.log(2) * reading.exponent[0])
    fair = ~missing | missing.all()  # one that misses mass looks the most precise of all
    seen = np.all([r.estimate.nonzero[: len(rows[0])] > 0 for r in compress(reports, fair)], axis=0)
    best = np.min(np.array(rows)[fair], axis=0)
    behind = (np.array(rows) - best)[:, seen]
    return within(behind.max(axis=1), 0, 50) if seen.any() else np.zeros(len(rows))


def smooth(run: Run, estimate: Estimate | None, gain: Array = GAIN) -> bool:
    if estimate is None or estimate.replicates is None or run.judge(Report(estimate, final=False)).doubts:
        return False
    return bool((estimate.scatter > gain * estimate.variance[: estimate.components]).all())


def efficient(run: Run, estimate: Estimate | None, share: float) -> bool:
    if estimate is None or run.judge(Report(estimate, final=False)).doubts:
        return False
    return bool((estimate.effective() > share * estimate.n).all())


def race(
    run: Run, contenders: Sequence[Contender], horizon: int, witnesses: Sequence[Estimate] = ()
) -> Steps[tuple[Sampler, Estimate | None]]:
    field = [(contender, contender.trial or contender.sampler(None)) for contender in contenders]
    witnesses, size, best = list(witnesses), first_lap(run, horizon), field[0][1].estimate if len(field) == 1 else None
    while size > 256 and 4 * size * len(field) > run.left:
        size //= 2
    while len(field) > 1 and 4 * size * len(field) <= run.left:
        for contender, trial in field:
            most = run.left // (2 * len(field))
            if contender.trial:
                yield from contender.warm_up(run, size, most)
            elif not (contender.for_rough and any(smooth(run, other.estimate) for _, other in field)):
                yield from trial.grow(run, size, trial.spent + most)
        field = [(contender, trial) for contender, trial in field if trial.estimate] or field[:1]
        reports = [Report(trial.estimate, final=False) for _, trial in field if trial.estimate]
        if not reports:
            break
        witnesses += [report.estimate for report in reports]
        missing = np.array([falls_short(r.estimate, witnesses) or not r.estimate.nonzero.any() for r in reports])
        missing |= [bool(run.judge(r).doubts) and outweighed(r.estimate, witnesses) for r in reports]
        scores = _log_errors(run, [trial for _, trial in field], reports, horizon, missing)
        for i, ((contender, trial), report) in enumerate(zip(field, reports, strict=True)):
            assessment = run.judge(report)
            doubt = "; in doubt" if assessment.doubts or trial.doubts else ""
            note = "; it misses mass that another saw" if missing[i] else doubt
            run.notes.append(
                f"Pilot of {contender.label}: {assessment.reading.brief()} from {trial.spent:,} evaluations{note}."
            )
            scores[i] += 1000 * missing[i] + 100 * bool(trial.doubts) + math.log(contender.handicap)
            scores[i] += 1000 * (not report.estimate.nonzero.any())
            scores[i] += bool(assessment.doubts) * (0.3 if contender.for_rough else 1.3)
        order = np.argsort(scores, kind="stable")
        yield reports[order[0]]
        best = reports[order[0]].estimate if scores.min() < 100 else None
        field = [field[i] for i in order if scores[i] <= scores.min() + math.log(2.5)]
        if (size := size * 4) > horizon // 32:
            break
    winner = field[0][0]
    run.method, run.edges = winner.method, run.edges if winner.edges is None else winner.edges
    if len(contenders) > 1:
        run.notes.append(f"Chose {winner.label}.")
    sampler = winner.sampler(None if run.goal.n is None else run.left)
    run.diagnoser.witnesses = witnesses
    return sampler, best
