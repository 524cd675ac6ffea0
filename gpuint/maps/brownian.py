"""Brownian paths, built so that the first coordinates of the cube decide the most."""

from functools import lru_cache
from itertools import pairwise
from typing import Any

import numpy as np

from gpuint import checks, units
from gpuint.compiler.primitives import Array
from gpuint.maps.normal import Gaussian, principal_root, times_root

PRINCIPAL_DATES = 16  # "auto" takes principal components on this many dates, and bridges between them


@lru_cache(maxsize=8)
def _components(times: bytes) -> Array:
    t = np.frombuffer(times)
    values, vectors = np.linalg.eigh(np.minimum.outer(t, t))
    return (vectors * np.sqrt(np.maximum(values, 0)) * np.copysign(1, vectors[-1]))[:, ::-1]


@lru_cache(maxsize=8)
def _bridge(times: bytes, anchors: int) -> tuple[Array, list[tuple[Array, ...]], Array]:
    """The dates to start from; for each level, every new date's two neighbours and three factors; the final order."""
    t = np.concatenate([[0.0], np.frombuffer(times)])
    made = [0, *np.rint(np.arange(1, anchors + 1) * (len(t) - 1) / anchors).astype(int).tolist()]
    first, levels = np.array(made[1:]) - 1, []
    while len(made) < len(t):
        place = {date: i for i, date in enumerate(made)}
        left, right = np.array([pair for pair in pairwise(sorted(made)) if pair[1] - pair[0] > 1]).T
        middle = (left + right) // 2
        share = (t[middle] - t[left]) / (t[right] - t[left])
        neighbours = (np.array([place[date] for date in side.tolist()]) for side in (left, right))
        levels.append((*neighbours, 1 - share, share, np.sqrt(share * (t[right] - t[middle]))))
        made += middle.tolist()
    return first, levels, np.argsort(made)[1:]


class BrownianMotion(Gaussian):
    """Paths W(t) at increasing `times`, with W(0) = 0 and covariance min(s, t) * cov.

    f gets shape (n, steps), or (n, steps, assets) with `cov`. Every construction gives the same
    distribution. They differ in cost and in how well they suit Sobol points:

    - "pca": principal components. Usually the most accurate; steps^2 operations a path.
    - "bridge": the end first, then midpoints.
    - "steps": a running sum. The cheapest, and as good as any for random points.
    - "auto": principal components on up to 16 dates, and a bridge between them.

    >>> import gpuint
    >>> r = gpuint.expect(lambda w: w[:, 0] * w[:, 1], BrownianMotion([0.5, 1]), seed=1)
    >>> round(r.value, 2)
    0.5
    """

    odd = True

    def __init__(self, times: Any, cov: Any = None, construction: str = "auto") -> None:
        checks.choice("construction", construction, ("auto", "pca", "bridge", "steps"))
        (times, of_times), (cov, of_cov) = units.split("times", times), units.split("cov", cov)
        self._units = {**of_times, **of_cov}
        self.times, self.construction = checks.floats("times", times), construction
        if (
            self.times.ndim != 1
            or not self.times.size
            or self.times[-1] <= 0
            or self.times[0] < 0
            or (np.diff(self.times) <= 0).any()
        ):
            raise ValueError(
                f"times is {self.times}: pass a vector that increases strictly, from 0 or later, and does not end at 0."
            )
        self._dates = self.times[self.times > 0]
        self._root = None if cov is None else principal_root("cov", cov)
        self._cov = np.array([] if cov is None else cov, float)
        self.shape = self.times.shape if self._root is None else (len(self.times), len(self._root))
        self.dim = checks.dimension(len(self._dates) * (1 if self._root is None else self._root.shape[-1]))

    def __repr__(self) -> str:
        return f"<BrownianMotion of shape {self.shape}, by {self.construction}>"

    def _paths(self, z: Array) -> Array:
        """Along the last axis."""
        dates, dtype = self._dates, z.dtype
        if self.construction == "steps":
            return np.cumsum(z * np.sqrt(np.diff(dates, prepend=0)).astype(dtype), axis=-1)
        used = min(len(dates), {"pca": len(dates), "bridge": 1, "auto": PRINCIPAL_DATES}[self.construction])
        first, levels, order = _bridge(dates.tobytes(), used)
        w = z[..., :used] @ _components(dates[first].tobytes()).T.astype(dtype)
        if not levels:
            return w
        w = np.concatenate([0 * w[..., :1], w], axis=-1)
        for left, right, *factors in levels:
            w = np.copy(w)  # in a kernel, all levels then share one array
            a, b, spread = (factor.astype(dtype) for factor in factors)
            w = np.concatenate(
                [w, a * w[..., left] + b * w[..., right] + spread * z[..., used : used + len(left)]], axis=-1
            )
            used += len(left)
        return np.copy(w)[..., order]

    def from_normals(self, z: Array) -> Array:
        if self._root is None:
            w = self._paths(z)
        else:
            factors = np.swapaxes(z.reshape(-1, len(self._dates), self._root.shape[-1]), 1, 2)
            w = times_root(np.swapaxes(self._paths(factors), 1, 2), self._root)
        return w if self.times[0] else np.concatenate([np.zeros_like(w[:, :1]), w], axis=1)

    def numbers(self) -> list[Any]:
        return [self.times, list(self.construction.encode()), self._cov]
