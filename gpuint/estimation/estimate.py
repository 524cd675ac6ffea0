"""Estimates, and how to combine them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuint.compiler.primitives import Array
from gpuint.estimation.floats import within
from gpuint.estimation.sums import largest


def column_sums(rows: Array) -> Array:
    """With the same bits for a column whatever others stand beside it, which `sum(axis=0)` does not promise."""
    return np.ascontiguousarray(rows.T).sum(axis=1)


@dataclass(frozen=True, eq=False)
class Estimate:
    """Of M columns: the m components, then each histogram bin's share of them. Numbers are in units of 2^exponent.

    A point's *contribution* is what its departure from the others adds to the estimate.
    """

    exponent: Array  # (M,)
    mean: Array  # (M,)
    variance: Array  # (M,), of the mean
    cross: Array  # (M, c): covariance with the last c components
    df: float
    n: int  # evaluations
    peaks: Array  # (k, m): the largest contributions
    scatter: Array  # (m,): the sum of squared contributions
    nonzero: Array  # (m,): how many evaluations were not zero
    nans: int
    rounding: float  # relative error of one value
    replicates: Array = None  # (streams, M), if the variance comes from them
    grain: Array = 0.0  # (M,): the error that replicates of a step can all share, when they tie by chance
    doubts: tuple[str, ...] = ()  # that the method itself has, and that more points would not settle
    unsettled: tuple[str, ...] = ()  # and those that they might
    paired: bool = False  # contributions are differences within cells
    statistical: bool = True  # False: `variance` is the square of a difference between two rules
    origin: Any = None  # `chain.Origin` of the largest contribution, if it has one
    may_tie: bool = True  # replicates of a step may agree by chance
    unreached: Array = 0.0  # (M,): the error from mass that no point can reach, which more points do not lessen
    spreads: Array = None  # (k, m): as `departures`, where `cross` leaves components out and there are no replicates

    @property
    def components(self) -> int:
        return len(self.scatter)

    def departures(self) -> Array:
        """Rows whose columns have the components' covariances as dot products, or None."""
        if self.replicates is None:
            return self.spreads
        count, m = len(self.replicates), self.components
        return (self.replicates[:, :m] - self.mean[:m]) / math.sqrt(count * (count - 1))

    def but(self, **changes: Any) -> "Estimate":
        """As `dataclasses.replace`, in a fifth of its time: a round makes a dozen such copies."""
        changed = object.__new__(Estimate)
        vars(changed).update(vars(self), **changes)
        return changed

    def times(self, factor: Array, exponent: Array) -> "Estimate":
        """With every column multiplied by `factor`, and then read in other units."""
        m, c = self.components, self.cross.shape[1]
        factor = np.full(len(self.mean), factor, float)
        return self.but(
            exponent=exponent,
            mean=self.mean * factor,
            variance=self.variance * factor * factor,
            cross=self.cross * factor[:, None] * factor[m - c : m],
            peaks=self.peaks * np.abs(factor[:m]),
            scatter=self.scatter * factor[:m] * factor[:m],
            grain=self.grain * np.abs(factor),
            unreached=self.unreached * np.abs(factor),
            spreads=None if self.spreads is None else self.spreads * factor[:m],
            replicates=None if self.replicates is None else self.replicates * factor,
        )

    def of_components(self, numbers: Array, crossed: int) -> "Estimate":
        """Some of them, of which the last `crossed` are the last of all."""
        vectors = {
            name: getattr(self, name)[numbers] for name in ("exponent", "mean", "variance", "scatter", "nonzero")
        }
        return self.but(
            **vectors,
            cross=self.cross[numbers, self.cross.shape[1] - crossed :],
            peaks=self.peaks[:, numbers],
            replicates=None if self.replicates is None else self.replicates[:, numbers],
            grain=np.broadcast_to(self.grain, self.mean.shape)[numbers],
            spreads=None,
            unreached=np.broadcast_to(self.unreached, self.mean.shape)[numbers],
        )

    def with_bias(self, bias: Array) -> "Estimate":
        return self.but(variance=self.variance + bias**2)

    def from_replicates(self, replicates: Array) -> "Estimate":
        m, c, count = self.components, self.cross.shape[1], len(replicates)
        offsets = replicates - replicates[0]
        mean = column_sums(offsets) / count
        spread = (offsets - mean) / math.sqrt(count * (count - 1))
        variance, cross = np.maximum(column_sums(spread**2), self.grain**2), spread.T @ spread[:, m - c : m]
        return self.but(mean=replicates[0] + mean, variance=variance, cross=cross, df=count - 1, replicates=replicates)

    def wary_of_ties(self, before: "Estimate", fall: float) -> "Estimate":
        m, variance = self.components, self.variance.copy()
        with np.errstate(all="ignore"):
            now, then = (np.sqrt(each.variance[:m]) / each.peaks[0] for each in (self, before))
        variance[:m] += np.where(is_tie(now, then, fall), 4 * self.peaks[0] ** 2, 0)
        return self.but(variance=variance)

    def effective(self) -> Array:
        """The number of equal points that would give each component the same relative error, if they were random."""
        with np.errstate(all="ignore"):
            return 1 / (1 / max(self.n, 1) + self.scatter / self.mean[: self.components] ** 2)

    def carriers(self) -> Array:
        """The number of equal contributions that would carry each component's variance."""
        with np.errstate(all="ignore"):
            return 1 / ((self.peaks**2 / self.scatter) ** 2).sum(axis=0)

    def from_pairs(self) -> "Estimate":
        """A variance that rests on a few cells has few degrees of freedom (Satterthwaite's)."""
        least = np.min(self.carriers(), where=self.scatter > 0, initial=self.df)
        return self.but(df=min(max(3 * float(least) - 2, 2), self.df), paired=True)

    def doubting(self, *doubts: str) -> "Estimate":
        return self.but(doubts=tuple(dict.fromkeys(self.doubts + doubts))) if doubts else self


def sudden_fall(growth: Array) -> Array:
    """One that a smooth f does not show, as its Sobol points grow by this factor."""
    return np.maximum(10, 4 * np.sqrt(growth))


def is_tie(now: Array, then: Array, fall: Array) -> Array:
    """For errors over the largest contribution. A step keeps them near 1, so a sudden `fall` from there is a tie."""
    return now < np.minimum(then / fall, 0.2)


def in_common_units(estimates: Sequence[Estimate], weights: Sequence[float] | None = None) -> list[Estimate]:
    """The estimates, times any weights, with one exponent."""
    sizes = np.array([np.abs(e.mean) + np.sqrt(e.variance) for e in estimates])
    exponents = np.array([e.exponent for e in estimates])
    lowest = exponents.min(axis=0) - 2000
    common = np.where(sizes > 0, exponents + np.frexp(sizes)[1], lowest).max(axis=0)
    common = np.where(common == lowest, exponents[0], common)
    return [
        e.times(np.ldexp(float(weight), within(e.exponent - common, -2000, 500)), common)
        for e, weight in zip(estimates, weights or [1.0] * len(estimates), strict=True)
    ]


def add(estimates: Sequence[Estimate], weights: Sequence[float], nested: bool = False) -> Estimate:
    """A weighted sum, with weights that were fixed before the points were drawn.

    The terms are independent, unless `nested`: then they continue the same replicates.
    """
    parts = in_common_units(estimates, weights)
    summed: dict[str, Any] = {
        name: sum(getattr(part, name) for part in parts)
        for name in ("mean", "variance", "cross", "n", "scatter", "nonzero", "nans")
    }
    total = (
        parts[-1]
        .but(
            **summed,
            peaks=largest(np.concatenate([part.peaks for part in parts])),
            rounding=max(part.rounding for part in parts),
            replicates=None,
            origin=max(parts, key=lambda part: part.peaks[0, 0]).origin,
        )
        .doubting(*(doubt for part in parts for doubt in part.doubts))
    )
    if nested:
        return total.from_replicates(sum(part.replicates for part in parts))
    rows: list[Array] = [part.departures() if total.cross.shape[1] < total.components else None for part in parts]
    total = total.but(spreads=None if any(each is None for each in rows) else np.concatenate(rows))
    variances = np.array([part.variance for part in parts])
    shares = (variances / np.where(total.variance > 0, total.variance, 1))[:, : total.components]
    inverse_df = (shares.T**2 @ [1 / part.df for part in parts]).max()  # Satterthwaite's
    return total.but(df=1 / inverse_df if inverse_df else parts[-1].df)


def pooled(estimates: Sequence[Estimate]) -> Estimate:
    """Of independent sets of equally long replicates, as one set."""
    total = sum(len(each.replicates) for each in estimates)
    joint = add(estimates, [len(each.replicates) / total for each in estimates])
    rows = [each.replicates * np.ldexp(1.0, each.exponent - joint.exponent) for each in estimates]
    return joint.but(replicates=np.concatenate(rows))
