"""Quantile functions of discrete distributions. Each `law` has the methods of a frozen one of `scipy.stats`."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from gpuint.compiler.primitives import Array, lookup
from gpuint.maps.marginals.quantiles import LEAST_MASS, Quantile

MOST_SEARCHED, MOST_SUMMED = 1 << 16, 1 << 22  # atoms
LEAST_SUMMED = 1 << 16  # before a power law may stand for the rest: its error falls as they grow
LOOSELY = 1e-5  # by which probabilities may miss a sum of 1, as `rv_discrete(values=...)` allows


@dataclass(frozen=True)
class Atoms:
    """A search of the odds, which keep their precision in both tails."""

    atoms: Array
    odds: Array

    @classmethod
    def of(cls, atoms: Array, below: Array, above: Array) -> "Atoms":
        """From the mass up to each atom, and that above it. The last atom that counts takes all that is left."""
        count = int(np.argmax(np.append(above[:-1], 0) < LEAST_MASS))
        return cls(atoms[: count + 1], np.append(below[:count] / above[:count], np.inf))

    @classmethod
    def weighing(cls, atoms: Array, masses: Array, beyond: float = 0.0) -> "Atoms":
        return cls.of(atoms, np.cumsum(masses), np.cumsum(np.append(beyond, masses[:0:-1]))[::-1])

    def __call__(self, u: Array, rest: Array) -> Array:
        return lookup(self.atoms.astype(u.dtype), np.searchsorted(self.odds.astype(u.dtype), u / rest))


@dataclass(frozen=True)
class PowerTail:
    """After a table of K atoms, the j-th has the mass C j^-(1 + index).

    By the midpoint rule, the mass above it is then C (j + 1/2)^-index / index, to a relative error of order j^-2.
    """

    head: Atoms
    mass: float
    index: float
    high: float

    def __call__(self, u: Array, rest: Array) -> Array:
        count, first = len(self.head.atoms), float(self.head.atoms[0])
        j = np.ceil((count + 0.5) * np.exp((math.log(self.mass) - np.log(rest)) / self.index) - 0.5)
        far = np.minimum(j + (first - 1), min(self.high, float(np.finfo(u.dtype).max)))
        return np.where(rest < self.mass, far, self.head(u, rest))


def by_bisection(law: Any, u: Array, rest: Array) -> Array:
    """On the host alone. All points move at once, where SciPy's own search takes them one by one."""
    u, rest = np.asarray(u), np.asarray(rest)

    def reached(k: Array, active: Array) -> Array:
        """Whether the quantile is at most k."""
        found, upper = np.zeros(u.shape, bool), active & (rest < u)
        lower = active & ~upper
        if upper.any():
            found[upper] = ~(law.sf(k[upper]) > rest[upper])  # NaN, far out, ends the search
        if lower.any():
            found[lower] = law.cdf(k[lower]) >= u[lower]
        return found

    high = np.full(u.shape, float(law.median()))
    low, step = high.copy(), 1.0
    falling = reached(high, np.ones(u.shape, bool))
    rising = ~falling
    while (rising | falling).any() and step < np.finfo(u.dtype).max / 4:
        low[rising], high[falling] = high[rising], low[falling]
        high[rising] += step
        low[falling] -= step
        rising, falling, step = rising & ~reached(high, rising), reached(low, falling), 2 * step
    while (apart := (low < (middle := np.floor(low / 2 + high / 2))) & (middle < high)).any():
        down = reached(middle, apart)
        high[down], low[apart & ~down] = middle[down], middle[apart & ~down]
    return np.maximum(high, law.support()[0]).astype(u.dtype)


def from_cdf(law: Any) -> Atoms | None:
    """If few enough atoms about the median hold all the mass."""
    low, middle = law.support()[0], law.median()
    for reach in (64, 1024, MOST_SEARCHED):
        atoms = np.arange(max(low, middle - reach), middle + reach)
        if law.sf(atoms[-1]) < LEAST_MASS and law.cdf(atoms[0] - 1) < LEAST_MASS:
            return Atoms.of(atoms, law.cdf(atoms), law.sf(atoms))
    return None


def _trend(masses: Array) -> tuple[float, float, bool]:
    """The index of the power law that they end on, the mass that it leaves beyond, and whether that index is steady."""
    count = len(masses)
    before, index = -np.diff(np.log2(masses[[count // 4 - 1, count // 2 - 1, -1]])) - 1
    beyond = masses[-1] * count / index * (1 + 0.5 / count) ** -index if index > 0 else math.inf
    return float(index), float(beyond) if masses[-1] else 0.0, bool(abs(before - index) < 0.01 * index)


@np.errstate(all="ignore")
def from_pmf(name: str, law: Any) -> Quantile:
    """One cumulative sum. With no formula for the cdf, SciPy would sum afresh for each atom that it tries."""
    (low, high), masses = law.support(), np.zeros(0)
    while np.isfinite(low) and len(masses) < MOST_SUMMED:
        atoms = low + np.arange(min(max(2 * len(masses), 64), high - low + 1), dtype=float)
        masses = np.append(masses, np.nan_to_num(law.pmf(atoms[len(masses) :])))  # as from inf / inf, far out
        count, missing = len(masses), 1 - masses.sum()
        if atoms[-1] >= high or (count == MOST_SUMMED and masses[count // 2 :].sum() < LEAST_MASS):
            if abs(missing) < LOOSELY:
                return Atoms.weighing(atoms, masses)
            break
        index, beyond, steady = _trend(masses)
        if abs(missing - beyond) < count * np.finfo(float).eps:
            if beyond < LEAST_MASS:
                return Atoms.weighing(atoms, masses)
            if (steady and count >= LEAST_SUMMED) or count == MOST_SUMMED:
                return PowerTail(Atoms.weighing(atoms, masses, beyond), beyond, index, float(high))
    if high - low < MOST_SUMMED:  # SciPy gives the last atom whatever is missing
        return partial(by_bisection, law)
    raise ValueError(
        f"{name} has no formula for its cdf, and from {low:g} on, {len(masses):,} of its probabilities sum to "
        f"{masses.sum():.12g}, with no power law for the rest: check its pmf and its support, or define its cdf."
    )
