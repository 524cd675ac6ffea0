"""A first look at a user's function, on a few points, to catch the usual mistakes early."""

from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any

import numpy as np

from gpuint import backend, checks
from gpuint.compiler.layouts import UNPACK
from gpuint.compiler.primitives import Array
from gpuint.compiler.user import UserFunction
from gpuint.errors import IntegrandError, described
from gpuint.estimation.lengths import in_usual_lengths
from gpuint.maps.base import Domain
from gpuint.points.unit import Unit

MAX_OUTPUTS = 1 << 20


@dataclass(frozen=True)
class Probe:
    shape: tuple[int, ...]
    complex: bool
    random: bool


@lru_cache(maxsize=32)
def scattered(seed: int, low: float, high: float, *shape: int) -> Array:
    """Uniform numbers that are the same in every call. Seeding a generator takes longer than most checks."""
    numbers = np.random.default_rng(seed).uniform(low, high, shape)
    numbers.flags.writeable = False
    return numbers


def inner_unit(seed: int, count: int, dim: int, dtype: np.dtype[Any], margin: float = 0.02) -> Unit:
    """Scattered points that keep off the faces."""
    u = scattered(seed, margin, 1 - margin, count, dim).astype(dtype)
    return Unit(u, 1 - u)


def probe_points(domain: Domain, dtype: np.dtype[Any]) -> Array:
    """As many as no axis is long, so that a wrong layout shows in the shape."""
    count = next(n for n in (11, 13, 17) if n not in domain.shape)
    with np.errstate(all="ignore"):
        return domain(inner_unit(count, count, domain.dim, dtype)).x


def _layout(function: UserFunction, x: Array) -> str:
    if advice := function.inputs.advice():
        return advice
    if x.ndim == 1:
        return "x has shape (n,): return one value for each point."
    return f"x has one row a point, shape (n, {', '.join(map(str, x.shape[1:]))}): write x[:, 0], not x[0]."


def _note_retry(first: Exception, how: str, second: Exception) -> None:
    """Either error may be the user's own, and the other just the sign of a call that the function was not made for."""
    if repr(second) != repr(first):
        first.add_note(f"Tried {how}, it raised {described(second)}.")


def _takes_one_point(function: UserFunction, x: Array, error: Exception) -> bool:
    if not (function.vectorized and isinstance(error, TypeError | ValueError | IndexError)):
        return False
    try:
        UserFunction(function.function, function.name, function.args, False, function.inputs)(x.copy())
    except Exception as second:
        _note_retry(error, "on one point at a time", second)
        return False
    return True


def _first_call(function: UserFunction, x: Array, gpu: int | None) -> Array:
    try:
        return function(x.copy())
    except IntegrandError:
        raise
    except Exception as error:
        needs, given = checks.arity(function.function), 1 + len(function.args)
        if isinstance(error, TypeError) and needs > given and not function.inputs.unpacked:
            raise TypeError(
                f"{function.name} needs {needs} arguments, but gets the point, and {given - 1} from args. {UNPACK}"
            ) from error
        if gpu is not None and function.vectorized:
            try:
                function.gpu = gpu
                return function(x.copy())
            except Exception as second:
                function.gpu = None
                _note_retry(error, "on a CuPy array", second)
        if _takes_one_point(function, x, error):
            raise IntegrandError(
                f"{function.name} works on one point, but on a batch it raised {error!r}. {_layout(function, x)} "
                "Or pass vectorized=False."
            ) from error
        if function.inputs.names and not function.inputs.unpacked and isinstance(error, TypeError | LookupError):
            error.add_note(f"In {function.name}, x is a dict of {list(function.inputs.names.names)}.")
        raise


def differ(a: Array, b: Array, dtype: np.dtype[Any], lenience: float = 10.0) -> bool:
    """By more than rounding, which may vary with the size of a batch. `lenience` allows for cancellation."""
    if a.shape != b.shape:
        return True
    a, b = a + 0.0, b + 0.0
    eps = max(np.finfo(dtype).eps, np.finfo(a.dtype).eps)
    finite = np.where(np.isfinite(a), a, 0)
    slack = lenience * eps**0.5 * np.abs(finite - finite[0]).max(axis=0) + eps**0.75 * np.abs(finite).max(axis=0)
    with np.errstate(invalid="ignore"):
        return not ((a == b) | (np.isnan(a) & np.isnan(b)) | (np.abs(a - b) <= slack)).all()


def probe(function: UserFunction, x: Array, gpu: int | None) -> Probe:
    name, count = function.name, len(x)
    with np.errstate(all="ignore"):
        value = backend.to_host(_first_call(function, x, gpu)).copy()
        if value.ndim == 0:
            raise IntegrandError(
                f"{name} returned one number for {count} points. A sum needs its axis, as in np.sum(x, axis=1), "
                "and a constant its length, as in np.ones(len(x)). If it takes one point, pass vectorized=False."
            )
        if len(value) != count:
            other = (
                " Several outputs go along the last axis, as from np.stack([a, b], axis=-1)."
                if value.shape[-1] == count
                else ""
            )
            raise IntegrandError(
                f"{name} returned shape {value.shape} for {count} points. {_layout(function, x)}{other}"
            )
        if not 1 <= value[0].size <= MAX_OUTPUTS:
            raise IntegrandError(
                f"{name} returned {value[0].size:,} numbers a point: gpuint takes from 1 to {MAX_OUTPUTS:,}."
            )
        call = partial(in_usual_lengths, function) if function.vectorized else function
        parts = [call(part.copy()).copy() for part in (x[:4], x[4:])]
        same_shape = parts[0].shape[1:] == parts[1].shape[1:] and (len(parts[0]), len(parts[1])) == (4, count - 4)
        mixed = not same_shape or differ(value, np.concatenate(parts), x.dtype)
        random = mixed and same_shape and differ(value, function(x.copy()), x.dtype)
    if mixed and not random:
        raise IntegrandError(
            f"{name} mixes rows: one point's value depends on the other points in its batch. "
            f"Give each sum, mean or max its axis, as in np.sum(x**2, axis=1). {_layout(function, x)}"
        )
    return Probe(value.shape[1:], value.dtype.kind == "c", random)
