"""The regions of a rare event, from points that are spread far wider than the domain's own."""

import math

import numpy as np
from scipy.special import logsumexp

from gpuint.compiler.primitives import Array
from gpuint.estimation.state import Run
from gpuint.methods.host import random_normals, real_height
from gpuint.methods.laplace.modes import Mode
from gpuint.methods.laplace.population import RULES, round_size

SPREADS = (1.5, 2.2, 3.2, 5.0)  # standard deviations
LEAST_HITS, MOST_HITS = 64, 1024


def _hits(run: Run, allowance: float) -> Array:
    """The highest first."""
    dim, last = run.task.domain.dim, run.spent + allowance
    size, hits, heights = 2 * round_size(dim), np.zeros((0, dim)), np.zeros(0)
    while len(hits) < LEAST_HITS and run.spent + size <= last:
        y = random_normals(run, size) * np.resize(SPREADS, size)[:, None]
        values = real_height(run, y)
        hits, heights = np.vstack([hits, y[values > -np.inf]]), np.append(heights, values[values > -np.inf])
        size *= 2
    return hits[np.argsort(-heights, kind="stable")]


def _nearest_hit(run: Run, y: Array) -> tuple[Array, float]:
    """The highest point on the way from y to the middle, and its height."""
    way = np.linspace(0, 1, 33)[:, None] * y
    heights = real_height(run, way)
    return way[np.argmax(heights)], float(heights.max())


def _joined(run: Run, y: Array, point: Array) -> Array:
    """For each of the hits y, whether the straight way to another stays in the event."""
    ways = y[:, None] + np.linspace(0.2, 0.8, 4)[:, None] * (point - y)[:, None]
    return np.isfinite(real_height(run, ways.reshape(-1, len(point)))).reshape(len(y), -1).all(axis=1)


def defended(regions: list[Mode]) -> list[Mode]:
    """With the domain's own points beside them, which see a region that the search has missed (Hesterberg, 1995)."""
    dim, log_mass = len(regions[0].centre), logsumexp([region.log_mass for region in regions])
    return [*regions, Mode.with_mass(np.zeros(dim), np.eye(dim), log_mass + math.log(0.01))]


def regions_of_event(run: Run, allowance: float) -> list[Mode]:
    """A standard normal at the likeliest point of each. Empty if there is no hit, or if the regions are too many."""
    y, regions = _hits(run, allowance), list[Mode]()
    y = y[:: max(len(y) // MOST_HITS, 1)]
    while len(y) and len(regions) < RULES.most_parts:
        own = _joined(run, y, y[0]) | (np.arange(len(y)) == 0)
        centre, top = max((_nearest_hit(run, point) for point in (y[own].mean(axis=0), y[0])), key=lambda pair: pair[1])
        regions.append(Mode(centre, np.eye(len(centre)), top))
        y = y[~own]
    return [] if len(y) else regions
