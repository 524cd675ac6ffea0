"""Poles on the boundary of a box. A sample shows one only by luck, but a few points on the way to it are sure."""

import math
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from gpuint.compiler.primitives import Array
from gpuint.diagnostics.failures import checking
from gpuint.diagnostics.tails import TailStats
from gpuint.estimation.job import Task
from gpuint.estimation.probe import scattered
from gpuint.estimation.reading import Reading
from gpuint.estimation.state import Run
from gpuint.maps.base import Sample, Transform
from gpuint.maps.box import Box
from gpuint.points.unit import Unit, near_sides

MAX_DIMENSION = 32
POINTS_A_SIDE = 128  # of the sample, for each side that is looked at with 2 or 4 more
HINT = 0.2  # Hill's estimate, from which the sample's tail is worth the look
TAME, INFINITE = 0.25, 0.49  # a value that grows as its rarity to these powers has no fourth moment; no variance
FELT = 0.05  # of the error, from the one point that comes nearest to the pole


@cache
def sides(dim: int) -> Array:
    """Rows of -1, 0 and 1 for each axis: every face of the cube, and then some of its edges and corners."""
    faces = np.concatenate([np.eye(dim), np.ones((1, dim))])
    words = np.random.PCG64(0).random_raw(128 * dim).astype("<u8").view("<u4")  # which no NumPy release may change
    others = (3 * words.astype(int) >> 32).reshape(-1, dim) - 1
    rows = np.concatenate([np.stack([-faces, faces], axis=1).reshape(-1, dim), others[others.any(axis=1)]])
    return rows[np.sort(np.unique(rows, axis=0, return_index=True)[1])][: 2 * dim + 72]


def unit_toward(signs: Array, distances: Array, dtype: np.dtype[Any]) -> Unit:
    """A point at about each of these distances, (..., sides), from its side."""
    inside = scattered(1, 0.2, 0.8, signs.shape[1])  # off the diagonal, which may be a pole too
    return near_sides(signs, distances[..., None] * (0.5 + inside), inside, dtype)


def toward(task: Task, transform: Transform, signs: Array, distances: Array) -> Sample:
    with np.errstate(all="ignore"):
        return transform(unit_toward(signs, distances, task.dtype), task.domain)


def _growth(task: Task, transform: Transform, signs: Array, n: int) -> tuple[Array, Array]:
    """For each side toward which the weighted value grows as a power of its rarity, beyond the reach of n points:
    that power, and the log of what the nearest point contributes."""
    axes = np.abs(signs).sum(axis=1)
    reach = np.minimum(float(n) ** (-1 / axes), 1e-3)
    ends = task.log_size(toward(task, transform, signs, np.outer([1, 1e-3], reach))).reshape(2, -1)
    if not (grows := ends[1] > ends[0] + 0.01).any():
        return np.zeros(0), np.zeros(0)
    axes, reach, (start, end) = axes[grows], reach[grows], ends[:, grows]
    between = task.log_size(toward(task, transform, signs[grows], np.outer([0.1, 0.01], reach))).reshape(2, -1)
    rises = np.diff(np.exp(np.vstack([start, between, end]) - start), axis=0)  # which a smooth part leaves alone
    early, power = np.log10(rises[1:] / rises[:-1]) / axes
    log_nearest = start + np.log(rises[0] / (10 ** (axes * power) - 1)) + power * np.log(n * reach**axes)
    lawful = (rises > 0).all(axis=0) & (np.abs(early - power) < 0.1) & (power > TAME)
    return power[lawful], log_nearest[lawful] - math.log(n) + task.domain.log_volume()


@dataclass(frozen=True)
class Pole:
    power: float = 0.0  # the steepest that is felt
    error: float = 0.0  # that the poles usually cause, over the sample's standard error

    def doubts(self, remedy: str) -> list[str]:
        if self.power < INFINITE:
            return []
        cause = f"f has a pole on the boundary that makes the variance infinite (index {1 / self.power:.1f})"
        return [f"heavy tails: {cause}, so the interval may be too narrow. {remedy}"]


def pole_along(run: Run, transform: Transform, n: int, stats: TailStats, reading: Reading) -> Pole:
    integrand, domain = run.task.integrand, run.task.domain
    plain = not (integrand.density or integrand.control or integrand.random)
    if (
        plain
        and isinstance(domain, Box)
        and domain.dim <= MAX_DIMENSION
        and n >= 1024
        and (stats.tail[stats.noisy] > HINT).any()
    ):
        with checking(run, "poles"):
            powers, log_shares = _growth(run.task, transform, sides(transform.cube(domain))[: n // POINTS_A_SIDE], n)
            shares = np.exp(np.minimum(log_shares - reading.log_error(), 10))
            return Pole(float(powers.max(where=shares > FELT, initial=0)), min(math.sqrt(2 * shares @ shares), 5))
    return Pole()
