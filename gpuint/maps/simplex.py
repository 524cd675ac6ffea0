"""The standard simplex."""

from typing import Any

import numpy as np

from gpuint import checks
from gpuint.compiler.primitives import Array
from gpuint.maps.base import Domain, Sample, product
from gpuint.points.unit import Unit


class Simplex(Domain):
    """The points x >= 0 with sum(x) <= 1 in d dimensions, of volume 1/d!. f gets shape (n, d).

    Each coordinate takes a Beta(1, d - i) share of what the earlier ones left, which is uniform and smooth.

    >>> import gpuint
    >>> round(24 * gpuint.integrate(lambda x: x[:, 0] * x[:, 1], Simplex(2), seed=1).value, 2)
    1.0
    """

    is_distribution = False

    def __init__(self, d: int) -> None:
        self.dim = checks.whole("d", d, 1, checks.MAX_DIMENSION)
        self.shape = (self.dim,)
        mantissa, exponent = product(range(1, self.dim + 1))
        self.volume = 1 / mantissa, -exponent

    def __repr__(self) -> str:
        return f"Simplex({self.dim})"

    def __call__(self, unit: Unit) -> Sample:
        dtype = unit.u.dtype
        log_kept = np.log1p(unit.u / unit.rest) / np.arange(-self.dim, 0).astype(dtype)
        log_left = np.concatenate([np.zeros_like(log_kept[:, :1]), np.cumsum(log_kept, axis=1)], axis=1)[:, :-1]
        x = -np.expm1(log_kept) * np.exp(log_left)
        # Rounding must not carry the sum to 1. This moves only points within rounding of that face.
        limit = 1 - (self.dim + 2) * float(np.finfo(dtype).eps)
        return Sample(x * np.minimum(limit / np.sum(x, axis=1, keepdims=True), 1))

    def log_density(self, x: Array) -> Array:
        return np.where(np.all(x > 0, axis=1) & (np.sum(x, axis=1) < 1), -self.log_volume(), -np.inf)

    def bounds(self) -> tuple[Array, Array]:
        return np.zeros(self.dim), np.ones(self.dim)

    def numbers(self) -> list[Any]:
        return [self.dim]
