"""Gauss's rule as the first try of "auto": in a few dimensions, nothing is quicker for a smooth f."""

from itertools import takewhile

import numpy as np

from gpuint.diagnostics.assessment import meets, record
from gpuint.diagnostics.cross_checks import falls_short
from gpuint.errors import UNDEFINED
from gpuint.estimation.estimate import Estimate, in_common_units
from gpuint.estimation.floats import scaled
from gpuint.estimation.reading import read
from gpuint.estimation.samplers import Sampler
from gpuint.estimation.state import Report, Run, Steps
from gpuint.maps.base import Direct
from gpuint.methods.pilots import Candidate, run_pilots
from gpuint.methods.quadrature import RuleSampler, compare

ORDERS = (8, 17, 32, 65, 128)  # even orders alone would agree on any step near the middle
MOST_NODES = 1 << 16


def _agree_by_chance(run: Run, rules: RuleSampler, claim: Estimate) -> Steps[bool]:
    """At a kink or a pole, two orders may happen to agree. Then one between them does not."""
    between = yield from rules.apply(run, 3 * rules.order // 4)
    claim, check = in_common_units([claim, compare(claim, between)])
    floor = 16 * claim.rounding * claim.mean
    return bool((check.variance > 4 * claim.variance + floor**2).any())


def _settles(run: Run, rules: RuleSampler) -> Steps[bool]:
    """Whether the orders settle as fast as only a smooth f lets them."""
    budget, form, then = min(run.left // 8, MOST_NODES), run.task.integrand.form, None
    for order in takewhile(lambda order: rules.fits(max(order, ORDERS[2]), budget), ORDERS):
        coarse, rules.order, rules.values = rules.values, order, (yield from rules.apply(run, order))
        if not (coarse and rules.values):
            continue
        rules.estimate, rules.spent = compare(rules.values, coarse), rules.size(order)
        now = read(rules.estimate, form, run.goal.confidence)
        if then:
            with np.errstate(all="ignore"):
                drop = scaled(now.stderr[0] / then.stderr[0], now.exponent[0] - then.exponent[0])
            exact = now.stderr[0] < 16 * now.floor
            if ((drop < 1e-3) | exact).all() and (meets(run.goal, now, form) or exact.all()):
                return bool(exact.all()) or not (yield from _agree_by_chance(run, rules, rules.estimate))
            if not ((drop < 0.1) | exact).all() and order >= 64:
                break
        then = now
    return False


def try_gauss(run: Run) -> Steps[Sampler | None]:
    """The rule, if it settles and Sobol points agree."""
    rules, check = RuleSampler.of(run, "gauss"), Candidate.sobol("qmc", "qmc", Direct())
    rules.highest = min(rules.highest, ORDERS[-1])
    try:
        if not ((yield from _settles(run, rules)) and (estimate := rules.estimate)):
            return None
    except UNDEFINED as error:  # a mesh has nodes just where that is usual: at the centre and on the diagonals
        run.notes.append(f"Gauss's rule was left out, as f fails at one of its nodes: {str(error).split('. ')[0]}.")
        return None
    yield from run_pilots(run, [check], 1 << 10, min(1 << 10, run.left // 4))
    seen = check.pilot.estimate
    if not seen or check.assessment(run).doubts or falls_short(estimate, [seen]) or falls_short(seen, [estimate]):
        return None
    run.notes.append(f"Gauss's rule settled by order {rules.order}, and {seen.n:,} Sobol points agree with it.")
    run.method, run.report = "quadrature", Report(estimate, "quadrature", True, Report(estimate, "quadrature", True))
    run.planned = 0  # no larger budget would choose otherwise
    record(run, run.report)
    return rules
