"""Maps of the cube that flatten an integrand at the faces, so that equal steps integrate it as if it were periodic.

They keep the distance to the nearer face exact, so a singularity there is approached and never hit.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from gpuint.compiler.primitives import Array
from gpuint.compiler.trace.tracer import operate
from gpuint.maps.base import Domain, Sample, Transform, Wrapper
from gpuint.maps.box import whole_line
from gpuint.points.unit import Unit


def _beta_cdf(u: Array, rest: Array, order: int) -> Array:
    """Of Beta(order + 1, order + 1), as a sum of positive terms."""
    total: Array = float(math.comb(2 * order, order))
    for k in reversed(range(order)):
        total = total * rest + math.comb(order + k, k)
    return operate("at_least", math.prod([u] * (order + 1), start=total), math.sqrt(np.finfo(u.dtype).tiny))


@dataclass(frozen=True)
class Periodized(Wrapper):
    """Korobov's map of each axis, whose slope goes as (u (1 - u))^order."""

    order: int
    inner: Transform

    def __call__(self, unit: Unit, domain: Domain) -> Sample:
        u, rest, order = unit.u, unit.rest, self.order
        moved = replace(unit, u=_beta_cdf(u, rest, order), rest=_beta_cdf(rest, u, order), raw=False)
        slope = math.prod([u * rest] * order, start=(2 * order + 1) * math.comb(2 * order, order))
        return self.inner(moved, domain).weighted(np.prod(slope, axis=1))


@dataclass(frozen=True)
class DoubleExponential(Transform):
    """Takahasi and Mori's map of each axis: the odds u / (1 - u) are exp(pi sinh t), for t from `low` to `high`.

    A finite range makes that their tanh-sinh rule. A box's own maps of infinite ranges make it exp-sinh and sinh-sinh.
    """

    low: Array
    high: Array

    def __call__(self, unit: Unit, domain: Domain) -> Sample:
        t = self.low * unit.rest + self.high * unit.u
        odds = np.exp(math.pi * np.sinh(t))
        u, rest = odds / (1 + odds), 1 / (1 + odds)
        log_slope = np.log(u * rest * np.cosh(t) * (math.pi * (self.high - self.low)))
        return domain(Unit(u, rest, fine=True)).weighted(log_weight=np.sum(log_slope, axis=1))


@dataclass(frozen=True)
class OverReals(Transform):
    """To a distribution by way of its normal scores, whose density flattens the steep ends of its quantiles."""

    def __call__(self, unit: Unit, domain: Domain) -> Sample:
        y, log_slope = whole_line(unit.u, unit.rest)
        return domain.from_real(y).weighted(log_weight=np.sum(log_slope, axis=1))
