"""Histograms that are filled in the same pass as the integral."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuint import checks, units
from gpuint.compiler.primitives import Array
from gpuint.compiler.trace.tracer import operate
from gpuint.errors import IntegrandError

MAX_BINS, MAX_ENTRIES = 100_000, 32


def _slot(edges: Array, value: Array) -> Array:
    """0 below the edges, then the bins, then one above."""
    bins = len(edges) - 1
    step, first = float(edges[-1] - edges[0]) / bins, float(edges[0])
    if not (np.isfinite(step) and (np.arange(bins) * step + first == edges[:-1]).all()):
        return np.searchsorted(edges, value, side="right")
    # Equal bins need no search: the nearest edge is computed, exactly as linspace computes it.
    nearest = operate("at_most", operate("at_least", np.rint((value - first) * (1 / step)), 0.0), bins - 1.0)
    return (nearest + (value >= nearest * step + first) + (value >= float(edges[-1]))).astype(np.int32)


def _axis(name: str, given: Any) -> tuple[Array, units.Units]:
    given, found = units.split(name, given)
    edges = checks.floats(name, given, infinite=True)
    if edges.ndim != 1 or not 2 <= len(edges) <= MAX_BINS + 1 or not (edges[1:] > edges[:-1]).all():
        raise ValueError(f"{name} is {edges}: pass from 2 to {MAX_BINS + 1:,} numbers that increase strictly.")
    return edges, found


class Histogram:
    """The integral, split by the value of `observable(x)`.

    Bin i holds the part with edges[i] <= observable < edges[i + 1]. With the underflow and the overflow, the bins add
    up to the whole, once for each entry. Divide by `np.diff(edges)` for a density.

    Args:
        observable: takes x as f does, and `args` too if it cannot be called without. It returns shape (n,), or (n, k)
            for up to 32 entries a point, such as one for each particle. For two dimensions, (n, 2) or (n, k, 2).
        edges: or a pair of them, for two dimensions. A point is in the underflow if it is below on either axis.
        rtol: the run goes on until each bin meets max(atol, rtol * abs(value)). One that no point has hit does.
        atol: see `rtol`. Without it, a bin that is all but empty can hold up a run.

    >>> import gpuint
    >>> halves = Histogram(lambda x: x, [0, 0.5, 1])
    >>> gpuint.integrate(lambda x: 2 * x, (0, 1), histograms=[halves], seed=1).histograms[0].values.round(3)
    array([0.25, 0.75])
    """

    entries: tuple[int, ...] = ()  # (k,) where a point has several

    def __init__(
        self, observable: Callable[..., Any], edges: Any, *, rtol: float | None = None, atol: float | None = None
    ) -> None:
        checks.function("observable", observable)
        listed = isinstance(edges, list | tuple) or np.ndim(edges) == 2
        if listed and len(edges) == 2 and all(isinstance(e, list | tuple | range) or np.ndim(e) for e in edges):
            (first, own), (second, other) = (_axis(f"edges[{k}]", each) for k, each in enumerate(edges))
            self.edges: Any = first, second
            self.axes: tuple[Array, ...] = self.edges
            self.units = units.shared(own, other)
        else:
            self.edges, self.units = _axis("edges", edges)
            self.axes = (self.edges,)
        self.observable, self.shape = observable, tuple(len(axis) - 1 for axis in self.axes)
        if math.prod(self.shape) > MAX_BINS:
            raise ValueError(f"edges make {math.prod(self.shape):,} bins: pass at most {MAX_BINS:,}.")
        given = {"rtol": rtol, "atol": atol}
        self.rtol, self.atol = (x if x is None else checks.number(k, x, closed=True) for k, x in given.items())
        if (rtol, atol) != (None, None) and not (rtol or atol):
            raise ValueError(f"rtol is {rtol} and atol is {atol}, which no bin can meet: pass a positive tolerance.")

    def for_values(self, shape: tuple[int, ...], real: bool) -> "Histogram":
        """A copy for an observable that gives this shape for each point."""
        pairs, fitted = len(self.axes) == 2, copy.copy(self)
        fitted.entries = shape[: len(shape) - pairs]
        if not real or shape[len(fitted.entries) :] != (2,) * pairs or fitted.entries[1:] or fitted.count > MAX_ENTRIES:
            raise IntegrandError(
                f"a histogram's observable returned {f'shape {shape} a point' if real else 'complex numbers'}. Return "
                f"real numbers of shape {'(n, 2) or (n, k, 2)' if pairs else '(n,) or (n, k)'}, k <= {MAX_ENTRIES}."
            )
        return fitted

    @property
    def count(self) -> int:
        """Of a point's entries."""
        return math.prod(self.entries)

    @property
    def slots(self) -> int:
        return math.prod(self.shape) + 2

    def slot(self, values: Array) -> Array:
        """For one entry, (n, axes): 0 for the underflow, then the bins row by row, then the overflow."""
        if len(self.axes) == 1:
            return _slot(self.edges, values[:, 0])
        (row, column), (rows, columns) = (_slot(axis, values[:, k]) for k, axis in enumerate(self.axes)), self.shape
        inside = np.where((row > rows) | (column > columns), self.slots - 1, (row - 1) * columns + column)
        return np.where((row == 0) | (column == 0), 0, inside)


@dataclass(frozen=True, eq=False)
class FilledHistogram:
    """`values` and `stderr` have an axis for each set of `edges`, and then f's own.

    `underflow` and `overflow` are each (value, stderr).
    """

    edges: Array
    values: Array
    stderr: Array
    underflow: tuple[Any, Any]
    overflow: tuple[Any, Any]
