"""The directions in which an integrand varies under a Gaussian, from its slopes at a few points."""

import math

import numpy as np

from gpuint.estimation.floats import finite_or
from gpuint.estimation.state import Run
from gpuint.maps.normal import Gaussian
from gpuint.maps.smoothing import Rotation
from gpuint.methods.host import plain_values, random_normals

PROBES = 16  # points at which slopes are measured
DIRECTIONS = 6  # that a rotation places
STRETCH = 1.4


class Slopes:
    """f's gradients at some random points of a Gaussian, widened by `spread`. Each output has the same weight."""

    def __init__(self, run: Run, domain: Gaussian, spread: float = 1.0) -> None:
        z, dim = spread * random_normals(run, PROBES), domain.dim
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
