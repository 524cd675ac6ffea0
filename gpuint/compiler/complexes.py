"""Traced complex arrays, as pairs of real ones. The graph itself holds no complex number."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any, ClassVar

import numpy as np

from gpuint.compiler import folds, linear, shapes
from gpuint.compiler.duck import Duck
from gpuint.compiler.tracer import Tracer, find, lift
from gpuint.compiler.ufuncs import integer_power, small_integer
from gpuint.errors import Untraceable


class Complex(Duck):
    __slots__ = ("dtype", "graph", "imag", "real", "shape")
    __array_priority__ = 200
    handlers: ClassVar[dict[Any, Callable[..., Any]]] = {}

    def __init__(self, real: Any, imag: Any) -> None:
        self.graph = find(real, imag).graph
        parts: list[Any] = [lift(self.graph, part) for part in (real, imag)]
        parts = [part if part.dtype.kind == "f" else part.astype(float) for part in parts]
        if parts[0].shape != parts[1].shape:
            parts = [np.where(True, a, b) for a, b in (parts, parts[::-1])]
        self.real, self.imag = parts
        self.shape, self.dtype = self.real.shape, np.result_type(self.real.dtype, np.complex64)

    @property
    def axis(self) -> int | None:
        axis: int | None = self.real.axis
        return axis

    def astype(self, dtype: Any, copy: bool = True) -> Any:
        return np.copy(self) if np.dtype(dtype).kind == "c" else self.real.astype(dtype)

    def __getitem__(self, key: Any) -> "Complex":
        return Complex(self.real[key], self.imag[key])

    def __setitem__(self, key: Any, value: Any) -> None:
        self.real[key], self.imag[key] = np.copy(np.real(value)), np.copy(np.imag(value))


def _is_complex(x: Any) -> bool:
    if isinstance(x, list | tuple):
        return any(map(_is_complex, x))
    return isinstance(x, complex) or (isinstance(x, Duck | np.ndarray | np.generic) and x.dtype.kind == "c")


def _part(x: Any, part: Callable[[Any], Any]) -> Any:
    return [_part(item, part) for item in x] if isinstance(x, list | tuple) else part(x)


def _by_parts(function: Callable[..., Any], x: Any, *args: Any, **kwargs: Any) -> Any:
    real, imag = (function(_part(x, part), *args, **kwargs) for part in (np.real, np.imag))
    return list(map(Complex, real, imag)) if isinstance(real, list) else Complex(real, imag)


def _sum(ufunc: np.ufunc, x: Any, y: Any) -> Complex:
    return Complex(ufunc(np.real(x), np.real(y)), ufunc(np.imag(x), np.imag(y)))


def _multiply(x: Any, y: Any) -> Complex:
    if not _is_complex(x):
        x, y = y, x
    if not _is_complex(y):
        return Complex(np.real(x) * y, np.imag(x) * y)
    a, b, c, d = np.real(x), np.imag(x), np.real(y), np.imag(y)
    return Complex(a * c - b * d, a * d + b * c)


def _divide(x: Any, y: Any) -> Any:
    if not _is_complex(y):
        return Complex(np.real(x) / y, np.imag(x) / y)
    size = np.maximum(np.abs(np.real(y)), np.abs(np.imag(y)))  # keeps the squares in range
    unit = y / size
    return x * np.conj(unit) / ((np.real(unit) ** 2 + np.imag(unit) ** 2) * size)


def _exp(z: Complex) -> Complex:
    size = np.exp(z.real)
    return Complex(size * np.cos(z.imag), size * np.sin(z.imag))


def _sqrt(z: Complex) -> Complex:
    large = np.sqrt((np.abs(z) + np.abs(z.real)) / 2)
    small = np.where(large == 0, 0.0, np.abs(z.imag) / (2 * large))
    right = z.real >= 0
    return Complex(np.where(right, large, small), np.copysign(np.where(right, small, large), z.imag))


def _power(x: Any, y: Any) -> Any:
    if (n := small_integer(y)) is not None:
        return integer_power(x, n)
    return np.where(x == 0, 0.0, np.exp(y * np.log(x + 0j)))


def _prod(z: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
    axes = folds.axes_of(z, axis)
    if z.axis in axes:
        raise Untraceable("a product runs along the batch axis")
    for a in reversed(axes):
        z = reduce(np.multiply, np.moveaxis(z, a, 0))
    return np.expand_dims(z, axes) if keepdims else z


FORMULAS: dict[Any, Callable[..., Any]] = {
    np.add: partial(_sum, np.add),
    np.subtract: partial(_sum, np.subtract),
    np.multiply: _multiply,
    np.divide: _divide,
    np.power: _power,
    np.square: lambda z: z * z,
    np.reciprocal: lambda z: 1 / z,
    np.conjugate: lambda z: Complex(np.copy(z.real), -z.imag),
    np.absolute: lambda z: np.hypot(z.real, z.imag),
    np.angle: lambda z: np.arctan2(z.imag, z.real),
    np.exp: _exp,
    np.log: lambda z: Complex(np.log(np.abs(z)), np.angle(z)),
    np.sqrt: _sqrt,
    np.sin: lambda z: Complex(np.sin(z.real) * np.cosh(z.imag), np.cos(z.real) * np.sinh(z.imag)),
    np.cos: lambda z: Complex(np.cos(z.real) * np.cosh(z.imag), -np.sin(z.real) * np.sinh(z.imag)),
    np.sinh: lambda z: -1j * np.sin(1j * z),
    np.cosh: lambda z: np.cos(1j * z),
    np.tan: lambda z: np.sin(z) / np.cos(z),
    np.tanh: lambda z: np.sinh(z) / np.cosh(z),
    np.isnan: lambda z: np.isnan(z.real) | np.isnan(z.imag),
    np.isfinite: lambda z: np.isfinite(z.real) & np.isfinite(z.imag),
    np.equal: lambda x, y: (np.real(x) == np.real(y)) & (np.imag(x) == np.imag(y)),
    np.not_equal: lambda x, y: ~np.equal(x, y),
    np.where: lambda mask, x, y: Complex(*(np.where(mask, part(x), part(y)) for part in (np.real, np.imag))),
    np.prod: _prod,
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
        Tracer.handlers[function] = partial(_either, Tracer.handlers[function], own[function])
