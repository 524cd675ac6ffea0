"""VEGAS+: hypercubes that get evaluations where the variance is."""

import numpy as np

from gpuint.chain import PAIRS
from gpuint.compiler.primitives import Array
from gpuint.maps.base import Route
from gpuint.methods.base import Run, Steps
from gpuint.methods.samplers import Rounds
from gpuint.points.philox import Random
from gpuint.points.strata import Cells, cuts_for
from gpuint.stats.estimate import Estimate
from gpuint.methods.training import P

BETA = P["BETA"]
MAX_CUBES, MAX_PAIRS = 1 << 18, 1 << 21  # in one sweep; a longer round repeats its sweep


def allot(pairs: int, weights: Array) -> Array:
    """Whole numbers, each at least one, that add up to `pairs` and otherwise follow the weights."""
    ends = np.cumsum(weights if weights.any() else np.ones(len(weights)))
    return 1 + np.diff(np.rint(ends / ends[-1] * (pairs - len(weights))).astype(int), prepend=0)


class Hypercubes:
    """What earlier sweeps have learnt about the variance in each cube."""

    def __init__(self, horizon: int, dim: int, beta: float) -> None:
        self.cuts, self.beta = cuts_for(min(horizon // P["CELLS"], MAX_CUBES), dim), beta
        self.count = int(self.cuts.prod())
        self.squares, self.pairs = np.zeros(self.count), np.zeros(self.count)
        self.exponent: int | None = None

    def sweep(self, run: Run, route: Route, size: int) -> Steps[Estimate]:
        streams = -(-size // 2 // MAX_PAIRS)
        total, random = size // 2 // streams, Random.of(run.words(3))
        if total < self.count:
            return (yield from run.measure(Cells.of(random, cuts_for(1, len(self.cuts))), route, range(1), streams=total, spread=PAIRS))[0]
        weights = (self.squares / np.maximum(self.pairs, 1)) ** (self.beta / 2)
        # A tenth is shared equally: a cube that has looked quiet so far may not be.
        pairs = allot(total, weights + 0.1 * weights.mean())
        learns = streams == 1 and (run.goal.has_tolerance or run.left > size + 32)
        estimate, sums = yield from run.measure(Cells.of(random, self.cuts, pairs), route, range(total), streams=streams, spread=PAIRS, keep="spread" if learns else None)
        if learns and sums.totals["squares"].any():
            exponent = int(estimate.exponent[np.argmax(estimate.scatter)])
            self.exponent = exponent if self.exponent is None else self.exponent
            squares = np.add.reduceat(sums.kept["spread"], np.cumsum(pairs) - pairs) * (pairs * self.count / total) ** 2
            self.squares += np.ldexp(squares, np.clip(2 * (exponent - self.exponent), -400, 400))
            self.pairs += pairs
        return estimate


class HypercubeSampler(Rounds):
    def __init__(self, route: Route, cubes: Hypercubes) -> None:
        self.route, self.cubes = route, cubes

    def grow(self, run: Run, wanted: int, limit: int) -> Steps[bool]:
        """In sweeps that at most treble what the cubes have seen, so that each is well informed."""
        wanted, grew = min(max(wanted, self.spent + 8 * self.cubes.count), limit), False
        while self.spent < wanted:
            step = max(4 * int(self.cubes.pairs.sum()), 8 * self.cubes.count)
            last = wanted - self.spent < 1.5 * step or step > 2 * MAX_PAIRS
            if not (yield from super().grow(run, wanted if last else self.spent + step, limit)):
                break
            grew = True
            if last:
                break
        return grew

    def round(self, run: Run, size: int) -> Steps[Estimate]:
        return self.cubes.sweep(run, self.route, size)
