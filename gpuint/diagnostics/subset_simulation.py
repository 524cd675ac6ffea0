"""What lies beyond a sample's largest value: a top close by, a pole, or a high peak that was all but missed.

The sample cannot tell, but a few points that climb on from there can. They do so by subset simulation (Au and
Beck, 2001): each level keeps the highest quarter of them, and so is four times as rare as the one before.
A climb sees one peak only: a pole elsewhere, which the sample barely shows, can hide behind it.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.special import ndtr, ndtri

from gpuint.compiler.primitives import Array
from gpuint.diagnostics.failures import checking
from gpuint.diagnostics.tails import FEW_CARRIERS, LIMITS, TailStats
from gpuint.estimation.estimate import Estimate
from gpuint.estimation.job import Task
from gpuint.estimation.plan import Origin
from gpuint.estimation.state import Run
from gpuint.maps.base import Direct
from gpuint.points.unit import Unit

SHARE = 32  # a climb takes one evaluation for so many of the sample's, or 128 if that is more
THINNING, MOST_LEVELS = 4, 12
# The power of their rarity as which the heights may still grow, where few points carry the variance and where many do.
GENTLE, FINITE = 0.3, 0.42  # 0.5 leaves no variance
MOST_WIDENING = 3.0

Height = Callable[[Array], Array]  # from normal scores, (n, d), to departures over the sample's largest


def _can_be_cleared(estimate: Estimate, stats: TailStats) -> bool:
    """Points that stand far above all the rest may have fellows that were missed, and no climb finds those.

    That is likelier where a method has learnt to starve some parts of the domain.
    """
    if not estimate.origin or estimate.n < 3000:
        return False
    fine = estimate.variance[0] - estimate.peaks[0, 0] ** 2 < (LIMITS.rough * estimate.mean[0]) ** 2
    return bool(fine and stats.carriers[0] > 50 * (stats.tail[0] - (1.2 if estimate.origin.even else 0.6)))


def _height(task: Task, origin: Origin, z: Array) -> Array:
    _, top, base = origin.top.value
    unit = Unit(*(np.maximum(ndtr(x), np.finfo(task.dtype).tiny).astype(task.dtype) for x in (z, -z)))
    return (origin.plan.values(task, unit.paired(origin.mirrored)).mean(axis=0) - base) / (top - base)


class _Climbers:
    """Points that roam at random wherever the height is at least the floor."""

    def __init__(self, top: Array, height: Height, floor: float, steps: Array) -> None:
        self.height, self.floor, self._bits = height, floor, np.random.PCG64(0)
        self.z, self.heights = np.tile(top, (len(steps), 1)), np.ones(len(steps))
        self.step = float(steps[max(self._move(steps).sum() - 1, 0)])

    def _uniform(self, *shape: int) -> Array:
        return ((self._bits.random_raw(shape) >> 12) + 0.5) * 2.0**-52  # which no NumPy release may change

    def _move(self, steps: Array) -> Array:
        """Such a step leaves the normal law as it is, so only the floor can refuse it."""
        steps = np.minimum(steps, 1)[:, None]
        z = np.sqrt(1 - steps**2) * self.z + steps * ndtri(self._uniform(*self.z.shape))
        heights = self.height(z)
        moved = heights >= self.floor
        self.z[moved], self.heights[moved] = z[moved], heights[moved]
        return moved

    def ascend(self, sweeps: int) -> Array:
        """By one level. Returns the heights of those that are left behind."""
        for _ in range(sweeps):
            moved = self._move(self.step * 3 ** (2 * self._uniform(len(self.z)) - 1))
            self.step = min(self.step * math.exp(2.5 * (moved.mean() - 0.4)), 1)
        kept, dropped = np.split(np.argsort(-self.heights, kind="stable"), [len(self.z) // THINNING])
        behind, kept = self.heights[dropped], np.tile(kept, THINNING)
        self.z, self.heights, self.floor = self.z[kept], self.heights[kept], behind[0]
        return behind


def _climb(run: Run, estimate: Estimate) -> tuple[Array, float] | None:
    """The floor of each level, and the mean square of the heights above the first, which about one point reaches."""
    n, origin = estimate.n, estimate.origin
    if run.task.integrand.random or not origin or n < 1024:
        return None
    count, sweeps = (8, 3) if n < 1 << 14 else (16, 4) if n < 1 << 17 else (32, 4)
    levels = min((max(n // SHARE // (1 + origin.mirrored), 128) - count) // (count * sweeps), MOST_LEVELS)
    with checking(run, "the top of the tail"):
        if not origin.top.value:
            return None
        floors, square = [min(estimate.peaks[1, 0] / estimate.peaks[0, 0], 0.8)], 0.0
        climbers = _Climbers(
            origin.top.value[0], partial(_height, run.task, origin), floors[0], np.geomspace(0.1 / n, 1, count)
        )
        for level in range(levels):
            square += np.sum(climbers.ascend(sweeps) ** 2) / count / THINNING**level
            floors.append(climbers.floor)
        return np.array(floors), square + np.mean(climbers.heights**2) / THINNING**levels
    return None


@np.errstate(all="ignore")
def widening(run: Run, estimate: Estimate, stats: TailStats) -> float | None:
    """The factor on the interval that allows for the top of a heavy tail. None unless it is shown to have one."""
    if not (_can_be_cleared(estimate, stats) and (found := _climb(run, estimate))):
        return None
    floors, square = found
    deep = floors[(len(floors) - 1) // 2 if len(floors) > 7 else 0 :]
    power = GENTLE if stats.carriers[0] < FEW_CARRIERS else FINITE
    factor = math.sqrt(1 + square * estimate.peaks[0, 0] ** 2 / estimate.variance[0])
    return factor if deep[-1] < deep[0] * THINNING ** (power * (len(deep) - 1)) and factor < MOST_WIDENING else None


@np.errstate(all="ignore")
def looms(run: Run, estimate: Estimate, stats: TailStats) -> bool:
    """Whether the largest departure, though small, lies at the foot of a peak far above the mean.

    A short climb may end far below the top. Then the heights still grow as those of an infinite variance do.
    That says nothing on a transform whose own weight varies.
    """
    if not (found := _climb(run, estimate)):
        return False
    floors, direct = found[0], isinstance(estimate.origin.plan.transform, Direct)
    rising = direct and len(floors) > 3 and floors[-1] > max(LIMITS.flank, floors[-4] * THINNING**1.5)
    return bool(rising or floors[-1] * stats.size[0] > LIMITS.paired_size)
