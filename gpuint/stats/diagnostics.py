"""Reasons to doubt an interval. docs/error-bars.md has the measurements behind the thresholds."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from gpuint.compiler.primitives import Array
from gpuint.stats.estimate import Estimate
from gpuint.stats.reading import Form

FEW_POINTS = 40


@dataclass(frozen=True)
class Signs:
    """What the sums show about each component."""

    nonzero: Array
    effective: Array  # the number of equal points that would give the same relative error
    carriers: Array  # the number of equal points that would carry the variance
    tail: Array  # Hill's estimate of 1/a, where contributions above t grow as rare as t^-a
    skew: Array  # of the replicates

    @classmethod
    def of(cls, estimate: Estimate, form: Form) -> "Signs":
        m, peaks = estimate.components, estimate.peaks
        nonzero, half = estimate.nonzero.copy(), form.outputs // 2
        if form.complex:
            nonzero[: 2 * half] = np.tile(np.maximum(nonzero[:half], nonzero[half : 2 * half]), 2)
        with np.errstate(all="ignore"):
            effective = 1 / (1 / estimate.n + estimate.scatter / estimate.mean[:m] ** 2)
            carriers = 1 / np.sum((peaks**2 / estimate.scatter) ** 2, axis=0)
            tail = np.mean(np.log(peaks[:-1] / peaks[-1]), axis=0) if len(peaks) > 8 else np.zeros(m)
            skew = np.zeros(m)
            if estimate.replicates is not None:
                spread = estimate.replicates[:, :m] - estimate.mean[:m]
                skew = np.mean((spread / np.sqrt(np.mean(spread**2, axis=0))) ** 3, axis=0)
        return cls(nonzero, effective, carriers, tail, skew)


def _which(flags: Array, form: Form) -> str:
    j = int(np.argmax(flags))
    if j >= form.outputs:
        return "for the density, " if form.normalized and j == form.components - 1 else "for the control, "
    if not form.shape:
        return ""
    index = [int(i) for i in np.unravel_index(j % int(np.prod(form.shape)), form.shape)]
    more = int(flags[: form.outputs].sum()) - 1
    return f"in component {index}" + (f" and {more:,} more, " if more else ", ")


def diagnose(estimate: Estimate, form: Form, remedy: str) -> tuple[list[str], list[str]]:
    """Doubts that more points may settle, and doubts that need not hold up a run."""
    signs, n = Signs.of(estimate, form), estimate.n
    m = estimate.components
    unseen = signs.nonzero == 0
    if unseen[: form.outputs].all():
        return [
            f"no point of {n:,} was non-zero, so the integrand is zero or was missed. Narrow the domain to where it lives, "
            "pass an Importance proposal, or use log=True if it underflows."
        ], []
    lesser = (
        [f"{_which(unseen, form)}no point was non-zero, so it is zero or was missed. Integrate it alone."]
        if unseen.any()
        else []
    )
    if not estimate.statistical:
        return [], lesser
    noisy = np.sqrt(estimate.scatter) > 4 * estimate.rounding * np.abs(estimate.mean[:m])
    doubts = []
    if (flags := ~unseen & (signs.nonzero < FEW_POINTS)).any():
        doubts.append(f"{_which(flags, form)}only {int(signs.nonzero[flags][0])} of {n:,} points were non-zero")
    elif (flags := noisy & (signs.carriers < 8)).any():
        j = np.argmax(flags)
        count = min(int(np.ceil(signs.carriers[j])), len(estimate.peaks))
        share = min(np.sum(estimate.peaks[:count, j] ** 2) / estimate.scatter[j], 1)
        doubts.append(f"{_which(flags, form)}heavy tails: {count} of {n:,} points carry {share:.0%} of the variance")
    elif (flags := noisy & (signs.tail > 0.5) & (signs.carriers < 50)).any():
        doubts.append(
            f"{_which(flags, form)}heavy tails: the variance looks infinite (tail index {1 / signs.tail[flags][0]:.1f})"
        )
    return [f"{doubt}, so the interval may be too narrow. {remedy}" for doubt in doubts], lesser


def describe(estimate: Estimate, form: Form) -> str:
    """The signs in a line, for the worst component."""
    if not estimate.statistical:
        return "The error is the difference from a coarser rule. It is no confidence interval."
    signs = Signs.of(estimate, form)
    seen = signs.nonzero > 0
    if not seen.any():
        return f"All {estimate.n:,} values were zero."
    source = "" if estimate.replicates is None else f" in {len(estimate.replicates)} replicates"
    tail = np.nan_to_num(signs.tail[seen], posinf=0).max()
    return (
        f"The estimate rests on {estimate.n:,} evaluations{source}, of which {int(signs.nonzero[seen].min()):,} are non-zero. "
        f"Effective sample size {np.nan_to_num(signs.effective[seen]).min():,.0f}; "
        f"tail index {'over 10' if tail < 0.1 else format(1 / tail, '.1f')} (under 2 means infinite variance)."
    )


def falls_short(estimate: Estimate, witnesses: Sequence[Estimate]) -> bool:
    """Whether a witness saw mass that the estimate lacks. A sampler that misses mass looks the most precise of all."""
    if not witnesses:
        return False
    m = estimate.components
    mean, variance = estimate.mean[:m], estimate.variance[:m]
    with np.errstate(all="ignore"):
        units = np.exp2(np.clip([other.exponent[:m] - estimate.exponent[:m] for other in witnesses], -400, 400))
        seen = np.array([other.mean[:m] for other in witnesses]) * units
        # Tied replicates have no variance, but are no surer than one point's contribution.
        spread = np.array([other.variance[:m] + other.peaks[0] ** 2 for other in witnesses]) * units**2
        sigmas = -stdtrit([[min(other.df, estimate.df)] for other in witnesses], 1e-5 / m)
        error = np.sqrt(spread + variance + estimate.peaks[0] ** 2) + 16 * estimate.rounding * np.abs(mean)
        apart = (np.abs(seen) > np.abs(mean)) & (np.abs(seen - mean) > sigmas * error)
        # However noisy a witness is, Markov's inequality makes it unlikely to be a thousand times too high.
        return bool((apart | (np.abs(seen) > 1000 * np.sqrt(mean**2 + estimate.n * estimate.scatter))).any())
