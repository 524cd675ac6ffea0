"""Training a VEGAS grid."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from gpuint.compiler.primitives import Array
from gpuint.diagnostics.assessment import record
from gpuint.diagnostics.tails import FEW_POINTS
from gpuint.estimation.estimate import Estimate
from gpuint.estimation.plan import REPLICATES, Training
from gpuint.estimation.samplers import floor_power, fresh_sobol
from gpuint.estimation.state import Report, Run, Steps, together
from gpuint.estimation.sums import Sums
from gpuint.maps.base import Transform
from gpuint.maps.grid import GridTransform, uniform_edges, why_no_vegas
from gpuint.methods.vegas.hypercubes import BETA, Hypercubes
from gpuint.methods.vegas.refinement import stepped

ALPHA = 1.5
STREAMS = 8
ENOUGH = 100  # effective points in a round, for its data to be trusted
LEAST_HITS = 12  # for a step: fewer may all lie in one of several regions, and the grid would starve the others
SPARSE = 30  # points for each effective one, from which hypercubes steer the training
FINE = 0.2  # points wasted for each effective one, below which training only polishes
SPIKE = 0.06  # of the sum of squares in one point, under a grid that has settled, shows a singularity


def _to_zero(u: Array) -> Array:
    return -np.log1p(u * math.expm1(-5)) / 5 * (u < 1) + (u == 1)


_PLACES: dict[str, Callable[[Array], Array]] = {
    "the lowest corner": _to_zero,
    "the highest corner": lambda u: 1 - _to_zero(1 - u),
    "the centre": lambda u: 0.5 + np.sign(u - 0.5) * _to_zero(np.abs(2 * u - 1)) / 2,
}


def bins_for(dim: int) -> int:
    """As many as keep the grid in the cache."""
    return min(max(floor_power(8192 // dim), 64), 512)


def can_train(run: Run) -> bool:
    """If not, the run's notes say why."""
    reason = why_no_vegas()
    if reason and (note := f"No grid was trained, as {reason}.") not in run.notes:
        run.notes.append(note)
    return not reason


@dataclass(eq=False)
class Trainer:
    """Refines a grid, round by round.

    While few points carry the training data, the bins are coarse and the integrand is tempered: the grid
    then closes in on all peaks together, and not on the first that a point hits. Where no product of
    densities fits, as for peaks on a diagonal, hypercubes steer the training points too.
    """

    inner: Transform
    edges: Array
    cubes: Hypercubes
    alpha: float = ALPHA
    emphasis: Array = None
    planned: int = 0  # the budget that it trains for
    spent: int = 0  # on that plan
    size: int = 0  # of the next round
    temper: float = 1.0
    best: float = math.inf  # the least waste so far
    stale: int = 0  # rounds since that last fell
    begun: bool = False
    looked: bool = False  # aside, for mass
    steered: bool = False
    singular: bool = False
    starved: bool = False  # some round had few non-zero points
    estimates: list[Estimate] = field(default_factory=list)

    @classmethod
    def of(cls, inner: Transform, edges: Array, beta: float = BETA) -> "Trainer":
        return cls(inner, edges, Hypercubes.planned_for(1, len(edges), beta))

    @classmethod
    def uniform(cls, inner: Transform, dim: int) -> "Trainer":
        return cls.of(inner, uniform_edges(dim, bins_for(dim)))

    def plan(self, planned: int) -> None:
        """Go on from the grid as it is, for a run of that many evaluations."""
        self.size = max(self.size, min(floor_power(max(planned / 256, min(planned / 32, 1024), 256)), 1 << 15))
        self.cubes, self.planned = Hypercubes.planned_for(planned, len(self.edges), self.cubes.beta), planned
        self.best, self.stale, self.spent = math.inf, 0, 0
        self.steered = self.singular = self.looked = False

    def transform(self, run: Run, edges: Array = None) -> GridTransform:
        return GridTransform.of(self.edges if edges is None else edges, self.inner, run.task.dtype)

    def survey(self, run: Run, edges: Array, size: int, slopes: bool = False) -> Steps[tuple[Estimate, Sums]]:
        """A round's points through a grid, with the sums that train it."""
        emphasis = np.ones(len(run.scaling.scale)) if self.emphasis is None else self.emphasis
        transform, training = (
            self.transform(run, edges),
            Training(emphasis, np.float64(self.temper), len(edges[0]) - 1, slopes),
        )
        if self.steered:
            return self.cubes.train(run, transform, size, training)
        points, indices = fresh_sobol(run, transform, STREAMS), range(size // STREAMS)
        keep = "training" if slopes else None
        return run.measure(points, transform, indices, streams=STREAMS, spread=REPLICATES, training=training, keep=keep)

    def _spiked(self) -> bool:
        """Whether one point carried much of the sum of squares in a recent round."""
        with np.errstate(all="ignore"):
            shares = [e.peaks[0] ** 2 / (e.scatter + e.mean[: e.components] ** 2 / e.n) for e in self.estimates[-4:]]
        return bool((np.array(shares) > SPIKE).any())

    def may_have_strayed(self) -> bool:
        """Whether the grid rests on a few hits, and has yet to show that it is any better than an even one."""
        return self.starved and bool((self.estimates[-1].effective() < ENOUGH).any())

    def _look_aside(self, run: Run) -> Steps[bool]:
        """Nothing was seen. Look in two corners and the centre, and go there if just one has mass.

        False if it had too few hits to show that the others are empty.
        """
        grids = {place: squeeze(self.edges) for place, squeeze in _PLACES.items()}
        surveys = yield from together(self.survey(run, edges, self.size) for edges in grids.values())
        hits_in = {place: estimate.nonzero.max() for place, (estimate, _) in zip(grids, surveys, strict=True)}
        found, self.spent = {place: hits for place, hits in hits_in.items() if hits}, self.spent + 3 * self.size
        if len(found) == 1:
            place, hits = found.popitem()
            if hits < LEAST_HITS / 2:
                self.size *= 4
                return False
            self.edges, self.begun = grids[place], True
            run.notes.append(f"Even points saw nothing, so the grid started from {place}.")
        return True

    def _plan_next(self, effective: float, seen: float) -> None:
        """After a step: the temper, the size, and whether hypercubes steer."""
        if self.temper == 1:
            waste = self.size / effective - 1
            self.stale = 0 if waste < 0.85 * self.best or effective < ENOUGH else self.stale + 1
            self.best = min(self.best, waste)
        elif effective >= ENOUGH:
            self.temper *= 2
        self.steered &= self.singular or self.best > FINE
        may_steer = self.begun and not self.steered and self.cubes.count >= max(64, 2 ** len(self.edges))
        sparse = effective * SPARSE < seen
        if may_steer and (self.stale > 1 or sparse) and 0.7 < self.best < 5 and self._spiked():
            self.size, self.steered, self.singular, self.stale = max(self.size, 2 * self.cubes.count), True, True, 0
        elif may_steer and sparse:
            self.size, self.steered = max(self.size, 4 * self.cubes.count), True
        elif self.singular:
            self.stale = min(self.stale, 1)
        elif self.stale or self.best < FINE or effective < (ENOUGH if self.steered else 2 * ENOUGH):
            self.size *= 2
        self.begun = True

    def train(self, run: Run) -> Steps[bool]:
        """One round, or False: it spends up to a fifth of the plan, or twice that while a poor grid still improves."""
        share = 0.15 if self.best < FINE else 0.2 if self.stale else 0.4
        room = min(self.planned * share - self.spent, run.left // 2)
        if self.stale > 2 or room < max(self.size // 2, 64, 2 * self.cubes.count * self.steered) or not can_train(run):
            return False
        self.size = min(self.size, int(room) if self.steered else floor_power(room))
        estimate, sums = yield from self.survey(run, self.edges, self.size)
        if self.inner.whole:
            record(run, Report(estimate, "vegas"))
        self.estimates, self.spent = [*self.estimates[-15:], estimate], self.spent + estimate.n
        table, seen = sums.totals["bins"].sum(axis=0), estimate.nonzero.max()
        self.starved |= bool(seen < FEW_POINTS)
        total, squares = table[0].sum(axis=0)
        effective = float(total**2 / squares) if squares else 0.0
        if not self.begun and effective < max(ENOUGH / 2, seen / 16) and seen > 2 * ENOUGH and self.temper > 1e-3:
            self.temper /= 4
        elif not (self.begun or self.looked or total) and self.planned / 128 <= self.size < room / 4:
            self.looked = yield from self._look_aside(run)
        elif effective < 3 or seen < LEAST_HITS:
            self.size *= 2
        else:  # a bold step would starve one of several peaks, but a singularity needs many
            alpha = self.alpha * (1.6 if self.singular else 0.5 if self.steered else 1)
            self.edges = stepped(self.edges, table, self.size, effective, alpha, self.temper != 1)
            self._plan_next(effective, seen)
        return True
