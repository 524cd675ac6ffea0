"""VEGAS+: hypercubes that get evaluations where the variance is."""

from functools import reduce

import numpy as np

from gpuint.compiler.primitives import Array
from gpuint.estimation.estimate import Estimate
from gpuint.estimation.plan import PAIRS, Training
from gpuint.estimation.sums import Sums
from gpuint.legacy.core.base import Run, Steps
from gpuint.legacy.core.samplers import Rounds
from gpuint.maps.base import Transform
from gpuint.points.philox import Random
from gpuint.points.strata import Cells, cuts_for

BETA = 0.9
PER_CUBE = 96  # evaluations of the whole run
FAINT = 1e-3  # of its cube's mean, below which a pair's square is no hit
MAX_CUBES, MAX_PAIRS = 1 << 18, 1 << 21  # in one sweep; a longer round repeats its sweep


def allot(total: int, weights: Array) -> Array:
    ends = np.cumsum(weights if weights.any() else np.ones(len(weights)))
    return 1 + np.diff(np.rint(ends / ends[-1] * (total - len(weights))).astype(int), prepend=0)


def _shares(weights: Array) -> Array:
    return weights / (weights.sum() or 1)


class Hypercubes:
    def __init__(self, horizon: int, dim: int, beta: float) -> None:
        self.cuts, self.beta = cuts_for(min(horizon // PER_CUBE, MAX_CUBES), dim), beta
        self.count = int(self.cuts.prod())
        self.hints = np.zeros(self.count)  # shares, from training
        self.squares, self.pairs = np.zeros(self.count), np.zeros(self.count)  # from sweeps through the frozen grid
        self.hits = np.zeros(self.count)  # the pairs that carry each cube's squares
        self.exponent: int | None = None

    def _unseen(self, variances: Array) -> float:
        missed = (1 - np.maximum(self.hits, 1) / (self.pairs + 1)) ** self.pairs.min()
        return float(np.mean(variances * missed / (1 - missed)))

    def _allot(self, run: Run, total: int) -> Array:
        weights = 0.3 * self.hints
        if self.squares.any():
            variances = self.squares / np.maximum(self.pairs, 1)
            variances = np.maximum(variances, self._unseen(variances))
            weights += _shares(variances ** (self.beta / 2))
        return allot(total, weights + 0.05 * weights.mean())  # a cube that has looked quiet may not be

    def _squares(self, kept: Array, counts: Array) -> Array:
        return np.add.reduceat(kept, np.cumsum(counts) - counts) * (counts / counts.mean()) ** 2

    def train(self, run: Run, transform: Transform, size: int, training: Training) -> Steps[tuple[Estimate, Sums]]:
        streams = -(-size // MAX_PAIRS)
        total = size // streams
        counts = self._allot(run, total)
        points = Cells.of(Random.of(run.words(3)), self.cuts, counts, each=1)
        estimate, sums = yield from run.measure(
            points, transform, range(total), streams=streams, training=training, keep="training"
        )
        kept = reduce(np.add, sums.kept["training"].reshape(-1, total))  # `sum` would copy a single stream
        found = self._squares(kept, counts) / counts
        self.hints = _shares(_shares(found ** (self.beta / 2)) + 0.3 * self.hints)
        return estimate, sums

    def sweep(self, run: Run, transform: Transform, size: int) -> Steps[Estimate]:
        streams = -(-size // 2 // MAX_PAIRS)
        total, random = size // 2 // streams, Random.of(run.words(3))
        if total < self.count:  # too few pairs to visit every cube
            cuts = cuts_for(total, len(self.cuts))
            return (yield from run.measure(Cells.of(random, cuts), transform, range(cuts.prod()), spread=PAIRS))[0]
        pairs, keep = self._allot(run, total), "spread" if streams == 1 and run.left > size + 32 else None
        points = Cells.of(random, self.cuts, pairs)
        estimate, sums = yield from run.measure(
            points, transform, range(total), streams=streams, spread=PAIRS, keep=keep
        )
        if keep:
            exponent = int(estimate.exponent[np.argmax(estimate.scatter)])
            self.exponent = exponent if self.exponent is None or not self.squares.any() else self.exponent
            self._record(sums.kept["spread"], 2.0 ** np.clip(2 * (exponent - self.exponent), -400, 400), pairs)
        return estimate

    def _record(self, kept: Array, scale: float, pairs: Array) -> None:
        self.squares += self._squares(kept, pairs) * scale
        self.pairs += pairs
        faint = np.repeat(FAINT * self.squares / self.pairs * (pairs.mean() / pairs) ** 2 / scale, pairs)
        self.hits += np.add.reduceat(np.greater(kept, faint, out=faint), np.cumsum(pairs) - pairs)


class HypercubeSampler(Rounds):
    def __init__(self, transform: Transform, cubes: Hypercubes) -> None:
        self.transform, self.cubes = transform, cubes

    def grow(self, run: Run, wanted: int, limit: int) -> Steps[bool]:
        cubes, grew, last = self.cubes, False, False
        if not (cubes.pairs.any() or cubes.hints.any()) and limit - self.spent >= 8 * cubes.count:
            before = run.spent
            yield from cubes.sweep(run, self.transform, 2 * cubes.count)  # a survey, too blind to count
            limit -= run.spent - before
        wanted = min(max(wanted, self.spent + 6 * cubes.count), limit)
        while not last and self.spent < wanted:
            step = max(4 * int(cubes.pairs.sum()), 6 * cubes.count)
            last = wanted - self.spent < 1.5 * step or step > 2 * MAX_PAIRS
            if not (yield from super().grow(run, wanted if last else self.spent + step, limit)):
                break
            grew = True
        return grew

    def worth(self, estimate: Estimate) -> float:
        return float(estimate.n) ** 2

    def round(self, run: Run, size: int) -> Steps[Estimate]:
        return self.cubes.sweep(run, self.transform, size)
