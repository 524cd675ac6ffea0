"""The public methods of a distribution: loc and scale, the support, and NaN for parameters out of range."""

from functools import cache, partial
from typing import Any

import numpy as np

from gpuint.compiler.trace.families.masks import all_of, any_of, choose, is_plain, leave_if, spread, weak, within
from gpuint.compiler.trace.families.standard import FAILURES, Standard, named, standard_of
from gpuint.compiler.trace.tracer import Tracer, as_float, fault_if
from gpuint.errors import Untraceable

_QUANTILES = ("ppf", "isf")
# The values below the support, and above it.
_BEYOND = {"cdf": (0.0, 1.0), "sf": (1.0, 0.0), "logcdf": (-np.inf, 0.0), "logsf": (0.0, -np.inf)}


def shape_names(distribution: Any) -> list[str]:
    return str(distribution.shapes or "").replace(",", " ").split()


def parameters(distribution: Any, args: Any, kwargs: Any, loc: Any = 0.0, scale: Any = 1.0) -> tuple[Any, Any, Any]:
    """The shape parameters, loc and scale in a call."""
    names = shape_names(distribution)
    given = {"loc": loc, "scale": scale} | dict(zip([*names, "loc", "scale"], args, strict=False)) | kwargs
    given = {name: np.asarray(value) if isinstance(value, list | tuple) else value for name, value in given.items()}
    return [given[name] for name in names], given["loc"], given["scale"]


def _is(x: Any, number: float) -> bool:
    return is_plain(x) and bool(np.all(x == number))


@cache
def _gives(family: Standard, method: str, z: float, value: float) -> bool:
    """Whether the formula has this value there by itself, so that a kernel need not look for the point."""
    return not family.real.shapes and repr(float(family(method, np.float64(z)))) == repr(value)


def _density(family: Standard, method: str, z: Any, shapes: Any, allowed: Any, scale: Any) -> Any:
    if family.discrete or family.inherits("_support_mask"):
        low, high = map(weak, family.support(*shapes))
        outside = any_of(not _is(low, -np.inf) and z < low, not _is(high, np.inf) and z > high)
    else:
        outside = np.logical_not(family.private("support_mask", z, *shapes)) & (z == z)
    if family.discrete:
        outside = any_of(outside, np.logical_not(family.private("nonzero", z, *shapes)))
    value = within(all_of(allowed, np.logical_not(outside)), partial(family, method), z, *shapes)
    if method == "pmf":
        value = np.clip(value, 0, 1)
    if scale is not None:
        value = value / scale if method == "pdf" else value - weak(np.log(scale))
    return choose(outside, -np.inf if method.startswith("log") else 0.0, value)


def _probability(family: Standard, method: str, z: Any, shapes: Any, allowed: Any) -> Any:
    (low, high), (below, above) = map(weak, family.support(*shapes)), _BEYOND[method]
    before = z < low if family.discrete else not (_is(low, -np.inf) and _gives(family, method, low, below)) and z <= low
    after = not (_is(high, np.inf) and _gives(family, method, high, above)) and z >= high
    value = within(all_of(allowed, np.logical_not(any_of(before, after))), partial(family, method), z, *shapes)
    if family.discrete:
        if not method.startswith("log"):
            value = np.clip(value, 0, 1)
        # SciPy's values there differ with the method and the version.
        leave_if(all_of(np.logical_not(allowed), after), "its parameters are out of range")
        leave_if(all_of(low == -np.inf, z == -np.inf), "a count is infinite")
    return choose(after, above, choose(before, below, value))


def _quantile(family: Standard, method: str, q: Any, shapes: Any, allowed: Any) -> Any:
    low, high = map(weak, family.support(*shapes))
    ends = [low - 1.0 if family.discrete else low, high]
    at_zero, at_one = ends if method == "ppf" else ends[::-1]
    inside = all_of(q > 0, q < 1)
    value = within(all_of(allowed, inside), partial(family, method), q, *shapes)
    return choose(inside, value, choose(q == 0, at_zero, choose(q == 1, at_one, np.nan)))


def _evaluate(family: Standard, method: str, x: Any, shapes: Any, loc: Any, scale: Any) -> Any:
    """A loc or a scale that is not given is None, and costs nothing."""
    allowed = all_of(family.allows(*shapes), scale is None or scale > 0)
    if method in _QUANTILES:
        value = _quantile(family, method, x, shapes, allowed)
        value = value if scale is None else value * scale
        return choose(allowed, value if loc is None else value + loc, np.nan)
    z = x if loc is None else x - loc
    z = z if scale is None else z / scale
    if method in _BEYOND:
        value = _probability(family, method, z, shapes, allowed)
    else:
        value = _density(family, method, z, shapes, allowed, scale)
    return choose(all_of(allowed, _gives(family, method, np.nan, np.nan) or z == z), value, np.nan)


@cache
def _follows_scipy(discrete: bool, method: str) -> bool:
    """Whether the installed SciPy builds this method from the private ones as `_evaluate` does, edges and all.

    All its families share that code, so one is tried: with valid shapes, and with others.
    """
    name, shapes, scale = ("boltzmann", [[0.5, -1], [3, 9]], None) if discrete else ("truncexpon", [[2, -1]], 2.0)
    x = np.array([np.nan, -np.inf, -1, 0, 0.25, 0.5, 1, 2, 3, 4, 5, 6])[:, None]
    moved = {"loc": 1.0} | ({} if discrete else {"scale": scale})
    expected = getattr(named(name).real, method)(x, *shapes, **moved)
    found = _evaluate(named(name), method, x, np.array(shapes), 1.0, scale)
    return np.allclose(found, expected, rtol=1e-12, atol=0, equal_nan=True)


def _operand(x: Any) -> Any:
    """Constants are arrays, as in SciPy, where a division by zero raises nothing."""
    if isinstance(x, Tracer):
        return as_float(x)
    return np.asarray(x) if is_plain(x) or not hasattr(x, "__array_function__") else x


@np.errstate(all="ignore")
def evaluate(distribution: Any, method: str, x: Any, /, *args: Any, **kwargs: Any) -> Any:
    """`distribution.method(x, *args, **kwargs)`, for plain, traced or GPU arrays."""
    family = standard_of(distribution)
    if family is None or not family.inherits(method):
        name = type(distribution).__name__.removesuffix("_gen")
        raise Untraceable(f"{method} of {name} is not traced: write its formula with NumPy")
    shapes, loc, scale = parameters(distribution, args, kwargs, None, None)
    for shape in shapes:
        if isinstance(shape, Tracer) and shape.dtype.kind != "f":
            fault_if(np.abs(shape + 0.0) >= 2.0**62)  # SciPy adds to such integers, which wrap
    x, *shapes = map(_operand, (x, *shapes))
    if is_plain(x) or x.dtype.kind != "f":
        x = x * np.float64(1)
    loc, scale = (None if given is None else weak(_operand(given)) for given in (loc, scale))
    try:
        if not _follows_scipy(family.discrete, method):
            raise Untraceable("this version of SciPy treats the ends of a support in a new way")
        value = _evaluate(family, method, x, shapes, loc, scale)
    except FAILURES as error:
        reason = error if isinstance(error, Untraceable) else "SciPy's formula needs plain arrays"
        raise Untraceable(f"scipy.stats.{family.name}.{method} has no kernel, as {reason}") from error
    return spread(value, x, *shapes, *(given for given in (loc, scale) if given is not None))
