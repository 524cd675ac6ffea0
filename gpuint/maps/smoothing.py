"""Changes of variables after which Sobol points find an integrand smoother, or of fewer dimensions."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuint.compiler.primitives import Array
from gpuint.compiler.trace.families import normal_quantile
from gpuint.maps.base import Domain, Sample, Transform
from gpuint.points.unit import Unit


@dataclass(frozen=True)
class Korobov(Transform):
    """Each axis by way of the quintic with given slopes and no curvature at its ends, and then on by `inner`.

    A flat end tames a singularity on the boundary. With two, the quintic is Korobov's, 10 u^3 - 15 u^4 + 6 u^5.
    """

    low: Array  # the slopes at 0 and at 1: for each axis, or one for all
    high: Array
    inner: Transform  # a fixed one

    @classmethod
    def at(cls, ends: Array, inner: Transform, slope: Array) -> "Korobov":
        """With this slope at the chosen ends, (2, d) or (2,), and 1 at the others."""
        low, high = np.where(ends, slope, 1)
        return cls(low, high, inner)

    def __call__(self, unit: Unit, domain: Domain) -> Sample:
        u, rest, low, high = unit.u, unit.rest, self.low, self.high
        up, down = u * u * u, rest * rest * rest
        bend = low * u * down * (1 + 3 * u) - high * rest * up * (1 + 3 * rest)
        moved = Unit(up * (1 + rest * (3 + 6 * rest)) + bend, down * (1 + u * (3 + 6 * u)) - bend)
        tilt = low * rest * rest * (1 + u * (2 - 15 * u)) + high * u * u * (1 + rest * (2 - 15 * rest))
        return self.inner(moved, domain).weighted(np.prod(30 * (u * rest) ** 2 + tilt, axis=1))


@dataclass(frozen=True)
class Rotation(Transform):
    """A Gaussian's normals, rotated so that the cube's first axes are the directions in which f varies most.

    The first is also stretched, so that its weight takes f to zero at both ends of the cube.
    """

    along: Array  # (d, r) and (r, d): the normals become z + z @ along @ onto, which is cheap for a small r
    onto: Array
    stretch: Array

    @classmethod
    def toward(cls, directions: Array, stretch: float, dtype: np.dtype[Any]) -> "Rotation":
        """For orthonormal columns, by one reflection each (Householder's)."""
        dim, count = directions.shape
        along, onto = np.zeros((dim, count + 1)), np.zeros((count + 1, dim))
        along[0, 0], onto[0, 0] = stretch - 1, 1
        for k in range(1, count + 1):  # each reflection leaves alone the directions placed before it
            axis = np.arange(dim) == k - 1
            now = axis + axis @ along @ onto
            now, wanted = now / np.linalg.norm(now), directions[:, k - 1]
            normal = now + np.copysign(1, now @ wanted) * wanted
            along[:, k], onto[k] = -2 * (normal + along @ (onto @ normal)) / (normal @ normal), normal
        return cls(along.astype(dtype), onto.astype(dtype), dtype.type(stretch))

    def turned(self, z: Array) -> Array:
        return z + (z @ self.along) @ self.onto

    def __call__(self, unit: Unit, domain: Any) -> Sample:
        z = normal_quantile(unit.u, unit.rest)
        log_weight = np.log(self.stretch) + 0.5 * (1 - self.stretch * self.stretch) * z[:, 0] * z[:, 0]
        return Sample(domain.from_normals(self.turned(z)), log_weight=log_weight)


@dataclass(frozen=True)
class Polar(Transform):
    """Polar coordinates about a centre, in the real coordinates of a domain. The cube's first axis is the radius.

    That is u^(2/d) (core - reach log(1 - u)). It is dense at the centre and has an exponential tail in every
    direction, so that the weight takes most integrands to zero at both ends. With a `tail` k, that is a power law, as
    ((1 - u)^-k - 1) / k takes the place of the logarithm.
    """

    centre: Array
    root: Array  # a matrix, or None for the identity
    core: Array
    reach: Array
    log_scale: Array  # of the unit sphere's area times det(root)
    tail: Array = None

    def cube(self, domain: Domain) -> int:
        return domain.dim + 1

    @staticmethod
    def radius(u: Array, rest: Array, core: Array, reach: Array, dim: int, tail: Array = None) -> tuple[Array, Array]:
        """r, and the logarithm of r^(d-1) dr/du."""
        if tail is None:
            length, growth = core - reach * np.log(rest), reach * u / rest
        else:
            power = np.exp(-tail * np.log(rest))
            length, growth = core + reach * (power - 1) / tail, reach * u / rest * power
        log_slope = (dim - 1) * np.log(length) + np.log(u * (length * (2 / dim) + growth))
        return np.exp(np.log(u) * (2 / dim)) * length, log_slope

    def __call__(self, unit: Unit, domain: Domain) -> Sample:
        radius, log_slope = self.radius(unit.u[:, 0], unit.rest[:, 0], self.core, self.reach, domain.dim, self.tail)
        z = normal_quantile(unit.u[:, 1:], unit.rest[:, 1:])
        y = z * (radius / np.sqrt(np.sum(z * z, axis=1)))[:, None]
        y = y if self.root is None else self.centre + y @ self.root.T
        return domain.from_real(y).weighted(log_weight=log_slope + self.log_scale)
