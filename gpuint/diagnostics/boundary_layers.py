"""A thin layer along a limit of a box, so thin that it lies between that limit and all the points.

1 + 1e8 exp(-1e9 x) has a tenth of a unit of mass within 1e-8 of 0. The check follows one line to each face.
"""

import math
from typing import Any

import numpy as np

from gpuint.compiler.primitives import Array
from gpuint.diagnostics.failures import checking
from gpuint.diagnostics.poles import MAX_DIMENSION, sides, toward
from gpuint.estimation.reading import Reading
from gpuint.estimation.state import Report, Run
from gpuint.maps.base import Direct, Transform
from gpuint.maps.box import Box
from gpuint.maps.periodic import DoubleExponential

STEPS, STRIDE = 16, 8.0  # on the way to a face; each is so many times nearer
SUDDEN = 4 * STRIDE  # from one step to the next, the change in f grows by less than a stride at any integrable pole
LAYER = (
    "f changes suddenly in a thin layer along a limit, which the points missed and which holds more than the "
    "error. Split the domain near that limit, or change variables to widen the layer."
)


def lines(dim: int, nearest: Array) -> tuple[Array, Array]:
    """The faces, and the distances from them, (STEPS, faces), that lead past the `nearest` point."""
    return sides(dim)[: 2 * dim], np.outer(STRIDE ** (2 - np.arange(STEPS)), nearest * np.ones(2 * dim))


def log_masses(logs: Array, distances: Array) -> Array:
    """Of each line's largest layer: a sudden change in the weighted value, which then settles. Steps come first."""
    changes = np.abs(np.diff(np.exp(logs - logs.max(axis=0)), axis=0))
    before, changes = np.maximum.accumulate(changes)[1:-1], changes[2:]
    layers = np.logical_or.accumulate(changes > SUDDEN * before) & (changes[-1] < 0.01 * changes)
    masses = np.log(changes * np.sqrt(distances[2:-1] * distances[3:])) + logs.max(axis=0)
    return masses.max(axis=0, where=layers, initial=-math.inf)


def log_cancelled(dtype: np.dtype[Any]) -> float:
    """Cancellation, as in (1 - cos x) / x^2, makes a layer of up to this share, which does well to stay out."""
    return math.log(64 * math.sqrt(np.finfo(dtype).eps))


def layered_faces(run: Run, transform: Transform, nearest: Array, n: int, reading: Reading) -> Array:
    """For the lower and the upper face of each axis in turn: whether a layer nearer than `nearest` counts."""
    task, found = run.task, np.zeros(1, bool)
    domain, integrand = task.domain, task.integrand
    affordable = domain.dim <= MAX_DIMENSION and 2 * domain.dim * STEPS <= max(n // 32, 200)
    if n and affordable and isinstance(domain, Box) and not (integrand.density or integrand.random):
        with checking(run, "thin layers"):
            faces, distances = lines(transform.cube(domain), nearest)
            logs = task.log_size(toward(task, transform, faces, distances)).reshape(distances.shape)
            least = max(reading.log_error(), reading.log_size() + log_cancelled(task.dtype))
            found = log_masses(logs, distances) + domain.log_volume() > least
    return found


def doubts_of_layers(run: Run, report: Report, reading: Reading) -> list[str]:
    """Cubature looks for them itself. The points of MISER and of the tanh-sinh rule may come as near as they like."""
    n, ruled = report.estimate.n, not report.estimate.statistical
    transform, power = (Direct(), 2 / run.task.domain.dim) if ruled else (report.transform, 1)  # Gauss's nodes crowd
    if not transform or report.method in ("miser", "cubature") or isinstance(report.transform, DoubleExponential):
        return []
    return [LAYER] * bool(layered_faces(run, transform, min(max(n, 1) ** -power, 0.01), n, reading).any())
