"""Boxes, whose limits may be infinite or reversed."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from gpuint import checks
from gpuint.compiler.primitives import Array
from gpuint.compiler.trace.families import LOG_ROOT_TAU
from gpuint.maps.base import Domain, Sample, product, shaped, strictly_inside
from gpuint.points.unit import Unit
from gpuint.units import Stripper, split

Stretch = tuple[Array, Array]  # a coordinate, and the log of its derivative


def half_line(u: Array, rest: Array) -> Stretch:
    return u / rest, -2 * np.log(rest)


def whole_line(u: Array, rest: Array) -> Stretch:
    """With tails like Cauchy's, so that an integrand that falls as x^-2 stays bounded."""
    spread = 0.375 / (u * rest)
    return (u - rest) * spread, 2 * np.log(np.sqrt((u * u + rest * rest) / 0.375) * spread)


class Box(Domain):
    """The points with lower[i] < x[i] < upper[i].

    A limit may be infinite. Each axis with lower > upper flips the sign of the integral. With arrays
    of length d, f gets shape (n, d); with two numbers, shape (n,).

    >>> import gpuint
    >>> r = gpuint.integrate(lambda x: x[:, 0] * np.exp(-x[:, 1]), Box([0, 0], [2, np.inf]), seed=1)
    >>> round(r.value, 2)
    2.0
    """

    is_distribution, fixed = False, True

    def __init__(self, lower: Any, upper: Any) -> None:
        strip = Stripper()
        lower, upper, self._units = strip("lower", lower), strip("upper", upper), strip.units
        ends = checks.floats("lower", lower, infinite=True), checks.floats("upper", upper, infinite=True)
        if max(end.ndim for end in ends) > 1 or len({end.shape for end in ends} - {()}) > 1:
            raise ValueError(
                f"lower and upper have shapes {ends[0].shape} and {ends[1].shape}: pass two vectors of one length."
            )
        self.lower, self.upper = (end.copy() for end in np.broadcast_arrays(*ends))
        self.shape, self.dim = self.lower.shape, checks.dimension(self.lower.size)
        self._low, self._high = np.minimum(*ends).ravel(), np.maximum(*ends).ravel()
        self._ends = np.isfinite(self._low).astype(int) + np.isfinite(self._high)  # how many are finite
        self._kinds = sorted(set(self._ends.tolist()))
        self._origin = np.where(np.isfinite(self._low), self._low, np.where(self._ends, self._high, 0))
        with np.errstate(over="ignore", invalid="ignore"):
            self._step = np.where(
                self._ends == 2, self._high - self._low, np.where(self._ends & np.isinf(self._low), -1, 1)
            )
        if np.isinf(self._step).any():
            raise ValueError("an axis of the box is wider than the largest float: use infinite limits.")
        signs = (self.upper > self.lower).astype(int) - (self.upper < self.lower)
        self.volume = product(np.abs(self._step) * signs.ravel())

    @classmethod
    def of_pairs(cls, name: str, pairs: Any) -> "Box":
        """From one pair of limits, or one for each axis."""
        pairs, units = split(name, pairs)
        box = cls(*checks.floats(name, pairs, infinite=True).T)
        box._units = units
        return box

    def __repr__(self) -> str:
        return f"Box({self.lower.tolist()}, {self.upper.tolist()})"

    def _place(self, stretches: dict[int, Callable[[], Stretch]], rest: Array = None) -> Sample:
        """Each axis takes the stretch for its number of finite ends. With `rest`, it starts from the nearer one."""
        kinds = self._kinds
        t, log_slope = stretches[kinds[0]]()
        for kind in kinds[1:]:
            other, log_other = stretches[kind]()
            t = np.where(self._ends == kind, other, t)
            log_slope = np.where(self._ends == kind, log_other, log_slope)
        origin, step = np.asarray(self._origin, t.dtype), np.asarray(self._step, t.dtype)
        x = origin + step * t
        if rest is not None and (dense := (self._ends == 2) & (np.abs(self._high) < np.abs(self._low))).any():
            x = np.where(dense & (rest < t), np.where(dense, self._high, 0).astype(t.dtype) - step * rest, x)
        x = strictly_inside(x, self._low, self._high)
        return Sample(shaped(x, self.shape), log_weight=None if isinstance(log_slope, float) else log_slope.sum(axis=1))

    def __call__(self, unit: Unit) -> Sample:
        u, rest = unit.u, unit.rest
        if unit.raw and not self._low.any() and (self._high == 1).all():
            return Sample(shaped(np.copy(u), self.shape))
        stretches = {0: lambda: whole_line(u, rest), 1: lambda: half_line(u, rest), 2: lambda: (u, 0.0)}
        return self._place(stretches, rest if unit.fine else None)

    def from_real(self, y: Array, endless: bool = False) -> Sample:
        """A half-line ends short of the floats, to leave its weight room. If `endless`, the weight goes on."""
        last = math.inf if endless else 0.85 * math.log(np.finfo(y.dtype).max)
        stretches = {
            0: lambda: (y, 0 * y),
            1: lambda: (np.exp(y), np.where(y < last, y, -np.inf)),
            2: lambda: (ndtr(y), -0.5 * y * y - LOG_ROOT_TAU),
        }
        return self._place(stretches)

    def to_real(self, x: Array) -> Array:
        t = (np.ravel(x) - self._origin) / self._step
        with np.errstate(all="ignore"):
            return np.choose(self._ends, [t, np.log(t), ndtri(t)])

    def log_density(self, x: Array) -> Array:
        flat = shaped(x, (self.dim,))
        return np.where(np.all((flat > self._low) & (flat < self._high), axis=1), -self.log_volume(), -math.inf)

    def bounds(self) -> tuple[Array, Array]:
        return self._low.reshape(self.shape), self._high.reshape(self.shape)

    def numbers(self) -> list[Any]:
        return [self.lower, self.upper]
