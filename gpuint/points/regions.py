"""The nodes of one rule in each of many boxes."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuint.compiler.primitives import Array, Index, Table, lookup
from gpuint.points.unit import Unit


@dataclass(frozen=True)
class RegionNodes:
    """Box after box. A point's weight is its box's volume."""

    nodes: Array  # (k, d), in the unit cube
    boxes: Table  # for each box: its distances from 0, its widths, and its distances from 1

    def __call__(self, at: Index, dim: int, dtype: np.dtype[Any]) -> tuple[Unit, ...]:
        index, count = at.index.astype(np.uint32), int(self.nodes.shape[0])
        box = index // count
        node = lookup(self.nodes, (index - box * count).astype(np.int32))
        where = (box * (3 * dim))[:, None] + np.arange(dim, dtype=np.uint32)
        below, width, above = (self.boxes.at(where + k * dim) for k in range(3))
        return (Unit(below + width * node, above + width * (1 - node), np.prod(width, axis=1), fine=True).cast(dtype),)
