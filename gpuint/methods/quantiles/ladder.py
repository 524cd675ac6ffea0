"""The way into a tail: each rung is fitted to the most extreme points of the one before (the cross-entropy method)."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp, ndtri

from gpuint import deadline
from gpuint.compiler.primitives import Array
from gpuint.estimation.far_tails import forgiving_terms
from gpuint.estimation.state import Run
from gpuint.methods.host import random_normals
from gpuint.methods.quantiles.proposal import Normals, effective, fitted

ELITE = 0.125  # of a rung's points. A tail of that chance or more needs no proposal
DEFENSIVE = 0.125  # the share of plain points, which bound the weights, and of wide ones, which see other regions
MOST_RUNGS, MOST_PARTS, WIDEST = 24, 30, 2.0
SURE = 6.0  # standard errors, for a window that is not to miss the quantile


@dataclass(frozen=True)
class _Pilot:
    """Points in the order of their values."""

    y: Array
    values: Array
    weights: Array

    @classmethod
    def drawn(cls, run: Run, mixture: Normals, size: int) -> "_Pilot":
        deadline.check()
        parts = np.searchsorted(np.cumsum(mixture.shares), (np.arange(size) + 0.5) / size)
        y = mixture.centres[parts] + mixture.widths[parts, None] * random_normals(run, size)
        with np.errstate(all="ignore"):
            sample = run.task.domain.from_real(y.astype(run.task.dtype))
            values = forgiving_terms(run.task, sample).values()[:, 0].astype(float)
            if not np.isfinite(values).all():
                run.task.integrand.raise_fault(sample.x[~np.isfinite(values)])
        run.spent, order = run.spent + size, np.argsort(values, kind="stable")
        return cls(y[order], values[order], np.exp(-logsumexp(mixture.log_ratios(y), axis=1))[order] / size)

    def inward(self, side: int) -> tuple[Array, Array]:
        """Values and weights, from the end of the upper (1) or the lower (-1) tail."""
        return self.values[::-side], self.weights[::-side]

    def window(self, q: float) -> tuple[float, Array]:
        """The points that count for this quantile; and a low bound, an estimate and a high bound."""
        values, weights = self.inward(1 if q >= 0.5 else -1)
        chance, sums = min(q, 1 - q), np.cumsum(weights)
        hits = effective(weights[: np.searchsorted(sums, chance)])
        margin = math.exp(SURE / math.sqrt(hits + 1))
        return hits, np.sort(values[np.searchsorted(sums[:-1], [chance / margin, chance, chance * margin])])


def _defended(fits: list[Normals], chance: float) -> Normals:
    dim = fits[0].centres.shape[1]
    wide = Normals.centred(dim, min(math.sqrt(1 + ndtri(chance) ** 2 / dim), WIDEST))
    own = Normals.joined(fits, [1.0] * len(fits))
    own = own.taken(np.argsort(-own.shares, kind="stable")[:MOST_PARTS])
    return Normals.joined([own, wide, Normals.centred(dim)], [1 - 2 * DEFENSIVE, DEFENSIVE, DEFENSIVE])


def _elite(pilot: _Pilot, side: int, chance: float) -> tuple[Array, bool]:
    """Which points to fit, and whether their level is the quantile itself."""
    values, weights = pilot.inward(side)
    rung, goal = int(ELITE * len(values)), int(np.searchsorted(np.cumsum(weights[:-1]), chance))
    level = values[max(rung, goal)]
    beyond, at = side * pilot.values > side * level, pilot.values == level
    # An atom is left behind, unless it is the last one and rare.
    return beyond if beyond.any() or at.mean() > 0.5 else at, bool(level == values[goal])


class Ladder:
    """It keeps a fit for each rung, and for each q the window from the pilot that saw it best."""

    def __init__(self, run: Run, q: Array) -> None:
        self.run, self.q, dim = run, q, run.task.domain.dim
        wanted = max(32 * dim, 1024, 2048 if run.budget is None else run.budget // 128)
        self.size = min(wanted, 8192, max((1 << 22) // dim, 256), run.left // 16)
        self.last = run.spent + run.left // 3
        self.hits, self.windows = np.full(len(q), -1.0), np.zeros((len(q), 3))
        self.span = np.array([np.inf, -np.inf])
        self.plain = self._look(Normals.centred(dim))

    def _look(self, mixture: Normals) -> _Pilot:
        pilot = _Pilot.drawn(self.run, mixture, self.size)
        self.span = np.array([min(self.span[0], pilot.values[0]), max(self.span[1], pilot.values[-1])])
        for k, (hits, window) in enumerate(map(pilot.window, self.q)):
            if hits >= self.hits[k]:
                self.hits[k], self.windows[k] = hits, window
        return pilot

    def _climb(self, side: int, chance: float) -> list[tuple[float, Normals]]:
        """Each rung's chance, and its fit."""
        pilot, fit, rungs = self.plain, Normals.centred(self.run.task.domain.dim), list[tuple[float, Normals]]()
        arrivals = 0  # a fit of many parts, or to few points, gains from further rungs at the same level
        for step in range(MOST_RUNGS):
            elite, arrived = _elite(pilot, side, chance)
            if elite.any():
                fit = fitted(pilot.y[elite], pilot.weights[elite])
                rungs.append((float(pilot.weights[elite].sum()), fit))
            arrivals += arrived
            settled = arrived and elite.sum() >= ELITE * self.size / 4 and len(fit.shares) <= 3
            if settled or arrivals == 3 or (step >= 3 and not elite.any()) or self.run.spent + self.size > self.last:
                break
            pilot = self._look(_defended([fit], chance))
        return rungs

    def proposal(self, sides: tuple[int, ...]) -> Normals:
        """For each q in a tail on one of these sides, the rung nearest to it, and the last one in any case."""
        fits, plain = list[Normals](), Normals.centred(self.run.task.domain.dim)
        chances = np.minimum(self.q, 1 - self.q)
        served = np.zeros(len(self.q), bool)
        for side in sides:
            own = (chances < ELITE) & (side * (self.q - 0.5) > 0)
            if own.any() and (rungs := self._climb(side, chances[own].min())):
                logs = np.log([chance for chance, _ in rungs])
                others = chances[own & (chances > 4 * chances[own].min())]
                nearest = {int(np.argmin(np.abs(logs - math.log(chance)))) for chance in others}
                fits += [rungs[k][1] for k in sorted(nearest | {len(rungs) - 1})]
            served |= own
        if not served.any():
            return plain
        return _defended(fits + [plain] * int(not (fits and served.all())), chances[served].min())
