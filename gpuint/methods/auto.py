"""The default method: pilot runs pick one of the others."""

from dataclasses import dataclass, replace
from itertools import takewhile

import numpy as np

from gpuint.maps.base import Direct
from gpuint.methods.base import Method, Run, Steps
from gpuint.methods.field import MANY, Field
from gpuint.methods.pursue import FIRST_HORIZON, adapt_and_pursue, pursue
from gpuint.methods.quadrature import Refinement
from gpuint.methods.race import efficient, first_lap, race, smooth
from gpuint.methods.samplers import Sampler, SobolSampler
from gpuint.methods.sketch import sketched_edges
from gpuint.methods.training import Trainer
from gpuint.methods.vegas import grid_contenders
from gpuint.methods.verdict import Report
from gpuint.stats.estimate import Estimate, in_common_units
from gpuint.stats.floats import scaled
from gpuint.stats.witnesses import falls_short

LEAST_TO_ADAPT = 1 << 14
LONG_RUN = 1 << 21  # repays a search for a mode where nothing suggests one
QUICK_RUN = 3 << 20  # takes no longer than training a grid does
MAX_GRID_DIMENSION, MAX_SEARCH_DIMENSION = 256, 16
ORDERS = (8, 17, 32, 65, 128)  # even orders alone would agree on any step near the middle


def _agree_by_chance(rules: Refinement, order: int, claim: Estimate) -> Steps[bool]:
    """At a kink or a pole, two orders may happen to agree. Then one between them does not."""
    between = yield from rules.apply(3 * order // 4)
    claim, check = in_common_units([claim, rules.compare(claim, between)])
    floor = 16 * claim.rounding * claim.mean
    return bool((check.variance > 4 * claim.variance + floor**2).any())


def _try_quadrature(run: Run) -> Steps[None]:
    """Offer Gauss's rule, if its orders settle as fast as only a smooth integrand lets them, and Sobol points agree."""
    rules, budget = Refinement(run, "gauss"), min(run.left // 8, 1 << 16)
    if not rules.fits(ORDERS[2], budget):
        return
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
            if run.edition > 1 and not exact.all() and (yield from _agree_by_chance(rules, order, report.estimate)):
                return
            witness = SobolSampler(Direct())
            yield from witness.grow(run, 1 << 10, min(1 << 10, run.left // 4))
            seen, estimate = witness.estimate, report.estimate
            if seen and not (
                run.judge(Report(seen)).doubts or falls_short(estimate, [seen]) or falls_short(seen, [estimate])
            ):
                run.method = "quadrature"
                run.notes.append(f"Gauss's rule settled by order {order}, and {seen.n:,} Sobol points agree with it.")
                final = replace(report, final=True, before=report)
                yield final
                while run.judge(final).at_rounding or (exact.all() and run.judge(final).shortfall > 1):
                    yield None
            return
        if not ((drop < 0.1) | exact).all() and order >= 64:
            return


def _needs_no_grid(run: Run, horizon: int) -> Steps[bool]:
    """The first edition's `_untrained`: plain Sobol points, if they do well under a distribution of many dimensions."""
    if not run.task.domain.is_distribution or run.task.domain.dim < MANY:
        return False
    pilot = SobolSampler(Direct())
    yield from pilot.grow(run, max(horizon // 256, 1024), run.left // 8)
    return smooth(run, pilot.estimate)


def _untrained(run: Run, field: Field, horizon: int) -> Steps[Sampler | None]:
    """The best sampler that needs no grid, if it does so well that training one would not repay its time."""
    domain = run.task.domain

    def one_is_efficient(share: float) -> Steps[bool]:
        for contender in field.contenders:
            yield from contender.warm_up(run, first_lap(run, horizon), run.left // 8)
        return any(each.trial and efficient(run, each.trial.estimate, share) for each in field.contenders)

    field.add_rotation(horizon)
    # A search takes some tens of times d^2 evaluations, each at NumPy's pace.
    affordable = domain.dim <= MAX_SEARCH_DIMENSION or (run.edition > 2 and horizon >= 256 * domain.dim**2)
    if not (yield from one_is_efficient(0.1)) and affordable:
        field.add_modes()
    if not (yield from one_is_efficient(0.7)):
        field.add_tamers()
    wide = domain.is_distribution and domain.dim >= MANY  # where a grid adds little to points that do well
    if not (wide or (len(field.contenders) > 1 and horizon < QUICK_RUN)):
        return None
    sampler, pilot = yield from race(run, field.contenders, horizon)
    share = 0.3 if field.peaked or len(field.modes) > 1 else 0.8  # a grid does best at one peak in a box
    if smooth(run, pilot) or (horizon < QUICK_RUN and efficient(run, pilot, share)):
        run.notes.append("Its pilot did so well that no grid was trained.")
        return sampler
    return None


@dataclass(frozen=True)
class Auto(Method):
    """Plain QMC if that is quick. Otherwise the best, by pilot runs, of QMC by several routes, Laplace and VEGAS."""

    name = "qmc"
    remedy = "Try more points, or a change of variables or an Importance proposal that tames the peak."

    def signature(self) -> str:
        return "auto"

    def steps(self, run: Run) -> Steps[None]:
        task, goal = run.task, run.goal
        domain, integrand = task.domain, task.integrand
        if (
            domain.dim <= 3
            and goal.has_tolerance
            and not (integrand.control or integrand.histograms or integrand.random or goal.hurried)
        ):
            yield from _try_quadrature(run)
        run.method = "qmc"
        field = Field(run)
        if run.left < LEAST_TO_ADAPT:
            yield from pursue(run, field.plain.sampler(run.left))
        if goal.hurried or (goal.has_tolerance and not field.peaked):
            yield from pursue(run, field.plain.sampler(None), ceiling=2 * FIRST_HORIZON if goal.has_tolerance else 1024)
        trainer = Trainer.uniform(Direct(), domain.dim)

        def prepare(horizon: int) -> Steps[Sampler]:
            if field.peaked or (horizon >= LONG_RUN and domain.dim <= MAX_SEARCH_DIMENSION):
                if run.edition > 4 and not field.peaked:  # which shows whether there can be a mode
                    yield from field.plain.warm_up(run, first_lap(run, horizon), run.left // 8)
                field.add_modes()
            if run.edition > 1 and (untrained := (yield from _untrained(run, field, horizon))):
                run.edges = sketched_edges(domain, field.modes) if domain.dim <= MAX_GRID_DIMENSION else None
                return untrained
            if domain.dim > MAX_GRID_DIMENSION or (run.edition == 1 and (yield from _needs_no_grid(run, horizon))):
                return (yield from race(run, field.contenders, horizon))[0]
            # In a long run, a grid must show promise before it gets its full share of training.
            for length in [horizon // 8, horizon][horizon < LONG_RUN :]:
                yield from trainer.train(run, length)
                run.edges = trainer.edges
                if trainer.may_have_strayed(run):
                    yield from field.plain.scout(run, horizon)
                contenders = [*field.contenders, *(yield from grid_contenders(run, trainer, length))]
                sampler, pilot = yield from race(run, contenders, horizon, trainer.estimates)
                if run.method != "vegas" and efficient(run, pilot, 0.01):
                    break
            return sampler

        yield from adapt_and_pursue(run, prepare)
