"""Traced complex arrays, as pairs of real ones. The graph itself holds no complex number."""

from collections.abc import Callable
from functools import partial, reduce, update_wrapper
from typing import Any, ClassVar

import numpy as np

from gpuint.compiler.trace import folds, linear, shapes
from gpuint.compiler.trace.duck import Duck
from gpuint.compiler.trace.tracer import Tracer, as_float, fault_if, find, lift
from gpuint.compiler.trace.ufuncs import integer_power, small_integer
from gpuint.errors import Untraceable


class Complex(Duck):
    __slots__ = ("dtype", "graph", "imag", "real", "shape")
    __array_priority__ = 200
    handlers: ClassVar[dict[Any, Callable[..., Any]]] = {}

    def __init__(self, real: Any, imag: Any) -> None:
        self.graph = find(real, imag).graph
        parts = [as_float(lift(self.graph, part)) for part in (real, imag)]
        if parts[0].shape != parts[1].shape:
            parts = [np.where(True, a, b) for a, b in (parts, parts[::-1])]
        self.real, self.imag = parts
        self.shape, self.dtype = self.real.shape, np.result_type(self.real.dtype, np.complex64)

    @property
    def axis(self) -> int | None:
        axis: int | None = self.real.axis
        return axis

    def astype(self, dtype: Any, copy: bool = True) -> Any:
        return self if np.dtype(dtype).kind == "c" else self.real.astype(dtype)

    def __getitem__(self, key: Any) -> "Complex":
        return Complex(self.real[key], self.imag[key])


def _is_complex(x: Any) -> bool:
    if isinstance(x, list | tuple):
        return any(map(_is_complex, x))
    return isinstance(x, complex) or (isinstance(x, Duck | np.ndarray | np.generic) and x.dtype.kind == "c")


def _parts(x: Any) -> tuple[Any, Any]:
    x = x if isinstance(x, Duck) else np.asarray(x)
    return x.real, x.imag


def _part(x: Any, part: Callable[[Any], Any]) -> Any:
    return [_part(item, part) for item in x] if isinstance(x, list | tuple) else part(x)


def _by_parts(function: Callable[..., Any], x: Any, /, *args: Any, **kwargs: Any) -> Any:
    real, imag = (function(_part(x, part), *args, **kwargs) for part in (np.real, np.imag))
    return list(map(Complex, real, imag)) if isinstance(real, list) else Complex(real, imag)


def _sum(ufunc: np.ufunc, x: Any, y: Any) -> Complex:
    return Complex(ufunc(np.real(x), np.real(y)), ufunc(np.imag(x), np.imag(y)))


def _multiply(x: Any, y: Any) -> Complex:
    a, b, c, d = _parts(x) + _parts(y)
    return Complex(a * c - b * d, a * d + b * c)


def _divide(x: Any, y: Any) -> Complex:
    """By Smith's rule, which keeps the squares in range."""
    a, b, c, d = _parts(x) + _parts(y)
    wide = np.abs(c) >= np.abs(d)
    large, small = np.where(wide, c, d), np.where(wide, d, c)
    scale = 1 / (large + small * (ratio := small / large))
    real, imag = np.where(wide, a + b * ratio, a * ratio + b), np.where(wide, b - a * ratio, b * ratio - a)
    zero = wide & (c == 0)
    return Complex(np.where(zero, a * np.inf, real * scale), np.where(zero, b * np.inf, imag * scale))


def _reciprocal(z: Complex) -> Complex:
    wide = np.abs(z.real) >= np.abs(z.imag)
    large, small = np.where(wide, z.real, z.imag), np.where(wide, z.imag, z.real)
    size = large + small * (ratio := small / large)
    return Complex(np.where(wide, 1.0, ratio) / size, -np.where(wide, ratio, 1.0) / size)


def _finite(function: Callable[[Any, Any], tuple[Any, Any]]) -> Callable[[Complex], Complex]:
    """A function of the two parts, for finite arguments and values. The C library has a table for all others."""

    def checked(z: Complex) -> Complex:
        value = Complex(*function(z.real, z.imag))
        fault_if(~(np.isfinite(z) & np.isfinite(value)))
        return value

    return checked


def _sqrt(x: Any, y: Any) -> tuple[Any, Any]:
    large = np.sqrt((np.hypot(x, y) + np.abs(x)) / 2)
    small = np.where(large == 0, 0.0, np.abs(y) / (2 * large))
    return np.where(x >= 0, large, small), np.copysign(np.where(x >= 0, small, large), y)


def _tanh(x: Any, y: Any) -> tuple[Any, Any]:
    near = np.clip(x, -20, 20)  # beyond, the real part is 1 to rounding, and the imaginary part falls as exp(-2|x|)
    size = np.sinh(near) ** 2 + np.cos(y) ** 2
    return np.sinh(near) * np.cosh(near) / size, np.sin(y) * np.cos(y) / size * np.exp(-2 * np.abs(x - near))


def _arccos(x: Any, y: Any) -> tuple[Any, Any]:
    """This and the next two are Kahan's (1987), which keep the sign of zero on the cuts."""
    (a, b), (c, d) = _sqrt(1 - x, -y), _sqrt(1 + x, y)
    return 2 * np.arctan2(a, c), np.arcsinh(c * b - d * a)


def _arccosh(x: Any, y: Any) -> tuple[Any, Any]:
    (a, b), (c, d) = _sqrt(x - 1, y), _sqrt(x + 1, y)
    return np.arcsinh(a * c + b * d), 2 * np.arctan2(b, c)


def _arcsin(x: Any, y: Any) -> tuple[Any, Any]:
    (a, b), (c, d) = _sqrt(1 - x, -y), _sqrt(1 + x, y)
    return np.arctan2(x, a * c - b * d), np.arcsinh(a * d - b * c)


def _arctanh(x: Any, y: Any) -> tuple[Any, Any]:
    size = np.abs(x)
    fault_if((gap := (1 - size) ** 2 + y * y) == np.inf)
    return np.copysign(np.log1p(4 * size / gap) / 4, x), np.arctan2(2 * y, (1 - size) * (1 + size) - y * y) / 2


def _log(z: Complex) -> Complex:
    fault_if((size := np.abs(z)) == np.inf)
    return Complex(np.log(size), np.angle(z))


def _power(x: Any, y: Any) -> Any:
    if (n := small_integer(y)) is not None:
        return integer_power(x, n) if n else Complex(np.ones_like(x.real), 0.0)
    if isinstance(y, float | complex) and y == 0.5:
        return np.sqrt(x)
    zero = x == 0
    fault_if(lift(find(x, y).graph, zero & ~np.greater(np.real(y), 0)))
    return np.where(zero, 0.0, np.exp(y * np.log(np.where(zero, 1 + 0j, x))))


def _prod(a: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
    z, axes = a, folds.axes_of(a, axis)
    if z.axis in axes:
        raise Untraceable("a product runs along the batch axis")
    for k in reversed(axes):
        z = reduce(np.multiply, np.moveaxis(z, k, 0))
    return np.expand_dims(z, axes) if keepdims else z


FORMULAS: dict[Any, Callable[..., Any]] = {
    np.add: partial(_sum, np.add),
    np.subtract: partial(_sum, np.subtract),
    np.multiply: _multiply,
    np.divide: _divide,
    np.power: _power,
    np.square: lambda z: z * z,
    np.reciprocal: _reciprocal,
    np.conjugate: lambda z: Complex(z.real, -z.imag),
    np.absolute: lambda z: np.hypot(z.real, z.imag),
    np.angle: lambda z: np.arctan2(z.imag, z.real),
    np.exp: _finite(lambda x, y: (np.exp(x) * np.cos(y), np.exp(x) * np.sin(y))),
    np.log: _log,
    np.sqrt: _finite(_sqrt),
    np.sin: _finite(lambda x, y: (np.sin(x) * np.cosh(y), np.cos(x) * np.sinh(y))),
    np.cos: _finite(lambda x, y: (np.cos(x) * np.cosh(y), -np.sin(x) * np.sinh(y))),
    np.sinh: _finite(lambda x, y: (np.sinh(x) * np.cos(y), np.cosh(x) * np.sin(y))),
    np.cosh: _finite(lambda x, y: (np.cosh(x) * np.cos(y), np.sinh(x) * np.sin(y))),
    np.tan: _finite(lambda x, y: _tanh(y, x)[::-1]),
    np.tanh: _finite(_tanh),
    np.arccos: _finite(_arccos),
    np.arccosh: _finite(_arccosh),
    np.arcsin: _finite(_arcsin),
    np.arcsinh: _finite(lambda x, y: _arcsin(y, x)[::-1]),
    np.arctan: _finite(lambda x, y: _arctanh(y, x)[::-1]),
    np.arctanh: _finite(_arctanh),
    np.log10: lambda z: _by_parts(np.divide, _log(z), np.log(10.0).item()),
    np.isinf: lambda z: np.isinf(z.real) | np.isinf(z.imag),
    np.isnan: lambda z: np.isnan(z.real) | np.isnan(z.imag),
    np.isfinite: lambda z: np.isfinite(z.real) & np.isfinite(z.imag),
    np.equal: lambda x, y: (np.real(x) == np.real(y)) & (np.imag(x) == np.imag(y)),
    np.not_equal: lambda x, y: ~np.equal(x, y),
    np.where: lambda mask, x, y: Complex(*(np.where(mask, part(x), part(y)) for part in (np.real, np.imag))),
    np.prod: _prod,
    np.zeros_like: lambda a: Complex(np.zeros_like(a.real), 0.0),
}


_REAL = (Tracer, float, int)


def _either(real: Callable[..., Any], complex_: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    plain = type(args[0]) in _REAL and type(args[-1]) in _REAL and len(args) == 2
    return (real if plain or not _is_complex(args) else complex_)(*args, **kwargs)


def register() -> None:
    linear_functions = [*shapes.REARRANGING, np.sum, np.cumsum, np.negative, np.positive]
    own = FORMULAS | {function: partial(_by_parts, function) for function in linear_functions}
    Complex.handlers.update(shapes.GENERAL | folds.GENERAL | linear.GENERAL | own)
    # A real tracer meets a complex constant, as in 1j * x.
    for function in (np.add, np.subtract, np.multiply, np.divide, np.power, np.where, np.stack, np.concatenate):
        real = Tracer.handlers[function]
        Tracer.handlers[function] = update_wrapper(partial(_either, real, own[function]), real)  # for its signature
