"""From a user's arguments to a checked task."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from gpuint import checks, units
from gpuint.compiler.user import UserFunction
from gpuint.compiler.vegas_classes import unwrapped
from gpuint.errors import IntegrandError
from gpuint.estimation.histogram import Histogram
from gpuint.estimation.integrand import Integrand
from gpuint.estimation.job import Task
from gpuint.estimation.probe import probe, probe_points
from gpuint.estimation.reading import Form
from gpuint.estimation.state import Goal
from gpuint.maps import parse
from gpuint.maps.base import Domain

DEFAULT_RTOL = 1e-3
MAX_BUDGET = 1 << 62
MAX_COLUMNS = 1 << 21  # components times histogram bins


def goal_of(n: Any, rtol: Any, atol: Any, confidence: Any, default: float | None = DEFAULT_RTOL) -> Goal:
    rtol, confidence = units.pure("rtol", rtol), units.pure("confidence", confidence)
    n = None if n is None else checks.whole("n", n, 1, MAX_BUDGET)
    rtol, atol = (
        None if x is None else checks.number(name, x, closed=True) for name, x in (("rtol", rtol), ("atol", atol))
    )
    if n is None and not rtol and not atol and (rtol, atol) != (None, None):
        raise ValueError(f"rtol is {rtol} and atol is {atol}, which no run can meet: pass a positive tolerance, or n.")
    if (n, rtol, atol) == (None, None, None):
        rtol = default
    return Goal(n, rtol, atol, checks.number("confidence", confidence, 0, 1))


def dtype_of(dtype: Any) -> np.dtype[Any]:
    named = isinstance(dtype, str | np.dtype) and dtype in ("float64", "float32")
    if not (named or any(dtype is kind for kind in (float, np.float64, np.float32))):
        raise ValueError(f'dtype is {dtype!r}: use "float64" or "float32".')
    checked: np.dtype[Any] = np.dtype(dtype)
    return checked


def task_of(
    f: Callable[..., Any],
    measure: Domain | parse.Density,
    *,
    args: Any = (),
    log: bool = False,
    vectorized: bool = True,
    dtype: Any = "float64",
    control: Any = None,
    on_nan: str = "raise",
    histograms: Sequence[Histogram] = (),
    gpu: int | None = None,
) -> Task:
    """Each function is tried on a few points, which shows its shape."""
    checks.function("f", f)
    checks.choice("on_nan", on_nan, ("raise", "zero"))
    log, vectorized, dtype = checks.flag("log", log), checks.flag("vectorized", vectorized), dtype_of(dtype)
    if not isinstance(args, tuple | list):
        raise TypeError(f"args is {args!r}: pass a tuple, as in args=(value,).")
    histograms = [histograms] if isinstance(histograms, Histogram) else histograms
    if not isinstance(histograms, list | tuple) or not all(isinstance(h, Histogram) for h in histograms):
        raise TypeError(f"histograms is {histograms!r}: pass a list of Histogram(observable, edges).")
    if control is not None and not (isinstance(control, tuple | list) and len(control) == 2 and callable(control[0])):
        raise TypeError(f"control is {control!r}: pass (g, known_value).")
    domain = measure.domain if isinstance(measure, parse.Density) else measure
    domain = domain if vectorized else domain.pointwise()
    x, probes = probe_points(domain, dtype), []

    def tried(
        function: Callable[..., Any], name: str, shape: tuple[int, ...] | None = None, args: Any = ()
    ) -> UserFunction:
        wrapped = UserFunction(function, name, tuple(args), vectorized)
        probes.append(found := probe(wrapped, x, gpu))
        if shape is not None and (found.shape != shape or found.complex):
            kind = "complex numbers" if found.complex else f"shape {(len(x), *found.shape)}"
            raise IntegrandError(
                f"{name} returned {kind} for {len(x)} points. Return real numbers of shape {(len(x), *shape)}."
            )
        return wrapped

    function = tried(f, "f", args=args)
    function.at_fault = np.inf if on_nan == "zero" else np.nan
    g, known, known_units = None, np.zeros(0), None
    if control is not None:
        given, known_units = units.split("the control's known value", control[1])
        known = checks.floats("the control's known value", given)
        g = tried(control[0], "the control", known.shape, args if takes(control[0], len(args)) else ())
    density = tried(measure.log_density, "log_density", ()) if isinstance(measure, parse.Density) else None
    observed = tuple((tried(h.observable, "a histogram's observable", ()), h) for h in histograms)
    form = Form(probes[0].shape, probes[0].complex, tuple(known.ravel().tolist()), density is not None)
    if (columns := form.components * (1 + sum(h.slots for h in histograms))) > MAX_COLUMNS:
        raise ValueError(
            f"f's outputs times the histograms' bins make {columns:,} sums: gpuint takes up to {MAX_COLUMNS:,}."
        )
    if known.size > 8:
        raise ValueError(f"control has {known.size} components: pass at most 8, or combine them.")
    random = any(p.random for p in probes)
    integrand = Integrand(function, form, log, on_nan == "zero", g, density, observed, random, known_units or {})
    return Task(integrand, domain, dtype)


def takes(function: Callable[..., Any], extra: int) -> bool:
    """Whether a function accepts this many arguments after x. A ufunc's would be its output."""
    function = unwrapped(function)
    try:
        inspect.signature(function).bind(*[None] * (1 + extra))
    except (TypeError, ValueError):
        return False
    return not isinstance(function, np.ufunc)
