"""From a user's arguments to a checked task."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from gpuint import checks, units
from gpuint.compiler.layouts import Inputs
from gpuint.compiler.user import UserFunction
from gpuint.compiler.vegas_classes import unwrapped
from gpuint.errors import IntegrandError
from gpuint.estimation.histogram import Histogram
from gpuint.estimation.integrand import Integrand
from gpuint.estimation.job import Task
from gpuint.estimation.probe import probe, probe_points
from gpuint.estimation.reading import Form
from gpuint.maps import parse
from gpuint.maps.base import Domain

MAX_COLUMNS = 1 << 21  # components times histogram bins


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
    unpack: bool = False,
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
    inputs = Inputs(domain.names, checks.flag("unpack", unpack))
    domain = (
        domain.calling(vectorized, inputs.unpacked) if inputs.unpacked or not vectorized or domain.names else domain
    )
    count = len(inputs.of(np.zeros(domain.shape), 0, bool(domain.shape)))  # of the arguments that a point makes
    x, probes = probe_points(domain, dtype), []

    def tried(
        function: Callable[..., Any], name: str, shape: tuple[int, ...] | None = None, args: Any = ()
    ) -> UserFunction:
        if inputs.unpacked:
            _require_axes(unwrapped(function), name, count, len(args), inputs)
        wrapped = UserFunction(function, name, tuple(args), vectorized, inputs)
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
        g = tried(control[0], "the control", known.shape, args if takes(control[0], count + len(args)) else ())
    density = tried(measure.log_density, "log_density", ()) if isinstance(measure, parse.Density) else None
    observed = []
    for histogram in histograms:
        needs_args = checks.arity(unwrapped(histogram.observable)) > count
        observable = tried(histogram.observable, "a histogram's observable", args=args if needs_args else ())
        observed.append((observable, histogram.for_values(probes[-1].shape, not probes[-1].complex)))
    form = Form(
        probes[0].shape, probes[0].complex, tuple(known.ravel().tolist()), density is not None, names=function.names
    )
    if (columns := form.components * (1 + sum(h.slots * h.count for _, h in observed))) > MAX_COLUMNS:
        raise ValueError(
            f"f's outputs times the histograms' bins make {columns:,} sums: gpuint takes up to {MAX_COLUMNS:,}."
        )
    if known.size > 8:
        raise ValueError(f"control has {known.size} components: pass at most 8, or combine them.")
    random = any(p.random for p in probes)
    integrand = Integrand(function, form, log, on_nan == "zero", g, density, tuple(observed), random, known_units or {})
    return Task(integrand, domain, dtype)


def _require_axes(function: Callable[..., Any], name: str, count: int, more: int, inputs: Inputs) -> None:
    """That a function takes unpacked coordinates, and then `more` arguments."""
    if isinstance(function, np.ufunc) and function.nin != count + more:  # or it would write into a coordinate
        raise TypeError(f"{name} takes {function.nin} arguments, but with unpack=True it gets {count + more}.")
    try:
        signature = inspect.signature(function, follow_wrapped=False)
    except (TypeError, ValueError):
        return
    try:
        own = list(signature.bind(*[None] * (count + more)).arguments)[:count]
    except TypeError:
        raise TypeError(
            f"{name} takes {signature}, but with unpack=True it gets {count} from the domain, and then {more} from "
            "args. Give it an argument for each."
        ) from None
    names = list(inputs.names.names) if inputs.names else own
    if own != names and sorted(own) == sorted(names):
        raise TypeError(
            f"{name} takes ({', '.join(own)}), but with unpack=True it gets them in the domain's order, "
            f"({', '.join(names)}). Reorder its arguments."
        )


def takes(function: Callable[..., Any], count: int) -> bool:
    """Whether a function accepts this many arguments. A ufunc's last would be its output."""
    function = unwrapped(function)
    try:
        inspect.signature(function).bind(*[None] * count)
    except (TypeError, ValueError):
        return False
    return not isinstance(function, np.ufunc)
