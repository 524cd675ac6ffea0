"""Tensor-product rules, for a few dimensions."""

import math
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, Self

import numpy as np
from scipy.special import ndtr, roots_hermitenorm, roots_legendre

from gpuint import checks
from gpuint.estimation.estimate import Estimate, in_common_units
from gpuint.estimation.samplers import Sampler
from gpuint.estimation.state import Run, Steps
from gpuint.maps.base import Direct, Domain
from gpuint.maps.normal import Gaussian
from gpuint.methods.base import Method
from gpuint.points.strata import MAX_CELLS
from gpuint.points.tensor import Tensor
from gpuint.points.unit import Unit

RULES = ("gauss", "riemann", "midpoint", "trapezoid", "simpson")
MAX_ORDER = {"legendre": 1 << 12, "hermite": 256}
MAX_NODES = 1 << 22  # on one axis


@lru_cache(maxsize=64)
def nodes(rule: str, order: int) -> Unit:
    """On [0, 1], with weights that add up to 1."""
    if rule == "legendre":
        t, weights = roots_legendre(order)
        return Unit((1 + t) / 2, (1 - t) / 2, weights / 2)
    if rule == "hermite":
        z, weights = roots_hermitenorm(order)
        return Unit(ndtr(z), ndtr(-z), weights / weights.sum())
    closed = rule in ("trapezoid", "simpson")
    k = np.arange(order + closed) + 0.5 * (rule == "midpoint")
    weights = 1 + (k % 2) if rule == "simpson" else np.ones(len(k))
    if closed:
        weights[[0, -1]] = 0.5
    return Unit(k / order, (order - k) / order, weights / weights.sum())


def gauss_rule(domain: Domain) -> str:
    return "hermite" if isinstance(domain, Gaussian) else "legendre"


def tensor_of(rule: str, order: int, dim: int, dtype: np.dtype[Any]) -> Tensor:
    """Ends of the interval are moved in by a rounding, since infinite limits have no value."""
    unit, least = nodes(rule, order), float(np.finfo(dtype).eps) ** 2 * (rule != "hermite")
    return Tensor.of(Unit(np.maximum(unit.u, least), np.maximum(unit.rest, least), unit.weight), dim)


def compare(fine: Estimate, coarse: Estimate) -> Estimate:
    """The finer rule's values, with the difference for their error."""
    fine, coarse = in_common_units([fine, coarse])
    gap, m = fine.mean - coarse.mean, fine.components
    cross = np.outer(gap, gap[m - fine.cross.shape[1] : m])
    return fine.but(variance=gap**2, cross=cross, df=math.inf, statistical=False, rounding=4 * fine.rounding)


@dataclass(eq=False, kw_only=True)
class RuleSampler(Sampler):
    """One rule at rising orders, each compared with half its order."""

    rule: str
    dim: int
    highest: int
    lowest: int = 0  # an order that the user chose
    order: int = 0
    values: Estimate | None = None  # of that order

    @classmethod
    def of(cls, run: Run, rule: str) -> "RuleSampler":
        rule = gauss_rule(run.task.domain) if rule == "gauss" else rule
        narrow = rule == "hermite" and run.task.dtype != float  # its far nodes would underflow
        return cls(rule=rule, dim=run.task.domain.dim, highest=MAX_ORDER.get(rule, MAX_NODES) // (4 if narrow else 1))

    @property
    def step(self) -> int:
        return 2 if self.rule == "simpson" else 1

    def rate(self) -> float:
        return math.inf  # no goal is taken to be out of its reach

    def frozen(self) -> Self:
        return replace(self.fresh(None), lowest=self.order, order=0, values=None)

    def size(self, order: int) -> int:
        return int((order + (self.rule in ("trapezoid", "simpson"))) ** self.dim)

    def fits(self, order: int, budget: float) -> bool:
        return order <= self.highest and self.size(order) <= min(budget, MAX_CELLS)

    def coarser(self, order: int) -> int:
        """The order to compare with. The lowest is compared with the one above."""
        return order // 2 // self.step * self.step or 2 * order

    def cost(self, order: int) -> int:
        return self.size(order) + (0 if self.coarser(order) == self.order else self.size(self.coarser(order)))

    def next_order(self, run: Run) -> int:
        """Twice the last under a tolerance, and else the highest that the budget allows."""
        if self.lowest or run.goal.has_tolerance:
            return self.lowest or 2 * self.order or 4
        order = min(int(min(run.left / (1 + 0.5**self.dim), MAX_CELLS) ** (1 / self.dim)) + 2, self.highest)
        order -= order % self.step
        while order > 2 and not (self.fits(order, math.inf) and self.cost(order) <= run.left):
            order -= self.step
        return order

    def apply(self, run: Run, order: int) -> Steps[Estimate]:
        points = tensor_of(self.rule, order, self.dim, run.task.dtype)
        return (yield from run.measure(points, Direct(), range(self.size(order))))[0].but(origin=None)

    def grow(self, run: Run, wanted: int, limit: int) -> Steps[None]:
        order = self.next_order(run)
        if order > self.order and self.fits(order, math.inf) and self.cost(order) <= run.left:
            known = self.values if self.coarser(order) == self.order else None
            coarse = known or (yield from self.apply(run, self.coarser(order)))
            self.values = yield from self.apply(run, order)
            self.order, self.spent, self.estimate = order, self.size(order), compare(self.values, coarse)


@dataclass(frozen=True)
class Quadrature(Method):
    """A one-dimensional rule on every axis: order^d evaluations, and no randomness.

    The error is the difference from the rule of half the order. It is no confidence interval.

    Args:
        rule: "gauss" (Gauss-Legendre, or Gauss-Hermite under a normal distribution), whose error falls
            exponentially for a smooth f; "riemann" (order^-1); "midpoint" or "trapezoid" (order^-2);
            "simpson" (order^-4).
        order: nodes on an axis; intervals, for the last two rules. By default it doubles until the
            tolerance is met, or is the highest that the budget allows.

    >>> import gpuint
    >>> round(gpuint.integrate(np.exp, (0, 1), method=Quadrature("midpoint", 10), n=100).value, 10)
    1.7175660865
    """

    rule: str = "gauss"
    order: int | None = None
    name = "quadrature"
    remedy = 'Try method="auto".'

    def __post_init__(self) -> None:
        checks.choice("rule", self.rule, RULES)
        if self.order is not None and checks.whole("order", self.order, 1, MAX_NODES) % 2 and self.rule == "simpson":
            raise ValueError(f"order is {self.order}: Simpson's rule needs an even number of intervals.")

    def begin(self, run: Run) -> None:
        if run.task.integrand.control:
            raise ValueError('control needs a random method, to fit its coefficient: use method="qmc".')

    def sampler(self, run: Run) -> Sampler:
        rules = replace(RuleSampler.of(run, self.rule), lowest=int(self.order or 0))
        if (order := rules.next_order(run)) > rules.highest:
            raise ValueError(f"order is {order:,}: this rule goes up to {rules.highest:,}.")
        if (size := rules.cost(order)) > run.left or rules.size(max(order, 2)) > MAX_CELLS:
            raise ValueError(
                f"a mesh of order {order} in {rules.dim} dimensions, with the one that checks it, has "
                f"{f'{size:,}' if size < 1e15 else f'about 10^{math.log10(size):.0f}'} points, and the budget allows "
                f'{min(run.left, MAX_CELLS):,}. Use method="qmc".'
            )
        return rules
