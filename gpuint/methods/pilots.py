"""Choosing among samplers by pilot runs, whose points stay out of the estimate."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np

from gpuint.compiler.primitives import Array
from gpuint.diagnostics.assessment import Assessment, assess, record, tolerances
from gpuint.diagnostics.cross_checks import falls_short, outweighed
from gpuint.diagnostics.minor_outputs import minor_outputs
from gpuint.estimation.estimate import Estimate
from gpuint.estimation.floats import finite_or, within
from gpuint.estimation.samplers import Sampler, SobolSampler
from gpuint.estimation.state import Report, Run, Steps, together
from gpuint.maps.base import Transform


@dataclass(frozen=True)
class PilotRules:
    close: float = 2.5  # errors within this factor are not told apart by some 15 degrees of freedom
    doubted: float = 3.0  # the factor on an error that is in doubt
    lattice_share: int = 16  # of the plan, for a lattice's pilot to show its rate
    lattice_cost: float = 2.0  # the factor on its error, for its slower points
    hits: int = 8  # of a plain pilot, by which to tell if a grid has gone astray


RULES = PilotRules()
_WORST = 50  # of the logarithm of an error over the least


@dataclass(eq=False)
class Candidate:
    method: str
    label: str
    pilot: Sampler  # which goes on from plan to plan, so that a doubt once seen is kept
    edges: Array = None
    suspect: bool = False  # its pilot's error is in doubt, whatever the pilot shows

    @classmethod
    def sobol(cls, method: str, label: str, transform: Transform, edges: Array = None) -> "Candidate":
        return cls(method, label, SobolSampler(transform=transform), edges)

    @property
    def estimate(self) -> Estimate:
        assert self.pilot.estimate is not None
        return self.pilot.estimate

    def assessment(self, run: Run) -> Assessment:
        return assess(run, Report(self.estimate, self.method))

    def hits(self) -> float:
        return self.pilot.estimate.nonzero.max() if self.pilot.estimate else 0


def pilot_size(run: Run) -> int:
    return max(run.planned // 128, 512, min(run.planned // 32, 2048))


def run_pilots(run: Run, candidates: Sequence[Candidate], size: int, most: int) -> Steps[None]:
    """One round that brings each to about `size` evaluations, and spends at most `most` on any."""
    sizes = {each: max(size, run.planned // RULES.lattice_share * bool(each.pilot.lead)) for each in candidates}
    short = [each for each in candidates if 2 * each.pilot.spent < sizes[each]]
    yield from together(each.pilot.grow(run, sizes[each], each.pilot.spent + most) for each in short)
    if grown := [each for each in short if each.pilot.estimate]:
        for each in grown:
            each.pilot.estimate = each.estimate.but(origin=None)  # nothing climbs from a pilot
        record(run, *(Report(each.estimate, each.method) for each in grown))


def seek_hits(run: Run, candidate: Candidate) -> Steps[None]:
    for share in (160, 40, 10):
        if candidate.hits() < RULES.hits:
            yield from run_pilots(run, [candidate], run.planned // share, run.left // 4)


def _log_errors(run: Run, candidates: Sequence[Candidate], fair: Array) -> Array:
    """How far each is expected to be from the best fair one at the planned budget, in its worst component."""
    # Sobol points gain least on random ones where a map has already done most, but go on gaining as fast there.
    rows, best_rate = [], max(0.5 if each.pilot.lead else each.pilot.rate() for each in compress(candidates, fair))
    for each in candidates:
        reading, rate = each.assessment(run).reading, min(best_rate, 0.5 + 4 * (each.pilot.rate() - 0.5))
        rate = each.pilot.rate() + each.pilot.lead * (each.pilot.rate() - 0.5) if each.pilot.lead else rate
        error = np.maximum(reading.stderr[0] * min(each.pilot.spent / run.planned, 1) ** rate, reading.floor)
        rows.append(np.log(finite_or(error, 1e300) + 1e-300) + math.log(2) * reading.exponent[0])
    errors = np.array(rows)
    seen = np.array([each.estimate.nonzero[: errors.shape[1]] > 0 for each in candidates])[fair].all(axis=0)
    if not run.goal.has_tolerance:
        return within((errors - errors[fair].min(axis=0)).max(axis=1, where=seen, initial=0), 0, _WORST)
    # The outputs that are furthest from their tolerances decide when the run ends.
    reading, form = candidates[int(np.argmax(fair))].assessment(run).reading, run.task.integrand.form
    allowed = tolerances(run.goal, np.hypot(reading.mean[0], reading.stderr[0]), reading.exponent[0], form)
    errors -= np.log(within(allowed, 1e-300, 1e300)) + math.log(2) * reading.exponent[0]
    worst = errors.max(axis=1, where=seen, initial=-1e300)
    return within(worst - worst[fair].min(), 0, _WORST)


def ranked(run: Run, candidates: Sequence[Candidate]) -> list[tuple[float, str, Candidate]]:
    """The best first, each with the logarithm of its error over the least, and with what speaks against it.

    One that misses mass looks the most precise of all, so it comes last whatever its error.
    """
    others = run.pilots + [each.estimate for each in candidates]
    doubted = [bool(each.assessment(run).doubts) for each in candidates]
    counted = ~minor_outputs(run.goal, run.task.integrand.form, others)
    missing = np.array(
        [
            not each.hits()
            or falls_short(each.estimate, others, counted)
            or (doubt and outweighed(each.estimate, others, counted))
            for each, doubt in zip(candidates, doubted, strict=True)
        ]
    )
    errors, rows = _log_errors(run, candidates, ~missing | missing.all()), []
    for each, error, doubt, misses in zip(candidates, errors, doubted, missing, strict=True):
        faults = bool(each.pilot.doubts) + 2 * misses + 4 * (not each.hits())  # any of which outweighs any error
        error += math.log(RULES.doubted) * (doubt or each.suspect) + 2 * _WORST * faults
        error += math.log(RULES.lattice_cost) * bool(each.pilot.lead)
        flaw = "; it misses mass that another saw" if misses else "; in doubt" if doubt or each.pilot.doubts else ""
        rows.append((float(error), flaw, each))
    return sorted(rows, key=lambda row: row[0])


@dataclass(eq=False)
class Selection:
    """The candidates that are still close to the best, and the size of their next pilots."""

    close: list[Candidate]
    size: int = 0


def select_by_pilot(run: Run, selection: Selection) -> Steps[Sampler | None]:
    """One round of pilots. Once one is left, or longer pilots would not repay, a fresh sampler of the best."""
    count = len(selection.close)
    wanted = selection.size or pilot_size(run)
    size = min(wanted, max(run.left // (4 * count), 256))
    if count > 1 and 4 * size * count <= run.left:
        yield from run_pilots(run, selection.close, size, run.left // (2 * count))
        rows = ranked(run, [each for each in selection.close if each.pilot.estimate])
        for _, flaw, each in rows:
            reading = each.assessment(run).reading
            run.notes.append(f"Pilot of {each.label}: {reading.brief()} from {each.pilot.spent:,} evaluations{flaw}.")
        run.pilots = run.pilots + [each.estimate for _, _, each in rows]
        selection.close = [each for error, _, each in rows if error <= rows[0][0] + math.log(RULES.close)]
        selection.size = 4 * wanted
        if len(selection.close) > 1 and selection.size <= run.planned // 32:
            return None
    best, selection.close = selection.close[0], []
    run.method, run.edges = best.method, run.edges if best.edges is None else best.edges
    run.notes += [f"Chose {best.label}."] * bool(selection.size)
    return best.pilot.fresh(run.budget)
