"""Tensor-product rules, for a few dimensions."""

import math
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from scipy.special import ndtr, roots_hermitenorm, roots_legendre

from gpuint.estimation.estimate import Estimate, in_common_units
from gpuint.legacy.core.assessment import Report
from gpuint.legacy.core.base import Method, Run, Steps
from gpuint.maps.base import Direct
from gpuint.maps.normal import Gaussian
from gpuint.methods.quadrature import RuleSampler
from gpuint.points.strata import MAX_CELLS
from gpuint.points.tensor import Tensor
from gpuint.points.unit import Unit

RULES = ("gauss", "riemann", "midpoint", "trapezoid", "simpson")
MAX_ORDER = {"legendre": 1 << 12, "hermite": 256}
MAX_NODES = 1 << 22  # on one axis


@lru_cache(maxsize=64)
def nodes(rule: str, order: int) -> Unit:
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


class Refinement:
    def __init__(self, run: Run, rule: str) -> None:
        domain = run.task.domain
        self.run, self.dim = run, domain.dim
        self.rule = rule if rule != "gauss" else "hermite" if isinstance(domain, Gaussian) else "legendre"
        narrow = self.rule == "hermite" and run.task.dtype != float  # its far nodes would underflow
        self.highest = MAX_ORDER.get(self.rule, MAX_NODES) // (4 if narrow else 1)
        self.smallest = 2 if rule == "simpson" else 1

    def size(self, order: int) -> int:
        return int((order + (self.rule in ("trapezoid", "simpson"))) ** self.dim)

    def fits(self, order: int, budget: float) -> bool:
        return order <= self.highest and self.size(order) <= min(budget, MAX_CELLS)

    def coarser(self, order: int) -> int:
        return order // 2 // self.smallest * self.smallest or 2 * order

    def apply(self, order: int) -> Steps[Estimate]:
        unit = nodes(self.rule, order)
        # Ends of the interval are moved in by a rounding, since infinite limits have no value.
        eps = float(np.finfo(self.run.task.dtype).eps) * (self.rule != "hermite")
        points = Tensor.of(Unit(np.maximum(unit.u, eps**2), np.maximum(unit.rest, eps**2), unit.weight), self.dim)
        return (yield from self.run.measure(points, Direct(), range(self.size(order))))[0]

    def at(self, order: int, values: Estimate, estimate: Estimate | None, **fields: int) -> RuleSampler:
        """As today's sampler."""
        sampler = RuleSampler(rule=self.rule, dim=self.dim, highest=self.highest, order=order, values=values)
        return replace(sampler, estimate=estimate, spent=self.size(order), **fields)  # type: ignore[arg-type]

    @staticmethod
    def compare(fine: Estimate, coarse: Estimate) -> Estimate:
        fine, coarse = in_common_units([fine, coarse])
        gap, m = fine.mean - coarse.mean, fine.components
        cross = np.outer(gap, gap[m - fine.cross.shape[1] : m])
        return replace(fine, variance=gap**2, cross=cross, df=math.inf, statistical=False, rounding=4 * fine.rounding)


@dataclass(frozen=True)
class Quadrature(Method):
    rule: str = "gauss"
    order: int | None = None
    name = "quadrature"
    remedy = 'Try method="auto".'

    def _first_order(self, run: Run, rules: Refinement) -> int:
        order = int(self.order or 4)
        if self.order is None and not run.goal.has_tolerance:
            order = min(int(min(run.left / (1 + 0.5**rules.dim), MAX_CELLS) ** (1 / rules.dim)) + 2, rules.highest)
            order -= order % rules.smallest
            while order > 2 and not rules.fits(order, run.left - rules.size(rules.coarser(order))):
                order -= rules.smallest
        if order > rules.highest:
            raise ValueError(f"order is {order:,}: this rule goes up to {rules.highest:,}.")
        size = rules.size(order) + rules.size(rules.coarser(order))
        if size > run.left or rules.size(max(order, 2)) > MAX_CELLS:
            raise ValueError(
                f"a mesh of order {order} in {rules.dim} dimensions, with the one that checks it, has "
                f"{f'{size:,}' if size < 1e15 else f'about 10^{math.log10(size):.0f}'} points, and the budget allows "
                f'{min(run.left, MAX_CELLS):,}. Use method="qmc".'
            )
        return order

    def steps(self, run: Run) -> Steps[None]:
        if run.task.integrand.control:
            raise ValueError('control needs a random method, to fit its coefficient: use method="qmc".')
        rules = Refinement(run, self.rule)
        order, before = self._first_order(run, rules), None
        coarse = yield from rules.apply(rules.coarser(order))
        run.sampler = rules.at(rules.coarser(order), coarse, None, lowest=int(self.order or 0))
        while True:
            run.round = 1, 1
            fine = yield from rules.apply(order)
            report = Report(rules.compare(fine, coarse), before=before)
            run.sampler = rules.at(order, fine, report.estimate, lowest=int(self.order or 0))
            yield report
            while self.order is not None or not rules.fits(2 * order, run.left) or run.judge(report).at_rounding:
                yield None
            order, coarse, before = 2 * order, fine, replace(report, before=None)
