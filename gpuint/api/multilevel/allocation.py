"""What to do next: add a level, double one, or stop. It sees the levels' estimates alone, so a resumed call agrees.

The level to double is the one that narrows the interval most for its cost (Giles and Waterhouse, 2009). That needs
no known rate of convergence, which Sobol points do not have.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpuint import checks
from gpuint.api.multilevel.bias import CORRECTIONS, FASTEST, Moments, bias_of
from gpuint.api.multilevel.levels import Levels
from gpuint.api.tolerances import BOUNDLESS
from gpuint.compiler.primitives import Array
from gpuint.diagnostics.assessment import tolerances
from gpuint.estimation.samplers import floor_power
from gpuint.estimation.state import MOST, Goal
from gpuint.numbers.sources import combined
from gpuint.run.schedule import SCHEDULE

FIRST, LEAST_FIRST = 1 << 10, 1 << 6  # evaluations of a new level
SHARE = 0.25  # of the tolerance, for the bias: a further level costs less than a narrower interval
HOPELESS = 0.75  # likewise, where no level can be added
PATIENCE = 4  # levels past the least, for corrections to begin to fall
IN_DOUBT = 1 << 16  # evaluations of a level, up to which a doubt about it is worth more of them
LONG = 1 << 26  # a cost from which a goal may be judged to be out of reach


class Step(NamedTuple):
    level: int
    size: int


class Stop(NamedTuple):
    shortfall: str | None = None


@dataclass(frozen=True)
class Allocation:
    goal: Goal
    min_level: int
    max_level: int
    least_first: int = LEAST_FIRST

    def __post_init__(self) -> None:
        if self.goal.n is not None and self.goal.n < (least := self.first * (self.min_level + 1)):
            raise ValueError(
                f"n is {self.goal.n:,}, and levels 0 to {self.min_level} need at least {least:,}. Raise n."
            )

    @property
    def first(self) -> int:
        fitting = FIRST if self.goal.n is None else floor_power(self.goal.n // (4 * (self.min_level + 1)))
        return max(min(fitting, FIRST), self.least_first)

    def _half(self, moments: Sequence[Moments]) -> Array:
        """Of the interval, without the bias."""
        errors, dfs = np.array([m.stderr for m in moments]), np.array([m.df for m in moments])
        stderr, quantile = combined(errors, dfs, 0.0, self.goal.confidence)
        return stderr * quantile

    def _fits(self, levels: Levels, more: int) -> bool:
        return levels.spent + more <= (self.goal.n or MOST)

    def _why_finest(self, levels: Levels) -> str | None:
        """Why no level can be added, if none can."""
        before, last = (level.task.domain.dim for level in levels[-2:])
        if len(levels) > self.max_level:
            return f"max_level is {self.max_level}. Raise it"
        if last * last > checks.MAX_DIMENSION * before:
            return f"a further level would have over {checks.MAX_DIMENSION:,} dimensions. Use a better scheme"
        return None if self._fits(levels, self.first) else "n leaves no room for a further level. Raise it"

    def _doubled(self, levels: Levels, output: int, noise: float, doubt: float) -> int | None:
        """`doubt` is the part of the allowance for the bias that is owed to noise at the last levels.

        They share it by their errors. Its exact change would mislead, as it is a maximum, which no one level may move.
        """
        errors = np.array([level.moments.stderr[output] for level in levels])
        shares, weights = (errors / np.hypot.reduce(errors)) ** 2, np.zeros(len(levels))
        weights[-CORRECTIONS:] = errors[-CORRECTIONS:] * FASTEST ** np.arange(CORRECTIONS)[::-1]
        gains = noise * shares + doubt * np.nan_to_num(weights / weights.sum())
        useful = [k for k, level in enumerate(levels) if errors[k] > 1.2 * level.moments.floor[output]]
        return max(useful, key=lambda k: gains[k] / (levels[k].size * levels[k].cost), default=None)

    def _settling(self, levels: Levels) -> Step | Stop:
        """Once the interval is narrow enough. Few points often leave a doubt that more do not."""
        for k, level in enumerate(levels):
            cheap = level.size < IN_DOUBT or level.size * level.cost < levels.cost / len(levels) / 2
            if not level.result.reliable and cheap and self._fits(levels, level.size):
                return Step(k, 2 * level.size)
        return Stop()

    @np.errstate(all="ignore")
    def next(self, levels: Levels) -> Step | Stop:
        goal, finest = self.goal, len(levels) - 1
        if finest < self.min_level:
            return Step(finest + 1, self.first)
        moments, form = [level.moments for level in levels], levels[0].task.integrand.form
        value, noise, bias = np.sum([m.mean for m in moments], axis=0), self._half(moments), bias_of(moments)
        half, units = noise + bias.allowed, np.zeros(form.outputs, int)
        if goal.has_tolerance:  # levels are added for the largest value that is plausible, as none is taken back
            tolerance, room = (tolerances(goal, x, units, form) for x in (value, np.abs(value) + half))
        else:
            tolerance = room = half
        ratios = np.where(half == 0, 0, half / tolerance)
        stalled = bias.stalled & (bias.least > 0) & (tolerance < BOUNDLESS)
        unmet = f"the tolerance was not met after {levels.spent:,} evaluations"

        def stop(reason: str) -> Stop:
            return Stop(unmet + reason if goal.has_tolerance else None)

        patient = finest < self.min_level + PATIENCE
        if not patient and (stalled & (bias.least > noise)).any():
            return stop(", as the corrections do not fall.")
        met, why_finest = goal.has_tolerance and (ratios <= 1).all(), self._why_finest(levels)
        if not why_finest and ((patient and stalled.any()) or (not met and (bias.least > SHARE * room).any())):
            return Step(finest + 1, self.first)
        if met:
            return self._settling(levels)
        if goal.has_tolerance and why_finest and (bias.least > np.maximum(HOPELESS * room, noise)).any():
            return stop(f": level {finest} is too biased, and {why_finest}, or loosen the tolerance.")
        if not goal.has_tolerance:  # the output whose interval is the widest for its size
            ratios = np.where(half == 0, 0, half / np.maximum(np.abs(value), moments[0].rms))
        worst = int(np.argmax(ratios))
        wide = f": the interval is {ratios[worst]:.2g} times too wide"
        if goal.n is None and levels.cost > LONG:
            if abs(value[worst]) < 2 * half[worst] and not np.broadcast_to(goal.absolute, half.shape)[worst]:
                return stop(": the value may be zero, and then no rtol can be met. Pass atol.")
            rate = levels[-1].run.sampler.rate()
            if levels.spent * ratios[worst] ** (1 / (rate + SCHEDULE.hope * (rate > 0.55))) > MOST:
                return stop(f"{wide}, and 2^{math.log2(MOST):.0f} would not be enough. Loosen it.")
        if (k := self._doubled(levels, worst, noise[worst], (bias.allowed - bias.least)[worst])) is None:
            return stop(f"{wide}, and that is the rounding of {levels[0].task.dtype.name}. Loosen the tolerance.")
        if not self._fits(levels, levels[k].size):
            return stop(f"{wide}. Raise n, or loosen it.")
        return Step(k, 2 * levels[k].size)
