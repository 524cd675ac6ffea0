"""The normal distribution, truncated and skewed."""

import math
from typing import Any

import numpy as np
from scipy.special import erf, erfcx, log_ndtr, ndtr, ndtri_exp

from gpuint.compiler.trace.families.masks import choose, spread, weak
from gpuint.compiler.trace.tracer import Tracer, operate

LOG_ROOT_TAU = 0.5 * math.log(2 * math.pi)
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(32)
_DEPTH = 38.0  # by which the logarithm of an integrand falls before it counts for nothing


def normal_quantile(u: Any, rest: Any) -> Any:
    if isinstance(u, Tracer) and isinstance(rest, Tracer) and u.node.id > rest.node.id:
        return -normal_quantile(rest, u)  # so that a point and its mirror image share one
    return operate("normal_quantile", u, rest)


def log_mass(a: Any, b: Any) -> Any:
    """log(Phi(b) - Phi(a)), from the tail that the interval is nearer to. Maechler (2012) has the two forms."""
    low, high = log_ndtr(choose(a > 0, -b, a)), log_ndtr(choose(a > 0, -a, b))
    gap = low - high
    return high + choose(gap < -math.log(2), np.log1p(-np.exp(gap)), np.log(-np.expm1(gap)))


def truncated_quantile(log_below: Any, log_above: Any, a: Any, b: Any) -> Any:
    """From the logarithms of the shares on either side, of which that towards the nearer tail counts."""
    mass = weak(log_mass(a, b))
    from_left = np.logaddexp(weak(log_ndtr(a)), log_below + mass)
    from_right = np.logaddexp(weak(log_ndtr(-b)), log_above + mass)
    return np.copysign(ndtri_exp(np.minimum(from_left, from_right)), from_left - from_right)


def _short_tail(h: Any, a: Any) -> Any:
    """The integral of 2 phi(y) Phi(-a y) from h on, for a and h >= 0, by Gauss and Legendre's rule."""
    slope = np.hypot(1, a)
    start = h * slope
    width = 2 * _DEPTH / (start + np.hypot(start, math.sqrt(2 * _DEPTH)))
    v = start[..., None] + width[..., None] * ((_NODES + 1) / 2)
    terms = np.exp(-0.5 * v * v) * erfcx(v * spread(a / slope * math.sqrt(0.5), start)[..., None])
    return np.sum(terms * (_WEIGHTS / 2), axis=-1) * width / slope * math.exp(-LOG_ROOT_TAU)


def skewed_cdf(x: Any, a: Any) -> Any:
    """Azzalini's (1985). Its symmetries leave one integral, which is added, or taken from twice as much or more."""
    tail = _short_tail(np.minimum(np.abs(x), _DEPTH + 2), np.abs(a))
    above_zero = erf(np.maximum(x, 0) * math.sqrt(0.5))
    return choose(a < 0, 2 * ndtr(np.minimum(x, 0)) - tail, above_zero + tail)
