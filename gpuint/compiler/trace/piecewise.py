"""Traced functions that choose: selections, searches, tables and small sorts."""

from functools import partial
from typing import Any

import numpy as np

from gpuint.compiler.trace.shapes import lookup
from gpuint.compiler.trace.tracer import INT, INT32, MIXES_ROWS, Tracer, as_float, elementwise, find, lift
from gpuint.errors import Untraceable

MAX_SORT = 32


def _clip(a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    for bound, ufunc in ((a_min, np.maximum), (min, np.maximum), (a_max, np.minimum), (max, np.minimum)):
        a = a if bound is None else ufunc(a, bound)
    return a


def _select(condlist: Any, choicelist: Any, default: Any = 0) -> Any:
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        default = np.where(condition, choice, default)
    return default


def _triangle(function: Any, m: Any, k: int = 0) -> Any:
    if m.axis is not None and m.axis >= m.ndim - 2:
        raise Untraceable(MIXES_ROWS)
    return np.where(function(np.ones(m.shape[-2:], bool), k), m, np.zeros((), m.dtype))


def _rising(table: Any, name: str) -> Any:
    """NumPy does not check the order, and what it finds in any other depends on the points before."""
    if find(table) is not None:
        raise Untraceable(f"{name} is traced for constant tables only")
    table = np.asarray(table)
    if np.isnan(table).any() or (table[1:] < table[:-1]).any():
        raise Untraceable(f"{name} is traced for tables in rising order only")
    return table


def _count_below(table: Any, x: Any, side: str) -> Any:
    """Binary search with no branch."""
    steps = len(table).bit_length()
    padded = lift(x.graph, np.pad(table, (0, (1 << steps) - len(table)), "edge"))
    count = np.zeros_like(x, dtype=INT32)
    for step in reversed(range(steps)):
        entry = lookup(padded, count + ((1 << step) - 1))
        count = np.where(x <= entry if side == "left" else x < entry, count, count + (1 << step))
    return np.minimum(count, len(table))


def _searchsorted(a: Any, v: Any, side: str = "left") -> Any:
    return _count_below(_rising(a, "searchsorted"), v, side).cast(INT)


def _digitize(x: Any, bins: Any, right: bool = False) -> Any:
    return _count_below(_rising(bins, "digitize"), x, "left" if right else "right").cast(INT)


def _interp(x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None) -> Any:
    if find(fp) is not None or np.iscomplexobj(fp):
        raise Untraceable("interp is traced for constant, real tables only")
    x, xp, fp = as_float(x), _rising(xp, "interp").astype(float), np.asarray(fp, float)
    with np.errstate(all="ignore"):
        widths = np.diff(xp)
        slopes = np.append(np.where(widths == 0, 0.0, np.diff(fp) / widths), 0.0)
    if len(xp) < 2 or not all(np.isfinite(table).all() for table in (widths, slopes, fp)):
        raise Untraceable("interp is traced for two or more finite knots, with finite values")
    piece = _count_below(xp[1:], x, "right")
    inside = lookup(slopes, piece) * (x - lookup(xp, piece)) + lookup(fp, piece)
    ends = [fp[0] if left is None else left, fp[-1] if right is None else right]
    return _select([x < xp[0], x > xp[-1]], ends, inside)


def _sort(a: Any, axis: int = -1, kind: Any = None, *, stable: Any = None) -> Any:
    """An odd-even transposition network, which is stable. NaN goes last."""
    columns = list(np.moveaxis(a, axis, 0))
    if len(columns) > MAX_SORT:
        raise Untraceable(f"sort is traced for up to {MAX_SORT} numbers")
    for sweep in range(len(columns)):
        for i in range(sweep % 2, len(columns) - 1, 2):
            low, high = columns[i : i + 2]
            swap = (high < low) | np.isnan(low)
            columns[i : i + 2] = np.where(swap, high, low), np.where(swap, low, high)
    return np.stack(columns, axis)


def _polyval(p: Any, x: Any) -> Any:
    total = np.zeros_like(x)
    for coefficient in p:
        total = total * x + coefficient
    return total


def _round(a: Any, decimals: int = 0) -> Any:
    if decimals < 0:
        return np.rint(a / 10.0**-decimals) * 10.0**-decimals
    return np.rint(a * 10.0**decimals) / 10.0**decimals if a.dtype.kind == "f" else a


def _sinc(x: Any) -> Any:
    angle = np.pi * np.where(x == 0, 1e-20, x)
    return np.sin(angle) / angle


def register() -> None:
    Tracer.handlers.update(
        {
            np.where: lambda condition, x, y, /: elementwise("where", condition, x, y),
            np.clip: _clip,
            np.select: _select,
            np.triu: partial(_triangle, np.triu),
            np.tril: partial(_triangle, np.tril),
            np.searchsorted: _searchsorted,
            np.digitize: _digitize,
            np.interp: _interp,
            np.sort: _sort,
            np.polyval: _polyval,
            np.sinc: _sinc,
            np.angle: lambda z: np.arctan2(0.0, z),
            np.round: _round,
            np.around: _round,
        }
    )
