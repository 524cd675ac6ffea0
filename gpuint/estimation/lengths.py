"""The few lengths of batch that a function is called on. JAX and its like compile again for each new one."""

from collections.abc import Callable, Iterator

import numpy as np

from gpuint.compiler.primitives import Array

# Further apart, a batch would take many calls, each with Python's fixed time.
LENGTHS = (32768, 8192, 2048, 512, 128, 32, 8)


def _parts(x: Array) -> Iterator[Array]:
    """Only the last may have no usual length."""
    start = 0
    for length in LENGTHS:
        while len(x) - start >= length:
            yield x[start : start + length]
            start += length
    if start < len(x):
        yield x[start:]


def _filled_out(function: Callable[[Array], Array], x: Array) -> Array:
    """With copies of its last point, so that the function meets no other."""
    if len(x) >= LENGTHS[-1]:
        return function(x)
    return function(x.take(range(LENGTHS[-1]), axis=0, mode="clip"))[: len(x)]


def in_usual_lengths(function: Callable[[Array], Array], x: Array) -> Array:
    """`function(x)`, for one that takes rows one by one. Fewer than eight evaluations are made in vain."""
    if len(x) in LENGTHS or len(x) < LENGTHS[-1]:
        return _filled_out(function, x) if len(x) else function(x)
    return np.concatenate([_filled_out(function, part).copy() for part in _parts(x)])  # it may reuse its buffer
