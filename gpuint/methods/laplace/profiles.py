"""A proposal that has f's own shape along each axis of a mode, after Geweke's split normal (1989).

It is all but exact if f is a product over those axes, as the likelihood of many independent groups is. A Gaussian is
not: a slight skew in each of some hundred groups leaves its weights no use.
"""

import math

import numpy as np
from scipy.special import ndtr

from gpuint.compiler.primitives import Array
from gpuint.estimation.state import Run
from gpuint.maps.bells import Profiled
from gpuint.methods.host import random_normals, real_height
from gpuint.methods.laplace.modes import BATCH, Mode

MEASURED, FINE, KNOTS = 49, 2049, 97  # on an axis: heights; steps of their integral; entries of the table
REACH, SCALE = 300.0, 2.0  # in standard deviations. Heights are measured at SCALE sinh(s), for even steps of s
DEEPEST = 80.0  # the fall in height from which a tail holds nothing that a point could reach


def evaluations(dim: int) -> int:
    return MEASURED * dim


def is_product(run: Run, mode: Mode) -> bool:
    """Whether the heights at some usual points are nearer to the sums of those on the axes than to the Gaussian's."""
    z = random_normals(run, 4)
    star = mode.centre + (z[:, :, None] * mode.root.T).reshape(-1, z.shape[1])
    falls = mode.height - real_height(run, mode.centre + z @ mode.root.T)
    with np.errstate(invalid="ignore"):
        sums = (mode.height - real_height(run, star)).reshape(z.shape).sum(axis=1)
        misfit = np.linalg.norm(falls - np.sum(z * z, axis=1) / 2)
        return bool(np.linalg.norm(falls - sums) < 0.3 * misfit - 0.01)


def _slopes(s: Array, falls: Array, scores: Array) -> tuple[Array, float]:
    """Of the map from normal scores to the density exp(-falls), at the knots; and where it takes a score of 0."""
    from scipy.interpolate import CubicSpline

    inside = np.flatnonzero(falls < DEEPEST)
    known = slice(max(inside[0] - 1, 0), inside[-1] + 2)
    s, falls = s[known], np.minimum(falls[known], 4 * DEEPEST)
    fine = np.linspace(s[0], s[-1], FINE)
    logs = -np.expm1(CubicSpline(s, np.log1p(np.maximum(falls, 0) / 8))(fine)) * 8
    density = np.exp(logs) * np.cosh(fine) + 1e-300
    pieces = np.sqrt(density[1:] * density[:-1]) * SCALE * (fine[1] - fine[0])
    total, left = pieces.sum(), scores < 0
    below, above = np.log(np.cumsum(pieces) / total), np.log(np.cumsum(pieces[::-1]) / total)
    tails = np.log(ndtr(-np.abs(scores)))
    places = np.where(left, np.interp(tails, below, fine[1:]), np.interp(tails, above, fine[-2::-1]))
    log_slopes = math.log(total / math.sqrt(2 * math.pi)) - scores**2 / 2 - np.interp(places, fine, logs)
    # Where the profile has ended, the slope stays: no tail is lighter than the mode's own Gaussian, narrowed tenfold.
    return np.exp(np.clip(log_slopes, math.log(0.1), math.log(REACH))), SCALE * math.sinh(places[len(scores) // 2])


@np.errstate(all="ignore")
def fit_profiles(run: Run, mode: Mode) -> Profiled:
    dim, axes = len(mode.centre), mode.axes
    s, steps = np.linspace(-1, 1, MEASURED) * math.asinh(REACH / SCALE), np.diag(axes) if axes.ndim == 1 else axes.T
    batches = np.array_split(SCALE * np.sinh(s), min(MEASURED * dim**2 // BATCH + 1, MEASURED))
    heights = [real_height(run, mode.centre + np.multiply.outer(t, steps).reshape(-1, dim)) for t in batches]
    falls = mode.height - np.concatenate(heights).reshape(MEASURED, dim).T
    power = 1 - 0.25 / math.sqrt(max(dim, 4))  # of f, which makes the weights fall in every tail
    scores = np.linspace(-Profiled.LAST, Profiled.LAST, KNOTS)
    slopes, medians = map(np.array, zip(*(_slopes(s, power * row, scores) for row in falls), strict=True))
    return Profiled.of(mode.centre, axes, slopes, medians, run.task.dtype)
