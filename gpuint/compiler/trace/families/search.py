"""Quantiles from a cdf, and a discrete cdf from its terms."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from gpuint.compiler.trace.families.masks import spread, within
from gpuint.compiler.trace.iteration import while_loop
from gpuint.compiler.trace.tracer import find
from gpuint.errors import Untraceable

MAX_HALVINGS = 2200  # from the largest float to the least
MAX_TERMS = 1 << 20


def _iterate(step: Callable[..., Sequence[Any]], going: Any, state: Sequence[Any], limit: int) -> Sequence[Any]:
    """As `while_loop`, also for arrays that are not traced."""
    if find(going) is not None:
        return while_loop(step, going, state, limit)
    for i in range(limit):
        if not np.any(going):
            return state
        goes_on, *after = step(i, *state)
        going, state = going & goes_on, [np.where(going, new, old) for new, old in zip(after, state, strict=True)]
    raise Untraceable(f"it takes more than {limit:,} steps")


def bisect(short: Callable[[Any], Any], low: Any, high: Any, going: Any, whole: bool, start: Any = 0.0) -> Any:
    """The least float or whole number above `low` that does not fall `short`; `high` does not.

    Either may be infinite, as steps from `start` double until they pass the answer (Bentley and Yao 1976).
    """
    least = np.maximum(np.floor(2.0**-22 * np.abs(start)), 1)  # a step that not even float32 rounds away

    def between(low: Any, high: Any) -> Any:
        middle = 0.5 * low + 0.5 * high
        above = np.minimum(low + np.maximum(low - start, least), middle)
        below = np.maximum(high - np.maximum(start - high, least), middle)
        point = np.where(low >= start, above, np.where(high <= start, below, start))
        return np.floor(point) if whole else point

    def step(_: Any, low: Any, high: Any) -> tuple[Any, Any, Any]:
        searching = going & is_open(low, high)
        middle = np.where(searching, between(low, high), np.nan)  # which ends any loop in `short` at once
        rises = within(searching, short, middle)
        low, high = np.where(rises, middle, low), np.where(rises, high, middle)
        return is_open(low, high), low, high

    def is_open(low: Any, high: Any) -> Any:
        middle = between(low, high)
        return (low < middle) & (middle < high)

    low, high = spread(low + 0.0, going), spread(high + 0.0, going)
    return _iterate(step, going & is_open(low, high), [low, high], MAX_HALVINGS)[1]


def summed(term: Callable[[Any], Any], first: Any, last: Any, going: Any) -> Any:
    """term(first) + term(first + 1) + ... + term(last)."""

    def step(_: Any, k: Any, total: Any) -> tuple[Any, Any, Any]:
        return k < last, k + 1, total + within(going & (k <= last), term, k)

    return _iterate(step, going & (first <= last), [spread(first + 0.0, going), spread(0.0, going)], MAX_TERMS)[1]
