"""Training a VEGAS grid."""

import math
from collections.abc import Callable

import numpy as np

from gpuint.compiler.primitives import Array
from gpuint.estimation.estimate import Estimate
from gpuint.estimation.plan import REPLICATES, Training
from gpuint.estimation.sums import Sums
from gpuint.legacy.adaptive.hypercubes import BETA, Hypercubes
from gpuint.legacy.adaptive.refinement import stepped
from gpuint.legacy.core.assessment import Report
from gpuint.legacy.core.base import Run, Steps
from gpuint.legacy.core.samplers import floor_power, fresh_sobol
from gpuint.legacy.core.tails import FEW_POINTS
from gpuint.maps.base import Transform
from gpuint.maps.grid import GridTransform, uniform_edges, why_no_vegas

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
    return min(max(floor_power(8192 // dim), 64), 512)


def can_train(run: Run) -> bool:
    reason = why_no_vegas()
    if reason and (note := f"No grid was trained, as {reason}.") not in run.notes:
        run.notes.append(note)
    return not reason


class Trainer:
    def __init__(
        self, inner: Transform, edges: Array, alpha: float = ALPHA, beta: float = BETA, emphasis: Array = None
    ) -> None:
        self.inner, self.edges, self.alpha, self.beta, self.emphasis = inner, edges, alpha, beta, emphasis
        self.planned = self.spent = 0
        self.temper, self.size = 1.0, 0  # of the next round
        self.begun = self.steered = self.singular = False
        self.starved = False  # some round had few non-zero points
        self.best, self.stale = math.inf, 0  # the least waste so far, and the rounds since it last fell
        self.estimates: list[Estimate] = []
        self.cubes = Hypercubes(1, len(edges), beta)

    @classmethod
    def uniform(cls, inner: Transform, dim: int) -> "Trainer":
        return cls(inner, uniform_edges(dim, bins_for(dim)))

    def transform(self, run: Run, edges: Array = None) -> GridTransform:
        return GridTransform.of(self.edges if edges is None else edges, self.inner, run.task.dtype)

    def survey(self, run: Run, edges: Array, size: int, slopes: bool = False) -> Steps[tuple[Estimate, Sums]]:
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
        with np.errstate(all="ignore"):
            shares = [e.peaks[0] ** 2 / (e.scatter + e.mean[: e.components] ** 2 / e.n) for e in self.estimates[-4:]]
        return bool((np.array(shares) > SPIKE).any())

    def went_smoothly(self) -> bool:
        return self.best < 5 and not (self.steered or self._spiked())

    def may_have_strayed(self, run: Run) -> bool:
        return self.starved and bool((self.estimates[-1].effective() < ENOUGH).any())

    def _look_aside(self, run: Run) -> Steps[bool]:
        found = {}
        for place, squeeze in _PLACES.items():
            edges = squeeze(self.edges)
            if hits := (yield from self.survey(run, edges, self.size))[0].nonzero.max():
                found[place] = edges, hits
        if len(found) == 1:
            place, (edges, hits) = found.popitem()
            if hits < LEAST_HITS / 2:
                self.size *= 4
                return False
            self.edges, self.begun = edges, True
            run.notes.append(f"Even points saw nothing, so the grid started from {place}.")
        return True

    def _plan_next(self, effective: float, seen: float) -> None:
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

    def train(self, run: Run, horizon: int, reports: bool = True) -> Steps[None]:
        if not can_train(run):
            return
        self.size = max(self.size, min(floor_power(max(horizon / 256, min(horizon / 32, 1024), 256)), 1 << 15))
        self.cubes = Hypercubes(horizon, len(self.edges), self.beta)
        self.best, self.stale, self.steered, self.singular = math.inf, 0, False, False
        start, looked, self.planned = run.spent, False, horizon
        while self.stale <= 2:
            self.spent = run.spent - start
            share = 0.15 if self.best < FINE else 0.2 if self.stale else 0.4
            room = min(horizon * share - (run.spent - start), run.left // 2)
            if room < max(self.size // 2, 64, 2 * self.cubes.count * self.steered):
                return
            self.size = min(self.size, int(room) if self.steered else floor_power(room))
            estimate, sums = yield from self.survey(run, self.edges, self.size)
            if reports:
                yield Report(estimate, final=False)
            self.estimates = [*self.estimates[-15:], estimate]
            table, seen = sums.totals["bins"].sum(axis=0), estimate.nonzero.max()
            self.starved |= bool(seen < FEW_POINTS)
            total, squares = table[0].sum(axis=0)
            effective = float(total**2 / squares) if squares else 0.0
            if not self.begun and effective < max(ENOUGH / 2, seen / 16) and seen > 2 * ENOUGH and self.temper > 1e-3:
                self.temper /= 4
            elif not (self.begun or looked or total) and horizon / 128 <= self.size < room / 4:
                looked = yield from self._look_aside(run)
            elif effective < 3 or seen < LEAST_HITS:
                self.size *= 2
            else:  # a bold step would starve one of several peaks, but a singularity needs many
                alpha = self.alpha * (1.6 if self.singular else 0.5 if self.steered else 1)
                self.edges = stepped(self.edges, table, self.size, effective, alpha, self.temper != 1)
                self._plan_next(effective, seen)
