"""A dict of arrays, as one array with their entries side by side along an axis."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Names:
    names: tuple[str, ...]
    shapes: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, what: str, shapes: Mapping[Any, tuple[int, ...]]) -> "Names":
        if not shapes or not all(isinstance(name, str) for name in shapes):
            raise TypeError(f"{what} is a dict with the keys {list(shapes)}: give it one or more, all strings.")
        return cls(tuple(shapes), tuple(map(tuple, shapes.values())))

    def up_to(self, place: int) -> "Names":
        """Those that end by this place along the axis."""
        count = sum(span.stop <= place for span in self.spans().values())
        return Names(self.names[:count], self.shapes[:count])

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def spans(self) -> dict[str, slice]:
        ends = list(accumulate(map(math.prod, self.shapes), initial=0))
        return {name: slice(*ends[k : k + 2]) for k, name in enumerate(self.names)}

    def label(self, place: int) -> str:
        """Of the entry at a place along the axis."""
        rows = zip(self.spans().items(), self.shapes, strict=True)
        (name, span), shape = next(row for row in rows if place < row[0][1].stop)
        return repr(name) + (str([int(i) for i in np.unravel_index(place - span.start, shape)]) if shape else "")

    def split(self, array: Any, axis: int) -> dict[str, Any]:
        before, parts = (slice(None),) * axis, {}
        for (name, span), shape in zip(self.spans().items(), self.shapes, strict=True):
            part = array[(*before, span if shape else span.start)]
            parts[name] = part.reshape(*array.shape[:axis], *shape, *array.shape[axis + 1 :]) if shape[1:] else part
        return parts

    def join(self, parts: Mapping[str, Any], axis: int) -> Any:
        """Of arrays, and not of Python's numbers."""
        rows = zip(map(parts.__getitem__, self.names), self.shapes, strict=True)
        flat = [x.reshape(*x.shape[:axis], math.prod(shape), *x.shape[axis + len(shape) :]) for x, shape in rows]
        return np.concatenate(flat, axis=axis)
