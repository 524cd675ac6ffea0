"""Gauss's rule as the first try of "auto": in a few dimensions, nothing is quicker for a smooth f."""

from dataclasses import replace
from itertools import takewhile

import numpy as np

from gpuint.errors import UNDEFINED
from gpuint.estimation.estimate import Estimate, in_common_units
from gpuint.estimation.floats import scaled
from gpuint.legacy.core.assessment import Report
from gpuint.legacy.core.base import Run, Steps
from gpuint.legacy.core.cross_checks import falls_short
from gpuint.legacy.core.samplers import SobolSampler
from gpuint.legacy.plain.quadrature import Refinement
from gpuint.maps.base import Direct

ORDERS = (8, 17, 32, 65, 128)  # even orders alone would agree on any step near the middle


def _agree_by_chance(rules: Refinement, order: int, claim: Estimate) -> Steps[bool]:
    between = yield from rules.apply(3 * order // 4)
    claim, check = in_common_units([claim, rules.compare(claim, between)])
    floor = 16 * claim.rounding * claim.mean
    return bool((check.variance > 4 * claim.variance + floor**2).any())


def _settled(run: Run) -> Steps[tuple[int, Report, bool] | None]:
    rules, budget = Refinement(run, "gauss"), min(run.left // 8, 1 << 16)
    if not rules.fits(ORDERS[2], budget):
        return None
    coarse, report = (yield from rules.apply(ORDERS[0])), None
    for order in takewhile(lambda order: rules.fits(order, budget), ORDERS[1:]):
        fine = yield from rules.apply(order)
        before, report, coarse = report, Report(rules.compare(fine, coarse), final=False), fine
        if before is None:
            continue
        now, then = (run.judge(each).reading for each in (report, before))
        with np.errstate(all="ignore"):
            drop = scaled(now.stderr[0] / then.stderr[0], now.exponent[0] - then.exponent[0])
        exact = now.stderr[0] < 16 * now.floor
        if ((drop < 1e-3) | exact).all() and (run.judge(report).shortfall <= 1 or exact.all()):
            if not exact.all() and (yield from _agree_by_chance(rules, order, report.estimate)):
                break
            return order, report, bool(exact.all())
        if not ((drop < 0.1) | exact).all() and order >= 64:
            break
    return None


def try_quadrature(run: Run) -> Steps[None]:
    try:
        settled = yield from _settled(run)
    except UNDEFINED as error:  # a mesh has nodes just where that is usual: at the centre and on the diagonals
        run.notes.append(f"Gauss's rule was left out, as f fails at one of its nodes: {str(error).split('. ')[0]}.")
        return
    if not settled:
        return
    (order, report, exact), witness = settled, SobolSampler(Direct())
    yield from witness.grow(run, 1 << 10, min(1 << 10, run.left // 4))
    seen, estimate = witness.estimate, report.estimate
    if seen and not (run.judge(Report(seen)).doubts or falls_short(estimate, [seen]) or falls_short(seen, [estimate])):
        run.method = "quadrature"
        run.notes.append(f"Gauss's rule settled by order {order}, and {seen.n:,} Sobol points agree with it.")
        run.sampler = Refinement(run, "gauss").at(order, estimate, estimate, highest=ORDERS[-1])
        final = replace(report, final=True, before=report)
        yield final
        while run.judge(final).at_rounding or (exact and run.judge(final).shortfall > 1):
            yield None
