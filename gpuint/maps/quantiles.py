"""Quantile functions of `scipy.stats` distributions that can be compiled: formulas, or checked tables."""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import numpy as np
from scipy.special import ndtr

from gpuint.compiler import families
from gpuint.compiler.primitives import Array, lookup, operate

Quantile = Callable[[Array, Array], Array]
REACH = 12.0  # tables cover this many normal standard deviations: all but 4e-33 of the mass
_DEGREE, _MAX_ATOMS = 7, 1 << 16
_TABULATED = {
    "gamma",
    "chi2",
    "chi",
    "invgamma",
    "beta",
    "t",
    "f",
    "halfnorm",
    "rayleigh",
    "maxwell",
    "gumbel_r",
    "truncnorm",
}


def by_ppf(frozen: Any, u: Array, rest: Array) -> Array:
    """On the host alone."""
    u, rest = np.asarray(u), np.asarray(rest)
    x, upper = np.empty_like(u), rest < 0.01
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


def _pieces(frozen: Any) -> Quantile | None:
    """Polynomials in the normal quantile, if they match `ppf` between their nodes too."""
    angles = np.linspace(0, np.pi, 2 * _DEGREE + 3)[1:-1]
    t = 0.5 * np.cos(angles)
    # The last try is for a `ppf` that is itself good to fewer digits, as that of t in older versions of SciPy.
    for pieces, tolerance in ((128, 1e-12), (512, 1e-12), (2048, 1e-12), (512, 1e-9)):
        z = (np.arange(pieces)[:, None] + 0.5 + t) * (2 * REACH / pieces) - REACH
        with np.errstate(all="ignore"):
            exact = by_ppf(frozen, ndtr(z), ndtr(-z))
            table = np.linalg.solve(np.vander(t[::2], increasing=True), exact[:, ::2].T).T
            error = np.abs(table @ np.vander(t, _DEGREE + 1, increasing=True).T - exact).max(axis=1)
        if (error <= tolerance * np.abs(exact).max(axis=1) + 1e-300).all():
            return partial(_by_pieces, table)
    return None


def _by_atoms(atoms: Array, odds: Array, u: Array, rest: Array) -> Array:
    return lookup(atoms.astype(u.dtype), np.searchsorted(odds.astype(u.dtype), u / rest))


def _atoms(frozen: Any) -> Quantile | None:
    """A search of the odds, which keep their precision in both tails."""
    low, middle, least = frozen.support()[0], frozen.median(), ndtr(-REACH)
    for reach in (64, 1024, _MAX_ATOMS):
        atoms = np.arange(max(low, middle - reach), middle + reach)
        below, above = frozen.cdf(atoms), frozen.sf(atoms)
        if above[-1] < least and frozen.cdf(atoms[0] - 1) < least:
            count = int(np.argmax(above < least))
            return partial(_by_atoms, atoms[: count + 1], np.append(below[:count] / above[:count], np.inf))
    return None


@lru_cache(maxsize=64)
def _standard(name: str, shapes: tuple[float, ...]) -> Quantile | None:
    from scipy import stats

    distribution = getattr(stats, name)
    if (family := families.FAMILIES.get(name)) and (formula := family.quantile):
        return lambda u, rest: formula(u, rest, *shapes)
    if isinstance(distribution, stats.rv_discrete):
        return _atoms(distribution(*shapes))
    return _pieces(distribution(*shapes)) if name in _TABULATED else None


def quantile(frozen: Any, u: Array, rest: Array) -> Array:
    """The quantile of a frozen distribution at u = 1 - rest."""
    from scipy import stats

    shapes, loc, scale = families.parameters(frozen.dist, frozen.args, frozen.kwds)
    own = type(getattr(stats, frozen.dist.name or "", None)) is type(frozen.dist)
    standard = _standard(frozen.dist.name, tuple(map(float, shapes))) if own else None
    return by_ppf(frozen, u, rest) if standard is None else standard(u, rest) * float(scale) + float(loc)
