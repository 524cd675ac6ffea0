"""The arguments that a call differentiates by, as one vector."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from gpuint import checks
from gpuint.compiler.primitives import Array

MAX_NUMBERS, MAX_FOR_HESSIAN = 1 << 14, 64


def _is_real(arg: Any) -> bool:
    if type(arg) in (list, tuple):
        return bool(arg) and all(isinstance(item, float | np.floating) for item in arg)
    return isinstance(arg, float | np.floating) or (type(arg) is np.ndarray and arg.dtype.kind == "f" and arg.size > 0)


def _positions(grad: Any, args: Sequence[Any]) -> list[int]:
    if isinstance(grad, bool | np.bool_):
        if not (found := [k for k, arg in enumerate(args) if _is_real(arg)]):
            raise ValueError(
                f"args is {args!r:.200}, with no float to differentiate by: pass the parameters in args, as floats "
                "(100.0, not 100) or NumPy arrays of them."
            )
        return found
    if not isinstance(grad, tuple | list | range) or not len(grad):
        raise TypeError(f"grad is {grad!r}: pass True, or a tuple of positions in args, such as (0, 2).")
    for position in grad:
        if isinstance(position, bool) or not isinstance(position, int | np.integer) or not 0 <= position < len(args):
            raise ValueError(f"grad holds {position!r}, and args has {len(args)} items: pass positions from 0 up.")
        if not _is_real(arg := args[int(position)]):
            raise TypeError(
                f"grad asks for the derivative by args[{position}], which is {arg!r:.60}: "
                "pass a float there (100.0, not 100), or a NumPy array of floats."
            )
    return sorted(set(map(int, grad)))


@dataclass(frozen=True)
class Parameters:
    given: dict[int, Any]  # by position
    hessian: bool
    sizes: Array = None  # of the numbers that these are added to, in a batch

    @classmethod
    def of(cls, args: Sequence[Any], grad: Any, hessian: Any) -> "Parameters | None":
        """None if no derivative is asked for."""
        if not (hessian := checks.flag("hessian", hessian)) and isinstance(grad, bool | np.bool_) and not grad:
            return None
        found = cls({k: args[k] for k in _positions(grad, args)}, hessian)
        for k, arg in found.given.items():
            checks.floats(f"args[{k}]", arg)
        if (count := len(found.values)) > (most := MAX_FOR_HESSIAN if hessian else MAX_NUMBERS):
            raise ValueError(
                f"{'hessian' if hessian else 'grad'} asks for derivatives by {count:,} numbers, and the limit is "
                f"{most:,}: name fewer positions in grad."
            )
        return found

    @cached_property
    def values(self) -> Array:
        return np.concatenate([np.ravel(arg) for arg in self.given.values()]).astype(float)

    @cached_property
    def places(self) -> dict[int, Array]:
        """Of each argument's numbers in the vector, in its shape."""
        ends = np.cumsum([np.size(arg) for arg in self.given.values()])
        return {
            k: np.arange(end - np.size(arg), end).reshape(np.shape(arg))
            for (k, arg), end in zip(self.given.items(), ends, strict=True)
        }

    @property
    def scales(self) -> Array:
        sizes = self.values if self.sizes is None else self.sizes
        return np.where(sizes == 0, 1.0, np.abs(sizes))

    def args_at(self, values: Array) -> dict[int, Any]:
        """Of the kinds that were given, and in double precision, which a small step needs."""

        def like(arg: Any, numbers: Array) -> Any:
            if type(arg) in (list, tuple):
                return type(arg)(map(like, arg, numbers))
            return np.array(numbers) if type(arg) is np.ndarray else float(numbers) if type(arg) is float else numbers

        return {k: like(arg, values[self.places[k]]) for k, arg in self.given.items()}

    def name(self, place: int) -> str:
        return next(f"args[{k}]" for k, places in self.places.items() if place in places)
