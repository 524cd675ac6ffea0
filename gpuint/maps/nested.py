"""Regions in which a limit depends on the coordinates before it."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from gpuint import checks
from gpuint.compiler.layouts import UNPACK, Inputs
from gpuint.compiler.primitives import Array
from gpuint.compiler.user import UserFunction
from gpuint.errors import IntegrandError
from gpuint.maps.base import Domain, Sample, product
from gpuint.maps.box import Box, half_line
from gpuint.names import Names
from gpuint.points.unit import Unit
from gpuint.units import Stripper, Units, shared


def _nudge(limit: Array, dtype: np.dtype[Any]) -> Array:
    """At least the gap to the next float."""
    return np.abs(limit) * float(np.finfo(dtype).eps) + float(np.finfo(dtype).tiny)


def _axis(name: str, pair: Sequence[Any], strip: Stripper, vectorized: bool, inputs: Inputs) -> Any:
    """A `Box`, or two limits of which at least one is a function."""
    ends = [
        UserFunction(end, name, vectorized=vectorized, inputs=inputs)
        if callable(end)
        else float(checks.floats(name, strip(name, end), infinite=True))
        for end in pair
    ]
    return ends if any(map(callable, ends)) else Box(*ends)


def _require_arguments(end: UserFunction, axes: int) -> None:
    """That a limit needs no more than the earlier axes give it."""
    needs = checks.arity(end.function)
    if not end.inputs.unpacked and needs > 1:
        raise IntegrandError(f"{end.name} takes several arguments, but gets one array of the earlier axes. {UNPACK}")
    if end.inputs.unpacked and not end.inputs.names and needs > axes:
        raise IntegrandError(f"{end.name} needs {needs} arguments: let it take only the axes before it, and no args.")


class Nested(Domain):
    is_distribution = False

    def __init__(
        self,
        limits: Sequence[Sequence[Any]],
        names: Names | None = None,
        vectorized: bool = True,
        unpacked: bool = False,
    ) -> None:
        self.limits, self.names, self.dim = limits, names, checks.dimension(len(limits))
        self.shape = (self.dim,)
        if any(map(callable, limits[0])):
            raise ValueError(
                "a limit of the first axis is a function, but no coordinate comes before it: reorder the axes. "
                "They go from the outermost inward, which is the reverse of nquad's order."
            )
        self._strippers = [Stripper() for _ in limits]
        self._axes = [
            _axis(
                f"a limit of axis {j}", pair, self._strippers[j], vectorized, Inputs(names and names.up_to(j), unpacked)
            )
            for j, pair in enumerate(limits)
        ]
        boxes = [axis.volume for axis in self._axes if isinstance(axis, Box)]
        mantissa, exponent = product(volume[0] for volume in boxes)
        self.volume = mantissa, exponent + sum(volume[1] for volume in boxes)

    def units(self) -> Units:
        found: Units = {}
        for axis, strip in zip(self._axes, self._strippers, strict=True):
            functions = [] if isinstance(axis, Box) else [end for end in axis if isinstance(end, UserFunction)]
            found = {**found, **shared(strip.units, *(function.units for function in functions))}
        return found

    def calling(self, vectorized: bool, unpacked: bool) -> Domain:
        return Nested(self.limits, self.names, vectorized, unpacked)

    @staticmethod
    def _limit(end: Any, before: Array) -> Array:
        if isinstance(end, float):
            return end
        try:
            value = end(np.copy(before))
        except TypeError:
            _require_arguments(end, before.shape[1])
            raise
        value = value + 0 * before[:, 0] if value.shape == () else value  # a constant, as SciPy's limits often are
        if value.shape != before.shape[:1]:
            raise IntegrandError(
                f"{end.name} returned shape {value.shape} for {len(before)} points. It gets the earlier axes as the "
                f"columns of one array: write x[:, 0]. {UNPACK}"
            )
        if isinstance(value, np.ndarray) and not np.isfinite(value).all():
            bad = np.argmin(np.isfinite(value))
            raise IntegrandError(f"{end.name} returned {value[bad]} at x = {before[bad].tolist()}. It must be finite.")
        return value.astype(before.dtype)

    def __call__(self, unit: Unit) -> Sample:
        columns: list[Array] = []
        total = Sample(None)
        for j, axis in enumerate(self._axes):
            if isinstance(axis, Box):
                part = axis(Unit(unit.u[:, j : j + 1], unit.rest[:, j : j + 1]))
            else:
                before = np.stack(columns, axis=1)
                a, b = (self._limit(end, before) for end in axis)
                part = self._between(a, b, unit.u[:, j], unit.rest[:, j])
            columns.append(part.x)
            total = total.weighted(part.weight, part.log_weight)
        return Sample(np.stack(columns, axis=1), total.weight, total.log_weight)

    @staticmethod
    def _between(a: Array, b: Array, u: Array, rest: Array) -> Sample:
        for start, end, sign in ((a, b, 1), (b, a, -1)):
            if isinstance(end, float) and math.isinf(end):
                t, log_slope = half_line(u, rest)
                side = math.copysign(1, end)
                return Sample(start + side * np.maximum(t, _nudge(start, u.dtype)), 0 * start + side * sign, log_slope)
        low, high = np.minimum(a, b), np.maximum(a, b)
        half = (high - low) / 2
        inner = low + np.minimum(_nudge(low, u.dtype), half), high - np.minimum(_nudge(high, u.dtype), half)
        return Sample(np.clip(low + (high - low) * u, *inner), b - a)

    def numbers(self) -> list[Any]:
        u = np.outer([0.21, 0.55, 0.83], np.ones(self.dim))
        return [self(Unit(u, 1 - u)).x]
