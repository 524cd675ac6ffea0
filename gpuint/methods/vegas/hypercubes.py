"""VEGAS+: hypercubes that get evaluations where the variance is."""

from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Self

import numpy as np

from gpuint.compiler.primitives import Array
from gpuint.estimation.estimate import Estimate
from gpuint.estimation.plan import PAIRS, Training
from gpuint.estimation.samplers import Rounds
from gpuint.estimation.state import Run, Steps
from gpuint.estimation.sums import Sums
from gpuint.maps.base import Transform
from gpuint.points.philox import Random
from gpuint.points.strata import Cells, cuts_for

BETA = 0.9
PER_CUBE = 96  # evaluations of the whole run
FAINT = 1e-3  # of its cube's mean, below which a pair's square is no hit
MAX_CUBES, MAX_PAIRS = 1 << 18, 1 << 21  # in one sweep; a longer round repeats its sweep


def allot(total: int, weights: Array) -> Array:
    """Whole numbers, each at least one, that add up to `total` and otherwise follow the weights."""
    ends = np.cumsum(weights if weights.any() else np.ones(len(weights)))
    return 1 + np.diff(np.rint(ends / ends[-1] * (total - len(weights))).astype(int), prepend=0)


def _owners(counts: Array) -> Array:
    """The cube of each index. With a few in each cube, sums by it take a third of the time of `reduceat`."""
    ends = np.cumsum(counts)
    steps = np.zeros(ends[-1], np.intp)
    steps[ends[:-1]] = 1
    return np.cumsum(steps, out=steps)


def _shares(weights: Array) -> Array:
    return weights / (weights.sum() or 1)


@dataclass(eq=False)
class Hypercubes:
    """Equal cubes, and what is known about the variance in each."""

    cuts: Array
    beta: float
    hints: Array = 0.0  # shares, from training
    squares: Array = 0.0  # from sweeps through the frozen grid
    pairs: Array = 0.0
    hits: Array = 0.0  # the pairs that carry each cube's squares
    exponent: int = 0  # of the squares' unit
    frozen: bool = False  # its sweeps teach it nothing

    @classmethod
    def planned_for(cls, planned: int, dim: int, beta: float) -> "Hypercubes":
        return cls(cuts_for(min(planned // PER_CUBE, MAX_CUBES), dim), beta)

    @property
    def count(self) -> int:
        return int(self.cuts.prod())

    def _unseen(self, variances: Array) -> float:
        """The variance to expect in a cube that has shown next to none.

        A cube whose hits are rare was found by luck, and stands for all the others like it (Horvitz and Thompson).
        """
        missed = (1 - np.maximum(self.hits, 1) / (self.pairs + 1)) ** self.pairs.min()
        return float(np.mean(variances * missed / (1 - missed)))

    @cached_property
    def _weights(self) -> Array:
        """Kept until more is learnt."""
        weights = np.full(self.count, 0.3) * self.hints
        if np.any(self.squares):
            variances = self.squares / np.maximum(self.pairs, 1)
            variances = np.maximum(variances, self._unseen(variances))
            weights += _shares(variances ** (self.beta / 2))
        return weights + 0.05 * weights.mean()  # a cube that has looked quiet may not be

    def train(self, run: Run, transform: Transform, size: int, training: Training) -> Steps[tuple[Estimate, Sums]]:
        """A round of training with its points where the tempered integrand is large."""
        streams = -(-size // MAX_PAIRS)
        total = size // streams
        counts = allot(total, self._weights)
        points = Cells.of(Random.of(run.words(3)), self.cuts, counts, each=1)
        estimate, sums = yield from run.measure(
            points, transform, range(total), streams=streams, training=training, keep="training"
        )
        kept = reduce(np.add, sums.kept["training"].reshape(-1, total))  # `sum` would copy a single stream
        found = np.bincount(_owners(counts), kept) * counts / counts.mean() ** 2  # mean squares, unweighted
        self.hints = _shares(_shares(found ** (self.beta / 2)) + 0.3 * self.hints)
        del self._weights
        return estimate, sums

    def sweep(self, run: Run, transform: Transform, size: int) -> Steps[Estimate]:
        streams = -(-size // 2 // MAX_PAIRS)
        total, random = size // 2 // streams, Random.of(run.words(3))
        if total < self.count:  # too few pairs to visit every cube
            cuts = cuts_for(total, len(self.cuts))
            return (yield from run.measure(Cells.of(random, cuts), transform, range(cuts.prod()), spread=PAIRS))[0]
        learns = streams == 1 and run.left > size + 32 and not self.frozen
        pairs, keep = allot(total, self._weights), "spread" if learns else None
        points = Cells.of(random, self.cuts, pairs)
        estimate, sums = yield from run.measure(
            points, transform, range(total), streams=streams, spread=PAIRS, keep=keep
        )
        if keep:
            exponent = int(estimate.exponent[np.argmax(estimate.scatter)])
            self.exponent = self.exponent if np.any(self.squares) else exponent
            self._record(sums.kept["spread"], 2.0 ** np.clip(2 * (exponent - self.exponent), -400, 400), pairs)
        return estimate

    def _record(self, kept: Array, scale: float, pairs: Array) -> None:
        """Of a sweep whose squares are `kept * scale`."""
        owners, unweighted = _owners(pairs), (pairs / pairs.mean()) ** 2 * scale
        self.squares += np.bincount(owners, kept) * unweighted
        self.pairs += pairs
        faint = (FAINT * self.squares / self.pairs / unweighted).take(owners)
        self.hits += np.bincount(owners, np.greater(kept, faint, out=faint))
        del self._weights


@dataclass(eq=False, kw_only=True)
class HypercubeSampler(Rounds):
    cubes: Hypercubes
    growth = 16  # each stream of a sweep is an estimate too, should the run be cut short

    def grow(self, run: Run, wanted: int, limit: int) -> Steps[None]:
        """In sweeps that at most treble what the cubes have seen, so that each is well informed."""
        cubes = self.cubes
        if cubes.frozen:
            yield from super().grow(run, wanted, limit)
            return
        if not (np.any(cubes.pairs) or np.any(cubes.hints)) and limit - self.spent >= 8 * cubes.count:
            limit -= (yield from cubes.sweep(run, self.transform, 2 * cubes.count)).n  # a survey, too blind to count
        wanted = min(max(wanted, self.spent + 6 * cubes.count), limit)
        while (before := self.spent) < wanted:
            step = max(4 * int(np.sum(cubes.pairs)), 6 * cubes.count)
            last = wanted - before < 1.5 * step or step > 2 * MAX_PAIRS
            yield from super().grow(run, wanted if last else before + step, limit)
            if last or self.spent == before:
                break

    def frozen(self) -> Self:
        cubes = self.cubes
        if not cubes.frozen:
            cubes = Hypercubes(cubes.cuts, cubes.beta, cubes._weights.astype(np.float32), frozen=True)
        return replace(self.fresh(None), cubes=cubes)

    def worth(self, estimate: Estimate) -> float:
        """Later sweeps are longer, and better informed too."""
        return float(estimate.n) ** 2

    def round(self, run: Run, size: int) -> Steps[Estimate]:
        return self.cubes.sweep(run, self.transform, size)
