"""An estimate against others of the same integral: pilots, training rounds and earlier rounds."""

from collections.abc import Sequence

import numpy as np
from scipy.special import gammaincinv, stdtrit

from gpuint.compiler.primitives import Array
from gpuint.diagnostics.tails import FEW_POINTS
from gpuint.estimation.estimate import Estimate, in_common_units
from gpuint.estimation.floats import finite_or, within


def falls_short(estimate: Estimate, others: Sequence[Estimate], counted: Array = True) -> bool:
    """Whether a witness saw mass that the estimate lacks. A sampler that misses mass looks the most precise of all."""
    if not others:
        return False
    m = estimate.components
    mean, variance = estimate.mean[:m], estimate.variance[:m]
    with np.errstate(all="ignore"):
        units = np.exp2(within([other.exponent[:m] - estimate.exponent[:m] for other in others], -400, 400))
        seen = np.array([other.mean[:m] for other in others]) * units
        if not (higher := (np.abs(seen) > np.abs(mean)) & counted).any():
            return False
        # Tied replicates have no variance, but are no surer than one point's contribution.
        spread = np.array([other.variance[:m] + other.peaks[0] ** 2 for other in others]) * units**2
        sigmas = -stdtrit([[min(other.df, estimate.df)] for other in others], 1e-5 / m)
        error = np.sqrt(spread + variance + estimate.peaks[0] ** 2) + 16 * estimate.rounding * np.abs(mean)
        apart = higher & (np.abs(seen - mean) > sigmas * error)
        # However noisy a witness is, Markov's inequality makes it unlikely to be a thousand times too high.
        return bool((apart | (higher & (np.abs(seen) > 1000 * np.sqrt(mean**2 + estimate.n * estimate.scatter)))).any())


def outweighed(estimate: Estimate, others: Sequence[Estimate], counted: Array = True) -> bool:
    """Whether a witness's few hits, as a Poisson count, had under 1 chance in 1,000 if the estimate is right.

    Or whether a witness is plainly higher, since an estimate that is in doubt is usually too low.
    """
    m = estimate.components
    for witness in others:
        ours, theirs = in_common_units([estimate, witness])
        least = np.abs(theirs.mean) - 2 * np.sqrt(theirs.variance)
        if (least > 1.5 * (np.abs(ours.mean) + 2 * np.sqrt(ours.variance)))[:m].any(where=counted):
            return True
        if (few := (witness.nonzero > 0) & (witness.nonzero < FEW_POINTS) & counted).any():
            own, other = (np.abs(each.mean[:m][few]) for each in (ours, theirs))
            hits = np.maximum(finite_or(witness.effective()[few], 0), 1e-3)
            if (own < other * gammaincinv(hits, 1e-3) / hits).any():
                return True
    return False
