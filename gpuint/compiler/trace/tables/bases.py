"""Piecewise functions as sums of coefficients times basis functions, of which few are not zero at any point.

A coordinate is a traced array of floats, or one plain float.
"""

import math
import operator
from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from gpuint.compiler.trace.complexes import Complex
from gpuint.compiler.trace.tables.search import interned, interval, reader, rising
from gpuint.compiler.trace.tracer import Tracer, fault_if
from gpuint.errors import Untraceable

MAX_TERMS = 1024  # coefficients that one point reads


class Span(NamedTuple):
    """The basis functions along one axis that are not zero at a point."""

    first: Any
    weights: Sequence[Any]  # their values. None stands for 1


def _times(weight: Any, value: Any) -> Any:
    return value if weight is None else weight * value


def steps(edges: Any, x: Any) -> Span:
    """One constant before each edge, and one from the last on. NaN is beyond them all, as in `np.searchsorted`."""
    return Span(interval(edges, np.where(x == x, x, np.inf)), [None])


def powers(piece: Any, distance: Any, count: int) -> Span:
    """1, d, d^2 and so on, with `count` coefficients for each piece."""
    weights = [None]
    while len(weights) < count:
        weights.append(_times(weights[-1], distance))
    return Span(piece * count, weights)


def bernstein(piece: Any, share: Any, count: int) -> Span:
    """Bernstein's polynomials of the share of its piece that a point has passed."""
    degree = count - 1
    return Span(piece * count, [math.comb(degree, j) * share**j * (1 - share) ** (degree - j) for j in range(count)])


def share_of(knots: Any, piece: Any, x: Any) -> Any:
    """0 at the piece's first knot, and 1 at its second."""
    read = reader(interned(knots), x)
    start = read(piece, 0)
    return (x - start) / (read(piece, 1) - start)


def hats(knots: Any, x: Any) -> Span:
    """Linear interpolation between values at the knots."""
    piece = interval(rising(knots)[1:-1], x)
    share = share_of(knots, piece, x)
    return Span(piece, [1 - share, share])


def nearest(knots: Any, x: Any) -> Span:
    """The nearest knot, and the lower of two."""
    piece, (_, share) = hats(knots, x)
    return Span(np.where(share > 0.5, piece + 1, piece), [None])


def b_splines(knots: Any, degree: int, x: Any, derivative: int = 0) -> Span:
    """By the recurrence of Cox and de Boor (de Boor, A Practical Guide to Splines, chapter X).

    The first and the last piece go on beyond the base interval.
    """
    knots = rising(knots)
    base = knots[degree : len(knots) - degree]
    if degree and (base[0] == base[1] or base[-2] == base[-1]):
        raise Untraceable("a B-spline is traced if its first and last pieces are not empty")
    piece, read = interval(base[1:-1], x), reader(interned(knots), x)
    if derivative > degree:
        return Span(piece, [0.0])
    lows = [read(piece, degree - j) for j in range(degree)]
    highs = [read(piece, degree + 1 + j) for j in range(degree)]
    weights: list[Any] = [None]
    for order in range(1, degree + 1):
        rises, falls = [], []
        for weight, low, high in zip(weights, lows[order - 1 :: -1], highs, strict=False):
            scaled = (1.0 if weight is None else weight) / (high - low)
            differentiated = order > degree - derivative
            rises.append(scaled * (order if differentiated else x - low))
            falls.append(scaled * (-order if differentiated else high - x))
        weights = [falls[0], *map(operator.add, rises, falls[1:]), rises[-1]]
    return Span(piece, weights)


def _at_plain(coefficients: Any, axis: int, span: Span) -> Any:
    rows = np.moveaxis(coefficients, axis, 0)[span.first :]
    return reduce(operator.add, map(_times, span.weights, rows))


def _real_sum(coefficients: Any, spans: Sequence[Span]) -> Any:
    traced = [span for span in spans if isinstance(span.first, Tracer)]
    for axis, span in reversed(list(enumerate(spans))):
        if not isinstance(span.first, Tracer):
            coefficients = _at_plain(coefficients, axis, span)
    if math.prod(len(span.weights) for span in traced) > MAX_TERMS:
        raise Untraceable(f"an interpolant is traced if a point reads up to {MAX_TERMS} of its coefficients")
    # A slice at a plain coordinate is always a new argument, so that all steps of a time loop are alike.
    table = interned(coefficients) if len(traced) == len(spans) else np.array(coefficients, float).ravel()
    strides = [math.prod(coefficients.shape[axis + 1 :]) for axis in range(len(traced))]
    starts = (span.first if stride == 1 else span.first * stride for span, stride in zip(traced, strides, strict=True))
    first, own = reduce(operator.add, starts), coefficients.shape[len(traced) :]
    read = reader(table, first)

    def total(axis: int, offsets: Any) -> Any:
        if axis == len(traced):
            return read(first, offsets)
        weights = (widened(weight, len(own)) for weight in traced[axis].weights)
        terms = (_times(weight, total(axis + 1, offsets + j * strides[axis])) for j, weight in enumerate(weights))
        return reduce(operator.add, terms)

    return total(0, np.arange(strides[-1]).reshape(own))


def widened(x: Any, axes: int) -> Any:
    """With more axes at its end, to meet a vector of values."""
    return x[(..., *[None] * axes)] if axes and isinstance(x, Tracer) else x


def combine(coefficients: Any, *spans: Span) -> Any:
    """The sum over a tensor product of spans, one for each leading axis. Further axes come last in the result."""
    if not np.iscomplexobj(coefficients):
        return _real_sum(coefficients, spans)
    value = Complex(_real_sum(coefficients.real, spans), _real_sum(coefficients.imag, spans))
    if not np.isfinite(coefficients).all():
        fault_if(~np.isfinite(value))  # a complex product would spread it to the other part
    return value
