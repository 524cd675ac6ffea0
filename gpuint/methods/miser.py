"""MISER: recursive stratification (Press and Farrar)."""

from dataclasses import dataclass

import numpy as np

from gpuint.compiler.outputs import Kept, Output
from gpuint.compiler.primitives import Array, Index
from gpuint.estimation.estimate import Estimate
from gpuint.estimation.job import Job, Task
from gpuint.estimation.plan import PAIRS, SumPlan
from gpuint.estimation.samplers import LEAST, Rounds, Sampler
from gpuint.estimation.state import Run, Steps
from gpuint.maps.base import Direct
from gpuint.methods.base import AdaptiveMethod
from gpuint.methods.vegas.hypercubes import MAX_PAIRS, allot
from gpuint.points.philox import Random
from gpuint.points.strata import Boxes

LEVELS = 24
SURVEY = 24  # pairs in a box, at least, to decide how to cut it
MAX_SURVEY = 1 << 20  # coordinates in one level's survey
CACHED = 1 << 15  # numbers


@dataclass(frozen=True)
class Regions:
    """Boxes that tile the cube, with the share of the points that each deserves."""

    lower: Array
    upper: Array
    shares: Array

    def __getitem__(self, chosen: Array) -> "Regions":
        return Regions(self.lower[chosen], self.upper[chosen], self.shares[chosen])

    def __add__(self, other: "Regions") -> "Regions":
        return Regions(*(np.concatenate(pair) for pair in zip(vars(self).values(), vars(other).values(), strict=True)))


@dataclass(frozen=True)
class _Survey(SumPlan):
    """Also keeps the half of its box that each point fell in, as one bit an axis."""

    points: Boxes

    def sides(self, at: Index, dim: int) -> Array:
        axes, bits = np.resize(np.arange(dim), (-(-dim // 32), min(dim, 32))), np.arange(min(dim, 32), dtype=np.uint32)
        words = (self.points.random.words(at, dim, k)[:, axes] for k in range(2))
        return np.stack([np.sum(each >> 31 << bits, axis=2, dtype=np.uint32) for each in words], axis=1)

    def without_points(self) -> SumPlan:
        return self

    def summed(self, task: Task, found: dict[str, Array], at: Index) -> dict[str, Output]:
        return super().summed(task, found, at) | {"sides": Kept(self.sides(at, task.domain.dim))}


def _variances(values: Array, sides: Array, dim: int, starts: Array) -> Array:
    """Of the values in the lower and the upper half: shape (2, boxes, d). The rows of a batch stay in the cache."""
    words, parts = np.ascontiguousarray(sides.reshape(len(values), -1).T), []
    sizes = np.diff(starts, append=len(values))
    for axes in np.array_split(np.arange(dim, dtype=np.uint32), min(dim * len(values) // CACHED + 1, dim)):
        above = (words[axes // 32] >> axes[:, None] % 32 & 1).view(np.int32)
        halves = np.empty((2, *above.shape))
        np.subtract(values, np.multiply(above, values, out=halves[1]), out=halves[0])
        n = np.add.reduceat(above, starts, axis=1, dtype=np.int32)
        n, total = np.stack([sizes - n, n]), np.add.reduceat(halves, starts, axis=2)
        squares = np.add.reduceat(np.square(halves, out=halves), starts, axis=2)
        parts.append(np.maximum(squares - total**2 / np.maximum(n, 1), 0) / np.maximum(n - 1, 1))
    return np.concatenate(parts, axis=1).mT


def _bisect(run: Run, regions: Regions, pairs: int) -> Steps[Regions]:
    """One level of the recursion, as one job: halve each box across the axis that leaves the least variance."""
    counts = SURVEY - 1 + allot(pairs - (SURVEY - 1) * len(regions.shares), regions.shares)
    points = Boxes.of(Random.of(run.words(3)), regions.lower, regions.upper, counts)
    survey, dim = _Survey(points, Direct(), run.scaling, PAIRS, keep="values"), run.task.domain.dim
    _, sums = yield from run.complete(Job.of(survey, 1, 0, pairs))
    sides = sums.kept["sides"]
    middle, starts = (regions.lower + regions.upper) / 2, 2 * (np.cumsum(counts) - counts)
    values = sums.kept["values"].ravel()
    hits = np.add.reduceat(values != 0, starts, dtype=float)
    even = 1 / np.clip(hits, 1, 10)  # a few hits say little of a half
    values = values - np.repeat(values[starts], 2 * counts)
    spreads = _variances(values, sides, dim, starts) ** (1 / 3)
    # Press and Farrar's exponent, 2/3, allows for the cuts still to come. Among equals, cut the longest side.
    cost, rows = spreads[0] + spreads[1], np.arange(len(counts))
    widths = regions.upper - regions.lower
    axis = np.argmin((cost + 1e-300) * (1 - 0.05 * widths / widths.max(axis=1, keepdims=True)), axis=1)
    first = (spreads[0][rows, axis] + even * cost[rows, axis] + 1e-300) / ((1 + 2 * even) * cost[rows, axis] + 2e-300)
    cut = np.arange(middle.shape[1]) == axis[:, None]
    low = Regions(regions.lower, np.where(cut, middle, regions.upper), regions.shares * first)
    return low + Regions(np.where(cut, middle, regions.lower), regions.upper, regions.shares * (1 - first))


@dataclass(eq=False)
class Partition:
    regions: Regions
    levels: int = 0


@dataclass(eq=False, kw_only=True)
class RegionSampler(Rounds):
    regions: Regions
    growth = 16  # each stream of a round is an estimate too, should the run be cut short

    def grow(self, run: Run, wanted: int, limit: int) -> Steps[None]:
        least, most = self.spent + 8 * len(self.regions.shares), self.spent + run.left
        if least <= most:
            yield from super().grow(run, max(wanted, least), min(max(limit, least), most))

    def round(self, run: Run, size: int) -> Steps[Estimate]:
        regions, streams = self.regions, -(-size // 2 // MAX_PAIRS)
        pairs = size // 2 // streams
        points = Boxes.of(Random.of(run.words(3)), regions.lower, regions.upper, allot(pairs, regions.shares))
        return (yield from run.measure(points, self.transform, range(pairs), streams=streams, spread=PAIRS))[0]


@dataclass(frozen=True)
class Miser(AdaptiveMethod):
    """Halves the domain again and again, and gives more points to the half with more variance.

    Up to a third of the budget decides the cuts; only fresh points enter the estimate. It suits
    localised features in a few dimensions, whatever their orientation.

    >>> import gpuint
    >>> f = lambda x: np.exp(-400 * np.sum((x - 0.3) ** 2, axis=1))
    >>> r = gpuint.integrate(f, [(0, 1)] * 2, method="miser", n=2**17, seed=1)
    >>> round(r.value * 400 / np.pi, 1)
    1.0
    """

    name = "miser"

    def begin(self, run: Run) -> None:
        dim = run.task.domain.dim
        run.require(LEAST)
        run.learnt = Partition(Regions(np.zeros((1, dim)), np.ones((1, dim)), np.ones(1)))

    def learn(self, run: Run) -> Steps[Sampler | None]:
        regions, levels = run.learnt.regions, run.learnt.levels
        pairs = min(run.planned // 64, MAX_SURVEY // run.task.domain.dim)
        chosen = regions.shares * pairs >= SURVEY
        size = max(int(pairs * regions.shares[chosen].sum()), SURVEY * int(chosen.sum()))
        if chosen.any() and levels < LEVELS and run.spent + 2 * size <= run.planned_at + run.planned // 3:
            run.learnt = Partition(regions[~chosen] + (yield from _bisect(run, regions[chosen], size)), levels + 1)
            return None
        run.notes.append(f"Cut the domain into {len(regions.shares):,} boxes.")
        return RegionSampler(transform=Direct(), regions=regions)
