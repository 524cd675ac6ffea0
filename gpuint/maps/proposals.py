"""Transforms that draw points from one distribution, and weight them for another."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuint.compiler.primitives import Array, lookup, neighbours
from gpuint.compiler.trace.families import normal_quantile
from gpuint.compiler.trace.tracer import operate
from gpuint.compiler.user import UserFunction
from gpuint.maps.base import Domain, Sample, Transform, log_normal, shaped
from gpuint.maps.normal import times_root
from gpuint.points.unit import Unit
from gpuint.units import Units

# Veach's power heuristic. At 1, each channel's part keeps a little of the other peaks, which no grid can fit.
SHARPNESS = 3


class UserChannel(Domain):
    """A user's map of the cube, with the density of the points that it makes."""

    def __init__(self, transform: Callable[..., Any], density: Callable[..., Any], shape: tuple[int, ...]) -> None:
        self.transform, self.density = (
            UserFunction(transform, "a channel's map"),
            UserFunction(density, "a channel's density"),
        )
        self.shape, self.dim = shape, int(np.prod(shape))

    def __call__(self, unit: Unit) -> Sample:
        return Sample(self.transform(np.copy(shaped(unit.u, self.shape))))

    def log_density(self, x: Array) -> Array:
        return np.log(self.density(np.copy(x)))

    def units(self) -> Units:
        """As a few points show them."""
        u = np.outer([0.21, 0.55, 0.83], np.ones(self.dim))
        with np.errstate(all="ignore"):
            self.log_density(self(Unit(u, 1 - u)).x)
        return {**self.transform.units, **self.density.units}

    def numbers(self) -> list[Any]:
        return [self.dim]


def log_sum(terms: Sequence[Array]) -> Array:
    total = terms[0]
    for term in terms[1:]:
        total = np.logaddexp(total, term)
    return total


@dataclass(frozen=True)
class Mixture(Transform):
    """Points of one channel k, for its part of the integral: that of f (a_k p_k)^3 / sum((a_j p_j)^3).

    The parts add up to the whole for any shares a, so each channel can have a grid and points of its own.
    They also do if other densities, the `claimants`, stand for p.
    """

    channels: tuple[Domain, ...]
    chosen: int
    log_shares: Array
    inside: Array  # any point of the domain: f is never called outside it
    claimants: tuple[Domain, ...] = ()
    fixed = False

    @property
    def whole(self) -> bool:
        return len(self.channels) == 1

    def cube(self, domain: Domain) -> int:
        return self.channels[self.chosen].dim

    def __call__(self, unit: Unit, domain: Domain) -> Sample:
        x = shaped(self.channels[self.chosen](unit).x, domain.shape)
        target = domain.log_density(x).astype(x.dtype)
        own, claimants = self.channels[self.chosen], self.claimants or self.channels
        log_weight = target - (drawn := own.log_density(shaped(x, own.shape)))
        if len(claimants) > 1:
            densities = [drawn if each is own else each.log_density(shaped(x, each.shape)) for each in claimants]
            claims = [SHARPNESS * (density + self.log_shares[j]) for j, density in enumerate(densities)]
            log_weight = log_weight + (claims[self.chosen] - log_sum(claims))
        within = target > -np.inf
        log_weight = np.where(within, log_weight, -np.inf).astype(x.dtype)
        return Sample(np.where(within[(..., *[None] * len(domain.shape))], x, self.inside), log_weight=log_weight)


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
        parts = centre, root, np.linalg.inv(root), tails, np.linalg.slogdet(root)[1], log_height
        return cls(*(np.asarray(part, dtype) for part in parts))

    def draw(self, unit: Unit) -> tuple[Array, Array]:
        """Points, and the logarithm of one over their density."""
        z = normal_quantile(unit.u, unit.rest)
        growth = self.tails * z * z
        y = self.centre + (z * np.exp(0.5 * growth)) @ self.root.T
        few = int(z.shape[1]) <= 16  # so that the product cannot overflow, and one logarithm will do
        log_slope = np.log(np.prod(1 + growth, axis=1)) if few else np.sum(np.log(1 + growth), axis=1)
        return y, self.log_det + 0.5 * np.sum(growth, axis=1) + log_slope - log_normal(z)

    def claim(self, y: Array) -> Array:
        """The logarithm of a bump that decides which bell a point belongs to.

        It has the bell's own tails. With heavier ones, a bell would claim mass where it hardly ever draws a point.
        """
        z = (y - self.centre) @ self.inverse.T
        return self.log_height - np.sum((0.5 + 0.5 / self.tails) * np.log1p(self.tails * z * z), axis=1)


@dataclass(frozen=True)
class ModeMixture(Transform):
    """Points of the first bell, for its part of the integral, as in `Mixture`."""

    bells: tuple[TukeyNormal, ...]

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
        log_det = np.log(root).sum() if root.ndim == 1 else np.linalg.slogdet(root)[1]
        return cls(*(np.asarray(part, dtype) for part in (centre, root, places, slopes, log_det)))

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
