"""Traced functions that choose: selections, searches and tables."""

from typing import Any

import numpy as np

from gpuint.compiler.trace.shapes import lookup
from gpuint.compiler.trace.tracer import (
    INT,
    INT32,
    MIXES_ROWS,
    Tracer,
    as_float,
    continuous,
    elementwise,
    fault_if,
    find,
    lift,
)
from gpuint.errors import Untraceable


def _clip(a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    for bound, ufunc in ((a_min, np.maximum), (min, np.maximum), (a_max, np.minimum), (max, np.minimum)):
        a = a if bound is None else ufunc(a, bound)
    return a


def _select(condlist: Any, choicelist: Any, default: Any = 0) -> Any:
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        default = np.where(condition, choice, default)
    return default


def _choose(a: Any, choices: Any) -> Any:
    fault_if(np.less(a, 0) | np.greater_equal(a, len(choices)))
    return _select([np.equal(a, k) for k in range(len(choices))], list(choices), choices[0])


def _isin(element: Any, test_elements: Any, *, invert: bool = False) -> Any:
    found = np.any(np.expand_dims(element, -1) == np.ravel(test_elements), -1)
    return ~found if invert else found


def _rising(table: Any, name: str) -> Any:
    """NumPy does not check the order, and what it finds in any other depends on the points before."""
    table = np.asarray(table)
    if np.isnan(table).any() or (table[1:] < table[:-1]).any():
        raise Untraceable(f"{name} is traced for tables in rising order only: sort the table first")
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
    if find(a) is None:
        return _count_below(_rising(a, "searchsorted"), v, side).cast(INT)
    if a.axis is not None:
        raise Untraceable(MIXES_ROWS)
    fault_if(np.any(a[1:] < a[:-1]) | np.any(np.isnan(a)))
    v = np.expand_dims(v, -1)
    return np.sum(~(v <= a if side == "left" else v < a), -1)


def _digitize(x: Any, bins: Any, right: bool = False) -> Any:
    if find(bins) is None and len(bins) and bins[0] > bins[-1]:
        return len(bins) - _digitize(x, bins[::-1], right)
    return _searchsorted(bins, x, "left" if right else "right")


def _interp(x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None) -> Any:
    if np.iscomplexobj(fp):
        raise Untraceable("interp is traced for real values: interpolate .real and .imag")
    x = as_float(lift(find(x, xp, fp).graph, x))
    xp = as_float(xp) if isinstance(xp, Tracer) else _rising(xp, "interp").astype(float)
    fp = as_float(fp) if isinstance(fp, Tracer) else np.asarray(fp, float)
    with np.errstate(all="ignore"):
        widths = np.diff(xp)
        slopes = np.append(np.where(widths == 0, 0.0, np.diff(fp) / widths), 0.0)
    unusual = ~np.all(np.isfinite(np.concatenate([widths, slopes, fp]))) | np.any(widths < 0)
    if len(xp) < 2 or (find(unusual) is None and unusual):
        raise Untraceable("interp is traced for two or more finite knots, with finite values")
    fault_if(unusual)
    piece = _searchsorted(xp[1:], x, "right") if isinstance(xp, Tracer) else _count_below(xp[1:], x, "right")
    inside = lookup(slopes, piece) * (x - lookup(xp, piece)) + lookup(fp, piece)
    ends = [fp[0] if left is None else left, fp[-1] if right is None else right]
    value = _select([x < xp[0], x > xp[-1]], ends, inside)
    unbroken = left is None and right is None and (isinstance(xp, Tracer) or widths.all())
    return continuous(value, x, xp, fp) if unbroken else value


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
            np.choose: _choose,
            np.isin: _isin,
            np.searchsorted: _searchsorted,
            np.digitize: _digitize,
            np.interp: _interp,
            np.polyval: _polyval,
            np.sinc: _sinc,
            np.angle: lambda z: np.arctan2(0.0, z),
            np.round: _round,
            np.around: _round,
        }
    )
