"""Points so far from zero, for their spread, that the floats between them are few.

The floor of the error allows for the rounding of f's values. This is the rounding of x, and of limits and means.
Rounding inside f, as in (x + 1e4) - 1e4, is seen by neither.
"""

import math
from dataclasses import replace

import numpy as np
from scipy.special import logsumexp

from gpuint.compiler.primitives import Array
from gpuint.diagnostics.assessment import meets
from gpuint.diagnostics.failures import checking
from gpuint.diagnostics.truncation import log_effects
from gpuint.estimation.estimate import Estimate
from gpuint.estimation.floats import finite_or
from gpuint.estimation.job import Task
from gpuint.estimation.probe import scattered
from gpuint.estimation.reading import Reading
from gpuint.estimation.state import Report, Run
from gpuint.maps.base import Direct, Transform
from gpuint.maps.box import Box
from gpuint.points.unit import Unit

POINTS, FEW = 64, 8
FAR = 256  # spreads from zero
SLIGHT = 1e-8  # of the result
STRIDE = 1 / 8  # of a spread: a move that long also finds a step in f


def _sizes(task: Task, x: Array) -> Array:
    """That x is rounded at. A box places it as its lower limit plus a distance."""
    if not isinstance(task.domain, Box):
        return np.abs(x)
    return np.maximum(np.abs(x), finite_or(x - task.domain.bounds()[0], 0))


def _log_shift(task: Task, transform: Transform, estimate: Estimate, reading: Reading) -> float:
    """Of the most that the result may move, if the far coordinates do by half the way to the next float."""
    u = scattered(0, 0.001, 0.999, POINTS, transform.cube(task.domain)).copy()
    few = transform(Unit(u[:FEW], 1 - u[:FEW]), task.domain).x
    if (
        _sizes(task, few.mean(axis=0)) < FAR / 4 * few.std(axis=0)
    ).all():  # all the points spread at least a third as much
        return -math.inf
    fine = transform(Unit(u, 1 - u), task.domain).x
    centre, spread = fine.mean(axis=0), (fine - fine[0]).std(axis=0)
    gap = np.spacing(_sizes(task, centre).astype(task.dtype))
    counts = (fine == np.rint(fine)).all(axis=0) & (gap <= 1) & (np.abs(centre) < 2**50)  # which are exact
    if not (far := (_sizes(task, centre) > FAR * spread) & (spread > 0) & ~counts).any():
        return -math.inf
    sample = transform(Unit(u.astype(task.dtype), (1 - u).astype(task.dtype)), task.domain)
    x, floats = sample.x, max(np.min(STRIDE * spread // gap, where=far, initial=math.inf), 1)
    moved = (x + far * floats * gap * np.where(x < centre, 1, -1)).astype(task.dtype)
    moved = np.where(np.ptp(x, axis=0) > 0, np.clip(moved, x.min(axis=0), x.max(axis=0)), moved)
    here, there = (log_effects(task, each, estimate, reading) for each in (sample, replace(sample, x=moved)))
    changes = np.maximum(here, there) + np.log(-np.expm1(-np.abs(here - there)))
    return float(logsumexp(changes[np.isfinite(changes)], b=0.5 / floats / POINTS)) + task.domain.log_volume()


def with_resolution(run: Run, report: Report, reading: Reading) -> tuple[Reading, list[str]]:
    """The error takes in a slight shift, where the tolerance has room for it. Any other is a doubt."""
    task, shift, transform = run.task, -math.inf, report.transform or Direct()
    if not (task.integrand.random or transform.odd(task.domain)):  # odd points are centred on zero
        with checking(run, "coarse points"):
            shift = _log_shift(task, transform, report.estimate, reading)
    if not shift > reading.log_error():
        return reading, []
    if shift < reading.log_size() + math.log(SLIGHT):
        with np.errstate(over="ignore"):
            stderr = np.hypot(reading.stderr, np.exp(shift - math.log(2) * reading.exponent[: len(reading.stderr)]))
        if meets(run, widened := replace(reading, stderr=stderr)) or not run.goal.has_tolerance:
            return widened, []
    wider = ', or pass dtype="float64"' if task.dtype == np.float32 else ""
    return reading, [
        f"x lies so far from zero or from a limit, for its spread, that rounding it to {task.dtype.name} may move the "
        f"result by more than the error. Integrate over its distance from a nearby point, in narrow limits{wider}."
    ]
