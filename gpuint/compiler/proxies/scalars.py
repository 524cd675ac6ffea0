"""`math`, `cmath` and the built-in functions, on scalars. Where Python would raise, the point is a fault."""

import builtins
import cmath
import math
import operator
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
from scipy import special

from gpuint.compiler.proxies import calls
from gpuint.compiler.proxies.operators import FLOAT, LARGEST_INT, cases_of, choice, operate
from gpuint.compiler.proxies.variable import Variable, twin_of, value_as, variables_in
from gpuint.compiler.trace.casts import convert
from gpuint.compiler.trace.complexes import Complex
from gpuint.compiler.trace.tracer import BOOL, fault_if
from gpuint.compiler.trace.ufuncs import plain_power
from gpuint.errors import Untraceable

_MAY_RAISE = """sqrt exp exp2 expm1 log2 log10 log1p sin cos tan asin acos sinh cosh acosh atanh fmod"""
_COMPLEX = "sqrt exp log10 sin cos tan sinh cosh tanh asin acos atan asinh acosh atanh"
_NEVER_RAISE = "cbrt atan atan2 tanh asinh fabs copysign degrees radians"


def _of_numbers(
    dtype: np.dtype[Any], formula: Callable[..., Any], kind: type, /, *args: Any, **kwargs: Any
) -> Variable:
    """A function that takes any scalars as numbers of this dtype, and gives a number of this kind."""
    if any(np.ndim(twin_of(x)) for x in args):
        raise Untraceable("a function of one number is given an array: use NumPy's function, or pass vectorized=False")
    if dtype.kind != "c" and any(np.iscomplexobj(twin_of(x)) for x in args):
        raise Untraceable("a function of real numbers is given a complex one: use cmath, or take .real")
    variables = variables_in(args)
    recording, selection = variables[0].recording, calls.selection_of(variables, args, pointwise=False)
    value = convert(recording.graph, formula(*[value_as(recording, x, dtype) for x in args], **kwargs), np.dtype(kind))
    recording.collect(selection and selection.mask)
    return Variable.new(recording, kind(1), value, selection)


_of_floats = partial(_of_numbers, FLOAT)
_of_complexes = partial(_of_numbers, np.dtype(complex))


def _checked(formula: Callable[..., Any], limit: float = math.inf) -> Callable[..., Any]:
    """`math` raises for nearly all results that are not finite."""

    def checked(*args: Any) -> Any:
        fault_if(~(np.abs(value := formula(*args)) < limit))
        return value

    return checked


def _log(x: Any, base: Any = None, /) -> Any:
    return np.log(x) if base is None else _checked(np.log)(x) / _checked(np.log)(base)


def _isclose(a: Any, b: Any, /, *, rel_tol: float = 1e-9, abs_tol: float = 0.0) -> Any:
    if not all(type(tolerance) in (int, float) and tolerance >= 0 for tolerance in (rel_tol, abs_tol)):
        raise Untraceable("isclose is traced for tolerances that are plain numbers: write abs(a - b) <= tol")
    near = np.abs(a - b) <= np.maximum(rel_tol * np.maximum(np.abs(a), np.abs(b)), abs_tol)
    return (a == b) | (near & np.isfinite(a) & np.isfinite(b))


def _complex(real: Any, imag: Any = None, /) -> Variable:
    if imag is None:
        return _of_complexes(operator.pos, complex, real)
    return _of_floats(Complex, complex, real, imag)


def _rect(size: Any, angle: Any, /) -> Any:
    return Complex(size * np.cos(angle), size * np.sin(angle))


def _polar(z: Any, /) -> tuple[Variable, Variable]:
    return _of_complexes(_checked(np.abs), float, z), _of_complexes(np.angle, float, z)


def _two_sum(a: Any, b: Any) -> tuple[Any, Any]:
    """The rounded sum, and exactly what the rounding lost (Knuth)."""
    part = (total := a + b) - a
    return total, (a - (total - part)) + (b - part)


def _fsum(*terms: Any) -> Any:
    """In two floats, which is within a unit in the last place unless a third would be needed."""
    high, low, lost = terms[0], 0.0, 0.0
    for term in terms[1:]:
        high, error = _two_sum(high, term)
        low, error = _two_sum(low, error)
        lost = lost + np.abs(error)
    fault_if(lost * LARGEST_INT > np.abs(high + low))
    return high + low


def _extreme(beats: np.ufunc, function: Callable[..., Any], /, *items: Any) -> Variable:
    """The built-in keeps what it has unless the next item beats it, which NaN never does."""
    if not all(np.isscalar(twin_of(item)) for item in items):
        raise Untraceable("the built-in max or min is used on arrays: use np.maximum or np.minimum")
    best = items[0]
    for item in items[1:]:
        if not variables_in((best, item)):
            best = item if function(item, best) else best
            continue
        test = operate(beats, function, item, best)
        wins = value_as(test.recording, test, BOOL)
        sides = ((wins, item), (~wins, best))
        best = choice(test.recording, [(side & when, x) for side, chosen in sides for when, x in cases_of(chosen)])
    assert type(best) is Variable
    return best


def _numpy(name: str) -> Any:
    """NumPy's arcsin for math's asin, and so on."""
    return getattr(np, "arc" + name[1:] if name.startswith("a") else name)


def _floats(formulas: dict[Any, Any], kind: type = float) -> dict[Any, Callable[..., Variable]]:
    return {function: partial(_of_floats, formula, kind) for function, formula in formulas.items()}


to_nearest = partial(_of_floats, _checked(np.rint, LARGEST_INT), int)
CONSTRUCTORS: dict[type, Callable[..., Variable]] = {
    float: partial(_of_floats, operator.pos, float),
    int: partial(_of_floats, _checked(np.trunc, LARGEST_INT), int),
    complex: _complex,
}
# Functions of variables. The first take an iterable, and are given its items.
OF_ITEMS: dict[Any, Callable[..., Variable]] = {
    builtins.max: partial(_extreme, np.greater, operator.gt),
    builtins.min: partial(_extreme, np.less, operator.lt),
    **_floats({math.fsum: _checked(_fsum)}),
}
MATH: dict[Any, Callable[..., Any]] = {
    **_floats({getattr(math, name): _checked(_numpy(name)) for name in _MAY_RAISE.split()}),
    **_floats({getattr(math, name): _numpy(name) for name in _NEVER_RAISE.split()}),
    **_floats({getattr(math, name): _numpy(name) for name in ("isnan", "isinf", "isfinite")}, bool),
    **_floats({getattr(math, name): _checked(_numpy(name), LARGEST_INT) for name in ("floor", "ceil", "trunc")}, int),
    **_floats(
        {
            math.erf: special.erf,
            math.erfc: special.erfc,
            math.gamma: _checked(special.gamma),
            math.lgamma: _checked(special.gammaln),
            math.log: _checked(_log),
            math.pow: _checked(plain_power),
            math.hypot: lambda first, /, *others: reduce(np.hypot, others, np.abs(first)),
        }
    ),
    **{getattr(cmath, name): partial(_of_complexes, _checked(_numpy(name)), complex) for name in _COMPLEX.split()},
    **{getattr(cmath, name): partial(_of_complexes, _numpy(name), bool) for name in ("isnan", "isinf", "isfinite")},
    math.isclose: partial(_of_floats, _isclose, bool),
    cmath.isclose: partial(_of_complexes, _isclose, bool),
    cmath.log: partial(_of_complexes, _checked(_log), complex),
    cmath.phase: partial(_of_complexes, np.angle, float),
    cmath.polar: _polar,
    cmath.rect: partial(_of_floats, _checked(_rect), complex),
}
