"""Traced functions that choose: selections, searches, tables and small sorts."""

from functools import partial
from typing import Any

import numpy as np

from gpuint.compiler.shapes import lookup
from gpuint.compiler.tracer import INT, INT32, MIXES_ROWS, Tracer, elementwise, find, lift
from gpuint.errors import Untraceable

MAX_SORT = 32


def _clip(x: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    for bound, ufunc in ((a_min, np.maximum), (min, np.maximum), (a_max, np.minimum), (max, np.minimum)):
        x = x if bound is None else ufunc(x, bound)
    return x


def _select(conditions: Any, choices: Any, default: Any = 0) -> Any:
    for condition, choice in reversed(list(zip(conditions, choices, strict=True))):
        default = np.where(condition, choice, default)
    return default


def _piecewise(x: Any, conditions: Any, pieces: Any) -> Any:
    conditions = conditions if isinstance(conditions, list | tuple) else [conditions]
    values = [piece(x) if callable(piece) else piece for piece in pieces]
    default = values.pop() if len(values) > len(conditions) else 0
    return _select(conditions[::-1], values[::-1], default).astype(x.dtype)  # here the last true condition wins


def _triangle(function: Any, x: Any, k: int = 0) -> Any:
    if x.axis is not None and x.axis >= x.ndim - 2:
        raise Untraceable(MIXES_ROWS)
    return np.where(function(np.ones(x.shape[-2:], bool), k), x, np.zeros((), x.dtype))


def _nan_to_num(x: Any, copy: bool = True, nan: float = 0.0, posinf: Any = None, neginf: Any = None) -> Any:
    largest = float(np.finfo(x.dtype).max)
    ends = [largest if posinf is None else posinf, -largest if neginf is None else neginf]
    return _select([np.isnan(x), x == np.inf, x == -np.inf], [nan, *ends], x)


def _count_below(table: Any, x: Any, side: str) -> Any:
    """Binary search with no branch."""
    if find(table) is not None:
        raise Untraceable("a search in a traced table is not traced")
    steps = len(table).bit_length()
    padded = lift(x.graph, np.concatenate([table, np.full((1 << steps) - len(table), np.inf)]))
    count = np.zeros_like(x, dtype=INT32)
    for step in reversed(range(steps)):
        entry = lookup(padded, count + ((1 << step) - 1))
        count = np.where(x <= entry if side == "left" else x < entry, count, count + (1 << step))
    return np.minimum(count, len(table))


def _interp(x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None) -> Any:
    if find(xp, fp) is not None:
        raise Untraceable("interp is traced for constant tables only")
    xp, fp = np.asarray(xp, float), np.asarray(fp, float)
    piece = _count_below(xp[1:], x, "right")
    with np.errstate(divide="ignore", invalid="ignore"):
        slopes = np.append(np.diff(fp) / np.diff(xp), 0.0)
    inside = lookup(slopes, piece) * (x - lookup(xp, piece)) + lookup(fp, piece)
    ends = [fp[0] if left is None else left, fp[-1] if right is None else right]
    return _select([x < xp[0], x > xp[-1]], ends, inside)


def _digitize(x: Any, bins: Any, right: bool = False) -> Any:
    if (np.diff(bins) < 0).any():
        raise Untraceable("digitize is traced for increasing bins only")
    return _count_below(bins, x, "left" if right else "right").cast(INT)


def _sort(x: Any, axis: int = -1) -> Any:
    """An odd-even transposition network. NaN goes last."""
    columns = list(np.moveaxis(x, axis, 0))
    if len(columns) > MAX_SORT:
        raise Untraceable(f"sort is traced for up to {MAX_SORT} numbers")
    for sweep in range(len(columns)):
        for i in range(sweep % 2, len(columns) - 1, 2):
            columns[i : i + 2] = np.fmin(*columns[i : i + 2]), np.maximum(*columns[i : i + 2])
    return np.stack(columns, axis)


def _polyval(coefficients: Any, x: Any) -> Any:
    total = np.zeros_like(x)
    for coefficient in coefficients:
        total = total * x + coefficient
    return total


def _round(x: Any, decimals: int = 0) -> Any:
    return np.rint(x * 10.0**decimals) / 10.0**decimals


def _sinc(x: Any) -> Any:
    angle = np.pi * np.where(x == 0, 1e-20, x)
    return np.sin(angle) / angle


def register() -> None:
    Tracer.handlers.update(
        {
            np.where: lambda condition, a, b: elementwise("where", condition, a, b),
            np.clip: _clip,
            np.select: _select,
            np.piecewise: _piecewise,
            np.triu: partial(_triangle, np.triu),
            np.tril: partial(_triangle, np.tril),
            np.nan_to_num: _nan_to_num,
            np.searchsorted: lambda table, x, side="left": _count_below(table, x, side).cast(INT),
            np.digitize: _digitize,
            np.interp: _interp,
            np.sort: _sort,
            np.polyval: _polyval,
            np.sinc: _sinc,
            np.angle: lambda x: np.arctan2(0.0, x),
            np.round: _round,
            np.around: _round,
        }
    )
