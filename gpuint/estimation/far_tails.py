"""Points so far out in a tail that f overflows there, or gives infinity times zero, though its mass has long ended.

Each such point is judged by itself, on the ray that leads to it from the middle of the domain's real coordinates. It
counts as zero only if the mass on that ray has become nil well before f fails, and stays so right up to there.
"""

import math
from dataclasses import replace

import numpy as np

from gpuint.backend import to_host
from gpuint.compiler.primitives import Array
from gpuint.errors import UNDEFINED
from gpuint.estimation.integrand import Terms
from gpuint.estimation.job import Task
from gpuint.estimation.probe import probe_points
from gpuint.maps.base import Sample

STEPS, ZOOMS = 32, 2  # on a ray; and times that as many more are taken within the step at which f fails
NEAREST = 1e-3  # to the middle
NIL = {8: 1e-14, 4: 1e-6}  # of the ray's largest mass, by the size of a float
FAR = 5.0  # the radius at which a tail begins, toward a finite limit or on a ray with no mass at all
MARGIN = 0.1  # of the radius at which f fails, over which the mass must be nil
CHUNK = 256  # points


def _log_masses(task: Task, ways: Array, log_radii: Array) -> Array:
    """For each factor in the radius, (rays, steps, m). It is NaN or infinity where f fails."""
    y = (ways[:, None] * np.exp(log_radii)[..., None]).reshape(-1, ways.shape[1])
    logs = task.log_sizes(task.domain.from_real(y.astype(task.dtype))).reshape(*log_radii.shape, -1)
    return logs + ways.shape[1] * log_radii[..., None]


def _leaves_the_floats(task: Task, ways: Array, log_radii: Array) -> bool:
    """Whether something in f overflows or underflows there. A logarithm or a root of a negative number does not."""
    met: list[str] = []
    sample = task.domain.from_real((ways * np.exp(log_radii)[:, None]).astype(task.dtype))
    with np.errstate(over="call", under="call", divide="call", call=lambda kind, _: met.append(kind)):
        try:
            task.integrand(sample.x)
        except UNDEFINED as error:
            return isinstance(error, ArithmeticError)
    return bool(met)


def _is_nil(task: Task, x: Array) -> Array:
    try:
        y = np.array([task.domain.to_real(point.astype(float)) for point in x])
    except ValueError:  # it has no real coordinates
        return np.zeros(len(x), bool)
    radii, rays = np.abs(y).max(axis=1), np.arange(len(x))
    is_nil = (radii > (FAR if np.isfinite(task.domain.bounds()).all() else NEAREST)) & (radii < np.inf)
    ways, radii = np.where(is_nil[:, None], y / radii[:, None], 1.0), np.where(is_nil, radii, 1.0)
    # These are closest near a radius of 1, and reach any float.
    steps = np.sinh(np.linspace(math.asinh(math.log(NEAREST)), np.arcsinh(np.log(radii) + 1e-3), STEPS, axis=1))
    seen_steps, seen_masses = [], []
    for _ in range(ZOOMS + 1):
        masses = _log_masses(task, ways, steps)
        sound = np.logical_and.accumulate((masses < np.inf).all(axis=2), axis=1)
        seen_steps.append(np.where(sound, steps, -np.inf))
        seen_masses.append(np.where(sound[..., None], masses, -np.inf))
        before, after = steps[rays, np.clip(sound.sum(axis=1) + np.array([[-1], [0]]), 0, STEPS - 1)]
        steps = np.linspace(before, after, STEPS, axis=1)
    steps, masses = np.concatenate(seen_steps, axis=1), np.concatenate(seen_masses, axis=1)
    frontier, top = steps.max(axis=1, keepdims=True), masses.max(axis=1)
    empty = (top == -np.inf).all(axis=1)  # as before a cut or a rare event, too
    is_nil &= frontier[:, 0] > math.log(NEAREST) + np.where(empty, math.log(FAR / NEAREST), 1)
    if (is_nil & empty).any() and not _leaves_the_floats(task, ways[is_nil & empty], after[is_nil & empty]):
        is_nil &= ~empty
    before = _log_masses(task, ways, np.maximum(frontier, math.log(NEAREST)) - MARGIN)[:, 0]
    last = np.maximum(masses.max(axis=1, where=(steps > frontier - MARGIN)[..., None], initial=-np.inf), before)
    return is_nil & (last <= top + math.log(NIL[task.dtype.itemsize])).all(axis=1)


def _forgiven(task: Task, x: Array, failed: Array) -> Array:
    """Of the points at which f has failed. It stops at one that is not, as that ends the run."""
    judge, rows = replace(task, integrand=replace(task.integrand, any_length=False)), np.flatnonzero(failed)
    forgiven = np.zeros(len(x), bool)
    for first in range(0, len(rows), CHUNK):
        chunk = rows[first : first + CHUNK]
        forgiven[chunk] = _is_nil(judge, x[chunk])
        if not forgiven[chunk].all():
            break
    if forgiven.any():
        task.forgave.set()
    return forgiven


def has_failed(terms: Terms) -> Array:
    """For each point, on the host."""
    return to_host(~np.all(terms.log_sizes(slice(None)) < np.inf, axis=1))


@np.errstate(all="ignore")
def forgiving_terms(task: Task, sample: Sample) -> Terms:
    """The integrand, with zero at such points."""
    x, counts = sample.x, np.True_ if sample.log_weight is None else to_host(sample.log_weight > -745)
    try:
        terms = task.integrand(np.copy(x))
        zero = _forgiven(task, to_host(x), failed & counts) if (failed := has_failed(terms)).any() else failed
    except ArithmeticError:  # as `math.exp` raises
        x = to_host(x)
        failed = ~(task.log_sizes(Sample(x.copy())) < np.inf).all(axis=1)
        if not (failed.any() and (zero := _forgiven(task, x, failed & counts) | (failed & ~counts))[failed].all()):
            raise
        inside = probe_points(task.domain, task.dtype)[0]
        terms = task.integrand(np.where(zero.reshape(-1, *[1] * len(task.domain.shape)), inside, x))
    if not zero.any():
        return terms
    factor, log = (
        None if part is None else np.where(zero[:, None], part.dtype.type(nothing), part)
        for part, nothing in ((terms.factor, 0), (terms.log, -np.inf))
    )
    return Terms(factor, log, terms.nans)
