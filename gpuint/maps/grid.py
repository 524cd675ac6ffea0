"""The VEGAS grid: a piecewise linear map of each axis of the cube onto itself."""

import importlib
import sys
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np

from gpuint import storage
from gpuint.compiler.primitives import Array, lookup, neighbours
from gpuint.compiler.program import remembered
from gpuint.compiler.trace.tracer import operate
from gpuint.forms import Maybe, Numbers, check, ensure
from gpuint.maps.base import Domain, Sample, Transform, Wrapper
from gpuint.maps.box import Box
from gpuint.points.unit import Unit


def why_no_vegas() -> str | None:
    """None if the vegas package, which refines grids, is there."""
    try:
        importlib.import_module("vegas")
    except ImportError as error:
        remedy = "pip install vegas"
        if sys.version_info >= (3, 15):
            remedy = "vegas 6.4 does not build on Python 3.15 or newer. Use Python 3.14, or install a later vegas"
        return f"the vegas package is missing ({error}): {remedy}"
    return None


def vegas_package(purpose: str = "a grid cannot be refined") -> Any:
    if reason := why_no_vegas():
        raise ImportError(f"{purpose}, as {reason}.")
    return sys.modules["vegas"]


def uniform_edges(dim: int, bins: int) -> Array:
    return np.arange(bins + 1) / np.full((dim, 1), bins)


def mapped(edges: Array, u: Array) -> Array:
    """Each axis's map at the same points u, or at a row of its own."""
    bins = edges.shape[1] - 1
    low = np.minimum((position := u * bins).astype(int), bins - 1)
    share, places = position - low, low + (bins + 1) * np.arange(len(edges))[:, None]
    below, above = edges.take(places), edges.take(places + 1)
    return np.where(share == 1, above, below + share * (above - below))


def resampled(edges: Array, bins: int) -> Array:
    """The map with another number of bins: the same map, if that is a multiple."""
    return edges if edges.shape[1] == bins + 1 else mapped(edges, np.arange(bins + 1) / bins)


@lru_cache(maxsize=16)
def _even_map(bins: int) -> Any:
    return vegas_package().AdaptiveMap(uniform_edges(1, bins))


def refined(means: Array, alpha: float) -> Array:
    """vegas's own refinement of even bins, given the mean of the training value in each."""
    dim, bins = means.shape
    result, centres = uniform_edges(dim, bins), (np.arange(bins)[:, None] + 0.5) / bins
    vegas, even, largest = vegas_package(), _even_map(bins), means.max(axis=1)
    for axis in np.flatnonzero((largest > 0) & (largest < np.inf)):  # infinity would silently make the grid NaN
        line = vegas.AdaptiveMap(even)
        line.add_training_data(centres, means[axis] / largest[axis])
        line.adapt(alpha=alpha)
        result[axis] = np.asarray(line.grid)[0]
    return result


def graded(edges: Array, growth: float = 0.5) -> Array:
    """The grid with bins that widen by at most `growth` from one to the next.

    A wide bin beside narrow ones takes in the foot of their peak, and gives those few points huge weights.
    """
    bins, widths = edges.shape[1] - 1, np.diff(edges)
    if (np.abs(np.diff(widths)) <= growth * np.minimum(widths[:, 1:], widths[:, :-1])).all():
        return edges
    fine = resampled(edges, 4 * bins)
    steps, slope = np.diff(fine), growth / 2 * (fine[:, 1:] + fine[:, :-1])
    widths = 4 * steps + 1e-15
    from_left = np.minimum.accumulate(widths - slope, axis=1) + slope
    from_right = np.minimum.accumulate((widths + slope)[:, ::-1], axis=1)[:, ::-1] - slope
    counts, result = np.zeros_like(fine), np.empty_like(edges)
    np.cumsum(steps / np.minimum(from_left, from_right), axis=1, out=counts[:, 1:])
    for axis, count in enumerate(counts):
        result[axis] = np.interp(np.arange(bins + 1) * (count[-1] / bins), count, fine[axis])
    result[:, 0], result[:, -1] = 0, 1
    return result


def widened(edges: Array, power: float) -> Array:
    """The grid whose density is this one's to a power. Below 1, it has wider tails."""
    masses = np.pad(np.cumsum(np.diff(edges) ** (1 - power), axis=1), [(0, 0), (1, 0)])
    shares = np.linspace(0, 1, edges.shape[1])
    return np.array([np.interp(shares, mass / mass[-1], row) for mass, row in zip(masses, edges, strict=True)])


def _finite_box(domain: Domain) -> Array:
    finite = isinstance(domain, Box) and np.isfinite(domain.bounds()).all()
    return np.reshape(domain.bounds(), (2, -1)).T if finite else None


@dataclass(frozen=True, eq=False)
class Grid:
    """A trained grid, as in `result.grid`. `Vegas(grid=...)` starts from it.

    `edges`, of shape (d, bins + 1), lie in the unit cube. `domain` names the domain that it was
    trained on, and `limits`, of shape (d, 2), are that domain's if it is a finite box.

    >>> import gpuint
    >>> grid = gpuint.integrate(np.sqrt, (0, 4), method="vegas", n=2**15, seed=1).grid
    >>> grid.to_vegas().region()
    [(0.0, 4.0)]
    """

    edges: Array
    domain: str
    limits: Array = None

    @classmethod
    def on(cls, domain: Domain, edges: Array) -> "Grid":
        return cls(edges, domain.signature(), _finite_box(domain))

    def to_vegas(self) -> Any:
        """As a `vegas.AdaptiveMap`, which `vegas.Integrator` takes."""
        if self.limits is None:
            raise ValueError(f"the grid is for a {self.domain}, and vegas takes only finite boxes.")
        low, high = self.limits.T[..., None]
        return vegas_package("the grid cannot be converted").AdaptiveMap(low * (1 - self.edges) + high * self.edges)

    def save(self, path: storage.FilePath) -> None:
        storage.write(path, "grid", vars(self))

    @classmethod
    def load(cls, path: storage.FilePath) -> "Grid":
        return storage.read(path, "grid", restored_grid)


def restored_grid(content: Any) -> Grid:
    check(content, {"edges": Numbers("iuf", (None, None)), "domain": str, "limits": object}, "grid")
    edges, limits = content["edges"], content["limits"]
    check(limits, Maybe(Numbers("iuf", (len(edges), 2))), "grid['limits']")
    ensure(limits is None or np.isfinite(limits).all(), "the grid's limits are not finite")
    rising = np.allclose(edges[:, [0, -1]], [0, 1]) and (np.diff(edges) > -1e-8).all()  # to rounding
    ensure(rising, "the grid's edges do not rise from 0 to 1")
    return Grid(**content)


def edges_for(grid: Any, domain: Domain) -> Array:
    """The edges of a `Grid` or a `vegas.AdaptiveMap`, which must be made for this domain."""
    if isinstance(grid, Grid):
        if grid.domain != domain.signature():
            raise ValueError(
                f"grid was made for another domain: a {grid.domain}, not a {domain.signature()}. Train a new one."
            )
        rows = list(grid.edges)
    else:
        nodes, limits = [np.array(row) for row in grid.extract_grid()], _finite_box(domain)
        ends = [[row[0].item(), row[-1].item()] for row in nodes]
        if limits is None or len(ends) != len(limits) or (np.abs(ends - limits) > 1e-9 * np.diff(limits)).any():
            raise ValueError(f"grid was made for another domain: {ends}, not {domain!r}. Train a new one.")
        rows = [(row - row[0]) / (row[-1] - row[0]) for row in nodes]
    if not all(row[0] == 0 and row[-1] == 1 and (np.diff(row) >= 0).all() for row in rows):
        raise ValueError("grid has edges that do not rise from one limit to the other. Train a new one.")
    return np.concatenate([resampled(row[None], max(map(len, rows)) - 1) for row in rows])


@dataclass(frozen=True)
class GridTransform(Wrapper):
    """The transform through a grid, and then on by `inner`."""

    table: Array  # the edges; or, since float32 would blur them, (d, bins, 3): what `_bin` makes of them
    inner: Transform

    @classmethod
    def of(cls, edges: Array, inner: Transform, dtype: np.dtype[Any]) -> "GridTransform":
        if dtype == np.float64:
            return cls(edges.copy(), inner)
        return cls(np.stack(_bin(edges[:, :-1], edges[:, 1:]), axis=-1).astype(dtype), inner)

    def __call__(self, unit: Unit, domain: Domain) -> Sample:
        moved, grid = remembered(_through, self.table, unit.u, unit.rest)
        sample = self.inner(moved, domain).weighted(grid.weight, grid.log_weight)
        return replace(sample, bins=grid.bins, log_jacobian=grid.log_jacobian)


def _bin(lower: Array, upper: Array) -> tuple[Array, ...]:
    """Its lower edge, its width, and the gap from its upper edge to 1."""
    return lower, operate("at_least", upper - lower, 1e-30), 1 - upper


def _log_product(x: Array) -> Array:
    """Of each row of positive floats. Their exponents add up, and their mantissas need just one logarithm."""
    dim = int(x.shape[1])
    if x.dtype != np.float64 or dim > 1000:
        return np.sum(np.log(x), axis=1)
    bits = x.view(np.uint64)
    exponents = np.sum(bits >> 52, axis=1).astype(float) - 1023 * dim
    return np.log(np.prod((bits & (1 << 52) - 1 | 1023 << 52).view(float), axis=1)) + np.log(2) * exponents


def _through(table: Array, u: Array, rest: Array) -> tuple[Unit, Sample]:
    dim, count = table.shape[0], table.shape[1] - (table.ndim == 2)
    axes, position = np.arange(dim), u * count
    bins = operate("at_most", position.astype(np.int32), count - 1)
    start = bins.astype(position.dtype)
    if table.ndim == 2:
        lower, width, gap = _bin(*neighbours(table, axes, bins))
    else:
        lower, width, gap = (lookup(table, axes, bins, k) for k in range(3))
    moved = Unit(lower + (position - start) * width, gap + (rest * count - (count - 1 - start)) * width)
    # A product of many slopes could leave the range of a float.
    if dim <= 4 * position.dtype.itemsize - 12:
        jacobian = np.prod(width * count, axis=1)
        return moved, Sample(None, weight=jacobian, bins=bins, log_jacobian=np.log(jacobian))
    log_jacobian = _log_product(width * count)
    return moved, Sample(None, log_weight=log_jacobian, bins=bins, log_jacobian=log_jacobian)
