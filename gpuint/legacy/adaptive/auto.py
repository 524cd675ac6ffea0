"""The default method: pilot runs pick one of the others."""

from dataclasses import dataclass

import numpy as np

from gpuint.compiler.primitives import Array
from gpuint.estimation.estimate import Estimate
from gpuint.legacy.adaptive.field import MANY, Field
from gpuint.legacy.adaptive.shortcut import try_quadrature
from gpuint.legacy.adaptive.sketch import sketched_edges
from gpuint.legacy.adaptive.training import Trainer, can_train
from gpuint.legacy.adaptive.vegas import grid_contenders
from gpuint.legacy.core.base import Method, Run, Steps
from gpuint.legacy.core.poles import TAME
from gpuint.legacy.core.pursue import FIRST_HORIZON, adapt_and_pursue, pursue
from gpuint.legacy.core.race import GAIN, efficient, first_lap, race, smooth
from gpuint.legacy.core.samplers import Sampler
from gpuint.legacy.core.tails import TailStats
from gpuint.maps.base import Direct

LEAST_TO_ADAPT = 1 << 14
LONG_RUN = 1 << 21  # repays a search for a mode where nothing suggests one
QUICK_RUN = 3 << 20  # takes no longer than training a grid does
MAX_GRID_DIMENSION, MAX_SEARCH_DIMENSION = 256, 16


def _gain_to_ask(run: Run, field: Field, pilot: Estimate | None) -> Array:
    if pilot is None:
        return GAIN
    bounded = not (field.peaked or run.task.domain.is_distribution)
    misfit = bounded and run.method == "laplace" and any(mode.flaw for mode in field.modes)
    return np.where(misfit | (TailStats.of(pilot, run.task.integrand.form).tail > TAME), 4 * GAIN, GAIN)


def _untrained(run: Run, field: Field, horizon: int) -> Steps[Sampler | None]:
    domain = run.task.domain

    def one_is_efficient(share: float) -> Steps[bool]:
        for contender in field.contenders:
            yield from contender.warm_up(run, first_lap(run, horizon), run.left // 8)
        return any(each.trial and efficient(run, each.trial.estimate, share) for each in field.contenders)

    field.add_rotation(horizon)
    # A search takes some tens of times d^2 evaluations, each at NumPy's pace.
    affordable = domain.dim <= MAX_SEARCH_DIMENSION or horizon >= 256 * domain.dim**2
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
    name = "qmc"
    remedy = "Try more points, or a change of variables or an Importance proposal that tames the peak."

    def steps(self, run: Run) -> Steps[None]:
        task, goal = run.task, run.goal
        domain, integrand = task.domain, task.integrand
        if (
            domain.dim <= 3
            and goal.has_tolerance
            and not (integrand.control or integrand.histograms or integrand.random or goal.hurried)
        ):
            yield from try_quadrature(run)
        run.method, run.sampler = "qmc", None
        field, trainer = Field(run), Trainer.uniform(Direct(), domain.dim)
        run.learnt = field, trainer
        if run.left < LEAST_TO_ADAPT:
            yield from pursue(run, field.plain.sampler(run.left))
        if goal.hurried or (goal.has_tolerance and not field.peaked):
            yield from pursue(run, field.plain.sampler(None), ceiling=2 * FIRST_HORIZON if goal.has_tolerance else 1024)

        def prepare(horizon: int) -> Steps[Sampler]:
            if field.peaked or (horizon >= LONG_RUN and domain.dim <= MAX_SEARCH_DIMENSION):
                if not field.peaked:  # which shows whether there can be a mode
                    yield from field.plain.warm_up(run, first_lap(run, horizon), run.left // 8)
                field.add_modes()
            if untrained := (yield from _untrained(run, field, horizon)):
                run.edges = sketched_edges(domain, field.modes) if domain.dim <= MAX_GRID_DIMENSION else None
                return untrained
            if domain.dim > MAX_GRID_DIMENSION or not can_train(run):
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
