"""The mass that lies nearer to a limit than any float does. A method can look precise without it."""

import math
from contextlib import suppress

import numpy as np
from scipy.special import logsumexp

from gpuint.compiler.primitives import Array
from gpuint.job import Task
from gpuint.maps.base import Sample
from gpuint.maps.box import Box
from gpuint.maps.marginals import Marginals
from gpuint.points.unit import Unit
from gpuint.stats.reading import Reading

MAX_DIMENSION = 32
FLOATS = np.array([1, 8, 128])  # from a limit: to the last point that can be sampled, and to two that show f's trend


def _with_one_axis_set(inside: Array, axis: Array, values: Array) -> Array:
    """A copy of a point for each of the values, (2, k), with that value on its axis."""
    points = np.tile(inside, (*values.shape, 1))
    points[:, np.arange(len(axis)), axis] = values
    return points.reshape(-1, len(inside))


def _in_box(task: Task, box: Box, inside: Array) -> tuple[Array, Sample]:
    """The shares of the measure that lie within `FLOATS` of some limits, (3, k), and points at the further two."""
    grain = box.grain(task.dtype)
    side, axis = np.nonzero((grain > 0) & (grain < 1e-4))
    shares = np.outer(FLOATS, grain[side, axis])
    u = _with_one_axis_set(inside, axis, np.where(side, 1 - shares[1:], shares[1:]))
    return shares, box(Unit(u, 1 - u))


def _in_marginals(task: Task, law: Marginals, inside: Array) -> tuple[Array, Sample]:
    """As `_in_box`. A density with a pole, such as a beta's, can put a large share within one float."""
    ends = np.reshape(law.bounds(), (2, -1)).astype(task.dtype)
    side, axis = np.nonzero(np.isfinite(ends) & ~np.array(law.discrete()))
    x = ends[side, axis] + np.outer(FLOATS, np.abs(np.spacing(ends[side, axis])) * (1 - 2 * side))
    laws = [law.marginals[k] for k in axis.tolist()]
    shares = [each.sf(at) if upper else each.cdf(at) for each, upper, at in zip(laws, side, x.T, strict=True)]
    points = _with_one_axis_set(law(Unit(inside[None], 1 - inside[None])).x.ravel(), axis, x[1:])
    return np.reshape(shares, (-1, 3)).T, Sample(points.reshape(-1, *law.shape))


def _log_mass_beyond(task: Task, shares: Array, sample: Sample) -> float:
    """Through the power of the share that f follows between the two points near each limit."""
    if not shares.size:
        return -math.inf
    last, near, far = np.log(shares)
    high, low = task.log_size(sample).reshape(2, -1)
    power = np.minimum((high - low) / (far - near), 0.99)
    masses = high + power * (near - last) + last + np.log(np.abs(power / (1 - power)))
    return float(logsumexp(np.where(np.isfinite(masses), masses, -np.inf))) + task.domain.log_volume()


def doubts_at_limits(task: Task, reading: Reading, even: bool) -> list[str]:
    """In a box, `even` points show a heavy tail instead."""
    domain, beyond = task.domain, -math.inf
    if domain.dim > MAX_DIMENSION or task.integrand.density:
        return []
    inside = np.random.default_rng(0).uniform(0.2, 0.8, domain.dim).astype(task.dtype)
    with np.errstate(all="ignore"), suppress(Exception):  # f need not work where no sample goes
        if isinstance(domain, Box) and not even:
            beyond = _log_mass_beyond(task, *_in_box(task, domain, inside))
        elif isinstance(domain, Marginals) and np.isfinite(domain.bounds()).any() and not task.integrand.random:
            beyond = _log_mass_beyond(task, *_in_marginals(task, domain, inside))
    if not beyond > reading.log_error():
        return []
    return [
        "f is singular at a limit, and more than the error lies nearer to it than any float does. "
        "Change variables so that the singularity is gone, or at a lower limit of 0 in a box."
    ]
