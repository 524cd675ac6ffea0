"""Reasons to doubt an interval. The thresholds were set on the catalogue; `python -m bench coverage` checks them."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpuint.compiler.primitives import Array
from gpuint.estimation.estimate import Estimate
from gpuint.estimation.floats import finite_or
from gpuint.estimation.reading import Form

FEW_POINTS, FEW_CARRIERS = 40, 80
SMALL = 2  # times the mean: where no value departs by more, `df` has paid for a variance from a few cells


@dataclass(frozen=True)
class Limits:
    rough: float = 0.012  # the relative error from which weaker signs count
    carriers: float = 5
    tail: float = 0.5
    replicated_tail: float = 0.6  # that counts however many points carry the variance, if one rules the replicates
    paired_tail: float = 0.42
    paired_slope: float = 100  # carriers that count as few, for each unit of tail beyond that
    paired_size: float = 16  # of the largest value over the mean, below which cells are taken to be bounded
    unbounded_tail: float = 0.95  # which bounded integrands seldom show, so that half that size is enough
    pole: float = 0.3  # the slope of the lesser peaks from which the largest may be small by luck
    flank: float = 16  # times the largest departure, from which a climb that still rises is on a peak's flank


LIMITS = Limits()


def _hill(top: Array) -> Array:
    """Hill's estimate, from the largest values in falling order."""
    return np.log(top[:-1] / top[-1]).sum(axis=0) / (len(top) - 1)


@dataclass(frozen=True)
class TailStats:
    """What the sums show about each component."""

    nonzero: Array
    effective: Array  # the number of equal points that would give the same relative error
    carriers: Array  # the number of equal points that would carry the variance
    tail: Array  # Hill's estimate of 1/a, where contributions above t grow as rare as t^-a
    skew: Array  # of the replicates, as a share of the most that so many can show
    extreme: Array  # the share of the replicates' variance that their largest values, about one each, would explain
    noisy: Array  # whether the values vary by more than rounding
    size: Array  # of the largest departure over the mean, or infinity if that says nothing of the tail

    @classmethod
    def of(cls, estimate: Estimate, form: Form) -> "TailStats":
        m, peaks = estimate.components, estimate.peaks
        nonzero, half = estimate.nonzero.copy(), form.outputs // 2
        if form.complex:
            nonzero[: 2 * half] = np.tile(np.maximum(nonzero[:half], nonzero[half : 2 * half]), 2)
        with np.errstate(all="ignore"):
            top = peaks[: max(estimate.n // 256, 16)]  # the rest are no tail
            tail = _hill(top) if len(top) > 8 else np.zeros(m)
            skew = extreme = np.zeros(m)
            if estimate.replicates is not None:
                spread = estimate.replicates[:, :m] - estimate.mean[:m]
                shares = spread / np.sqrt((spread**2).sum(axis=0))
                skew = np.abs((shares**2 * shares).sum(axis=0))
                highest = peaks[: len(spread) + 1]
                extreme = ((highest - highest[-1]) ** 2).sum(axis=0) / estimate.variance[:m]
            mean = np.abs(estimate.mean[:m])
            size = estimate.n * peaks[0] / mean if estimate.paired else np.full(m, np.inf)
        noisy = np.sqrt(estimate.scatter) > 4 * estimate.rounding * mean
        return cls(nonzero, estimate.effective(), estimate.carriers(), tail, skew, extreme, noisy, size)

    def dfs(self, n: int) -> Array:
        """At most, for each component: under a heavy tail, the variance is known far less well than it seems."""

        def allowed(where: Array, onset: float, scale: float, least: float) -> Array:
            heavy = where & self.noisy & (self.tail > onset)
            return np.where(heavy, np.maximum(scale / np.where(heavy, self.tail - onset, 1), least), np.inf)

        few = (self.carriers < 500) & (self.size > LIMITS.paired_size / 2)
        # Past 1/4 there is no fourth moment. A replicate whose error is one point's is skewed by a far lighter tail.
        light = min(max(128 / max(n, 1), 0.08), 0.25)  # among few points, the largest are partly bulk and mimic a tail
        return np.minimum(allowed(few, 0.25, 0.7, 3), allowed(self.extreme > 0.7, light, 0.55, 1.5))

    def most_df(self, n: int) -> float:
        return float(self.dfs(n).min())


def luck(estimate: Estimate, stats: TailStats) -> float:
    """How many times larger the error would be if the largest contributions lay on the power law of the next ones.

    A sample that misses the top of a pole is too low, and its variance and its tail both look small. Only the lesser
    peaks are steady enough to tell. A peak that is bounded, but steep nearly to its top, pays with an interval
    that is wider than it needs.
    """
    peaks = estimate.peaks[: estimate.n // 32]
    if len(peaks) < 16:
        return 1.0
    top = peaks[: len(peaks) // 4]
    with np.errstate(all="ignore"):
        slope = np.log(top[-1] / peaks[-1]) / math.log(len(peaks) / len(top))
        if not (steep := stats.noisy & (slope > LIMITS.pole)).any():
            return 1.0
        steep &= _hill(top) > 0.3 * slope  # a flatter top is a bound, not luck
        ranks = np.arange(len(top))[:, None] + 0.5
        usual = top[-1] * (ranks[-1] / ranks) ** np.minimum(slope, 0.7)
        lacking = len(top) * (usual.var(axis=0) - top.var(axis=0)) / estimate.variance[: estimate.components]
    return math.sqrt(1 + min(finite_or(lacking, 0).max(where=steep, initial=0), 24))


def still_heavy(stats: TailStats) -> bool:
    """A doubt that lapses by luck would end a run just when its sample lacks the tail. So it must lapse clearly."""
    heavy = stats.noisy & (stats.tail > LIMITS.tail) & (stats.carriers < 500) & (stats.size > LIMITS.paired_size)
    return bool(heavy.any())


def few_small_cells(stats: TailStats) -> bool:
    """Whether a few cells carry the variance, with values too small for a doubt. They are usually those of a step."""
    return bool((stats.noisy & (stats.carriers < LIMITS.carriers) & (stats.size <= SMALL)).any())


def which(flags: Array, form: Form) -> str:
    j = int(np.argmax(flags))
    if j >= form.outputs:
        return "for the density, " if form.normalized and j == form.components - 1 else "for the control, "
    if not form.shape:
        return ""
    more = int(flags[: form.outputs].sum()) - 1
    return f"in component {form.label(j)}" + (f" and {more:,} more, " if more else ", ")


def _heavy(estimate: Estimate, stats: TailStats, rough: Array) -> Array:
    """Whether the tail is too heavy for a variance, and carries enough of it to matter."""
    few = stats.carriers < min(FEW_CARRIERS, estimate.n / 50)
    heavy = stats.tail > np.where(rough, 0.45, LIMITS.tail)
    if estimate.paired:  # blocks of unlike cells make a bounded integrand's tail look heavier than it is
        heavy = np.where(rough, heavy, stats.carriers < LIMITS.paired_slope * (stats.tail - LIMITS.paired_tail))
        return heavy & few & (stats.size > LIMITS.paired_size / np.where(stats.tail > LIMITS.unbounded_tail, 2, 1))
    # Replicates have cancelled the bulk, which `carriers` counts.
    rules = estimate.replicates is not None and 4 * estimate.peaks[0] ** 2 > estimate.variance[: estimate.components]
    return (heavy & few) | (rules & (stats.tail > LIMITS.replicated_tail) & (estimate.n >= 1 << 13))


class _Signs(NamedTuple):
    """That an error is not yet known, for each component."""

    few_hits: Array
    few_carriers: Array
    heavy: Array
    skewed: Array

    @classmethod
    def of(cls, estimate: Estimate, stats: TailStats) -> "_Signs":
        m, n, noisy = estimate.components, estimate.n, stats.noisy & (stats.size > SMALL)
        stderr = np.sqrt(estimate.variance[:m])
        rough = stderr > LIMITS.rough * np.abs(estimate.mean[:m])
        return cls(
            (stats.nonzero > 0) & (stats.nonzero < FEW_POINTS),
            noisy & (stats.carriers < np.where(rough & (n > 2000), 30, min(LIMITS.carriers, n / 16))),
            noisy & _heavy(estimate, stats, rough),
            noisy & (stats.skew > 0.8) & (stderr > 2 * estimate.peaks[0]),
        )


def in_doubt(estimate: Estimate, stats: TailStats) -> Array:
    """For each component."""
    return np.any(_Signs.of(estimate, stats), axis=0)


def _doubt(estimate: Estimate, form: Form, stats: TailStats, topped: bool) -> str | None:
    """The plainest sign, if any."""
    signs, n = _Signs.of(estimate, stats), estimate.n
    if (flags := signs.few_hits).any():
        return f"{which(flags, form)}only {int(stats.nonzero[flags][0])} of {n:,} points were non-zero"
    if form.normalized and stats.effective[-1] < FEW_POINTS:
        return f"the density's effective sample size is only {stats.effective[-1]:.0f}"
    if not topped and (flags := signs.few_carriers).any():
        j = np.argmax(flags)
        count = min(math.ceil(stats.carriers[j]), len(estimate.peaks))
        share = min(np.sum(estimate.peaks[:count, j] ** 2) / estimate.scatter[j], 1)
        return f"{which(flags, form)}heavy tails: {count} of {n:,} points carry {share:.0%} of the variance"
    if not topped and (flags := signs.heavy).any():
        return f"{which(flags, form)}heavy tails: the variance may be infinite (index {1 / stats.tail[flags][0]:.1f})"
    if (flags := signs.skewed).any():
        return f"{which(flags, form)}the replicates are skewed: one lies far from all the others"
    return None


def diagnose(
    estimate: Estimate, form: Form, stats: TailStats, remedy: str, topped: bool = False
) -> tuple[list[str], list[str]]:
    """Doubts that more points may settle, and doubts that need not hold up a run. A `topped` tail is known to end."""
    unseen = stats.nonzero == 0
    if unseen[: form.outputs].all():
        advice = "Narrow the domain to where it lives, pass an Importance proposal, or use log=True if it underflows."
        return [f"no point of {estimate.n:,} was non-zero, so the integrand is zero or was missed. {advice}"], []
    doubt = _doubt(estimate, form, stats, topped) if estimate.statistical else None
    lesser = [f"{which(unseen, form)}no point was non-zero, so it is zero or was missed. Integrate it alone."]
    return [f"{doubt}, so the interval may be too narrow. {remedy}"] if doubt else [], lesser if unseen.any() else []


def describe(estimate: Estimate, stats: TailStats) -> str:
    """The stats in a line, for the worst component."""
    if not estimate.statistical:
        return "The error is the difference from coarser rules. It is no confidence interval."
    seen = stats.nonzero > 0
    if not seen.any():
        return f"All {estimate.n:,} values were zero."
    source = "" if estimate.replicates is None else f" in {len(estimate.replicates)} replicates"
    tail = finite_or(stats.tail[seen], 0).max()
    return (
        f"The estimate rests on {estimate.n:,} evaluations{source}, "
        f"of which {int(stats.nonzero[seen].min()):,} are non-zero. "
        f"Effective sample size {finite_or(stats.effective[seen], 0).min():,.0f}; "
        f"tail index {'over 10' if tail < 0.1 else format(1 / tail, '.1f')} (under 2 means infinite variance)."
    )
