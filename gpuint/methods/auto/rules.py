"""The deterministic rules, which "auto" tries first: in a few dimensions, nothing reaches a tolerance sooner.

A rule gives the result only once it has shown that it resolves f.
"""

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from gpuint.compiler.primitives import Array
from gpuint.diagnostics.assessment import assess, meets, record
from gpuint.diagnostics.cross_checks import falls_short
from gpuint.estimation.estimate import Estimate, in_common_units
from gpuint.estimation.far_tails import forgiving_terms
from gpuint.estimation.plan import weigh
from gpuint.estimation.probe import scattered
from gpuint.estimation.reading import read
from gpuint.estimation.samplers import Sampler
from gpuint.estimation.state import Report, Run, Steps
from gpuint.maps.base import Direct
from gpuint.maps.normal import Gaussian
from gpuint.methods.auto.search import Search
from gpuint.methods.cubature.rules import FEW, rule_for
from gpuint.methods.cubature.sampler import CubatureSampler
from gpuint.methods.pilots import Candidate, run_pilots
from gpuint.methods.quadrature import FAST, RuleSampler, compare, nodes
from gpuint.points.unit import Unit

ORDERS = (8, 17, 32, 65, 128)  # even orders alone would agree on any step near the middle
CLOSE_ORDERS = (2, 3, 4, 5, 6, 8, 10, 12, 15, 19, 24, 30, 38)  # for many dimensions, where doubling costs too much
TANH_SINH_ORDERS = (12, 18, 26, 38, 54, 76, 110, 158, 222, 318, 446)
LINE_ORDER = 127
TIGHT = 1e-6  # a tolerance that Sobol points are slow to meet, and at which the foot of a missed peak shows
UNRIVALLED = 1e-9  # a relative error that random points would not better, where f's own noise stops a rule
MOST_NODES = 1 << 16  # at a loose tolerance


def _tolerance(run: Run) -> float:
    return max(float(np.maximum(run.goal.relative, run.goal.absolute).min()), 1e-16)


def _is_tight(run: Run) -> bool:
    return _tolerance(run) <= TIGHT


def _allowance(run: Run) -> int:
    """Evaluations: about what Sobol points would take at their best."""
    return int(min(max(MOST_NODES, 8 * _tolerance(run) ** -0.75), 1 << 24, run.left // 4))


def _suits_rules(run: Run) -> bool:
    integrand = run.task.integrand
    return run.goal.has_tolerance and not (integrand.control or integrand.histograms or integrand.random)


def suits_gauss(run: Run, search: Search) -> bool:
    """Cubature's first box is a Gauss rule too, but has no Hermite form, and no product beyond a few dimensions."""
    dim = run.task.domain.dim
    many = _is_tight(run) and CLOSE_ORDERS[3] ** min(dim, 32) <= _allowance(run) and not run.task.is_peaked
    return _suits_rules(run) and (many if dim > FEW else dim > 1 and isinstance(run.task.domain, Gaussian))


def suits_cubature(run: Run, search: Search) -> bool:
    """Modes that lie far apart are better left to a search, unless the tolerance or a line's many nodes show them."""
    dim = run.task.domain.dim
    shows_modes = dim == 1 or _is_tight(run) or not run.task.is_peaked
    return _suits_rules(run) and dim <= FEW and shows_modes and 4 * len(rule_for(dim).nodes) <= run.left // 4


def _accepted(run: Run, sampler: Sampler, method: str, note: str) -> Sampler:
    assert sampler.estimate
    run.notes.append(note)
    report = Report(sampler.estimate, method, True, None, sampler.transform)
    run.method, run.report = method, replace(report, before=report)
    run.planned = 0  # no larger budget would choose otherwise
    record(run, run.report)
    return sampler


def _is_done(run: Run, estimate: Estimate) -> bool:
    """Whether it meets the goal, or is as near to it as floats allow."""
    assessment = assess(run, Report(estimate, ""))
    return (assessment.shortfall <= 1 or assessment.at_rounding) and not (assessment.doubts or estimate.doubts)


def _settles(run: Run, rules: RuleSampler, orders: Iterable[int]) -> Steps[bool]:
    """Whether the orders settle as fast as only a smooth f lets them."""
    allowance, log_gaps = _allowance(run), dict[int, Array]()
    for order in orders:
        if not rules.fits(order, allowance):
            break
        coarse, rules.order, rules.values = rules.values, order, (yield from rules.apply(run, order))
        if not (coarse and rules.values):
            continue
        rules.estimate, rules.spent = compare(rules.values, coarse), rules.size(order)
        now = read(rules.estimate, run.task.integrand.form, run.goal.confidence)
        log_gaps[order] = np.log2(now.stderr[0] + 1e-300) + now.exponent[0]
        if half := max((earlier for earlier in log_gaps if earlier <= 0.63 * order), default=0):
            drops = np.where(now.stderr[0] < 16 * now.floor, -np.inf, log_gaps[order] - log_gaps[half])
            if (drops < np.log2(FAST)).all() and _is_done(run, rules.estimate):
                return True
            if (drops > np.log2(0.1)).any() and rules.spent >= 1 << 12:
                break
    return False


def _on_lines(run: Run, line: Unit, power: Array) -> Array:
    """The terms of a rule along a line on each axis, (d, nodes, m)."""
    task, dim = run.task, run.task.domain.dim
    along, inside = np.eye(dim, dtype=bool)[:, None], scattered(0, 0.2, 0.8, dim)
    u, rest = (np.where(along, own[:, None], other) for own, other in ((line.u, inside), (line.rest, 1 - inside)))
    sample = task.domain(Unit(*(each.reshape(-1, dim).astype(task.dtype) for each in (u, rest))))
    run.spent += len(sample.x)
    return line.weight[:, None] * weigh(forgiving_terms(task, sample), sample, power)[0].reshape(dim, len(line.u), -1)


@np.errstate(all="ignore")
def _resolves_lines(run: Run, rules: RuleSampler, found: Estimate) -> bool:
    """Whether a far higher order agrees on some lines. Its nodes reach nearer to the faces, or further into tails."""
    m, orders = found.components, (rules.order, min(LINE_ORDER, rules.highest))
    own, high = (_on_lines(run, nodes(rules.rule, order), found.exponent[:m]) for order in orders)
    share = np.sqrt(found.variance[:m] / (found.mean[:m] ** 2 + found.n * found.scatter + 1e-300)) + 64 * found.rounding
    return bool((np.abs(own.sum(axis=1) - high.sum(axis=1)) <= 4 * share * np.abs(high).sum(axis=1).max(axis=0)).all())


def by_gauss(run: Run, search: Search) -> Steps[Sampler | None]:
    """Its few nodes may miss a peak, so Sobol points must agree."""
    rules, check = RuleSampler.of(run, "gauss"), Candidate.sobol("qmc", "qmc", Direct())
    if not ((yield from _settles(run, rules, ORDERS if rules.dim <= FEW else CLOSE_ORDERS)) and rules.estimate):
        return None
    if not _resolves_lines(run, rules, rules.estimate):
        return None
    yield from run_pilots(run, [check], 1 << 10, min(1 << 10, run.left // 4))
    seen = check.pilot.estimate
    if not seen or falls_short(rules.estimate, [seen]) or falls_short(seen, [rules.estimate]):
        return None
    note = f"Gauss's rule settled by order {rules.order}, and {seen.n:,} Sobol points agree with it."
    return _accepted(run, rules, "quadrature", note)


def is_singular_at_a_face(run: Run, search: Search) -> bool:
    """Whether cubature's worst region is rough and lies on a face, though it was halved twice toward it."""
    domain, cubature = run.task.domain, search.cubature
    if not (cubature and cubature.cover and not domain.is_distribution and (domain.dim == 1 or _is_tight(run))):
        return False
    cover, errors = cubature.cover, cubature.cover.errors.max(axis=2)
    region, axis = np.unravel_index(np.argmax(errors), errors.shape)
    below, width, above = cover.boxes[region, :, axis]
    is_deep = 4 * width <= cubature.boxes[:, 1].max() and (domain.dim == 1 or not run.task.is_peaked or width < 2**-8)
    return bool(is_deep and cover.rough[region].any() and not (below and above))


def by_cubature(run: Run, search: Search, up_to_a_face: bool = False) -> Steps[Sampler | None]:
    """For as long as the error falls faster than that of Sobol points would, as it does unless f has a slanted edge."""
    form, allowance, errors = run.task.integrand.form, _allowance(run), list[float]()
    cubature = search.cubature = search.cubature or CubatureSampler.of(run, cautious=True)
    box = max(cubature.nodes, 1024 * run.task.domain.dim)  # evaluations, in which its patience is counted
    while (before := cubature.spent) < max(allowance, 8 * box):
        yield from cubature.grow(run, 0, cubature.spent + run.left // 8)
        estimate = cubature.estimate
        if not (estimate and estimate.nonzero.any()) or estimate.doubts:
            return None
        reading = read(estimate, form, run.goal.confidence)
        errors.append(reading.log_error())
        slow = len(errors) > 2 and errors[-1] > errors[-3] - 2 * math.log(4) and cubature.spent > 32 * box
        if up_to_a_face and is_singular_at_a_face(run, search) and not meets(run, reading):
            return None
        if _is_done(run, estimate) or (slow and errors[-1] < reading.log_size() + math.log(UNRIVALLED)):
            return _accepted(run, cubature, "cubature", f"Cubature resolved f in {cubature.regions:,} regions.")
        if slow or cubature.spent == before:
            break
    return None


def by_tanh_sinh(run: Run, search: Search) -> Steps[Sampler | None]:
    """Its nodes are sparse in the middle, so cubature must agree, but for what it makes of the faces."""
    assert search.cubature
    rules, seen, cover = RuleSampler.of(run, "tanh-sinh"), search.cubature.estimate, search.cubature.cover
    orders = TANH_SINH_ORDERS[2::2] if rules.dim == 1 else TANH_SINH_ORDERS
    if not ((yield from _settles(run, rules, orders)) and rules.estimate and seen and cover):
        return None
    at_faces = ~cover.boxes[:, ::2].all(axis=(1, 2)) @ cover.errors.sum(axis=1)
    ours, theirs = in_common_units([rules.estimate, seen.with_bias(100 * at_faces)])
    room = sum(np.sqrt(each.variance) + each.unreached + 16 * each.rounding * abs(each.mean) for each in (ours, theirs))
    if (np.abs(ours.mean - theirs.mean) > room).any():
        return None
    return _accepted(run, rules, "quadrature", f"The tanh-sinh rule settled by order {rules.order}.")
