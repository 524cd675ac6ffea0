"""How far the tanh-sinh rule goes toward each face: until its terms are nil, or f or the floats give out."""

import math

import numpy as np

from gpuint.compiler.primitives import Array
from gpuint.diagnostics.truncation import TREND, at_depths, stops_of
from gpuint.estimation.floats import finite_or
from gpuint.estimation.state import Run
from gpuint.maps.periodic import DoubleExponential

STEPS = 24  # toward each face
LEAST_REACH = 3.1  # of t, which leaves a share of 1e-15 to an f that is bounded


def evaluations(dim: int) -> int:
    return 2 * dim * (STEPS + len(TREND))


def _log_sizes(run: Run, depths: Array) -> Array:
    """Of each output, after the axes of `depths`."""
    run.spent += depths.size
    return run.task.log_sizes(at_depths(run.task, depths, fine=True)).reshape(*depths.shape, -1)


@np.errstate(all="ignore")
def tanh_sinh_map(run: Run) -> tuple[DoubleExponential, Array]:
    """The map, and the logarithm of each output's mass beyond its reach, if f goes on there as a power."""
    task, floats = run.task, np.finfo(run.task.dtype)
    t = np.linspace(1, math.asinh(-0.98 * math.log(floats.tiny) / math.pi), STEPS)[:, None, None]
    depths = np.broadcast_to(math.pi * np.sinh(t), (STEPS, 2, task.domain.dim))
    terms = _log_sizes(run, depths) + (np.log(np.cosh(t)) - depths)[..., None]
    defined = np.logical_and.accumulate((terms < np.inf).all(axis=3))
    terms[~defined] = -np.inf
    matters = (terms > terms.max(axis=(0, 1, 2)) + math.log(floats.eps)).any(axis=3) | (t < LEAST_REACH)
    last = np.minimum(STEPS - np.argmax(matters[::-1], axis=0), np.maximum(defined.sum(axis=0) - 1, 0))
    ends = t.ravel()[last]
    stops = np.minimum(math.pi * np.sinh(ends), stops_of(task, fine=True)[0])
    (near, far), stops = _log_sizes(run, TREND[:, None, None] * stops), stops[..., None]
    power = (near - far) / (TREND[0] - TREND[1]) / stops
    beyond = finite_or(near + (power * (1 - TREND[0]) - 1) * stops + np.log(2 / np.maximum(1 - power, 1e-4)), -np.inf)
    low, high = ends.astype(task.dtype)
    return DoubleExponential(-low, high), np.logaddexp.reduce(beyond, axis=(0, 1)) + task.domain.log_volume()
