"""A thin layer along a limit of a box, so thin that it lies between that limit and all the points.

1 + 1e8 exp(-1e9 x) has a tenth of a unit of mass within 1e-8 of 0. The check follows one line to each face.
"""

import math

import numpy as np

from gpuint.diagnostics.failures import checking
from gpuint.diagnostics.poles import MAX_DIMENSION, sides, toward
from gpuint.estimation.job import Task
from gpuint.estimation.reading import Reading
from gpuint.estimation.state import Report, Run
from gpuint.maps.base import Direct, Transform
from gpuint.maps.box import Box

STEPS, STRIDE = 16, 8.0  # on the way to a face; each is so many times nearer
SUDDEN = 4 * STRIDE  # from one step to the next, the change in f grows by less than a stride at any integrable pole


def _log_mass(task: Task, transform: Transform, nearest: float) -> float:
    """Of the largest layer past the `nearest` point: a sudden change in the weighted value, which then settles."""
    dim = transform.cube(task.domain)
    distances = np.outer(nearest * STRIDE ** (2 - np.arange(STEPS)), np.ones(2 * dim))
    logs = task.log_size(toward(task, transform, sides(dim)[: 2 * dim], distances)).reshape(distances.shape)
    changes = np.abs(np.diff(np.exp(logs - logs.max(axis=0)), axis=0))
    before, changes = np.maximum.accumulate(changes)[1:-1], changes[2:]
    layers = np.logical_or.accumulate(changes > SUDDEN * before) & (changes[-1] < 0.01 * changes)
    masses = np.log(changes * np.sqrt(distances[2:-1] * distances[3:])) + logs.max(axis=0)
    return float(masses.max(where=layers, initial=-math.inf)) + task.domain.log_volume()


def doubts_of_layers(run: Run, report: Report, reading: Reading) -> list[str]:
    task, method = run.task, report.method
    domain, integrand, n, mass = task.domain, task.integrand, report.estimate.n, -math.inf
    # Gauss's nodes crowd toward the limits. MISER's points may too, by any amount.
    transform, power = (
        (Direct(), 2 / domain.dim) if method == "quadrature" else (method != "miser" and report.transform, 1)
    )
    affordable = domain.dim <= MAX_DIMENSION and 2 * domain.dim * STEPS <= max(n // 32, 200)
    if transform and affordable and isinstance(domain, Box) and not (integrand.density or integrand.random):
        with checking(run, "thin layers"):
            mass = _log_mass(task, transform, min(float(n) ** -power, 0.01))
    # Cancellation, as in (1 - cos x) / x^2, makes a layer of its own, which does well to stay out of the estimate.
    cancelled = reading.log_size() + math.log(64 * math.sqrt(np.finfo(task.dtype).eps))
    if not mass > max(reading.log_error(), cancelled):
        return []
    return [
        "f changes suddenly in a thin layer along a limit, which the points missed and which holds more than the "
        "error. Split the domain near that limit, or change variables to widen the layer."
    ]
