"""The integrand at a few points that a method chooses, outside any job."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtr, ndtri

from gpuint.compiler.primitives import Array
from gpuint.errors import UNDEFINED
from gpuint.estimation.far_tails import forgiving_terms
from gpuint.estimation.job import Flag
from gpuint.estimation.plan import weigh
from gpuint.estimation.probe import scattered
from gpuint.estimation.state import Run
from gpuint.maps.base import Sample, Transform
from gpuint.points.unit import Unit


class OverBudget(Exception):
    """The evaluations set aside for a search are used up."""


def random_unit(run: Run, count: int, dim: int) -> Unit:
    u = (run.words(count * dim).reshape(count, dim) + 0.5) / 2**32
    return Unit(u, 1 - u)


def random_normals(run: Run, count: int) -> Array:
    return ndtri(random_unit(run, count, run.task.domain.dim).u)


def log_size(run: Run, sample: Sample) -> Array:
    sizes = run.task.log_size(sample)
    run.spent += len(sizes)
    return sizes


def plain_values(run: Run, x: Array) -> Array:
    """f's real columns, with no weight."""
    run.spent += len(x)
    with np.errstate(all="ignore"):
        return run.task.integrand(x).values()[:, : run.task.integrand.form.outputs].astype(float)


def is_finite(run: Run, sample: Sample) -> bool:
    """Whether f times its weight is a number at all these points."""
    run.spent += len(sample.x)
    try:
        with np.errstate(all="ignore"):
            values, logs = weigh(forgiving_terms(replace(run.task, forgave=Flag()), sample), sample, np.zeros(1))
    except UNDEFINED:  # f need not work where no sample goes
        return False
    return bool((np.abs(values) < 1e300 if logs is None else logs < np.inf).all())


def stays_finite(run: Run, transform: Transform) -> bool:
    """Whether f times its weight is a number out to the transform's far ends, which a long run may reach.

    f may fail in a band only, beyond which the weight is zero. So in a few dimensions the steps are short.
    """
    dim = transform.cube(run.task.domain)
    reaches = [1e-3, 0.03, 0.3, *np.arange(7, 0.5, -(dim + 1) / 20)] if dim <= 16 else [4, 7]
    z = np.concatenate([np.eye(dim), np.full((1, dim), dim**-0.5)])
    z = np.concatenate([reach * z * side for reach in reaches for side in (-1, 1)])
    z = (z + scattered(0, -1e-6, 1e-6, dim)).astype(run.task.dtype)  # the very middle has no direction
    with np.errstate(all="ignore"):
        return is_finite(run, transform(Unit(ndtr(z), ndtr(-z)), run.task.domain))


def real_height(run: Run, y: Array, last: float = np.inf) -> Array:
    """`log_size` in the real coordinates of the domain, as long as `run.spent` stays within `last`."""
    if run.spent + len(y) > last:
        raise OverBudget
    with np.errstate(all="ignore"):
        return log_size(run, run.task.domain.from_real(y))
