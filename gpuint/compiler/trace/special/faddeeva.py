"""Kin of the error function that quadrature gives to rounding: Faddeeva's function w, and Owen's T.

w is by the trapezoid rule with a term for its pole, on whichever of two grids is further from the pole (Matta and
Reichel 1971; Al Azah and Chandler-Wilde 2021).
"""

import math
from typing import Any

import numpy as np
from scipy import special

from gpuint.compiler.trace.special.evaluation import Formula, is_whole, leave_to_scipy, where

STEP, NODES = 0.5, 14  # the error is exp(-(pi / STEP)^2), and the last weight is as small


def _gaussian(x: Any, y: Any) -> tuple[Any, Any]:
    """2 exp(-z^2)."""
    size = 2 * np.exp((y - x) * (y + x))
    return size * np.cos(2 * x * y), -size * np.sin(2 * x * y)


def upper_w(x: Any, y: Any) -> tuple[Any, Any]:
    """For y >= 0. The terms of the real part are positive, so it is accurate even where it is small."""
    shrink = np.minimum(1e9 / np.maximum(np.abs(x), np.abs(y)), 1.0)  # further out, w falls as 1 / z
    x, y = x * shrink, y * shrink
    nearest = np.rint(2 / STEP * x)
    shifted, square = is_whole(nearest / 2), x * x + y * y
    real = imag = 0.0
    for k in range(NODES):
        between, on_grid = (k + 0.5) * STEP, k * STEP
        weight = np.where(shifted, math.exp(-between * between), math.exp(-on_grid * on_grid) / (1 if k else 2))
        t = np.where(shifted, between, on_grid)
        share = weight / (((x - t) ** 2 + y * y) * ((x + t) ** 2 + y * y))
        real, imag = real + share * (square + t * t), imag + share * (square - t * t)

    angle, growth = 2 * math.pi * (x / STEP - nearest / 2), np.exp(2 * math.pi / STEP * y)
    (a, b), c, d = _gaussian(x, y), 1 + growth * np.cos(angle), growth * np.sin(angle)
    pole = (a * c - b * d) / (c * c + d * d), (a * d + b * c) / (c * c + d * d)
    rule = 2 * STEP / math.pi * y * real, 2 * STEP / math.pi * x * imag
    real, imag = (
        shrink * (part + np.where(y < math.pi / STEP, rest, 0.0)) for part, rest in zip(rule, pole, strict=True)
    )
    return real, imag


def wofz(x: Any, y: Any) -> tuple[Any, Any]:
    """The real and imaginary parts of w(x + iy)."""
    (real, imag), (a, b) = upper_w(x, np.abs(y)), _gaussian(x, y)
    leave_to_scipy(np.isinf(x) | np.isinf(y) | ((y < 0) & ~np.isfinite(a)), "wofz that overflows")
    return np.where(y < 0, a - real, real), np.where(y < 0, b + imag, imag)


def dawsn(x: Any) -> Any:
    return np.copysign(np.where(np.isinf(x), 0.0, math.sqrt(math.pi) / 2 * upper_w(x, 0.0)[1]), x)


def erfi(x: Any) -> Any:
    return np.where(np.isinf(x), x, np.exp(x * x) * upper_w(x, 0.0)[1])


def voigt_profile(x: Any, sigma: Any, gamma: Any) -> Any:
    leave_to_scipy(np.logical_or((sigma < 0) | (gamma < 0), sigma + gamma == 0), "voigt_profile with no positive width")
    scale = math.sqrt(0.5) / sigma
    leave_to_scipy(
        np.isinf(np.abs(x) + gamma) | ((sigma > 0) & np.isinf((np.abs(x) + gamma) * scale)), "voigt_profile at infinity"
    )
    profile = upper_w(x * scale, gamma * scale)[0] * (scale / math.sqrt(math.pi))
    return where(sigma == 0, gamma / math.pi / (x * x + gamma * gamma), profile)


def _narrow_t(h: Any, a: Any) -> Any:
    """For 0 <= a <= 1, by Gauss and Legendre's rule up to where the integrand is lost in rounding."""
    reach, total = np.minimum(a, 8.6 / h), 0.0
    for node, weight in zip(*(part[20:].tolist() for part in special.roots_legendre(40)), strict=True):
        square = reach * reach * (node * node)
        total = total + weight * np.exp(-h * h / 2 * square) / (1 + square)
    return total * reach * np.exp(-h * h / 2) / (2 * math.pi)


def owens_t(h: Any, a: Any) -> Any:
    h, slope = np.minimum(np.abs(h), 40), np.minimum(np.abs(a), 1e100)
    narrow = _narrow_t(where(slope > 1, slope * h, h), where(slope > 1, 1 / slope, slope))
    p, q = special.ndtr(-h), special.ndtr(-slope * h)
    return np.copysign(where(slope > 1, (p + q) / 2 - p * q - narrow, narrow), a)


FORMULAS: dict[Any, Formula] = {
    special.dawsn: dawsn,
    special.erfi: erfi,
    special.voigt_profile: voigt_profile,
    special.owens_t: owens_t,
}
