"""A taper that tames the poles on a boundary, if there is one that does."""

import math

import numpy as np

from gpuint.compiler.primitives import Array
from gpuint.legacy.core.base import Run
from gpuint.legacy.core.host import is_finite, log_size, stays_finite
from gpuint.legacy.core.poles import MAX_DIMENSION, TAME, sides, toward
from gpuint.maps.base import Sample, Transform
from gpuint.maps.smoothing import Korobov

SLOPES = (0, 3e-4, 3e-3)  # at the ends. Flat is best, but 1 / (1 - cos x) overflows at x = 1e-8
LEAST_BUDGET = 4096  # for the checks, of some hundreds of points
NEAR, FAR, UNREACHED = 3e-5, 1e-7, 1e-12  # shares of the cube


def _at_share(run: Run, transform: Transform, share: float) -> Sample:
    signs = sides(run.task.domain.dim)
    return toward(run.task, transform, signs, share ** (1 / np.abs(signs).sum(axis=1)))


def _tames(run: Run, transform: Transform) -> bool:
    near, far = (log_size(run, _at_share(run, transform, share)) for share in (NEAR, FAR))
    return bool((far <= near + TAME * math.log(NEAR / FAR)).all())


def taper_for(run: Run, ends: Array, inner: Transform) -> Transform | None:
    domain = run.task.domain
    bounded = np.isfinite(domain.bounds()).all()
    for slope in SLOPES if domain.dim <= MAX_DIMENSION else ():
        if run.left < LEAST_BUDGET:
            break
        transform = Korobov.at(ends, inner, run.task.dtype.type(slope))
        if is_finite(run, _at_share(run, transform, UNREACHED)) and (bounded or stays_finite(run, transform)):
            run.tapered = True
            return transform if _tames(run, transform) else None
    return None
