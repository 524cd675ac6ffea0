"""Fitting the transforms of `maps.smoothing` to an integrand, from a few hundred of its values."""

import math

import numpy as np
from scipy.special import ndtr, ndtri

from gpuint.compiler.primitives import Array
from gpuint.estimation.floats import finite_or
from gpuint.estimation.state import Run
from gpuint.maps.normal import Gaussian
from gpuint.maps.smoothing import Polar, Rotation
from gpuint.methods.host import is_finite, log_size, plain_values, random_unit
from gpuint.methods.laplace.modes import Mode

PROBES = 16  # points at which slopes are measured, and rays from a centre
RADII = 24  # on a ray
DIRECTIONS = 6  # that a rotation places
STRETCH = 1.4


def _normals(run: Run) -> Array:
    return ndtri(random_unit(run, PROBES, run.task.domain.dim).u)


class Slopes:
    """f's gradients at some random points of a Gaussian, widened by `spread`. Each output has the same weight."""

    def __init__(self, run: Run, domain: Gaussian, spread: float = 1.0) -> None:
        z, dim = spread * _normals(run), domain.dim
        star = (z[:, None] + 1e-4 * np.eye(dim + 1, dim, -1)).reshape(-1, dim)
        values = plain_values(run, domain.from_normals(star)).reshape(PROBES, dim + 1, -1)
        self.blank = not values.any()
        with np.errstate(all="ignore"):
            values = values / np.abs(values).max(axis=(0, 1))
            slopes = np.moveaxis(values[:, 1:] - values[:, :1], 2, 0)
            slopes = finite_or(slopes / np.linalg.norm(slopes, axis=(1, 2), keepdims=True), 0)
            # A weight that varies would add more error to a large constant than it takes from the tails.
            self._level = bool((3 * values[:, 0].std(axis=0) < np.abs(values[:, 0].mean(axis=0))).any())
        _, sizes, self._directions = np.linalg.svd(slopes.reshape(-1, dim), full_matrices=False)
        total = float(sizes @ sizes) or math.inf
        self.aligned = sizes[0] ** 2 / total  # shares of the squares: along one direction, and away from the centre
        self.radial = np.sum(np.sum(slopes * z, axis=2) ** 2 / np.sum(z * z, axis=1)) / total

    def turned(self, run: Run) -> Rotation:
        return Rotation.toward(self._directions[:DIRECTIONS].T, 1.0 if self._level else STRETCH, run.task.dtype)


def fit_polar(run: Run, mode: Mode | None) -> Polar | None:
    """About a mode or a Gaussian's mean, with the radii that leave the least variance. None if f overflows far out."""
    domain, dtype = run.task.domain, run.task.dtype
    dim, z = domain.dim, _normals(run)
    radii = math.sqrt(dim) * np.exp(0.6 / math.sqrt(dim) * np.sinh(np.linspace(-2.2, 3.2, RADII)))
    y = (radii[:, None, None] * z / np.linalg.norm(z, axis=1, keepdims=True)).reshape(-1, dim)
    y = y if mode is None else mode.centre + y @ mode.root.T
    with np.errstate(all="ignore"):
        heights = log_size(run, domain.from_real(y)).reshape(RADII, PROBES)
        if not (np.isfinite(heights).any() and is_finite(run, domain.from_real(y[-8 * PROBES :].astype(dtype)))):
            return None
        profile = np.log(np.mean(np.exp(2 * (heights - heights.max())), axis=1) + 1e-300)
        scores = np.linspace(-3, 5, 25)
        cores = math.sqrt(dim) * np.geomspace(0.4, 2.5, 24)[:, None, None]
        reaches = np.geomspace(0.25, 4, 9)[:, None]
        tried, log_slopes = Polar.radius(ndtr(scores), ndtr(-scores), cores, reaches, dim)
        logs = np.interp(tried, radii, profile) + 2 * log_slopes
        weights, rule = np.exp((logs - logs.max()) / 2), np.exp(-(scores**2) / 2)
        # Radii that miss the mass would have a small second moment too, so it is set against the first.
        merit = finite_or((weights @ rule) ** 3 / (weights**2 @ rule), 0)
    i, j = np.unravel_index(np.argmax(merit), merit.shape)
    log_area = math.log(2) + dim / 2 * math.log(math.pi) - math.lgamma(dim / 2)
    log_scale = log_area + (0 if mode is None else np.linalg.slogdet(mode.root)[1])
    frame = (None, None) if mode is None else (mode.centre.astype(dtype), mode.root.astype(dtype))
    return Polar(*frame, *map(dtype.type, (cores[i, 0, 0], 1.6 * reaches[j, 0], log_scale)))
