"""Traced sorts and order statistics, with no branch: by a sorting network, or by counting (Knuth, TAOCP 5.2, 5.3.4)."""

import math
from typing import Any

import numpy as np

from gpuint.compiler.trace.tracer import MIXES_ROWS, Tracer, as_float, fault_if, find
from gpuint.errors import Untraceable

MAX_NETWORK = 32  # numbers. A network is unrolled, and counting stays a loop
MAX_SORT = 512  # both take a time that grows with the square


def _rows(a: Any, axis: int | None) -> Any:
    """With the axis to sort along last."""
    rows = a.ravel() if axis is None else np.moveaxis(a, axis, -1)
    if rows.axis == rows.ndim - 1:
        raise Untraceable(MIXES_ROWS)
    if rows.shape[-1] > MAX_SORT:
        raise Untraceable(f"a sort is traced for up to {MAX_SORT} numbers a row")
    return rows


def _precedes(a: Any, b: Any) -> Any:
    """NaN goes last."""
    return (a < b) | (np.isnan(b) & ~np.isnan(a))


def _by_network(rows: Any) -> Any:
    """Odd-even transposition, which is stable."""
    columns = list(np.moveaxis(rows, -1, 0))
    for sweep in range(len(columns)):
        for i in range(sweep % 2, len(columns) - 1, 2):
            low, high = columns[i : i + 2]
            swap = (high < low) | np.isnan(low)
            columns[i : i + 2] = np.where(swap, high, low), np.where(swap, low, high)
    return np.stack(columns, -1)


def _stable_order(rows: Any) -> Any:
    """An element's rank is the number of those that come before it."""
    places, own, other = np.arange(rows.shape[-1]), rows[..., :, None], rows[..., None, :]
    ranks = np.sum(np.where(places < places[:, None], ~_precedes(own, other), _precedes(other, own)), -1)
    return np.sum(np.where(ranks[..., None, :] == places[:, None], places, 0), -1)


def _sorted(rows: Any) -> Any:
    return _by_network(rows) if rows.shape[-1] <= MAX_NETWORK else np.take_along_axis(rows, _stable_order(rows), -1)


def _sort(a: Any, axis: int | None = -1, kind: Any = None, *, stable: Any = None) -> Any:
    return np.moveaxis(_sorted(_rows(a, axis)), -1, axis or 0)


def _argsort(a: Any, axis: int | None = -1, kind: Any = None, *, stable: Any = None) -> Any:
    order = _stable_order(rows := _rows(a, axis))
    if not stable and kind not in ("stable", "mergesort"):  # the order of ties then hangs on the processor
        rising = np.take_along_axis(rows, order, -1)
        fault_if(np.any(~_precedes(rising[..., :-1], rising[..., 1:]), -1))
    return np.moveaxis(order, -1, axis or 0)


def _over(a: Any, axis: Any) -> Any:
    if np.ndim(axis):
        raise Untraceable("a median or a quantile is traced along one axis: reshape first")
    return _sorted(_rows(as_float(a), axis))


def _kept(value: Any, a: Any, axis: int | None, keepdims: bool, leading: int = 0) -> Any:
    axes = range(a.ndim) if axis is None else [axis % a.ndim]
    return np.expand_dims(value, [leading + each for each in axes]) if keepdims else value


def _median(a: Any, axis: int | None = None, *, keepdims: bool = False) -> Any:
    rising = _over(a, axis)
    count, last = rising.shape[-1], rising[..., -1]
    middle = np.mean(rising[..., (count - 1) // 2 : count // 2 + 1], -1)
    return _kept(np.where(np.isnan(last), last, middle), a, axis, keepdims)


def _quantile(a: Any, q: Any, axis: int | None = None, *, keepdims: bool = False) -> Any:
    """NumPy's default, which interpolates linearly from the nearer of two neighbours."""
    if find(q) is not None or np.ndim(q) > 1 or a.dtype.kind != "f":
        raise Untraceable("a quantile is traced for floats, at one constant level or a list of them")
    rising, values = _over(a, axis), []
    top, last = rising.shape[-1] - 1, rising[..., -1]
    for place in np.ravel(np.multiply(top, q)).tolist():
        low, high = (rising[..., min(math.floor(place) + step, top)] for step in (0, 1))
        share, rise = place % 1 if place < top else 1.0, high - low
        values.append(np.where(np.isnan(last), last, low + rise * share if share < 0.5 else high - rise * (1 - share)))
    return _kept(np.stack(values) if np.ndim(q) else values[0], a, axis, keepdims, np.ndim(q))


def _percentile(a: Any, q: Any, axis: int | None = None, *, keepdims: bool = False) -> Any:
    return _quantile(a, np.true_divide(q, 100), axis, keepdims=keepdims)


def register() -> None:
    Tracer.handlers.update(
        {
            np.sort: _sort,
            np.argsort: _argsort,
            # NumPy leaves the order on each side of the kth open.
            np.partition: lambda a, kth, axis=-1: _sort(a, axis),
            np.argpartition: lambda a, kth, axis=-1: _argsort(a, axis),
            np.median: _median,
            np.quantile: _quantile,
            np.percentile: _percentile,
        }
    )
