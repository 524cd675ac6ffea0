"""The probability that a normal vector lies in a box."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri, ndtri_exp

from gpuint import checks, units
from gpuint.api.calls import integrate
from gpuint.compiler.primitives import Array, unfold
from gpuint.compiler.trace.families import LOG_ROOT_TAU
from gpuint.compiler.user import Formula
from gpuint.maps.normal import principal_root
from gpuint.result import Result

_FAR = 30.0  # standard deviations, past which ndtr nears underflow


def _truncated(low: Array, high: Array) -> tuple[Array, Array, Array]:
    """The log mass, mean and variance of a standard normal between limits, on the host."""
    flip = np.where(high > -low, -1.0, 1.0)
    a, b = np.minimum(flip * low, flip * high), np.maximum(flip * low, flip * high)
    log_mass = log_ndtr(b) + np.log(-np.expm1(log_ndtr(a) - log_ndtr(b)))
    at_a, at_b = (np.exp(-0.5 * end**2 - LOG_ROOT_TAU - log_mass) for end in (a, b))
    mean = at_a - at_b
    return log_mass, flip * mean, 1 + np.nan_to_num(a * at_a) - np.nan_to_num(b * at_b) - mean**2


def _ordered(low: Array, high: Array, cov: Array) -> tuple[Array, Array, Array]:
    """Cholesky's factor and the limits, with the least likely variable first at each step (Gibson et al.)."""
    size = len(low)
    root, order, means = np.zeros((size, size)), np.arange(size), np.zeros(size)
    for k in range(size):
        rest = order[k:]
        variances = cov[rest, rest] - np.sum(root[rest, :k] ** 2, axis=1)
        if (variances <= 1e-12 * cov[rest, rest]).any():
            raise ValueError(
                "cov is singular: drop the dependent variables, or use gpuint.expect with the box's indicator."
            )
        centres, spreads = root[rest, :k] @ means[:k], np.sqrt(variances)
        log_mass, mean, _ = _truncated((low[rest] - centres) / spreads, (high[rest] - centres) / spreads)
        best = int(np.argmin(log_mass))
        root[rest, k] = (cov[rest, rest[best]] - root[rest, :k] @ root[rest[best], :k]) / spreads[best]
        order[[k, k + best]], means[k] = order[[k + best, k]], mean[best]
    root = np.tril(root[order])
    return low[order] / np.diag(root), high[order] / np.diag(root), root / np.diag(root)[:, None] - np.eye(size)


def _tilts(low: Array, high: Array, links: Array) -> Array:
    """Botev's minimax shifts, by Newton's method. They keep the relative error bounded far into the tails.

    Any shifts give an unbiased estimate, so none are used if the iteration fails.
    """
    size = len(low)
    x, shifts, identity = np.zeros(size), np.zeros(size), np.eye(size)
    for _ in range(50):
        _, mean, variance = _truncated(low - links @ x - shifts, high - links @ x - shifts)
        residual, slope = np.concatenate([shifts - x + mean, links.T @ mean - shifts]), (variance - 1)[:, None]
        if not np.isfinite(residual).all():
            break
        if np.abs(residual).max() < 1e-6:
            return shifts
        corner = slope * links - identity
        step = np.linalg.solve(
            np.block([[corner, identity * (1 + slope)], [links.T @ (slope * links), corner.T]]), residual
        )
        x, shifts = x - step[:size], shifts - step[size:]
    return np.zeros(size)


@dataclass(frozen=True)
class _Conditioning(Formula):
    """Genz's integrand, in logarithms: each variable in turn is drawn within its limits, given those before it."""

    low: Array
    high: Array
    links: Array
    shifts: Array
    one_sided: bool
    far: bool

    def _draw(self, centre: Array, u: Array, low: Array, high: Array, shift: Array) -> tuple[Array, Array]:
        b = high - shift - centre
        if self.one_sided and not self.far:
            mass = ndtr(b)
            z, log_mass = ndtri(np.maximum(u * mass, float(np.finfo(u.dtype).tiny))), np.log(mass)
        else:
            a = low - shift - centre
            flip = np.where(b > -a, -1.0, 1.0)  # to the lower tail, where ndtr keeps its relative accuracy
            a, b, u = np.minimum(flip * a, flip * b), np.maximum(flip * a, flip * b), np.where(flip < 0, 1 - u, u)
            if self.far:
                share = -np.expm1(log_ndtr(a) - log_ndtr(b))
                z, log_mass = flip * ndtri_exp(log_ndtr(b) + np.log1p((u - 1) * share)), log_ndtr(b) + np.log(share)
            else:
                mass = ndtr(b) - ndtr(a)
                z, log_mass = flip * ndtri(np.maximum(ndtr(a) + u * mass, float(np.finfo(u.dtype).tiny))), np.log(mass)
        return z + shift, log_mass - shift * (z + shift / 2)

    def __call__(self, u: Array) -> Array:
        return unfold(self._draw, self.links, u, self.low, self.high, self.shifts)


def probability(lower: Any, upper: Any, cov: Any, mean: Any = None, **options: Any) -> Result:
    """P(lower < X < upper) for X ~ N(mean, cov), to a relative accuracy that holds far into the tails.

    Limits are numbers or vectors, and may be infinite. The options are those of `integrate`; the method is "qmc"
    by default. It uses Genz's conditioning with reordered variables, and Botev's tilting.

    >>> r = probability(0, np.inf, 0.5 + 0.5 * np.eye(4), seed=1)
    >>> round(r.value, 2)
    0.2
    """
    strip = units.Stripper()
    given = {"lower": lower, "upper": upper, "mean": 0 if mean is None else mean}
    given, cov = {name: strip(name, value) for name, value in given.items()}, strip("cov", cov, 2)
    size = len(principal_root("cov", cov))
    vectors = {name: checks.floats(name, value, infinite=name != "mean") for name, value in given.items()}
    for name, vector in vectors.items():
        if vector.shape not in ((), (size,)):
            raise ValueError(f"{name} has shape {vector.shape}: pass one number, or {size} of them.")
    low, high = (vectors[name] - vectors["mean"] + np.zeros(size) for name in ("lower", "upper"))
    if (low > high).any():
        raise ValueError(f"lower is above upper on axis {np.argmax(low > high)}: swap them.")
    units.warn_dropped(strip.units, stacklevel=2)
    options = {"method": "qmc"} | options
    if (low == high).any():
        return integrate(np.zeros_like, (0, 0), **options)
    with np.errstate(all="ignore"):
        # Variables that are bounded below alone are mirrored, so that an orthant needs one ndtr a variable.
        signs = np.where(np.isposinf(high), -1.0, 1.0)
        ends = np.sort([signs * low, signs * high], axis=0)
        low, high, links = _ordered(ends[0], ends[1], np.asarray(cov, float) * np.outer(signs, signs))
        shifts = _tilts(low, high, links)
        alone = _truncated(*(ends / np.sqrt(np.diag(cov))))[0].min()
        lowest = min(alone, _truncated(low - shifts, high - shifts)[0].min())
    far = bool(
        lowest < -0.5 * (_FAR if options.get("dtype", "float64") in ("float64", float, np.float64) else _FAR / 3) ** 2
    )
    return integrate(
        _Conditioning(low, high, links, shifts, bool(np.isneginf(low).all()), far), [(0, 1)] * size, log=True, **options
    )
