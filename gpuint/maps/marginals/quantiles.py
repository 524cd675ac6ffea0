"""Quantile functions from `ppf` and `isf`: as they are, or as checked tables that can be compiled."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy.special import ndtr

from gpuint.compiler.primitives import Array, lookup
from gpuint.compiler.trace import families
from gpuint.compiler.trace.tracer import operate

Quantile = Callable[[Array, Array], Array]
REACH = 12.0  # tables cover this many normal standard deviations: all but 4e-33 of the mass
LEAST_MASS = float(ndtr(-REACH))
UPPER_TAIL = 0.01  # the mass within which `isf` takes over from `ppf`
_DEGREE = 7
# Pieces and tolerance. The last is for a `ppf` that is itself good to fewer digits, as that of t in older SciPy.
_TRIES = ((128, 1e-12), (512, 1e-12), (2048, 1e-12), (512, 1e-9))


def by_ppf(frozen: Any, u: Array, rest: Array) -> Array:
    """On the host alone."""
    u, rest = np.asarray(u), np.asarray(rest)
    x, upper = np.empty_like(u), rest < UPPER_TAIL
    x[~upper], x[upper] = frozen.ppf(u[~upper].astype(float)), frozen.isf(rest[upper].astype(float))
    return x


def _by_pieces(table: Array, u: Array, rest: Array) -> Array:
    pieces = len(table)
    t = (np.clip(families.normal_quantile(u, rest), -REACH, REACH) + REACH) * (pieces / 2 / REACH)
    piece = operate("at_most", t.astype(np.int32), pieces - 1)
    t, table = t - piece.astype(t.dtype) - 0.5, table.astype(t.dtype)
    x = lookup(table, piece, _DEGREE)
    for power in reversed(range(_DEGREE)):
        x = x * t + lookup(table, piece, power)
    return x


def from_ppf(frozen: Any, tries: Sequence[tuple[int, float]] = _TRIES) -> Quantile | None:
    """Polynomials in the normal quantile, if they match `ppf` between their nodes too."""
    angles = np.linspace(0, np.pi, 2 * _DEGREE + 3)[1:-1]
    t = 0.5 * np.cos(angles)
    for pieces, tolerance in tries:
        z = (np.arange(pieces)[:, None] + 0.5 + t) * (2 * REACH / pieces) - REACH
        with np.errstate(all="ignore"):
            exact = by_ppf(frozen, ndtr(z), ndtr(-z))
            table = np.linalg.solve(np.vander(t[::2], increasing=True), exact[:, ::2].T).T
            error = np.abs(table @ np.vander(t, _DEGREE + 1, increasing=True).T - exact).max(axis=1)
        if (error <= tolerance * np.abs(exact).max(axis=1) + 1e-300).all():
            return partial(_by_pieces, table)
    return None
