"""VEGAS."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuint import checks
from gpuint.compiler.primitives import Array
from gpuint.legacy.adaptive.hypercubes import BETA, Hypercubes, HypercubeSampler
from gpuint.legacy.adaptive.tails import poles_of, power_for
from gpuint.legacy.adaptive.training import ALPHA, FINE, Trainer, bins_for
from gpuint.legacy.core.base import Method, Run, Steps
from gpuint.legacy.core.pursue import adapt_and_pursue
from gpuint.legacy.core.race import Contender, race
from gpuint.legacy.core.samplers import Sampler
from gpuint.legacy.core.tapers import taper_for
from gpuint.maps.base import Direct
from gpuint.maps.grid import edges_for, resampled, uniform_edges, vegas_package, widened

MAX_TABLE = 1 << 22  # bins over all axes


def _kinds_of_points(run: Run, trainer: Trainer, sobol: Contender, strata: Contender) -> list[Contender]:
    if trainer.emphasis is not None:  # hypercubes follow all outputs
        return [sobol]
    if trainer.singular:  # a short pilot would miss the tail
        return [strata]
    if trainer.went_smoothly():  # then Sobol points gain more with length than a pilot shows
        if trainer.best < FINE and len(trainer.edges) > 3:  # too few strata on an axis to make up for that
            return [sobol]
        strata.handicap = 2
    return [sobol, strata]


def grid_contenders(run: Run, trainer: Trainer, horizon: int, points: str = "auto") -> Steps[list[Contender]]:
    edges, cubes, poles = trainer.edges, trainer.cubes, poles_of(trainer)
    if poles is None and (power := (yield from power_for(run, trainer, horizon))) < 1:
        edges = widened(edges, power)
        run.notes.append(f"Widened the grid, for lighter tails: its density is the trained one to the power {power}.")
    transform = trainer.transform(run, edges)
    sobol = Contender.sobol("vegas", "vegas on Sobol points", transform, edges=edges)
    strata = Contender(
        "vegas", "vegas on adaptive strata", lambda n: HypercubeSampler(transform, cubes), edges, for_rough=True
    )
    if points == "strata":
        return [strata]
    if trainer.steered and edges is not trainer.edges:  # hypercubes learn the common direction as the run goes on
        sobol.handicap = 4
    contenders = [sobol] if points == "sobol" else _kinds_of_points(run, trainer, sobol, strata)
    if poles is not None and (tapered := taper_for(run, poles, transform)):
        contenders.insert(0, Contender.sobol("vegas", "vegas on Sobol points with tapered ends", tapered, edges=edges))
        sobol.handicap, strata.handicap = 4, 2  # their pilots miss the top of the pole
    return contenders


@dataclass(frozen=True)
class Vegas(Method):
    points: str = "auto"
    bins: int | None = None
    alpha: float = ALPHA
    beta: float = BETA
    grid: Any = None
    adapt: bool = True
    component: int | None = None
    name = "vegas"
    remedy = "Try more points, a Multichannel for several peaks, or a change of variables that tames the peak."

    def _emphasis(self, run: Run) -> Array:
        form = run.task.integrand.form
        if self.component is None:
            return None
        size = int(np.prod(form.shape))
        columns = np.arange(form.components)
        chosen = checks.whole("component", self.component, 0, size - 1)
        return np.where(columns < form.outputs, columns % size == chosen, 1.0)

    def steps(self, run: Run) -> Steps[None]:
        if self.adapt:
            vegas_package('method "vegas" cannot train its grid')
        domain = run.task.domain
        edges = uniform_edges(domain.dim, 1) if self.grid is None else edges_for(self.grid, domain)
        bins = int(self.bins or (bins_for(domain.dim) if self.grid is None else edges.shape[1] - 1))
        if bins * domain.dim > MAX_TABLE:
            raise ValueError(f"bins is {bins}, which on {domain.dim} axes makes more than {MAX_TABLE:,}: use fewer.")
        trainer = Trainer(Direct(), resampled(edges, bins), self.alpha, self.beta, self._emphasis(run))
        run.learnt = trainer
        even = Contender.sobol("vegas", "vegas on an even grid", Direct(), edges=uniform_edges(domain.dim, bins))

        def prepare(horizon: int) -> Steps[Sampler]:
            if self.adapt:
                yield from trainer.train(run, horizon)
            else:
                trainer.cubes = Hypercubes(horizon, domain.dim, self.beta)
            contenders = yield from grid_contenders(run, trainer, horizon, self.points)
            if self.points == "auto" and trainer.may_have_strayed(run):
                yield from even.scout(run, horizon)
                contenders += [even] * bool(even.hits())
            return (yield from race(run, contenders, horizon, trainer.estimates))[0]

        run.require(64)
        return adapt_and_pursue(run, prepare)
