"""The integrand at a few points that a method chooses, outside any job."""

import numpy as np
from scipy.special import ndtr

from gpuint.compiler.primitives import Array
from gpuint.errors import UNDEFINED
from gpuint.estimation.plan import weigh
from gpuint.legacy.core.base import Run
from gpuint.maps.base import Sample, Transform
from gpuint.maps.box import Box
from gpuint.points.unit import Unit


class OverBudget(Exception):
    """The evaluations set aside for a search are used up."""


def random_unit(run: Run, count: int, dim: int) -> Unit:
    u = (run.words(count * dim).reshape(count, dim) + 0.5) / 2**32
    return Unit(u, 1 - u)


def log_size(run: Run, sample: Sample) -> Array:
    run.spent += len(sample.x)
    return run.task.log_size(sample)


def plain_values(run: Run, x: Array) -> Array:
    run.spent += len(x)
    with np.errstate(all="ignore"):
        return run.task.integrand(x).values()[:, : run.task.integrand.form.outputs].astype(float)


def is_finite(run: Run, sample: Sample) -> bool:
    run.spent += len(sample.x)
    try:
        with np.errstate(all="ignore"):
            values, logs = weigh(run.task.integrand(sample.x), sample, np.zeros(1))
    except UNDEFINED:  # f need not work where no sample goes
        return False
    return bool((np.abs(values) < 1e300 if logs is None else logs < np.inf).all())


def stays_finite(run: Run, transform: Transform) -> bool:
    dim = transform.cube(run.task.domain)
    reaches = [1e-3, 0.03, 0.3, *np.arange(7, 0.5, -(dim + 1) / 20)] if dim <= 16 else [4, 7]
    z = np.concatenate([np.eye(dim), np.full((1, dim), dim**-0.5)])
    z = np.concatenate([reach * z * side for reach in reaches for side in (-1, 1)]).astype(run.task.dtype)
    with np.errstate(all="ignore"):
        return is_finite(run, transform(Unit(ndtr(z), ndtr(-z)), run.task.domain))


def real_height(run: Run, y: Array, last: float = np.inf) -> Array:
    if run.spent + len(y) > last:
        raise OverBudget
    with np.errstate(all="ignore"):
        domain = run.task.domain
        return log_size(run, domain.from_real(y, endless=True) if isinstance(domain, Box) else domain.from_real(y))
