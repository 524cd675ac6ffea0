"""What the levels beyond the finest would add, from how the last three corrections fall."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpuint.compiler.primitives import Array

FASTEST = 0.5  # a correction under half the one before may only be changing its sign
SLOWEST = 0.9  # from this ratio on, corrections are not taken to fall at all
SURE = 3  # standard errors, for a claim about the means that is tested anew after every step
ROUNDINGS = 8  # of level 0's values: corrections this small come from an output that every level has exactly
LIKELY = 1.5  # and for one that they fall faster than the values do
SAFETY = 1.15  # on the series, as the ratio of coarse levels is not yet that of fine ones
CORRECTIONS = 3


class Moments(NamedTuple):
    """Of one level, for each real output."""

    mean: Array
    stderr: Array
    df: Array
    rms: Array  # of a single value
    floor: Array  # the error that is owed to rounding


class Bias(NamedTuple):
    allowed: Array  # for in the interval
    least: Array  # that more points would not lessen
    ratio: Array  # of one correction to the one before

    @property
    def stalled(self) -> Array:
        return self.ratio >= SLOWEST


def _ratio(last: Array, first: Array) -> Array:
    """For one level, from two that lie two apart."""
    return np.where(last > 0, np.sqrt(last / first), 0.0)


def _beyond(sizes: Array, ratio: Array) -> Array:
    """A geometric series, from whichever correction makes it largest, as any one may be small by chance."""
    ratio = np.clip(ratio, FASTEST, SLOWEST)
    return np.max(sizes * ratio ** np.arange(CORRECTIONS, 0, -1)[:, None], axis=0) / (1 - ratio)


@np.errstate(all="ignore")
def bias_of(levels: Sequence[Moments]) -> Bias:
    """Where noise hides how the means fall, they are taken to fall as the values do, whose rms bounds them."""
    mean, stderr, _, rms, _ = np.array(list(zip(*levels[-CORRECTIONS:], strict=True)))
    upper, lower = np.abs(mean) + stderr, np.maximum(np.abs(mean) - LIKELY * stderr, 0)
    evident = np.maximum(np.abs(mean) - SURE * stderr, 0)
    surely = _ratio(evident[-1], np.abs(mean[0]) + SURE * stderr[0])
    ratio = np.maximum(
        surely, np.minimum(_ratio(np.abs(mean[-1]) + LIKELY * stderr[-1], lower[0]), _ratio(rms[-1], rms[0]))
    )
    ratio = np.where(upper.max(axis=0) <= ROUNDINGS * levels[0].floor, 0.0, ratio)
    return Bias(SAFETY * _beyond(upper, ratio), _beyond(evident, np.minimum(surely, ratio)), ratio)
