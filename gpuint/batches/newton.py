"""Newton's method on many integrands at once, for their modes and the curvature there."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from gpuint.compiler.primitives import Array
from gpuint.estimation.state import Steps

Heights = Callable[[Array, Array], Steps[Array]]  # of items (k,) at real points (k, j, d); it gives (k, j)

SUSPECTS, AT_RANDOM = 2, 2  # starts that may lead to another mode than that of an item's highest scout
STARTS = 1 + SUSPECTS + AT_RANDOM
SHARES = 0.5 ** np.arange(5)  # of the way from the first mode to each scout
STEP, MOST_STEPS = 0.05, 16
LENGTHS = np.array([0, 1, 1 / 4, 1 / 16, 1 / 64, 4])  # of Newton's step, which are tried together
NEGLIGIBLE = 25  # in the logarithm of a mode's mass


@dataclass(frozen=True)
class Modes:
    """Near its centre, an item's height is `height - |z|^2 / 2` at `centre + root @ z`."""

    centre: Array
    root: Array
    height: Array
    found: Array
    alone: Array  # no start led to other mass

    @property
    def log_mass(self) -> Array:
        return self.height + np.linalg.slogdet(self.root)[1]


def _stencil(dim: int) -> Array:
    axes = np.eye(dim)
    steps = np.array([*axes, *(axes[i] + axes[j] for i, j in combinations(range(dim), 2))])
    return STEP * np.concatenate([np.zeros((1, dim)), steps, -steps])


def _derivatives(heights: Array, dim: int) -> tuple[Array, Array]:
    """The gradient and minus the Hessian, from the heights on a `_stencil`."""
    above, below = np.split(heights[:, 1:], 2, axis=1)
    bends, (i, j) = (2 * heights[:, :1] - above - below) / STEP**2, np.triu_indices(dim, 1)
    curvature = bends[:, :dim, None] * np.eye(dim)
    curvature[:, i, j] = curvature[:, j, i] = (bends[:, dim:] - bends[:, i] - bends[:, j]) / 2
    return (above - below)[:, :dim] / (2 * STEP), curvature


def _climb(heights: Heights, items: Array, y: Array) -> Steps[tuple[Array, ...]]:
    """In a basis that each step makes rounder. Gives the ends, their bases and heights, and which have settled."""
    (count, dim), stencil = y.shape, _stencil(y.shape[1])
    basis, top, settled = np.tile(np.eye(dim), (count, 1, 1)), np.full(count, -np.inf), np.zeros(count, bool)
    for _ in range(MOST_STEPS):
        if not len(going := np.flatnonzero(~settled & (top < np.inf))):
            break
        around = yield from heights(items[going], y[going, None] + stencil @ basis[going].mT)
        top[going], whole = np.where(np.isfinite(around[:, 0]), around[:, 0], np.inf), np.isfinite(around).all(axis=1)
        basis[going[~whole]] /= 8  # the stencil reaches past where f is not zero
        going, (slope, curvature) = going[whole], _derivatives(around[whole], dim)
        bends, axes = np.linalg.eigh(curvature)
        sizes = np.clip(np.abs(bends), 1e-2, 1e12)
        move = axes @ (axes.mT @ slope[..., None] / sizes[..., None])
        settled[going] = (bends[:, 0] > 0.7) & (bends[:, -1] < 1.4) & (np.linalg.norm(move, axis=(1, 2)) < 0.1)
        tried = y[going, None] + LENGTHS[:, None] * (basis[going] @ move).mT
        if len(going):
            y[going] = tried[np.arange(len(going)), np.argmax((yield from heights(items[going], tried)), axis=1)]
        basis[going] = basis[going] @ (axes / np.sqrt(sizes[:, None]))
    return y, basis, np.where(top < np.inf, top, -np.inf), settled


def _suspects(heights: Heights, items: Array, y: Array, top: Array, scouts: Array) -> Steps[Array]:
    """Where the fall from a mode slackens most. Twice as far out, a Gaussian has fallen four times as much."""
    points = y[:, None, None] + SHARES[:, None] * (scouts - y[:, None])[:, :, None]
    falls = top[:, None] - (yield from heights(items, points.reshape(len(y), -1, y.shape[1])))
    falls = falls.reshape(points.shape[:3])
    growth = np.where((falls[..., :-1] < np.inf) & (falls[..., 1:] > 1), falls[..., :-1] / falls[..., 1:], np.inf)
    each, rays = np.arange(len(y))[:, None], np.argsort(growth.min(axis=2), axis=1)[:, :SUSPECTS]
    return points[each, rays, growth[each, rays].argmin(axis=2)]


def find_modes(heights: Heights, items: Array, scouts: Array, found: Array) -> Steps[Modes]:
    """`found` holds each item's heights at the scouts, which come in random order."""
    first = yield from _climb(heights, items, scouts[np.argmax(found, axis=1)])
    suspects = yield from _suspects(heights, items, first[0], first[2], scouts)
    any_finite = scouts[np.argsort(~np.isfinite(found), axis=1, kind="stable")[:, :AT_RANDOM]]
    starts = np.concatenate([suspects, any_finite], axis=1).reshape(-1, scouts.shape[1])
    others = yield from _climb(heights, items.repeat(STARTS - 1), starts)
    y, root, height, settled = (
        np.concatenate([one[:, None], more.reshape(len(items), -1, *one.shape[1:])], axis=1)
        for one, more in zip(first, others, strict=True)
    )
    best = np.arange(len(items)), np.argmax(np.where(settled, height, -np.inf), axis=1)
    apart = np.linalg.norm(np.linalg.solve(root[best][:, None], (y - y[best][:, None])[..., None]), axis=(2, 3)) > 1
    mass = height + np.linalg.slogdet(root)[1]
    other = apart & np.where(
        settled, mass > mass[best][:, None] - NEGLIGIBLE, height > height[best][:, None] - NEGLIGIBLE
    )
    return Modes(y[best], root[best], height[best], settled[best], ~other.any(axis=1))
