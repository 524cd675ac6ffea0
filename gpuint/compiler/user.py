"""A user's function, made callable on a batch of any kind of array."""

from collections.abc import Callable
from typing import Any

import numpy as np

from gpuint import backend
from gpuint.compiler import shapes
from gpuint.compiler.complexes import Complex
from gpuint.compiler.duck import BATCH, Duck
from gpuint.compiler.mixed import Mixed
from gpuint.compiler.primitives import Array
from gpuint.compiler.rebind import Rebinder
from gpuint.compiler.standins import FORMULAS, foreign
from gpuint.compiler.tracer import Tracer
from gpuint.compiler.vegas_classes import unwrapped
from gpuint.errors import IntegrandError, Untraceable
from gpuint.units import Stripper, Units


class UserFunction:
    """Takes and returns one row a point, whichever layout `function` itself uses.

    It hands `function` arrays in C order, as Numba and ctypes need, and takes any physical unit off its values.
    """

    def __init__(
        self, function: Callable[..., Any], name: str, args: tuple[Any, ...] = (), vectorized: bool = True
    ) -> None:
        layout = getattr(function, "fcntype", None)  # the mark of vegas's batch decorators
        self.function = unwrapped(function)
        self.name, self.args = name, args
        self.vectorized, self.batch_last = vectorized or layout in ("lbatch", "rbatch"), layout == "rbatch"
        self.marked = layout is not None
        self.gpu: int | None = None  # set if the function is written for CuPy alone
        self._needs_mixed = False
        self._strip, self._values_name = Stripper(IntegrandError), f"the value of {name}"

    @property
    def units(self) -> Units:
        """Of the values so far."""
        return self._strip.units

    def __call__(self, x: Array) -> Array:
        if self.marked and x.ndim == 1:
            x = x[:, None]
        if self._strip.met_quantity and isinstance(x, Tracer | Mixed):
            raise Untraceable(f"{self.name} returns quantities with units")
        if isinstance(x, Tracer):
            return self._traced(x)
        if isinstance(x, Mixed):
            return self._on_gpu(x)
        x = np.ascontiguousarray(x)
        if self.gpu is not None:
            with backend.cupy().cuda.Device(self.gpu):
                return backend.to_host(self._batch(self.function, backend.cupy().asarray(x), self.args))
        if self.vectorized:
            return self._numbers(self._batch(self.function, x, self.args))
        values = (self._strip(self._values_name, self.function(point, *self.args)) for point in x)
        return self._numbers([self._numbers(value).copy() for value in values])

    def _numbers(self, result: Any) -> Array:
        if isinstance(result, np.ma.MaskedArray):
            result = np.where(np.ma.getmaskarray(result), np.nan, result.data)
        try:
            array = np.asarray(result)
        except ValueError as error:
            raise IntegrandError(
                f"{self.name} returned arrays of unequal shapes. Return one array, with one row a point."
            ) from error
        if array.dtype.kind not in "biufc":
            raise IntegrandError(
                f"{self.name} returned {result!r:.60}. Return real, complex, integer or boolean numbers."
            )
        return array

    def _batch(self, function: Callable[..., Any], x: Array, args: tuple[Any, ...]) -> Array:
        if self.batch_last:
            x = np.moveaxis(x, 0, -1)
            x = x if isinstance(x, Tracer) else x.copy(order="C")
        result = function(x, *args)
        if isinstance(x, np.ndarray):
            result = self._strip(self._values_name, result)
        if isinstance(result, list | tuple) and (foreign(result) or any(map(backend.on_device, result))):
            result = FORMULAS[np.asarray](result) if foreign(result) else np.stack(result)
        return np.moveaxis(result, -1, 0) if self.batch_last and np.ndim(result) else result

    def _rebound(self, x: Array) -> Array:
        rebind = Rebinder(x)
        function, args = rebind(self.function), tuple(map(rebind, self.args))
        return self._batch(function, x, args) if self.vectorized else function(x, *args)

    def _traced(self, x: Tracer) -> Array:
        result = self._rebound(x if self.vectorized else Tracer(x.graph, x.node, None))
        result = FORMULAS[np.asarray](result) if foreign(result) else np.asarray(result)
        if not isinstance(result, Duck):
            shape = result.shape if self.vectorized else (BATCH, *result.shape)
            return shapes.full(x.graph, shape, 1.0) * result
        if self.vectorized:
            return result
        parts: Any = (result.real, result.imag) if isinstance(result, Complex) else (result,)
        rows = [Tracer(x.graph, part.node, 0) for part in parts]
        return Complex(*rows) if isinstance(result, Complex) else rows[0]

    def _on_gpu(self, x: Mixed) -> Array:
        """On CuPy's own arrays if the function takes them, which code written for CuPy needs."""
        if not self.vectorized:
            raise Untraceable(f"{self.name} takes one point at a time")
        if not self._needs_mixed:
            try:
                return np.asarray(self._batch(self.function, x.on_gpu.copy(), self.args), like=x)
            except (TypeError, ValueError, AttributeError, NotImplementedError):
                if self.gpu is not None:
                    raise
                self._needs_mixed = True
        try:
            return np.asarray(self._rebound(x), like=x)
        except (TypeError, ValueError, AttributeError, NotImplementedError) as error:
            raise Untraceable(f"{self.name} does not run on CuPy arrays ({type(error).__name__}: {error})") from error
