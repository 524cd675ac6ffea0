"""How a user's function takes its point, and gives a dict of values."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuint.compiler.primitives import Array
from gpuint.compiler.proxies.foreign import one_array
from gpuint.errors import IntegrandError
from gpuint.names import Names

UNPACK = "With unpack=True it gets one argument an axis, in the domain's order. That is the reverse of SciPy's."


@dataclass(frozen=True)
class Inputs:
    """As one array; as a dict with these names; or, if `unpacked`, as one argument for each name or axis."""

    names: Names | None = None
    unpacked: bool = False

    def of(self, x: Array, axis: int, has_axes: bool) -> tuple[Any, ...]:
        """The first arguments, where the coordinates run along this axis of x."""
        if self.names:
            named = self.names.split(x, axis)
            return tuple(named.values()) if self.unpacked else (named,)
        before = (slice(None),) * axis
        return tuple([x[(*before, k)] for k in range(x.shape[axis])]) if self.unpacked and has_axes else (x,)

    def advice(self) -> str | None:
        """On what a function gets, if that is not one array."""
        if self.unpacked:
            return "Each coordinate is an array, with one row a point."
        return f"x is a dict of {list(self.names.names)}, each with one row a point." if self.names else None


def joined_values(
    name: str, values: Mapping[Any, Any], known: Names | None, batch_axis: int | None
) -> tuple[Array, Names]:
    """A dict as one array. `batch_axis` is 0 or -1, or None for one point."""
    arrays = {key: one_array(value) for key, value in values.items()}
    own = {None: slice(None), 0: slice(1, None), -1: slice(-1)}[batch_axis]
    found = Names.of(f"the value of {name}", {key: array.shape[own] for key, array in arrays.items()})
    if known and dict(zip(known.names, known.shapes, strict=True)) != dict(zip(found.names, found.shapes, strict=True)):
        raise IntegrandError(
            f"{name} returned a dict of {list(found.names)} with shapes {found.shapes} a point, and before of "
            f"{list(known.names)} with {known.shapes}. Return the same names and shapes each time."
        )
    if batch_axis is not None and all(type(array) is np.ndarray for array in arrays.values()):
        lengths = {key: array.shape[batch_axis] if array.ndim else None for key, array in arrays.items()}
        if None in lengths.values() or len(set(lengths.values())) > 1:
            raise IntegrandError(
                f"{name} returned a dict of shapes { {key: array.shape for key, array in arrays.items()} }. "
                "Give each entry one row a point, also a constant: np.ones(len(x))."
            )
    return (known or found).join(arrays, int(batch_axis == 0)), known or found
