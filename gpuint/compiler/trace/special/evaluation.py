"""What the formulas are built from: double precision, regions, polynomials, series and continued fractions.

The last argument of a formula is a tracer of the result's shape. Each parameter before it is one too, or is a plain
number: what follows from those alone is computed while tracing. NaN marks the elements that a part of a formula is
not for, and ends each loop at once.
"""

from collections.abc import Callable, Sequence
from functools import wraps
from typing import Any

import numpy as np

from gpuint.compiler.trace.iteration import while_loop
from gpuint.compiler.trace.tracer import Tracer, fault_if, find, lift, operate, promote
from gpuint.errors import Untraceable

FLOAT64 = np.dtype(np.float64)
ROUNDING = 2.0**-53
MAX_TERMS = 20_000  # of a series, a fraction or a recurrence. A point that needs more is left to SciPy.
MAX_UNROLLED = 64  # steps of a recurrence whose length is known. The orders of a sum then share their steps.

Formula = Callable[..., Any]


def is_plain(x: Any) -> bool:
    """Whether a parameter is known while tracing."""
    return find(x) is None


def _is_number(x: Any) -> bool:
    return is_plain(x) and np.ndim(x) == 0


def formula(function: Formula) -> Formula:
    """The function for any operands that broadcast, computed in float64 whatever the kernel's precision."""

    @wraps(function)
    def in_float64(*operands: Any) -> Any:
        graph = find(operands).graph
        real, dtype = graph.real, promote(graph, [*operands, 1.0])
        graph.real = FLOAT64
        try:
            last = len(operands) - 1
            arrays = {i: lift(graph, x) for i, x in enumerate(operands) if i == last or not _is_number(x)}
            shape = np.broadcast_shapes(*(x.shape for x in arrays.values()))

            def whole(x: Any) -> Any:
                x = lift(graph, x).cast(FLOAT64)
                return x if x.shape == shape else np.broadcast_to(x, shape)

            with np.errstate(all="ignore"):
                result = function(*(whole(arrays[i]) if i in arrays else np.float64(x) for i, x in enumerate(operands)))
            if isinstance(result, tuple):
                return tuple(whole(part).cast(dtype) for part in result)
            return whole(result).cast(dtype)
        finally:
            graph.real = real

    return in_float64


def leave_to_scipy(condition: Any, what: str) -> None:
    """A fault where the condition holds, or a refusal if it is the same for all points."""
    if is_plain(condition) and condition:
        raise Untraceable(f"{what} is not traced")
    fault_if(condition)


def where(condition: Any, x: Any, y: Any) -> Any:
    """`np.where`, which leaves nothing in the graph for a plain condition."""
    if is_plain(condition):
        chosen = x if condition else y
        return np.float64(chosen) if is_plain(chosen) else chosen
    return np.where(condition, x, y)


def only(condition: Any, x: Any) -> Any:
    return where(condition, x, np.nan)


def select(*cases: tuple[Any, Any], otherwise: Any) -> Any:
    """The value of the first (condition, value) that holds."""
    for condition, value in reversed(cases):
        otherwise = where(condition, value, otherwise)
    return otherwise


def both(first: Any, second: Any) -> Any:
    """`first & second`, which stays plain if a plain one is false."""
    if is_plain(first):
        return second if first else np.False_
    return first & second


def in_region(condition: Any, function: Formula, args: Sequence[Any], otherwise: Any) -> Any:
    """`function(*args)` where the condition holds. Points that run together skip it if it holds for none of them.

    The function gives a tuple if `otherwise` is one.
    """
    if is_plain(condition):
        return function(*args) if condition else otherwise
    several, traced = isinstance(otherwise, tuple), [i for i, x in enumerate(args) if not is_plain(x)]
    defaults = otherwise if several else (otherwise,)

    def once(_: Any, *state: Any) -> list[Any]:
        inside = dict(zip(traced, state, strict=False))  # as states, or the work would move out of the loop
        result = function(*(inside.get(i, x) for i, x in enumerate(args)))
        return [False, *inside.values(), *(result if several else [result])]

    results = while_loop(once, condition, [*(only(condition, args[i]) for i in traced), *defaults], 1)[len(traced) :]
    return tuple(results) if several else results[0]


def iterate(step: Formula, going: Any, state: Sequence[Any], limit: int = MAX_TERMS) -> list[Any]:
    """`while_loop`, whose trips are numbered by floats from 1. `going` is plain, or has the result's shape."""
    if is_plain(going):
        if not going:
            return list(state)
        going = np.ones_like(find(state), dtype=bool)
    return while_loop(lambda i, *state: step((i + 1).cast(FLOAT64), *state), going, state, limit)


def recur(step: Formula, count: Any, state: Sequence[Any]) -> Sequence[Any]:
    """The state after `state = step(k, *state)` for k = 1, ..., count. A count of NaN takes no step."""
    if is_plain(count) and not count > MAX_UNROLLED:
        for k in range(1, int(count) + 1 if count > 0 else 0):
            state = step(float(k), *state)
        return state
    return iterate(lambda k, *state: (k < count, *step(k, *state)), count > 0, state)


def is_whole(x: Any) -> Any:
    return (x == np.floor(x)) & np.isfinite(x)


def parity(n: Any) -> Any:
    """(-1)^n, for a whole n."""
    return 1 - 2 * (n - 2 * np.floor(n / 2))


def sin_pi(x: Any) -> Any:
    """sin(pi x), which is exactly 0 for a whole x."""
    whole = np.rint(x)
    return parity(whole) * np.sin(np.pi * (x - whole))


def polynomial(x: Any, terms: Sequence[float]) -> Any:
    """By Horner's rule, lowest power first. The terms are part of the kernel, not arguments of it."""
    if isinstance(x, Tracer):
        terms = [Tracer(x.graph, x.graph.node("literal", (), (), x.dtype, float(term)), None) for term in terms]  # type: ignore[misc]
    total = terms[-1]
    for term in terms[-2::-1]:
        total = operate("fma", total, x, term)
    return total


def series(first: Any, ratio: Formula, weight: Formula = lambda k: 1.0) -> Any:
    """The sum of t(k) weight(k) over k >= 1, where t(1) is `first` and t(k + 1) = t(k) ratio(k)."""

    def add(k: Any, term: Any, total: Any) -> tuple[Any, ...]:
        part = term * weight(k)
        return np.abs(part) > ROUNDING * np.abs(total), term * ratio(k), total + part

    return iterate(add, ~np.isnan(first), [first, 0 * first])[1]


def continued_fraction(first: Any, terms: Formula) -> Any:
    """first + a(1) / (b(1) + a(2) / (b(2) + ...)), where `terms(k)` is a(k), b(k). By Steed's algorithm."""

    def deepen(k: Any, total: Any, change: Any, ratio: Any) -> tuple[Any, ...]:
        a, b = terms(k)
        following = 1 / (b + a * ratio)
        change = change * following * np.where(k == 1, a, -a * ratio)
        return np.abs(change) > ROUNDING * np.abs(total), total + change, change, following

    return iterate(deepen, ~np.isnan(first), [first, 1.0, 0.0])[0]
