"""Adaptive rejection sampling (Gilks and Wild, 1992), a batch of proposals at a time, on the host."""

import math

import numpy as np

from gpuint import deadline
from gpuint.compiler.primitives import Array
from gpuint.errors import IntegrandError
from gpuint.estimation.job import Task
from gpuint.maps.base import Domain
from gpuint.maps.box import Box
from gpuint.sampling.hull import Envelope, Hull, not_concave

_MAX_BATCH = 1 << 16
_MAX_ROUNDS = 4400  # enough doublings and halvings to cross the range of floats and come back
_MAX_LOG = 1e12  # past which a log density is rounded by over 1e-4
_START = 0.9  # the share of the envelope that the squeeze fills before any proposal


def range_of(domain: Domain) -> tuple[float, float]:
    if not isinstance(domain, Box) or domain.dim != 1:
        raise ValueError(
            f'the density\'s domain is {domain!r}, but method="ars" takes one variable on a range (a, b): '
            'use method="rejection".'
        )
    low, high = (float(end.item()) for end in domain.bounds())
    if low == high:
        raise ValueError(f"the density's domain is {domain!r}, which has no volume: widen it.")
    return low, high


def _values(task: Task, x: Array, guesses: bool = False) -> Array:
    """Guesses may lie so far out that a sound formula overflows, so their NaN and infinity are left to the caller."""
    points = x.reshape(len(x), *task.domain.shape)
    h = np.array(task.integrand(points.copy()).log[:, 0], float) if len(x) else x
    if not (guesses or (h < np.inf).all()):
        task.integrand.raise_fault(points[~(h < np.inf)])
        raise IntegrandError(f"log_density is NaN or infinite at x = {x[~(h < np.inf)][0]}. Return a number there.")
    return h


def _guesses(low: float, high: float, steps: Array, cells: int) -> Array:
    """Steps away from zero and from each finite end, and a grid if both are."""
    grid = low + (high - low) * np.arange(1, cells) / cells
    x = np.concatenate([[0], steps, -steps, low + steps, high - steps, grid])
    return np.unique(x[(x > low) & (x < high)])


def _first_hull(task: Task, low: float, high: float) -> Hull:
    none = Hull(low, high, np.zeros(0), np.zeros(0))
    x = _guesses(low, high, 2.0 ** np.arange(-1, 3), 32)
    # Points that all but coincide would give a chord whose slope is rounding.
    x = x[np.diff(x, prepend=-np.inf) > 1e-6 * min(high - low, 1)]
    if np.isfinite(h := _values(task, x)).any():
        return none.including(x, h)
    x = _guesses(low, high, 2.0 ** np.arange(-1000, 1000, 1 / 16), 1 << 14)
    if np.isfinite(h := _values(task, x, guesses=True)).any():
        best = int(np.argmax(np.where(np.isfinite(h), h, -np.inf)))
        kept = (h == -np.inf) | (np.arange(len(x)) == best)
        return none.including(x[kept], h[kept])
    raise ValueError(
        f"log_density is finite at none of {len(x):,} points from {low:g} to {high:g}: narrow the domain to where "
        "the density is positive, and compute its logarithm without an exponential that underflows."
    )


def _splits(hull: Hull) -> Array:
    """A point for each stretch: its middle, but no further out than about doubles the span of the points."""
    x = hull.x
    ends, span = np.concatenate([[hull.low], x, [hull.high]]), x[-1] - x[0] or max(abs(x[0]), 1)
    span *= max(1, span**0.0625)  # faster on a vast scale, so that a density that never falls is soon refused
    middles = ends[:-1] / 2 + ends[1:] / 2
    middles[0], middles[-1] = max(middles[0], x[0] - span), min(middles[-1], x[-1] + span)
    return np.where((middles > ends[:-1]) & (middles < ends[1:]), middles, np.nan)


def _tightened(task: Task, hull: Hull) -> Hull:
    """Splits the loosest stretches. That finds the mode at any place and scale, where proposals would only creep."""
    for _ in range(_MAX_ROUNDS):
        x = _splits(hull)
        if len(hull.x) >= 3:
            above, below = Envelope(hull).log_areas(), hull.log_areas()
            if np.logaddexp.reduce(below) - np.logaddexp.reduce(above) > math.log(_START):
                return hull
            loose = np.where(above <= below, -np.inf, above + np.log(-np.expm1(below - above)))
            loose[np.isnan(loose)] = np.inf
            x = x[loose >= loose.max() - 2]
        if not len(x := x[np.isfinite(x)]) or len(hull.x) > 4 * _MAX_ROUNDS:
            break
        hull = hull.including(x, _values(task, x))
    for end, k in ((hull.low, 0), (hull.high, -1)):
        if math.isinf(end) and hull.h[k] >= hull.h.max() - 1:
            raise ValueError(
                f"log_density does not fall toward {end}, so the density has no finite mass: check its sign, or "
                "bound the domain."
            )
    raise ValueError(
        f"the density near x = {hull.x[np.argmax(hull.h)]:.17g} is too narrow or too steep for floats to resolve: "
        "shift or rescale the variable."
    )


def _check_tails(task: Task, hull: Hull, low: float, high: float) -> None:
    """Proposals would hardly ever reach a heavy tail or a second mode, and so would never show it."""
    envelope, areas = Envelope(hull), hull.log_areas()
    bulk = np.flatnonzero(areas > areas.max() - 3)
    steps = (hull.x[bulk[-1]] - hull.x[bulk[0] - 1]) * 2.0 ** np.arange(-2, 10, 0.25)
    for k in (0, -1):
        x = envelope.start[k] + envelope.direction[k] * steps
        inside = (x > low) & (x < high)
        x, fall = x[inside], envelope.rate[k] * steps[inside]
        h = _values(task, x, guesses=True)
        # The margin is wide, as a formula may lose most of its digits this far out.
        most = np.where((x > hull.low) & (x < hull.high), envelope.height[k] + fall + 1 + 0.01 * np.abs(fall), -np.inf)
        if (bad := np.isfinite(h) & (h > most)).any():
            raise not_concave(f"at x = {x[bad][0]:.9g}, log_density is {h[bad][0]:.6g}, above its chords' extensions")


def adaptive_rejection(task: Task, low: float, high: float, size: int, rng: np.random.Generator) -> Array:
    """Independent draws, of shape (size,). The density is evaluated only where the squeeze does not decide."""
    if task.integrand.random:
        raise ValueError('log_density gave two values at one point, but method="ars" needs it to be deterministic.')
    draws, filled, count = np.empty(size), 0, 128
    with np.errstate(all="ignore"):
        hull = _tightened(task, _first_hull(task, low, high))
        if abs(hull.h.max()) > _MAX_LOG:
            raise ValueError(
                f"log_density is {hull.h.max():.3g} at its peak, where rounding hides its shape: take the constant "
                "out of its formula."
            )
        _check_tails(task, hull, low, high)
        while filled < size:
            deadline.check()
            x, above = Envelope(hull).draw(rng, min(count, 2 * (size - filled) + 16))
            level = above - rng.standard_exponential(len(x))
            accepted = level <= hull.squeeze(x)
            unsure = ~accepted & (x > hull.low) & (x < hull.high)  # rounding may put a point on an end
            h = _values(task, x[unsure])
            accepted[unsure], hull = level[unsure] < h, hull.including(x[unsure], h)
            new = x[accepted][: size - filled]
            draws[filled : filled + len(new)] = new
            filled, count = filled + len(new), min(2 * count, _MAX_BATCH)
    return draws
