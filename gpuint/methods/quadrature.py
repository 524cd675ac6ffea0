"""Tensor-product rules, for a few dimensions."""

import math
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, Self

import numpy as np
from scipy.special import ndtr, roots_hermitenorm, roots_legendre

from gpuint import checks
from gpuint.compiler.primitives import Array
from gpuint.estimation.estimate import Estimate, in_common_units
from gpuint.estimation.floats import finite_or, within
from gpuint.estimation.samplers import Deterministic, Sampler
from gpuint.estimation.scaling import LN2
from gpuint.estimation.state import Run, Steps
from gpuint.maps.base import Direct, Domain
from gpuint.maps.normal import Gaussian
from gpuint.methods import tanh_sinh
from gpuint.methods.base import Method
from gpuint.methods.host import is_finite
from gpuint.points.strata import MAX_CELLS
from gpuint.points.tensor import Tensor
from gpuint.points.unit import Unit

RULES = ("gauss", "riemann", "midpoint", "trapezoid", "simpson", "tanh-sinh")
MAX_ORDER = {"legendre": 1 << 12, "hermite": 256, "tanh-sinh": 1 << 16}
MAX_NODES = 1 << 22  # on one axis
FAST = 1e-3  # the fall in the gap between orders, as they double, that only a smooth f shows
POWERS = {"midpoint": 2, "trapezoid": 2, "simpson": 4}  # of the order, as which the errors of equal steps fall
GOLDEN = (math.sqrt(5) - 1) / 2
FIRST_MESH = 64  # nodes under a tolerance, so that a peak of a few percent of the width is seen
OUT_OF_REACH = 0.02  # of the size of the terms: so much beyond the last node is no longer an error, but a guess
_DIVERGES = "much of the integral lies nearer to a limit than floats do, and it may diverge. Change variables."
RESOLVED = 24  # the order from which two tanh-sinh rules do not agree by chance, once the one before was far off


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
    # Any shift suits the tanh-sinh rule. One of its own for each order keeps two from agreeing on a step in f.
    k = np.arange(order + closed) + {"midpoint": 0.5, "tanh-sinh": 0.1 + 0.8 * (order**2 * GOLDEN % 1)}.get(rule, 0.0)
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


def wary(gap: Estimate, before: Estimate, fall: float, fast: float) -> Estimate:
    """A gap may be small by chance, so the one before counts too. Unless it fell `fast`, or by a smooth f's `fall`."""
    gap, before = in_common_units([gap, before])
    is_sure = gap.variance <= (gap.rounding * gap.mean + gap.unreached) ** 2
    is_sure |= (np.abs(gap.variance * fall**2 - before.variance) < 0.2 * before.variance) & (fall > 1)
    earlier = np.where(gap.variance < fast**2 * before.variance, 0, before.variance)
    with np.errstate(all="ignore"):  # gaps that fall slowly, as at a singular end, have a long sum to come
        factor = within(finite_or(2 / np.abs(1 - np.sqrt(gap.variance / before.variance)), 4), 4, 20)
    return gap.but(variance=np.where(is_sure, gap.variance, np.maximum(factor**2 * gap.variance, earlier)))


@dataclass(eq=False, kw_only=True)
class RuleSampler(Deterministic):
    """One rule at rising orders, each compared with about half its order."""

    rule: str
    dim: int
    highest: int
    lowest: int = 0  # an order that the user chose
    order: int = 0
    values: Estimate | None = None  # of that order
    gap: Estimate | None = None  # the same, with its difference from the order before
    log_unreached: Array = -math.inf
    has_middle: bool = False  # f is defined there, so every other order is odd: even ones all agree on a step nearby

    @classmethod
    def of(cls, run: Run, rule: str) -> "RuleSampler":
        rule = gauss_rule(run.task.domain) if rule == "gauss" else rule
        narrow = rule == "hermite" and run.task.dtype != float  # its far nodes would underflow
        rules = cls(rule=rule, dim=run.task.domain.dim, highest=MAX_ORDER.get(rule, MAX_NODES) // (4 if narrow else 1))
        if rule == "tanh-sinh":
            run.require(2 * tanh_sinh.evaluations(rules.dim))
            rules.transform, rules.log_unreached = tanh_sinh.tanh_sinh_map(run)
        return rules

    @property
    def step(self) -> int:
        return 2 if self.rule == "simpson" else 1

    @property
    def repeat_cost(self) -> int:
        return self.cost(self.order, afresh=True) + self.size(self.coarser(self.coarser(self.order)))

    def frozen(self) -> Self:
        return replace(self.fresh(None), lowest=self.order, order=0, values=None, gap=None)

    def size(self, order: int) -> int:
        return int((order + (self.rule in ("trapezoid", "simpson"))) ** self.dim)

    def fits(self, order: int, budget: float) -> bool:
        return order <= self.highest and self.size(order) <= min(budget, MAX_CELLS)

    def coarser(self, order: int) -> int:
        """The order to compare with. The lowest is compared with the one above."""
        return order // 2 // self.step * self.step or 2 * order

    def cost(self, order: int, afresh: bool = False) -> int:
        known = not afresh and order / 2 <= self.order <= 0.7 * order
        return self.size(order) + (0 if known else self.size(self.coarser(order)))

    def next_order(self, run: Run) -> int:
        """Nearly twice the last under a tolerance, and else the highest that the budget allows."""
        if self.lowest:
            return self.lowest
        if run.goal.has_tolerance and self.order:  # an order and its double often agree on a step in f
            return max(7 * self.order // 8 * 2, self.order + 2) + (self.has_middle and not self.order % 2)
        if run.goal.has_tolerance:
            return max(int(min(FIRST_MESH, run.left / 8) ** (1 / self.dim)) // 4 * 4, 4)
        order = min(
            int(min(run.left / (1 + 0.5**self.dim + 0.25**self.dim), MAX_CELLS) ** (1 / self.dim)) + (self.dim > 1),
            self.highest,
        )
        order -= order % self.step
        while order > 2 and not (self.fits(order, math.inf) and self.cost(order) <= run.left):
            order -= self.step
        return order

    def apply(self, run: Run, order: int) -> Steps[Estimate]:
        points = tensor_of(self.rule, order, self.dim, run.task.dtype)
        found, _ = yield from run.measure(points, self.transform or Direct(), range(self.size(order)))
        beyond = np.zeros(len(found.mean))
        beyond[: found.components] = np.exp(
            np.minimum(self.log_unreached - LN2 * found.exponent[: found.components], 99)
        )
        size = np.hypot(found.mean[: found.components], np.sqrt(found.n * found.scatter))
        diverges = (beyond[: found.components] > OUT_OF_REACH * size).any()
        return found.but(origin=None, unreached=beyond).doubting(*[_DIVERGES] * bool(diverges))

    def grow(self, run: Run, wanted: int, limit: int) -> Steps[None]:
        order = self.next_order(run)
        if order > self.order and self.fits(order, math.inf) and self.cost(order) <= run.left:
            coarse, before, half = self.values, self.gap, self.order
            if not coarse or self.cost(order) > self.size(order):
                coarse, before = (yield from self.apply(run, half := self.coarser(order))), None
            self.values = yield from self.apply(run, order)
            if not before and self.coarser(half) < half < order and self.size(self.coarser(half)) <= run.left:
                before = compare(coarse, (yield from self.apply(run, self.coarser(half))))
            self.order, self.spent, self.gap = order, self.size(order), compare(self.values, coarse)
            fall, fast = (
                (order / half) ** POWERS.get(self.rule, 0),
                FAST * (self.rule != "tanh-sinh" or order >= RESOLVED),
            )
            self.estimate = wary(self.gap, before, fall, fast) if before else self.gap


@dataclass(frozen=True)
class Quadrature(Method):
    """A one-dimensional rule on every axis: order^d evaluations, and no randomness.

    The error is the difference from the rule of half the order, widened unless a third order shows it to fall fast.
    It is no confidence interval.

    Args:
        rule: "gauss" (Gauss-Legendre, or Gauss-Hermite under a normal distribution), whose error falls
            exponentially for a smooth f; "riemann" (order^-1); "midpoint" or "trapezoid" (order^-2);
            "simpson" (order^-4); or "tanh-sinh", whose error falls exponentially also where f is singular at a
            limit, or a limit is infinite. It includes any mass that lies nearer to a limit than floats do.
        order: nodes on an axis; intervals, for "trapezoid" and "simpson". By default it rises until the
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
        """The sampler checks the budget."""

    def sampler(self, run: Run) -> Sampler:
        rules = replace(RuleSampler.of(run, self.rule).checked(run), lowest=int(self.order or 0))
        if self.rule == "gauss" and run.goal.has_tolerance and not self.order:
            middle = np.full((1, rules.dim), 0.5, run.task.dtype)
            rules.has_middle = is_finite(run, run.task.domain(Unit(middle, middle)))
        if (order := rules.next_order(run)) > rules.highest:
            raise ValueError(f"order is {order:,}: this rule goes up to {rules.highest:,}.")
        if (size := rules.cost(order)) > run.left or rules.size(max(order, 2)) > MAX_CELLS:
            raise ValueError(
                f"a mesh of order {order} in {rules.dim} dimensions, with the one that checks it, has "
                f"{f'{size:,}' if size < 1e15 else f'about 10^{math.log10(size):.0f}'} points, and the budget allows "
                f'{min(run.left, MAX_CELLS):,}. Use method="qmc".'
            )
        return rules
