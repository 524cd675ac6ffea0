"""Proposals that are fitted around a mode, in the real coordinates of a domain."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuint.compiler.primitives import Array, lookup, neighbours
from gpuint.compiler.trace.families import normal_quantile
from gpuint.compiler.trace.tracer import operate
from gpuint.maps.base import Domain, Sample, Transform, log_normal
from gpuint.maps.normal import times_root
from gpuint.maps.proposals import log_sum
from gpuint.maps.smoothing import Rotation
from gpuint.points.unit import Unit


def _log_det(root: Array) -> Array:
    return np.log(root).sum() if root.ndim == 1 else np.linalg.slogdet(root)[1]


def _tukey(z: Array, tails: Array) -> tuple[Array, Array]:
    """z exp(h z^2 / 2), and the logarithm of its Jacobian."""
    growth = tails * z * z
    few = int(z.shape[1]) <= 16  # so that the product cannot overflow, and one logarithm will do
    log_slope = np.log(np.prod(1 + growth, axis=1)) if few else np.sum(np.log(1 + growth), axis=1)
    return z * np.exp(0.5 * growth), 0.5 * np.sum(growth, axis=1) + log_slope


def _fall(t: Array, tails: Array) -> Array:
    """Of the logarithm of a t density with such tails."""
    return np.sum((0.5 + 0.5 / tails) * np.log1p(tails * t * t), axis=1)


@dataclass(frozen=True)
class TukeyNormal:
    """A normal distribution in the real coordinates of a domain, with heavier tails.

    Along each of its axes, y = z exp(h z^2 / 2) for a standard normal z (Tukey's h), which has the
    tails of a t distribution with 1/h degrees of freedom, and needs no quantile but the normal one.
    """

    centre: Array
    root: Array
    inverse: Array
    tails: Array  # h
    log_det: Array
    log_height: Array  # of the integrand at the centre, less that at the highest centre

    @classmethod
    def of(cls, centre: Array, root: Array, tails: Array, log_height: float, dtype: np.dtype[Any]) -> "TukeyNormal":
        """`root` is a matrix, or its diagonal."""
        parts = centre, root, 1 / root if root.ndim == 1 else np.linalg.inv(root), tails, _log_det(root), log_height
        return cls(*(np.asarray(part, dtype) for part in parts))

    def draw(self, unit: Unit) -> tuple[Array, Array]:
        """Points, and the logarithm of one over their density."""
        z = normal_quantile(unit.u, unit.rest)
        t, log_slope = _tukey(z, self.tails)
        return self.centre + times_root(t, self.root), self.log_det + log_slope - log_normal(z)

    def claim(self, y: Array) -> Array:
        """The logarithm of a bump that decides which bell a point belongs to.

        It has the bell's own tails. With heavier ones, a bell would claim mass where it hardly ever draws a point.
        """
        return self.log_height - _fall(times_root(y - self.centre, self.inverse), self.tails)


@dataclass(frozen=True)
class ShiftedNormal:
    """The standard normal, moved, and along r directions as a `TukeyNormal`. It takes r d products and not d^2."""

    turn: Rotation  # of the cube's first axes onto those directions
    centre: Array
    directions: Array  # (d, r)
    widths: Array
    tails: Array
    log_det: Array
    log_height: Array

    def draw(self, unit: Unit) -> tuple[Array, Array]:
        z, count = normal_quantile(unit.u, unit.rest), int(self.widths.shape[0])
        t, log_slope = _tukey(z[:, :count], self.tails)
        t = t * self.widths if count == z.shape[1] else np.concatenate([t * self.widths, z[:, count:]], axis=1)
        return self.centre + self.turn.turned(t), self.log_det + log_slope - log_normal(z)

    def claim(self, y: Array) -> Array:
        apart = y - self.centre
        t = apart @ self.directions
        across = 0.5 * (np.sum(apart * apart, axis=1) - np.sum(t * t, axis=1))
        return self.log_height - across - _fall(t / self.widths, self.tails)


Bell = TukeyNormal | ShiftedNormal


@dataclass(frozen=True)
class ModeMixture(Transform):
    """Points of the first bell, for its part of the integral, as in `Mixture`."""

    bells: tuple[Bell, ...]

    @property
    def whole(self) -> bool:
        return len(self.bells) == 1

    def __call__(self, unit: Unit, domain: Domain) -> Sample:
        y, log_weight = self.bells[0].draw(unit)
        if len(self.bells) > 1:
            claims = [bell.claim(y) for bell in self.bells]
            log_weight = log_weight + (claims[0] - log_sum(claims))
        return domain.from_real(y).weighted(log_weight=log_weight)


@dataclass(frozen=True)
class Profiled(Transform):
    """Normal scores, each through a spline of its own, and then along the axes of a mode in the real coordinates."""

    centre: Array
    root: Array  # a matrix, or its diagonal
    places: Array  # (d, knots), at even steps of the score
    slopes: Array  # which are linear between the knots
    log_det: Array

    LAST = 9.0  # score, beyond which no point lies

    @classmethod
    def of(cls, centre: Array, root: Array, slopes: Array, medians: Array, dtype: np.dtype[Any]) -> "Profiled":
        knots = slopes.shape[1]
        places = np.pad(np.cumsum(slopes[:, 1:] + slopes[:, :-1], axis=1), [(0, 0), (1, 0)]) * cls.LAST / (knots - 1)
        places += (medians - places[:, knots // 2])[:, None]
        return cls(*(np.asarray(part, dtype) for part in (centre, root, places, slopes, _log_det(root))))

    def __call__(self, unit: Unit, domain: Domain) -> Sample:
        z, (dim, knots) = normal_quantile(unit.u, unit.rest), self.slopes.shape
        step = 2 * self.LAST / (knots - 1)
        position = (z + self.LAST) * (1 / step)
        knot = operate("at_most", operate("at_least", position, 0.0), knots - 2.0).astype(np.int32)
        (left, right), ahead = neighbours(self.slopes, np.arange(dim), knot), position - knot.astype(z.dtype)
        within = operate("at_most", operate("at_least", ahead, 0.0), 1.0)
        slope = left + (right - left) * within
        t = lookup(self.places, np.arange(dim), knot) + step * (0.5 * within * (left - slope) + ahead * slope)
        log_weight = self.log_det + np.sum(np.log(slope), axis=1) - log_normal(z)
        return domain.from_real(self.centre + times_root(t, self.root)).weighted(log_weight=log_weight)
