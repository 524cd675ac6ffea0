"""The order and the shifts of Genz's integrand, found on the host. Limits have shape (boxes, d)."""

import numpy as np
from scipy.special import log_ndtr

from gpuint.compiler.primitives import Array
from gpuint.compiler.trace.families import LOG_ROOT_TAU

_MOST_NUMBERS = 1 << 22  # in the Jacobians that are held at once

NARROW = 0.03  # a width below which the masses up to two limits cancel, and a short series is exact


def unless_narrow(log_mass: Array, width: Array, middle: Array) -> Array:
    """Or that of a standard normal in a narrow range, by Taylor's series about its middle."""
    w, m = width * width, middle * middle
    series = np.log(width * (1 + w * (m - 1) / 24 + w * w * (m * (m - 6) + 3) / 1920)) - m / 2 - LOG_ROOT_TAU
    return np.where(width * (1 + np.abs(middle)) < NARROW, series, log_mass)


def truncated(low: Array, high: Array) -> tuple[Array, Array, Array]:
    """The log mass, mean and variance of a standard normal between limits, on the host."""
    flip = np.where(high > -low, -1.0, 1.0)
    a, b = np.minimum(flip * low, flip * high), np.maximum(flip * low, flip * high)
    log_mass = log_ndtr(b) + np.log(-np.expm1(log_ndtr(a) - log_ndtr(b)))
    at_a, at_b = (np.exp(-0.5 * end**2 - LOG_ROOT_TAU - log_mass) for end in (a, b))
    mean, width, middle = at_a - at_b, b - a, (a + b) / 2
    variance, flat = 1 + np.nan_to_num(a * at_a) - np.nan_to_num(b * at_b) - mean**2, width * (1 + abs(middle)) < 1e-4
    mean, variance = np.where(flat, middle, mean), np.where(flat, width**2 / 12, variance)
    return unless_narrow(log_mass, width, middle), flip * mean, variance


def ordered(low: Array, high: Array, cov: Array) -> tuple[Array, Array, Array]:
    """The limits and Cholesky's factor, with the least likely variable first at each step (Gibson et al.).

    A stack shares one order, the best on average, so that one factor serves all its boxes.
    """
    size = len(cov)
    root, order, means = np.zeros((size, size)), np.arange(size), np.zeros(low.shape)
    for k in range(size):
        rest = order[k:]
        variances = cov[rest, rest] - np.sum(root[rest, :k] ** 2, axis=1)
        if (variances <= 1e-12 * cov[rest, rest]).any():
            raise ValueError(
                "cov is singular: drop the dependent variables, or use gpuint.expect with the box's indicator."
            )
        centres, spreads = means[:, :k] @ root[rest, :k].T, np.sqrt(variances)
        log_mass, mean, _ = truncated((low[:, rest] - centres) / spreads, (high[:, rest] - centres) / spreads)
        best = int(np.argmin(log_mass.sum(axis=0)))
        root[rest, k] = (cov[rest, rest[best]] - root[rest, :k] @ root[rest[best], :k]) / spreads[best]
        order[[k, k + best]], means[:, k] = order[[k + best, k]], mean[:, best]
    root = np.tril(root[order])
    spreads = np.diag(root)
    return low[:, order] / spreads, high[:, order] / spreads, root / spreads[:, None] - np.eye(size)


def _newton(low: Array, high: Array, links: Array) -> Array:
    size = len(links)
    now, found = np.zeros((2, len(low), 2 * size))
    going, identity = np.arange(len(low)), np.eye(size)
    for _ in range(50):
        x, shifts = now[going, :size], now[going, size:]
        centres = x @ links.T + shifts
        _, mean, variance = truncated(low[going] - centres, high[going] - centres)
        residual = np.concatenate([shifts - x + mean, mean @ links - shifts], axis=1)
        worst = np.abs(residual).max(axis=1)
        found[going[worst < 1e-6]] = now[going[worst < 1e-6]]
        left = np.isfinite(worst) & (worst >= 1e-6)
        if not left.any():
            break
        going, slope = going[left], (variance[left] - 1)[:, :, None]
        corner = slope * links - identity
        jacobian = np.block([[corner, identity * (1 + slope)], [links.T @ (slope * links), corner.swapaxes(1, 2)]])
        now[going] -= np.linalg.solve(jacobian, residual[left, :, None])[..., 0]
    return found


def saddle(low: Array, high: Array, links: Array) -> tuple[Array, Array]:
    """Botev's minimax point and shifts, by Newton's method. They keep the relative error bounded far into the tails.

    Any shifts give an unbiased estimate, so a box for which the iteration fails gets zeros.
    """
    size = len(links)
    step = max(_MOST_NUMBERS // (2 * size) ** 2, 1)
    found = np.concatenate([_newton(low[i : i + step], high[i : i + step], links) for i in range(0, len(low), step)])
    return found[:, :size], found[:, size:]
