"""From binned weights to a quantile's interval and a tail's mean, and to the next round's edges."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpuint.compiler.primitives import Array
from gpuint.estimation.floats import finite_or

OUTER = 12  # edges on each side of a window, out to the values seen
FIRM = 3  # standard errors more than the interval asks for
FEW = 30  # effective points
GRAIN = 2  # points by which replicates that tie may all be off


def edges_around(windows: Array, span: Array, eps: float) -> Array:
    """For rows of (low, estimate, high). They crowd toward each estimate, which may be an atom and has its own bin."""
    total = 1 << math.ceil(math.log2(np.clip(1024, 64 * len(windows), 256 * len(windows))))
    steps = np.sinh(3 * np.linspace(0, 1, (total - 1) // (2 * len(windows)) - OUTER)[1:]) / math.sinh(3)
    edges, reach = [], (span[1] - span[0]) or 1.0
    for low, centre, high in windows:
        hair = 32 * eps * (abs(centre) or high - low or reach)
        for side, near, far in ((-1, centre - low, centre - span[0]), (1, high - centre, span[1] - centre)):
            near = max(near, hair / steps[0])
            outer = np.geomspace(near, max(far, near), OUTER + 1)[1:]
            edges.append(centre + side * np.concatenate([[hair], near * steps, outer]))
    found = np.sort(np.concatenate(edges))
    return np.pad(found, (0, total - 1 - len(found)), "edge")


def _ruled_out(scores: Array, errors: float) -> Array:
    """For edges on the way out. Far ones may have few points and a large error, but a firm verdict holds for them."""
    return (scores > errors) | np.logical_or.accumulate(scores > errors + FIRM)


class Tail(NamedTuple):
    """What lies beyond each edge."""

    weights: Array  # in each replicate
    error: Array  # of their mean
    grain: Array  # the least that this can be


class Located(NamedTuple):
    low: float
    value: float
    high: float
    bin: int
    bounded: bool  # the points rule out the ends of the values seen


@dataclass(frozen=True)
class Bins:
    """Bin j lies between edges j and j + 1, of which the first and the last are the ends of the values seen."""

    edges: Array
    anchors: Array  # from which each bin's values were measured
    unit: float
    sums: Array  # (replicates, bins, 4), each over its replicate's points
    n: int
    eps: float

    @classmethod
    def of(cls, edges: Array, span: Array, unit: float, sums: Array, n: int, eps: float) -> "Bins":
        """A bin that reaches past the values seen is cut there."""
        ends = np.concatenate([span[:1], np.clip(edges, *span), span[1:]])
        return cls(ends, np.append(edges[0], edges), unit, sums, n, eps)

    @cached_property
    @np.errstate(all="ignore")
    def atoms(self) -> tuple[Array, Array]:
        """For each bin whose values are all alike: that value, and how far it may be off. NaN for any other."""
        weight, first, second, squares = self.sums.mean(axis=0).T
        mean = first / weight
        value, noise = self.anchors + self.unit * mean, self.unit * np.abs(mean)
        alike = self.unit * np.sqrt(np.abs(second / weight - mean**2)) <= 1e-5 * noise + 4 * self.eps * np.abs(value)
        whole = np.abs(value - np.rint(value)) <= 1e-10 * noise
        value = np.where(alike & (self.n * weight**2 > 3 * squares), np.where(whole, np.rint(value) + 0, value), np.nan)
        return value, np.where(whole, 0, 1e-4 * noise + 16 * self.eps * np.abs(value))

    def _tail(self, side: int) -> Tail:
        sums = np.pad(np.cumsum(self.sums[:, ::-side, ::3], axis=1), [(0, 0), (1, 0), (0, 0)])
        weight, squares = sums.mean(axis=0).T
        first = np.argmax(squares > 0)  # where there is no point yet, one would weigh as the nearest do
        weight[:first], squares[:first] = weight[first], squares[first]
        weights, grain = sums[:, ::-side, 0], (GRAIN * squares / weight / self.n)[::-side]
        return Tail(weights, np.maximum(weights.std(axis=0, ddof=1) / math.sqrt(len(weights)), grain), grain)

    @cached_property
    def upper(self) -> Tail:
        return self._tail(1)

    @cached_property
    def lower(self) -> Tail:
        return self._tail(-1)

    def excess(self, q: float) -> tuple[Array, Array]:
        """At each edge: each replicate's distribution function less q, from the nearer tail; and the mean's error."""
        if q >= 0.5:
            return (1 - q) - self.upper.weights, self.upper.error
        return self.lower.weights - q, self.lower.error

    def locate(self, q: float, errors: float) -> Located:
        """The bins in which the distribution function may cross q, within so many standard errors."""
        replicates, error = self.excess(q)
        excess, (atoms, slack) = replicates.mean(axis=0), self.atoms
        filled = np.flatnonzero(self.sums[:, :, 0].any(axis=0))
        below, above = _ruled_out(-(excess / error)[::-1], errors)[::-1], _ruled_out(excess / error, errors)
        first, own, last = np.clip(
            [np.argmin(below) - 1, np.sum(excess < 0) - 1, len(above) - 1 - np.argmin(above[::-1])], *filled[[0, -1]]
        )
        first, last = min(first, own), max(last, own)
        low = np.fmax(self.edges[first], atoms[first] - slack[first])
        high = np.fmin(self.edges[last + 1], atoms[last] + slack[last])
        value = atoms[own]
        if np.isnan(value):
            value = np.interp(0, excess[own : own + 2], self.edges[own : own + 2])
        return Located(min(low, value), value, max(high, value), own, bool(below[0] and above[-1]))

    def is_thin_beyond(self, q: float, at: Located) -> bool:
        """Whether the chance of passing that bin is near enough to q's to matter, and rests on few points."""
        weight, squares = self.sums[:, slice(at.bin + 1, None) if q >= 0.5 else slice(at.bin), ::3].sum(axis=1).mean(0)
        return bool(weight > 0.01 * min(q, 1 - q) and self.n * weight**2 < FEW * squares)

    def tail_mean(self, q: float, at: Located) -> tuple[Array, float]:
        """Each replicate's v + E max(f - v, 0) / (1 - q), and what their scatter cannot show of the mean's error.

        That is least at the quantile (Rockafellar and Uryasev, 2002), so an error in v counts only to second order.
        """
        j, (weights, _, grain) = at.bin, self.upper
        above = self.sums[:, j + 1 :]
        beyond = above[..., 0] @ (self.anchors[j + 1 :] - at.value) + self.unit * above[..., 1].sum(axis=1)
        with np.errstate(all="ignore"):
            width = np.isnan(self.atoms[0][j]) * (self.edges[j + 1] - self.edges[j])
            rest = self.edges[j + 1] - at.value
            within = self.sums[:, j, 0] * finite_or(rest / width, 0) * rest / 2
            step = grain[j + 1] * finite_or(beyond.mean() / weights[:, j + 1].mean(), 0)
        bias = self.excess(q)[1][j + 1] * (at.high - at.low) / 4 + self.sums[:, j, 0].mean() * width / 4
        return at.value + (beyond + within) / (1 - q), math.hypot(step, bias) / (1 - q)
