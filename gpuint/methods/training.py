"""Training a VEGAS grid."""

import math
from collections.abc import Callable

import numpy as np

from gpuint.chain import REPLICATES, Training
from gpuint.compiler.primitives import Array
from gpuint.maps.base import Route
from gpuint.maps.grid import Warp, graded, mapped, refined, resampled
from gpuint.methods.base import Report, Run, Steps
from gpuint.methods.hypercubes import BETA, Hypercubes
from gpuint.methods.samplers import floor_power, fresh_sobol
from gpuint.stats.estimate import Estimate
from gpuint.stats.sums import Sums

ALPHA = 1.5
STREAMS = 8
ENOUGH = 100  # effective points in a round, for its data to be trusted
SPARSE = 30  # points for each effective one, from which hypercubes steer the training
MANY_AXES = 6  # over more, the noise of each axis's grid adds up to more than most grids gain
FINE = 0.2  # points wasted for each effective one, below which training only polishes
PER_BIN = 4  # effective points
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


def uniform_edges(dim: int, bins: int) -> Array:
    return np.tile(np.linspace(0, 1, bins + 1), (dim, 1))


def denoised(shares: Array, noise: float) -> Array:
    """Each axis's shares, with the detail at each scale shrunk as far as chance explains it (James and Stein).

    `noise` is the variance of a share over its size.
    """
    dim, bins = shares.shape
    if bins % 2:
        return np.full_like(shares, 1 / bins) if bins == 1 else shares
    pairs = shares.reshape(dim, -1, 2)
    detail, count = (pairs[..., :1] - pairs[..., 1:]) / 2, bins // 2
    energy = np.sum(detail**2, axis=1, keepdims=True) / (noise / 4 + 1e-300) + 1e-300  # 1 by chance
    common = np.minimum(energy, 6).mean()  # a weak sign on every axis is no chance
    doubt = np.minimum((1 + math.sqrt(8 / count)) / energy, (1 + math.sqrt(8 / count / dim)) / common)
    halves = denoised(pairs.sum(axis=2), noise)[..., None] / 2 + np.maximum(1 - doubt, 0) * detail * [1, -1]
    return np.maximum(halves.reshape(dim, bins), 0)


class Trainer:
    """Refines a grid, round by round.

    While few points carry the training data, the bins are coarse and the integrand is tempered: the grid
    then closes in on all peaks together, and not on the first that a point hits. Where no product of
    densities fits, as for peaks on a diagonal, hypercubes steer the training points too.
    """

    def __init__(
        self, inner: Route, edges: Array, alpha: float = ALPHA, beta: float = BETA, emphasis: Array = None
    ) -> None:
        self.inner, self.edges, self.alpha, self.beta, self.emphasis = inner, edges, alpha, beta, emphasis
        self.temper, self.size, self.begun, self.singular = 1.0, 0, False, False
        self.estimates: list[Estimate] = []
        self.cubes = Hypercubes(1, len(edges), beta)

    @classmethod
    def uniform(cls, inner: Route, dim: int) -> "Trainer":
        return cls(inner, uniform_edges(dim, bins_for(dim)))

    def route(self, run: Run) -> Warp:
        return Warp.of(self.edges, self.inner, run.task.dtype)

    def _round(self, run: Run, steered: bool) -> Steps[tuple[Estimate, Sums]]:
        emphasis = np.ones(len(run.frame.scale)) if self.emphasis is None else self.emphasis
        route, training = self.route(run), Training(emphasis, np.float64(self.temper), self.edges.shape[1] - 1)
        if steered:
            return self.cubes.train(run, route, self.size, training)
        points, indices = fresh_sobol(run, route, STREAMS), range(self.size // STREAMS)
        return run.measure(points, route, indices, streams=STREAMS, spread=REPLICATES, training=training)

    def _refine(self, table: Array, effective: float, alpha: float) -> None:
        """`table` holds each bin's sum of |J f| and of its square. The squares are what VEGAS minimises, but
        a few points rule them; the sizes are steadier, and have the same optimum if f is a product."""
        dim, bins, _ = table.shape
        coarse = bins
        while coarse % 2 == 0 and coarse > max(8, effective / PER_BIN):
            coarse //= 2
        shares = table.reshape(dim, coarse, -1, 2).sum(axis=2) / (table.sum(axis=1, keepdims=True) + 1e-300)
        trust = 20 * effective / (effective + 300) * (self.temper == 1)
        if dim > MANY_AXES:
            shares[..., 0], trust = denoised(shares[..., 0], max(1 / effective - 1 / self.size, 0)), 0
        sizes = (shares[..., 0] * effective + 10 / coarse) ** 2  # as if some points had fallen evenly
        means = sizes / sizes.sum(axis=1, keepdims=True) + trust * shares[..., 1]
        # vegas damps by the logarithm of a bin's share, so more bins need a larger alpha for the same step.
        step = refined(uniform_edges(dim, coarse), means, alpha * math.log(coarse) / math.log(128))
        # Composed with the grid, a coarse step keeps the detail already learnt.
        self.edges = graded(mapped(self.edges, resampled(step, bins)))

    def _spiked(self) -> bool:
        """Whether one point carried much of the sum of squares in a recent round."""
        with np.errstate(all="ignore"):
            shares = [e.peaks[0] ** 2 / (e.scatter + e.mean[: e.components] ** 2 / e.n) for e in self.estimates[-5:]]
        return bool((np.array(shares) > SPIKE).any())

    def _look_aside(self, run: Run) -> Steps[None]:
        """Nothing was seen. Look in two corners and the centre, and go there if just one has mass."""
        plain, found = self.edges, {}
        for place, squeeze in _PLACES.items():
            self.edges = squeeze(plain)
            if (yield from self._round(run, steered=False))[0].nonzero.any():
                found[place] = self.edges
        self.edges = plain
        if len(found) == 1:
            (place, self.edges), self.begun = found.popitem(), True
            run.notes.append(f"Even points saw nothing, so the grid started from {place}.")

    def train(self, run: Run, horizon: int, reports: bool = True) -> Steps[None]:
        """Spend up to a fifth of the horizon, or twice that while a poor grid still improves."""
        self.size = max(self.size, min(floor_power(max(horizon / 256, min(horizon / 32, 1024), 256)), 1 << 15))
        self.cubes = Hypercubes(horizon, len(self.edges), self.beta)
        start, best, stale = run.spent, math.inf, 0
        steered = looked = self.singular = False
        while stale <= 2:
            room = min(horizon * (0.15 if best < FINE else 0.2 if stale else 0.4) - (run.spent - start), run.left // 2)
            if room < max(self.size // 2, 64, 2 * self.cubes.count * steered):
                return
            self.size = min(self.size, int(room) if steered else floor_power(room))
            estimate, sums = yield from self._round(run, steered)
            if reports:
                yield Report(estimate, final=False)
            self.estimates = [*self.estimates[-15:], estimate]
            table = sums.totals["bins"].sum(axis=0)
            total, squares = table[0].sum(axis=0)
            effective = float(total**2 / squares) if squares else 0.0
            seen = estimate.nonzero.max()
            if effective < max(ENOUGH / 2, seen / 16) and not self.begun and seen > 2 * ENOUGH and self.temper > 1e-3:
                self.temper /= 4
                continue
            if effective < 3:
                if not (self.begun or looked or total) and self.size >= horizon / 128 and room > 4 * self.size:
                    looked = True
                    yield from self._look_aside(run)
                    continue
                self.size *= 2
                continue
            # A bold step would starve one of several peaks, but a singularity needs many.
            self._refine(table, effective, self.alpha * (1.6 if self.singular else 0.5 if steered else 1))
            if self.temper == 1:
                waste = self.size / effective - 1
                best, stale = min(best, waste), 0 if waste < 0.85 * best or effective < ENOUGH else stale + 1
            elif effective >= ENOUGH:
                self.temper *= 2
            steered &= self.singular or best > FINE
            may_steer = self.begun and not steered and self.cubes.count >= max(64, 2 ** len(self.edges))
            if may_steer and stale > 2 and best < 5 and self._spiked():
                self.size, steered, self.singular, stale = max(self.size, 2 * self.cubes.count), True, True, 0
            elif may_steer and effective * SPARSE < seen:
                self.size, steered = max(self.size, 4 * self.cubes.count), True
            elif self.singular:
                stale = min(stale, 1)
            elif stale or best < FINE or effective < (ENOUGH if steered else 2 * ENOUGH):
                self.size *= 2
            self.begun = True
