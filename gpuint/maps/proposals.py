"""Transforms that draw points from one distribution, and weight them for another."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuint.compiler.primitives import Array
from gpuint.compiler.user import UserFunction
from gpuint.maps.base import Domain, Sample, Transform, shaped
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
