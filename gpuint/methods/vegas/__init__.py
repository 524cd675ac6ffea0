"""VEGAS."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpuint import checks
from gpuint.compiler.primitives import Array
from gpuint.estimation.reading import MAX_COVARIANCE
from gpuint.estimation.samplers import Sampler
from gpuint.estimation.state import Run, Steps
from gpuint.maps.base import Direct
from gpuint.maps.grid import Grid, edges_for, resampled, uniform_edges, vegas_package, widened
from gpuint.methods.base import AdaptiveMethod
from gpuint.methods.korobov import korobov_for
from gpuint.methods.pilots import Candidate, Selection, seek_hits, select_by_pilot
from gpuint.methods.vegas.hypercubes import BETA, Hypercubes, HypercubeSampler
from gpuint.methods.vegas.training import ALPHA, FINE, Trainer, bins_for
from gpuint.methods.vegas.widening import poles_of, power_for

MAX_TABLE = 1 << 22  # bins over all axes


def _kinds_of_points(trainer: Trainer, sobol: Candidate, strata: Candidate) -> list[Candidate]:
    """Those that may win."""
    if trainer.emphasis is not None:  # hypercubes follow all outputs
        return [sobol]
    if trainer.singular:  # a short pilot would miss the tail
        return [strata]
    if trainer.best < FINE and len(trainer.edges) > 3:  # too few strata on an axis to beat Sobol points
        return [sobol]
    return [sobol, strata]


def grid_candidates(run: Run, trainer: Trainer, points: str = "auto") -> Steps[list[Candidate]]:
    """The ways to sample through the trained grid."""
    edges, poles = trainer.edges, poles_of(trainer)
    if poles is None and (power := (yield from power_for(run, trainer))) < 1:
        edges = widened(edges, power)
        run.notes.append(f"Widened the grid, for lighter tails: its density is the trained one to the power {power}.")
    transform, run.edges, run.pilots = trainer.transform(run, edges), trainer.edges, run.pilots + trainer.estimates
    cubes, trainer.cubes = trainer.cubes, Hypercubes(trainer.cubes.cuts, trainer.cubes.beta)  # large, and soon stale
    sobol = Candidate.sobol("vegas", "vegas on Sobol points", transform, edges)
    strata = Candidate("vegas", "vegas on adaptive strata", HypercubeSampler(transform=transform, cubes=cubes), edges)
    if points == "strata":
        return [strata]
    many = run.task.integrand.form.outputs > MAX_COVARIANCE  # whose covariances need replicates
    candidates = [sobol] if points == "sobol" or many else _kinds_of_points(trainer, sobol, strata)
    if poles is not None and (korobov := korobov_for(run, poles, transform)):
        sobol.suspect = strata.suspect = True  # their pilots miss the top of the pole
        candidates.insert(0, Candidate.sobol("vegas", "vegas on Sobol points with tapered ends", korobov, edges))
    return candidates


@dataclass(eq=False)
class GridSearch:
    trainer: Trainer
    selection: Selection | None = None


@dataclass(frozen=True)
class Vegas(AdaptiveMethod):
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

    def _trainer(self, run: Run) -> Trainer:
        if self.adapt:
            vegas_package('method "vegas" cannot train its grid')
        domain = run.task.domain
        edges = uniform_edges(domain.dim, 1) if self.grid is None else edges_for(self.grid, domain)
        bins = int(self.bins or (bins_for(domain.dim) if self.grid is None else edges.shape[1] - 1))
        if bins * domain.dim > MAX_TABLE:
            raise ValueError(f"bins is {bins}, which on {domain.dim} axes makes more than {MAX_TABLE:,}: use fewer.")
        trainer = Trainer.of(Direct(), resampled(edges, bins), float(self.beta))
        return replace(trainer, alpha=float(self.alpha), emphasis=self._emphasis(run))

    def begin(self, run: Run) -> None:
        run.require(64)
        run.learnt = GridSearch(run.learnt.trainer if run.learnt else self._trainer(run))
        run.learnt.trainer.plan(run.planned)

    def learn(self, run: Run) -> Steps[Sampler | None]:
        search, trainer = run.learnt, run.learnt.trainer
        if search.selection:
            return (yield from select_by_pilot(run, search.selection))
        if not (self.adapt and (yield from trainer.train(run))):
            candidates = yield from grid_candidates(run, trainer, self.points)
            if self.points == "auto" and trainer.may_have_strayed():
                edges = uniform_edges(len(trainer.edges), trainer.edges.shape[1] - 1)
                yield from seek_hits(run, even := Candidate.sobol("vegas", "vegas on an even grid", Direct(), edges))
                candidates += [even] if even.hits() else []
            search.selection = Selection(candidates)
        return None
