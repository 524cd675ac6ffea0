"""The mass that lies nearer to a limit of a box than any float does. An adaptive method looks precise without it."""

import math
from contextlib import suppress

import numpy as np
from scipy.special import logsumexp

from gpuint.job import Task
from gpuint.maps.box import Box
from gpuint.points.unit import Unit
from gpuint.stats.reading import Reading

MAX_DIMENSION = 32
NEAR, FAR = 8, 128  # distances from the limit, in its own grain


def _log_mass_beyond(task: Task, box: Box) -> float:
    """Through the power of the distance that f follows between two points near each face."""
    grain = box.grain(task.dtype)
    side, axis = np.nonzero((grain > 0) & (grain < 1e-4))
    if not len(axis):
        return -math.inf
    distance = np.outer([NEAR, FAR], grain[side, axis])
    u = np.tile(np.random.default_rng(0).uniform(0.2, 0.8, box.dim), (2, len(axis), 1))
    u[:, np.arange(len(axis)), axis] = np.where(side, 1 - distance, distance)
    u = u.reshape(-1, box.dim).astype(task.dtype)
    near, far = task.log_size(box(Unit(u, 1 - u))).reshape(2, -1)
    power = np.minimum((near - far) / math.log(FAR / NEAR), 0.99)
    singular = np.isfinite(far) & (power > 0.2)
    masses = near + np.log(grain[side, axis] * NEAR**power * power / (1 - power))
    return float(logsumexp(masses[singular])) + box.log_volume() if singular.any() else -math.inf


def doubts_at_limits(task: Task, reading: Reading) -> list[str]:
    if not isinstance(task.domain, Box) or task.domain.dim > MAX_DIMENSION or task.integrand.density:
        return []
    beyond = -math.inf
    with np.errstate(all="ignore"), suppress(Exception):  # f need not work where no sample goes
        beyond = _log_mass_beyond(task, task.domain)
    if not beyond > reading.log_error():
        return []
    return [
        "f is singular at a limit, and more than the error lies nearer to it than any float does. "
        "Change variables so that the singularity is at a lower limit of 0, or is gone."
    ]
