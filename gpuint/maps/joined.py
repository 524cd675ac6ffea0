"""Independent distributions, side by side in the columns of x."""

import math
from collections.abc import Callable, Hashable, Sequence
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from gpuint import checks
from gpuint.compiler.primitives import Array
from gpuint.maps.base import Domain, Sample, shaped
from gpuint.points.unit import Unit
from gpuint.units import labelled


def _spans(sizes: Sequence[int]) -> list[slice]:
    return [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]


class Joined(Domain):
    def __init__(self, parts: Sequence[Domain]) -> None:
        self.parts, sizes = list(parts), [math.prod(part.shape) for part in parts]
        self.dim, self.shape = checks.dimension(sum(part.dim for part in parts)), (sum(sizes),)
        self.fixed = all(part.fixed for part in parts)
        self._axes, self._columns = _spans([part.dim for part in parts]), _spans(sizes)
        for k, part in enumerate(parts):
            self._units = {**self._units, **labelled(f"part {k}", part.units())}

    def __repr__(self) -> str:
        return f"<{len(self.parts)} distributions, of shape {self.shape} in all>"

    def _joined(self, place: Callable[[Domain, slice], Sample]) -> Sample:
        samples, total = [place(part, axes) for part, axes in zip(self.parts, self._axes, strict=True)], Sample(None)
        for sample in samples:
            total = total.weighted(sample.weight, sample.log_weight)
        columns = [shaped(each.x, (span.stop - span.start,)) for each, span in zip(samples, self._columns, strict=True)]
        return Sample(np.concatenate(columns, axis=1), total.weight, total.log_weight)

    def __call__(self, unit: Unit) -> Sample:
        return self._joined(lambda part, axes: part(Unit(unit.u[:, axes], unit.rest[:, axes])))

    def from_real(self, y: Array) -> Sample:
        return self._joined(lambda part, axes: part.from_real(y[:, axes]))

    def to_real(self, x: Array) -> Array:
        return np.concatenate([part.to_real(x[span]) for part, span in zip(self.parts, self._columns, strict=True)])

    def log_density(self, x: Array) -> Array:
        pairs = zip(self.parts, self._columns, strict=True)
        return sum(part.log_density(shaped(x[:, span], part.shape)) for part, span in pairs)

    def discrete(self) -> list[bool]:
        return [flag for part in self.parts for flag in part.discrete()]

    def bounds(self) -> tuple[Array, Array]:
        low, high = np.concatenate([np.reshape(part.bounds(), (2, -1)) for part in self.parts], axis=1)
        return low, high

    def numbers(self) -> list[Any]:
        return [numbers for part in self.parts for numbers in part.numbers()]

    def parameters(self) -> list[Any]:
        return self.parts

    def key(self) -> Hashable:
        return type(self), *(part.key() for part in self.parts)
