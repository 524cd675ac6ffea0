"""The Dirichlet distribution, by breaking a stick (Connor and Mosimann 1969)."""

from typing import Any

import numpy as np

from gpuint import checks
from gpuint.compiler.primitives import Array
from gpuint.maps.base import Domain, Sample, strictly_inside
from gpuint.maps.marginals import Marginals
from gpuint.points.unit import Unit


class Dirichlet(Domain):
    """For `scipy.stats.dirichlet(alpha)`. f gets shape (n, d), with rows that sum to 1.

    Each coordinate takes a beta-distributed share of what the earlier ones left. What it leaves has a quantile of its
    own, as 1 less the share would round to 0.
    """

    def __init__(self, alpha: Any) -> None:
        from scipy import stats

        self.alpha = checks.floats("alpha", alpha)
        if len(self.alpha) < 2:
            raise ValueError(f"alpha is {alpha}: pass two or more numbers.")
        self.shape, self.dim = self.alpha.shape, checks.dimension(len(self.alpha) - 1)
        pairs = list(zip(self.alpha[:-1], np.cumsum(self.alpha[::-1])[-2::-1], strict=True))
        self._taken = Marginals([stats.beta(own, later) for own, later in pairs])
        self._left = Marginals([stats.beta(later, own) for own, later in pairs])

    def __repr__(self) -> str:
        return f"<Dirichlet of shape {self.shape}>"

    def __call__(self, unit: Unit) -> Sample:
        taken, left = self._taken(unit).x, self._left(Unit(unit.rest, unit.u)).x
        one = np.ones_like(taken[:, :1])
        x = np.concatenate([taken, one], axis=1) * np.concatenate([one, np.cumprod(left, axis=1)], axis=1)
        return Sample(strictly_inside(x, 0.0, 1.0))

    def bounds(self) -> tuple[Array, Array]:
        return np.zeros(self.shape), np.ones(self.shape)

    def numbers(self) -> list[Any]:
        return [self.alpha]
