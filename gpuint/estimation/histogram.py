"""Histograms that are filled in the same pass as the integral."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuint import checks, units
from gpuint.compiler.primitives import Array
from gpuint.compiler.trace.tracer import operate


class Histogram:
    """The integral, split by the value of `observable(x)`, which has shape (n,).

    Bin i holds the part with edges[i] <= observable < edges[i + 1]. With the underflow and the
    overflow, the bins add up to the whole. Divide by `np.diff(edges)` for a density.

    >>> import gpuint
    >>> halves = Histogram(lambda x: x, [0, 0.5, 1])
    >>> gpuint.integrate(lambda x: 2 * x, (0, 1), histograms=[halves], seed=1).histograms[0].values.round(3)
    array([0.25, 0.75])
    """

    def __init__(self, observable: Callable[..., Any], edges: Any) -> None:
        checks.function("observable", observable)
        edges, self.units = units.split("edges", edges)
        self.observable, self.edges = observable, checks.floats("edges", edges, infinite=True)
        if self.edges.ndim != 1 or not 2 <= len(self.edges) <= 100_001 or not (self.edges[1:] > self.edges[:-1]).all():
            raise ValueError(f"edges is {self.edges}: pass from 2 to 100,001 numbers that increase strictly.")

    @property
    def slots(self) -> int:
        return len(self.edges) + 1

    def slot(self, value: Array) -> Array:
        """0 for the underflow, then the bins, then the overflow."""
        edges, bins = self.edges, len(self.edges) - 1
        step, first = float(edges[-1] - edges[0]) / bins, float(edges[0])
        if not (np.isfinite(step) and (np.arange(bins) * step + first == edges[:-1]).all()):
            return np.searchsorted(edges, value, side="right")
        # Equal bins need no search: the nearest edge is computed, exactly as linspace computes it.
        nearest = operate("at_most", operate("at_least", np.rint((value - first) * (1 / step)), 0.0), bins - 1.0)
        return (nearest + (value >= nearest * step + first) + (value >= float(edges[-1]))).astype(np.int32)


@dataclass(frozen=True, eq=False)
class FilledHistogram:
    """`values` and `stderr` have one row a bin. `underflow` and `overflow` are each (value, stderr)."""

    edges: Array
    values: Array
    stderr: Array
    underflow: tuple[Any, Any]
    overflow: tuple[Any, Any]
