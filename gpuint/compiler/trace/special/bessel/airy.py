"""Airy's functions, from their power series near 0, and from Bessel functions of the orders -1/3 and 2/3 beyond."""

import math
from typing import Any

import numpy as np

from gpuint.compiler.trace.special.bessel import temme
from gpuint.compiler.trace.special.evaluation import leave_to_scipy, only, select, series

AI, SLOPE = 3 ** (-2 / 3) / math.gamma(2 / 3), -(3 ** (-1 / 3)) / math.gamma(1 / 3)  # at 0
FAR = 2


def _power_series(x: Any) -> tuple[Any, ...]:
    def solution(first: Any, a: int, b: int) -> Any:
        return series(first, lambda k: x * x * x * (1 / ((3 * k + a) * (3 * k + b))))

    f, f_slope = AI * solution(1 + 0 * x, -1, 0), AI * solution(x * x / 2, 0, 2)
    g, g_slope = SLOPE * solution(x, 0, 1), SLOPE * solution(1 + 0 * x, -2, 0)
    return f + g, f_slope + g_slope, math.sqrt(3) * (f - g), math.sqrt(3) * (f_slope - g_slope)


def _oscillating(size: Any, zeta: Any) -> tuple[Any, ...]:
    (j, y), (j_next, y_next) = temme.far_jy(-1 / 3, zeta)
    cos, sin, root = 1 / 2, 1 / math.sqrt(12), np.sqrt(size)  # of pi / 6, over sqrt(3)
    ai, ai_slope = root * (cos * j + sin * y), size * (cos * j_next + sin * y_next)
    return ai, ai_slope, root * (sin * j - cos * y), size * (sin * j_next - cos * y_next)


def airy(x: Any) -> tuple[Any, ...]:
    """Ai, its slope, Bi and its slope."""
    leave_to_scipy(np.abs(x) > 1e6, "airy of so large a number")
    size = np.abs(x)
    zeta = 2 / 3 * size * np.sqrt(size)
    near, left = _power_series(only((x >= -FAR) & (x < 105), x)), _oscillating(size, only(x < -FAR, zeta))
    k, k_next = temme.far_k(-1 / 3, only(x > FAR, zeta))
    fall = np.exp(-zeta) * (1 / math.sqrt(3) / math.pi)
    right = np.sqrt(size) * k * fall, -size * k_next * fall, *(np.where(x < 105, bi, np.inf) for bi in near[2:])
    return tuple(select((x < -FAR, a), (x > FAR, c), otherwise=b) for a, b, c in zip(left, near, right, strict=True))
