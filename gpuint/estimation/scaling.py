"""The shift and the scales that keep sums of squares within range and free of cancellation."""

import math
from dataclasses import dataclass

import numpy as np

from gpuint.compiler.primitives import Array, widen
from gpuint.estimation.floats import finite_or, within

LN2 = math.log(2)
_WINDOW = 300  # binary orders either side of one, within which a square is safe
_LEAST_POWER = -(2.0**50)  # under which a logarithm has no digit left of the value, and it counts as zero


def wide_exp(x: Array) -> Array:
    """exp(x) with the range of float64, and the cost of x's own precision."""
    if x.dtype == np.float64:
        return np.exp(x)
    x = np.clip(x, -700.0, 712.0)
    k = np.rint(x * (1 / LN2))
    power = ((np.minimum(k, 1024.0).astype(np.int32) + 1023).astype(np.uint64) << 52).view(np.float64)
    return widen(np.where(x == -700, 0.0, np.exp(x - k * 0.693359375 + k * (0.693359375 - LN2)))) * power


@dataclass(frozen=True)
class Scaling:
    """A kernel sums (v / 2^power - shift) * scale for each component v. Each field has shape (m,).

    `power` is taken out before the exponential, for integrands that come as logarithms.
    """

    power: Array
    shift: Array
    scale: Array

    @classmethod
    def around(cls, power: Array, mean: Array, spread: Array) -> "Scaling":
        mean, spread = finite_or(mean, 0), finite_or(spread, 1e300)
        exponent = np.frexp(np.maximum(np.abs(mean), spread))[1]
        return cls(
            power, np.where(np.abs(mean) > 16 * spread, mean, 0.0), np.ldexp(1.0, -within(exponent, -1000, 1000))
        )

    @property
    def exponent(self) -> Array:
        return self.power.astype(np.int64) + 1 - np.frexp(self.scale)[1]

    def review(self, mean: Array, variance: Array, peak: Array, log_peak: Array) -> tuple[bool, "Scaling"]:
        """Whether sums taken in this scaling are sound, and the best scaling for the next ones.

        `mean` and `variance` are of the summed terms, and `peak` is the largest of them before scaling.
        """
        with np.errstate(all="ignore"):
            power = self.power
            if log_peak is not None:
                power = np.where(np.isfinite(log_peak), np.maximum(np.rint(log_peak / LN2), _LEAST_POWER), power)
            moved = self.power - power
            if (np.abs(moved) > 2 * _WINDOW).any():
                return False, Scaling(power, np.zeros_like(power), np.ones_like(power))
            value, size = mean + self.shift * self.scale, np.maximum(peak, np.abs(self.shift)) * self.scale
            in_range = np.isfinite(variance) & (size < 2.0**_WINDOW) & ((size > 2.0**-_WINDOW) | (peak == 0))
            centred = mean**2 <= 1e8 * variance + (1e-15 * value) ** 2
            near = (self.shift * self.scale) ** 2 <= 1e4 * (value**2 + variance)
            spread = np.where(
                in_range & centred, peak, np.where(in_range & near, np.sqrt(np.abs(variance)) / self.scale, peak)
            )
            factor = np.exp2(moved)
            best = Scaling.around(power, np.where(in_range, value / self.scale, 0) * factor, spread * factor)
        return bool((in_range & centred & near).all()), best
