"""Independent coordinates, each from a `scipy.stats` distribution."""

from collections.abc import Callable
from itertools import groupby
from typing import Any

import numpy as np
from scipy.special import ndtri

from gpuint import checks
from gpuint.compiler.primitives import Array
from gpuint.maps.base import Domain, Sample, shaped
from gpuint.maps.marginals.laws import Law, is_law, law_of
from gpuint.points.unit import Unit
from gpuint.units import labelled


class Marginals(Domain):
    def __init__(self, given: Any) -> None:
        listed = [given] if is_law(given) else list(given)
        self.dim = checks.dimension(len(listed))
        self.shape = () if is_law(given) else (self.dim,)
        made: dict[int, Law] = {}
        for axis, item in enumerate(listed):
            if id(item) not in made:
                made[id(item)] = law = law_of(item)
                self._units = {**self._units, **labelled(f"axis {axis}", law.units)}
        self.laws = [made[id(item)] for item in listed]
        self._low, self._high = np.array([law.support for law in self.laws]).T

    def _by_axis(self, function: Callable[..., Array], *arrays: Array) -> Array:
        """Neighbouring axes with one distribution are computed together."""
        parts = []
        for law, run in groupby(range(self.dim), self.laws.__getitem__):
            axes = list(run)
            parts.append(function(law, *(x[:, axes[0] : axes[-1] + 1] for x in arrays)))
        return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)

    def __call__(self, unit: Unit) -> Sample:
        return Sample(shaped(self._by_axis(Law.place, unit.u, unit.rest), self.shape))

    def to_real(self, x: Array) -> Array:
        return ndtri([law.source.cdf(value) for law, value in zip(self.laws, np.ravel(x), strict=True)])

    def discrete(self) -> list[bool]:
        return [law.discrete for law in self.laws]

    def log_density(self, x: Array) -> Array:
        return np.sum(self._by_axis(lambda law, x: law.log_density(x), shaped(x, (self.dim,))), axis=1).astype(x.dtype)

    def bounds(self) -> tuple[Array, Array]:
        return self._low.reshape(self.shape), self._high.reshape(self.shape)

    def numbers(self) -> list[Any]:
        return [law.numbers() for law in self.laws]

    def parameters(self) -> list[Any]:
        return [law.parameters() for law in self.laws]
