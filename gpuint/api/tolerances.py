"""From `n`, `rtol` and `atol` to a goal. A tolerance is one number, or one for each output."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from gpuint import checks, units
from gpuint.estimation.integrand import Integrand
from gpuint.estimation.reading import Form
from gpuint.estimation.state import Goal, Tolerance

DEFAULT_RTOL = 1e-3
MAX_BUDGET = 1 << 62
BOUNDLESS = 1e300  # for an infinite tolerance, which times zero would be NaN


def _fitted(name: str, given: Any, shape: tuple[int, ...]) -> np.ndarray:
    numbers = checks.floats(name, given, infinite=True)
    if (numbers < 0).any():
        raise ValueError(f"{name} holds {numbers.min()}: pass numbers that are not negative.")
    try:
        return np.broadcast_to(numbers, shape).ravel()
    except ValueError:
        raise ValueError(f"{name} has shape {numbers.shape}: pass one number, or an array of shape {shape}.") from None


def _tolerance(name: str, given: Any, form: Form) -> Tolerance:
    if given is None or not (isinstance(given, Mapping) or np.ndim(given)):
        return None if given is None else checks.number(name, units.pure(name, given), closed=True)
    if not isinstance(given, Mapping):
        numbers = _fitted(name, given, form.shape)
    elif form.names and given.keys() <= set(form.names.names):
        rows = zip(form.names.names, form.names.shapes, strict=True)
        numbers = np.concatenate([_fitted(f"{name}[{key!r}]", given.get(key, 0), shape) for key, shape in rows])
    else:
        advice = f"use the names of f's outputs, {list(form.names.names)}" if form.names else "f returns no dict"
        raise ValueError(f"{name} is a dict with the keys {list(given)}, but {advice}.")
    return tuple(np.tile(np.minimum(numbers, BOUNDLESS), 1 + form.complex).tolist())


def _leaving_out(relative: Tolerance, absolute: Tolerance) -> tuple[Tolerance, Tolerance]:
    """An infinite tolerance stands for both: no rtol holds a value of zero, and no atol one beyond any float."""
    both = np.array(np.broadcast_arrays(relative or 0.0, absolute or 0.0))
    if both.ndim == 1 or both.max() < BOUNDLESS:
        return relative, absolute
    both[:, both.max(axis=0) == BOUNDLESS] = BOUNDLESS
    return tuple(both[0].tolist()), tuple(both[1].tolist())


def goal_of(
    n: Any, rtol: Any, atol: Any, confidence: Any, default: float | None = DEFAULT_RTOL, of: Integrand | None = None
) -> Goal:
    form, bins = (
        of.form if of else Form(()),
        tuple((h.rtol or 0.0, h.atol or 0.0) for _, h in (of.histograms if of else ())),
    )
    n = None if n is None else checks.whole("n", n, 1, MAX_BUDGET)
    relative, absolute = _leaving_out(_tolerance("rtol", rtol, form), _tolerance("atol", atol, form))
    if (n, relative, absolute) == (None, None, None):
        relative = default
    confidence = checks.number("confidence", units.pure("confidence", confidence), 0, 1)
    goal = Goal(n, relative, absolute, confidence, bins if np.any(bins) else ())
    unmeetable = (goal.relative == 0) & (goal.absolute == 0)
    by_name = isinstance(rtol, Mapping) or isinstance(atol, Mapping)  # so that a zero is a name that was forgotten
    if (n is None or by_name) and (relative, absolute) != (None, None) and unmeetable.any():
        which = f" for output {form.label(int(np.argmax(unmeetable)))}" if unmeetable.ndim else ""
        raise ValueError(
            f"rtol is {rtol} and atol is {atol}, which no run can meet{which}: pass a positive tolerance"
            + ("." if by_name else ", or n.")
            + " An infinite one leaves an output out." * bool(which)
        )
    return goal
