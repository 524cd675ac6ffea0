"""Elliptic integrals: complete ones by the arithmetic-geometric mean, the others by Carlson's duplication (1995)."""

import math
from typing import Any

import numpy as np
from scipy import special

from gpuint.compiler.trace.special.evaluation import Formula, in_region, iterate, leave_to_scipy, only, select, where


def _complete(p: Any) -> tuple[Any, Any]:
    """K and E for the parameter m = 1 - p."""

    def average(_: Any, a: Any, b: Any, weight: Any, rest: Any) -> tuple[Any, ...]:
        gap = (a - b) / 2
        return np.abs(gap) > 1e-9 * a, (a + b) / 2, np.sqrt(a * b), 2 * weight, rest - weight * gap * gap

    mean, _, _, rest = iterate(average, (p > 0) & (p < np.inf), [1.0, np.sqrt(p), 1.0, (1 + p) / 2])
    k = only(p > 0, math.pi / 2 / mean)
    return select((p == 0, np.inf), (p == np.inf, 0.0), otherwise=k), np.where(p == 0, 1.0, k * rest)


def _symmetric(x: Any, y: Any, z: Any) -> tuple[Any, Any]:
    """RF and RD. The steps end when the arguments are so close that a Taylor series of the fifth order is exact."""

    def duplicate(_: Any, x: Any, y: Any, z: Any, weight: Any, total: Any) -> tuple[Any, ...]:
        a, b, c = np.sqrt(x), np.sqrt(y), np.sqrt(z)
        shift = a * (b + c) + b * c
        total = total + weight / (c * (z + shift))
        x, y, z = (x + shift) / 4, (y + shift) / 4, (z + shift) / 4
        return np.abs(x - z) + np.abs(y - z) > 0.002 * z, x, y, z, weight / 4, total

    x, y, z, weight, total = iterate(duplicate, ~np.isnan(x + y + z), [x, y, z, 1.0, 0.0], 30)
    mean = (x + y + z) / 3
    u, v = 1 - x / mean, 1 - y / mean
    e2, e3 = u * v - (u + v) ** 2, -u * v * (u + v)
    first = (1 + e2 * (e2 / 24 - 3 / 44 * e3 - 0.1) + e3 / 14) / np.sqrt(mean)

    mean = (x + y + 3 * z) / 5
    uv, w = (1 - x / mean) * (1 - y / mean), 1 - z / mean
    e2, e3, e4, e5 = uv - 6 * w * w, (3 * uv - 8 * w * w) * w, 3 * (uv - w * w) * w * w, uv * w**3
    terms = 1 + e2 * (9 / 88 * e2 - 9 / 52 * e3 - 3 / 14) + e3 / 6 - 3 / 22 * e4 + 3 / 26 * e5
    return first, 3 * total + weight * terms / (mean * np.sqrt(mean))


def _carlson(x: Any, y: Any, z: Any) -> tuple[Any, Any]:
    least, most = np.minimum(np.minimum(x + y, y + z), x + z), np.maximum(np.maximum(x, y), z)
    leave_to_scipy((least < 1e-100) | (most > 1e100), "a symmetric elliptic integral near a pole, or at infinity")
    return _symmetric(x, y, z + 0.0)


def _incomplete(angle: Any, m: Any, kind: int) -> Any:
    """F or E. Each half turn adds twice the complete integral."""
    leave_to_scipy((m < -1e6) | (m == 1) | (np.abs(angle) > 1e15), "an elliptic integral for m = 1, or at infinity")
    turns, m = np.rint(angle / math.pi), only(m < 1, m)
    rest = angle - turns * math.pi
    sin, cos = np.sin(rest), np.cos(rest)
    first, third = _symmetric(cos * cos, cos * cos + (1 - m) * sin * sin, 1.0)
    value = sin * (first - m / 3 * sin * sin * third) if kind else sin * first
    whole = (special.ellipk, special.ellipe)[kind]
    return value + in_region(turns != 0, lambda turns, m: 2 * turns * whole(m), [turns, m], 0.0)


def ellipe(m: Any) -> Any:
    return where(m == -np.inf, np.inf, _complete(1 - m)[1])


FORMULAS: dict[Any, Formula] = {
    special.ellipk: lambda m: _complete(1 - m)[0],
    special.ellipkm1: lambda p: _complete(p)[0],
    special.ellipe: ellipe,
    special.ellipkinc: lambda angle, m: _incomplete(angle, m, 0),
    special.ellipeinc: lambda angle, m: _incomplete(angle, m, 1),
    special.elliprf: lambda x, y, z: _carlson(x, y, z)[0],
    special.elliprd: lambda x, y, z: _carlson(x, y, z)[1],
}
