"""The default method: pilot runs pick one of the others."""

from dataclasses import dataclass

import numpy as np

from gpuint.compiler.primitives import Array
from gpuint.diagnostics.poles import TAME
from gpuint.diagnostics.tails import TailStats
from gpuint.estimation.estimate import Estimate
from gpuint.maps.base import Direct
from gpuint.methods.base import Method, Run, Steps
from gpuint.methods.field import MANY, Field
from gpuint.methods.pursue import FIRST_HORIZON, adapt_and_pursue, pursue
from gpuint.methods.race import GAIN, efficient, first_lap, race, smooth
from gpuint.methods.samplers import Sampler, SobolSampler
from gpuint.methods.shortcut import try_quadrature
from gpuint.methods.sketch import sketched_edges
from gpuint.methods.training import Trainer, can_train
from gpuint.methods.vegas import grid_contenders

LEAST_TO_ADAPT = 1 << 14
LONG_RUN = 1 << 21  # repays a search for a mode where nothing suggests one
QUICK_RUN = 3 << 20  # takes no longer than training a grid does
MAX_GRID_DIMENSION, MAX_SEARCH_DIMENSION = 256, 16


def _needs_no_grid(run: Run, horizon: int) -> Steps[bool]:
    """The first edition's `_untrained`: plain Sobol points, if they do well under a distribution of many dimensions."""
    if not run.task.domain.is_distribution or run.task.domain.dim < MANY:
        return False
    pilot = SobolSampler(Direct())
    yield from pilot.grow(run, max(horizon // 256, 1024), run.left // 8)
    return smooth(run, pilot.estimate)


def _gain_to_ask(run: Run, field: Field, pilot: Estimate | None) -> Array:
    """More where replicates may agree by luck: with no fourth moment, or with a bell on a kink in a bounded region."""
    if pilot is None or run.edition < 6:
        return GAIN
    bounded = not (field.peaked or run.task.domain.is_distribution)
    misfit = bounded and run.method == "laplace" and any(mode.flaw for mode in field.modes)
    return np.where(misfit | (TailStats.of(pilot, run.task.integrand.form).tail > TAME), 4 * GAIN, GAIN)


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
    if smooth(run, pilot, _gain_to_ask(run, field, pilot)) or (horizon < QUICK_RUN and efficient(run, pilot, share)):
        run.notes.append("Its pilot did so well that no grid was trained.")
        return sampler
    return None


@dataclass(frozen=True)
class Auto(Method):
    """Plain QMC if that is quick. Otherwise the best, by pilot runs, of QMC through several maps, Laplace and VEGAS."""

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
            yield from try_quadrature(run)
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
            gridless = domain.dim > MAX_GRID_DIMENSION or not can_train(run)
            if gridless or (run.edition == 1 and (yield from _needs_no_grid(run, horizon))):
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
