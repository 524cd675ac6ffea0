"""Orders 0 and 1, from fitted polynomials: a power series near 0, and an asymptotic form beyond."""

import math
from typing import Any

import numpy as np

from gpuint.compiler.trace.special.bessel import coefficients as fits
from gpuint.compiler.trace.special.evaluation import polynomial

FAR_J, FAR_I, FAR_K = 6, 12, 2  # where the fits meet


def _first_kind(n: int, x: Any, rest: Any) -> Any:
    even = 1 + x * x * rest
    return x * 0.5 * even if n else even


def ordinary(n: int, x: Any) -> tuple[Any, Any]:
    """J and Y for x >= 0."""
    centred = x * x - FAR_J**2 / 2
    j = _first_kind(n, x, polynomial(centred, (fits.J0, fits.J1)[n]))
    rest = x * polynomial(centred, fits.Y1) - 1 / x if n else polynomial(centred, fits.Y0)
    y = np.where(x == 0, -np.inf, (np.log(x) * j + rest) * (2 / math.pi))

    r, size = 1 / x, np.sqrt(1 / math.pi / x)
    p, q = polynomial(r * r, (fits.P0, fits.P1)[n]), r * polynomial(r * r, (fits.Q0, fits.Q1)[n])
    total, gap = np.sin(x) + np.cos(x), np.sin(x) - np.cos(x)  # no phase is taken off x, which would round it
    cos, sin = (gap, -total) if n else (total, gap)
    return np.where(x < FAR_J, j, size * (p * cos - q * sin)), np.where(x < FAR_J, y, size * (p * sin + q * cos))


def _near_i(n: int, x: Any) -> Any:
    return _first_kind(n, x, polynomial(x * x, (fits.I0, fits.I1)[n]))


def growing(n: int, x: Any, scaled: bool) -> Any:
    """I for x >= 0."""
    near, far = _near_i(n, x), polynomial(1 / x, (fits.I0_FAR, fits.I1_FAR)[n]) / np.sqrt(x)
    return np.where(x < FAR_I, near * np.exp(-x), far) if scaled else np.where(x < FAR_I, near, far * np.exp(x))


def decaying(n: int, x: Any, scaled: bool) -> Any:
    """K."""
    logarithmic = np.log(x * 0.5) * _near_i(n, x)
    near = 1 / x + logarithmic + x * polynomial(x * x, fits.K1) if n else polynomial(x * x, fits.K0) - logarithmic
    near = np.where(x == 0, np.inf, near)
    far = polynomial(1 / x - 0.25, (fits.K0_FAR, fits.K1_FAR)[n]) * np.sqrt(math.pi / 2 / x)
    return np.where(x < FAR_K, near * np.exp(x), far) if scaled else np.where(x < FAR_K, near, far * np.exp(-x))
