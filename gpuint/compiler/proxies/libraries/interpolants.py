"""The interpolants of `scipy.interpolate`, each with its own rules outside its grid.

A formula takes the real object and the arguments of its call, with tracers for the traced ones.
"""

import copy
import math
import operator
from collections.abc import Callable, Sequence
from functools import cache, partial, reduce, wraps
from types import FunctionType, MethodType
from typing import Any

import numpy as np

from gpuint.compiler.proxies import calls
from gpuint.compiler.proxies.composites import stacked
from gpuint.compiler.proxies.libraries.wrapped import Wrapped, unwrapped
from gpuint.compiler.proxies.proxy import guarded, proxies_in, traced, variable_of
from gpuint.compiler.proxies.variable import leaves
from gpuint.compiler.trace.tables import bases
from gpuint.compiler.trace.tables.search import interned, interval, just_above, reader, rising
from gpuint.compiler.trace.tracer import MIXES_ROWS, as_float, continuous, fault_if, find, lift
from gpuint.errors import Untraceable

_NAME = "an interpolant"
_FAR = 1e30  # from here on a B-spline's terms may overflow, and their order decides between NaN and infinity
calls.POINTWISE.add(_NAME)


def _coordinates(*given: Any) -> list[Any]:
    """Each as a traced array of floats, or as one plain float."""
    arrays = [np.asarray(x) if find(x) is None else stacked(x) for x in given]
    if find(given) is None or any(x.dtype.kind not in "biuf" for x in arrays):
        raise Untraceable("an interpolant is traced for a plain table and real, traced coordinates")
    graph = find(given).graph
    return [np.float64(x) if find(x) is None and not x.ndim else as_float(lift(graph, x)) for x in arrays]


def _any(conditions: Any) -> Any:
    return reduce(operator.or_, conditions)


def _outside(x: Any, knots: Any) -> Any:
    low, high = sorted([float(knots[0]), float(knots[-1])])
    return (x < low) | (x > high)


def _filled(where: Any, fill: Any, value: Any) -> Any:
    """For values that have axes of their own after those of the condition."""
    return np.where(bases.widened(where, value.ndim - where.ndim), fill, value)


def _nan(value: Any) -> Any:
    return complex(np.nan, np.nan) if value.dtype.kind == "c" else np.nan


def _in_place_of(axis: int, x: Any, value: Any) -> Any:
    """With the axes of x where the table had the axis that it is interpolated along."""
    return np.moveaxis(value, range(x.ndim, x.ndim + axis), range(axis)) if axis else value


def _extended(table: Any, knots: Any, x: Any, extrapolate: Any, evaluate: Callable[[Any], Any]) -> Any:
    """The rules that `PPoly` and `BSpline` share."""
    (x,), extrapolate = _coordinates(x), table.extrapolate if extrapolate is None else extrapolate
    if extrapolate == "periodic":
        x, extrapolate = float(knots[0]) + (x - float(knots[0])) % float(knots[-1] - knots[0]), False
    value = evaluate(x)
    return _in_place_of(table.axis, x, _filled(x != x if extrapolate else (x != x) | _outside(x, knots), np.nan, value))


def _piece(breaks: Any, x: Any) -> Any:
    return interval(rising(breaks)[1:-1], x) if breaks[-1] >= breaks[0] else interval(rising(-breaks)[1:-1], -x)


def _by_piece(coefficients: Any) -> Any:
    """From a row for each basis function to a run of coefficients for each piece."""
    return np.swapaxes(coefficients, 0, 1).reshape(-1, *coefficients.shape[2:])


def _polynomials(starts: Any, coefficients: Sequence[Any], piece: Any, x: Any) -> Any:
    """In rising powers of the distance from each piece's start."""
    distance = x - reader(interned(starts), x)(piece, 0)
    return bases.combine(_by_piece(np.array(coefficients)), bases.powers(piece, distance, len(coefficients)))


def _ppoly(table: Any, x: Any, nu: int = 0, extrapolate: Any = None) -> Any:
    def in_powers(x: Any) -> Any:
        rows = [math.perm(power, nu) * row for power, row in enumerate(table.c[::-1]) if power >= nu]
        return _polynomials(table.x, rows or [np.zeros_like(table.c[0])], _piece(table.x, x), x)

    def in_bernstein(x: Any) -> Any:
        piece, rows = _piece(table.x, x), (table.derivative(nu) if nu else table).c
        share = bases.share_of(table.x, piece, x)
        fault_if(np.abs(share) > _FAR)
        return bases.combine(_by_piece(rows), bases.bernstein(piece, share, len(rows)))

    bernstein = isinstance(table, _interpolate().BPoly)
    return _extended(table, table.x, x, extrapolate, in_bernstein if bernstein else in_powers)


def _base(knots: Any, degree: int) -> Any:
    """Those of a B-spline's base interval."""
    return knots[degree : len(knots) - degree]


def _bspline(table: Any, x: Any, nu: int = 0, extrapolate: Any = None) -> Any:
    def evaluate(x: Any) -> Any:
        return bases.combine(table.c, bases.b_splines(table.t, table.k, x, operator.index(nu)))

    return _extended(table, _base(table.t, table.k), x, extrapolate, evaluate)


def _splev(x: Any, tck: Any, der: int = 0, ext: int = 0) -> Any:
    """FITPACK's rules: `ext` is 0 to extrapolate, 1 for zero, 2 to raise, and 3 for the value at the end."""
    if isinstance(tck, _interpolate().BSpline):
        return _bspline(tck, x, der, True)
    if find(tck) is not None:
        raise Untraceable("splev is traced for a plain table")
    knots, coefficients, degree = tck
    if np.ndim(coefficients) > 1:
        return [_splev(x, (knots, row, degree), der, ext) for row in coefficients]
    (x,), base = _coordinates(x), _base(knots, degree)
    if der == degree:
        fault_if(x != x)  # it takes the piece of the point before
    if ext == 2:
        fault_if(_outside(x, base))
    if ext == 3 and not der:  # a derivative is extrapolated
        x = np.clip(x, float(base[0]), float(base[-1]))
    padded = np.pad(np.asarray(coefficients, float), (0, len(knots)))[: len(knots) - degree - 1]
    value = bases.combine(padded, bases.b_splines(knots, degree, x, der))
    return np.where(_outside(x, base), 0.0, value) if ext == 1 else value


def _univariate(table: Any, x: Any, nu: int = 0, ext: Any = None) -> Any:
    names = {"extrapolate": 0, "zeros": 1, "raise": 2, "const": 3}
    return _splev(x, table._eval_args, nu, table.ext if ext is None else names.get(ext, ext))


def _bivariate(table: Any, x: Any, y: Any, dx: int = 0, dy: int = 0, grid: bool = True) -> Any:
    """A point outside takes the value at the nearest one inside."""
    if grid:
        if any(find(each) is not None and stacked(each).size > 1 for each in (x, y)):
            raise Untraceable("a bivariate spline is traced on a grid for single numbers: pass grid=False")
        x, y = np.reshape(stacked(x), (-1, 1)), np.reshape(stacked(y), (1, -1))
    *knots, coefficients = table.tck[:3]
    spans, shape = [], []
    for t, degree, each, derivative in zip(knots, table.degrees, _coordinates(x, y), (dx, dy), strict=True):
        if derivative == degree:
            fault_if(each != each)
        spans.append(bases.b_splines(t, degree, np.clip(each, float(t[degree]), float(t[-degree - 1])), derivative))
        shape.append(len(t) - degree - 1)
    return bases.combine(coefficients[: math.prod(shape)].reshape(shape), *spans)


def _bivariate_at(table: Any, xi: Any, yi: Any, dx: int = 0, dy: int = 0) -> Any:
    return _bivariate(table, xi, yi, dx, dy, grid=False)


def _lines(knots: Any, values: Any, x: Any, as_interp: bool) -> Any:
    """`np.interp` takes the piece that starts at a knot, and `interp1d`'s own code the one that ends there."""
    with np.errstate(all="ignore"):
        slopes = np.diff(values, axis=0) / np.diff(knots).reshape(-1, *[1] * (values.ndim - 1))
    if not as_interp:
        return _polynomials(knots, [values[:-1], slopes], interval(just_above(knots)[1:-1], x), x)
    inside = np.clip(x, float(knots[0]), float(knots[-1]))
    value = _polynomials(knots, [values, np.append(slopes, 0.0)], interval(rising(knots)[1:], inside), inside)
    if len(knots) == 1 or not np.isfinite(values).all():
        fault_if(~np.isfinite(value))  # np.interp then tries other formulas
    return value


def _interp1d(table: Any, x: Any) -> Any:
    (x,), values, kind = _coordinates(x), np.moveaxis(table.y, table.axis, 0), table._kind
    if kind == "linear":
        value = _lines(table.x, values, x, table._call.__name__ == "_call_linear_np")
    elif kind == "spline":
        if table._call.__name__ == "_call_nan_spline":
            raise Untraceable("interp1d of a table with NaN is NaN everywhere")
        value = _bspline(table._spline, x).reshape(x.shape + values.shape[1:])
    else:
        edges = table.x_bds if kind.startswith("nearest") else np.delete(table._x_shift, -table._ind)
        value = bases.combine(values, bases.steps(just_above(edges) if table._side == "left" else rising(edges), x))
    if table.bounds_error and not table._extrapolate:
        fault_if(_outside(x, table.x))
    elif not table._extrapolate:
        ends = [x < float(table.x[0]), x > float(table.x[-1])]
        for beyond, fill in zip(ends, (table._fill_value_below, table._fill_value_above), strict=True):
            value = _filled(beyond, np.resize(fill, values.shape[1:]), value)
    return _in_place_of(table.axis, x, value)


def _columns(xi: Any) -> list[Any]:
    xi = stacked(xi)
    if xi.axis == xi.ndim - 1:
        raise Untraceable(MIXES_ROWS)
    return _coordinates(*np.moveaxis(xi, -1, 0))


def _tensor_spline(table: Any, columns: list[Any], nu: Any) -> Any:
    orders = [0] * len(columns) if nu is None else np.asarray(nu, int).tolist()
    return bases.combine(table.c, *map(bases.b_splines, table.t, map(int, table.k), columns, orders))


def _ndbspline(table: Any, xi: Any, *, nu: Any = None, extrapolate: Any = None) -> Any:
    columns = _columns(xi)
    invalid = [x != x for x in columns]
    if not (table.extrapolate if extrapolate is None else extrapolate):
        invalid += map(_outside, columns, map(_base, table.t, table.k))
    value = _tensor_spline(table, columns, nu)
    return _filled(_any(invalid), _nan(value), value)


def _regular_grid(table: Any, xi: Any, method: Any = None, *, nu: Any = None) -> Any:
    method, grid = method or table.method, table.grid
    if type(xi) is tuple and len(xi) > 1:
        columns = _coordinates(*xi)
    else:
        xi = stacked(xi[0] if type(xi) is tuple else xi)
        columns = _columns(xi.reshape(-1, len(grid)) if xi.ndim == 1 else xi)
    if min(map(len, grid)) < 2:
        raise Untraceable("RegularGridInterpolator is traced for two or more points along each axis")
    if method in ("linear", "nearest"):
        spans = map(bases.hats if method == "linear" else bases.nearest, grid, columns)
        value = bases.combine(np.asarray(table.values), *spans)
    elif method in ("slinear", "cubic", "quintic"):
        value = _tensor_spline(
            table._spline if method == table.method else table._construct_spline(method), columns, nu
        )
    else:
        raise Untraceable(f"method={method!r} of RegularGridInterpolator is not traced: 'linear' and 'cubic' are")
    outside, undefined = _any(map(_outside, columns, grid)), _any(x != x for x in columns)
    if table.bounds_error:
        fault_if(outside | undefined)
        return value
    if table.fill_value is not None:
        value = _filled(outside, table.fill_value, value)
    return _filled(undefined, np.nan, value)


def _interpn(
    points: Any, values: Any, xi: Any, method: str = "linear", bounds_error: bool = True, fill_value: Any = np.nan
) -> Any:
    if find(points, values, fill_value) is not None:
        raise Untraceable("interpn is traced for a plain table")
    return _regular_grid(_interpolate().RegularGridInterpolator(points, values, method, bounds_error, fill_value), xi)


# The twins hold ones, which may lie outside a grid. So they meet tables that raise nothing there.


def _without_bounds(table: Any, /, *args: Any, **kwargs: Any) -> Any:
    table = copy.copy(table)
    table.bounds_error = False
    return table(*args, **kwargs)


def _interpolate() -> Any:
    """It is imported already, as one of its objects has been met."""
    from scipy import interpolate

    return interpolate


@cache
def _formulas() -> dict[Any, tuple[Callable[..., Any], Callable[..., Any] | None]]:
    """By SciPy's function or method: the formula, and what the twins meet if not that function itself."""
    scipy = _interpolate()
    return {
        scipy.PPoly.__call__: (_ppoly, None),
        scipy.BPoly.__call__: (_ppoly, None),
        scipy.BSpline.__call__: (_bspline, None),
        scipy.NdBSpline.__call__: (_ndbspline, None),
        scipy.BivariateSpline.__call__: (_bivariate, None),
        scipy.BivariateSpline.ev: (_bivariate_at, None),
        scipy.interp1d: (_interp1d, _without_bounds),
        scipy.RegularGridInterpolator.__call__: (_regular_grid, _without_bounds),
        scipy.UnivariateSpline.__call__: (_univariate, lambda table, x, nu=0, ext=None: table(x, nu, 0)),
        scipy.splev: (_splev, lambda x, tck, der=0, ext=0: scipy.splev(x, tck, der, 0 if ext == 2 else ext)),
        scipy.interpn: (
            _interpn,
            lambda points, values, xi, method="linear", bounds_error=True, fill_value=np.nan: scipy.interpn(
                points, values, xi, method, False, fill_value
            ),
        ),
    }


def _never_jumps(table: Any) -> bool:
    """Of a table that is called on coordinates alone. On a line, it is tried on both sides of each knot."""
    scipy = _interpolate()
    if isinstance(table, scipy.RegularGridInterpolator):
        return table.method != "nearest" and (table.bounds_error or table.fill_value is None)
    if not isinstance(table, scipy.PPoly | scipy.BSpline | scipy.interp1d):
        return isinstance(table, scipy.BivariateSpline)
    if getattr(table, "_kind", "linear") not in ("linear", "spline"):  # its steps lie between the knots
        return False
    knots = table.t if isinstance(table, scipy.BSpline) else table.x
    knots = knots[1:-1] if getattr(table, "bounds_error", False) else knots
    below, above = (table(np.nextafter(knots, side)) for side in (-np.inf, np.inf))
    return not (np.abs(above - below) > 1e-9 * np.nanmax(np.abs(above), initial=0)).any()


def _noting_continuity(formula: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(formula)
    def noted(table: Any, /, *args: Any, **kwargs: Any) -> Any:
        value, count = formula(table, *args, **kwargs), 1 + isinstance(table, _interpolate().BivariateSpline)
        plain = len(args) == count and kwargs.keys() <= {"grid"}
        return continuous(value, *leaves(args), holds=partial(_never_jumps, table)) if plain else value

    return noted


def _traced_call(real: Any, *args: Any, **kwargs: Any) -> Any:
    name = getattr(real, "__qualname__", type(real).__name__)
    if isinstance(real, type):
        raise Untraceable(f"{name} is traced for a table that does not depend on the point")
    if type(real) is MethodType:
        function, args = real.__func__, (real.__self__, *args)
    elif type(real) is FunctionType:
        function = real
    else:
        function, args = type(real).__call__, (real, *args)
    # `interp1d` shares its method with other classes.
    formula, rehearsal = _formulas().get(function) or _formulas().get(type(real)) or (None, None)
    if formula is None:
        raise Untraceable(f"{name} is not traced")
    formula = formula if type(real) is FunctionType else _noting_continuity(formula)
    result = traced(calls.call, _NAME, rehearsal or function, formula, args, kwargs)
    first, found = variable_of(proxies_in((args, kwargs))[0]), variable_of(proxies_in(result)[0])
    if found.ragged and found.shape != first.shape:
        raise Untraceable(calls.RAGGED)
    return result


class Interpolant(Wrapped):
    __slots__ = ()
    package = "scipy.interpolate"

    def __call__(self, /, *args: Any, **kwargs: Any) -> Any:
        if not proxies_in((args, kwargs)):
            return super().__call__(*args, **kwargs)
        return guarded(_traced_call, self._real, *unwrapped(args), **unwrapped(kwargs))
