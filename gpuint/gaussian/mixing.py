"""Student's t as a mixture of normals: P(low < T < high) = E P(S low < Z < S high), where S^2 = chi2(df) / df.

A far box is reached only when S is small, so y = log S is drawn about the value that matters most for the box:
y = origin + left log(u) - right log(1 - u). Both tails are heavier than the integrand's, which bounds the weights.
"""

import math

import numpy as np

from gpuint.compiler.primitives import Array
from gpuint.gaussian.tilting import saddle, truncated

LEAST_DF, MOST_DF = 0.01, 1e12
_SPAN = 20.0  # of the search for the mode of y, below its upper bound


def _slope(y: Array, low: Array, high: Array, links: Array, df: float) -> Array:
    """Of the log density of y given the box, with Botev's bound in place of the normal probability."""
    low, high = low * np.exp(y)[:, None], high * np.exp(y)[:, None]
    x, shifts = saddle(low, high, links)
    centres = x @ links.T + shifts
    _, mean, variance = truncated(low - centres, high - centres)
    return np.sum(1 - variance - mean * (mean + centres), axis=1) - df * np.expm1(2 * y)


def log_scale_bound(distances: Array, size: int, df: float) -> Array:
    """Above the mode of y, for boxes that are at least these many standard deviations from the centre."""
    return 0.5 * math.log(df + size) - np.log(np.hypot(math.sqrt(df), distances))


def fit(low: Array, high: Array, links: Array, df: float, bound: Array) -> Array:
    """For each box: the mode of y, and the origin (from that mode), left and right of its proposal."""
    narrowest, step = (2 * (df + len(links))) ** -0.5, _SPAN / 2
    mode = bound - step
    while step > narrowest / 8:  # the density is log-concave in S, so it has one mode
        step /= 2
        mode = mode + np.where(_slope(mode, low, high, links, df) > 0, step, -step)
    above, below = (_slope(mode + side * narrowest, low, high, links, df) for side in (1, -1))
    # The curvature lies between these bounds, unless rounding or a failed iteration has spoilt the slopes.
    width = np.fmin(np.fmax((below - above) / (2 * narrowest), df), narrowest**-2) ** -0.5
    # The integrand falls as exp(df y) or faster on the left, and as exp(-exp(y)) or faster on the right.
    left, right = 0.6 * width + 1.5 / df, np.minimum(0.6 * width, 1.0)
    peak = 1 / (1 + np.sqrt(right / left))  # the u at which the proposal is densest
    return np.stack([mode, right * np.log1p(-peak) - left * np.log(peak), left, right], axis=1)


def _log_height(df: float) -> float:
    """The log density of y at 0. Stirling's series takes over where the terms would cancel."""
    a = df / 2
    if a > 500:
        return 0.5 * math.log(df / math.pi) - 1 / (12 * a) + 1 / (360 * a**3)
    return math.log(2) + a * math.log(a) - a - math.lgamma(a)


def draw(u: Array, proposal: Array, df: float) -> tuple[Array, Array]:
    """S over its value at the mode, and the log weight, for u of shape (n,) and one row of `fit`."""
    mode, origin, left, right = (proposal[k] for k in range(4))
    offset = origin + left * np.log(u) - right * np.log1p(-u)
    t = 2 * (mode + offset)
    excess = np.where(np.abs(t) < 1e-3, t * t / 2 * (1 + t / 3 * (1 + t / 4)), np.expm1(t) - t)
    scale = np.maximum(np.exp(offset), float(np.finfo(u.dtype).tiny))  # zero would make NaN of an infinite limit
    return scale, _log_height(df) - df / 2 * excess + np.log(left / u + right / (1 - u))
