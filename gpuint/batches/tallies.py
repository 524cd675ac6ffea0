"""The sums of many items, and what they say of each."""

from dataclasses import dataclass, fields, replace

import numpy as np
from scipy.special import stdtrit

from gpuint.compiler.primitives import Array
from gpuint.diagnostics.tails import TailStats, in_doubt
from gpuint.estimation.estimate import Estimate, is_tie, sudden_fall
from gpuint.estimation.floats import finite_or
from gpuint.estimation.reading import Form, read
from gpuint.estimation.scaling import LN2
from gpuint.estimation.sums import Sums, unmarked

BITS = 4
REPLICATES = 1 << BITS
PEAKS = 10  # of the replicates' maxima. The rest lie far down in the bulk.
SMALLEST = 1e-140


@dataclass(frozen=True)
class Tally:
    """Arrays of shape (items, streams, outputs), in units of 2^power."""

    total: Array
    squares: Array
    nonzero: Array
    peak: Array
    lost: Array

    @classmethod
    def of(cls, sums: Sums, items: int) -> "Tally":
        arrays = [*(sums.totals[name] for name in ("sum", "squares", "nonzero")), unmarked(sums.peaks["peak"])[0]]
        return cls(*(x.reshape(items, len(x) // items, -1) for x in (*arrays, sums.totals["lost"])))

    @property
    def sound(self) -> Array:
        """For each item: whether every value fitted its scale."""
        peak = self.peak.max(axis=1)
        return ~self.lost.any(axis=(1, 2)) & ((peak > SMALLEST) | (self.nonzero.sum(axis=1) == 0)).all(axis=1)


def rounding(power: Array) -> Array:
    return 2.0**-52 * (2 + LN2 * np.abs(power))


@dataclass(frozen=True)
class Reads:
    """Of Sobol points. Each array has shape (items, outputs)."""

    mean: Array
    stderr: Array
    quantile: Array
    doubted: Array
    unseen: Array
    counting: Array  # the share of the points that count
    gain: Array  # on random points, in variance
    largest: Array  # contribution of one point

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, tally: Tally, count: int, power: Array, confidence: float) -> "Reads":
        """For `count` points in each replicate. It is read as one estimate, with a component for each item's output."""
        shape, n = power.shape, count * REPLICATES
        totals, peaks = (x.swapaxes(0, 1).reshape(REPLICATES, -1) for x in (tally.total, tally.peak))
        mean, size = totals.sum(axis=0) / n, totals.shape[1]
        scatter = np.maximum(tally.squares.sum(axis=1).ravel() / n - mean**2, 0) / (n - 1)
        peaks = np.maximum(-np.sort(-peaks, axis=0)[:PEAKS] - np.abs(mean), np.sqrt(n * scatter)) / n
        estimate = Estimate(
            exponent=np.zeros(size, int),
            mean=mean,
            variance=scatter,
            cross=np.zeros((size, 0)),
            df=n - 1,
            n=n,
            peaks=peaks,
            scatter=scatter,
            nonzero=tally.nonzero.sum(axis=1).ravel(),
            nans=0,
            rounding=0.0,
        ).from_replicates(totals / count)
        estimate, form = estimate.but(rounding=rounding(power).ravel()), Form((size,), linked=0)
        stats = TailStats.of(estimate, form)
        found = (
            estimate.mean,
            read(estimate, form, confidence).stderr[0],
            stdtrit(np.round(np.minimum(stats.dfs(n), REPLICATES - 1), 1), (1 + confidence) / 2),
            in_doubt(estimate, stats),
            stats.nonzero == 0,
            stats.effective / n,
            finite_or(scatter / estimate.variance, count),
            peaks[0],
        )
        return cls(*(x.reshape(shape) for x in found))

    def __getitem__(self, items: Array) -> "Reads":
        return Reads(*(getattr(self, each.name)[items] for each in fields(self)))

    def times(self, factor: Array) -> "Reads":
        return replace(self, **{name: getattr(self, name) * factor for name in ("mean", "stderr", "largest")})

    def wary_of_ties(self, grain: Array, growth: Array) -> "Reads":
        """`grain` is an earlier round's error over its largest contribution."""
        tied = is_tie(self.stderr / self.largest, grain, sudden_fall(growth))
        return replace(self, stderr=np.hypot(self.stderr, 2 * self.largest * tied))

    def differs(self, mean: Array, stderr: Array) -> Array:
        """From another estimate. Tied replicates have no variance, but are no surer than one point's contribution."""
        room = -stdtrit(REPLICATES - 1, 1e-5) * np.sqrt(self.stderr**2 + self.largest**2 + stderr**2)
        return np.abs(self.mean - mean) > room

    def exceeds(self, mean: Array, stderr: Array) -> Array:
        """Whether these points saw mass that another estimate lacks."""
        return self.differs(mean, stderr) & (np.abs(self.mean) > np.abs(mean))
