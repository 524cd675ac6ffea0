"""Short formulas: entropies, the Box-Cox transform, relatives of the normal quantile, and Lambert's W."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from gpuint.compiler.trace.special import coefficients as fitted
from gpuint.compiler.trace.special.evaluation import in_region, leave_to_scipy, only, polynomial, select, where
from gpuint.compiler.trace.special.gamma import LOG_TWO_PI, deviance

LOG_LARGE = 700  # near where exp overflows


def erfinv(y: Any) -> Any:
    far = np.copysign(special.ndtri((1 - np.abs(y)) / 2) * math.sqrt(0.5), y)
    return np.where(np.abs(y) < 0.5, y * polynomial(y * y, fitted.ERFINV), far)


def _far_ndtri_exp(y: Any) -> Any:
    """A fixed point of the asymptotic series of log_ndtr, in half the square. Each step gains three digits."""
    half = -y
    for _ in range(5):
        mills = polynomial(0.5 / half, (1, -1, 3, -15, 105, -945))
        half = -y - (LOG_TWO_PI + math.log(2) + np.log(half / (mills * mills))) / 2
    return np.where(y == -np.inf, y, -math.sqrt(2) * np.sqrt(half))


def ndtri_exp(y: Any) -> Any:
    upper = y > -math.log(2)
    near = special.ndtri(np.where(upper, -np.expm1(y), np.exp(y)))
    return in_region(y < -LOG_LARGE, _far_ndtri_exp, [y], np.where(upper, -near, near))


def exprel(x: Any) -> Any:
    return select((x == 0, 1.0), (x == np.inf, x), otherwise=np.expm1(x) / x)


def entr(x: Any) -> Any:
    return select((x == 0, 0.0), (x < 0, -np.inf), otherwise=-x * np.log(x))


def _divergence(x: Any, y: Any, inside: Any, at_zero: Any) -> Any:
    positive, ratio = (x > 0) & (y > 0), x / y
    leave_to_scipy(positive & ~((ratio > 1e-300) & (ratio < 1e300)), "a divergence of numbers so far apart")
    cases = (np.isnan(x) | np.isnan(y), np.nan), (positive, inside), ((x == 0) & (y >= 0), at_zero)
    return select(*cases, otherwise=np.inf)


def rel_entr(x: Any, y: Any) -> Any:
    return _divergence(x, y, x * where(2 * x > y, np.log1p((x - y) / y), np.log(x / y)), 0.0)


def _is_extreme(power: Any) -> Any:
    return np.isinf(power) | ((power != 0) & (np.abs(power) < 1e-19))


def _boxcox(log: Any, power: Any) -> Any:
    """(x^power - 1) / power, from log x."""
    exponent = power * log
    leave_to_scipy(_is_extreme(power), "boxcox with so extreme a power")
    large = np.copysign(np.exp(exponent - np.log(np.abs(power))), power)
    cases = ((power == 0) | (np.abs(exponent) < 1e-19), log), (exponent > LOG_LARGE, large)
    return select(*cases, otherwise=np.expm1(exponent) / power)


def _log_inv_boxcox(y: Any, power: Any) -> Any:
    product = power * y
    leave_to_scipy(_is_extreme(power) | ((product == np.inf) & np.isfinite(y)), "inv_boxcox that overflows")
    return where((power == 0) | (np.abs(product) < 1e-19), y, np.log1p(product) / power)


def powm1(x: Any, y: Any) -> Any:
    leave_to_scipy((x < 0) | ~np.isfinite(x + y), "powm1 of a negative or infinite number")
    return where(y == 0, 0.0, np.expm1(y * np.log(x)))


def huber(delta: Any, r: Any) -> Any:
    return select((delta < 0, np.inf), (np.abs(r) <= delta, r * r / 2), otherwise=delta * (np.abs(r) - delta / 2))


def lambertw(x: Any, k: int) -> Any:
    """A real branch, by Halley's method from the series about -1/e, or from logarithms further off."""
    leave_to_scipy((x < -0.3678794) | ~np.isfinite(x) | ((x > -1e-300) & (k < 0)), "lambertw where it is not real")
    root = np.sqrt(2 * math.e * x + 2) * (-1 if k else 1)
    log = np.log(-x) if k else np.log1p(x)
    far = log - np.log(-log) * (1 - 1 / log) if k else log * (1 - np.log1p(log) / (2 + log))
    w = np.where(x < -0.25, polynomial(root, (-1, 1, -1 / 3, 11 / 72)), far)
    for _ in range(3):
        miss = w - x * np.exp(-w)
        w = w - miss / (w + 1 - (w + 2) * miss / (2 * w + 2))
    return w


FORMULAS: dict[Any, Callable[..., Any]] = {
    special.erfinv: erfinv,
    special.ndtri_exp: ndtri_exp,
    special.exprel: exprel,
    special.entr: entr,
    special.rel_entr: rel_entr,
    special.kl_div: lambda x, y: _divergence(x, y, deviance(x, only(y > 0, y), y - x), y),
    special.powm1: powm1,
    special.huber: huber,
    special.cosm1: lambda x: -2 * np.sin(x / 2) ** 2,
    special.boxcox: lambda x, power: _boxcox(np.log(x), power),
    special.boxcox1p: lambda x, power: _boxcox(np.log1p(x), power),
    special.inv_boxcox: lambda y, power: np.exp(_log_inv_boxcox(y, power)),
    special.inv_boxcox1p: lambda y, power: np.expm1(_log_inv_boxcox(y, power)),
}
