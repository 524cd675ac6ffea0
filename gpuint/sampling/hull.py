"""Bounds on a concave function from its values alone (Gilks, 1992): a chord lies below it, and above it if extended."""

from dataclasses import dataclass

import numpy as np

from gpuint.compiler.primitives import Array

_EPS = float(np.finfo(float).eps)
_LOG_LEAST = -744.5  # of the least subnormal number


def not_concave(evidence: str) -> ValueError:
    return ValueError(f'the density is not log-concave, as method="ars" needs: {evidence}. Use method="rejection".')


def _require_concave(x: Array, h: Array) -> None:
    gaps = np.diff(x)
    share, span = gaps[:-1] / (x[2:] - x[:-2]), x[2:] - x[:-2]
    # Room for rounding: inside the function, of its value, and in the logarithm of a subnormal density.
    noise = 1e-6 * (1 + h.max() - h) + 16 * _EPS * np.abs(h) + np.where(h > _LOG_LEAST, np.exp(_LOG_LEAST + 1 - h), 0)
    of_x = 4 * _EPS * np.abs(x[1:-1]) / span * np.abs(h[2:] - h[:-2])
    dip = (1 - share) * h[:-2] + share * h[2:] - h[1:-1]
    bad = dip > noise[1:-1] + (1 - share) * noise[:-2] + share * noise[2:] + of_x
    if bad.any():
        k = int(np.argmax(np.where(bad, dip, 0)))
        raise not_concave(
            f"at x = {x[k + 1]:.9g}, log_density is {dip[k]:.3g} below its chord from {x[k]:.9g} to {x[k + 2]:.9g}"
        )


def _log_areas(height: Array, rate: Array, length: Array) -> Array:
    """Of exp(height + rate * t) for t from 0 to length."""
    fall = np.abs(rate) * length
    widths = np.where(fall > _EPS, np.log(-np.expm1(-fall)) - np.log(np.abs(rate)), np.log(length))
    return height + np.where(rate > 0, fall, 0) + widths


@dataclass(frozen=True)
class Hull:
    """Finite values h at increasing points x. The density is zero outside (low, high)."""

    low: float
    high: float
    x: Array
    h: Array

    def including(self, x: Array, h: Array) -> "Hull":
        """With further values, of which -inf draws the ends in. It raises if no concave function has them all."""
        zeros, finite = x[h == -np.inf], h > -np.inf
        x, firsts = np.unique(np.concatenate([self.x, x[finite]]), return_index=True)
        h = np.concatenate([self.h, h[finite]])[firsts]
        if len(holes := zeros[(zeros >= x[0]) & (zeros <= x[-1])]):
            raise not_concave(f"it is zero at x = {holes[0]:.9g}, but not at {x[0]:.9g} or {x[-1]:.9g}")
        _require_concave(x, h)
        return Hull(zeros[zeros < x[0]].max(initial=self.low), zeros[zeros > x[-1]].min(initial=self.high), x, h)

    def squeeze(self, x: Array) -> Array:
        return np.interp(x, self.x, self.h, left=-np.inf, right=-np.inf)

    def log_areas(self) -> Array:
        """Under exp(squeeze), on each stretch between low, the points and high."""
        gaps = np.diff(self.x)
        inner = _log_areas(np.maximum(self.h[:-1], self.h[1:]), -np.abs(np.diff(self.h)) / gaps, gaps)
        return np.concatenate([[-np.inf], inner, [-np.inf]])


class Envelope:
    """Each chord is extended both ways, until it meets another's extension. It needs three points.

    A piece starts at one of the points, and its logarithm grows at `rate` for `length` in its direction.
    """

    def __init__(self, hull: Hull) -> None:
        x, h, gaps = hull.x, hull.h, np.diff(hull.x)
        slopes = np.diff(h) / gaps
        # Both extensions are bounds, so any meeting point is valid where rounding hides the best one.
        meet = np.clip(np.nan_to_num((slopes[1:-1] - slopes[2:]) / (slopes[:-2] - slopes[2:]), nan=0.5), 0, 1)
        meet = np.concatenate([[0], meet, [1]])
        self.start, self.height = np.concatenate([x[:-1], x[1:]]), np.concatenate([h[:-1], h[1:]])
        self.direction, self.rate = np.repeat([-1.0, 1.0], len(gaps)), np.concatenate([-slopes, slopes])
        self.length = np.concatenate(
            [[x[0] - hull.low], ((1 - meet) * gaps)[:-1], (meet * gaps)[1:], [hull.high - x[-1]]]
        )
        self._log_areas = _log_areas(self.height, self.rate, self.length)

    def log_areas(self) -> Array:
        """On the stretches of `Hull.log_areas`."""
        leftward, rightward = np.split(self._log_areas, 2)
        none = np.full(2, -np.inf)
        return np.logaddexp(np.concatenate([leftward, none]), np.concatenate([none, rightward]))

    def draw(self, rng: np.random.Generator, count: int) -> tuple[Array, Array]:
        """Points, and the logarithm of the envelope at them."""
        totals = np.cumsum(np.exp(self._log_areas - self._log_areas.max()))
        k, u = np.searchsorted(totals / totals[-1], rng.random(count), side="right"), rng.random(count)
        rate, length = self.rate[k], self.length[k]
        fall = np.abs(rate) * length
        from_top = np.where(fall > _EPS, -np.log1p(u * np.expm1(-fall)) / np.abs(rate), u * length)
        t = np.where(rate > 0, length - from_top, from_top)
        return self.start[k] + self.direction[k] * t, self.height[k] + rate * t
