"""Pictures of a result. Each function takes Matplotlib axes, or makes them, and returns them.

>>> import gpuint
>>> from matplotlib.figure import Figure
>>> convergence(gpuint.integrate(np.exp, (0, 1), n=2**20, seed=1), Figure().subplots()).get_xlabel()
'evaluations'
"""

from typing import Any

import numpy as np
from scipy.special import ndtri

from gpuint import checks
from gpuint.errors import require
from gpuint.estimation.histogram import FilledHistogram
from gpuint.maps.grid import Grid
from gpuint.numbers import printing
from gpuint.result import Result

__all__ = ["convergence", "grid", "histogram"]


def _matplotlib(module: str) -> Any:
    return require(f"matplotlib.{module}", "plotting")


def _axes(ax: Any) -> Any:
    return _matplotlib("pyplot").subplots(layout="constrained")[1] if ax is None else ax


def _column(rows: Any, component: int) -> Any:
    """One real output from each row. Real parts come first, as in `Result.cov`."""
    rows = np.reshape(rows, (len(rows), -1))
    rows = np.concatenate([rows.real, rows.imag], axis=1) if np.iscomplexobj(rows) else rows
    return rows[:, checks.whole("component", component, 0, rows.shape[1] - 1)]


def convergence(result: Result, ax: Any = None, *, component: int = 0, truth: float | None = None) -> Any:
    """The estimate after each round against the evaluations so far, with a band at the result's confidence.

    Pilot rounds are grey, and may lie outside the view. `component` is the flat index of one of f's outputs.
    """
    if not result.history:
        raise ValueError("the result has no history, as it is a batch or was made from others: draw that of one run.")
    if np.any(printing.out_of_range(result := result._flat)):
        raise ValueError(
            "the result is beyond the range of a float, so it cannot be drawn: subtract a constant from log f."
        )
    n, values, errors, pilot = (np.array(column) for column in zip(*result.history, strict=True))
    values, errors = _column(values, component), _column(errors, component)
    half, last = _column([result.interval[1] - result.value], component)[0], errors[-1]
    halves, ax = errors * (half / last if last else ndtri((1 + result.confidence) / 2)), _axes(ax)
    shown = ~pilot if not pilot.all() else pilot
    bars = ax.errorbar(n[shown], values[shown], halves[shown], fmt="o-", markersize=4, capsize=3, label=result.method)
    line = bars[0]
    band = values[shown] - halves[shown], values[shown] + halves[shown]
    ax.fill_between(
        n[shown], *band, color=line.get_color(), alpha=0.2, linewidth=0, label=printing.interval_name(result)
    )
    if truth is not None:
        ax.axhline(truth, color="black", linestyle="--", linewidth=1, label="known value")
    if not shown.all():
        low, high = ax.get_ylim()
        ax.errorbar(
            n[pilot], values[pilot], halves[pilot], fmt=".", color="0.65", linewidth=1, zorder=1, label="pilots"
        )
        ax.set_ylim(1.5 * low - 0.5 * high, 1.5 * high - 0.5 * low)
    ax.set(xscale="log", xlabel="evaluations", ylabel="estimate")
    ax.legend()
    return ax


def grid(result: Result | Grid, ax: Any = None, *, axes: tuple[int, int] = (0, 1), lines: int = 48) -> Any:
    """The VEGAS grid on two axes, with about `lines` edges each. They crowd where the integrand is large.

    A grid of one dimension is drawn as its density. Outside a finite box, the coordinates are those of the unit cube.
    """
    trained = result if isinstance(result, Grid) else result.grid
    if trained is None:
        raise ValueError('the result has no grid: run it with method="vegas".')
    edges, letter, ax = trained.edges, "u" if trained.limits is None else "x", _axes(ax)
    if trained.limits is not None:
        edges = trained.limits[:, :1] + np.diff(trained.limits) * edges
    if len(edges) == 1:
        ax.stairs(1 / np.diff(edges[0]) / (edges.shape[1] - 1), edges[0])
        ax.set(xlabel=letter, ylabel="density of points")
        return ax
    chosen = np.linspace(0, edges.shape[1] - 1, checks.whole("lines", lines) + 1).round().astype(int)
    x, y = (edges[checks.whole("an axis", axis, 0, len(edges) - 1), chosen] for axis in axes)
    ax.vlines(x, y[0], y[-1], linewidth=0.5)
    ax.hlines(y, x[0], x[-1], linewidth=0.5)
    ax.set(xlim=x[[0, -1]], ylim=y[[0, -1]], xlabel=f"{letter}[{axes[0]}]", ylabel=f"{letter}[{axes[1]}]")
    return ax


def _mesh(filled: FilledHistogram, ax: Any, component: int, density: bool) -> Any:
    areas = np.outer(*map(np.diff, filled.edges))
    values, errors = (
        _column(x.reshape(areas.size, -1), component).reshape(areas.shape) for x in (filled.values, filled.stderr)
    )
    mesh = ax.pcolormesh(*filled.edges, (values / (areas if density else 1)).T)
    ax.figure.colorbar(mesh, ax=ax, label="integral per unit area" if density else "integral in the bin")
    x, y = np.meshgrid(*((edges[1:] + edges[:-1]) / 2 for edges in filled.edges), indexing="ij")
    shares = errors / np.maximum(np.abs(values), errors + 1e-300)
    ax.scatter(
        x, y, (200 / max(areas.shape)) ** 2 * shares, "white", edgecolors="black", linewidths=0.3 * (shares.ravel() > 0)
    )
    ax.set(
        xlabel="first observable", ylabel="second observable", title=f"dots: relative error, at most {shares.max():.2g}"
    )
    return ax


def histogram(result: Result, ax: Any = None, *, which: int = 0, component: int = 0, density: bool = True) -> Any:
    """One of `result.histograms`, with bars of one standard error. `density` divides each bin by its width.

    Two dimensions are drawn in colour, with a dot in each bin whose area grows with the relative error, up to 100%.
    """
    if not result.histograms:
        raise ValueError("the result has no histograms: pass histograms=[Histogram(observable, edges)] to the call.")
    filled = result._flat.histograms[checks.whole("which", which, 0, len(result.histograms) - 1)]
    if not np.isfinite(np.hstack(filled.edges)).all():
        raise ValueError(
            "the histogram has an infinite edge, which cannot be drawn: use finite edges, and read the overflow."
        )
    if isinstance(filled.edges, tuple):
        return _mesh(filled, _axes(ax), component, density)
    widths, ax = np.diff(filled.edges), _axes(ax)
    values, errors = (_column(rows, component) / (widths if density else 1) for rows in (filled.values, filled.stderr))
    steps = ax.stairs(values, filled.edges)
    ax.errorbar(filled.edges[:-1] + widths / 2, values, errors, fmt="none", color=steps.get_edgecolor(), linewidth=1)
    ax.set(xlabel="observable", ylabel="integral per unit of the observable" if density else "integral in the bin")
    return ax
