"""Checks of arguments. Each error names the argument, what came, and what to do."""

import inspect
import math
import numbers
from collections.abc import Collection
from typing import Any

import numpy as np

from gpuint import units

MAX_DIMENSION = 21_201  # as many as have Sobol direction numbers


def whole(name: str, value: Any, low: int = 1, high: float = math.inf) -> int:
    """An integer in a range. 1e9 counts as one."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} is {value!r}: pass a whole number.")
    if not (low <= float(value) <= high and math.isfinite(value) and value == math.floor(value)):
        limit = f"of at least {low:,}" if high == math.inf else f"from {low:,} to {int(high):,}"
        raise ValueError(f"{name} is {value!r}: pass a whole number {limit}.")
    return int(value) if isinstance(value, numbers.Integral) else int(float(value))


def number(name: str, value: Any, low: float = 0.0, high: float = math.inf, *, closed: bool = False) -> float:
    """A number between two others; `closed` admits the ends, if finite."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} is {value!r}: pass a number.")
    if not (low < float(value) < high or (closed and value in (low, high) and math.isfinite(value))):
        span = (
            f"from {low:g} to {high:g}"
            if closed
            else f"above {low:g}" + (f" and below {high:g}" if high < math.inf else "")
        )
        raise ValueError(f"{name} is {value!r}: pass a finite number {span}.")
    return float(value)


def choice(name: str, value: Any, options: Collection[Any]) -> None:
    if not any(isinstance(value, type(option)) and value == option for option in options):
        raise ValueError(f"{name} is {value!r}: use one of {', '.join(map(repr, options))}.")


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} is {value!r}: pass True or False.")
    return bool(value)


def function(name: str, value: Any) -> None:
    if not callable(value):
        raise TypeError(f"{name} is {value!r}: pass a function.")


def arity(function: Any) -> int:
    """The arguments that a function needs, or 0 if it does not say."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return 0
    return sum(each.default is each.empty and each.kind <= each.POSITIONAL_OR_KEYWORD for each in parameters)


def floats(name: str, value: Any, *, infinite: bool = False) -> Any:
    """A float64 copy of an array of real numbers. A caller that allows a physical unit takes it off first."""
    value = units.pure(name, value)
    try:
        given = np.asarray(value)
        if given.dtype.kind not in "biufO" or value is None:
            raise TypeError(given.dtype)
        array = given.astype(float)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} is {value!r}: pass real numbers, in an array or in lists of equal length.") from error
    bad = np.isnan(array) if infinite else ~np.isfinite(array)
    if bad.any():
        where = f" at {np.argwhere(bad)[0].tolist()}" if array.ndim else ""
        raise ValueError(
            f"{name} holds {array[bad][0]}{where}: pass {'numbers or infinities' if infinite else 'finite numbers'}."
        )
    return array


def dimension(count: int) -> int:
    if not 1 <= count <= MAX_DIMENSION:
        raise ValueError(f"the domain has {count:,} dimensions: gpuint takes from 1 to {MAX_DIMENSION:,}.")
    return count
