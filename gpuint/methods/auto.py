"""The default method: pilot runs pick one of the others."""

import math
from dataclasses import dataclass, replace
from functools import partial
from itertools import takewhile

import numpy as np

from gpuint.maps.base import Direct
from gpuint.methods.base import Method, Report, Run, Steps
from gpuint.methods.host import OverBudget, stays_finite
from gpuint.methods.laplace import fit_modes
from gpuint.methods.modes import NoMode
from gpuint.methods.pursue import FIRST_HORIZON, adapt_and_pursue, pursue
from gpuint.methods.quadrature import Refinement
from gpuint.methods.race import Contender, race, smooth
from gpuint.methods.samplers import Sampler, SobolSampler, replicates_for
from gpuint.methods.training import Trainer
from gpuint.methods.vegas import grid_contenders
from gpuint.stats.diagnostics import falls_short

LEAST_TO_ADAPT = 1 << 14
LONG_RUN = 1 << 21  # repays a search for a mode where nothing suggests one
MAX_GRID_DIMENSION = 256
ORDERS = (8, 17, 32, 65, 128)  # even orders alone would agree on any step near the middle
_PLAIN = Contender("qmc", "qmc", lambda n: SobolSampler(Direct(), replicates_for(n)))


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
            drop = np.ldexp(now.stderr[0] / then.stderr[0], np.clip(now.exponent[0] - then.exponent[0], -900, 900))
        exact = now.stderr[0] < 16 * now.floor
        if ((drop < 1e-3) | exact).all() and (run.judge(report).shortfall <= 1 or exact.all()):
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
    """Under a distribution of many dimensions, a grid adds little to Sobol points that already do well."""
    if not run.task.domain.is_distribution or run.task.domain.dim < 10:
        return False
    pilot = _PLAIN.sampler(None)
    yield from pilot.grow(run, max(horizon // 256, 1024), run.left // 8)
    if enough := smooth(run, pilot):
        run.notes.append(f"A pilot of {pilot.spent:,} Sobol points did so well that no grid was trained.")
    return enough


@dataclass(frozen=True)
class Auto(Method):
    """Plain QMC if that is quick. Otherwise the best, by pilot runs, of QMC, VEGAS on either points, and Laplace."""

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
        if run.left < LEAST_TO_ADAPT:
            yield from pursue(run, _PLAIN.sampler(run.left))
        peaked = integrand.logarithmic or (not domain.is_distribution and not np.isfinite(domain.bounds()).all())
        if goal.hurried or (goal.has_tolerance and not peaked):
            yield from pursue(run, _PLAIN.sampler(None), ceiling=2 * FIRST_HORIZON if goal.has_tolerance else 1024)
        trainer, fits = Trainer.uniform(Direct(), domain.dim), []
        searched = integrand.random

        def prepare(horizon: int) -> Steps[Sampler]:
            nonlocal searched
            if not searched and (peaked or (horizon >= LONG_RUN and domain.dim <= 16)):
                try:
                    fit = fit_modes(run, max(run.left // 4, 1) if run.goal.n else math.inf)
                    if not all(stays_finite(run, route) for route in fit.routes):
                        raise NoMode("its tails reach points where f overflows")
                    fits.append(Contender("laplace", "laplace", partial(fit.sampler, "sobol", domain.dim)))
                except (NoMode, OverBudget) as error:
                    run.notes.append(f"No Laplace fit: {str(error) or 'the budget is too small for one'}.")
                searched = True
            if domain.dim > MAX_GRID_DIMENSION or (yield from _needs_no_grid(run, horizon)):
                return (yield from race(run, [_PLAIN, *fits], horizon))[0]
            # In a long run, a grid must show promise before it gets its full share of training.
            for length in [horizon // 8, horizon][horizon < LONG_RUN :]:
                yield from trainer.train(run, length)
                contenders = [_PLAIN, *fits, *grid_contenders(run, trainer)]
                sampler, sure = yield from race(run, contenders, horizon, trainer.estimates)
                if sure and run.method != "vegas":
                    break
            return sampler

        yield from adapt_and_pursue(run, prepare)
