"""The mass that no point can reach. A method can look precise without it.

Toward each face of the cube, x stops at last: within rounding of a limit, at the end of a table of quantiles, or at the
end of the floats. Beyond that, f keeps its last value, where it should have followed its trend.
That matters only where f grows nearly as fast as the measure falls, as (1 - x)^-0.9 does at 1, or exp(0.99 x) under a
gamma distribution.
"""

import math
from collections.abc import Hashable
from dataclasses import replace

import numpy as np

from gpuint.compiler.primitives import Array
from gpuint.diagnostics.failures import checking
from gpuint.estimation.estimate import Estimate
from gpuint.estimation.job import Task
from gpuint.estimation.probe import scattered
from gpuint.estimation.reading import Reading
from gpuint.estimation.state import Report, Run
from gpuint.maps.base import Sample
from gpuint.maps.box import Box
from gpuint.maps.marginals import Marginals
from gpuint.maps.normal import Gaussian
from gpuint.points.unit import near_sides

MAX_DIMENSION = 32
TREND = np.array([7 / 8, 3 / 4])  # the depths at which it is measured, over that at which x stops
_STOPS: dict[Hashable, tuple[Array, Array]] = {}  # of the first few domains: finding them is a tenth of a small call


def at_depths(task: Task, depths: Array, fine: bool = False) -> Sample:
    """For depths of shape (..., 2, d): the points with a share of exp(-depth) between them and each face."""
    dim = task.domain.dim
    faces, inside = np.stack([-np.eye(dim), np.eye(dim)]), scattered(0, 0.2, 0.8, dim)
    return task.domain(replace(near_sides(faces, np.exp(-depths)[..., None], inside, task.dtype), fine=fine))


def _stops(task: Task, fine: bool) -> tuple[Array, Array]:
    """For each face, (2, d): the depth at which x stops, by bisection, and whether that is short of the floats' end."""
    domain, floats = task.domain, np.finfo(task.dtype)
    deepest = -0.98 * math.log(floats.tiny)
    low, high = (np.full((2, domain.dim), depth) for depth in (0.1, deepest))
    end = at_depths(task, high, fine).x.reshape(2, domain.dim, -1)
    for _ in range(10):
        middle = np.sqrt(low * high)
        x = at_depths(task, middle, fine).x.reshape(end.shape)
        stopped = np.all(np.abs(x - end) <= floats.eps * np.abs(end), axis=2)
        low, high = np.where(stopped, low, middle), np.where(stopped, middle, high)
    if isinstance(domain, Marginals):  # an atom at a limit is all that lies there
        high[np.diagonal(end, axis1=1, axis2=2) == np.reshape(domain.bounds(), (2, -1))] = deepest
    return high, high < deepest


def stops_of(task: Task, fine: bool = False) -> tuple[Array, Array]:
    key = task.domain.fixed and (task.domain.key(), task.dtype, fine)
    found = _STOPS[key] if key in _STOPS else _stops(task, fine)
    if key and len(_STOPS) < 64:
        _STOPS[key] = found
    return found


def log_effects(task: Task, sample: Sample, estimate: Estimate, reading: Reading) -> Array:
    """Of each point's weighted value on the result. Under a density, f counts by its distance from the mean."""
    sizes = task.log_size(sample)
    if not task.integrand.density:
        return sizes
    terms, last = task.integrand(sample.x), estimate.components - 1
    values = np.exp(terms.log - terms.log[:, -1:]) * terms.factor
    apart = np.abs(values[:, : task.integrand.form.outputs] - reading.absolute(reading.mean[:1])).max(axis=1)
    return sizes + np.log(apart) - np.log(estimate.mean[last]) - math.log(2) * estimate.exponent[last]


def _log_mass_beyond(task: Task, estimate: Estimate, reading: Reading, fine: bool) -> float:
    """With f as a power of the share."""
    stops, early = stops_of(task, fine)
    depths = TREND[:, None, None] * stops
    near, far = log_effects(task, at_depths(task, depths, fine), estimate, reading).reshape(depths.shape)
    power = (near - far) / (depths[0] - depths[1])
    sound = early | (power < 1.0001)  # at the end of the floats, more is what cancellation leaves of f
    power = np.minimum(power, 0.9999)
    masses = near + power * (stops - depths[0]) - stops + np.log(np.abs(power / (1 - power)))
    return float(np.logaddexp.reduce(masses[sound & np.isfinite(masses)])) + task.domain.log_volume()


def doubts_of_truncation(run: Run, report: Report, reading: Reading) -> list[str]:
    domain, method, beyond = run.task.domain, report.method, -math.inf
    proposed = method in ("importance", "multichannel")
    # Even points show a heavy tail instead, unless a distribution piles its mass on a limit.
    at_risk = proposed or run.near_limits or method in ("vegas", "laplace", "lattice") or isinstance(domain, Marginals)
    own_map = not isinstance(domain, Gaussian) and (isinstance(domain, Box) or not proposed)
    if at_risk and own_map and domain.dim <= MAX_DIMENSION and method != "metropolis":
        with checking(run, "mass out of reach"):
            beyond = _log_mass_beyond(run.task, report.estimate, reading, fine=method == "lattice")
    if not beyond > max(reading.log_error(), reading.log_size() + math.log(64 * np.finfo(run.task.dtype).eps)):
        return []
    return [
        "f is singular at a limit or grows in a far tail, and more than the error lies beyond the reach of any point. "
        "Change variables to tame it, or to put it at a lower limit of 0; or integrate f times the density."
    ]
