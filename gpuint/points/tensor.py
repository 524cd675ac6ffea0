"""The nodes of a tensor-product rule, decoded from the index so that no mesh is stored."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuint.compiler.primitives import Array, Index, Table
from gpuint.points.unit import Unit, digits, radix


@dataclass(frozen=True)
class Tensor:
    radix: tuple[Array, Array, Array]
    rule: Table  # for each node of one axis: u, 1 - u, and the weight times the number of nodes

    @classmethod
    def of(cls, unit: Unit, dim: int) -> "Tensor":
        count = len(unit.u)
        return cls(radix(np.full(dim, count)), Table(np.stack([unit.u, unit.rest, unit.weight * count], -1).ravel()))

    def __call__(self, at: Index, dim: int, dtype: np.dtype[Any]) -> tuple[Unit, ...]:
        node = digits(at.index, *self.radix)
        u, rest, weight = (self.rule.at(node * 3 + k).astype(dtype) for k in range(3))
        return (Unit(u, rest, np.prod(weight, axis=1)),)
