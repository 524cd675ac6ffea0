"""VEGAS."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuint import checks
from gpuint.compiler.primitives import Array
from gpuint.maps.base import Direct
from gpuint.maps.grid import Grid, edges_for, resampled, uniform_edges, vegas_package, widened
from gpuint.methods.base import Method, Run, Steps
from gpuint.methods.hypercubes import BETA, Hypercubes, HypercubeSampler
from gpuint.methods.pursue import adapt_and_pursue
from gpuint.methods.race import Contender, race
from gpuint.methods.samplers import Sampler
from gpuint.methods.tails import poles_of, power_for
from gpuint.methods.tapers import taper_for
from gpuint.methods.training import ALPHA, FINE, Trainer, bins_for

MAX_TABLE = 1 << 22  # bins over all axes


def _kinds_of_points(run: Run, trainer: Trainer, sobol: Contender, strata: Contender) -> list[Contender]:
    """Those that may win."""
    if trainer.emphasis is not None:  # hypercubes follow all outputs
        return [sobol]
    if trainer.singular:  # a short pilot would miss the tail
        return [strata]
    if run.edition > 1 and trainer.went_smoothly():  # then Sobol points gain more with length than a pilot shows
        if trainer.best < FINE and len(trainer.edges) > 3:  # too few strata on an axis to make up for that
            return [sobol]
        strata.handicap = 2
    return [sobol, strata]


def grid_contenders(run: Run, trainer: Trainer, horizon: int, points: str = "auto") -> Steps[list[Contender]]:
    """The ways to sample through the trained grid."""
    edges, cubes, poles = trainer.edges, trainer.cubes, poles_of(trainer) if run.edition > 4 else None
    if run.edition > 4 and poles is None and (power := (yield from power_for(run, trainer, horizon))) < 1:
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
    """Importance sampling from a product of one adapted density for each axis (Lepage).

    Up to two fifths of the budget trains the grid, which is then frozen; only fresh points enter the
    estimate. It suits peaks, edges and singularities that lie along the axes. The grid is widened if
    f's axes are correlated, and the points are tapered toward a pole on the boundary.

    Args:
        points: "sobol" sends scrambled Sobol points through the grid, which is best for a smooth f.
            "strata" is VEGAS+, which moves evaluations to the hypercubes with the most variance, and
            suits diagonal or singular features. "auto" measures both.
        bins: on each axis. By default as many as `grid` has, or from 512 down to 64 as the dimension grows.
        alpha: how boldly each round moves the grid, as in `vegas.AdaptiveMap.adapt`.
        beta: a hypercube's share goes as its standard deviation to this power.
        grid: a `result.grid` or a `vegas.AdaptiveMap` to start from.
        adapt: False uses the grid as it is.
        component: the flat index of the one output of f to adapt to. By default, all of them.
            With one, "auto" means Sobol points, since hypercubes follow all outputs.

    >>> import numpy as np, gpuint
    >>> peak = lambda x: np.exp(-100 * np.sum((x - 0.5) ** 2, axis=1))
    >>> r = gpuint.integrate(peak, [(0, 1)] * 4, method="vegas", n=2**18, seed=1)
    >>> round(r.value / (np.pi / 100) ** 2, 2)
    1.0
    """

    points: str = "auto"
    bins: int | None = None
    alpha: float = ALPHA
    beta: float = BETA
    grid: Any = None
    adapt: bool = True
    component: int | None = None
    name = "vegas"
    remedy = "Try more points, a Multichannel for several peaks, or a change of variables that tames the peak."

    def __post_init__(self) -> None:
        checks.choice("points", self.points, ("auto", "sobol", "strata"))
        checks.whole("bins", 2 if self.bins is None else self.bins, 2, 1 << 14)
        checks.number("alpha", self.alpha, 0, 10, closed=True)
        checks.number("beta", self.beta, 0, 1, closed=True)
        checks.flag("adapt", self.adapt)
        if not (self.grid is None or isinstance(self.grid, Grid) or hasattr(self.grid, "extract_grid")):
            raise TypeError(f"grid is {self.grid!r}: pass result.grid or a vegas.AdaptiveMap.")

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
